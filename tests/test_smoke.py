"""One use of each dependency. CI also runs this file on the lowest versions that are declared."""

from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app

GRIDS = Path(__file__).parents[1] / "grids"


def call(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_help():
    assert "violations" in call("--help").output
    assert "--profiles" in call("run", "--help").output


def test_a_workbook_is_scheduled_by_each_method_and_validated(tmp_path):
    day = pd.read_csv(GRIDS / "village_day.csv", index_col=0)[::8]
    day.to_excel(tmp_path / "day.xlsx")
    case = (GRIDS / "village.json", "--profiles", tmp_path / "day.xlsx")
    assert call("run", *case, "--out", tmp_path / "run").exit_code == 0
    saved = hp.load_result(tmp_path / "run")
    assert len(saved.before.violations) and len(saved.plot().axes) > 1
    assert hp.validate(saved.net, day, tmp_path / "run/setpoints.csv").ok
    central = hp.schedule(hp.load_grid(case[0]), day, method="central")
    assert central.objective_eur == pytest.approx(saved.objective_eur, abs=0.05)


def test_a_cvxpy_prosumer_takes_its_step():
    import cvxpy as cp
    import numpy as np

    power = cp.Variable(2)
    step = hp.paper.CvxpyProsumer(power, 0.0, [power <= 1]).prox(np.array([0.5, 3]), np.ones(2))
    assert step == pytest.approx([0.5, 1], abs=1e-3)


def test_a_result_of_the_first_release_opens():
    assert hp.load_result(Path(__file__).parent / "stored/result_1").status == "feasible"
