"""`hadmm-pp template`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import Grid, command
from hadmm_pp.io.folders import write_new_file
from hadmm_pp.model.errors import InputError


@command()
def template(
    grid: Grid,
    out: Annotated[Path, typer.Option(help="A new .csv or .xlsx file, or its folder.")] = Path(
        "profiles.csv"
    ),
    day: Annotated[str | None, typer.Option(help="Its date, or FROM..TO.")] = None,
    step_minutes: Annotated[float, typer.Option(help="The length of a step.")] = 15,
    heat_pumps: Annotated[Path | None, typer.Option(help="A table of heat pumps.")] = None,
) -> None:
    """Write a table of profiles for a grid, to fill in and give as --profiles."""
    from hadmm_pp.io.tabular.tables import write_csv
    from hadmm_pp.io.template import template as table_for

    path = out if out.suffix.lower() in (".csv", ".xlsx") else out / "profiles.csv"
    if path.exists():
        raise InputError(f"{path} exists, and may be filled in: remove it, or give another --out")
    net, _ = read_inputs(grid, {"heat_pumps": [heat_pumps]} if heat_pumps else {}, ())
    table = table_for(net, day, step_minutes)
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
