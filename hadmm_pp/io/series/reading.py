"""Read a time series, from a file or from a DataFrame, into a `TimeTable`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from hadmm_pp.io.series import pvgis
from hadmm_pp.io.series.labels import irregular, is_profile_name, is_quantity, labels, note_ignored
from hadmm_pp.io.series.plausible import check_energy
from hadmm_pp.io.series.timetable import Rank, TimeTable
from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.io.tabular.files import check_shape, file_format
from hadmm_pp.io.tabular.numbers import to_numbers
from hadmm_pp.io.tabular.tables import read_cells, read_parquet, unescape
from hadmm_pp.io.tabular.time_column import (
    TimeColumn,
    find_times,
    from_text,
    is_time_name,
    mark_in,
    one_of_several,
    zone_remark,
)
from hadmm_pp.io.tabular.times import (
    check_zone,
    marks_of_whole_days,
    step_of,
    zones_in,
)
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import check_values, named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading


def check_reading(options: Reading) -> None:
    """Refuse a reading option that no file could make right."""
    check_values(Reading, options)
    check_zone(options.get("timezone"))
    minutes, unit = options.get("step_minutes"), options.get("unit")
    if minutes is not None and not (isinstance(minutes, Real) and 0 < minutes <= 1440):
        raise InputError(
            f"{named('step_minutes')} must be above 0 and at most 1440, not {minutes!r}"
        )
    if unit is not None and split_unit(f"[{unit}]")[1] is None:
        raise InputError(f"{named('unit')} is {unit!r}: give one like kW, MW, W or kWh")


def from_file(path: Path, options: Reading, *, alone: bool = True) -> list[TimeTable]:
    """A file's table, or those of a workbook. See `_are_ends` for `alone`."""
    if file_format(path) == "parquet":
        return [from_frame(read_parquet(path), path.name, options, alone=alone, marks=None)]
    sheets = read_cells(path, options, is_profile_name)
    try:
        return [_from_cells(cells, options, alone) for cells in sheets]
    except InputError as error:
        if len(sheets) == 1:
            raise
        raise InputError(f"{error}. To read only some sheets, set {named('sheet')}") from None


def _from_cells(cells: TextTable, options: Reading, alone: bool) -> TimeTable:
    if not cells.lines:
        raise InputError(f"{cells.source} has no rows below its header")
    header = [unescape(name) for name in cells.header]
    read_as = labels(header)[0]
    unclaimed = [i for i in irregular(read_as) if not is_quantity(read_as[i])]
    time, timed = find_times(cells, unclaimed, options)
    others = [i for i in unclaimed if i not in timed]
    if pvgis.is_export(cells):
        return _from_pvgis(cells, time, options)
    remarks = _remarks(cells, others)
    columns = sorted(set(range(len(header))) - {*timed, *remarks})
    if not columns:
        raise InputError(
            f"{cells.source} has no column of numbers beside the time: separate cells by comma, "
            "semicolon or tab"
        )
    times = time.times
    values, names = to_numbers(cells, columns, options["decimal"]), [header[i] for i in columns]
    rows = np.arange(len(times))[:, None]
    if (key := _series_key(times, remarks)) is not None:
        rows, keys = _side_by_side(times, remarks.pop(key))
        values = np.where(rows[:, :, None] < 0, np.nan, values[rows]).reshape(len(rows), -1)
        times, names = times[rows.max(axis=1)], [f"{k} {name}" for k in keys for name in names]
    note_ignored(cells.source, [header[i] for i in remarks if header[i] and any(remarks[i])])

    def where(row: int) -> str:
        return cells.where(int(rows[row].max()))

    def cell(row: int, column: int) -> str:
        line = rows[row, column // len(columns)]
        position = line * len(header) + columns[column % len(columns)]
        return "" if line < 0 else str(cells.text[position].as_py())

    zone = zone_remark(cells.source, cells.titles, ((header[i], remarks[i]) for i in remarks))
    time = replace(time, times=times, header=f"{time.header} {zone}".strip())
    words = sorted({text for column in remarks.values() for text in column})
    table = _table(cells.source, time, names, values, where, cell, options, alone)
    return replace(table, remarks="\n".join([cells.titles, *words]))


def _are_ends(
    time: TimeColumn, step: pd.Timedelta, where: str, asked: str | None, alone: bool
) -> bool:
    """Whether the times are the ends of their steps. The table's header overrules `asked`.

    Prices and setpoints beside the user's profiles are not `alone`: a `times_mark` of "end" may
    then be meant for the profiles only.
    """
    shown = "end" if time.runs_to_24 else marks_of_whole_days(time.times, step)
    marks = time.marks or asked or shown
    if asked == "end" and not (alone or time.marks):
        if not shown:
            raise InputError(
                f"{where}: {named('times_mark')} end may be meant for this table too, or only "
                "for the profiles: name its column of times start or end"
            )
        marks = shown
    if marks and marks != (asked or "start"):
        note("times_mark_ends", f"{where}: the table shows that its times are {marks}s of steps")
    return marks == "end"


def _remarks(cells: TextTable, others: list[int]) -> dict[int, list[str]]:
    """The columns that hold no values: words, nothing, or the row numbers of pandas and R."""
    remarks, count = {}, len(cells.lines)
    for position in others:
        text = cells.column(position)
        numbered = position == 0 and any(
            text == [str(n) for n in range(start, start + count)] for start in (0, 1)
        )
        if numbered or not any(re.match(r"\W*\d", cell) for cell in text):
            remarks[position] = text
        elif not cells.header[position]:
            raise InputError(f"{cells.source}: column {position + 1} has values but no name")
    return remarks


def _series_key(times: pd.DatetimeIndex, remarks: dict[int, list[str]]) -> int | None:
    """The column that tells rows of the same time apart, in a table that stacks several series."""
    repeated = times.duplicated().sum()
    for position, text in remarks.items() if repeated > len(times) / 10 else ():
        left = pd.DataFrame({"time": times, "key": text}).duplicated().sum()
        if left < repeated / 2 and len(set(text)) <= len(times) / 2:
            return position
    return None


def _side_by_side(times: pd.DatetimeIndex, key: list[str]) -> tuple[np.ndarray, list[str]]:
    """Unstack series: give the source's row by time and series, or -1, and the series' names."""
    series, keys = pd.factorize(pd.Index(key), sort=True)
    occurrence = pd.Series(series).groupby([times.asi8, series]).cumcount()  # an hour may repeat
    line, distinct = pd.MultiIndex.from_arrays([times.asi8, occurrence]).factorize()
    rows = np.full((len(distinct), len(keys)), -1)
    rows[line, series] = np.arange(len(times))
    return rows, list(keys)


def _from_pvgis(cells: TextTable, time: TimeColumn, options: Reading) -> TimeTable:
    name, column = pvgis.power_column(cells)
    time = TimeColumn(pvgis.hours_of(time.times, cells.source), "", "start")
    values, text = to_numbers(cells, [column], options["decimal"]), cells.column(column)
    options = {**options, "times_mark": None}
    table = _table(cells.source, time, [name], values, cells.where, lambda i, _: text[i], options)
    return replace(table, rank=Rank.WEATHER)


def from_frame(
    frame: pd.DataFrame,
    source: str,
    options: Reading,
    *,
    alone: bool = True,
    marks: str | None = "start",
) -> TimeTable:
    """Read a DataFrame whose times are its index or some of its columns.

    They are what `marks` says, a step's start or end, unless their name says otherwise.
    """

    def where(row: int) -> str:
        return f"{source}, row {row + 1}"

    def parse(place: int) -> pd.DatetimeIndex:
        if isinstance(times := timed[place], pd.PeriodIndex):
            return times.to_timestamp()
        if isinstance(times, pd.DatetimeIndex):
            return times
        return from_text([str(time).strip() for time in times], where, options)

    if not len(frame):
        raise InputError(f"{source} has no rows")
    check_shape(source, *frame.shape)
    timed = [frame.index]
    if not isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        columns = [i for i, kind in enumerate(frame.dtypes) if kind.kind == "M"] or [
            i for i, name in enumerate(frame.columns) if is_time_name(name)
        ]
        timed = [pd.Index(frame.iloc[:, i]) for i in columns] or timed
        frame = frame.drop(columns=frame.columns[columns])
    names = [str(times.name) for times in timed]
    place, times, stated = one_of_several(source, names, list(map(mark_in, names)), parse)
    time = TimeColumn(times, names[place], stated or marks)
    values = frame.to_numpy(copy=True)
    if values.dtype.kind not in "fiub":
        flat = pd.to_numeric(pd.Series(values.astype(object).ravel()), errors="coerce")
        if flat.dtype.kind == "c":
            raise InputError(f"{source} holds complex numbers: give p_mw and q_mvar a column each")
        values = flat.to_numpy(float, na_value=np.nan).reshape(frame.shape)

    def cell(row: int, column: int) -> str:
        return "" if pd.isna(value := frame.iat[row, column]) else str(value)

    values = np.require(values, float, ("F", "W"))
    table = _table(source, time, frame.columns.tolist(), values, where, cell, options, alone)
    return replace(table, remarks=str(frame.attrs.get("prices_in", "")))


def _table(
    source: str,
    time: TimeColumn,
    header: Sequence[object],
    values: np.ndarray,
    where: Callable[[int], str],
    cell: Callable[[int, int], str],
    options: Reading,
    alone: bool = True,
) -> TimeTable:
    """Name the columns, sort the rows, and convert `values` to the package's units in place."""
    step = step_of(time.times, where, options["step_minutes"])
    ends = _are_ends(time, step, where(0), options["times_mark"], alone)
    stated = zones_in(time.header, needed=time.times.tz is None and not options["timezone"])
    headers = [".".join(map(str, h)) if isinstance(h, tuple) else str(h) for h in header]
    names, units = labels(headers, options["unit"])
    table = TimeTable(
        source=source,
        times=(time.times - step if ends else time.times).as_unit("ns"),
        step=step,
        ends=ends,
        names=names,
        values=values,
        where=where,
        cell=cell,
        headers=headers,
        units=units,
    ).on_clock(options["timezone"], stated)
    for column, unit, written in zip(table.values.T, units, headers, strict=True):
        if unit and unit.per_step:
            check_energy(column, table.times, f"{source}: {written}")
        if unit:
            column[:] = unit.convert(column, step / pd.Timedelta(hours=1))
    return table
