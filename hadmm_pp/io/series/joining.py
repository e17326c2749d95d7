"""Put tables on one clock, and join them side by side or one after another."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pandas as pd

from hadmm_pp.io.series.steps import on_equal_steps
from hadmm_pp.io.series.timetable import Rank, TimeTable
from hadmm_pp.io.tabular.dates import check_covered
from hadmm_pp.io.tabular.files import MAX_STEPS, check_shape
from hadmm_pp.io.tabular.times import in_minutes, is_night_of_change, is_utc, localise, steps_from
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_HOUR = pd.Timedelta(hours=1)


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
            table = on_equal_steps(table.on_clock(clock.times.tz))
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
    frame = frames[0] if len(frames) == 1 else pd.concat(frames, axis=1).set_axis(index)
    if frame.columns.has_duplicates:
        frame = frame.T.groupby(level=0, sort=False).sum().T.set_axis(index)
    return frame


def _for_profiles(table: TimeTable, zone: object, days_later: int) -> TimeTable:
    """Put a table on the clock of profiles whose times are in `zone`, which may be None."""
    if zone is None and table.times.tz is not None:
        share_clock(table.times.tz, "the profiles", table.source)
    elif zone is not None and table.times.tz is None:
        share_clock(zone, table.source, "the profiles")
        # Prices of another date are matched by the time of day, so they may ignore summer time.
        with suppress(*[InputError] if days_later else []):
            return on_equal_steps(table.on_clock(zone))
    return table


def _grouped(tables: Sequence[TimeTable]) -> list[list[TimeTable]]:
    """Group the tables that have the same columns.

    A column may be in two groups only if `map` takes it from different sources, which add up.
    """
    groups: dict[frozenset[tuple[str, str]], list[TimeTable]] = defaultdict(list)
    for table in tables:
        groups[frozenset(zip(table.names, table.sources, strict=True))].append(table)
    names = pd.Index([name for group in groups.values() for name in group[0].names])
    if not names.has_duplicates:
        return list(groups.values())
    sources = pd.Index([source for group in groups.values() for source in group[0].sources])
    adds_up = (sources != "") & ~pd.MultiIndex.from_arrays([names, sources]).duplicated()
    if len(twice := names[names.duplicated(keep=False) & ~adds_up].unique()):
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
            routine=True,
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
