import json
import re
import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from tests.grid.odd_nets import odd_net
from tests.nets import day_profiles, keeps_limits, two_level_net


def call(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def saved(net, folder, **shape):
    pp.to_json(net, folder / "net.json")
    day_profiles(net, **shape).to_csv(folder / "day.csv")
    return folder / "net.json", "--profiles", folder / "day.csv"


@pytest.mark.parametrize(
    ("options", "status", "code"),
    [
        (["--max-loading-percent", 41], "feasible", 0),
        (["--max-loading-percent", 36], "infeasible", 3),
        (["--max-loading-percent", 36, "--max-iterations", 2], "not_converged", 4),
    ],
)
def test_run_writes_its_files_and_exits_by_status(tmp_path, options, status, code):
    ran = call("run", *saved(two_level_net(), tmp_path), *options, "--out", tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (ran.exit_code, summary["status"]) == (code, status)
    assert {"format_version", "objective_eur", "iterations", "seconds", "gap"} <= summary.keys()
    assert ("still violated:\n  trafo 1" in ran.output) == bool(code)
    net = two_level_net()
    net.trafo["max_loading_percent"] = options[1]
    setpoints = hp.read_profiles(tmp_path / "out/setpoints.csv")
    assert keeps_limits(net, day_profiles(net), setpoints) == (not code)


def test_bad_input_exits_2_with_one_message_and_writes_nothing(tmp_path):
    ran = call("run", "no_such_grid", "--out", tmp_path / "out")
    assert ran.exit_code == 2
    assert ran.output.startswith("error: ") and ran.output.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_help_imports_nothing_slow():
    script = (
        "import sys; from hadmm_pp.cli import app; app(['run', '--help'], standalone_mode=False); "
        "sys.exit(str({'pandapower', 'numba', 'pandas', 'cvxpy'} & set(sys.modules)))"
    )
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Usage" in ran.stdout and ran.stderr.strip() == "set()"


def test_help_opens_with_the_few_flags_of_a_first_run():
    first, rest = call("run", "--help").output.split("--help", 1)
    flags = set(re.findall(r"--[a-z-]+", first))
    assert {"--out", "--profiles", "--day", "--verbose"} <= flags and len(flags) <= 8
    assert "--max-iterations" in rest and "--carry-charge" in rest


def test_routine_notes_are_printed_by_verbose_and_always_saved(tmp_path, caplog):
    net = two_level_net(length=1)
    net.line["x_ohm_per_km"], net.storage["efficiency_percent"] = 0.0, 0.9
    files, routine = saved(net, tmp_path, steps=4), "has no reactance"
    call("run", *files, "--out", tmp_path / "out")
    assert routine not in caplog.text and "read as a fraction" in caplog.text
    for name in ("summary.json", "report.html"):
        assert routine in (tmp_path / "out" / name).read_text("utf-8")
    for arguments in (["violations", "--verbose", "--out", tmp_path / "scan"], ["inspect"]):
        caplog.clear()
        call(*arguments, *files)
        assert routine in caplog.text


def test_days_and_device_tables(tmp_path):
    files = saved(two_level_net(length=2), tmp_path, steps=6, days=2)
    session = (
        "bus,arrival,departure,energy_kwh,max_p_kw\n4,2024-06-21 18:00,2024-06-22 06:00,20,11\n"
    )
    (tmp_path / "ev.csv").write_text(session)
    ran = call(
        "run", *files, "--ev", tmp_path / "ev.csv", "--days", "all", "--out", tmp_path / "out"
    )
    assert ran.exit_code == 0
    charged = hp.read_profiles(tmp_path / "out/setpoints.csv")["ev.0.p_mw"]
    assert 4 * charged.sum() == pytest.approx(0.02)
    assert list(pd.read_csv(tmp_path / "out/days.csv").day) == ["2024-06-21", "2024-06-22"]


def test_each_days_line_has_its_own_caveat(tmp_path):
    net = two_level_net(feeders=1, length=1)
    island = pp.create_load(net, pp.create_bus(net, 0.4), 0.0)
    files = saved(net, tmp_path, steps=4, days=2)
    profiles = pd.read_csv(files[-1])
    profiles[f"load.{island}.p_mw"] = [0.0] * 4 + [0.005] * 4
    profiles.to_csv(files[-1], index=False)
    ran = call("run", *files, "--days", "all", "--out", tmp_path / "out")
    first, second = (line for line in ran.output.splitlines() if " feasible " in line)
    assert "served" not in first and second.endswith("(120 kWh not served)")
    assert pd.read_csv(tmp_path / "out/days.csv").caveat[1] == "120 kWh not served"


def test_hosting_prints_and_writes_its_table(tmp_path):
    files = saved(two_level_net(feeders=1, length=1), tmp_path, steps=4)
    ran = call("hosting", *files, "--out", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/hosting.csv", index_col=0)
    assert ran.exit_code == 0 and f"{table.multiple['coordinated']:.4g}" in ran.output
    assert json.loads((tmp_path / "out/hosting.json").read_text())["battery_multiple"] == 0


def test_inspect_shows_the_tree_the_loop_and_the_violations(tmp_path):
    ran = call("inspect", *saved(odd_net("radial and meshed islands"), tmp_path))
    assert ran.exit_code == 0
    for text in ("(2, 1) transformer at bus 10", "closed by line 14", "limits are violated"):
        assert text in ran.output


def test_grids_lists_names_that_load():
    names = [line.split()[0] for line in call("grids").output.splitlines()]
    assert {"case33bw", "lv_schutterwald", "1-MV-rural--2-sw"} <= set(names)
    assert len(hp.load_grid(names[0]).bus) == 33
