import copy
import json

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.mpc.forecasts import correlated_noise, with_error
from tests.nets import assert_batteries_physical, day_profiles, keeps_limits, replay, two_level_net


@pytest.fixture(scope="module")
def net():
    return two_level_net()


@pytest.fixture(scope="module")
def day(net):
    return day_profiles(net)


def keeps_midday_limits(net, *frames):
    """Plain `runpp` on the hours in which the test net's limits are at stake."""
    return keeps_limits(net, *(frame.between_time("09:00", "15:00") for frame in frames))


def scaled_pv(profiles, factor):
    return profiles.assign(**(factor * profiles.filter(like="sgen.")))


def test_perfect_forecast_to_the_end_costs_what_the_central_schedule_does(net, day):
    untouched = copy.deepcopy(net)
    result = hp.simulate(net, day, peak_weight=50.0)
    best = hp.schedule(net, day, peak_weight=50.0, method="central")
    assert result.status == "feasible" and len(result.before.violations)
    assert result.objective_eur == pytest.approx(best.objective_eur, abs=0.05)
    assert keeps_limits(net, day, result.setpoints)
    assert_batteries_physical(net, result.setpoints)
    assert result.windows.iterations.iloc[1:].mean() < result.windows.iterations.iloc[0] / 3
    pd.testing.assert_frame_equal(net.storage, untouched.storage)


def test_charge_carries_across_windows_shorter_than_the_period(net):
    leaky = copy.deepcopy(net)
    leaky.storage["self_discharge_percent_per_day"] = 5.0
    leaky.storage["scaling"] = 1.2
    days = day_profiles(net, steps=12, days=3)
    result = hp.simulate(leaky, days, horizon=16, replan=4)
    assert len(result.windows) == 18
    assert_batteries_physical(leaky, result.setpoints)
    vm, _ = replay(leaky, days.iloc[::6], result.setpoints.iloc[::6])
    np.testing.assert_allclose(result.after.vm_pu.iloc[::6], vm, atol=1e-8)


def test_the_closed_loop_keeps_limits_that_the_open_loop_breaks(net, day):
    cloudy = scaled_pv(day, 0.9)
    opened = hp.simulate(net, day, forecast=cloudy, open_loop=True)
    closed = hp.simulate(net, day, forecast=cloudy, correlation_hours=12, margin_percent=2)
    assert opened.status == "infeasible" and not keeps_midday_limits(net, day, opened.setpoints)
    assert "cannot be kept" not in str(opened)
    assert closed.status == "feasible" and keeps_midday_limits(net, day, closed.setpoints)
    planned = hp.schedule(net, cloudy)
    np.testing.assert_allclose(opened.setpoints, planned.setpoints, atol=1e-9)


def test_a_step_between_plans_is_corrected_from_the_measured_state(net, day):
    forecast, truth = scaled_pv(day, 0.5), scaled_pv(day, 0.5)
    truth.iloc[11] = day.iloc[11]
    result = hp.simulate(net, truth, forecast=forecast, replan=24)
    assert list(result.corrected) == [day.index[11]]
    assert result.status == "feasible" and keeps_midday_limits(net, truth, result.setpoints)
    assert_batteries_physical(net, result.setpoints)


def test_a_margin_keeps_the_plant_inside_the_limits_by_that_much(net, day):
    mild = scaled_pv(day, 0.85)
    result = hp.simulate(net, mild, open_loop=True, margin_pu=0.003, margin_percent=3)
    vm, loading = replay(net, mild.iloc[9:16], result.setpoints.iloc[9:16])
    most = net.trafo.max_loading_percent.max()
    assert result.before.loading_percent.trafo.max(axis=None) > most
    assert vm.max(axis=None) <= net.bus.max_vm_pu.max() - 0.003 + 1e-4
    assert loading.trafo.max(axis=None) <= most - 3 + 0.1


@pytest.mark.parametrize("forecast", ["persistence", "given"])
def test_no_setpoint_depends_on_what_happens_later(net, forecast):
    days = day_profiles(net, steps=8, days=3)
    other = pd.concat([days.iloc[:12], scaled_pv(days, 0.3).iloc[12:]])
    options = {"forecast": scaled_pv(days, 0.9) if forecast == "given" else forecast, "horizon": 36}
    first, second = (hp.simulate(net, truth, **options).setpoints for truth in (days, other))
    np.testing.assert_allclose(first.iloc[:12], second.iloc[:12], atol=1e-12)
    assert not np.allclose(first.iloc[12:], second.iloc[12:])


def test_persistence_is_right_about_a_day_that_repeats(net, day):
    twice = pd.concat([day, day.shift(freq="24h")])
    result = hp.simulate(net, twice, forecast="persistence", open_loop=True)
    assert not keeps_midday_limits(net, day, result.setpoints.iloc[:24])
    assert keeps_midday_limits(net, twice.iloc[24:], result.setpoints.iloc[24:])


def test_a_failed_window_is_named_and_follows_the_last_plan(net, day):
    truth = scaled_pv(day, 0.5).iloc[4:12]
    forecast = truth.copy()
    forecast.iloc[5, forecast.columns.str.fullmatch(r"load\.\d+\.p_mw")] = 4.0
    result = hp.simulate(net, truth, forecast=forecast, horizon=4, max_iterations=300)
    failed = result.windows.index[result.windows.failure != ""]
    assert result.status == "not_converged" and list(failed) == list(truth.index[2:5])
    assert str(failed[0]) in str(result)
    held = hp.simulate(net, truth.iloc[:5], horizon=4)
    np.testing.assert_allclose(result.setpoints.iloc[:5].sum(), held.setpoints.sum(), atol=1e-4)
    assert result.setpoints.iloc[2:5].abs().max(axis=None) > 1e-3
    assert_batteries_physical(net, result.setpoints)
    assert list(result.summary()["failed_windows"]) == [start.isoformat() for start in failed]


def test_a_simulation_in_which_every_window_fails_still_saves(net, day, tmp_path):
    result = hp.simulate(net, day.iloc[9:14], max_iterations=1)
    result.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "not_converged"


@pytest.mark.parametrize("open_loop", [False, True])
def test_sessions_and_heat_stores_carry_across_windows(net, open_loop):
    days = day_profiles(net, steps=12, days=2)
    days["heat_pump.0.heat_mw"] = 0.006 + 0.003 * np.cos(np.arange(24))
    session = {"arrival": "2024-06-21 17:00", "departure": "2024-06-22 07:00", "energy_mwh": 0.04}
    ev = pd.DataFrame([session | {"bus": 3, "max_p_mw": 0.004, "efficiency_percent": 90}])
    tank = {"bus": 4, "max_p_mw": 0.005, "max_e_mwh": 0.03, "soc_percent": 50, "cop": 3}
    full = hp.add_devices(net, ev=ev, heat_pumps=pd.DataFrame([tank]))
    forecast = days.assign(**{"heat_pump.0.heat_mw": 0.004})
    result = hp.simulate(full, days, forecast=forecast, horizon=6, open_loop=open_loop)

    charging = result.setpoints["ev.0.p_mw"]
    assert 2 * 0.9 * charging.sum() == pytest.approx(0.04, abs=1e-9)
    assert charging.max() <= 0.004 and not charging.iloc[np.r_[:8, 16:24]].any()
    heat = 0.015 + 2 * (3 * result.setpoints["heat_pump.0.p_mw"] - days.iloc[:, -1]).cumsum()
    assert heat.between(-1e-9, 0.03 + 1e-9).all() and heat.iloc[-1] >= 0.015 - 1e-9
    np.testing.assert_allclose(result.energy_mwh["heat_pump", 0], heat, atol=1e-12)


@pytest.mark.parametrize(("open_loop", "factor"), [(True, None), (False, None), (False, 0.9)])
def test_inverters_stay_within_the_true_power_and_their_rating(open_loop, factor):
    net = two_level_net(battery_kw=2.0)
    net.sgen["sn_mva"] = net.sgen.p_mw
    truth = day_profiles(net, steps=12)
    options = {"curtail": True, "reactive": True, "min_power_factor": factor}
    result = hp.simulate(net, truth, pv_error=0.3, open_loop=open_loop, **options)
    available, given = truth.filter(like="sgen."), result.setpoints
    active = given[available.columns]
    assert ((active >= 0) & (active <= available)).all(axis=None)
    assert (available - active).max(axis=None) > 1e-3
    for table in ("sgen", "storage"):
        p, q = (given.filter(regex=rf"{table}.*{c}").to_numpy() for c in ("p_mw", "q_mvar"))
        assert (np.hypot(p, q) <= net[table].sn_mva.to_numpy() + 1e-12).all()
        assert not factor or (abs(q) <= np.tan(np.arccos(factor)) * abs(p) + 1e-12).all()
    assert abs(given.filter(like="q_mvar")).max(axis=None) > 1e-4
    assert open_loop or keeps_midday_limits(net, truth, given)


def test_noise_has_its_variance_and_correlation_and_follows_its_seed(day):
    noise = correlated_noise(np.random.default_rng(1), (4000, 30), 0.8)
    np.testing.assert_allclose(noise.std(axis=0), 1, atol=0.05)
    assert np.mean(noise[:, 3:] * noise[:, :-3]) == pytest.approx(0.8**3, abs=0.02)
    first, again, other = (with_error(day, 0.2, 0.0, 0.8, seed) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert first.filter(regex="load|price").equals(day.filter(regex="load|price"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0.5}, "less than a step"),
        ({"horizon": float("nan")}, "horizon"),
        ({"replan": 30}, "replan"),
        ({"margin_pu": -0.01}, "margin_pu"),
        ({"pv_error": 20}, "pv_error"),
        ({"forecast": "persistence", "pv_error": 0.1}, "errors of its own"),
        ({"forecast": "persistance"}, "persistance"),
        ({"cyclic": True}, "cyclic"),
        ({"peak_wait": 1}, "no option peak_wait"),
    ],
)
def test_bad_options_are_named(net, day, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.simulate(net, day, **options)


def test_a_forecast_must_cover_the_profiles(net, day):
    with pytest.raises(hp.InputError, match="needs the profiles' 24 steps"):
        hp.simulate(net, day, forecast=day.iloc[:20])
