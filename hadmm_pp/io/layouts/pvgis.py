"""The hourly output of PVGIS, the European Commission's calculator of PV yield."""

import re

import pandas as pd

from hadmm_pp.io.layouts.named_series import Cell, NamedSeries
from hadmm_pp.io.layouts.time_column import TimeColumn
from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.io.tabular.numbers import to_numbers
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note


def fits(cells: TextTable) -> bool:
    return {"t2m", "ws10m"} <= {name.lower() for name in cells.header}


def read(cells: TextTable, times: pd.DatetimeIndex, decimal: str | None) -> NamedSeries:
    """The plant's power, under a header that keeps its rating."""
    header = [name.lower() for name in cells.header]
    if "p" not in header:
        raise InputError(
            f"{cells.source} is from PVGIS, but has no column P: download hourly data with PV power"
        )
    rating, power = re.search(r"\(kWp\):\W*(\d+([.,]\d+)?)", cells.titles), header.index("p")
    size = f" {float(rating[1].replace(',', '.')):g} kWp" if rating else ""
    # Each hour is stamped with the minute at which the satellite saw the place.
    note(
        "pvgis_times",
        f"{cells.source} is from PVGIS: each row stands for the UTC hour in which its time lies",
        routine=True,
    )
    hours = (times.tz_localize("UTC") if times.tz is None else times).floor("h")
    return NamedSeries(
        source=cells.source,
        layout="PVGIS",
        time=TimeColumn(hours, "", "start"),
        headers=[f"PVGIS{size} [W]"],
        values=to_numbers(cells, [power], decimal),
        cell=lambda row, _: Cell(cells.where(row), cells.cell(row, power)),
        is_weather=True,
    )
