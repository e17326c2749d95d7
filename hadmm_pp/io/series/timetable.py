"""A table of values by time that may have gaps, and its values on the steps that are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from enum import IntEnum
from typing import NoReturn

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts.named_series import Cells
from hadmm_pp.io.series.labels import is_price
from hadmm_pp.io.tabular.times import (
    in_minutes,
    is_night_of_change,
    is_utc,
    localise,
    starts_in_zone,
    steps_from,
)
from hadmm_pp.io.tabular.units import Unit
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_HOUR = pd.Timedelta(hours=1)


class Rank(IntEnum):
    """What a table holds. Of joined tables, those of the highest rank set the period."""

    FROM_NET = 0
    PRICES_OR_LIMITS = 1
    WEATHER = 2
    POWER = 3


@dataclass(frozen=True)
class TimeTable:
    """A table of values by time. A gap or a repeated time is an error only where it is used.

    Once it is read, its rows are sorted and lie whole steps apart.

    Attributes:
        source: Its name in messages.
        layout: The source's layout, in words.
        ends: Whether the source's times were the ends of the steps. `times` are their starts.
        names: The columns' names.
        values: By row and column, NaN where a cell holds no number.
        cell: Gives the origin of the value at a row and a column.
        headers: Each column's header as it was written.
        units: The unit that each column was converted from, if it had one.
        sources: The source by which `map` took each column, if it did.
        remarks: The source's text outside its header and its numbers.
        rank: A table may reach beyond the period of those with a higher rank.
    """

    source: str
    layout: str
    times: pd.DatetimeIndex
    step: pd.Timedelta
    ends: bool
    names: list[str]
    values: np.ndarray
    cell: Cells
    headers: list[str]
    units: list[Unit | None]
    sources: list[str]
    remarks: str = ""
    rank: Rank = Rank.POWER

    def where(self, row: int) -> str:
        """Name a row by its place in the source."""
        return self.cell(row, int(np.argmax([*np.isfinite(self.values[row]), False]))).where

    def select(self, columns: Sequence[int], names: Sequence[str] | None = None) -> "TimeTable":
        """Keep these columns, perhaps under other names. One may be taken several times."""
        cell = self.cell  # a closure over `self` would keep its values in memory
        whole = np.array_equal(columns, np.arange(len(self.names)))
        return replace(
            self,
            names=[self.names[i] for i in columns] if names is None else list(names),
            values=self.values if whole else self.values[:, columns],
            cell=lambda row, column: cell(row, columns[column]),
            headers=[self.headers[i] for i in columns],
            units=[self.units[i] for i in columns],
            sources=[self.sources[i] for i in columns],
        )

    def take(self, rows: np.ndarray) -> "TimeTable":
        """Keep these rows, in this order."""
        if np.array_equal(rows, np.arange(len(self.times))):
            return self
        cell = self.cell
        return replace(
            self,
            times=self.times[rows],
            values=self.values[rows],
            cell=lambda row, column: cell(int(rows[row]), column),
        )

    def on_clock(self, timezone: object, stated: Sequence[object] = ()) -> "TimeTable":
        """Sort the rows, and put their times into `timezone`, if that is given.

        Times with no zone are read in one of those that the header has `stated`, or in `timezone`.
        """
        table, zones = self, stated or ([timezone] if timezone else [])
        if self.times[0] > self.times[-1]:  # so that a repeated hour keeps its order
            table = self.take(np.arange(len(self.times))[::-1])
        if self.times.tz is None and zones:
            table = _without_skipped_hour(table, zones[0])
            back = self.step if self.ends else pd.Timedelta(0)
            starts = starts_in_zone(table.times + back, back, table.where, zones)
            table = replace(table, times=starts)
        if timezone:
            table = replace(table, times=table.times.tz_convert(timezone))
        return table.take(np.argsort(table.times.asi8, kind="stable"))

    def on(self, index: pd.DatetimeIndex, days_later: int = 0) -> pd.DataFrame:
        """The values on other steps: a value holds for its step, and shorter steps are averaged.

        With `days_later`, they are those at the same time of day, so many days later.
        """
        step, length = pd.Timedelta(index.freq).value, self.step.value
        if (outside := ~self.covers(index, days_later)).any():
            at = index[outside][0]
            day = f", which stands for {at.date() + timedelta(days_later)}" if days_later else ""
            raise NotCovered(
                f"{self.source} runs from {self.times[0]} to {self.times[-1]}, "
                f"so the step at {at} has none of its values{day}"
            )
        offset = self._offsets(index, days_later)
        first, last = offset // length, (offset + step - 1) // length
        start = int(first.min())
        values = self._steps(start, int(last.max()) + 1)
        if (first != last).any():
            total = np.vstack([np.zeros(len(self.names)), values.cumsum(axis=0)])

            def until(time: np.ndarray) -> np.ndarray:
                row = np.minimum(time // length - start, len(values) - 1)
                return (
                    total[row] + ((time - (row + start) * length) / length)[:, None] * values[row]
                )

            values = ((until(offset + step) - until(offset)) * (length / step)).round(10)
            note(
                "values_averaged",
                f"{self.source} is averaged over each step of the profiles",
                routine=True,
            )
        elif len(first) != len(values) or (np.diff(first) != 1).any():
            values = values[first - start]
        return pd.DataFrame(values, index, pd.Index(self.names, dtype=object), copy=False)

    def covers(self, index: pd.DatetimeIndex, days_later: int) -> np.ndarray:
        """Tell for each step of `index` whether it lies within the table's period."""
        offset, step = self._offsets(index, days_later), pd.Timedelta(index.freq).value
        return (offset >= 0) & (offset + step <= (self.times[-1] - self.times[0] + self.step).value)

    def _offsets(self, index: pd.DatetimeIndex, days_later: int) -> np.ndarray:
        """The nanoseconds from the table's first row to each time of `index`."""
        zone = self.times.tz
        if (index.tz is None) == (zone is None) and not days_later:
            return index.asi8 - self.times.asi8[0]
        if zone is not None and is_utc(index.tz):
            index = index.tz_convert(zone)
        wall = index.tz_localize(None) + pd.Timedelta(days=days_later)
        if zone is not None:
            wall = localise(wall, index.tz or zone if is_utc(zone) else zone, skipped=-_HOUR)
        return wall.asi8 - self.times.asi8[0]

    def _steps(self, start: int, stop: int) -> np.ndarray:
        """The values of the table's steps `start` to `stop`. Refuse a gap, a repeat or a NaN."""
        numbers = (self.times.asi8 - self.times.asi8[0]) // self.step.value
        low, high = np.searchsorted(numbers, [start, stop])
        if (twice := np.diff(numbers[low:high]) == 0).any():
            row = int(low + twice.argmax() + 1)
            raise InputError(
                f"{self.where(row)}: the time {self.times[row]} appears twice: remove one row"
                f"{self._if_clocks_change(row)}"
            )
        if high - low == stop - start and np.isfinite(self.values[low:high]).all():
            whole = high - low == len(numbers)
            return self.values if whole else self.values[low:high].copy()
        margin = 2 * (_HOUR // self.step)  # `_hold` needs the neighbouring hours
        wanted = np.arange(max(start - margin, 0), min(stop + margin, numbers[-1] + 1))
        rows = np.searchsorted(numbers, wanted)
        present = numbers[rows] == wanted
        values = np.where(present[:, None], self.values[rows], np.nan)
        times = steps_from(self.times[0] + int(wanted[0]) * self.step, self.step, len(wanted))
        for column, name in enumerate(self.names):
            if is_price(name):
                _hold(values[:, column], times, name)
        used = slice(start - wanted[0], stop - wanted[0])
        if not (bad := ~np.isfinite(values[used])).any():
            return values[used]
        step, column = divmod(int(bad.argmax()), len(self.names))
        row = int(rows[used][step])
        if not present[used][step]:
            self.refuse_gap(row)
        where, text, flaw = self.cell(row, column)
        if not flaw:
            fault = f"is {text[:40]!r}, not a finite number" if text else "is empty or NaN"
            more = f", like {bad.sum() - 1} more cells" if bad.sum() > 1 else ""
            flaw = f"{fault}{more}: give every step a number"
        name = self.headers[column] if self.sources[column] else self.names[column]
        raise InputError(
            f"{where} ({self.times[row]}): {name} {flaw}, leave the series out by "
            f"{named('map')}, or choose another {named('day')}{self._if_clocks_change(row)}"
        )

    def refuse_gap(self, row: int) -> NoReturn:
        raise InputError(
            f"{self.where(row)}: there is a gap from {self.times[row - 1]} to {self.times[row]}, "
            f"where other steps are {in_minutes(self.step)}: give every step one row, or choose "
            f"another {named('day')}{self._if_clocks_change(row)}"
        )

    def _if_clocks_change(self, row: int) -> str:
        days = self.times[max(row - 1, 0) : row + 1]  # counted hours go wrong at the day's end
        if self.times.tz is not None or not is_night_of_change(days.normalize()).any():
            return ""
        return f". If the clocks change then, set {named('timezone')} to a name like Europe/Berlin"


class NotCovered(InputError):
    """A table begins too late or ends too early."""


def _without_skipped_hour(table: TimeTable, zone: object) -> TimeTable:
    """Exports keep rows for the hour that the clocks skip: empty, or zeros amid other values."""
    empty = ~np.isfinite(table.values).any(axis=1)
    if empty.all() or not (skipped := localise(table.times, zone).isna()).any():
        return table
    zero = ~np.nan_to_num(table.values, neginf=0).any(axis=1)
    beside = ~skipped & (np.roll(skipped, 1) | np.roll(skipped, -1))
    return table.take(np.flatnonzero(~(skipped & (empty if zero[beside].any() else zero))))


def _hold(price: np.ndarray, times: pd.DatetimeIndex, name: str) -> None:
    """Fill a price that, several times in a row, is given only at the full or half hour."""
    for minutes in (60, 30, 15):
        due = (times.minute % minutes == 0) & (times.second == 0)
        block, given = np.cumsum(due), ~np.isnan(price)
        alone = (np.bincount(block, given) == 1) & (np.bincount(block, given & due) == 1)
        alone &= np.r_[alone[1:], False] | np.r_[False, alone[:-1]]
        if (held := alone[block] & ~given).any():
            price[held] = price[due][block[held] - 1]
            note(
                "values_held",
                f"{name} is given every {minutes} min: each holds until the next",
                routine=True,
            )
