import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import run_timeseries

import hadmm_pp as hp
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.engine.taps import TapSearch, cheapest_path
from tests.nets import day_profiles, keeps_limits, substation
from tests.phase_nets import replay_by_phase, unbalanced_net

TAP = "trafo.0.tap_pos"


def test_the_dynamic_programme_equals_a_search_over_all_paths():
    cost = 3 * np.random.default_rng(0).random((3, 6))

    def total(path):
        return cost[path, np.arange(6)].sum() + np.abs(np.diff(path, prepend=2)).sum()

    moves = np.abs(np.arange(3)[:, None] - np.arange(3))
    least = min(total(path) for path in itertools.product(range(3), repeat=6))
    assert total(cheapest_path(cost, moves, 2)) == pytest.approx(least)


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


def test_shadow_prices_spare_solves_and_lose_no_saving(monkeypatch):
    net = substation()
    profiles, solves = day_profiles(net, steps=4), []

    def counted(*arguments, **keywords):
        solves[-1] += 1
        return schedule_devices(*arguments, **keywords)

    def cost_eur():
        solves.append(0)
        options = {"control_taps": True, "tap_cost": 5.0, "curtail": True, "loss_price": 100.0}
        return hp.schedule(net, profiles, **options).objective_eur

    monkeypatch.setattr("hadmm_pp.cases.scheduler.schedule_devices", counted)
    screened_eur = cost_eur()
    monkeypatch.setattr(TapSearch, "_marginal_eur", lambda *_: np.full(4, -np.inf))
    assert screened_eur == pytest.approx(cost_eur(), rel=1e-3)
    assert solves[0] < solves[1]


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


def loaded_busbars(feeds, load_mvar=9.0):
    """A transformer for each `(hv bus, lv bus)`, and an inductive load on each 20 kV busbar."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    busbars = pp.create_buses(net, max(low for _, low in feeds), 20.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.98, 1.02
    for high, low in feeds:
        pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
        net.trafo.loc[net.trafo.index[-1], "vn_hv_kv"] = net.bus.vn_kv[high]
    net.trafo["max_loading_percent"] = 100.0
    pp.create_loads(net, busbars, 3.0, load_mvar)
    time = pd.date_range("2024-01-10", periods=2, freq="12h", name="time")
    return net, pd.DataFrame({f"load.{i}.p_mw": [3.0, 4.0] for i in net.load.index}, time)


def assert_taps_clear(net, profiles):
    assert not keeps_limits(net, profiles)
    result = hp.schedule(net, profiles, control_taps=True)
    assert result.status == "feasible" and keeps_limits(net, profiles, result.setpoints)
    return result.tap_positions


@pytest.mark.parametrize("feeds", [[(0, 1), (0, 2), (0, 3)], [(0, 1), (1, 2)]])
def test_each_of_several_substations_moves_although_the_others_violate_as_much(feeds):
    assert (assert_taps_clear(*loaded_busbars(feeds)) < 0).all(axis=None)


def test_substations_that_a_short_line_couples_move_together():
    net, profiles = loaded_busbars([(0, 1), (0, 2)], load_mvar=12.0)
    pp.create_line(net, 1, 2, 0.2, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=5.0)
    positions = assert_taps_clear(net, profiles).to_numpy()
    assert (positions[:, 0] == positions[:, 1]).all()


@pytest.mark.parametrize(
    ("other", "same_ratio"),
    [
        ({"tap_neutral": 13, "tap_pos": 13, "tap_min": 4, "tap_max": 22}, lambda at: at + 13),
        ({"tap_side": "lv"}, lambda at: -at),
        ({"tap_step_percent": -0.75, "tap_min": -18, "tap_max": 18}, lambda at: -2 * at),
    ],
)
def test_parallel_taps_keep_the_same_ratio_however_they_are_numbered(other, same_ratio):
    net, profiles = loaded_busbars([(0, 1), (0, 1)], load_mvar=22.0)
    net.trafo.loc[1, list(other)] = list(other.values())
    first, second = assert_taps_clear(net, profiles).to_numpy().T
    assert np.abs(second - same_ratio(first)).max() <= 1


def test_parallel_taps_that_stand_apart_stay_so_where_the_limits_hold():
    net, profiles = loaded_busbars([(0, 1), (0, 1)], load_mvar=1.0)
    net.trafo["tap_pos"] = [1, -1]
    result = hp.schedule(net, profiles, control_taps=True)
    assert (result.tap_positions == [1, -1]).all(axis=None)


def test_a_search_that_runs_out_of_time_proves_nothing():
    net, profiles = loaded_busbars([(0, 1)])
    result = hp.schedule(net, profiles, control_taps=True, time_limit_s=0.0)
    assert (result.status, result.termination) == ("not_converged", "time_limit")
