import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from hadmm_pp.model.keywords import chosen, declared, flag
from hadmm_pp.model.options import GROUPS, Loop, ScheduleOptions, SolverOptions
from hadmm_pp.model.settings import Settings
from hadmm_pp.mpc.policy import Policy
from tests.interface.surface import flags
from tests.nets import two_level_net

SCRIPT = """
import hadmm_pp as hp

net = hp.load_grid("case33bw")
result = hp.schedule(net, profiles=None, peak_weight=1, day="2016-06-21", workers=2)
cost: float = result.objective_eur
hp.paper.experiment(1, checked=1)
hp.BatteryController(net, horizon=12, curtail=True)
hp.shedule(net)  # wrong
hp.schedule(net, peak_wieght=1)  # wrong
hp.schedule(net, peak_weight="high")  # wrong
hp.schedule_days(net, days="all", out="out", gapp=1e-3)  # wrong
hp.read_profiles("day.csv", time_zone="UTC")  # wrong
hp.BatteryController(net, horizont=12)  # wrong
hp.hosting(net, peak_wieght=1)  # wrong
hp.simulate(net, workers=2)  # wrong
hp.violations(net, max_vm=1.1)  # wrong
result.setpoint  # wrong
"""
WRONG = [
    ("schedule", "peak_wieght", "did you mean peak_weight"),
    ("schedule", "cyclic", "it takes .*peak_weight"),
    ("BatteryController", "horizont", "did you mean horizon"),
    ("hosting", "peak_wieght", "did you mean peak_weight"),
    ("simulate", "workers", "it takes .*horizon"),
    ("load_grid", "tap", "did you mean taps"),
]
CALLS = [name for name in hp.__all__ if inspect.isfunction(getattr(hp, name))]


def test_mypy_rejects_the_misspelt_lines_of_a_script_and_no_other(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    ran = subprocess.run(
        [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"],
        cwd=Path(hp.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    rejected = {int(line) for line in re.findall(r"script\.py:(\d+): error", ran.stdout)}
    assert rejected == {n for n, line in enumerate(SCRIPT.splitlines(), 1) if "# wrong" in line}


@pytest.mark.parametrize(("call", "keyword", "hint"), WRONG)
def test_a_misspelt_keyword_gets_a_suggestion(call, keyword, hint):
    with pytest.raises(hp.InputError, match=f"^{call} has no option {keyword}: {hint}") as raised:
        getattr(hp, call)(None, **{keyword: 1})
    assert isinstance(raised.value, TypeError)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_documents_its_arguments_and_what_it_returns(name):
    text = inspect.getdoc(getattr(hp, name))
    arguments = re.findall(r"^    (\w+): ", text.partition("Args:\n")[2].split("\n\n")[0], re.M)
    assert sorted(arguments) == sorted(inspect.signature(getattr(hp, name)).parameters)
    assert "\nReturns:\n" in text


def test_each_option_is_declared_once_and_is_a_flag_of_run():
    assert sum(len(declared(group)) for group in GROUPS) == len(declared(*GROUPS))
    assert {flag(name) for name in declared(ScheduleOptions)} <= set(flags()["run"])


@pytest.mark.parametrize(("fields", "group"), [(Settings, SolverOptions), (Policy, Loop)])
def test_the_fields_have_the_defaults_of_their_options(fields, group):
    assert chosen(group, {}).items() <= vars(fields()).items()


def test_a_message_names_the_option_as_it_was_typed(tmp_path):
    with pytest.raises(hp.InputError, match=r"^curtail_penalty has no effect without curtail"):
        hp.schedule(two_level_net(), curtail_penalty=5)
    ran = CliRunner().invoke(app, ["run", "case33bw", "--curtail-penalty=5", f"--out={tmp_path}"])
    assert "error: --curtail-penalty has no effect without --curtail" in ran.output
