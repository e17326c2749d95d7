import json

import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import assert_batteries_physical, day_profiles, keeps_limits, two_level_net

DAYS = "2024-06-21..2024-06-23"


def test_days_join_into_one_schedule_and_a_rerun_resumes(tmp_path):
    net = two_level_net(length=2)
    profiles = day_profiles(net, steps=6, days=3)
    profiles.loc["2024-06-21 20:00", ["price.buy", "price.sell"]] = -50.0  # pays to end full

    def run(profiles, stop_after=None):
        solved = []

        def progress(done, count):
            solved.append(done)
            if done == stop_after:
                raise KeyboardInterrupt

        return hp.schedule_days(net, profiles, days=DAYS, out=tmp_path, progress=progress), solved

    with pytest.raises(KeyboardInterrupt):
        run(profiles, stop_after=2)
    assert sorted(path.name for path in tmp_path.glob("2*")) == ["2024-06-21", "2024-06-22"]
    table, solved = run(profiles)
    assert solved == [3]
    assert list(table.status) == ["feasible"] * 3
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["objective_eur"] == pytest.approx(table.objective_eur.sum())

    setpoints = hp.read_profiles(tmp_path / "setpoints.csv")
    pd.testing.assert_index_equal(setpoints.index, profiles.index)
    assert_batteries_physical(net, setpoints)
    assert keeps_limits(net, profiles, setpoints)

    profiles.loc["2024-06-22 04:00", "load.0.p_mw"] += 0.001
    changed, solved = run(profiles)
    assert solved == [3]
    assert list(changed.objective_eur > table.objective_eur) == [False, True, False]


def test_a_day_is_small_and_its_net_is_whole(tmp_path):
    net = two_level_net(feeders=1, length=3)
    profiles = day_profiles(net, steps=96)
    hp.schedule_days(net, profiles, days="all", out=tmp_path)
    day = tmp_path / "2024-06-21"
    daily = sum(path.stat().st_size for path in [*day.iterdir(), tmp_path / "setpoints.csv"])
    assert len(net.bus) == 11 and 365 * daily + 12e6 < 100e6  # the pages' scripts come once
    for read in (pp.from_json(day / "scheduled_net.json"), hp.load_result(day).net):
        assert read.std_types["line"] == net.std_types["line"] and read.keys() >= {"gen", "ward"}
        assert keeps_limits(read, profiles.iloc[:1])


def test_an_end_charge_is_refused(tmp_path):
    with pytest.raises(hp.InputError, match="end_soc_percent cannot be given with days"):
        hp.schedule_days(two_level_net(), days=DAYS, out=tmp_path, end_soc_percent=50.0)


def test_carried_charge_serves_the_next_morning_and_resumes(tmp_path):
    net = two_level_net(feeders=1, length=1)
    profiles = day_profiles(net, steps=4, days=3)
    profiles.loc["2024-06-22 00:00", ["price.buy", "price.sell"]] = 2000.0

    def run(profiles):
        solved = []
        options = {"carry_charge": True, "progress": lambda done, _: solved.append(done)}
        return hp.schedule_days(net, profiles, days=DAYS, out=tmp_path, **options), solved

    table, _ = run(profiles)
    setpoints = hp.read_profiles(tmp_path / "setpoints.csv")
    assert_batteries_physical(net, setpoints)
    assert (hp.load_result(tmp_path / "2024-06-21").soc_percent.iloc[-1] > 90).all()
    assert table.objective_eur.sum() == pytest.approx(
        hp.schedule(net, profiles).objective_eur, abs=0.1
    )
    assert run(profiles)[1] == []
    profiles.loc["2024-06-23 06:00", "load.0.p_mw"] += 0.001
    assert run(profiles)[1] == [2, 3]
