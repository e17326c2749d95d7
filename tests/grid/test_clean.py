import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl

from hadmm_pp.grid.clean import blank, checks, working_copy
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect


@pytest.fixture(scope="module")
def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20.0, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2], [2, 3], 0.1, "NAYY 4x50 SE", index=[4, 8])
    pp.create_switch(net, 3, 8, "l")
    pp.create_loads(net, [2, 3], 0.01, index=[5, 6])
    pp.create_storage(net, 3, 0.0, 0.02, soc_percent=40, min_p_mw=-0.01, max_p_mw=0.01)
    return net


@pytest.fixture
def net(feeder):
    return copy.deepcopy(feeder)


def cleaned(net, **limits):
    with collect() as notes:
        work = working_copy(net, **limits)
    pp.runpp(work, numba=False)
    return work, "\n".join(notes)


def test_copy_is_private_idempotent_and_then_silent(net):
    net.line.loc[8, "length_km"] = 0.0
    net.line.loc[4, "max_i_ka"] = np.nan
    net.storage[["max_e_mwh", "efficiency_percent"]] = np.nan, 0.9
    ConstControl(net, "load", "p_mw", [5])
    before = pp.to_json(net)
    work, notes = cleaned(net)
    again, second_notes = cleaned(work)
    assert "line 8 has no length" in notes
    assert not second_notes
    assert pp.to_json(again) == pp.to_json(work)
    work.load.loc[5, "p_mw"] = 1.0
    work.user_pf_options["init"] = "dc"
    assert pp.to_json(net) == before


def test_what_is_kept(net):
    net["ev"], net["profiles"] = pd.DataFrame({"bus": [2]}), {"load": pd.DataFrame()}
    pp.set_user_pf_options(net, trafo_model="pi", init="results")
    work, _ = cleaned(net)
    assert work.ev.equals(net.ev)
    assert "profiles" not in work
    pp.runpp(net, numba=False)
    assert np.allclose(work.res_bus, net.res_bus, rtol=0, atol=1e-12)


def test_defaults_fill_gaps_and_arguments_override(net):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.95, 0.0, np.nan, 0.92], [1.05, 2.0, 1.08, None]
    net.line["max_loading_percent"] = [80.0, 0.0]
    work, notes = cleaned(net)
    assert work.bus.min_vm_pu.tolist() == [0.95, 0.9, 0.9, 0.92]
    assert work.bus.max_vm_pu.tolist() == [1.05, 1.1, 1.08, 1.1]
    assert work.line.max_loading_percent.tolist() == [80, 100]
    assert "bus.min_vm_pu is not set at index 1, 2: using 0.9" in notes
    work, notes = cleaned(net, max_vm_pu=1.03, max_loading_percent=70)
    assert set(work.bus.max_vm_pu) == {1.03}
    assert {*work.line.max_loading_percent, *work.trafo.max_loading_percent} == {70}
    assert "max_" not in notes


@pytest.mark.parametrize(
    "limits",
    [{"max_vm_pu": np.nan}, {"max_vm_pu": 105}, {"min_vm_pu": 1.2}, {"max_loading_percent": 0}],
)
def test_bad_limit_is_refused(net, limits):
    with pytest.raises(InputError, match=next(iter(limits))):
        working_copy(net, **limits)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("line", "max_i_ka", np.nan), ("line", "max_i_ka", 0), ("line", "df", 0), ("trafo", "df", 0)],
)
def test_unrated_branch_is_not_limited(net, table, column, value):
    net[table][column] = value
    assert (cleaned(net)[0][f"res_{table}"].loading_percent < 0.01).all()


@pytest.mark.parametrize("zero", [["length_km"], ["r_ohm_per_km", "x_ohm_per_km"]])
@pytest.mark.parametrize(("in_service", "closed"), [(True, True), (True, False), (False, True)])
def test_an_unrated_zero_line_becomes_a_switch(net, zero, in_service, closed):
    net.line.loc[8, [*zero, "max_i_ka"]] = 0.0
    net.line.loc[8, "in_service"], net.switch["closed"] = in_service, closed
    work, notes = cleaned(net)
    assert "line 8 has no length" in notes
    assert work.line.index.tolist() == [4]
    vm_pu = work.res_bus.vm_pu
    assert vm_pu[3] == vm_pu[2] if in_service and closed else np.isnan(vm_pu[3])


def test_line_without_reactance(net):
    net.line["x_ohm_per_km"] = 0.0
    work, notes = cleaned(net)
    pp.runpp(net, numba=False, calculate_voltage_angles=False)
    assert np.allclose(work.res_bus.vm_pu, net.res_bus.vm_pu, rtol=0, atol=1e-8)
    assert "line 4, 8 has no reactance" in notes


def test_gaps_out_of_service_do_no_harm(net):
    pp.create_load(net, 2, np.nan, in_service=False)
    pp.create_line(net, 1, 3, np.nan, "NAYY 4x50 SE", in_service=False)
    pp.create_storage(net, 2, np.nan, np.nan, in_service=False)
    spare = pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", in_service=False)
    net.trafo.loc[spare, "vk_percent"] = np.nan
    work, notes = cleaned(net)
    assert work.res_bus.vm_pu.notna().all()
    assert work.storage.loc[1, ["min_p_mw", "max_p_mw", "max_e_mwh"]].tolist() == [0, 0, 0]
    assert "storage 0:" in notes


@pytest.mark.parametrize(
    ("given", "expected", "said"),
    [
        ({"efficiency_percent": 0.9}, {"efficiency_percent": 90}, "read as a fraction"),
        ({}, {"efficiency_percent": 95, "self_discharge_percent_per_day": 0}, "using 95"),
        ({"max_e_mwh": np.nan}, {"max_e_mwh": 0.02}, "2 h at full power"),
        ({"soc_percent": np.nan, "min_e_mwh": 0.004}, {"soc_percent": 60}, "half full"),
        ({"min_p_mw": np.nan}, {"min_p_mw": -0.01}, "opposite limit"),
        ({"min_p_mw": None, "max_p_mw": None, "sn_mva": 0.03}, {"max_p_mw": 0.03}, "from sn_mva"),
        ({"max_p_mw": 0.0, "sn_mva": 0.03, "controllable": False}, {"max_p_mw": 0}, ""),
        (
            {"max_p_mw": 0.0, "sn_mva": 0.03, "self-discharge_percent_per_day": 0.13},
            {"min_p_mw": -0.03, "max_p_mw": 0.03, "self_discharge_percent_per_day": 0.13},
            "+-sn_mva",
        ),
    ],
)
def test_battery_gaps(net, given, expected, said):
    net["storage"] = net.storage.assign(**given)
    work, notes = cleaned(net)
    assert work.storage.loc[0, list(expected)].to_dict() == pytest.approx(expected)
    assert said in notes


@pytest.mark.parametrize(
    ("table", "index", "column", "value"),
    [
        ("load", 6, "p_mw", np.nan),
        ("load", 6, "scaling", np.inf),
        ("load", 6, "q_mvar", "1,5"),
        ("load", 6, "bus", 99),
        ("load", 6, "in_service", None),
        ("line", 8, "r_ohm_per_km", np.nan),
        ("line", 8, "length_km", -1.0),
        ("line", 8, "max_i_ka", "0,2"),
        ("line", 8, "to_bus", 99),
        ("trafo", 0, "sn_mva", np.nan),
        ("trafo", 0, "vk_percent", 0.0),
        ("bus", 2, "vn_kv", 0.0),
        ("switch", 0, "element", 99),
        ("ext_grid", 0, "vm_pu", np.nan),
        ("storage", 0, "min_p_mw", 0.01),
        ("storage", 0, "max_e_mwh", -1.0),
        ("storage", 0, "soc_percent", 120.0),
        ("storage", 0, "efficiency_percent", 101.0),
        ("storage", 0, "self_discharge_percent_per_day", -1.0),
    ],
)
def test_fault_names_table_column_and_index(net, table, index, column, value):
    net[table] = net[table].astype(object)
    net[table].loc[index, column] = value
    with pytest.raises(InputError, match=rf"^net\.{table}\.{column} .* at index {index}$"):
        working_copy(net)


def test_a_slack_is_needed(net):
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError, match="no external grid or slack"):
        working_copy(net)
    pp.create_gen(net, 0, 0.0, slack=True)
    assert cleaned(net)[0].res_gen.p_mw[0] > 0.02


def test_repeated_index_and_limit_on_buses(net, monkeypatch):
    net.load.index = [5, 5]
    with pytest.raises(InputError, match=r"net\.load\.index is repeated at index 5"):
        working_copy(net)
    monkeypatch.setattr(checks, "MAX_BUSES", 3)
    with pytest.raises(InputError, match="has 4 buses"):
        working_copy(net)


def test_the_blank_net_is_pandapowers_empty_one():
    empty = pp.create_empty_network()
    assert blank().keys() == empty.keys()
    for key, value in empty.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(blank()[key], value, obj=key)
        else:
            assert blank()[key] == value, key
