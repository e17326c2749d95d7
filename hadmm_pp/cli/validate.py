"""`hadmm-pp validate`."""

from dataclasses import replace
from functools import partial
from typing import Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import EXIT_CODES, READ, Grid, Out, command
from hadmm_pp.cli.progress import bar
from hadmm_pp.io.outputs import VALIDATION
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect
from hadmm_pp.model.options import SetpointFile, ValidationOptions

_GROUPS = (*READ, SetpointFile, ValidationOptions)


@command(*_GROUPS)
def validate(grid: Grid, out: Out, **options: Any) -> None:
    """Replay any schedule with plain runpp, and check the grid's and the devices' limits."""
    if "setpoints" not in options:
        raise InputError("give the schedule to check as --setpoints FILE")
    with bar("reading the grid") as update, collect() as notes:
        from hadmm_pp.study import validation

        net, profiles = read_inputs(grid, options, _GROUPS, (out, VALIDATION))
        found = validation.validate(net, profiles, progress=partial(update, "runpp"), **options)
        update("writing the results", None)
        (found := replace(found, notes=notes)).save(out)
    typer.echo(f"{found}\nwritten to {out}: open {validation.PAGE}")
    raise typer.Exit(EXIT_CODES["feasible" if found.ok else "infeasible"])
