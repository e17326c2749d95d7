import subprocess
import sys

import pytest

from hadmm_pp.io.results import staged

KILLED = """
import os, sys
from hadmm_pp.io import results

def replace(source, destination, move=os.replace, count=iter(range(int(sys.argv[2]), -1, -1))):
    if not next(count):
        os._exit(9)
    move(source, destination)

os.replace = replace
with results.staged(sys.argv[1]) as scratch:
    for name in ("a.csv", "summary.json"):
        (scratch / name).write_text("new")
"""


def write(folder, text, *names):
    with staged(folder) as scratch:
        for name in names:
            (scratch / name).write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(("moves", "kept"), [(0, "old"), (1, "new"), (3, "new")])
def test_the_next_write_clears_up_after_a_killed_one(tmp_path, moves, kept):
    write(tmp_path, "old", "a.csv", "summary.json")
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path, str(moves)]).returncode == 9
    write(tmp_path, "other", "b.csv")
    assert contents(tmp_path) == {"a.csv": kept, "summary.json": kept, "b.csv": "other"}


def test_a_write_that_is_under_way_is_left_alone(tmp_path):
    with staged(tmp_path) as scratch:
        (scratch / "a.csv").write_text("first")
        write(tmp_path, "second", "b.csv")
    assert contents(tmp_path) == {"a.csv": "first", "b.csv": "second"}


@pytest.mark.parametrize(
    "order", [("run", "scan", "run"), ("scan", "run", "scan"), ("scan", "run")]
)
def test_a_run_and_a_scan_keep_their_own_violations(tmp_path, order):
    for command in order:
        write(
            tmp_path, command, "violations.csv", "summary.json" if command == "run" else "scan.json"
        )
    found = contents(tmp_path)
    assert (found["violations.csv"], found["scan_violations.csv"]) == ("run", "scan")
