"""`hadmm-pp hosting`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import READ, Grid, command
from hadmm_pp.cli.progress import bar
from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import HOSTING
from hadmm_pp.model.notes import stored
from hadmm_pp.model.options import (
    DeviceLimits,
    GridLimits,
    GridModel,
    ScenarioOptions,
    Solving,
    TapControl,
)

_GROUPS = (*READ, ScenarioOptions, GridLimits, GridModel, TapControl, DeviceLimits, Solving)


@command(*_GROUPS)
def hosting(
    grid: Grid,
    out: Annotated[Path | None, typer.Option(help="A folder for the results.")] = None,
    **options: Any,
) -> None:
    """Find the most PV that keeps every limit, and the fewest batteries that clear a scenario.

    Choose the days with `--day DATE` or `--day FROM..TO`.
    """
    with bar("reading the grid") as update:
        from hadmm_pp.io.results import FORMAT_VERSION, write_json
        from hadmm_pp.io.tabular.tables import write_csv
        from hadmm_pp.study.hosting import hosting as search

        net, profiles = read_inputs(grid, options, _GROUPS, writes=(out, HOSTING) if out else None)
        found = search(net, profiles, progress=lambda text: update(text, None), **options)
    typer.echo(found)
    if out:
        batteries = None if math.isnan(found.battery_multiple) else found.battery_multiple
        summary = {
            "format_version": FORMAT_VERSION,
            "battery_multiple": batteries,
            **stored(found.notes),
        }
        with staged(out, HOSTING) as scratch:
            write_csv(found.pv, scratch / HOSTING.files[0])
            write_json(summary, scratch / HOSTING.files[1])
