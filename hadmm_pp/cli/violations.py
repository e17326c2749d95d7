"""`hadmm-pp violations`."""

from dataclasses import replace
from functools import partial
from typing import Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import READ, Grid, Out, command
from hadmm_pp.cli.progress import bar
from hadmm_pp.io.outputs import SCAN
from hadmm_pp.model.notes import collect
from hadmm_pp.model.options import ScanOptions, SetpointFile

_GROUPS = (*READ, SetpointFile, ScanOptions)


@command(*_GROUPS)
def violations(grid: Grid, out: Out, **options: Any) -> None:
    """Find where and when limits are violated, over a day or, with `--day all`, a year."""
    with bar("reading the grid") as update, collect() as notes:
        from hadmm_pp.study import scan

        net, profiles = read_inputs(grid, options, _GROUPS, (out, SCAN))
        found = scan.violations(net, profiles, progress=partial(update, "AC power flow"), **options)
        (found := replace(found, notes=notes)).save(out)
    typer.echo(f"{found}\nwritten to {out}: open {scan.PAGE}")
