"""The paper's random scenarios, and the command that runs them."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from hadmm_pp import paper
from hadmm_pp.cli import app
from hadmm_pp.paper.central import central_optimum


@pytest.mark.parametrize("levels", [2, 3, 5])
def test_a_scenario_has_the_papers_shape_and_limits_that_bind_and_can_be_kept(levels):
    drawn = paper.scenario(3, levels, levels, chain=levels == 5)
    tree = drawn.tree
    assert tree.levels == levels
    for node in tree.branching():
        kinds = [child.kind for child in node.children]
        assert 1 <= kinds.count("prosumer") <= 10
        assert kinds.count("aggregator") <= 2
    for leaf, home in drawn.homes.items():
        battery = drawn.witness[leaf] - home.base
        energy = home.energy(drawn.witness[leaf])
        assert -1e-9 <= energy.min() <= energy.max() <= home.capacity + 1e-9
        assert np.where(battery > 0, 0.9 * battery, battery / 0.9).sum() >= -1e-9

    def excess(power):
        stacked, worst = np.concatenate([power[leaf] for leaf in tree.leaves()]), -np.inf
        for limit in tree.limits:
            total = tree.summation_matrix(limit.node, 48, limit.weights) @ stacked
            worst = max(worst, (total - limit.high).max(), (limit.low - total).max())
        return worst

    assert excess(drawn.witness) < 0
    assert drawn.solution.converged
    assert excess(drawn.solution.power) <= 1e-2
    optimum = central_optimum(tree, paper.Tracking())
    assert paper.solve(tree, paper.Tracking()).objective == pytest.approx(optimum, rel=1e-5)
    tree.limits.clear()
    assert central_optimum(tree, paper.Tracking()) < optimum - 1e-3


def test_the_command_writes_seeded_results_and_figures(tmp_path):
    arguments = ["paper", "--scenarios", "3", "--seed", "1", "--checked", "1", "--out"]
    run = CliRunner().invoke(app, [*arguments, str(tmp_path)])
    assert run.exit_code == 0, run.output
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["converged"], summary["matched"]) == (3, 1)
    for name in ("example", "residuals", "times"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    written = pd.read_csv(tmp_path / "scenarios.csv")
    assert written.objective[2] == pytest.approx(paper.scenario(1, 2).solution.objective, rel=1e-12)


@pytest.mark.parametrize("option", [("--scenarios", "0"), ("--seed", "-1"), ("--checked", "-1")])
def test_bad_options_write_nothing(tmp_path, option):
    run = CliRunner().invoke(app, ["paper", *option, "--out", str(tmp_path / "out")])
    assert run.exit_code == 2
    assert option[0][2:] in run.output
    assert not (tmp_path / "out").exists()
