"""What earlier releases stored must still open. Add a folder for each version; never edit one."""

import json
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import OutputWriter, run_timeseries

import hadmm_pp as hp
from hadmm_pp.cosim import controller
from hadmm_pp.io.results import FORMAT_VERSION
from tests.nets import day_profiles, keeps_limits, two_level_net


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_result_opens_whole(version, tmp_path):
    folder = Path(__file__).parent / "stored" / f"result_{version}"
    result, summary = hp.load_result(folder), json.loads((folder / "summary.json").read_text())
    assert result.after.figures() == pytest.approx(summary["after"])
    assert (result.status, result.notes) == (summary["status"], summary["notes"])
    written = hp.read_profiles(folder / "setpoints.csv", timezone="Europe/Berlin")
    pd.testing.assert_frame_equal(result.setpoints, written)
    assert keeps_limits(result.net, result.profiles, result.setpoints)
    assert result.bills.scheduled_eur.sum() == pytest.approx(summary["objective_eur"])
    assert result.prices.total.shape == result.after.vm_pu.shape
    worst = result.before.violations.query("element == 'bus'").iloc[0]
    assert result.before.vm_pu.at[worst.worst_time, worst["index"]] == worst.worst_value
    result.save(tmp_path)
    assert "clears" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("version", range(1, controller.FORMAT_VERSION + 1))
def test_a_stored_controller_goes_on(version):
    """It was stored after the first two of four steps, with a plan for all."""
    net = pp.from_json(Path(__file__).parent / "stored" / f"controller_{version}.json")
    charge = net.storage.soc_percent.copy()
    OutputWriter(net, output_path=None)
    run_timeseries(net, [2, 3], verbose=False, numba=False)
    assert len(net.controller.object.iloc[0].log) == 4
    assert (net.storage.soc_percent < charge).all()
    assert (net.storage.soc_percent >= 20 - 1e-6).all()
    if version > 1:
        assert (net.ev.e_mwh[0], net.heat_pump.soc_percent[0]) == pytest.approx((0.048, 50))


def test_a_simulation_stored_without_its_windows_opens_as_a_simulation():
    """One of its four windows failed. Its files list only that one, and count the others."""
    folder = Path(__file__).parent / "stored" / "simulation_1"
    loaded, summary = hp.load_result(folder), json.loads((folder / "summary.json").read_text())
    assert isinstance(loaded, hp.Simulation)
    assert len(loaded.windows) == len(summary["failed_windows"]) > 0
    for key in ("status", "windows", "failed_windows", "corrected_steps", "notes"):
        assert loaded.summary()[key] == summary[key]
    assert loaded.after.figures() == pytest.approx(summary["after"])


def test_a_saved_simulation_opens_with_its_windows(tmp_path):
    net = two_level_net(feeders=1, length=1)
    found = hp.simulate(net, day_profiles(net, steps=4), horizon=12)
    found.save(tmp_path)
    loaded = hp.load_result(tmp_path)
    assert isinstance(loaded, hp.Simulation) and len(found.windows) == 4
    pd.testing.assert_frame_equal(loaded.windows, found.windows)
    assert list(loaded.corrected) == list(found.corrected)
    assert repr(loaded) == repr(found)
