"""The study on grids, on one small net."""

import json

import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp import paper
from hadmm_pp.cli import app
from hadmm_pp.paper.grids import figures
from tests.nets import replay
from tests.report.legibility import faults


def two_feeders():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20.0, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 1], [2, 3], [0.2, 0.3], "NAYY 4x150 SE")
    pp.create_loads(net, [2, 3], 0.04)
    return net


@pytest.fixture(scope="module")
def study():
    return paper.grid_study({"small": two_feeders()})


def test_the_limits_bind_and_only_the_loops_keep_them(study):
    runs, grid = study.runs.loc["small"], study.grids.loc["small"]
    assert study.passed and (grid.prosumers, grid.levels, grid.depth) == (2, 4, 2)
    assert (runs.binding_limits > 0).all() and (runs.objective_eur > grid.free_objective_eur).all()
    assert (runs.violations > 0).tolist() == [True, True, False, False]
    assert runs.vm_error_pu["paper"] > runs.vm_error_pu["single solve"] > 1e-4
    assert "made-up batteries" in repr(study)
    assert not any("no prices" in text for text in study.notes["small"])


def test_a_case_can_be_repeated_and_plain_runpp_reaches_its_limits(study):
    case, runs = study.cases["small"], study.runs.loc["small"]
    result = hp.schedule(**case)
    assert result.objective_eur == pytest.approx(runs.objective_eur["sweep loop"])
    step = [result.after.vm_pu.min(axis=1).idxmin()]
    vm_pu = replay(result.net, result.profiles.loc[step], result.setpoints.loc[step])[0]
    assert vm_pu.min(axis=None) == pytest.approx(case["min_vm_pu"], abs=6e-4)
    error = hp.compare_models(result, [1]).max_vm_error_pu.xs(1.0, level="scale")
    assert runs.vm_error_pu["single solve"] == pytest.approx(error["Jacobian by step"], rel=0.1)


def test_its_figures_are_legible(study):
    assert not [fault for figure in study.plot(shown=False).values() for fault in faults(figure)]


def test_the_command_writes_it_whole_or_not_at_all(study, tmp_path, monkeypatch):
    pp.to_json(two_feeders(), grid := tmp_path / "net.json")
    run = CliRunner().invoke(app, ["paper", "--grids", f"--grid={grid}", f"--out={tmp_path / 'a'}"])
    assert run.exit_code == 0, run.output
    assert pd.read_csv(tmp_path / "a/runs.csv").iterations.tolist() == list(study.runs.iterations)
    assert json.loads((tmp_path / "a/summary.json").read_text())["passed"]
    assert (tmp_path / "a/violations.png").read_bytes().startswith(b"\x89PNG")

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(figures, "figures", full)
    with pytest.raises(hp.InputError, match="No space"):
        study.save(tmp_path / "b")
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--grid cigre_mw", "did you mean"),
        ("--grid case33bw --grid case33bw", "twice"),
        ("--grids --scenarios 500", "--scenarios is for random trees"),
        ("--grids --seed -1", "seed"),
    ],
)
def test_bad_options_write_nothing(tmp_path, flags, cause):
    run = CliRunner().invoke(app, ["paper", *flags.split(), "--out", str(tmp_path / "out")])
    assert run.exit_code == 2 and cause in run.output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("grids", [[], 3, [3], {"mine": "text"}, pp.create_empty_network()])
def test_what_is_no_list_of_grids_is_refused(grids):
    with pytest.raises(hp.InputError):
        paper.grid_study(grids)
