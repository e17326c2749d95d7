"""What earlier releases stored must still open. Add a folder for each version; never edit one."""

import json
from pathlib import Path

import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.io.results import FORMAT_VERSION
from tests.nets import keeps_limits


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_result_opens_whole(version):
    folder = Path(__file__).parent / "stored" / f"result_{version}"
    result, summary = hp.load_result(folder), json.loads((folder / "summary.json").read_text())
    assert result.after.figures() == pytest.approx(summary["after"])
    assert (result.status, result.notes) == (summary["status"], summary["notes"])
    pd.testing.assert_frame_equal(result.setpoints, hp.read_profiles(folder / "setpoints.csv"))
    assert keeps_limits(result.net, result.profiles, result.setpoints)
    assert result.bills.scheduled_eur.sum() == pytest.approx(summary["objective_eur"])
    assert result.prices.total.shape == result.after.vm_pu.shape
