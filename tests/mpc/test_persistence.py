import numpy as np
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.model.notes import codes_of
from hadmm_pp.mpc.persistence import day_before
from tests.nets import day_profiles, keeps_limits, substation

STEPS = 6
TAP = "trafo.0.tap_pos"
OPTIONS = {"forecast": "persistence", "control_taps": True}


@pytest.fixture
def net():
    return substation()


@pytest.fixture
def days(net):
    """From 21 June, each with less sun than the one before."""
    days = day_profiles(net, steps=STEPS, days=3)
    days["sgen.0.p_mw"] *= np.repeat([1.0, 0.9, 0.8], STEPS)
    return days


def as_forecast(days, source, day):
    return days.loc[source].filter(regex="load|sgen").set_axis(days.loc[day].index)


@pytest.mark.parametrize("source", ["file", "gap", "controllers", "simbench"])
def test_the_first_day_is_planned_on_the_latest_whole_day_before_it(net, days, source, tmp_path):
    days, day = days.drop(columns=days.filter(regex="price|q_mvar")), "2024-06-23"
    earlier = "2024-06-21" if source == "gap" else "2024-06-22"
    profiles, forecast = None, as_forecast(days, earlier, day)
    expected = hp.schedule(net, forecast, peak_weight=5.0)
    if source == "controllers":
        for table in ("load", "sgen"):
            ConstControl(net, table, "p_mw", 0, f"{table}.0.p_mw", DFData(days))
    elif source == "simbench":
        time = {"time": days.index.strftime("%d.%m.%Y %H:%M")}
        load, sun = (days[f"{t}.0.p_mw"].to_numpy() / net[t].p_mw[0] for t in ("load", "sgen"))
        net.load["profile"], net.sgen["profile"] = "H", "PV"
        net["profiles"] = {
            "load": pd.DataFrame(time | {"H_pload": load, "H_qload": 1.0}),
            "renewables": pd.DataFrame(time | {"PV": sun}),
        }
    else:
        if source == "gap":
            days.iloc[STEPS + 2, 0] = np.nan
        days.to_csv(profiles := tmp_path / "days.csv")
    # With one plan for the day and no correction, the setpoints show what was forecast.
    options = {"forecast": "persistence", "open_loop": True, "peak_weight": 5.0}
    result = hp.simulate(net, profiles, day=day, **options)
    np.testing.assert_allclose(result.setpoints, expected.setpoints, atol=2e-3)
    assert "persistence_first_day" not in codes_of(result.notes)
    assert any(earlier in note for note in result.notes)


def test_a_short_day_before_is_filled_from_the_one_before_that(net):
    days = day_profiles(net, days=3).filter(regex="p_mw")
    days.index = pd.date_range("2024-03-30", periods=72, freq="h", tz="Europe/Berlin")
    case = Case.of(net, days, options := {"day": "2024-04-01"})
    before = day_before(case, net, days, options)[days.columns]
    pd.testing.assert_frame_equal(before, days[23:47], check_names=False)


def test_made_up_profiles_and_the_first_day_of_a_file_have_no_past(net, days):
    for profiles in (None, days):
        case = Case.of(net, profiles, options := {"day": "2024-06-21"})
        assert day_before(case, net, profiles, options).isna().all(axis=None)


def test_taps_answer_a_sun_that_the_day_before_lacked(net, days):
    days.loc["2024-06-21", "sgen.0.p_mw"] = 0.0
    days.loc["2024-06-22", "sgen.0.p_mw"] *= 1.1
    options = OPTIONS | {"day": "2024-06-22", "tap_cost": 2.0}
    assert hp.simulate(net, days, open_loop=True, **options).status == "infeasible"
    result = hp.simulate(net, days, replan=24, **options)
    assert result.status == "feasible" and len(result.windows) > 1
    assert keeps_limits(result.net, result.profiles, result.setpoints)
    moves = abs(np.diff(result.setpoints[TAP], prepend=0)).sum()
    assert result.after.costs_eur["tap moves"] == pytest.approx(2.0 * moves)


@pytest.mark.parametrize(("present", "open_loop"), [(0, True), (STEPS - 3, False)])
def test_no_row_after_the_present_step_is_read(net, days, present, open_loop):
    """The sessions reach across both ends of the period, and across the midnight within it."""
    nights = pd.date_range("2024-06-21 16:00", periods=3, freq="D")
    ev = pd.DataFrame({"arrival": nights, "departure": nights + pd.Timedelta("20h")})
    pump = {"bus": 2, "max_p_mw": 0.5, "max_e_mwh": 6.0, "soc_percent": 50}
    net = hp.add_devices(
        net, ev=ev.assign(bus=2, energy_mwh=3.0, max_p_mw=0.5), heat_pumps=pd.DataFrame([pump])
    )
    days = days.assign(**{"heat_pump.0.heat_mw": 0.5, "heat_pump.0.cop": 3.0})
    other, later = days.copy(), days.index[STEPS + present + 1 :]
    for pattern, factor in (("load", 0.7), ("sgen", 0.2), ("heat_mw", 1.5), ("cop", 0.9)):
        other.loc[later, other.columns.str.contains(pattern)] *= factor
    options = OPTIONS | {"day": "2024-06-22..2024-06-23", "peak_weight": 5, "open_loop": open_loop}
    options |= {"replan": None if open_loop else 12}
    first, second = (hp.simulate(net, each, **options) for each in (days, other))
    assert not np.allclose(first.setpoints, second.setpoints)
    assert "1200 kWh were charged before" in first.verdict  # 8 of 20 hours, and not by a plan
    # A setpoint at its bound would hide a change, so the plans' own figures are compared too.
    rounds = first.windows.rounds[: first.setpoints.index[present]].sum()
    for table, rows in (("setpoints", present + 1), ("rounds", rounds)):
        one, two = (
            getattr(each, table)[:rows].filter(regex="^(?!.*seconds)") for each in (first, second)
        )
        pd.testing.assert_frame_equal(one, two, check_exact=True)
