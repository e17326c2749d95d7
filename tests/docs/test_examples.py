"""The manual's examples: every `python` block, and each `hadmm-pp` line of an `sh` block.

Each must keep the limits, unless it asserts itself that it is `infeasible`.
"""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from hadmm_pp.study.envelopes import Envelopes

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if _BLOCK.search(path.read_text(encoding="utf-8"))
]


def run_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program == "hadmm-pp":
            result = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert result.exit_code == 0, f"{line}\n{result.output}"


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "grids", tmp_path / "grids")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for block in _BLOCK.finditer(text):
        if block[1] == "sh":
            run_commands(block[2])
        else:
            above = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback names the line
            earlier = dict(names)
            exec(compile(above + block[2], page, "exec"), names)
            made = (value for name, value in names.items() if earlier.get(name) is not value)
            statuses = {each.status for each in made if isinstance(each, hp.Result | Envelopes)}
            assert statuses <= {"feasible"} or '== "infeasible"' in block[2], block[2]
    pyplot.close("all")
