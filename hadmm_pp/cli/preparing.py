"""The commands that help to prepare a run: `grids`, `inspect` and `template`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from hadmm_pp.cli.inputs import Inputs
from hadmm_pp.cli.options import READ, command
from hadmm_pp.io.folders import write_new_file
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import printing_routine
from hadmm_pp.model.options import GridLimits, GridModel, ScenarioOptions

_CSV = Path("profiles.csv")


def grids() -> None:
    """List the benchmark grids that can be named in place of a file."""
    from hadmm_pp.io.catalogue import catalogue

    table = catalogue()
    width = max(map(len, table.index))
    for name, description in table.description.items():
        typer.echo(f"{name:<{width}}  {description}")


@command(*READ, ScenarioOptions, GridLimits, GridModel, first=("profiles", "prices", "map", "day"))
def inspect(
    inputs: Inputs,
    every_prosumer: Annotated[
        bool, typer.Option("--all", help="List every prosumer and series.")
    ] = False,
) -> None:
    """Print what the tables hold, a grid's hierarchy, and whatever stands in the way of a run."""
    from hadmm_pp.study.inspection import inspection

    with printing_routine(True):  # what a run would assume is what the user came for
        net, profiles = inputs.read()
        for part in inspection(net, profiles, inputs.options, every_prosumer):
            typer.echo(part)


@command()
def template(
    inputs: Inputs,
    out: Annotated[Path, typer.Option(help="A new .csv or .xlsx file, or its folder.")] = _CSV,
    day: Annotated[str | None, typer.Option(help="Its date, or FROM..TO.")] = None,
    step_minutes: Annotated[float, typer.Option(help="The length of a step.")] = 15,
    heat_pumps: Annotated[Path | None, typer.Option(help="A table of heat pumps.")] = None,
) -> None:
    """Write a table of profiles for a grid, to fill in and give as --profiles."""
    from hadmm_pp.io.tabular.tables import write_csv
    from hadmm_pp.io.template import template

    path = out if out.suffix.lower() in (".csv", ".xlsx") else out / _CSV
    if path.exists():
        raise InputError(f"{path} exists, and may be filled in: remove it, or give another --out")
    if heat_pumps:
        inputs.options["heat_pumps"] = [heat_pumps]
    net, _ = inputs.read()
    table = template(net, day, step_minutes)
    if path.suffix.lower() == ".csv":
        write_new_file(path, partial(write_csv, table))
    elif table.shape[1] < 2**14 and len(table) < 2**20:
        write_new_file(path, partial(table.to_excel, engine="openpyxl"))
    else:
        raise InputError("the table is too large for a workbook: write a .csv file")
    typer.echo(
        f"written to {path}: {len(table)} steps and {table.shape[1]} columns, in kW, kvar and "
        "EUR/MWh. They hold the net's own values and made-up prices: replace them with yours"
    )
