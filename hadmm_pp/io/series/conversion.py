"""From named series to a `TimeTable`: their targets, their clock, their steps and their units."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts import ABSENT, Cell, NamedSeries
from hadmm_pp.io.layouts.spacing import check_times, is_irregular, marks_of_whole_days, step_of
from hadmm_pp.io.series.labels import labels, target_label
from hadmm_pp.io.series.mapping import NONE, Rule
from hadmm_pp.io.series.plausible import check_energy
from hadmm_pp.io.series.steps import on_equal_steps, resampled
from hadmm_pp.io.series.timetable import Rank, TimeTable
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.io.tabular.times import in_minutes, zones_in
from hadmm_pp.io.tabular.units import Unit, split_unit
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

LAYOUTS = ("steps", "counter", "changes")
_USUAL_MINUTES = 15  # of the steps that rows at any times are put on


class _Column(NamedTuple):
    """A series by its position, what it is read as, and the rule that says so."""

    series: int
    name: str
    unit: Unit | None
    rule: Rule | None = None


def time_tables(
    series: NamedSeries,
    taken: Mapping[int, list[Rule]],
    options: Reading,
    is_frame: bool,
    alone: bool,
) -> list[TimeTable]:
    """The series that are not left out, under the targets of the rules that have `taken` them.

    Counters are a table of their own, since their rows are instants and no steps.
    """
    columns = _columns(series, taken, cast(str | None, options["unit"]))
    layout, tables = str(options["layout"] or series.holds or "steps"), []
    groups: dict[str, list[_Column]] = {} if series.headers else {"steps": []}
    for column in columns:
        is_step = layout == "counter" and not (column.unit and column.unit.per_step)
        groups.setdefault("steps" if is_step else layout, []).append(column)
    for holds, group in groups.items():
        table = _table(series, group)
        if holds == "steps":
            table = _of_steps(table, series, options, is_frame, alone)
        else:
            table = _of_instants(table, series, options, on_change=holds == "changes")
        tables.append(_summed(_converted(table), group))
    return tables


def _columns(
    series: NamedSeries, taken: Mapping[int, list[Rule]], unit: str | None
) -> list[_Column]:
    written = series.names or series.headers
    names, units = labels(written, unit)
    if series.unit:
        names, by_titles = labels(written, series.unit)
        if unit and any(a != b for a, b in zip(units, by_titles, strict=True)):
            raise InputError(
                f"{named('unit')} is {unit}, but the titles of {series.source} say {series.unit}: "
                f"leave it out, or give it for another file, like other.csv={unit}"
            )
        if by_titles != units:
            note(
                "unit_from_titles",
                f"{series.source}: the values are in {series.unit}, as its titles say",
                routine=True,
            )
        units = by_titles
    columns = [
        _Column(position, name, stated)
        for position, (name, stated) in enumerate(zip(names, units, strict=True))
        if position not in taken
    ]
    for position, rules in taken.items():
        header = series.headers[position]
        if not split_unit(header)[1] and split_unit(written[position])[1]:
            header = written[position]  # the unit ends a meter's or a register's name
        for target, rule in {rule.target: rule for rule in rules if rule.target != NONE}.items():
            try:
                columns.append(
                    _Column(position, *target_label(target, header, series.unit or unit), rule)
                )
            except InputError as error:
                raise InputError(f"{series.source}, {rule}: {error}") from None
    return sorted(columns, key=lambda column: column.series) if taken else columns


def _table(series: NamedSeries, columns: list[_Column]) -> TimeTable:
    """The chosen series at the times of their rows, which is all that is known of its steps yet."""
    times, cell, count = series.time.times, series.cell, len(series.headers)
    check_times(times, lambda row: cell(row, 0).where)
    table = TimeTable(
        source=series.source,
        layout=series.layout,
        times=times.as_unit("ns"),
        step=pd.Timedelta(0),
        ends=False,
        names=series.headers,
        values=series.values,
        cell=cell,
        headers=series.headers,
        units=[None] * count,
        sources=[""] * count,
        remarks=series.remarks,
        rank=Rank.WEATHER if series.is_weather else Rank.POWER,
    ).select([column.series for column in columns], [column.name for column in columns])
    sources = [column.rule.source if column.rule else "" for column in columns]
    table = replace(table, units=[column.unit for column in columns], sources=sources)
    if (has_row := (table.values != ABSENT).any(axis=1)).any():
        table = table.take(np.flatnonzero(has_row))
    check_shape(table.source, *table.values.shape)
    return table


def _on_clock(table: TimeTable, series: NamedSeries, options: Reading) -> TimeTable:
    if not pd.Timedelta(seconds=1) <= table.step <= pd.Timedelta(days=1):
        raise InputError(
            f"{table.where(0)}: a step is {in_minutes(table.step)}: the limit is 1 s to 24 h"
        )
    needed = table.times.tz is None and not options["timezone"]
    return table.on_clock(options["timezone"], zones_in(series.time.header, needed=needed))


def _of_steps(
    table: TimeTable, series: NamedSeries, options: Reading, is_frame: bool, alone: bool
) -> TimeTable:
    if is_irregular(table.times):
        raise InputError(
            f"{table.source} has no regular steps: give every step one row, or, if a value lasts "
            f"until the next row, set {named('layout')} to changes"
        )
    table = replace(table, step=step_of(table.times, table.where, options["step_minutes"]))
    stated = series.time.marks or ("start" if is_frame else None)
    if _are_ends(table, series, stated, cast(str | None, options["times_mark"]), alone):
        table = replace(table, times=table.times - table.step, ends=True)
    table = _on_clock(table, series, options)
    for column, unit, header in zip(table.values.T, table.units, table.headers, strict=True):
        if unit and unit.per_step:
            if not (options["layout"] or series.holds):
                check_energy(column, table.times, f"{table.source}: {header}")
            if re.search(r"/hh\b|half.hour", header, re.I) and table.step.total_seconds() != 1800:
                raise InputError(
                    f"{table.source}: {header!r} is for half hours, but the steps are "
                    f"{in_minutes(table.step)}: write [kWh] for the energy of a step, or [kW]"
                )
    return on_equal_steps(table)


def _are_ends(
    table: TimeTable, series: NamedSeries, stated: str | None, asked: str | None, alone: bool
) -> bool:
    """Whether the times are the ends of their steps. What the table has `stated` overrules `asked`.

    Prices and setpoints beside the user's profiles are not `alone`: a `times_mark` of "end" may
    then be meant for the profiles only.
    """
    if stated == "start" and not asked:
        return False
    times = series.time.times  # of the whole file, whichever series are taken from it
    step = table.step if len(times) == len(table.times) else step_of(times, table.where)
    shown = "end" if series.time.runs_to_24 else marks_of_whole_days(times, step)
    marks = stated or asked or shown
    if series.needs_mark and not (stated or asked or shown == "end"):
        raise InputError(
            f"the times of {table.source} can be the starts or the ends of their steps: set "
            f"{named('times_mark')}. Those of a Linky meter are the ends"
        )
    if asked == "end" and not (alone or stated):
        if not shown:
            raise InputError(
                f"{table.source}: {named('times_mark')} end may be meant for this table too, or "
                "only for the profiles: name its column of times start or end, or give the option "
                "for each file, like meter.csv=end"
            )
        marks = shown
    if marks and marks != (asked or "start"):
        note("times_mark_ends", f"{table.source} shows that its times are the {marks}s of steps")
    return marks == "end"


def _of_instants(
    table: TimeTable, series: NamedSeries, options: Reading, *, on_change: bool
) -> TimeTable:
    step = pd.Timedelta(minutes=options["step_minutes"] or _USUAL_MINUTES)
    if on_change and not is_irregular(table.times):
        own = step_of(table.times, table.where, _USUAL_MINUTES)
        shown = None if series.holds else marks_of_whole_days(table.times, own)
        if (series.time.marks or options["times_mark"] or shown) == "end":
            raise InputError(
                f"the times of {table.source} are the ends of steps, and no changes: give "
                f"{named('layout')} for each file, like history.csv=changes"
            )
    if not (on_change or is_irregular(table.times)):
        own = step_of(table.times, table.where, options["step_minutes"])
        step = step if options["step_minutes"] else own
        if (series.time.marks or options["times_mark"]) == "start" and not series.time.dates_only:
            table = replace(table, times=table.times + own)  # a reading includes its row's step
    table = resampled(_on_clock(replace(table, step=step), series, options), on_change=on_change)
    holds = "a row for each change" if on_change else "a running counter"
    note(
        "values_resampled",
        f"{table.source} is read as {holds}, on steps of {in_minutes(step)}",
        routine=True,
    )
    return replace(table, layout=holds, ends=options["times_mark"] == "end")


def _converted(table: TimeTable) -> TimeTable:
    """In the package's units. The values are the reader's own, and so are changed in place."""
    for column, unit in zip(table.values.T, table.units, strict=True):
        if unit:
            column[:] = unit.convert(column, table.step / pd.Timedelta(hours=1))
    return table


def _summed(table: TimeTable, columns: list[_Column]) -> TimeTable:
    """Add up the series that have one target."""
    if not any(column.rule for column in columns):
        return table
    terms = dict[object, list[int]]()
    for position, column in enumerate(columns):
        terms.setdefault(column.name if column.rule else position, []).append(position)
    groups, cell_of_term = list(terms.values()), table.cell
    signs = np.array([-1 if column.rule and column.rule.sign == "-" else 1 for column in columns])
    values = np.column_stack(
        [(table.values[:, group] * signs[group]).sum(axis=1) for group in groups]
    )
    are_numbers = np.isfinite(table.values)

    def cell(row: int, column: int) -> Cell:
        return cell_of_term(row, groups[column][are_numbers[row, groups[column]].argmin()])

    for group in groups:
        if len({unit and unit.base for unit in (table.units[i] for i in group)}) > 1:
            raise InputError(
                f"{table.source}: the series of {table.names[group[0]]} differ in their unit"
            )
    headers = [" + ".join(table.headers[i] for i in group) for group in groups]
    summed = table.select([group[0] for group in groups])
    return replace(summed, values=values, cell=cell, headers=headers)
