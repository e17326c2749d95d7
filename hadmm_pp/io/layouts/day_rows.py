"""A row for each day, with a column for each of its steps."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts.named_series import Cell, NamedSeries
from hadmm_pp.io.layouts.time_column import TimeColumn
from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.io.tabular.dates import DEFAULT_DAY, interval_starts, parse_times, time_kind
from hadmm_pp.io.tabular.numbers import to_numbers
from hadmm_pp.io.tabular.units import split_unit

_DAY = pd.Timedelta(days=1)
_STEPS_IN_A_DAY = (24, 48, 96, 144, 288)
_NUMBERED = re.compile(
    r"(?:h|he|hh|hr|hour|hora|ora|p|sp|period|interval)?[ _]?(\d+(?:\.\d+)?)h?", re.I
)


@dataclass(frozen=True)
class DaySteps:
    """The `columns` of a day's steps, and their times `since` midnight, which are their `marks`."""

    columns: list[int]
    since: pd.TimedeltaIndex
    marks: str | None
    unit: str = ""

    @classmethod
    def of(cls, header: list[str]) -> Self | None:
        """From times of day, or from numbers that count through a day, if a header has them."""
        if not 24 <= len(header) < 1500:
            return None
        stems = [split_unit(name)[0] for name in header]
        if len(columns := [i for i, stem in enumerate(stems) if time_kind(stem) == "clock"]) > 22:
            clocks = [stems[i] for i in columns]
            starts = interval_starts(clocks)
            stamps = [f"{DEFAULT_DAY} {clock}" for clock in starts or clocks]
            since = parse_times(stamps, lambda _: "the header", None)[0] - pd.Timestamp(DEFAULT_DAY)
            if not since.is_monotonic_increasing:
                return None
            marks = "start" if starts or not since[0] else "end" if since[-1] == _DAY else None
        else:
            found = {i: float(m[1]) for i, s in enumerate(stems) if (m := _NUMBERED.fullmatch(s))}
            columns, numbers = list(found), np.array(list(found.values()))
            if len(found) not in _STEPS_IN_A_DAY or np.ptp(np.diff(numbers)) or numbers[0] > 1:
                return None
            marks = "end" if numbers[0] else "start"
            since = pd.to_timedelta(
                (np.arange(len(found)) + bool(numbers[0])) * (_DAY / len(found))
            )
        return cls(columns, since, marks, header[columns[0]][len(stems[columns[0]]) :].strip())

    def rows(self, cells: TextTable, days: TimeColumn, decimal: str | None) -> NamedSeries:
        """A row for each step of each day."""
        count = len(self.columns)
        times = days.times.repeat(count) + np.tile(self.since, len(cells))

        def cell(row: int, _: int) -> Cell:
            return Cell(
                cells.where(row // count), cells.cell(row // count, self.columns[row % count])
            )

        values = to_numbers(cells, self.columns, decimal).reshape(-1, 1)
        time = replace(days, times=times, marks=self.marks)
        return NamedSeries(cells.source, "a row for each day", time, [self.unit], values, cell)
