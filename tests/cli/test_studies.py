import json

import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

from hadmm_pp.cli import app
from hadmm_pp.study.loading import load_result
from tests.nets import day_profiles, two_level_net


def call(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def study(tmp_path):
    """A case folder whose second day is the sunny one."""
    net = two_level_net()
    profiles = day_profiles(net, days=2)
    profiles.loc["2024-06-21", profiles.filter(like="sgen").columns] *= 0.3
    pp.to_json(net, tmp_path / "net.json")
    profiles.to_csv(tmp_path / "profiles.csv")
    text = 'grid = "net.json"\nprofiles = "profiles.csv"\npeak_weight = 5\nday = "worst"\n'
    (tmp_path / "study.toml").write_text(text)
    return tmp_path / "study.toml"


def test_a_study_runs_on_its_worst_day_into_its_own_folder_and_validates(study):
    folder = study.parent
    inputs = {path: path.read_bytes() for path in folder.iterdir()}
    assert call("run", study, "--peak-weight", 1, "--out", folder).exit_code == 0
    assert all(path.read_bytes() == content for path, content in inputs.items())
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["settings"]["peak_weight"] == 1 and "using 2024-06-22" in summary["notes"][0]

    setpoints = pd.read_csv(folder / "setpoints.csv", index_col=0)
    assert setpoints.index[0].startswith("2024-06-22") and len(setpoints) == 24
    check = ("validate", study, "--out", folder, "--setpoints")
    assert call(*check, folder / "setpoints.csv").exit_code == 0
    (0 * setpoints).to_csv(folder / "idle.csv")
    idle = call("validate", study, "--out", folder / "idle", "--setpoints", folder / "idle.csv")
    assert idle.exit_code == 3 and "max_vm_pu" in idle.stdout

    study.write_text(study.read_text() + 'setpoints = "idle.csv"\n')
    assert call("validate", study, "--out", folder / "idle").exit_code == 3

    again = call("run", folder / "scheduled_net.json", "--out", folder)
    assert again.exit_code == 2 and "would replace the input" in again.stderr
    assert json.loads((folder / "summary.json").read_text()) == summary


def test_a_synthetic_run_validates_from_its_grid_or_from_its_saved_files(tmp_path):
    assert call("run", "case33bw", "--day", "2016-01-05", "--out", tmp_path).exit_code == 0
    pd.read_csv(tmp_path / "setpoints.csv", index_col=0)[:3].to_csv(tmp_path / "copy.csv")
    rest = (
        "--setpoints",
        tmp_path / "copy.csv",
        "--end-soc-percent",
        0,
        "--out",
        tmp_path / "check",
    )
    saved = (tmp_path / "scheduled_net.json", "--profiles", tmp_path / "scheduled_profiles.csv")
    lowest = load_result(tmp_path).after.vm_pu[:3].min(axis=None)
    for source in (("case33bw",), saved):
        assert call("validate", *source, *rest).exit_code == 0
        found = json.loads((tmp_path / "check" / "validation.json").read_text())
        assert found["min_vm_pu"] == pytest.approx(lowest, abs=1e-7)


def test_violations_writes_episodes_and_ranks_days(study):
    found = call("violations", study, "--day", "all", "--out", study.parent / "out")
    assert found.exit_code == 0 and "on 1 of 2 days" in found.stdout
    table = pd.read_csv(study.parent / "out" / "violations.csv")
    assert list(table)[:6] == ["element", "index", "limit", "start", "end", "worst_value"]
    assert pd.read_csv(study.parent / "out" / "days.csv").day[0] == "2024-06-22"


def test_compare_writes_both_tables(study):
    assert call("compare", study, "--out", study.parent).exit_code == 0
    assert pd.read_csv(study.parent / "models.csv").model.nunique() == 5
    assert pd.read_csv(study.parent / "strategies.csv").violations.iloc[-1] == 0


def test_bad_input_writes_nothing(study):
    out = study.parent / "out"
    for arguments in (
        ("validate", study),
        ("violations", study, "--day", "2030-01-01"),
        ("run", "no.toml"),
    ):
        found = call(*arguments, "--out", out)
        assert found.exit_code == 2 and found.stderr.count("error:") == 1 and not out.exists()
