import json

import pandapower as pp
import pytest
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from tests.nets import day_profiles, keeps_limits, two_level_net


@pytest.fixture
def simulate(tmp_path):
    net = two_level_net()
    day = day_profiles(net, steps=12)
    pp.to_json(net, str(tmp_path / "net.json"))
    day.to_csv(tmp_path / "day.csv")
    day.assign(**(0.5 * day.filter(like="sgen."))).to_csv(tmp_path / "cloudy.csv")
    files = [tmp_path / "net.json", "--profiles", tmp_path / "day.csv", "--out", tmp_path / "out"]
    return lambda *options: CliRunner().invoke(app, ["simulate", *map(str, [*files, *options])])


def test_it_writes_setpoints_that_keep_the_limits(simulate, tmp_path):
    assert simulate("--forecast", "perfect", "--horizon", 24).exit_code == 0
    tables = (hp.read_profiles(tmp_path / name) for name in ("day.csv", "out/setpoints.csv"))
    assert keeps_limits(two_level_net(), *tables)


def test_violations_under_a_forecast_file_exit_with_3(simulate, tmp_path):
    ran = simulate("--forecast", tmp_path / "cloudy.csv", "--open-loop")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert ran.exit_code == 3 and "were not kept" in ran.output
    assert summary["violations"] and summary["settings"]["open_loop"]


def test_a_missing_forecast_writes_nothing(simulate, tmp_path):
    ran = simulate("--forecast", "perfekt")
    assert ran.exit_code == 2 and "perfekt" in ran.output and not (tmp_path / "out").exists()
