import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.values import GridValues
from hadmm_pp.results.episodes import episodes
from hadmm_pp.study import scan
from hadmm_pp.study.scan import violations
from tests import scheduled
from tests.nets import day_profiles, replay, two_level_net


def sunny_days(net, sun):
    profiles = day_profiles(net, days=len(sun))
    generation = profiles.filter(like="sgen").columns
    profiles[generation] = profiles[generation].mul(np.repeat(sun, 24), axis=0)
    return profiles


def test_episodes_are_runs_of_steps_and_nan_is_one():
    net = two_level_net()
    time = pd.date_range("2024-01-01", periods=5, freq="h")
    vm = pd.DataFrame({3: [1.05, 1.06, 1.0, 1.04305, 1.07], 4: [1.05, 0.9, 1, np.nan, 1]}, time)
    network = power_flow(working_copy(net)).network
    data = np.ones((len(network.entries), len(time)))
    data[[3, 4]] = vm.T
    found = episodes(GridValues(network, time, data), 1.0)
    assert found.worst_value.isna().tolist() == [True, True] + 4 * [False]
    rows = [
        (r[1], r.limit, r.start.hour, r.end.hour, r.worst_value)
        for r in found[2:].itertuples(index=False)
    ]
    assert rows == [
        (4, "min_vm_pu", 1, 2, 0.9),
        (3, "max_vm_pu", 4, 5, 1.07),
        (3, "max_vm_pu", 0, 2, 1.06),
        (4, "max_vm_pu", 0, 1, 1.05),
    ]


@pytest.mark.parametrize("meshed", [False, True])
def test_the_scan_agrees_with_runpp(meshed):
    net = two_level_net()
    if meshed:
        pp.create_line(net, 13, 16, 0.4, "NAYY 4x120 SE")
    profiles, untouched = day_profiles(net), copy.deepcopy(net)
    found, (vm, loading) = violations(net, profiles), replay(net, profiles)
    assert pp.toolbox.nets_equal(net, untouched)
    np.testing.assert_allclose(found.steps.max_vm_pu, vm.max(axis=1), atol=1e-8)
    np.testing.assert_allclose(
        found.steps.max_trafo_loading_percent, loading["trafo"].max(axis=1), atol=1e-5
    )
    buses = found.episodes[found.episodes.element == "bus"].set_index("index")
    hours = (vm > 1.0431).sum()
    assert ((buses.end - buses.start).dt.seconds / 3600).to_dict() == hours[hours > 0].to_dict()
    np.testing.assert_allclose(buses.worst_value, vm.max()[buses.index], atol=1e-8)


@pytest.mark.parametrize("threads", [1, 2])
def test_windows_change_nothing_and_days_are_ranked(threads, monkeypatch):
    monkeypatch.setattr("hadmm_pp.model.arrays._THREADS", threads)
    net = two_level_net()
    net.sgen["sn_mva"] = 0.05
    profiles = sunny_days(net, [1.0, 0.3, 1.2, 0.5])
    whole = violations(net, profiles)
    monkeypatch.setattr(scan, "_WINDOW", 13 * len(net.bus))
    shares = []
    pieces = violations(net, profiles, progress=shares.append)
    assert len(shares) == 8 and shares[-1] == 1
    for name in ("episodes", "steps", "days", "en50160"):
        pd.testing.assert_frame_equal(getattr(whole, name), getattr(pieces, name))
    assert [day.day for day in whole.days.index] == [23, 21, 24, 22]
    assert (whole.days.violated_hours > 0).tolist() == [True, True, False, False]


def test_en50160_is_judged_by_week(tmp_path):
    net = two_level_net()
    profiles = sunny_days(net, [0.0] * 15)
    profiles["ext_grid.0.vm_pu"] = 1.0
    profiles.loc[profiles.index[200:212], "ext_grid.0.vm_pu"] = 0.89
    found = violations(net, profiles)
    assert found.en50160.within_percent[0] == pytest.approx(100 * (1 - 12 / 360))
    assert found.en50160.worst_week_percent[0] == pytest.approx(100 * (1 - 12 / 168))
    assert not found.en50160.kept[0] and "steps of 60 min" in repr(found)
    profiles.loc[profiles.index[204:212], "ext_grid.0.vm_pu"] = 1.0
    quality = violations(net, profiles).en50160  # 4 hours are above 1 % of a week, and below 5 %
    assert quality.kept.to_dict() == (net.bus.vn_kv < 1).to_dict()
    assert (quality.rule[0], quality.rule[2]) == ("MV", "LV") and "MV rule: 99 %" in repr(found)
    found.save(tmp_path)
    assert json.loads((tmp_path / "scan.json").read_text())["en50160_kept"] is False


@pytest.mark.parametrize("steps", [slice(162, 174), slice(-12, None)], ids=["straddling", "last"])
def test_en50160_judges_every_seven_days(steps, monkeypatch):
    net = two_level_net()
    monkeypatch.setattr(scan, "_WINDOW", 34 * len(net.bus))
    profiles = sunny_days(net, [0.0] * 13).assign(**{"ext_grid.0.vm_pu": 1.0})
    profiles.loc[profiles.index[steps], "ext_grid.0.vm_pu"] = 0.89
    profiles.loc[profiles.index[[1, 140]], "ext_grid.0.vm_pu"] = 0.89
    quality = violations(net, profiles).en50160
    worst = (profiles["ext_grid.0.vm_pu"] < 0.9).rolling(168).sum().max()
    np.testing.assert_allclose(quality.worst_week_percent, 100 * (1 - worst / 168))
    assert not quality.kept.any()


def test_uncontrolled_devices_do_what_they_do_before_a_schedule():
    result = scheduled.with_devices()
    found = violations(scheduled.device_net(), result.profiles)
    np.testing.assert_allclose(found.steps.min_vm_pu, result.before.vm_pu.min(axis=1), atol=1e-9)
    pd.testing.assert_frame_equal(found.episodes, result.before.violations)
    assert violations(result.net, result.profiles, result.setpoints).episodes.empty


def test_synthetic_batteries_appear_only_for_setpoints_that_name_them():
    net = hp.load_grid("case33bw")
    assert violations(net).net.storage.empty
    result = hp.schedule(net, day="2016-03-27")
    found = violations(net, setpoints=result.setpoints)
    np.testing.assert_allclose(found.steps.min_vm_pu, result.after.vm_pu.min(axis=1), atol=1e-9)


def test_a_simbench_year_is_made_window_by_window(monkeypatch):
    net, time = two_level_net(), pd.date_range("2016-05-01", periods=72, freq="h")
    sun = np.tile(np.sin(np.linspace(0, np.pi, 24)), 3) * np.repeat([0.5, 1.2, 0.8], 24)
    clock = time.strftime("%d.%m.%Y %H:%M")
    net.sgen[["profile", "sn_mva"]] = ["PV", 0.05]
    net["profiles"] = {"renewables": pd.DataFrame({"time": clock, "PV": sun})}
    monkeypatch.setattr(scan, "_WINDOW", 7 * len(net.bus))
    found = violations(net, day="2016-05-02..2016-05-03")
    given = pd.DataFrame({f"sgen.{i}.p_mw": p * sun for i, p in net.sgen.p_mw.items()}, time)
    np.testing.assert_allclose(found.steps, violations(net, given[24:]).steps)
    assert str(found.worst_day) == "2016-05-02"


def test_setpoints_are_laid_on_the_profiles_steps():
    result, net = scheduled.plain(), two_level_net()
    fine = result.profiles.reindex(result.profiles.index.repeat(2))
    fine.index = pd.date_range(fine.index[0], periods=48, freq="30min", tz="UTC")
    found = violations(net, fine, result.setpoints[6:18], timezone="UTC")
    np.testing.assert_allclose(found.steps.max_vm_pu[::2], result.after.vm_pu.max(axis=1)[6:18])
    assert any("cover only" in text for text in found.notes)
    for shift, cause in (
        ("10min", "do not fall on"),
        ("2h", "but the profiles"),
        ("9D", "but the"),
    ):
        with pytest.raises(hp.InputError, match=cause):
            violations(net, result.profiles, result.setpoints.shift(freq=shift))
    with pytest.raises(hp.InputError, match="must be a DataFrame, a path"):
        violations(net, result.profiles, [1.0])
