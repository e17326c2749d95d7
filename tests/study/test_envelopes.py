import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import sparse
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.cli import app
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.study.envelopes import corners
from hadmm_pp.study.envelopes.rules import Allocation
from hadmm_pp.study.envelopes.usage import Usage
from tests.nets import day_profiles, keeps_limits, replay, two_level_net
from tests.phase_nets import replay_by_phase, unbalanced_net
from tests.report.pages import Parsed


def at_corners(net, profiles, limits, imports, widened=1.0):
    """Noon for each row of `imports`: 1 puts a meter on its import limit, and 0 on the other."""
    noon, limits = (
        profiles.iloc[[1] * len(imports)].reset_index(drop=True),
        widened * limits.iloc[1],
    )
    for k, (index, bus) in enumerate(net.storage.bus.items()):
        ends = limits[f"bus.{bus}.max_import_mw"], -limits[f"bus.{bus}.max_export_mw"]
        own = noon[f"load.{index}.p_mw"] - noon[f"sgen.{index}.p_mw"]
        noon[f"storage.{index}.p_mw"] = (
            np.interp(np.asarray(imports)[:, k], [0, 1], ends[::-1]) - own
        )
    return noon


@pytest.mark.parametrize("meshed", [False, True])
def test_every_corner_holds_and_wider_envelopes_do_not(meshed):
    net = two_level_net(feeders=1, length=2, battery_kw=60.0)
    if meshed:
        pp.create_line(net, 2, 4, 0.3, "NAYY 4x50 SE", max_loading_percent=12.0)
    profiles, every = day_profiles(net, steps=2), list(itertools.product([0, 1], repeat=4))
    found = hp.envelopes(net, profiles, rule="equal")
    assert found.ok and keeps_limits(net, at_corners(net, profiles, found.limits, every))
    assert not keeps_limits(net, at_corners(net, profiles, found.limits, every[::15], 1.03))
    assert np.ptp(found.limits.filter(like="export").iloc[1]) < 1e-9


def test_on_a_large_grid_a_corner_that_ran_at_one_step_holds_at_the_others(monkeypatch):
    monkeypatch.setattr(corners, "_MOST_CUSTOMERS", 0)
    net = two_level_net(feeders=1, length=1, battery_kw=150.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["length_km"] = 0.8, 1.2, [60, 0.1, 9, 0.1]
    profiles = day_profiles(net, steps=12)
    found = hp.envelopes(net, profiles)
    limits = found.limits
    assert "corners_inferred" in [text.code for text in found.notes] and "tightest" in repr(found)
    tried = [
        at_corners(net, profiles.iloc[step:], limits.iloc[step:], [[0, 1], [1, 0]])
        for step in (0, 5, 9)
    ]
    loading = replay(net, pd.concat(tried))[1]["trafo"]
    assert (loading.max() <= 42.1).all() and (loading.max() > 41).all()


def test_a_voltage_may_be_highest_when_a_neighbour_exports_less_than_it_may():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.8, max_vm_pu=1.04)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_lines(net, [1, 1], [2, 3], [12.0, 0.1], "NA2XS2Y 1x240 RM/25 12/20 kV")
    net.line["max_i_ka"], net.line["max_loading_percent"] = 1.0, 100.0
    net.trafo["max_loading_percent"] = 150.0
    pp.create_loads(net, [2, 3], 0.0)
    pp.create_sgens(net, [2, 3], [20.0, 12.0])
    pp.create_storages(net, [2, 3], 0.0, 1.0, soc_percent=50.0, min_p_mw=-0.1, max_p_mw=0.1)
    profiles = day_profiles(net, steps=2)
    limits = hp.envelopes(net, profiles).limits
    shares = [[0, share] for share in (0, 0.5, 1)]
    vm = replay(net, at_corners(net, profiles, limits, shares))[0][2].to_numpy()
    assert vm[0] + 1e-3 < vm.max() <= 1.0401


@pytest.mark.parametrize("rule", ["proportional", "total"])
def test_a_rule_on_its_working_set_finds_the_optimum_under_all_constraints(rule):
    random = np.random.default_rng(0)
    groups = sparse.csr_array(np.eye(4).repeat(10, axis=1))
    near = sparse.csr_array(random.random((30, 40)) * (random.random((30, 40)) < 0.2))
    usage = Usage(near, 0.1 * random.random((30, 4)), groups)
    floor, cap = 0.1 * random.random(40), random.uniform(0.2, 2, 40)
    room = usage @ floor + random.uniform(0.5, 2, 30)
    found = Allocation(rule, usage, np.arange(30) % 3, floor[:, None])(0, room, cap)
    x = cp.Variable(40)
    goal = cp.sum(cp.log(x) if rule == "proportional" else x)
    limits = [(near + usage.far @ groups) @ x <= room, floor <= x, x <= cap]
    best = cp.Problem(cp.Maximize(goal), limits).solve(cp.CLARABEL)
    x.value = found
    assert goal.value == pytest.approx(best, abs=0.02) and (usage @ found <= 1.001 * room).all()


def test_each_rule_is_best_by_its_own_measure_and_none_is_wider_than_of_use():
    net = two_level_net()
    profiles = day_profiles(net, steps=2)
    noon = {
        rule: hp.envelopes(net, profiles, rule=rule, max_vm_pu=1.035).limits.iloc[1]
        for rule in ("equal", "proportional", "total")
    }
    exports = pd.DataFrame(noon).filter(like="export", axis=0)
    assert exports.sum().idxmax() == "total" and exports.min().idxmax() == "equal"
    assert np.log(exports + 1e-9).sum().idxmax() == "proportional"
    sun, use = (profiles.filter(regex=rf"^{t}.*p_mw").iloc[1].to_numpy() for t in ("sgen", "load"))
    assert (sun - use - net.storage.min_p_mw.to_numpy() + 1e-12 >= exports.T).all(axis=None)


def test_by_phase_the_worst_corner_has_one_phase_export_and_the_others_import():
    net = unbalanced_net()
    net.storage[["min_p_mw", "max_p_mw"]] *= 4
    profiles = day_profiles(net, steps=2)
    limits = hp.envelopes(net, profiles, max_vm_pu=1.04, min_vm_pu=0.9).limits
    slopes = hp.sensitivities(net, phases=3).dvm_dp
    by_meter = [
        slopes.xs(bus, axis=1, level="bus")[[phase] if phase else list("abc")].mean(axis=1)
        for bus, phase in zip(net.storage.bus, net.storage.phase, strict=True)
    ]
    worst = [np.zeros(len(by_meter)), *np.unique(np.column_stack(by_meter) > 0, axis=0)]
    highest = replay_by_phase(net, at_corners(net, profiles, limits, worst))[0].max(axis=1)
    assert highest[0] < 1.0397 < highest.max() <= 1.0401


def test_a_customer_may_move_power_between_its_phases():
    net = unbalanced_net()
    net.storage["phase"] = net.storage.phase.map({"a": "b", "b": "c", "c": "a"})
    profiles = day_profiles(net, steps=4)
    found = hp.envelopes(net, profiles)
    case = Case.of(net, profiles.join(found.limits), {"curtail": True})
    assert found.ok and case.flows(selfish(case.fleet.market)).keeps_limits


def test_the_file_is_a_profile_within_which_selfish_prosumers_keep_the_limits(tmp_path):
    net = two_level_net()
    profiles, names = day_profiles(net, steps=8), [tmp_path / n for n in ("net.json", "day.csv")]
    pp.to_json(net, names[0])
    profiles.to_csv(names[1])
    arguments = [
        names[0],
        "--profiles",
        names[1],
        "--max-vm-pu",
        "1.035",
        "--out",
        tmp_path / "out",
    ]
    assert CliRunner().invoke(app, ["envelopes", *map(str, arguments)]).exit_code == 0
    limits = hp.read_profiles(tmp_path / "out" / "envelopes.csv")
    net.bus["max_vm_pu"] = 1.035
    for given, kept in ((profiles, False), (profiles.join(limits), True)):
        case = Case.of(net, given, {"curtail": True})
        setpoints = case.fleet.series.frame(case.fleet.cells(selfish(case.fleet.market)))
        assert keeps_limits(net, profiles, setpoints) == kept


def test_a_step_that_no_envelope_saves_is_named():
    net = two_level_net()
    profiles = day_profiles(net, steps=4)
    profiles.loc[profiles.index[3], "load.2.p_mw"] = 0.15
    found = hp.envelopes(net, profiles)
    assert list(found.failed.index) == [profiles.index[3]] and "2024-06-21 18:00" in repr(found)
    with pytest.raises(hp.InputError, match="proportional"):
        hp.envelopes(net, profiles, rule="fair")


def one_house(load_mw, min_vm_pu=0.9):
    """A house at the end of a weak cable, with a battery of 2 kW."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, min_vm_pu=min_vm_pu, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, s_sc_max_mva=50.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 2.4, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0.0}
    pp.create_line_from_parameters(net, 0, 1, 0.4, 0.6, 0.08, 0.0, 0.2, **zero)
    net.line["max_loading_percent"] = 100.0
    pp.create_load(net, 1, load_mw)
    pp.create_storage(net, 1, 0.0, 0.01, soc_percent=50.0, min_p_mw=-0.002, max_p_mw=0.002)
    time = pd.date_range("2024-03-01", periods=2, freq="h", name="time")
    return net, pd.DataFrame({"load.0.p_mw": load_mw}, time)


@pytest.mark.parametrize("roof_mw", [0.0, 0.0021])
def test_no_step_fails_for_a_power_that_the_devices_cannot_have(roof_mw):
    net, profiles = one_house(0.006)
    net.load["phase"], net.storage["phase"] = "c", "b"
    pp.create_sgen(net, 1, roof_mw, phase="a", type="wye")
    profiles["sgen.0.p_mw"] = roof_mw
    ends = pd.DataFrame(
        itertools.product([-0.002, 0.002], [0, roof_mw]), columns=["storage.0.p_mw", "sgen.0.p_mw"]
    )
    lowest = replay_by_phase(net, ends.assign(**{"load.0.p_mw": 0.006}))[0].min(axis=None)
    assert hp.envelopes(net, profiles, min_vm_pu=lowest - 5e-4).status == "feasible"


def test_a_failure_is_called_infeasible_where_the_devices_can_cause_it():
    found = hp.envelopes(*one_house(0.06, min_vm_pu=0.95))
    assert found.status == "infeasible" and "no envelope keeps" in repr(found)


def test_limits_that_need_stored_energy_say_so_on_the_verdicts_line():
    net, profiles = one_house(0.033, min_vm_pu=0.95)
    found = hp.envelopes(net, profiles)
    assert found.ok and not keeps_limits(net, profiles)
    assert "stored energy" in repr(found).splitlines()[-1]
    assert any(found.summary()["note_caveats"])


def test_an_envelope_is_for_all_meters_of_a_bus_and_within_its_connection():
    net, profiles = one_house(0.006)
    net.load["prosumer"], net.storage["prosumer"] = "tenant", "landlord"
    assert hp.envelopes(net, profiles).limits["bus.1.max_import_mw"].tolist() == [0.008] * 2
    found = hp.envelopes(net, profiles.assign(**{"bus.1.max_import_mw": [0.005, 0.003]}))
    assert found.limits["bus.1.max_import_mw"].tolist() == [0.005, 0.003]
    assert found.status == "infeasible"
    assert found.failed.to_numpy().tolist() == [["bus", 1, "max_import_mw"]]
    assert list(found.failed.index) == [profiles.index[1]]


def test_the_external_grids_bounds_limit_the_envelopes():
    net, profiles = one_house(0.001)
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -0.0004, 0.002
    imports, exports = hp.envelopes(net, profiles).limits.iloc[0]
    for power_mw, bound in ((imports, 0.002), (-exports, -0.0004)):
        net.load["p_mw"] = power_mw
        pp.runpp(net, numba=False)
        assert -1e-5 <= abs(bound) - abs(net.res_ext_grid.p_mw[0]) < 5e-5


def test_what_sets_a_limit_is_named():
    net, profiles = one_house(0.001, min_vm_pu=0.995)
    found = hp.envelopes(net, profiles.assign(**{"bus.1.max_export_mw": [0.0005, 0.1]}))
    assert found.set_by.columns.equals(found.limits.columns)
    assert found.set_by.to_numpy().tolist() == [
        ["devices", "connection"],
        ["devices", "devices"],
    ]
    net.bus["min_vm_pu"] = 0.996
    found = hp.envelopes(net, profiles)
    assert set(found.set_by["bus.1.max_import_mw"]) == {"bus.1.min_vm_pu"}


def test_a_step_at_which_the_power_flow_diverges_is_named_and_saved(tmp_path):
    net, profiles = one_house(0.001)
    net.line["max_i_ka"] = 1.0
    found = hp.envelopes(net, profiles.assign(**{"load.0.p_mw": [0.001, 0.2]}), headroom=True)
    assert not found.ok and repr(found).endswith("01:00: the power flow diverges")
    found.save(tmp_path)
    page = Parsed((tmp_path / "envelopes.html").read_text(encoding="utf-8"))
    assert page.table("The power flow can diverge") == {"step": [1]}


def test_a_released_folder_is_replaced_but_not_a_file_that_it_never_had(tmp_path):
    (tmp_path / "envelopes.json").write_text('{"format_version": 1, "rule": "equal"}')
    for name in ("envelopes.csv", "envelopes.html"):
        (tmp_path / name).write_text("old")
    found = pickle.loads(pickle.dumps(hp.envelopes(*one_house(0.001))))
    with pytest.raises(hp.InputError, match=r"envelopes\.html, which no earlier result wrote"):
        found.save(tmp_path)
    (tmp_path / "envelopes.html").unlink()
    found.save(tmp_path)
    saved = pd.read_csv(tmp_path / "set_by.csv", index_col="time", parse_dates=True)
    pd.testing.assert_frame_equal(saved, found.set_by, check_freq=False, check_dtype=False)
    assert "The envelopes hold" in found._repr_html_()
