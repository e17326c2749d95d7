"""`hadmm-pp envelopes`."""

from dataclasses import replace
from functools import partial
from typing import Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import EXIT_CODES, READ, Grid, Out, command
from hadmm_pp.cli.progress import bar
from hadmm_pp.io.outputs import ENVELOPES
from hadmm_pp.model.notes import collect
from hadmm_pp.model.options import EnvelopeOptions

_GROUPS = (*READ, EnvelopeOptions)


@command(*_GROUPS)
def envelopes(grid: Grid, out: Out, **options: Any) -> None:
    """Give each customer limits on import and export, within which the grid holds."""
    with bar("reading the grid") as update, collect() as notes:
        from hadmm_pp.study.envelopes import envelopes as search

        net, profiles = read_inputs(grid, options, _GROUPS, (out, ENVELOPES))
        found = search(net, profiles, progress=partial(update, "envelopes"), **options)
        (found := replace(found, notes=notes)).save(out)
    typer.echo(f"{found}\nwritten to {out / ENVELOPES.files[0]}")
    raise typer.Exit(EXIT_CODES[found.status])
