"""Plans from history, replayed by plain `runpp` or on many fresh days of the same weather."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from hadmm_pp.model.notes import codes_of
from tests.nets import assert_batteries_physical, keeps_limits, two_level_net
from tests.phase_nets import with_zero_sequence

DAY, STEPS = "2024-08-01", 6


def street(max_vm_pu=1.0265, loading=100.0):
    net = two_level_net(feeders=1, length=2)
    net.storage["max_e_mwh"] *= 3
    net.storage["wear_eur_per_mwh"] = 200.0  # so that they do only what the limits need
    net.bus["max_vm_pu"], net.trafo["max_loading_percent"] = max_vm_pu, loading
    return net


def weather(net, days=70, seed=0, start="2024-06-01", zone=None):
    random = np.random.default_rng(seed)
    time = pd.date_range(start, periods=STEPS * days, freq="4h", name="time", tz=zone)
    hour = np.tile(np.arange(0, 24, 4), days)
    sun = np.clip(np.cos((hour - 12) * np.pi / 12), 0, None) ** 2
    sun = sun * random.beta(5, 2, days).repeat(STEPS)
    use = 0.3 + 0.7 * (hour == 20)
    columns = {f"sgen.{i}.p_mw": peak * sun for i, peak in net.sgen.p_mw.items()}
    for i, peak in net.load.p_mw.items():
        columns[f"load.{i}.p_mw"] = peak * use * random.gamma(8, 1 / 8, len(time))
    return pd.DataFrame(columns | {"price.buy": 300.0, "price.sell": 200.0}, time)


def share_held(net, plan, **options):
    """The share of 300 fresh days on which a plan keeps every limit."""
    fresh = weather(net, 300, seed=99)
    setpoints = pd.DataFrame(np.tile(plan.setpoints, (300, 1)), fresh.index, plan.setpoints.columns)
    return (hp.violations(net, fresh, setpoints, **options).days.violated_hours == 0).mean()


def on_day(history, day, plan):
    """A past day's profiles with a plan's setpoints, whose caps are applied by hand."""
    true = history.loc[day].set_axis(plan.setpoints.index)
    caps = plan.setpoints.filter(regex=r"^sgen.*p_mw")
    return true.assign(**plan.setpoints).assign(**np.minimum(caps, true[caps.columns]))


@pytest.mark.parametrize("limits", [{}, {"max_vm_pu": 1.1, "loading": 12.0}], ids=["vm", "loading"])
def test_a_plan_holds_on_fresh_days_where_one_on_the_mean_forecast_does_not(limits):
    net = street(**limits)
    history = weather(net)
    plan = hp.schedule(net, history=history, day=DAY, confidence=0.95)
    assert plan.status == "feasible" and len(plan.binding_limits)
    assert_batteries_physical(net, plan.setpoints)
    assert share_held(net, plan) >= 0.92
    assert share_held(net, hp.schedule(net, plan.profiles)) < 0.7
    mean = history.loc["2024-07-04":"2024-07-31"].to_numpy().reshape(28, STEPS, -1).mean(axis=0)
    assert plan.profiles[history.columns].to_numpy() == pytest.approx(mean)


def test_the_verdict_names_the_days_and_plain_runpp_agrees_on_them():
    net = street()
    history = weather(net)
    plan = hp.schedule(net, history=history, day=DAY, confidence=0.6)
    days = plan.recent_days
    assert "calibrated on the 61 days from 2024-06-01 to 2024-07-31" in plan.verdict
    assert f"holds on {days.holds.sum()} of the last 28" in plan.verdict
    assert not keeps_limits(net, on_day(history, days.excess.idxmax(), plan))
    assert keeps_limits(net, on_day(history, days.excess[days.holds].idxmax(), plan))
    safer = hp.schedule(net, history=history, day=DAY, confidence=0.99)
    assert "extrapolated from the 61 days" in safer.verdict
    assert safer.objective_eur > plan.objective_eur


def test_no_row_from_the_day_on_is_read():
    net = street()
    history = weather(net)
    plan = hp.schedule(net, history=history, day=DAY, curtail=True)
    changed = history.copy()
    changed.loc[DAY:] = np.random.default_rng(0).uniform(-1e3, 1e3, changed.loc[DAY:].shape)
    changed.iloc[-3:] = np.nan
    for other, day in ((changed, DAY), (history.loc[:"2024-07-31"], None)):
        again = hp.schedule(net, history=other, day=day, curtail=True)
        pd.testing.assert_frame_equal(again.setpoints, plan.setpoints, check_exact=True)
        pd.testing.assert_frame_equal(again.profiles, plan.profiles, check_exact=True)


def test_curtailment_is_a_cap_and_only_where_it_is_needed(tmp_path):
    net = street(1.0225)
    history = weather(net)
    assert hp.schedule(net, history=history, day=DAY).status == "infeasible"
    plan = hp.schedule(net, history=history, day=DAY, curtail=True)
    caps = plan.setpoints.filter(like="sgen")
    assert plan.status == "feasible" and share_held(net, plan) >= 0.92
    assert (caps.drop(caps.index[3]) == net.sgen.sn_mva.iloc[0]).all(axis=None)
    easy = hp.schedule(net, history=history, day=DAY, curtail=True, max_vm_pu=1.1)
    assert easy.setpoints.filter(like="sgen").empty and easy.curtailed_mwh == 0

    lost = (plan.profiles[caps.columns] - caps).clip(lower=0).to_numpy().sum() * 4
    assert plan.curtailed_mwh == pytest.approx(lost)
    assert hp.validate(net, plan.profiles, plan.setpoints, caps=True).ok
    assert "above_available" in codes_of(hp.validate(net, plan.profiles, plan.setpoints).notes)
    plan.save(tmp_path)
    stored = hp.load_result(tmp_path)
    assert (stored.verdict, stored.settings) == (plan.verdict, plan.settings)
    pd.testing.assert_frame_equal(stored.recent_days, plan.recent_days)
    assert "Plan from history" in (tmp_path / "report.html").read_text()


def test_caps_are_spread_so_that_an_ordinary_day_loses_less(monkeypatch):
    net = street(1.1, loading=15.0)
    net.storage["controllable"] = False
    plan = hp.schedule(net, history=weather(net), day=DAY, curtail=True)
    assert plan.status == "feasible" and plan.recent_days.holds.all()
    monkeypatch.setattr("hadmm_pp.dayahead.caps.Caps.even_out", lambda *_: False)
    deep = hp.schedule(net, history=weather(net), day=DAY, curtail=True)
    assert plan.curtailed_mwh < deep.curtailed_mwh / 4


def test_caps_narrow_days_that_differ_by_more_than_the_band_is_wide():
    net = street(1.1, loading=9.0)
    net.storage["max_e_mwh"] *= 3
    net.sgen[["p_mw", "sn_mva"]] *= 2
    net.load[["p_mw", "q_mvar"]] /= 2
    history = weather(net)
    assert hp.schedule(net, history=history, day=DAY).status == "infeasible"
    plan = hp.schedule(net, history=history, day=DAY, curtail=True)
    assert plan.status == "feasible" and share_held(net, plan) >= 0.92


def test_margins_that_would_close_a_band_are_lowered_until_they_fit():
    net = street(1.1, loading=9.0)
    net.storage[["max_e_mwh", "max_p_mw", "min_p_mw", "sn_mva"]] *= 5
    net.sgen[["p_mw", "sn_mva"]] *= 1.5
    history = weather(net)
    plan = hp.schedule(net, history=history, day=DAY, confidence=0.999)
    assert plan.termination == "proven_for_margins" and plan.iterations < 200
    assert keeps_limits(net, plan.profiles.assign(**plan.setpoints))
    assert share_held(net, plan) > share_held(net, hp.schedule(net, plan.profiles)) + 0.3


@pytest.mark.parametrize(
    "options",
    [
        {"max_export_kw": 17.0, "max_vm_pu": 1.1},
        {"reactive": True, "min_power_factor": 0.9},
        {"phases": 3, "method": "sharing"},
    ],
    ids=["connection", "reactive", "by phase"],
)
def test_other_limits_and_levers_hold_too(options):
    net = with_zero_sequence(street())
    history = weather(net)
    plan = hp.schedule(net, history=history, day=DAY, **options)
    limits = {name: options[name] for name in options.keys() & {"max_export_kw", "max_vm_pu"}}
    assert plan.status == "feasible" and share_held(net, plan, **limits) >= 0.92
    assert share_held(net, hp.schedule(net, plan.profiles, **options), **limits) < 0.7
    if "reactive" in options:
        darkest = history.loc["2024-07-04":"2024-07-31"].resample("D").sum()["sgen.0.p_mw"].idxmin()
        true = history.loc[str(darkest.date())].set_axis(plan.setpoints.index)
        assert hp.validate(net, true, plan.setpoints, min_power_factor=0.9).ok


def test_the_grid_s_own_controls_act_on_the_past_days():
    net = street(1.03)
    net.trafo["tap_changer_type"] = "Ratio"
    for index in net.trafo.index:
        DiscreteTapControl(net, index, 0.985, 1.012)
    history = weather(net, 14)
    plan = hp.schedule(net, history=history, confidence=0.9)
    assert plan.status == "feasible" and (plan.controls["after"] != 0).all(axis=None)
    day = plan.recent_days.excess.idxmax()
    scan = hp.violations(net, on_day(history, day, plan))
    assert scan.steps.excess.max() == pytest.approx(plan.recent_days.excess[day], abs=1e-6)


def test_prices_and_a_forecast_for_the_day_are_used_as_given():
    net = street()
    history = weather(net)
    day = history.loc[DAY]
    cloudy = (0.2 * day.filter(like="sgen")).assign(**{"price.buy": 400.0, "price.sell": 10.0})
    plan = hp.schedule(net, cloudy, history=history)
    assert plan.profiles[cloudy.columns].to_numpy() == pytest.approx(cloudy.to_numpy())
    assert plan.status == "feasible" and plan.binding_limits.empty
    assert "prices_from_history" not in codes_of(plan.notes)
    spot = pd.DataFrame({"price.spot": np.arange(6.0) + 50}, day.index)
    priced = hp.schedule(net, history=history, day=DAY, prices=spot)
    assert priced.profiles["price.sell"].tolist() == spot["price.spot"].tolist()
    markets = history.rename(columns={"price.buy": "DE [EUR/MWh]", "price.sell": "FR [EUR/MWh]"})
    for known, past in ((markets.loc[DAY].filter(like="EUR"), history), (None, markets)):
        chosen = hp.schedule(net, known, history=past, day=DAY, price_column="FR")
        assert (chosen.profiles[["price.buy", "price.sell"]] == 200).all(axis=None)


def test_days_with_gaps_are_left_out_and_a_change_of_the_clocks_is_followed():
    net = street(1.1)
    time = pd.date_range("2024-10-01", "2024-11-02", freq="h", tz="Europe/Berlin")
    history = pd.DataFrame(
        {f"{t}.{i}.p_mw": time.hour / 1e4 for t in ("load", "sgen") for i in range(4)}, time
    )
    history.loc["2024-10-20 12:00":"2024-10-20 13:00"] = np.nan
    history = history.drop(history.loc["2024-10-22 03:00":"2024-10-22 05:00"].index)
    for day, steps, days in (("2024-10-27", 25, 24), ("2024-10-29", 24, 26)):
        plan = hp.schedule(net, history=history, day=day)
        assert len(plan.profiles) == steps and plan.settings["history_days"] == days
        assert plan.profiles["load.0.p_mw"].tolist() == pytest.approx(
            plan.profiles.index.hour / 1e4
        )
        assert "gaps, 2 in all" in plan.verdict
    history = history.astype(object)
    history.iloc[5, 0] = "about 0.002"
    with pytest.raises(hp.InputError, match="not a finite number"):
        hp.schedule(net, history=history)


def test_a_confidence_alone_plans_from_the_net_s_own_profiles():
    net = street()
    history = weather(net)
    given = hp.schedule(net, history=history.filter(like="p_mw"), day=DAY, confidence=0.9)
    for table in ("load", "sgen"):
        source = DFData(history.filter(like=table))
        names = list(source.df)
        ConstControl(net, table, "p_mw", net[table].index, names, source)
    own = hp.schedule(net, day=DAY, confidence=0.9)
    assert own.setpoints.to_numpy() == pytest.approx(given.setpoints.to_numpy(), abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"day": "2024-06-14"}, "14 days of history before 2024-06-14 .* has 13"),
        ({"day": "2024-05-01"}, "has 0"),
        ({"day": "2024-12-01"}, "last whole day is 2024-08-09"),
        ({"day": "2024-08-01..2024-08-02"}, "for one day"),
        ({"confidence": 99}, "confidence is 99"),
        ({"confidence": float("nan")}, "confidence is nan"),
        ({"confidence": 0.9, "history": None}, "needs past profiles"),
    ],
)
def test_what_cannot_be_planned_is_refused(options, message):
    net = street()
    with pytest.raises(hp.InputError, match=message):
        hp.schedule(net, **{"history": weather(net), "day": DAY} | options)


def test_the_command_reads_a_history_in_kilowatts(tmp_path):
    net = street()
    history = weather(net).filter(like="p_mw")
    pp.to_json(net, str(tmp_path / "net.json"))
    (1e3 * history).rename(columns=lambda name: name[:-2] + "kw").to_csv(tmp_path / "past.csv")
    files = [tmp_path / "net.json", "--history", tmp_path / "past.csv", "--out", tmp_path / "out"]
    run = CliRunner().invoke(app, ["run", *map(str, files), "--day", DAY])
    assert run.exit_code == 0 and "for a confidence of 0.95" in run.stdout
    expected = hp.schedule(net, history=history, day=DAY).setpoints.to_numpy()
    written = hp.read_profiles(tmp_path / "out" / "setpoints.csv").to_numpy()
    assert written == pytest.approx(expected, abs=1e-6)
