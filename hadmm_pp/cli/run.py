"""`hadmm-pp run`."""

from dataclasses import replace
from typing import Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import EXIT_CODES, SCHEDULE, Grid, Out, command
from hadmm_pp.cli.progress import bar, solver_progress
from hadmm_pp.model.notes import collect


@command(*SCHEDULE)
def run(grid: Grid, out: Out, **options: Any) -> None:
    """Schedule a grid's batteries, and check the schedule by AC power flow.

    GRID may be a TOML study file. `--day worst` picks the day that passes a limit by most.
    """
    with bar("reading the grid") as update, collect() as notes:
        from hadmm_pp.study.saving import FILES
        from hadmm_pp.study.scheduling import schedule

        net, profiles = read_inputs(grid, options, writes=(out, FILES))
        update("preparing (the first run ever also compiles)", None)
        result = schedule(net, profiles, progress=solver_progress(update), **options)
        result = replace(result, notes=list(notes))  # with those on reading the files
        update("writing the results", None)
        result.save(out)
    typer.echo(f"{result}\nwritten to {out}: open report.html")
    raise typer.Exit(EXIT_CODES[result.status])
