"""A table of values by time that may have gaps, and its values on the steps that are asked for."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import NoReturn

import numpy as np
import pandas as pd

from hadmm_pp.io.series.labels import is_price
from hadmm_pp.io.tabular.dates import check_covered
from hadmm_pp.io.tabular.files import MAX_STEPS, check_shape
from hadmm_pp.io.tabular.times import in_minutes, is_utc, localise, steps_from
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class TimeTable:
    """Sorted rows that lie whole steps apart. A gap or a repeat matters only where it is used.

    Attributes:
        source: Its name in messages.
        names: The columns' names.
        values: By row and column, NaN where a cell holds no number.
        where: Names a row by its place in the source.
        cell: The text at a row and one of `positions`.
        positions: Each column's place in the source.
        currencies: Those that the source states, by column name, or under "" for all.
    """

    source: str
    times: pd.DatetimeIndex
    step: pd.Timedelta
    names: list[str]
    values: np.ndarray
    where: Callable[[int], str]
    cell: Callable[[int, int], str]
    positions: np.ndarray
    currencies: dict[str, set[str]]

    def select(self, columns: Sequence[int], names: Sequence[str] | None = None) -> "TimeTable":
        """Some columns, perhaps under other names. One may be taken several times."""
        kept, old = np.array(columns, int), [self.names[column] for column in columns]
        whole = np.array_equal(kept, np.arange(len(self.names)))
        names = old if names is None else list(names)
        renamed = dict(zip(old, names, strict=True)) | {"": ""}
        return replace(
            self,
            names=names,
            values=self.values if whole else self.values[:, kept],
            positions=self.positions[kept],
            currencies={renamed[n]: own for n, own in self.currencies.items() if n in renamed},
        )

    def on(self, index: pd.DatetimeIndex, days_later: int = 0) -> pd.DataFrame:
        """The values on other steps: a value holds for its step, and shorter steps are averaged.

        With `days_later`, they are those at the same time of day, so many days later.
        """
        step, own = pd.Timedelta(index.freq).value, self.step.value
        offset = self._offsets(index, days_later)
        if (outside := ~self._covers(offset, step)).any():
            at = index[outside][0]
            day = f", which stands for {at.date() + timedelta(days_later)}" if days_later else ""
            raise NotCovered(
                f"{self.source} runs from {self.times[0]} to {self.times[-1]}, "
                f"so the step at {at} has none of its values{day}"
            )
        first, last = offset // own, (offset + step - 1) // own
        start = int(first.min())
        values = self._steps(start, int(last.max()) + 1)
        if (first != last).any():
            total = np.vstack([np.zeros(len(self.names)), values.cumsum(axis=0)])

            def until(time: np.ndarray) -> np.ndarray:
                row = np.minimum(time // own - start, len(values) - 1)
                return total[row] + ((time - (row + start) * own) / own)[:, None] * values[row]

            values = ((until(offset + step) - until(offset)) * (own / step)).round(10)
            note("values_averaged", f"{self.source} is averaged over each step of the profiles")
        elif len(first) != len(values) or (np.diff(first) != 1).any():
            values = values[first - start]
        return pd.DataFrame(values, index, pd.Index(self.names, dtype=object), copy=False)

    def covers(self, index: pd.DatetimeIndex, days_later: int) -> np.ndarray:
        """Which of these steps lie between its first and its last row."""
        return self._covers(self._offsets(index, days_later), pd.Timedelta(index.freq).value)

    def _covers(self, offset: np.ndarray, step: int) -> np.ndarray:
        return (offset >= 0) & (offset + step <= (self.times[-1] - self.times[0] + self.step).value)

    def _offsets(self, index: pd.DatetimeIndex, days_later: int) -> np.ndarray:
        """The nanoseconds from its first row to each of these times."""
        zone = self.times.tz
        if (index.tz is None) != (zone is None):
            note(
                "shared_time_zone",
                f"only one of {self.source} and the other input has a time zone: both are read as "
                f"{index.tz or zone} time. If that is wrong, set {named('timezone')}",
            )
        elif not days_later:
            return index.asi8 - self.times.asi8[0]
        wall = index.tz_localize(None) + pd.Timedelta(days=days_later)
        if zone is not None:
            wall = localise(wall, index.tz or zone if is_utc(zone) else zone, skipped=-_HOUR)
        return wall.asi8 - self.times.asi8[0]

    def _steps(self, start: int, stop: int) -> np.ndarray:
        """The values of its own steps `start` to `stop`, which must all be finite."""
        numbers = (self.times.asi8 - self.times.asi8[0]) // self.step.value
        low, high = np.searchsorted(numbers, [start, stop])
        if (twice := np.diff(numbers[low:high]) == 0).any():
            row = int(low + twice.argmax() + 1)
            raise InputError(
                f"{self.where(row)}: the time {self.times[row]} appears twice: remove one row"
            )
        if high - low == stop - start and np.isfinite(self.values[low:high]).all():
            whole = high - low == len(numbers)
            return self.values if whole else self.values[low:high].copy()
        margin = 2 * (_HOUR // self.step)  # hourly prices show by their neighbours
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
        text = self.cell(row, int(self.positions[column]))
        fault = f"is {text[:40]!r}, not a finite number" if text else "is empty or NaN"
        more = f", like {bad.sum() - 1} more cells" if bad.sum() > 1 else ""
        raise InputError(
            f"{self.where(row)} ({self.times[row]}): {self.names[column]} {fault}{more}: "
            f"give every step a number, remove the column, or choose another {named('day')}"
        )

    def refuse_gap(self, row: int) -> NoReturn:
        raise InputError(
            f"{self.where(row)}: there is a gap from {self.times[row - 1]} to {self.times[row]}, "
            f"where other steps are {in_minutes(self.step)}: give every step one row"
        )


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


def joined(tables: Sequence[TimeTable], days: tuple[date, date] | None = None) -> pd.DataFrame:
    """The tables side by side on the shortest of their steps, over the time that all cover.

    Tables with the same columns follow one another in time. `days` cuts the result.
    """
    return side_by_side(tables, _shared_steps(_grouped(tables), days))


def side_by_side(
    tables: Sequence[TimeTable], index: pd.DatetimeIndex, days_later: int = 0
) -> pd.DataFrame:
    """All columns of the tables on these steps. `days_later` is that of `TimeTable.on`."""
    frames = [_in_sequence(group, index, days_later) for group in _grouped(tables)]
    return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1).set_axis(index)


def _grouped(tables: Sequence[TimeTable]) -> list[list[TimeTable]]:
    if len(tables) == 1 and len(set(tables[0].names)) == len(tables[0].names):
        return [list(tables)]
    groups: dict[frozenset[str], list[TimeTable]] = defaultdict(list)
    for table in tables:
        groups[frozenset(table.names)].append(table)
    names = pd.Index([name for group in groups.values() for name in group[0].names])
    if names.has_duplicates:
        twice = names[names.duplicated()].unique()
        owners = some(table.source for table in tables if twice[0] in table.names)
        raise InputError(f"the column {some(twice)} appears more than once, in {owners}: keep one")
    return list(groups.values())


def _shared_steps(
    groups: list[list[TimeTable]], days: tuple[date, date] | None
) -> pd.DatetimeIndex:
    tables = [table for group in groups for table in group]
    finest = min(tables, key=lambda table: table.step)
    zones = sorted((t.times.tz for t in tables if t.times.tz is not None), key=is_utc)

    def placed(time: pd.Timestamp) -> pd.Timestamp:
        if not zones or time.tz is not None:
            return time.tz_convert(zones[0]) if zones else time
        return time.tz_localize(zones[0], ambiguous=True, nonexistent="shift_forward")

    starts = [min(placed(table.times[0]) for table in group) for group in groups]
    ends = [max(placed(table.times[-1]) + table.step for table in group) for group in groups]
    origin, step = placed(finest.times[0]), finest.step
    start = origin - (origin - max(starts)) // step * step
    count = (min(ends) - start) // step
    if count < 1:
        spans = some(f"{t.source} from {t.times[0]} to {t.times[-1]}" for t in tables)
        raise InputError(f"the profiles have no step in common: {spans}")
    if days is not None:
        check_covered(start.date(), (start + (count - 1) * step).date(), days)
        # Step numbers of the two midnights, so that a long gap elsewhere costs nothing.
        midnights = (placed(pd.Timestamp(day)) for day in (days[0], days[1] + timedelta(1)))
        first, stop = (min(max(-((start - time) // step), 0), count) for time in midnights)
        start, count = start + first * step, stop - first
        if not count:
            raise InputError(f"no step of the profiles begins on {days[0]}")
    elif len(set(starts)) > 1 or len(set(ends)) > 1:
        note(
            "profiles_cut",
            f"the profiles cover different times: using those in common, {start} to {min(ends)}",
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


def _in_sequence(tables: list[TimeTable], index: pd.DatetimeIndex, days_later: int) -> pd.DataFrame:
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
    spans = sorted((own.argmax(), own.sum(), i) for i, own in enumerate(covered) if own.any())
    parts = [tables[i].on(index[first : first + count], days_later) for first, count, i in spans]
    return pd.concat(parts).set_axis(index)
