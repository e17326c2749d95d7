"""The `hadmm-pp` command: arguments in, one library call, text out.

Commands import the library inside their bodies, so that `--help` answers at once.
"""

import atexit
import gc
import io
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from hadmm_pp.cli.options import Command
from hadmm_pp.cli.planning import plan
from hadmm_pp.cli.preparing import grids, inspect, template
from hadmm_pp.cli.scheduling import compare, paper, run, simulate
from hadmm_pp.cli.studies import adoption, backtest, envelopes, hosting, validate, violations

_BY_JOB = {
    "Schedule a grid, and check the schedule": (run, violations, validate, compare),
    "Prepare the inputs": (grids, inspect, template),
    "Operate without knowing the day": (envelopes, simulate, backtest),
    "Plan the grid": (hosting, adoption, plan),
    "Repeat the paper": (paper,),
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _job, _functions in _BY_JOB.items():
    for _function in _functions:
        app.command(cls=Command, rich_help_panel=_job)(_function)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(version("hadmm_pp"))
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Schedule batteries in distribution grids, validated by AC power flow.

    To try it: hadmm-pp run cigre_lv --out out/first

    Exit codes: 0 feasible, 2 bad input, 3 limits not kept, 4 not converged, 130 interrupted.
    """


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the tree's characters
        sys.stdout.reconfigure(errors="replace")
    # Unlike the default, an exception lets a write that is under way clear up after itself.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Searching the imports' objects for garbage, as they load and at exit, takes a fifth of a run.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    app(prog_name="hadmm-pp")
