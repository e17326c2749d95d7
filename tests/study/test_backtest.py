import json
from datetime import date

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from hadmm_pp.io.series import reading
from hadmm_pp.study.backtest import judging
from hadmm_pp.study.backtest.finished import Finished
from hadmm_pp.study.backtest.period import Period
from tests.backtests import DAYS, FIRST, street, street_profiles
from tests.nets import keeps_limits, replay

QUICK = ["idle", "mean forecast"]
SUNNY = DAYS[1]


def bill(day, battery_mw=0.0, cap_mw=np.inf):
    power = day["load.0.p_mw"] - np.minimum(day["sgen.0.p_mw"], cap_mw) + battery_mw
    return 6 * (power * day["price.buy"].where(power > 0, day["price.sell"])).sum()


@pytest.fixture
def replays(monkeypatch):
    """The day and the strategies of each job that is run."""
    jobs, replayed = [], judging.replayed

    def counting(job):
        jobs.append((str(job.day), *job.strategies))
        return replayed(job)

    monkeypatch.setattr(judging, "replayed", counting)
    return jobs


def test_each_row_is_what_its_own_call_gives_under_plain_runpp():
    net, profiles = street(), street_profiles()
    net.bus["max_vm_pu"] = 1.028  # so that the plan's margins bind
    options = {"strategies": [*QUICK, "plan", "closed-loop,perfect_foresight"], "confidence": 0.999}
    result = hp.backtest(net, profiles, days=SUNNY, buy_surcharge=20.0, **options)
    rows, day, past = result.days.droplevel("day"), profiles.loc[SUNNY], profiles[:FIRST]
    known = day.filter(like="price")
    mean = past.groupby(past.index.hour).mean().set_axis(day.index).assign(**known)
    schedules = {
        "mean forecast": hp.schedule(net, mean, buy_surcharge=20.0),
        "plan": hp.schedule(net, known, history=past, confidence=0.999, buy_surcharge=20.0),
        "closed loop": hp.simulate(net, day, forecast=mean[mean.columns[:2]], buy_surcharge=20.0),
        "perfect foresight": hp.schedule(net, day, buy_surcharge=20.0),
    }
    day = day.assign(**{"price.buy": day["price.buy"] + 20})
    assert rows.bills_eur["idle"] == pytest.approx(bill(day))
    assert rows.worst_value["idle"] == pytest.approx(replay(net, day)[0].max(axis=None))
    for name, schedule in schedules.items():
        power = schedule.setpoints["storage.0.p_mw"]
        assert rows.bills_eur[name] == pytest.approx(bill(day, power), abs=0.01), name
        assert rows.held[name] == keeps_limits(net, day, schedule.setpoints), name
        assert rows.status[name] == schedule.status
    assert not rows.held[QUICK].any() and rows.held["perfect foresight"]
    assert rows.max_vm_pu["plan"] < rows.max_vm_pu["mean forecast"] - 1e-4
    assert "idle               held on 0 of 1 day " in repr(result)


def test_customers_minimise_their_bills_within_envelopes_from_the_past():
    net, profiles = street(), street_profiles()
    day, past = profiles.loc[SUNNY], profiles[:FIRST]
    sent = hp.envelopes(net, day.filter(like="price"), history=past, confidence=0.8)
    alone = hp.schedule(net, [day, sent.limits], curtail=True, min_vm_pu=0.5, max_vm_pu=1.5)
    options = {"days": SUNNY, "confidence": 0.8, "strategies": "envelopes", "curtail": True}
    row = hp.backtest(net, profiles, **options).days.iloc[0]
    assert row.bills_eur == pytest.approx(alone.objective_eur, abs=0.01)
    assert row.held and keeps_limits(net, day.drop(columns="sgen.0.p_mw"), alone.setpoints)


def test_planned_curtailment_is_a_cap_only_where_the_forecast_curtails():
    net, profiles = street(battery_kw=0.1), street_profiles()
    profiles["sgen.0.p_mw"] *= 1.5
    day, past = profiles.loc[SUNNY], profiles[:FIRST]
    mean = past.groupby(past.index.hour).mean().set_axis(day.index)
    planned = hp.schedule(net, mean.assign(**day.filter(like="price")), curtail=True).setpoints
    cap = planned["sgen.0.p_mw"].where(day.index.hour == 12, np.inf)
    assert (day["sgen.0.p_mw"] > mean["sgen.0.p_mw"]).sum() > 1
    options = {"days": SUNNY, "strategies": "mean_forecast", "curtail": True}
    row = hp.backtest(net, profiles, **options).days.iloc[0]
    assert row.curtailed_mwh == pytest.approx(6 * (day["sgen.0.p_mw"] - cap).max(), rel=1e-3)
    assert row.bills_eur == pytest.approx(bill(day, planned["storage.0.p_mw"], cap), abs=0.01)


def test_no_strategy_ends_fuller_although_a_negative_price_pays_for_it():
    profiles = street_profiles()
    profiles.loc[f"{FIRST} 18:00", ["price.buy", "price.sell"]] = -500.0
    names = "mean forecast, closed loop, perfect foresight"
    rows = hp.backtest(street(), profiles, days=FIRST, strategies=names).days.droplevel("day")
    assert rows.end_charge_mwh.abs().max() < 1e-7 and not rows.failure.any()
    assert rows.bills_eur[rows.held].min() >= rows.bills_eur["perfect foresight"] - 0.01


def test_a_gap_and_a_diverging_day_lose_nothing_else_and_do_not_hold():
    profiles = street_profiles().drop(pd.Timestamp(f"{FIRST} 06:00"))
    profiles.loc[f"{SUNNY} 18:00", "load.0.p_mw"] = 0.9
    result = hp.backtest(street(), profiles, strategies=["idle", "perfect-foresight"])
    rows, totals = result.days.xs("perfect foresight", level="strategy"), result.totals
    assert list(map(str, rows.index)) == DAYS
    assert list(rows.status) == ["failed", "failed", "feasible"]
    assert "gap" in rows.failure.iloc[0] and "diverge" in rows.failure.iloc[1]
    assert totals.loc["perfect foresight", ["days", "held", "failed"]].tolist() == [3, 1, 2]
    assert totals.bills_eur["idle"] == pytest.approx(bill(profiles.loc[DAYS[2]]))


def test_one_gap_over_the_first_days_is_no_fault_of_the_whole_input():
    profiles = street_profiles().drop(pd.date_range(f"{FIRST} 18:00", periods=2, freq="6h"))
    assert list(hp.backtest(street(), profiles, strategies="idle").days.held) == [0, 0, 1]


def test_bills_are_added_up_over_the_days_that_all_strategies_have(monkeypatch):
    judged = judging._judged

    def failing_once(truth, applied):
        if applied.status and str(truth.profiles.index[0].date()) == SUNNY:
            raise np.linalg.LinAlgError("singular")
        return judged(truth, applied)

    monkeypatch.setattr(judging, "_judged", failing_once)
    profiles = street_profiles()
    result = hp.backtest(street(), profiles, days=DAYS[:2], strategies=QUICK)
    assert list(result.days.failure) == ["", "", "", "LinAlgError('singular')"]
    assert result.totals.bills_eur["idle"] == pytest.approx(bill(profiles.loc[FIRST]))
    assert result.totals.worst_limit["idle"] == "max_vm_pu"
    assert "those of the 1 day that all have" in repr(result)


def test_a_rerun_replays_only_what_is_missing(tmp_path, replays):
    def run(**options):
        replays.clear()
        return hp.backtest(street(), street_profiles(), days=DAYS[:2], out=tmp_path, **options).days

    def interrupt(done, count):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(strategies="idle", progress=interrupt)
    assert not (tmp_path / "backtest.csv").exists()
    resumed = run(strategies="idle,perfect foresight")
    assert replays == [(FIRST, "perfect foresight"), (SUNNY, "idle", "perfect foresight")]
    for path in (tmp_path / ".finished").glob(f"{FIRST}-idle-*"):
        path.write_text(path.read_text()[:50])
    pd.testing.assert_frame_equal(run(strategies="idle,perfect foresight"), resumed)
    assert replays == [(FIRST, "idle")]


def with_own_profiles(profiles):
    net = street()
    for table in ("load", "sgen"):
        ConstControl(net, table, "p_mw", [0], [f"{table}.0.p_mw"], DFData(profiles))
    return net


def test_a_row_is_kept_for_its_own_inputs_alone(tmp_path):
    profiles, day = street_profiles(), date.fromisoformat(FIRST)
    prices, changed, other = profiles.filter(like="price"), profiles.copy(), street()
    changed.iloc[0, 0] += 1e-9
    other.line["length_km"] *= 1.001

    def is_new(net=None, profiles=profiles, strategy="plan", **options):
        period = Period.read(net or street(), profiles, options, FIRST, 1)
        finished = Finished(tmp_path, period)
        found = finished.row(day, strategy)
        finished.add(day, strategy, judging.FAILED | {"status": "feasible", "notes": []})
        return found is None

    assert is_new() and is_new(strategy="idle")
    assert not is_new(profiles=profiles[:SUNNY], time_limit_s=5.0, replan=12.0)
    assert not is_new(strategy="idle", confidence=0.7) and is_new(confidence=0.7)
    assert is_new(profiles=changed) and is_new(other) and is_new(max_vm_pu=1.1)
    assert is_new(prices=prices) and is_new(prices=2 * prices)
    own = [is_new(with_own_profiles(each), None) for each in (profiles, profiles, changed)]
    assert own == [True, False, True]


def test_a_nets_own_profiles_are_not_seen_ahead():
    profiles = street_profiles()
    options = {
        "days": SUNNY,
        "strategies": "mean forecast",
        "prices": profiles.filter(like="price"),
    }
    row = hp.backtest(with_own_profiles(profiles), **options).days.iloc[0]
    assert row.status == "feasible" and not row.held and not row.failure


def test_workers_replay_every_second_day(threads):
    net, profiles = street(), street_profiles()
    shared = hp.backtest(net, profiles, every=2, strategies="idle", scheduler=threads)
    bills = {str(day): eur for (day, _), eur in shared.days.bills_eur.items()}
    assert bills == pytest.approx({day: bill(profiles.loc[day]) for day in DAYS[::2]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": "2024-07-04"}, "14 days before it. Choose days within 2024-07-05..2024-07-07"),
        ({"days": "2024-07-06..2024-07-08"}, "^2024-07-08 cannot be replayed"),
        ({"days": []}, "days is empty"),
        ({"every": 0}, "every must be a whole number"),
        ({"strategies": "plann"}, "did you mean plan"),
        ({"confidence": 99}, "confidence is 99"),
        ({"day": FIRST}, "takes no day"),
        ({"end_soc_percent": 0.0}, "takes no end_soc_percent"),
        ({"pv_kw": 3.0}, "pv_kw sizes synthetic PV"),
        ({"profiles": None}, "give them as profiles"),
        ({"profiles": street_profiles()[:56]}, "have 14 whole days"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.backtest(street(), **{"profiles": street_profiles()} | options, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_command_reads_its_file_once_and_makes_up_batteries_once(tmp_path, monkeypatch):
    net, reads, read_cells = street(), [], reading.read_cells
    net.storage = net.storage.head(0)
    pp.to_json(net, tmp_path / "net.json")
    profiles = street_profiles()
    profiles.loc[SUNNY, "load.0.p_mw"] = 0.0
    profiles.to_csv(tmp_path / "year.csv")
    monkeypatch.setattr(reading, "read_cells", lambda *a: reads.append(a) or read_cells(*a))
    monkeypatch.chdir(tmp_path)
    line = "backtest net.json --profiles year.csv --strategies idle,mean-forecast --battery-kwh 60"
    ran = CliRunner().invoke(app, f"{line} --days {FIRST} --days {SUNNY} --out out")
    assert ran.exit_code == 0, ran.output
    assert "held on 1 of 2 days" in ran.output and "(with made-up batteries)" in ran.output
    assert len(reads) == 1
    table = pd.read_csv("out/backtest.csv")
    assert list(zip(table.day, table.strategy, strict=True)) == [
        (day, name) for day in DAYS[:2] for name in QUICK
    ]
    summary = json.loads((tmp_path / "out/backtest.json").read_text())
    assert summary["strategies"]["idle"]["held"] == table.held[table.strategy == "idle"].sum()
