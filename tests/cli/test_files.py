import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.io.profiles import match_profiles
from tests.cli.test_run import call
from tests.nets import keeps_limits

GRIDS = Path(__file__).parents[2] / "grids"
NET, DAY = GRIDS / "village.json", GRIDS / "village_day.csv"


def test_the_shipped_day_in_two_files_needs_its_batteries(tmp_path):
    table = pd.read_csv(DAY, index_col=0)
    table.filter(like="Roof").to_csv(tmp_path / "pv.csv")
    table.drop(columns=table.filter(like="Roof")).to_csv(tmp_path / "rest.csv")
    files = ("--profiles", tmp_path / "pv.csv", "--profiles", tmp_path / "rest.csv")
    ran = call("run", NET, *files, "--gap", 1e-4, "--gap", 1e-4, "--out", tmp_path / "out")
    assert ran.exit_code == 0
    net, noon = pp.from_json(NET), slice("2025-06-21 13:00", "2025-06-21 13:45")
    profiles = match_profiles(net, DAY)[noon]
    assert not keeps_limits(net, profiles)
    assert keeps_limits(net, profiles, hp.read_profiles(tmp_path / "out/setpoints.csv")[noon])


def test_several_setpoints_are_joined_in_the_command_and_in_python(tmp_path):
    net = hp.load_grid(NET)
    profiles = match_profiles(net, DAY)[76:80].tz_localize("Europe/Berlin")
    profiles.tz_localize(None).to_csv(tmp_path / "day.csv")
    parts = [pd.DataFrame({f"storage.{i}.p_kw": 1.0 + i}, profiles.index) for i in (0, 1)]
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for part, file in zip(parts, files, strict=True):
        part.tz_convert("UTC").to_csv(file)
    with pytest.raises(hp.InputError, match="set timezone"):
        hp.validate(net, tmp_path / "day.csv", files)
    found = hp.validate(net, tmp_path / "day.csv", files, timezone="Europe/Berlin")
    assert found.setpoints.to_numpy().tolist() == [[0.001, 0.002]] * 4
    flags = ("--setpoints", files[0], "--setpoints", files[1], "--timezone", "Europe/Berlin")
    ran = call("validate", NET, "--profiles", tmp_path / "day.csv", *flags, "--out", tmp_path / "o")
    assert str(found) in ran.output


def test_a_study_file_may_list_profiles(tmp_path):
    (tmp_path / "a.toml").write_text(f"grid = '{NET}'\nprofiles = ['{DAY}', '{DAY}']")
    assert "is given more than once" in call("inspect", tmp_path / "a.toml").output


@pytest.mark.parametrize("name", ["day.csv", "day.xlsx"])
def test_a_template_holds_the_nets_values_and_is_never_replaced(tmp_path, name):
    net = hp.load_grid(NET)
    net.load.loc[:3, "name"] = ["twin", "Twin", "0", "=A1 [kW]"]
    pp.to_json(net, tmp_path / "net.json")
    arguments = ("template", tmp_path / "net.json", "--step-minutes", 60, "--out", tmp_path / name)
    assert call(*arguments).exit_code == 0
    assert "load.House 5.p_mw" in hp.read_profiles(tmp_path / name)
    found = match_profiles(net, tmp_path / name)
    assert len(found) == 24
    assert list(found.iloc[-1, :-2]) == pytest.approx([*net.load.p_mw, *net.sgen.p_mw])
    assert call(*arguments).exit_code == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--timezone", "Europe/Berln"], "--timezone 'Europe/Berln' is not a time zone"),
        (["--min-vm-pu", 0.99, "--min-vm-pu=0.9"], "--min-vm-pu is given as 0.99, 0.9"),
        (["--day-first", "--month-first"], "--day-first/--month-first is given as"),
        (["--profiles", DAY, "--day", "1900-01-01..2199-12-31"], "do not cover 1900-01-01"),
        (["--days", "0216-06-21"], "--days must be a date"),
        (["--profiles", DAY, "--pv-kw", 5], "--pv-kw sizes synthetic PV"),
        (["--price-day", "2025-01-01"], "--price-day has no effect without --prices"),
    ],
)
def test_an_error_names_the_flag(tmp_path, options, message):
    ran = call("run", NET, *options, "--out", tmp_path)
    assert ran.exit_code == 2 and message in ran.output


def test_ctrl_c_writes_the_best_schedule_so_far(tmp_path, monkeypatch):
    presses = [signal.SIGINT]

    def at_each_check(*_):
        if presses:
            signal.raise_signal(presses.pop())

    monkeypatch.setattr("hadmm_pp.cli.scheduling.solver_progress", lambda _: at_each_check)
    ran = call(
        "run", NET, "--profiles", DAY, "--peak-weight", 100, "--gap", 1e-9, "--out", tmp_path
    )
    saved = hp.load_result(tmp_path)
    assert (ran.exit_code, saved.status) == (4, "not_converged")
    assert "interrupt" in saved.verdict.lower() and saved.setpoints.shape == (96, 8)


def test_an_interrupted_write_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("hadmm_pp.results.saving.write_archive", interrupt)
    assert call("run", NET, "--profiles", DAY, "--out", tmp_path / "out").exit_code == 130
    assert not list(tmp_path.iterdir())


def test_an_install_with_no_folder_for_a_cache_runs(tmp_path):
    """A file stands where each folder would be, which stops even an administrator."""
    package = tmp_path / "hadmm_pp"
    shutil.copytree(Path(hp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for init in list(package.rglob("__init__.py")):
        init.with_name("__pycache__").touch()
    closed = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(package / "py.typed"))
    script = "from hadmm_pp.model.arrays import np, sum_by; print(sum_by([0, 0], np.ones(2), 1))"
    ran = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | closed,
        capture_output=True,
        text=True,
    )
    assert ran.stdout.strip() == "[2.]" and "set NUMBA_CACHE_DIR" in ran.stderr
