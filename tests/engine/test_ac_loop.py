"""Verdicts on hard cases, against plain `runpp` and Ipopt on the exact problem."""

import os
import signal
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from benchmarks.exact import finds_schedule
from benchmarks.feeders import feeder
from benchmarks.ipopt import exact_problem
from hadmm_pp.cases.case import Case
from hadmm_pp.engine.accuracy import Accuracy
from hadmm_pp.engine.trust_region import TrustRegion
from hadmm_pp.model import tuning
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.interrupt import interruptible
from hadmm_pp.model.problem import Stop
from tests.nets import assert_batteries_physical, day_profiles, keeps_limits, two_level_net
from tests.scheduled import dear_noon


def one_line(load_mw, load_mvar=0.0, km=8.0, rated_ka=1.0, **battery):
    """A load and a battery at the end of one 20 kV line, with hourly steps."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(
        net, 0, 1, km, 0.5, 0.4, 0.0, rated_ka, max_loading_percent=100.0
    )
    pp.create_load(net, 1, 1.0)
    sizes = {
        "max_e_mwh": 6.0,
        "soc_percent": 50.0,
        "min_p_mw": -2.0,
        "max_p_mw": 2.0,
        "sn_mva": 2.0,
    }
    pp.create_storage(net, 1, 0.0, **sizes | {"efficiency_percent": 95.0} | battery)
    time = pd.date_range("2024-01-08", periods=len(load_mw), freq="h", name="time")
    columns = {"load.0.p_mw": load_mw, "load.0.q_mvar": load_mvar}
    return net, pd.DataFrame(columns | {"price.buy": 300.0, "price.sell": 80.0}, time, dtype=float)


def codes(result):
    return [each.code for each in result.notes]


def test_a_loop_that_would_cycle_is_ended_by_the_trust_region(monkeypatch):
    """On this weak feeder each Jacobian sends the reactive power to another corner."""
    net, profiles, options = feeder(190)
    found = hp.schedule(net, profiles, **options)
    assert found.status == "feasible" and keeps_limits(net, profiles, found.setpoints)

    monkeypatch.setattr(TrustRegion, "update", lambda *_: None)
    monkeypatch.setattr(tuning, "MOST_ROUNDS", 3 * len(found.rounds))
    cycling = hp.schedule(net, profiles, **options)
    assert (cycling.status, cycling.termination) == ("not_converged", "round_limit")


def test_a_proof_within_the_models_error_of_the_tolerance_is_not_believed():
    """The first linear model proves 1.16e-4, and is off by 2.6e-5."""
    net, profiles, options = feeder(681)
    found = hp.schedule(net, profiles, **options)
    assert found.status == "feasible" and keeps_limits(net, profiles, found.setpoints)


def test_a_cycle_on_errors_below_the_tolerance_is_broken():
    """At the penalty for a violation of 2e-4, a model's error of 2e-5 moves the optimum."""
    net, profiles, options = feeder(708)
    found = hp.schedule(net, profiles, **options)
    assert found.termination == "proven" and not finds_schedule(found.case)


@pytest.mark.parametrize("seed", [*range(20), 662])
def test_a_random_feeder_gets_a_true_verdict(seed):
    net, profiles, options = feeder(seed)
    found = hp.schedule(net, profiles, **options)
    assert found.status != "not_converged"
    worst = found.after.vm_pu.max(axis=1).idxmax(), found.after.vm_pu.min(axis=1).idxmin()
    steps = sorted({*worst, found.after.loading_percent.max(axis=1).idxmax()})
    given = profiles.drop(columns=found.setpoints, errors="ignore"), found.setpoints
    assert keeps_limits(net, *(table.loc[steps] for table in given)) == (found.status == "feasible")
    assert found.status == "feasible" or not finds_schedule(found.case)


def test_ipopt_finds_a_schedule_where_there_is_one():
    assert finds_schedule(hp.schedule(*one_line([2.0, 2.0, 5.0, 2.0])).case)


def test_the_cost_is_that_of_ipopt_on_the_exact_problem():
    found = hp.schedule(*one_line([2.0, 2.0, 5.0, 2.0]))
    case = found.case
    opti, power = exact_problem(case)
    power_mw, market = np.array(opti.solve().value(power), ndmin=2), case.fleet.market
    exact = Dispatch.of_stores(power_mw, market.inverters)
    assert case.keeps_limits(exact) and not case.keeps_limits(case.fleet.idle)
    allowed_eur = 1e-4 * market.turnover_eur
    assert found.objective_eur == pytest.approx(case.objective_eur(exact), abs=allowed_eur)


@pytest.fixture(scope="module")
def hopeless():
    net = two_level_net(length=2, battery_kw=4.0)
    net.bus["max_vm_pu"], net.trafo["max_loading_percent"] = 1.03, 100.0
    return net, dear_noon(net).iloc[::2]


@pytest.mark.parametrize("method", ["sweep", "sharing", "central"])
def test_limits_out_of_reach_are_not_chased_at_any_cost(hopeless, method):
    found, least = (hp.schedule(*hopeless, method=method, least_violating=x) for x in (False, True))
    assert found.termination == least.termination == "proven"
    assert "least-violating" in least.verdict and "least-violating" not in found.verdict
    idle, moderate, lowest = (
        s.vm_pu.max(axis=None) for s in (found.before, found.after, least.after)
    )
    assert lowest - 1e-4 <= moderate < idle
    assert found.objective_eur < found.before.objective_eur
    assert found.objective_eur <= least.objective_eur + 1e-2
    assert_batteries_physical(hopeless[0], found.setpoints)


def test_each_remedy_that_is_named_works(hopeless):
    found = hp.schedule(*hopeless)
    assert found.remedies[:2] == [
        f"with {name}, every limit could be kept" for name in ("curtail", "reactive")
    ]
    limit = float(found.remedies[2].split("max_vm_pu ")[1])
    for option in ({"curtail": True}, {"reactive": True}, {"max_vm_pu": limit}):
        assert hp.schedule(*hopeless, **option).status == "feasible"


def test_a_limit_that_can_be_kept_is_kept_at_any_cost():
    net, profiles = one_line([2.0, 5.5, 2.0, 2.0])
    profiles["price.buy"], profiles["price.sell"] = [1e7, 1.0, 1e7, 1e7], 0.0
    profiles.loc[profiles["price.buy"] > 1, "load.0.p_mw"] = 0.0
    found = hp.schedule(net, profiles)
    assert found.status == "feasible" and found.objective_eur > 1e6
    assert keeps_limits(net, profiles, found.setpoints)


def test_a_battery_moves_active_power_to_give_reactive_power_under_a_power_factor():
    net, profiles = one_line([0.2, 0.0, 0.0, 0.2], [0.0, 1.5, 1.5, 0.0], km=1.0, rated_ka=0.0405)
    found = hp.schedule(net, profiles, reactive=True, min_power_factor=0.9)
    assert found.status == "feasible" and len(found.before.violations)
    assert keeps_limits(net, profiles, found.setpoints)
    p, q = found.setpoints.abs().to_numpy().T
    assert (q <= np.tan(np.arccos(0.9)) * p + 1e-12).all()


def test_a_verdict_that_rests_on_modes_says_so():
    """Only charging and discharging at once would absorb this export."""
    net, profiles = one_line(
        [-1.5] * 4, km=1.0, rated_ka=0.04, max_e_mwh=0.1, efficiency_percent=85.0
    )
    found = hp.schedule(net, profiles)
    assert (found.status, found.termination) == ("infeasible", "proven_for_modes")
    assert "not ruled out" in str(found).splitlines()[0]


@pytest.mark.parametrize("method", ["sweep", "central"])
@pytest.mark.parametrize("table", ["storage", "sgen"])
def test_the_nets_reactive_bounds_are_kept(method, table):
    net, profiles = one_line([2.0, 2.0, 6.0, 2.0], min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_sgen(net, 1, 0.0, sn_mva=2.0, min_q_mvar=0.0, max_q_mvar=0.0)
    sign = 1 if table == "sgen" else -1
    net[table][["min_q_mvar", "max_q_mvar"]] = sorted([0.3 * sign, -0.9 * sign])
    found = hp.schedule(net, profiles, reactive=True, method=method)
    given = sign * found.setpoints[f"{table}.0.q_mvar"]
    assert found.status == "feasible" and 0.25 < given.max() <= 0.3 + 1e-6
    assert hp.validate(net, profiles, found.setpoints).ok


@pytest.mark.parametrize("method", ["sweep", "central"])
def test_no_more_reactive_power_is_used_than_the_limits_need(method):
    net, profiles = one_line([2.0, 2.0, 5.2, 2.0])
    found = hp.schedule(net, profiles, reactive=True, method=method)
    reactive = found.setpoints["storage.0.q_mvar"].to_numpy()
    assert found.status == "feasible" and reactive[2] < -0.1 and not reactive[[0, 1, 3]].any()
    assert not keeps_limits(net, profiles, found.setpoints * [1, 0.9])


@pytest.mark.parametrize(
    ("options", "termination", "words"),
    [
        ({"max_iterations": 3}, "iteration_limit", "max_iterations"),
        ({"time_limit_s": 0.0}, "time_limit", "time_limit_s"),
        (
            {"time_limit_s": 0.0, "method": "central", "solver": "HIGHS"},
            "time_limit",
            "time_limit_s",
        ),
    ],
)
def test_the_verdict_gives_the_true_reason(options, termination, words):
    net = two_level_net()
    found = hp.schedule(net, day_profiles(net), peak_weight=1.0, **options)
    assert (found.status, found.termination) == ("not_converged", termination)
    assert words in found.verdict


def test_the_inner_iterations_of_a_central_solver_are_not_counted():
    net = two_level_net(length=2)
    found = hp.schedule(
        net, day_profiles(net, steps=6), method="central", solver="OSQP", max_iterations=10
    )
    assert found.status == "feasible"


def test_ctrl_c_gives_the_best_schedule_so_far():
    def press(ac_round, check):
        if check.iteration <= 2:
            os.kill(os.getpid(), signal.SIGINT)

    net, handler = two_level_net(), signal.getsignal(signal.SIGINT)
    with interruptible() as defer:
        defer()
        found = hp.schedule(net, dear_noon(net), progress=press)
    assert (found.status, found.termination) == ("not_converged", "interrupted")
    assert_batteries_physical(net, found.setpoints)
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_trust_region_that_shrank_for_a_stall_does_not_grow_past_that():
    market = Case.of(*one_line([1.0, 2.0]), {}).fleet.market
    idle = Dispatch(np.zeros((1, 2)), *np.zeros((2, 0, 2)))
    full = replace(idle, store_mw=np.array([[2.0, -1.0]]))  # half of the range of 4 MW
    for stalled, ratio, radius in ((False, 0.0, 1.0), (True, 1.0, 0.5 / tuning.SHRINK)):
        region = TrustRegion(market)
        region.update(ratio, stalled, idle, full)
        assert region.around(idle).stores.max_mw == pytest.approx(2 / tuning.SHRINK)
        for _ in range(5):
            region.update(1.0, False, idle, idle)
        assert region.radius == pytest.approx(radius)


@pytest.mark.parametrize(
    ("errors", "rounds"),
    [([50, 9, 0.5, 7], 3), ([50, 70, 9, 3, 2, 2.5, 0.9], 7), ([9, 5, 9, 5], 3), ([np.nan] * 3, 1)],
)
def test_rough_rounds_end_once_the_model_is_good_or_no_longer_improves(errors, rounds):
    accuracy, taken = Accuracy.at_start(Stop(), violation=0.01), 0
    while accuracy.rough:
        accuracy, taken = accuracy.after(errors[taken]), taken + 1
    assert taken == rounds
