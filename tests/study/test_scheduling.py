import copy

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal

import hadmm_pp as hp
from tests.grid.odd_nets import GENERAL, ODD, odd_net
from tests.nets import assert_batteries_physical, day_profiles, keeps_limits, two_level_net
from tests.random_cases import random_case

TIGHT = {"max_vm_pu": 1.0425, "max_loading_percent": 41.0}


@pytest.fixture(scope="module")
def case():
    net = two_level_net()
    return net, day_profiles(net)


@pytest.fixture(scope="module")
def result(case):
    return hp.schedule(*case, peak_weight=1.0, **TIGHT)


def test_plain_runpp_confirms_the_schedule(case, result):
    assert result.status == "feasible"
    assert not keeps_limits(result.net, case[1])
    assert keeps_limits(result.net, case[1], result.setpoints)
    assert_batteries_physical(case[0], result.setpoints)
    assert result.gap <= 1e-4


def test_the_objective_is_all_bills_plus_the_peak_term(case, result):
    profiles, setpoints = case[1], result.setpoints
    meters = profiles.filter(regex="^load.*p_mw").to_numpy() + setpoints.to_numpy()
    meters -= profiles.filter(regex="^sgen").to_numpy()
    bills = np.maximum(profiles[["price.buy"]].to_numpy() * meters, 80 * meters).sum()
    assert result.objective_eur == pytest.approx(bills + (meters.sum(axis=1) ** 2).sum())


def test_the_callers_net_and_profiles_are_unchanged(case):
    net, profiles = copy.deepcopy(case)
    hp.schedule(net, profiles, curtail=True, reactive=True, **TIGHT)
    hp.hierarchy(net)
    assert hp.sensitivities(net).dvm_dp.shape == (17, 17)
    assert nets_equal(net, case[0], check_only_results=False)
    assert net.keys() == case[0].keys()
    assert net._ppc is None
    pd.testing.assert_frame_equal(profiles, case[1])


@pytest.mark.parametrize("name", ODD)
def test_sweep_equals_central_on_odd_grids(name):
    net = odd_net(name)
    profiles = day_profiles(net, steps=12)
    sweep = hp.schedule(net, profiles, peak_weight=2.0, gap=1e-6, **TIGHT)
    central = hp.schedule(net, profiles, peak_weight=2.0, gap=1e-6, method="central", **TIGHT)
    assert sweep.status == central.status != "not_converged"
    assert keeps_limits(sweep.net, profiles, sweep.setpoints) == (sweep.status == "feasible")
    assert any(text.code == "not_radial" for text in sweep.notes) == (name in GENERAL)
    if sweep.status == "feasible":
        assert sweep.objective_eur == pytest.approx(central.objective_eur, rel=1e-4)


@pytest.mark.parametrize("solver", ["OSQP", "PIQP"])
def test_solvers_without_cones_agree(case, result, solver):
    other = hp.schedule(*case, peak_weight=1.0, method="central", solver=solver, **TIGHT)
    assert other.status == "feasible"
    assert other.objective_eur == pytest.approx(result.objective_eur, abs=0.03)


def test_tracking_a_target_equals_a_model_written_by_hand(case):
    net, profiles = case
    profiles = profiles.assign(**{"target.p_mw": np.linspace(-0.1, 0.05, 24)})
    free = {"max_vm_pu": 1.2, "max_loading_percent": 500.0, "end_soc_percent": 0.0}
    found = hp.schedule(net, profiles, peak_weight=100.0, gap=1e-7, **free)

    charge, discharge = (cp.Variable((24, 12), nonneg=True) for _ in range(2))
    size, most = (np.tile(net.storage[c], (24, 1)) for c in ("max_e_mwh", "max_p_mw"))
    energy = 0.2 * size + cp.cumsum(0.95 * charge - discharge / 0.95, axis=0)
    base = (
        profiles.filter(regex="^load.*p_mw").to_numpy() - profiles.filter(regex="^sgen").to_numpy()
    )
    meters, buy = base + charge - discharge, np.tile(profiles[["price.buy"]], 12)
    cost = cp.sum(cp.maximum(cp.multiply(buy, meters), 80 * meters))
    cost += 100 * cp.sum_squares(cp.sum(meters, axis=1) - profiles["target.p_mw"].to_numpy())
    bounds = [charge + discharge <= most, energy >= 0, energy <= size]
    assert found.objective_eur == pytest.approx(
        cp.Problem(cp.Minimize(cost), bounds).solve("CLARABEL"), rel=1e-5
    )


def test_negative_prices_never_make_a_battery_charge_and_discharge_at_once(case):
    net, profiles = case[0], case[1].copy()
    profiles.loc["2024-06-21 08:00":"2024-06-21 16:00", "price.sell"] = -80.0
    found = hp.schedule(net, profiles)
    assert found.status == "feasible"
    assert "modes_fixed" in [each.code for each in found.notes]
    assert_batteries_physical(net, found.setpoints)


def test_what_cannot_be_kept_is_named_and_least_violating(case):
    hopeless = {"max_vm_pu": 1.04, "max_loading_percent": 36.0, "least_violating": True}
    found = hp.schedule(*case, **hopeless)
    central = hp.schedule(*case, method="central", **hopeless)
    assert found.status == central.status == "infeasible"
    assert_batteries_physical(case[0], found.setpoints)
    worst = found.violations.iloc[0]
    assert (worst.element, worst["index"]) == ("trafo", 1)
    assert worst.start <= pd.Timestamp("2024-06-21 12:00") < worst.end
    assert worst.worst_value == pytest.approx(central.violations.worst_value[0], abs=0.2)
    assert worst.worst_value < 41 < 59 < found.before.violations.worst_value[0]
    assert "trafo 1" in str(found)


def test_a_limit_that_no_battery_can_move_is_infeasible(case):
    net = copy.deepcopy(case[0])
    net.bus.loc[0, "max_vm_pu"] = 1.01
    found = hp.schedule(net, case[1])
    assert found.status == "infeasible"
    assert found.violations[["element", "index"]].to_numpy().tolist() == [["bus", 0]]


@pytest.mark.parametrize("budget", [{"max_iterations": 3}, {"time_limit_s": 0.0}])
def test_a_spent_budget_gives_a_physical_schedule_and_its_verdict(case, budget):
    found = hp.schedule(*case, **TIGHT, **budget)
    assert found.status == "not_converged"
    assert_batteries_physical(case[0], found.setpoints)
    assert keeps_limits(found.net, case[1], found.setpoints) == found.violations.empty


def test_scaling_and_batteries_without_supply(case, result):
    net = copy.deepcopy(case[0])
    net.storage["scaling"] = 4.0
    net.storage[["min_p_mw", "max_p_mw", "max_e_mwh"]] /= 4
    bounds = {"soc_percent": 50, "min_p_mw": -1, "max_p_mw": 1}
    dead = pp.create_storage(net, pp.create_bus(net, 0.4), 0.0, 1.0, **bounds)
    off = pp.create_storage(net, 3, 0.0, 1.0, in_service=False, **bounds)
    found = hp.schedule(net, case[1], peak_weight=1.0, **TIGHT)
    assert not found.setpoints[[f"storage.{dead}.p_mw", f"storage.{off}.p_mw"]].to_numpy().any()
    np.testing.assert_allclose(4 * found.setpoints.iloc[:, :12], result.setpoints, atol=1e-9)
    assert any(f"storage {dead}, {off}" in text for text in found.notes)


def test_results_do_not_depend_on_the_number_of_threads(case, monkeypatch):
    monkeypatch.setattr("hadmm_pp.model.arrays._SMALLEST_SHARE", 1)
    setpoints = []
    for threads in (1, 2, 5):
        monkeypatch.setattr("hadmm_pp.model.arrays._THREADS", threads)
        setpoints.append(hp.schedule(*case, curtail=True, **TIGHT).setpoints)
    for other in setpoints[1:]:
        pd.testing.assert_frame_equal(other, setpoints[0], check_exact=True)


@pytest.mark.parametrize("seed", range(16))
def test_the_verdict_on_a_random_radial_net_is_plain_runpps(seed):
    net, profiles, options = random_case(seed, most_buses=9)
    found = hp.schedule(net, profiles, **options)
    assert found.status != "not_converged"
    assert keeps_limits(net, profiles, found.setpoints) == (found.status == "feasible")
    assert_batteries_physical(net, found.setpoints)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"peak_weight": float("nan")}, "peak_weight is nan"),
        ({"peak_weight": -1.0}, "at least 0"),
        ({"method": "fast"}, "choose from sweep"),
        ({"method": "central", "solver": "NOPE"}, "not installed"),
        ({"min_power_factor": 0.9}, "no effect without reactive"),
        ({"method": "central", "solver": "OSQP", "reactive": True}, "solver for cones"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_bad_options_are_named(case, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.schedule(*case, **options)
