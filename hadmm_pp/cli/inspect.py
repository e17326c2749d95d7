"""`hadmm-pp inspect`."""

from typing import Annotated, Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import READ, Grid, command
from hadmm_pp.model.options import GridLimits, GridModel, ScenarioOptions

_GROUPS = (*READ, ScenarioOptions, GridLimits, GridModel)


@command(*_GROUPS)
def inspect(
    grid: Grid,
    every_prosumer: Annotated[bool, typer.Option("--all", help="List every prosumer.")] = False,
    **options: Any,
) -> None:
    """Print a grid's hierarchy, what `run` would assume, and whatever stands in its way."""
    from hadmm_pp.study.inspection import inspection

    net, profiles = read_inputs(grid, options, _GROUPS)
    for part in inspection(net, profiles, options, every_prosumer):
        typer.echo(part)
