"""Every limit that a net states is kept or named, and bills are those of pandapower's results."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import day_profiles, replay, two_level_net

TIME = pd.date_range("2024-03-04", periods=6, freq="h", name="time")
LOAD_MW = np.array([0.6, 0.6, 1.6, 1.8, 0.7, 0.6])
PROFILES = pd.DataFrame({"load.0.p_mw": LOAD_MW, "price.buy": 200.0, "price.sell": 50.0}, TIME)
IDLE = pd.DataFrame({"storage.0.p_mw": 0.0}, TIME)


def feeder(battery_mw=1.0):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 10.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    for bus in (0, 1):
        pp.create_line(net, bus, bus + 1, 2.5, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 2, 1.0, 0.2)
    bounds = {"min_p_mw": -battery_mw, "max_p_mw": battery_mw, "sn_mva": 1.5 * battery_mw}
    pp.create_storage(net, 2, 0.0, 3 * battery_mw, soc_percent=50.0, **bounds)
    return net


def solved(net, setpoints):
    net = copy.deepcopy(net)
    for load, (_, row) in zip(LOAD_MW, setpoints.iterrows(), strict=True):
        net.load.loc[0, "p_mw"] = load
        for name, value in row.items():
            net.storage.loc[0, name.split(".")[2]] = value
        pp.runpp(net, numba=False, max_iteration=100)
        yield net


def coded(result, code):
    return " ".join(note for note in result.notes if note.code == code)


def _on_line(net):
    pp.create_switch(net, 1, 1, "l", in_ka=0.08)


def _between_buses(net):
    net.ext_grid["bus"] = pp.create_bus(net, 10.0)
    pp.create_switch(net, 3, 0, "b", in_ka=0.08)


def _on_third_winding(net):
    high, middle = pp.create_bus(net, 110.0), pp.create_bus(net, 20.0)
    pp.create_transformer3w(net, high, middle, 0, "63/25/38 MVA 110/20/10 kV")
    net.ext_grid["bus"] = high
    pp.create_switch(net, 0, 0, "t3", in_ka=0.08)


@pytest.mark.parametrize("add_switch", [_on_line, _between_buses, _on_third_winding])
def test_a_switch_rating_is_kept_or_named(add_switch):
    net, small = feeder(), feeder(battery_mw=0.1)
    add_switch(net)
    add_switch(small)
    result = hp.schedule(net, PROFILES)
    assert result.status == "feasible" and hp.validate(net, PROFILES, result.setpoints).ok
    cell = (1, "i_ka") if add_switch is _on_line else (0, "i_from_ka")  # the switch's current
    highest = max(n.res_line.loc[cell] for n in solved(net, result.setpoints))
    assert highest == pytest.approx(0.08, rel=1e-3)
    assert result.binding_limits.iloc[0, :4].tolist() == ["switch", 0, "in_ka", 0.08]

    failed, idle = hp.schedule(small, PROFILES), hp.validate(net, PROFILES, IDLE)
    assert failed.status == "infeasible" and "kA against in_ka 0.08" in repr(failed)
    assert idle.breaches.iloc[0, :3].tolist() == ["switch", 0, "in_ka"]
    highest = max(n.res_line.loc[cell] for n in solved(net, IDLE))
    assert idle.breaches.worst_value[0] == pytest.approx(highest, rel=1e-5)


@pytest.mark.parametrize("meshed", [False, True])
def test_the_external_grids_bounds_are_noted_and_kept_on_request(meshed):
    net = feeder()
    if meshed:
        pp.create_line(net, 0, 2, 4.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 0, 0.1)
    net.ext_grid[["max_p_mw", "min_q_mvar", "max_q_mvar"]] = [1.4, -0.05, 0.05]
    free = hp.schedule(net, PROFILES)
    assert free.status == "feasible"
    assert "ext_grid 0 violates its max_p_mw" in coded(free, "limit_not_kept")
    assert "max_q_mvar" in coded(hp.validate(net, PROFILES, IDLE), "limit_not_kept")
    breaches = hp.validate(net, PROFILES, IDLE, ext_grid_limits=True).breaches
    assert set(breaches.limit) == {"max_p_mw", "max_q_mvar"}

    kept = hp.schedule(net, PROFILES, ext_grid_limits=True, reactive=True)
    assert kept.status == "feasible" and not coded(kept, "limit_not_kept")
    drawn = np.array([n.res_ext_grid.loc[0] for n in solved(net, kept.setpoints)])
    assert 1.395 < drawn[:, 0].max() <= 1.4 + 1e-5 and abs(drawn[:, 1]).max() <= 0.05 + 1e-5
    assert hp.validate(net, PROFILES, kept.setpoints, ext_grid_limits=True).ok
    assert hp.schedule(net, PROFILES, ext_grid_limits=True).status == "infeasible"


def test_other_stated_limits_are_noted():
    net = feeder()
    pp.create_gen(net, 1, 0.1, vm_pu=1.0, min_q_mvar=-0.2, max_q_mvar=0.2)
    net.load["max_p_mw"] = 1.7
    result = hp.schedule(net, PROFILES)
    most = max(n.res_gen.q_mvar[0] for n in solved(net, result.setpoints))
    text = coded(result, "limit_not_kept")
    assert "gen 0 violates its max_q_mvar" in text and f"{most:.4g} Mvar against 0.2" in text
    assert "load 0 violates its max_p_mw" in text


def test_an_svc_beyond_its_firing_angles_is_noted():
    for most, beyond in ((180.0, False), (135.0, True)):
        net = feeder()
        pp.create_svc(net, 2, 1.0, -10.0, 0.99, 144, max_angle_degree=most)
        found = hp.validate(net, PROFILES, IDLE)
        assert ("firing angles" in coded(found, "limit_not_kept")) == beyond


def test_validate_checks_reactive_bounds():
    net = feeder()
    net.storage[["min_q_mvar", "max_q_mvar"]] = [-0.3, 0.1]
    setpoints = IDLE.assign(**{"storage.0.q_mvar": [0.1, 0.2, 0, -0.3, -0.5, 0]})
    breaches = hp.validate(net, PROFILES, setpoints).breaches
    assert dict(zip(breaches.limit, breaches.worst_value, strict=True)) == {
        "min_q_mvar": -0.5,
        "max_q_mvar": 0.2,
    }


def _slack_gen(net):
    net.ext_grid.drop(0, inplace=True)
    pp.create_gen(net, 0, 4.0, slack=True)


def _impedance_load(net):
    net.load[["const_z_p_percent", "const_i_p_percent"]] = [70.0, 30.0]


def _distributed_slack(net):
    pp.create_gen(net, 1, 0.1, vm_pu=0.995, slack_weight=0.5)
    pp.set_user_pf_options(net, distributed_slack=True)


def _clipped_sgen(net):
    pp.create_sgen(net, 1, 0.8, max_p_mw=0.3)
    pp.set_user_pf_options(net, enforce_p_lims=True)


def _ward(net):
    pp.create_ward(net, 1, 0.1, 0.0, 0.2, 0.0)


@pytest.mark.parametrize(
    "change", [_slack_gen, _impedance_load, _distributed_slack, _clipped_sgen, _ward]
)
def test_bills_follow_the_result_tables(change):
    net = feeder()
    change(net)
    result, total = hp.schedule(net, PROFILES), 0.0
    for n in solved(net, result.setpoints):
        near = n.res_ward.p_mw.sum() - n.res_sgen.p_mw.sum() - n.res_gen.p_mw[~n.gen.slack].sum()
        for power in (near, n.res_load.p_mw[0] + n.res_storage.p_mw[0]):
            total += max(200 * power, 50 * power)
    assert result.objective_eur == pytest.approx(total, rel=1e-7)
    assert result.bills.scheduled_eur.sum() == pytest.approx(total, rel=1e-7)


def test_a_power_flow_that_needs_more_iterations_gets_them():
    net = feeder()
    net.bus["min_vm_pu"] = 0.8
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    net.load["p_mw"] = 8.0
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False)
    result = hp.schedule(net, PROFILES.assign(**{"load.0.p_mw": 8.0}), max_loading_percent=300)
    assert result.status == "feasible" and "max_iteration" in coded(result, "slow_power_flow")


def test_a_transformer_with_a_dead_winding_is_judged_by_the_others():
    net = feeder()
    high, dead = pp.create_bus(net, 110.0), pp.create_bus(net, 20.0, in_service=False)
    pp.create_transformer3w(net, high, dead, 0, "63/25/38 MVA 110/20/10 kV")
    net.ext_grid["bus"] = high
    assert hp.schedule(net, PROFILES).status == "feasible"
    loading = hp.validate(net, PROFILES, IDLE).ac["trafo3w", 0]
    net.bus["in_service"] = True
    np.testing.assert_allclose(loading, replay(net, PROFILES)[1]["trafo3w", 0], rtol=1e-3)


def test_a_large_base_power_does_not_keep_runpp_from_confirming():
    net = two_level_net()
    net.sn_mva, net.ext_grid["max_p_mw"], net.load["const_z_p_percent"] = 1e4, 0.3, 100.0
    profiles = day_profiles(net, steps=6, seed=1)
    assert hp.schedule(net, profiles, ext_grid_limits=True, curtail=True).status == "feasible"
