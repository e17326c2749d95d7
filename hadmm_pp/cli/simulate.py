"""`hadmm-pp simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import EXIT_CODES, READ, Grid, Out, command
from hadmm_pp.cli.progress import bar
from hadmm_pp.io.outputs import SCHEDULE
from hadmm_pp.model.notes import collect
from hadmm_pp.model.options import SimulationOptions

_GROUPS = (*READ, SimulationOptions)


@command(*_GROUPS)
def simulate(grid: Grid, out: Out, **options: Any) -> None:
    """Re-plan step by step on a forecast, with AC power flow on the true profiles as the plant."""
    with bar("reading the grid") as update, collect() as notes:
        from hadmm_pp.mpc import forecasts
        from hadmm_pp.study import simulation

        if options.get("forecast", "perfect") not in forecasts.KINDS:
            options["forecast"] = Path(options["forecast"])
        net, profiles = read_inputs(grid, options, _GROUPS, writes=(out, SCHEDULE))
        update("preparing", None)

        def progress(done: int, total: int) -> None:
            update(f"step {done} of {total}", done / total)

        result = simulation.simulate(net, profiles, progress=progress, **options)
    result = replace(result, notes=notes)  # those on the files too
    typer.echo(result)
    with bar("writing the results"):
        result.save(out)
    typer.echo(f"written to {out}: open report.html")
    raise typer.Exit(EXIT_CODES[result.status])
