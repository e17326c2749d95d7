"""Put rows on equal steps: rows of several step lengths, a counter's readings, or changes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts import ABSENT, Cell
from hadmm_pp.io.layouts.named_series import with_flaws
from hadmm_pp.io.layouts.spacing import are_steps
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.io.tabular.times import in_minutes, steps_from
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note


def on_equal_steps(table: TimeTable) -> TimeTable:
    """Split longer steps, and leave out rows between the steps. These spoil the step they lie in.

    An energy is shared among the parts of its step, so this comes before it is converted.
    """
    time, step = table.times.asi8, table.step.value
    phases, counts = np.unique(time % step, return_counts=True)
    behind = (time - phases[counts.argmax()]) % step
    regular = _refined(table.take(np.flatnonzero(behind == 0)))
    if not behind.any() and not (regular.values == ABSENT).any():
        return regular
    values, flaws = np.where(regular.values == ABSENT, np.nan, regular.values), {}
    strays = np.flatnonzero(behind)
    spoiled = time[strays] - behind[strays] + step * table.ends
    rows = np.searchsorted(regular.times.asi8, spoiled).clip(max=len(values) - 1)
    is_hit = np.isfinite(table.values[strays]) & (regular.times.asi8[rows] == spoiled)[:, None]
    for stray, column in np.argwhere(is_hit).tolist():
        values[rows[stray], column] = np.nan
        flaws[int(rows[stray]), column] = Cell(
            table.cell(int(strays[stray]), column).where,
            flaw=f"has a row between the steps of {in_minutes(table.step)}: remove it, or set "
            f"{named('layout')} to changes",
        )
    return replace(regular, values=values, cell=with_flaws(regular.cell, flaws))


def _parts(time: np.ndarray, step: int) -> np.ndarray:
    """For the sorted starts of a series' rows, how many steps each lasts."""
    spacings = np.diff(time)
    lasting = np.where(are_steps(spacings), spacings, 0)
    ahead, before = np.r_[lasting, 0], np.r_[0, lasting]
    fits = np.r_[spacings, before[-1]] >= before  # the last row of a run is as long as the others
    return np.maximum(np.where(ahead, ahead, before * fits) // step, 1)


def _refined(table: TimeTable) -> TimeTable:
    time, step, present = table.times.asi8, table.step.value, table.values != ABSENT
    whole, way = present.all(axis=0), -1 if table.ends else 1
    splits = []
    for columns in filter(len, [np.flatnonzero(whole), *np.flatnonzero(~whole)[:, None]]):
        rows = np.flatnonzero(present[:, columns[0]])[::way]
        if len(rows) and (parts := _parts(way * time[rows], step)).max() > 1:
            check_shape(table.source, parts.sum(), len(table.names))
            within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
            long = parts.repeat(parts) > 1
            rows, within, parts = rows.repeat(parts)[long], within[long], parts.repeat(parts)[long]
            splits.append((columns, rows, time[rows] + way * within * step, parts))
    if not splits:
        return table
    note(
        "values_held",
        f"{table.source} has steps of several lengths: the power or price of a longer one is "
        f"repeated every {in_minutes(table.step)}",
        routine=True,
    )
    added = np.setdiff1d(np.concatenate([starts for _, _, starts, _ in splits]), time)
    every = np.sort(np.r_[time, added])
    is_new = np.isin(every, added)
    # A new row comes from the one before it, or from the one after it where times are ends.
    refined = table.take(np.cumsum(~is_new) - 1 + (is_new & table.ends))
    values = np.where(is_new[:, None], ABSENT, refined.values)
    is_energy = np.array([bool(unit and unit.per_step) for unit in table.units])
    for columns, rows, starts, parts in splits:
        shares = np.where(is_energy[columns], parts[:, None], 1)
        values[np.ix_(np.searchsorted(every, starts), columns)] = (
            table.values[np.ix_(rows, columns)] / shares
        )
    return replace(
        refined, times=refined.times + pd.to_timedelta(every - refined.times.asi8), values=values
    )


def resampled(table: TimeTable, *, on_change: bool) -> TimeTable:
    """Steps from rows at any times: an energy is a counter's reading, and any other value lasts.

    A counter is taken to rise evenly between its readings. Unless the rows were written
    `on_change`, a missing one is a gap.
    """
    first, step = table.times[0], table.step
    if on_change or len(np.unique(table.times.asi8 % step.value)) > 1:
        first += (first.normalize() - first) % step
    are_counters = [bool(unit and unit.per_step) for unit in table.units]
    span = (table.times[-1] - first) / step
    if (count := int(np.floor(span) if all(are_counters) else np.ceil(span))) < 1:
        raise InputError(f"{table.source} does not span a step of {in_minutes(step)}")
    check_shape(table.source, count, len(table.names))
    edges = np.arange(count + 1) * step.total_seconds()
    values, flaws = np.full((count, len(table.names)), np.nan), dict[tuple[int, int], Cell]()
    for column, (cells, is_counter) in enumerate(zip(table.values.T, are_counters, strict=True)):
        rows = np.flatnonzero(np.isfinite(cells) if is_counter else cells != ABSENT)
        if not len(rows):
            continue
        at = (table.times.asi8[rows] - first.value) / 1e9
        if is_counter:
            amounts, faults = _rises(at, cells[rows], None if on_change else edges[1])
        else:
            at = np.r_[at, max(at[-1], edges[-1])]
            amounts = np.nan_to_num(cells[rows], posinf=0) * np.diff(at) / edges[1]
            faults = np.where(np.isfinite(cells[rows]), "", "has no number: remove the row")
        total = np.interp(edges, at, np.r_[0, amounts.cumsum()], np.nan, np.nan)
        values[:, column] = np.diff(total).round(9)
        for fault in np.flatnonzero(faults != "").tolist():
            cell = Cell(
                table.cell(int(rows[fault + is_counter]), column).where, flaw=str(faults[fault])
            )
            start, end = max(int(at[fault] // edges[1]), 0), int(np.ceil(at[fault + 1] / edges[1]))
            values[start:end, column] = np.nan
            flaws |= {(row, column): cell for row in range(start, end)}
    source = table.source
    return replace(
        table,
        times=steps_from(first, step, count),
        values=values,
        cell=with_flaws(lambda *_: Cell(source, flaw="has no rows around then: add some"), flaws),
    )


def _rises(
    at: np.ndarray, readings: np.ndarray, step: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """What a counter gains between its readings, and why that is unknown where it is."""
    rises, spacings = np.diff(readings), np.diff(at)
    # A counter that starts again from zero while it stands still, as a roof's does, loses nothing.
    rises[(readings[1:] == 0) & (np.r_[1, rises[:-1]] == 0)] = 0
    usual = max(step or np.inf, float(np.median(spacings)) if len(spacings) else 0)
    gaps = (spacings > 1.5 * usual) & (rises > 0) & ~are_steps((1e9 * spacings).round())
    # A logger that drops out writes a low reading, and then the true one again.
    highest = rises[(readings[:-1] > 0) & (np.r_[0, rises[:-1]] >= 0)].max(initial=0)
    faults = {
        "falls, which a counter cannot: give the energy of each step": rises < 0,
        "jumps from a reading that is too low: remove that": (rises > 10 * highest) & (highest > 0),
        "lacks the readings before this row: add them": gaps,
    }
    return rises, np.select(list(faults.values()), list(faults), "")
