import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import run_timeseries

import hadmm_pp as hp
from hadmm_pp.engine.taps import cheapest_path
from tests.nets import day_profiles, keeps_limits, substation
from tests.phase_nets import replay_by_phase, unbalanced_net

TAP = "trafo.0.tap_pos"


def test_the_dynamic_programme_equals_a_search_over_all_paths():
    cost = 3 * np.random.default_rng(0).random((3, 6))

    def total(path):
        return cost[path, np.arange(6)].sum() + np.abs(np.diff(path, prepend=2)).sum()

    least = min(total(path) for path in itertools.product(range(3), repeat=6))
    assert total(cheapest_path(cost, 2)) == pytest.approx(least)


@pytest.mark.parametrize("tap_cost", [1.0, 60.0])
def test_the_cost_is_that_of_a_search_over_all_positions(tap_cost):
    net = substation()
    profiles = day_profiles(net, steps=4).iloc[1:].assign(**{"price.sell": [20.0, 150.0, 20.0]})
    result = hp.schedule(net, profiles, control_taps=True, tap_cost=tap_cost, curtail=True)
    assert result.status == "feasible" and keeps_limits(result.net, profiles, result.setpoints)
    least = np.inf
    for path in itertools.product((0, 1), (-1, 0, 1), (-1, 0)):
        fixed = hp.schedule(net, profiles.assign(**{TAP: path}), curtail=True)
        if fixed.status == "feasible":
            least = min(least, fixed.objective_eur + tap_cost * abs(np.diff(path, prepend=0)).sum())
    assert result.objective_eur <= least + 1e-3 * result.case.fleet.market.turnover_eur
    moves = abs(np.diff(result.setpoints[TAP], prepend=0)).sum()
    assert moves and result.after.costs_eur["tap moves"] == tap_cost * moves


@pytest.fixture(scope="module")
def parallel():
    net = substation(transformers=2, max_vm_pu=1.025)
    net.trafo["tap_changer_type"] = None
    profiles = day_profiles(net, steps=8)
    return net, profiles, hp.schedule(net, profiles, control_taps=True)


def test_parallel_taps_move_together_and_clear_what_batteries_cannot(parallel, tmp_path):
    net, profiles, result = parallel
    assert hp.schedule(net, profiles).status == "infeasible" and result.status == "feasible"
    assert result.setpoints[TAP].equals(result.setpoints["trafo.1.tap_pos"])
    assert hp.validate(net, profiles, result.setpoints).ok and len(result.before.violations)
    assert keeps_limits(result.net, profiles, result.setpoints)
    assert net.trafo.tap_changer_type.isna().all()
    result.save(tmp_path)
    pd.testing.assert_frame_equal(hp.load_result(tmp_path).setpoints, result.setpoints)


def test_the_closed_loop_and_the_controller_follow_the_positions(parallel):
    net, profiles, result = parallel
    run = hp.simulate(net, profiles, control_taps=True, replan=12)
    assert run.status == "feasible" and keeps_limits(run.net, profiles, run.setpoints)

    net, seen = substation(transformers=2), []
    hp.BatteryController(net, setpoints=result.setpoints)

    def record(net, **options):
        seen.append(net.trafo.tap_pos[1])
        pp.runpp(net, numba=False)

    for step in range(len(profiles)):
        run_timeseries(net, [step], run=record, verbose=False)
        assert seen[-1] == result.setpoints[TAP].iloc[step]
    with pytest.raises(hp.InputError, match="use simulate"):
        hp.BatteryController(substation(), profiles, control_taps=True)


def test_an_infeasible_verdict_says_that_other_positions_are_open():
    net = substation(max_vm_pu=1.0)
    result = hp.schedule(net, day_profiles(net, steps=2), control_taps=True)
    assert result.status == "infeasible" and "others are not ruled out" in result.verdict


def test_lv_taps_move_only_if_they_are_marked_also_by_phase():
    net = unbalanced_net()
    profiles = day_profiles(net, steps=2)
    with pytest.raises(hp.InputError, match="oltc"):
        hp.schedule(net, profiles, control_taps=True)
    net.trafo["oltc"] = True
    result = hp.schedule(net, profiles, control_taps=True, max_vm_pu=1.04)
    assert result.status == "feasible" and result.setpoints.filter(like="tap").to_numpy().any()
    assert replay_by_phase(net, profiles, result.setpoints)[0].max(axis=None) <= 1.0401
