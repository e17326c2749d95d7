"""A table of values by time that may have gaps, and its values on the steps that are asked for."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from enum import IntEnum
from typing import NoReturn

import numpy as np
import pandas as pd

from hadmm_pp.io.series.labels import is_price
from hadmm_pp.io.tabular.dates import check_covered
from hadmm_pp.io.tabular.files import MAX_STEPS, check_shape
from hadmm_pp.io.tabular.times import (
    check_steps,
    in_minutes,
    is_night_of_change,
    is_utc,
    localise,
    starts_in_zone,
    steps_from,
)
from hadmm_pp.io.tabular.units import Unit
from hadmm_pp.model.errors import InputError, some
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

    Once it has passed `on_clock`, its rows are sorted and lie whole steps apart.

    Attributes:
        source: Its name in messages.
        ends: Whether the source's times were the ends of the steps. `times` are their starts.
        names: The columns' names.
        values: By row and column, NaN where a cell holds no number.
        where: Names a row by its place in the source.
        cell: Gives the source's text at a row and a column.
        headers: Each column's header as it was written.
        units: The unit that each column was converted from, if it had one.
        remarks: The source's text outside its header and its numbers.
        rank: A table may reach beyond the period of those with a higher rank.
    """

    source: str
    times: pd.DatetimeIndex
    step: pd.Timedelta
    ends: bool
    names: list[str]
    values: np.ndarray
    where: Callable[[int], str]
    cell: Callable[[int, int], str]
    headers: list[str]
    units: list[Unit | None]
    remarks: str = ""
    rank: Rank = Rank.POWER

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
        )

    def take(self, rows: np.ndarray) -> "TimeTable":
        """Keep these rows, in this order."""
        if np.array_equal(rows, np.arange(len(self.times))):
            return self
        where, cell = self.where, self.cell
        return replace(
            self,
            times=self.times[rows],
            values=self.values[rows],
            where=lambda row: where(int(rows[row])),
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
            empty = np.isnan(table.values).all(axis=1)
            if not empty.all():  # exports keep empty rows for the hour that the clocks skip
                skipped = localise(table.times, zones[0]).isna()
                table = table.take(np.flatnonzero(~(empty & skipped)))
            back = self.step if self.ends else pd.Timedelta(0)
            starts = starts_in_zone(table.times + back, back, table.where, zones)
            table = replace(table, times=starts)
        if timezone:
            table = replace(table, times=table.times.tz_convert(timezone))
        table = table.take(np.argsort(table.times.asi8, kind="stable"))
        check_steps(table.times, self.step, table.where)
        return table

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
            note("values_averaged", f"{self.source} is averaged over each step of the profiles")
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
        text = self.cell(row, column)
        fault = f"is {text[:40]!r}, not a finite number" if text else "is empty or NaN"
        more = f", like {bad.sum() - 1} more cells" if bad.sum() > 1 else ""
        raise InputError(
            f"{self.where(row)} ({self.times[row]}): {self.names[column]} {fault}{more}: "
            f"give every step a number, remove the column, or choose another {named('day')}"
            f"{self._if_clocks_change(row)}"
        )

    def refuse_gap(self, row: int) -> NoReturn:
        raise InputError(
            f"{self.where(row)}: there is a gap from {self.times[row - 1]} to {self.times[row]}, "
            f"where other steps are {in_minutes(self.step)}: give every step one row"
            f"{self._if_clocks_change(row)}"
        )

    def _if_clocks_change(self, row: int) -> str:
        if self.times.tz is not None or not is_night_of_change(self.times[[row]]).all():
            return ""
        return f". If the clocks change then, set {named('timezone')} to a name like Europe/Berlin"


class NotCovered(InputError):
    """A table begins too late or ends too early."""


def _hold(price: np.ndarray, times: pd.DatetimeIndex, name: str) -> None:
    """Fill a price that, several times in a row, is given only at the full or half hour."""
    for minutes in (60, 30, 15):
        due = (times.minute % minutes == 0) & (times.second == 0)
        block, given = np.cumsum(due), ~np.isnan(price)
        alone = (np.bincount(block, given) == 1) & (np.bincount(block, given & due) == 1)
        alone &= np.r_[alone[1:], False] | np.r_[False, alone[:-1]]
        if (held := alone[block] & ~given).any():
            price[held] = price[due][block[held] - 1]
            note("values_held", f"{name} is given every {minutes} min: each holds until the next")


def share_clock(zone: object, local: str, zoned: str) -> None:
    """Note that the table `local` is read in the `zone` of the table `zoned`.

    UTC is refused, since times with no zone are local times and UTC does not tell their clock.
    """
    if is_utc(zone):
        raise InputError(
            f"the times of {zoned} are in UTC, and those of {local} have no zone: set "
            f"{named('timezone')} to theirs, such as Europe/Berlin or UTC"
        )
    note("shared_time_zone", f"the times of {local} have no zone: using the clock of {zoned}")


def on_one_clock(tables: Sequence[TimeTable], beside: Sequence[TimeTable] = ()) -> list[TimeTable]:
    """Give each table that has no zone the zone of another table, or of one `beside` them.

    A local zone is preferred to UTC.
    """
    zoned = [table for table in (*tables, *beside) if table.times.tz is not None]
    if not zoned:
        return list(tables)
    clock, placed = min(zoned, key=lambda table: is_utc(table.times.tz)), []
    for table in tables:
        if table.times.tz is None:
            share_clock(clock.times.tz, table.source, clock.source)
            table = table.on_clock(clock.times.tz)
            _check_changes_alike(table, clock)
        placed.append(table)
    return placed


def _check_changes_alike(table: TimeTable, clock: TimeTable) -> None:
    """Refuse times that skip an hour in spring, beside a clock that does not."""
    after = table.times[1:][np.diff(table.times.asi8) == (table.step + _HOUR).value]
    after = after[is_night_of_change(after) & (after > clock.times[0]) & (after < clock.times[-1])]
    if len(after) and clock.times[0].dst() is None:
        raise InputError(
            f"{table.source} changes to summer time on {after[0].date()}, and {clock.source} "
            f"does not: set {named('timezone')} to a name like Europe/Berlin"
        )


def joined(tables: Sequence[TimeTable], days: tuple[date, date] | None = None) -> pd.DataFrame:
    """The tables side by side on steps that fit them all, cut to `days`.

    Tables with the same columns follow one another in time.
    """
    tables = on_one_clock(tables)
    return side_by_side(tables, _shared_steps(_grouped(tables), days))


def side_by_side(
    tables: Sequence[TimeTable], index: pd.DatetimeIndex, days_later: int = 0
) -> pd.DataFrame:
    """All columns of the tables on these steps. `days_later` is that of `TimeTable.on`."""
    tables = [_for_profiles(table, index.tz, days_later) for table in tables]
    frames = [_in_sequence(group, index, days_later) for group in _grouped(tables)]
    return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1).set_axis(index)


def _for_profiles(table: TimeTable, zone: object, days_later: int) -> TimeTable:
    """Put a table on the clock of profiles whose times are in `zone`, which may be None."""
    if zone is None and table.times.tz is not None:
        share_clock(table.times.tz, "the profiles", table.source)
    elif zone is not None and table.times.tz is None:
        share_clock(zone, table.source, "the profiles")
        # Prices of another date are matched by the time of day, so they may ignore summer time.
        with suppress(*[InputError] if days_later else []):
            return table.on_clock(zone)
    return table


def _grouped(tables: Sequence[TimeTable]) -> list[list[TimeTable]]:
    """Group the tables that have the same columns. No column may be in two groups."""
    groups: dict[frozenset[str], list[TimeTable]] = defaultdict(list)
    for table in tables:
        groups[frozenset(table.names)].append(table)
    names = pd.Index([name for group in groups.values() for name in group[0].names])
    if names.has_duplicates:
        twice = names[names.duplicated()].unique()
        owners = some(table.source for table in tables if twice[0] in table.names)
        raise InputError(f"the column {some(twice)} appears more than once, in {owners}: keep one")
    return list(groups.values())


def _rank(table: TimeTable) -> Rank:
    if all(name.startswith(("price.", "bus.", "target.")) for name in table.names):
        return min(table.rank, Rank.PRICES_OR_LIMITS)
    return table.rank


def _shared_steps(
    groups: list[list[TimeTable]], days: tuple[date, date] | None
) -> pd.DatetimeIndex:
    """The steps of the period that the tables of the highest rank span, cut to `days`."""
    tables = [table for group in groups for table in group]
    zone = min((table.times.tz for table in tables), key=is_utc)
    starts = [min(table.times[0] for table in group) for group in groups]
    ends = [max(table.times[-1] + table.step for table in group) for group in groups]
    ranks = [_rank(group[0]) for group in groups]
    leading = [i for i, rank in enumerate(ranks) if rank == max(ranks)]
    start, end = min(starts[i] for i in leading), max(ends[i] for i in leading)
    start, step = start.tz_convert(zone) if zone else start, _fitting_step(tables)
    count = (end.value - start.value) // step.value
    if days is not None:
        start, count = _on_days(start, step, count, days)
    end = start.value + count * step.value
    for group, first, last in zip(groups, starts, ends, strict=True):
        if first > start or last.value < end:
            raise InputError(
                f"{some(table.source for table in group)} runs from {first} to {last}, but other "
                f"profiles from {start} to {pd.Timestamp(end, tz=zone)}: add the rows that it "
                f"lacks, or set {named('day')} to days that all cover"
            )
    if count > MAX_STEPS > 2 * sum(len(table.times) for table in tables):  # as by a mistyped year
        table = max(tables, key=lambda table: np.diff(table.times.asi8).max(initial=0))
        table.refuse_gap(int(np.diff(table.times.asi8).argmax()) + 1)
    check_shape(some(t.source for t in tables), count, sum(len(g[0].names) for g in groups))
    if longer := [table.source for table in tables if table.step > step]:
        note(
            "values_held",
            f"{some(longer)} has longer steps: its values are repeated every {in_minutes(step)}",
        )
    return steps_from(start, step, count)


def _fitting_step(tables: list[TimeTable]) -> pd.Timedelta:
    """The longest step that divides those of all tables, so that no peak is averaged away."""
    shifts = (table.times[0].value - tables[0].times[0].value for table in tables)
    step = pd.Timedelta(math.gcd(*shifts, *(table.step.value for table in tables)))
    if step < min(pd.Timedelta(minutes=5), *(table.step for table in tables)):
        spans = some(f"{t.source} has {in_minutes(t.step)} from {t.times[0]}" for t in tables)
        raise InputError(f"the steps of the profiles do not fall on one another: {spans}")
    return step


def _on_days(
    start: pd.Timestamp, step: pd.Timedelta, count: int, days: tuple[date, date]
) -> tuple[pd.Timestamp, int]:
    """Cut `count` steps from `start` to those that begin on `days`. Give both values anew."""
    last = pd.Timestamp(start.value + (count - 1) * step.value, tz=start.tz)
    check_covered(start.date(), last.date(), days)
    midnights = pd.DatetimeIndex([days[0], days[1] + timedelta(1)]).as_unit("ns")
    if start.tz is not None:
        midnights = localise(midnights, start.tz, skipped="shift_forward")
    before, after = (-((start.value - time.value) // step.value) for time in midnights)
    first, stop = max(before, 0), min(after, count)
    if stop <= first:
        raise InputError(f"no step of the profiles begins on {days[0]}")
    start += first * step
    if before < 0 or after > count:
        span = f"from {start:%Y-%m-%d %H:%M} to {start + (stop - first) * step:%Y-%m-%d %H:%M}"
        note("part_of_day", f"the profiles cover the days only {span}", caveat=f"only {span}")
    return start, stop - first


def _in_sequence(tables: list[TimeTable], index: pd.DatetimeIndex, days_later: int) -> pd.DataFrame:
    """Chain tables with the same columns. Exactly one of them must cover each step."""
    if len(tables) == 1:
        return tables[0].on(index, days_later)
    covered = np.array([table.covers(index, days_later) for table in tables])
    if (wrong := covered.sum(axis=0) != 1).any():
        step = int(wrong.argmax())
        fault = "more than once: keep one" if covered[:, step].any() else "in none of them"
        raise InputError(
            f"{some(table.source for table in tables)} have the same columns, and "
            f"{some(tables[0].names, 3)} at {index[step]} is given {fault}"
        )
    spans = sorted(
        (steps.argmax(), steps.sum(), i) for i, steps in enumerate(covered) if steps.any()
    )
    parts = [tables[i].on(index[first : first + count], days_later) for first, count, i in spans]
    return pd.concat(parts).set_axis(index)
