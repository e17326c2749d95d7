"""NEM12, the Australian market's format for interval meters.

A record 200 names a meter's register, its unit and its step. Each record 300 below it is a day.
"""

import math
from datetime import timedelta, timezone

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts.long_table import unstacked
from hadmm_pp.io.layouts.named_series import Cell, NamedSeries
from hadmm_pp.io.layouts.time_column import TimeColumn
from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.io.tabular.numbers import to_numbers
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

_MARKET_TIME = timezone(timedelta(hours=10))
_MINUTES = ("1", "5", "10", "15", "30", "60")


def fits(cells: TextTable) -> bool:
    top = [cells.cell(row, 0) for row in range(min(len(cells), 12))]
    return ("200", "300") in zip(top, top[1:], strict=False)  # noqa: RUF007


def read(cells: TextTable) -> NamedSeries:
    records = np.asarray(cells.column(0))
    rows, registers = np.flatnonzero(records == "300"), np.flatnonzero(records == "200")
    labels, lengths = zip(*(_register(cells, row) for row in registers.tolist()), strict=True)
    owner, days = np.searchsorted(registers, rows) - 1, cells.take(rows)
    dates = pd.to_datetime(np.asarray(days.column(1)), format="%Y%m%d", errors="coerce")
    if (wrong := dates.isna() | (owner < 0)).any():
        raise InputError(
            f"{days.where(int(wrong.argmax()))}: this record 300 has no date or no 200"
        )

    minutes, step = np.array(lengths)[owner], math.gcd(*lengths)
    count, is_energy = 1440 // step, np.char.endswith(np.char.lower(labels), "h]")
    values, flaws = np.empty((len(days), count)), dict[int, str]()
    for length in set(minutes.tolist()):
        alike, parts = np.flatnonzero(minutes == length), length // step
        read = to_numbers(days.take(alike), list(range(2, 3 + 1440 // length)), ".")
        shares = np.where(is_energy[owner[alike]], parts, 1)[:, None]
        values[alike] = np.repeat(read[:, :-1] / shares, parts, axis=1)
        for day in alike[np.isfinite(read[:, -1]) | np.isnan(read[:, -2])].tolist():
            values[day], flaws[day] = np.nan, f"lacks one value for each {length} min: mend it"
    for day, (row, length) in enumerate(zip(rows.tolist(), minutes.tolist(), strict=True)):
        for first, last in _null_intervals(cells, row, 1440 // length):
            values[day, (first - 1) * length // step : last * length // step] = np.nan
            flaws[day] = "has the quality N, for no data: download it again"

    def cell(row: int, _: int) -> Cell:
        day, at = divmod(row, count)
        text = "" if day in flaws else days.cell(day, 2 + at * step // minutes[day])
        return Cell(days.where(day), text, flaws.get(day, ""))

    note(
        "nem12_times",
        f"{cells.source} is NEM12: its times are market time, UTC+10 all year",
        routine=True,
    )
    since = np.tile(np.arange(count) * np.timedelta64(step, "m"), len(days))
    time = TimeColumn((dates.repeat(count) + since).tz_localize(_MARKET_TIME), "", "start")
    series, names = pd.factorize(np.array(labels)[owner])
    stacked = NamedSeries(
        cells.source, "NEM12", time, [""], values.reshape(-1, 1), cell, holds="steps"
    )
    return unstacked(stacked, series.repeat(count), names.tolist())


def _register(cells: TextTable, row: int) -> tuple[str, int]:
    """The name and the minutes of a record 200."""
    nmi, suffix, unit, minutes = (cells.cell(row, column) for column in (1, 4, 7, 8))
    if minutes.lstrip("0") not in _MINUTES:
        raise InputError(f"{cells.where(row)}: {minutes!r} is no interval length of NEM12")
    return f"{nmi} {suffix} [{unit}]", int(minutes)


def _null_intervals(cells: TextTable, row: int, count: int) -> list[tuple[int, int]]:
    """The first and last intervals without data, by a record 300 and the records 400 below it."""
    spans = [(1, count)] if cells.cell(row, 2 + count) == "N" else []
    while (row := row + 1) < len(cells) and cells.cell(row, 0) == "400":
        first, last, quality = (cells.cell(row, column) for column in (1, 2, 3))
        if quality == "N" and first.isdecimal() and last.isdecimal():
            spans.append((int(first), int(last)))
    return spans
