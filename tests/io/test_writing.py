"""An output folder holds one result, and nothing else in it is ever replaced."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hadmm_pp as hp
from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import ENVELOPES, MANIFEST, SCAN, SCHEDULE, is_whole
from tests.nets import day_profiles, two_level_net

STORED = Path(__file__).parents[1] / "stored"
KILLED = """
import os, sys
from hadmm_pp.io import folders, outputs

def replace(source, destination, move=os.replace, count=iter(range(int(sys.argv[2]), -1, -1))):
    if not next(count):
        os._exit(9)
    move(source, destination)

with folders.staged(sys.argv[1], outputs.ENVELOPES) as scratch:
    for name in outputs.ENVELOPES.files:
        (scratch / name).write_text("new")
    if sys.argv[2] == "-1":
        os._exit(9)
    os.replace = replace
"""
DAYS = "2024-06-21..2024-06-23"


def write(folder, output, text):
    with staged(folder, output) as scratch:
        for name in output.files:
            (scratch / name).write_text(text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def case():
    net = two_level_net(feeders=1, length=1)
    return net, day_profiles(net, steps=4, days=3)


@pytest.mark.parametrize(("moves", "kept"), [(-1, b"old"), (1, b"new"), (3, b"new"), (5, b"new")])
def test_the_next_write_clears_up_after_a_killed_one(tmp_path, moves, kept):
    write(tmp_path, ENVELOPES, "old")
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path, str(moves)]).returncode == 9
    with pytest.raises(KeyboardInterrupt), staged(tmp_path, ENVELOPES):
        raise KeyboardInterrupt
    assert contents(tmp_path) == dict.fromkeys(ENVELOPES.files, kept)
    write(tmp_path, ENVELOPES, "next")
    assert contents(tmp_path) == dict.fromkeys(ENVELOPES.files, b"next")


@pytest.mark.parametrize(
    ("earlier", "name", "message"),
    [
        (None, "bills.csv", "bills.csv, which no earlier result wrote"),
        (None, "summary.json", "summary.json, which no earlier result wrote"),
        (SCHEDULE, "bills.csv", "bills.csv in .* was changed after it was written"),
        (SCAN, "notes.txt", "holds a scan, and a folder takes one result"),
    ],
)
def test_nothing_but_an_earlier_result_is_replaced(tmp_path, earlier, name, message):
    if earlier:
        write(tmp_path, earlier, "old")
    (tmp_path / name).write_text("{}")
    before = contents(tmp_path)
    with pytest.raises(hp.InputError, match=message):
        write(tmp_path, SCHEDULE, "new")
    assert contents(tmp_path) == before


def test_a_folder_that_was_emptied_takes_any_result(tmp_path):
    write(tmp_path, SCAN, "old")
    for name in SCAN.files:
        (tmp_path / name).unlink()
    write(tmp_path, SCHEDULE, "new")
    assert contents(tmp_path) == dict.fromkeys(SCHEDULE.files, b"new")


def test_the_manifest_cannot_claim_other_files(tmp_path):
    (tmp_path / "out").mkdir()
    for path in (tmp_path / "thesis.txt", tmp_path / "out" / "thesis.txt"):
        path.write_text("mine")
    claimed = {"schedule": {"../thesis.txt": None, "thesis.txt": None}}
    (tmp_path / "out" / MANIFEST).write_text(json.dumps({"results": claimed}))
    write(tmp_path / "out", SCHEDULE, "new")
    assert contents(tmp_path)["thesis.txt"] == contents(tmp_path)["out/thesis.txt"] == b"mine"


def test_a_released_result_is_replaced_but_not_a_file_that_it_never_wrote(tmp_path):
    shutil.copytree(STORED / "result_1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "curtailment.csv").write_text("mine")
    with pytest.raises(hp.InputError, match=r"curtailment\.csv, which no earlier result wrote"):
        write(tmp_path, SCHEDULE, "new")
    (tmp_path / "curtailment.csv").rename(tmp_path / "mine.csv")
    write(tmp_path, SCHEDULE, "new")
    assert contents(tmp_path) == dict.fromkeys(SCHEDULE.files, b"new") | {"mine.csv": b"mine"}


def test_a_validation_stands_only_beside_its_own_schedule(tmp_path, case):
    result = hp.schedule(*case, peak_weight=100.0)
    result.save(tmp_path)
    with pytest.raises(hp.InputError, match="holds another schedule"):
        hp.validate(*case, 0 * result.setpoints).save(tmp_path)
    hp.validate(*case, tmp_path / "setpoints.csv").save(tmp_path)
    assert {"validation.html", "report.html"} <= contents(tmp_path).keys()
    result.save(tmp_path)
    assert contents(tmp_path).keys() == {*SCHEDULE.files} - {"grid.geojson"}


def test_a_period_and_a_single_schedule_never_share_a_folder(tmp_path, case):
    result = hp.schedule(*case)
    result.save(tmp_path / "one")
    with pytest.raises(hp.InputError, match="holds a schedule"):
        hp.schedule_days(*case, days=DAYS, out=tmp_path / "one")
    hp.schedule_days(*case, days=DAYS, out=tmp_path / "days")
    for folder in (tmp_path / "days", tmp_path / "days" / "2024-06-22"):
        with pytest.raises(hp.InputError, match=r"of days|of a period"):
            result.save(folder)
    with pytest.raises(hp.InputError, match="holds the days 2024-06-23"):
        hp.schedule_days(*case, days="2024-06-21..2024-06-22", out=tmp_path / "days")


def test_a_second_run_into_a_busy_folder_is_refused(tmp_path, case):
    def second_run(*_):
        with pytest.raises(hp.InputError, match="another run is writing"):
            hp.schedule_days(*case, days=DAYS, out=tmp_path, max_vm_pu=1.1)

    assert len(hp.schedule_days(*case, days=DAYS, out=tmp_path, progress=second_run)) == 3


def test_a_damaged_day_is_solved_again_and_two_runs_never_mix(tmp_path, case):
    def interrupt(*_):
        raise KeyboardInterrupt

    hp.schedule_days(*case, days=DAYS, out=tmp_path)
    archive, solved = tmp_path / "2024-06-22" / "tables.zip", []
    archive.write_bytes(archive.read_bytes()[:100])
    hp.schedule_days(*case, days=DAYS, out=tmp_path, progress=lambda *done: solved.append(done))
    assert len(solved) == 1 and hp.load_result(archive.parent).status == "feasible"
    with pytest.raises(KeyboardInterrupt):
        hp.schedule_days(*case, days=DAYS, out=tmp_path, max_vm_pu=1.1, progress=interrupt)
    assert sorted(p.name for p in tmp_path.glob("[!.]*")) == [
        "2024-06-21",
        "report.css",
        "report.js",
    ]


def test_a_period_without_a_manifest_is_replaced_but_no_page_of_the_users(tmp_path, case):
    hp.schedule_days(*case, days=DAYS, out=tmp_path)
    newer = "**/.hadmm_pp.json */history.csv */controls.csv report.[jc]* *.xlsx violations.csv"
    for name in newer.split():
        for path in tmp_path.glob(name):  # as version 0.1.0 leaves it, but for `report.html`
            path.unlink()
    (mine := tmp_path / "2024-06-22" / "results.xlsx").write_text("mine")
    with pytest.raises(hp.InputError, match=r"report\.html, which no earlier result wrote"):
        hp.schedule_days(*case, days=DAYS, out=tmp_path)
    (tmp_path / "report.html").unlink()
    hp.schedule_days(*case, days=DAYS, out=tmp_path)
    assert mine.read_text() == "mine" and (tmp_path / "report.html").exists()


def test_a_rerun_of_days_replaces_no_edited_table(tmp_path, case):
    hp.schedule_days(*case, days=DAYS, out=tmp_path)
    (tmp_path / "2024-06-22" / "bills.csv").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(hp.InputError, match=r"bills\.csv in .*06-22 was changed"):
        hp.schedule_days(*case, days=DAYS, out=tmp_path)
    assert contents(tmp_path) == before


def test_the_schedule_is_saved_before_any_advice(tmp_path, case, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    result = hp.schedule(*case, max_loading_percent=5)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("hadmm_pp.results.record.size_batteries", interrupt)
        result.save(tmp_path)
    assert hp.load_result(tmp_path).status == "infeasible"
    assert len((tmp_path / "extra_storage.csv").read_text().splitlines()) == 1
    result.save(tmp_path)
    assert len((tmp_path / "extra_storage.csv").read_text().splitlines()) > 1
    assert is_whole(tmp_path, SCHEDULE)
