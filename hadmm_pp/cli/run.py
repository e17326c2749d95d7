"""`hadmm-pp run`."""

from typing import Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import EXIT_CODES, SCHEDULE, Grid, Out, command
from hadmm_pp.cli.progress import bar, solver_progress


@command(*SCHEDULE)
def run(grid: Grid, out: Out, **options: Any) -> None:
    """Schedule a grid's batteries, and check the schedule by AC power flow."""
    with bar("reading the grid") as update:
        from hadmm_pp.io.results import check_writable
        from hadmm_pp.study.scheduling import schedule

        check_writable(out)
        net, profiles = read_inputs(grid, options)
        update("preparing (the first run ever also compiles)", None)
        result = schedule(net, profiles, progress=solver_progress(update), **options)
        update("writing the results", None)
        result.save(out)
    typer.echo(f"{result}\nwritten to {out}")
    raise typer.Exit(EXIT_CODES[result.status])
