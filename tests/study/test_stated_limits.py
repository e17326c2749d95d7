"""Every limit that a net states holds, and bills are those of pandapower's results."""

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
@pytest.mark.parametrize("source", ["ext_grid", "gen"])
def test_a_slacks_bounds_hold_in_every_call(meshed, source):
    net = feeder()
    if meshed:
        pp.create_line(net, 0, 2, 4.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    if source == "gen":
        _slack_gen(net)
    pp.create_load(net, 0, 0.1)
    net[source][["max_p_mw", "min_q_mvar", "max_q_mvar"]] = [1.4, -0.05, 0.05]
    highest = max(n[f"res_{source}"].p_mw[0] for n in solved(net, IDLE))
    for found in (hp.validate(net, PROFILES, IDLE).breaches, hp.violations(net, PROFILES).episodes):
        assert set(found.element) == {source} and set(found.limit) == {"max_p_mw", "max_q_mvar"}
        assert found.worst_value.max() == pytest.approx(highest)

    kept = hp.schedule(net, PROFILES, reactive=True)
    assert kept.status == "feasible" and hp.validate(net, PROFILES, kept.setpoints).ok
    drawn = np.array([n[f"res_{source}"].loc[0, :"q_mvar"] for n in solved(net, kept.setpoints)])
    assert 1.395 < drawn[:, 0].max() <= 1.4 + 1e-5 and abs(drawn[:, 1]).max() <= 0.05 + 1e-5
    assert hp.schedule(net, PROFILES).status == "infeasible"
    assert not hp.envelopes(net, PROFILES).ok


def test_a_share_of_a_distributed_slack_keeps_its_bounds():
    net = feeder()
    _distributed_slack(net)
    net.gen["max_p_mw"] = 0.45
    assert max(n.res_gen.p_mw[0] for n in solved(net, IDLE)) > 0.6
    result = hp.schedule(net, PROFILES)
    assert result.status == "feasible"
    assert max(n.res_gen.p_mw[0] for n in solved(net, result.setpoints)) == pytest.approx(
        0.45, abs=1e-3
    )


@pytest.mark.parametrize(
    "limit", [{"min_q_mvar": -0.2, "max_q_mvar": 0.2}, {"sn_mva": np.hypot(0.1, 0.2)}]
)
def test_a_generator_lets_the_voltage_go_at_its_reactive_limit(limit):
    net, plain = feeder(0.01), feeder(0.01)
    net.bus["min_vm_pu"] = 0.99
    pp.create_gen(net, 2, 0.1, vm_pu=1.0, type="CHP", **limit)
    pp.create_sgen(plain, 2, 0.1, 0.2)
    lowest = min(n.res_bus.vm_pu[2] for n in solved(plain, IDLE))
    found = hp.violations(net, PROFILES).episodes
    assert found.limit[0] == "min_vm_pu" and found.worst_value[0] == pytest.approx(lowest)
    assert "sn_mva" in limit or hp.schedule(net, PROFILES.iloc[2:4]).status == "infeasible"

    pp.set_user_pf_options(net, enforce_q_lims=False)
    found = hp.violations(net, PROFILES).episodes
    assert found.iloc[0, :3].tolist() == ["gen", 0, "max_q_mvar"]
    assert found.worst_value[0] == pytest.approx(
        max(n.res_gen.q_mvar[0] for n in solved(net, IDLE))
    )


def test_a_generators_voltage_band_is_its_buss():
    net = feeder()
    pp.create_gen(net, 2, 0.0, vm_pu=1.0, min_q_mvar=0.0, max_q_mvar=0.0)
    net.gen["min_vm_pu"] = 0.99
    assert set(hp.violations(net, PROFILES).episodes.limit_value) == {0.99}


def test_an_svc_stays_within_its_firing_angles():
    net = feeder()
    pp.create_svc(net, 2, 1.0, -10.0, 0.99, 144)
    free = [n.res_svc.thyristor_firing_angle_degree[0] for n in solved(net, IDLE)]
    most = net.svc["max_angle_degree"] = (free[0] + free[3]) / 2
    found = hp.validate(net, PROFILES, IDLE).ac["bus", 2].to_numpy()
    net.svc[["controllable", "thyristor_firing_angle_degree"]] = [False, most]
    fixed = [n.res_bus.vm_pu[2] for n in solved(net, IDLE)]
    assert found[[0, 3]] == pytest.approx([0.99, fixed[3]]) and found[3] < 0.985


SUN = PROFILES.assign(**{"sgen.0.p_mw": [0.0, 0.2, 0.5, 0.8, 0.4, 0.0]})


@pytest.mark.parametrize("rating", ["sn_mva", "max_p_mw"])
def test_generation_beyond_its_rating_is_refused_or_curtailed(rating):
    net = feeder()
    pp.create_sgen(net, 2, 0.6, **{rating: 0.6})
    said = f"sgen 0 exceeds its {rating}, with 0.8 M.* against 0.6 at 2024-03-04 03:00"
    for call in (hp.schedule, hp.violations, hp.simulate, hp.hosting):
        with pytest.raises(hp.InputError, match=said):
            call(net, SUN)
    result = hp.schedule(net, SUN, curtail=True, reactive=True)
    p, q = (result.setpoints[f"sgen.0.{column}"] for column in ("p_mw", "q_mvar"))
    assert p.max() == pytest.approx(0.6, abs=1e-3) and np.hypot(p, q).max() <= 0.6 + 1e-9
    assert hp.validate(net, SUN, result.setpoints).ok
    net.sgen["scaling"] = 0.5
    assert hp.violations(net, SUN).episodes.empty


def test_given_reactive_power_counts_against_the_rating():
    net = feeder()
    pp.create_sgen(net, 2, 0.8, -0.3, sn_mva=0.8)
    with pytest.raises(hp.InputError, match=r"with 0\.8544 MVA against 0\.8"):
        hp.schedule(net, SUN)
    assert hp.schedule(net, SUN, reactive=True).status == "feasible"
    net.sgen[["sn_mva", "min_q_mvar"]] = [1.0, -0.1]
    with pytest.raises(hp.InputError, match=r"min_q_mvar, with -0\.3 Mvar against -0\.1"):
        hp.schedule(net, SUN)


def test_a_generator_is_not_curtailed_below_its_least_power():
    net = feeder(0.01)
    pp.create_sgen(net, 1, 0.8, min_p_mw=0.3)
    result = hp.schedule(net, SUN.assign(**{"price.sell": -50.0}), curtail=True)
    np.testing.assert_allclose(
        result.setpoints["sgen.0.p_mw"], [0, 0.2, 0.3, 0.3, 0.3, 0], atol=1e-4
    )


def test_the_verdicts_line_says_what_is_left_unchecked():
    net = feeder()
    assert not hp.schedule(net, PROFILES).caveat
    net.line["max_i_ka"], net.load["max_p_mw"] = [np.nan, 0.2], 1.7
    pp.create_impedance(net, 2, pp.create_bus(net, 10.0), 0.01, 0.02, 1.0)
    pp.create_load(net, pp.create_bus(net, 10.0), 0.05, scaling=0.5)
    lines = (
        hp.schedule(net, PROFILES).verdict,
        repr(hp.validate(net, PROFILES, IDLE)).splitlines()[0],
    )
    for said in ("2 branches have no rating", "150 kWh not served", "load 0 outside its own range"):
        assert all(said in line for line in lines)


def test_a_device_whose_demand_has_no_supply_is_refused():
    net = feeder()
    pp.create_switch(net, 2, 1, "l", closed=False)
    pump = {"bus": 2, "max_p_kw": 4, "max_e_kwh": 20, "soc_percent": 50, "heat_kw": 5, "cop": 3}
    net = hp.add_devices(net, heat_pumps=pd.DataFrame([pump]))
    for call in (hp.schedule, hp.violations):
        with pytest.raises(hp.InputError, match="no supply reaches heat_pump 0 at bus 2"):
            call(net, PROFILES)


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
    pp.create_gen(net, 1, 0.1, vm_pu=0.995, slack_weight=0.5, type="CHP")
    pp.set_user_pf_options(net, distributed_slack=True)


def _clipped_sgen(net):
    pp.create_sgen(net, 1, 0.8, max_p_mw=0.3, type="CHP")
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
