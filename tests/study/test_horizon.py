"""Charging sessions that a horizon cuts. The judges are plain `runpp` and sums of the setpoints."""

import json
import tracemalloc

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import keeps_limits

FIRST, SECOND = "2025-03-04", "2025-03-05"
OVERNIGHT = {"arrival": f"{FIRST} 16:00", "departure": f"{SECOND} 08:00", "energy_kwh": 48.0}


def street(*sessions):
    """A cable that carries about 20 kW, to a house with chargers of 9 kW."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 0.05, 0.3, 0.08, 0, 0.029, max_loading_percent=100.0)
    pp.create_load(net, 1, 0.001)
    rows = [{"bus": 1, "max_p_kw": 9.0} | session for session in sessions]
    return hp.add_devices(net, ev=pd.DataFrame(rows))


def days(busy=(), count=4, zone=None):
    """Steps of 4 h from the day before `FIRST`. The house takes 19 kW in the `busy` spans."""
    time = pd.date_range("2025-03-03", periods=6 * count, freq="4h", tz=zone, name="time")
    frame = pd.DataFrame({"load.0.p_mw": 0.001, "price.buy": 200.0, "price.sell": 50.0}, time)
    for start, stop in busy:
        frame.loc[start:stop, "load.0.p_mw"] = 0.019
    return frame


EVENING, MORNING = (f"{FIRST} 16:00", f"{FIRST} 20:00"), (f"{SECOND} 00:00", f"{SECOND} 04:00")


def joined(results):
    return pd.concat([result.setpoints for result in results]).fillna(0.0)


def kwh(setpoints):
    return (4e3 * setpoints.filter(like="ev.").sum()).tolist()


def test_charging_on_arrival_is_the_same_on_a_day_as_in_a_period():
    late = {"arrival": f"{FIRST} 22:00", "departure": f"{SECOND} 20:00", "energy_kwh": 36.0}
    net, profiles = street(OVERNIGHT, late | {"efficiency_percent": 80}), days([EVENING])
    whole = hp.violations(net, profiles).steps
    by_hand = {"ev.0.p_mw": [0.009, 0.003, 0, 0], "ev.1.p_mw": [0, 0.0045, 0.00675, 0]}
    by_hand = pd.DataFrame(by_hand, profiles.index[10:14])
    expected = hp.validate(net, profiles, by_hand).ac["line", 0]
    np.testing.assert_allclose(whole.max_line_loading_percent[10:14], expected, rtol=1e-6)
    for day in (FIRST, SECOND):
        alone = hp.violations(net, profiles, day=day).steps
        pd.testing.assert_frame_equal(alone, whole.loc[day], check_freq=False)
        before = hp.schedule(net, profiles, day=day).before.loading_percent["line", 0]
        np.testing.assert_allclose(before, alone.max_line_loading_percent, rtol=1e-6)


@pytest.mark.parametrize("busy", [EVENING, MORNING])
def test_days_join_whichever_side_of_midnight_is_busy(busy, tmp_path):
    net, profiles = street(OVERNIGHT), days([busy], zone="Europe/Lisbon")
    results = [hp.schedule(net, profiles, day=day) for day in (FIRST, SECOND)]
    assert [(each.status, each.caveat) for each in results] == [("feasible", "")] * 2
    assert "charged_before" in [each.code for each in results[1].notes]
    assert kwh(joined(results)) == pytest.approx([48], abs=1e-6)
    assert keeps_limits(net, profiles.loc[FIRST:SECOND], joined(results))
    assert hp.validate(net, profiles.loc[FIRST:SECOND], joined(results)).ok
    for day, result in zip((FIRST, SECOND), results, strict=True):
        check = hp.validate(net, profiles, result.setpoints, day=day)
        is_part = kwh(result.setpoints)[0] < 47.99
        assert check.ok and ("this period" in repr(check).splitlines()[0]) == is_part
    results[1].save(tmp_path)
    assert hp.load_result(tmp_path).bills.alone_eur.sum() == pytest.approx(
        results[1].bills.alone_eur.sum()
    )


def test_no_two_feasible_days_where_the_night_cannot_be_served():
    net, profiles = street(OVERNIGHT), days([EVENING, MORNING])
    assert hp.schedule(net, profiles).status == "infeasible"
    results = [hp.schedule(net, profiles, day=day) for day in (FIRST, SECOND)]
    assert "infeasible" in [each.status for each in results]
    assert kwh(joined(results)) == pytest.approx([48], abs=1e-6)


def test_where_the_profiles_end_the_verdict_says_what_is_left():
    net = street(OVERNIGHT)
    quiet = [hp.schedule(net, days().loc[day]) for day in (FIRST, SECOND)]
    assert kwh(quiet[0].setpoints) + kwh(quiet[1].setpoints) == pytest.approx([24, 24])
    assert "24 kWh left" in quiet[0].verdict and "24 kWh were charged" in quiet[1].verdict
    for day, busy in ((FIRST, EVENING), (SECOND, MORNING)):
        profiles = days([busy]).loc[day]
        result = hp.schedule(net, profiles)
        assert result.status == "feasible" and keeps_limits(net, profiles, result.setpoints)
        (inside,) = kwh(result.setpoints)
        assert 7.5 < inside < 9  # 8 h of the kilowatt that the cable has left
        assert f"{48 - inside:.4g} kWh" in result.verdict


def test_validate_asks_of_a_cut_session_what_cannot_be_charged_outside():
    net, profiles = street(OVERNIGHT | {"energy_kwh": 100.0}), days()
    for day, steps in ((FIRST, slice(4, 6)), (SECOND, slice(0, 2))):
        setpoints = pd.DataFrame({"ev.0.p_mw": 0.0}, profiles.loc[day].index)
        setpoints.iloc[steps] = 0.0035  # the other side can give 72 of the 100 kWh
        assert hp.validate(net, profiles, setpoints, day=day).ok
        breaches = hp.validate(net, profiles, 0.98 * setpoints, day=day).breaches
        assert breaches.limit.tolist() == ["end_e_mwh"]


@pytest.mark.parametrize("carry_charge", [False, True])
def test_a_period_gives_each_vehicle_exactly_its_energy(carry_charge, tmp_path):
    parked = {"arrival": "2025-03-03 10:00", "departure": "2025-03-06 06:00", "energy_kwh": 30.0}
    parked |= {"min_p_kw": -3.0, "arrival_e_kwh": 10.0, "max_e_kwh": 40.0, "efficiency_percent": 90}
    net, profiles = street(OVERNIGHT, parked), days([MORNING])
    pp.create_storage(net, 1, 0.0, 0.004, soc_percent=50, min_p_mw=-0.001, max_p_mw=0.001)
    profiles.loc[f"{FIRST} 08:00", ["price.buy", "price.sell"]] = 900.0
    solved = []

    def run():
        solved.clear()
        options = {"carry_charge": carry_charge, "progress": lambda done, _: solved.append(done)}
        return hp.schedule_days(net, profiles, days="all", out=tmp_path, **options)

    assert set(run().status) == {"feasible"}
    setpoints = hp.read_profiles(tmp_path / "setpoints.csv")
    power = 4e3 * setpoints["ev.1.p_mw"]
    assert power.min() < -1 and kwh(setpoints)[1] == pytest.approx(48, abs=1e-6)
    assert (0.9 * power.clip(lower=0) + power.clip(upper=0) / 0.9).sum() == pytest.approx(30)
    assert keeps_limits(net, profiles, setpoints) and hp.validate(net, profiles, setpoints).ok
    assert not any(json.loads((tmp_path / "summary.json").read_text())["note_caveats"])
    run()
    assert solved == []


def test_single_days_share_out_a_stay_of_several():
    parked = {"arrival": "2025-03-03 10:00", "departure": "2025-03-06 06:00", "energy_kwh": 60.0}
    net, profiles = street(parked, OVERNIGHT), days([(f"{SECOND} 00:00", "2025-03-06 04:00")])
    results = [hp.schedule(net, profiles, day=day) for day in sorted({*profiles.index.date})]
    assert {each.status for each in results} == {"feasible"}
    assert kwh(joined(results)) == pytest.approx([60, 48], abs=1e-6)


def test_a_flaw_on_the_next_day_stops_nothing():
    profiles = days()
    profiles.loc[f"{SECOND} 12:00", "load.0.p_mw"] = np.nan
    result = hp.schedule(street(OVERNIGHT), profiles, day=FIRST)
    assert result.status == "feasible" and "unchecked" in result.verdict


@pytest.mark.parametrize("options", [{"day": FIRST}, {"horizon": 8, "open_loop": True}])
def test_a_simulation_leaves_for_later_what_the_evening_cannot_carry(options):
    net, profiles = street(OVERNIGHT), days([EVENING])
    result = hp.simulate(net, profiles, **options)
    assert result.status == "feasible"
    assert keeps_limits(net, profiles.loc[result.setpoints.index], result.setpoints)
    assert hp.validate(net, profiles, result.setpoints).ok


def test_a_scan_needs_no_row_for_each_session():
    time = pd.date_range("2025-01-01", periods=24 * 200, freq="h")
    arrivals = time[18::24].repeat(5)
    times = {"arrival": arrivals, "departure": arrivals + pd.Timedelta(hours=12)}
    sessions = pd.DataFrame(times | {"energy_kwh": 6.0, "max_p_kw": 3.0}).to_dict("records")
    net, profiles = street(*sessions), pd.DataFrame({"load.0.p_mw": 0.006}, time)
    hp.violations(net, profiles, day="2025-01-01")  # compiles
    tracemalloc.start()
    scan = hp.violations(net, profiles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(scan.episodes) == 200 and scan.days.violated_hours.eq(2).all()
    assert peak < 8 * len(sessions) * len(time) / 3
