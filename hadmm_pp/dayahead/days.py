"""The days of a history on which each column has every step."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.io.scenario import net_profiles
from hadmm_pp.io.series.joining import on_one_clock
from hadmm_pp.io.series.labels import is_price
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.times import steps_from
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import chosen, named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

_MOST_SPARSE = 10  # steps for each row of a table, beyond which a date must be mistyped
_DAY = timedelta(days=1)


def _dates(time: pd.DatetimeIndex) -> np.ndarray:
    return time.tz_localize(None).to_numpy("datetime64[D]")


def _without_gaps(table: TimeTable) -> tuple[TimeTable, dict[date, str]]:
    """A table in which each gap holds the value before it, and by date a column that has a gap.

    A price may have longer steps than the table, so its empty cells are no gaps. A table with
    another flaw, such as a number that cannot be read, stays as it is, to be refused.
    """
    every = steps_from(table.times[0], table.step, np.ptp(table.times.asi8) // table.step.value + 1)
    empty = ~np.isfinite(table.values)
    is_flawed = table.times.has_duplicates or len(every) > _MOST_SPARSE * len(table.times)
    is_flawed |= any(re.search(r"\d", table.cell(*at).text) for at in np.argwhere(empty).tolist())
    if is_flawed or (len(every) == len(table.times) and not empty.any()):
        return table, {}
    frame = pd.DataFrame(table.values, table.times).mask(empty).reindex(every)
    row, column = np.nonzero(frame.isna().to_numpy() & [not is_price(n) for n in table.names])
    source = table.take(table.times.searchsorted(every).clip(max=len(table.times) - 1))
    filled = replace(source, times=every, values=frame.ffill().bfill().to_numpy())
    return filled, dict(zip(every.date[row], np.take(table.names, column), strict=True))


def whole_days(tables: list[TimeTable], day: date | None) -> tuple[list[TimeTable], list[date]]:
    """The tables' rows before a day, and the days on which every column has every step."""
    kept, spans, flawed = list[TimeTable](), dict[frozenset[str], set[date]](), dict[date, str]()
    for table in on_one_clock(tables):
        if len(rows := np.flatnonzero(_dates(table.times) < (day or date.max))):
            table, gaps = _without_gaps(table.take(rows))
            before, after = table.times[0] - table.step, table.times[-1] + table.step
            days = pd.date_range(before.date() + _DAY, after.date() - _DAY).date
            flawed |= gaps
            kept.append(table)
        spans.setdefault(frozenset(table.names), set()).update(days if len(rows) else ())
    covered = set.intersection(*spans.values())
    if skipped := sorted(covered & flawed.keys()):
        note(
            "history_gaps",
            f"the history has gaps, as in {flawed[skipped[-1]]}, so {some(skipped)} is left out",
            caveat=f"without the days that have gaps, {len(skipped)} in all",
        )
    return kept, sorted(covered - flawed.keys())


def own_days(net: pp.pandapowerNet, day: date | None, options: Mapping[str, Any]) -> list[date]:
    """The days before a day that the net's own profiles have."""
    if not net_profiles.exist(net):
        raise InputError(
            f"{named('confidence')} needs past profiles, and the net has none of its own: give "
            f"them as {named('history')}"
        )
    time = net_profiles.times(net, chosen(Reading, options))
    step = time[1] - time[0]
    days = pd.date_range((time[0] - step).date() + _DAY, (time[-1] + step).date() - _DAY).date
    return [each for each in days if day is None or each < day]
