from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.grid.pandapower.powerflow import PandapowerFlow
from hadmm_pp.grid.series import NetSeries
from tests.grid.odd_nets import ODD, odd_net
from tests.nets import day_profiles, replay, two_level_net
from tests.phase_nets import unbalanced_net


def batch(net, profiles):
    case = Case.of(net, profiles, {"phases": 1})
    values = case.powerflow.values(NetSeries.of(case.net, case.profiles))
    return values.vm_pu, values.loading_percent


def assert_equals_runpp(net, profiles):
    (vm, loading), (plain_vm, plain_loading) = batch(net, profiles), replay(net, profiles)
    assert set(vm.columns) == set(plain_vm.columns)
    np.testing.assert_allclose(vm, plain_vm[vm.columns], rtol=0, atol=1e-8)
    np.testing.assert_allclose(loading, plain_loading[loading.columns], rtol=0, atol=1e-5)
    assert (plain_loading.drop(columns=loading.columns) == 0).all(axis=None)


@pytest.mark.parametrize("name", ODD)
def test_batch_equals_runpp(name, monkeypatch):
    monkeypatch.delattr(PandapowerFlow, "runpp")  # no step may fall back
    net = odd_net(name)
    profiles = day_profiles(net, steps=4)
    profiles["ext_grid.0.vm_pu"] = [1.02, 1.019, 1.021, 1.0205]
    profiles["load.0.scaling"] = [1, 0, 2, 0.5]
    if name == "gen":
        profiles["gen.0.p_mw"] = [0, 0.1, 0.02, 0.05]
    assert_equals_runpp(net, profiles)


@pytest.mark.parametrize("phases", [1, 3])
def test_substations_that_are_solved_apart_equal_runpp(phases, monkeypatch):
    monkeypatch.setattr("hadmm_pp.circuit.fixed_point._GROUP_VOLTAGES", 1)
    one, other = (unbalanced_net(seed) if phases > 1 else odd_net("gen") for seed in (0, 1))
    other.ext_grid["vm_pu"] = 1.01
    net = pp.toolbox.merge_nets(one, other, validate=False, net2_reindex_log_level=None)
    feeder = pp.create_bus(net, net.bus.vn_kv[0])
    cable = net.line.iloc[0].to_dict() | {"from_bus": 0, "to_bus": feeder}
    net.line.loc[len(net.line)] = cable
    pp.create_load(net, feeder, 0.3)
    case = Case.of(net, day_profiles(net, steps=3), {"phases": phases})
    series = NetSeries.of(case.net, case.profiles)
    (voltage, converged), plain = (
        case.powerflow.operation(series).solve(),
        case.powerflow.replay(series),
    )
    assert converged.all() and len(case.network.circuit.factors) == (2 if phases > 1 else 3)
    np.testing.assert_allclose(voltage, plain[0].voltage, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ODD)
def test_runpp_confirms_the_batch_and_refutes_other_powers_wherever_it_starts(name):
    net = odd_net(name)
    case = Case.of(net, day_profiles(net, steps=4), {"phases": 1})
    series = NetSeries.of(case.net, case.profiles)
    flows = case.powerflow.solve(series)
    case.powerflow.confirm(series, flows)
    more = series.with_cells({("load", "p_mw"): series.values("load", "p_mw") + 1e-4})
    for wrong in ((more, flows), (series, replace(flows, voltage=1.001 * flows.voltage))):
        with pytest.raises(hp.PowerFlowError, match=r"runpp.* disagrees"):
            case.powerflow.confirm(*wrong)


def test_a_confirmation_takes_no_newton_step_even_with_open_switches(monkeypatch):
    net = two_level_net()
    tie = pp.create_line(net, 5, 8, 0.1, "NAYY 4x120 SE")
    spare = pp.create_transformer(net, 1, 2, "0.25 MVA 20/0.4 kV")
    pp.create_switch(net, 8, tie, "l", closed=False)
    pp.create_switch(net, 2, spare, "t", closed=False)
    profiles = day_profiles(net, steps=4)
    with monkeypatch.context() as patched:
        patched.delattr("pandapower.pypower.newtonpf.create_jacobian_matrix")
        found = hp.schedule(net, profiles, max_vm_pu=1.1, max_loading_percent=100)
    plain_vm, _ = replay(net, profiles, found.setpoints)
    np.testing.assert_allclose(found.after.vm_pu, plain_vm[found.after.vm_pu.columns], atol=1e-8)


def test_a_solution_that_runpp_does_not_find_gives_no_verdict():
    net = two_level_net()
    net.line["c_nf_per_km"] = 3e4
    with pytest.raises(hp.PowerFlowError):
        hp.schedule(net, day_profiles(net, steps=4), max_iterations=20)


def test_a_net_that_diverges_without_its_profiles_says_so():
    net = two_level_net()
    pp.create_motor(net, 4, 50.0, 0.9)
    with pytest.raises(hp.PowerFlowError, match="even with no load"):
        hp.hierarchy(net)


def test_transformer_loading_on_power_follows_the_users_option():
    net = odd_net("three windings")
    pp.set_user_pf_options(net, trafo_loading="power")
    assert_equals_runpp(net, day_profiles(net, steps=4))


def test_what_the_batch_does_not_model_goes_through_runpp(caplog):
    caplog.set_level("INFO", "hadmm_pp")
    net = odd_net("gen")
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -0.001, 0.001
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert_equals_runpp(net, day_profiles(net, steps=4))
    assert "enforce_q_lims, so every step goes through runpp" in caplog.text


@pytest.mark.parametrize("table", ["svc", "dcline"])
def test_controlled_devices_go_through_runpp(table):
    net = two_level_net()
    if table == "svc":
        net.trafo["shift_degree"] = 0.0  # with an SVC, runpp starts from flat angles
        pp.create_svc(net, 9, 100, -1000, 1.02, 145)
    else:
        pp.create_dcline(net, 1, 9, 0.01, 1, 0, 1.02, 1.02)
    assert_equals_runpp(net, day_profiles(net, steps=4))


def test_an_option_that_pandapower_rejects_is_bad_input():
    net = two_level_net()
    pp.set_user_pf_options(net, algorithm="newton")
    with pytest.raises(hp.InputError, match=r"newton.*user_pf_options"):
        hp.hierarchy(net)


def test_a_diverged_step_is_named():
    net = two_level_net()
    profiles = day_profiles(net)
    profiles.loc["2024-06-21 07:00", "load.2.p_mw"] = 3.0
    with pytest.raises(hp.PowerFlowError, match=r"step 7 \(2024-06-21 07:00"):
        hp.schedule(net, profiles)


def test_a_device_that_cannot_be_modelled_is_refused():
    net = two_level_net()
    pp.create_ssc(net, 9, 1.0, 10.0)
    with pytest.raises(hp.InputError, match=r"net\.ssc is not supported"):
        hp.sensitivities(net)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "bfsw"},
        {"tolerance_mva": 1e-2, "max_iteration": 2},
        {"init": "results"},
        {"init": "flat"},
        {"only_v_results": True},
        {"recycle": {"bus_pq": True, "gen": False, "trafo": False}},
        {"neglect_open_switch_branches": True},
    ],
    ids=str,
)
def test_power_flow_options_that_only_steer_the_solver_change_no_schedule(options):
    net = two_level_net()
    profiles = day_profiles(net, steps=6)
    plain = hp.schedule(net, profiles)
    pp.set_user_pf_options(net, **options)
    np.testing.assert_allclose(hp.schedule(net, profiles).setpoints, plain.setpoints, atol=1e-7)
