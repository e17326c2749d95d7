"""Read a time series, from a file or from a DataFrame, into a `TimeTable`."""

import re
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from hadmm_pp.io.series import pvgis
from hadmm_pp.io.series.labels import bare_element, irregular, is_profile_name, labels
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
    Steps,
    check_zone,
    marks_of_whole_days,
    sorted_steps,
    step_of,
    zones_in,
)
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import check_values, named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

_Cell = Callable[[int, int], str]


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
    """A file's table, or those of a workbook. See `_steps` for `alone`."""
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
    read_as = labels(list(header))[0]
    unclaimed = [i for i in irregular(read_as) if not _is_quantity(read_as[i])]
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
    if ignored := [header[i] for i, text in remarks.items() if header[i] and any(text)]:
        note("column_ignored", f"{cells.source}: the column {some(ignored)} is ignored")

    def where(row: int) -> str:
        return cells.where(int(rows[row].max()))

    def cell(row: int, column: int) -> str:
        line = rows[row, column // len(columns)]
        position = line * len(header) + columns[column % len(columns)]
        return "" if line < 0 else str(cells.text[position].as_py())

    zone = zone_remark(cells.source, cells.titles, ((header[i], remarks[i]) for i in remarks))
    time = replace(time, times=times, header=f"{time.header} {zone}".strip())
    steps = _steps(time, where, options, alone, np.isnan(values).all(axis=1))
    words = sorted({text for column in remarks.values() for text in column})
    table = _table(cells.source, steps, list(names), values, options["unit"], where, cell)
    return replace(table, remarks="\n".join([cells.titles, *words]))


def _steps(
    time: TimeColumn,
    where: Callable[[int], str],
    options: Reading,
    alone: bool,
    empty: np.ndarray | None = None,
) -> Steps:
    """What a table says of its times holds. The options settle what it leaves open.

    Prices and setpoints beside the user's profiles are not `alone`: a `times_mark` of "end" may
    then be meant for the profiles only.
    """
    times, timezone, asked = time.times, options["timezone"], options["times_mark"]
    step = step_of(times, where, options["step_minutes"])
    shown = "end" if time.runs_to_24 else marks_of_whole_days(times, step)
    marks = time.marks or asked or shown
    if asked == "end" and not (alone or time.marks):
        if not shown:
            raise InputError(
                f"{where(0)}: {named('times_mark')} end may be meant for this table too, or only "
                "for the profiles: name its column of times start or end"
            )
        marks = shown
    if marks and marks != (asked or "start"):
        note("times_mark_ends", f"{where(0)}: the table shows that its times are {marks}s of steps")
    stated = zones_in(time.header, needed=times.tz is None and not timezone)
    ends = marks == "end"
    return sorted_steps(times, step, where, timezone, stated=stated, ends=ends, empty=empty)


def _is_quantity(name: str) -> bool:
    return is_profile_name(name) or bare_element(name) is not None


def _remarks(cells: TextTable, others: list[int]) -> dict[int, list[str]]:
    """The columns that hold no values: words, nothing, or the row numbers of pandas and R."""
    found, count = {}, len(cells.lines)
    for position in others:
        text = cells.column(position)
        numbered = position == 0 and any(
            text == [str(n) for n in range(start, start + count)] for start in (0, 1)
        )
        if numbered or not any(re.match(r"\W*\d", cell) for cell in text):
            found[position] = text
        elif not cells.header[position]:
            raise InputError(f"{cells.source}: column {position + 1} has values but no name")
    return found


def _series_key(times: pd.DatetimeIndex, remarks: dict[int, list[str]]) -> int | None:
    """The column that tells rows of the same time apart, in a table that stacks several series."""
    repeated = times.duplicated().sum()
    for position, text in remarks.items() if repeated > len(times) / 10 else ():
        left = pd.DataFrame({"time": times, "key": text}).duplicated().sum()
        if left < repeated / 2 and len(set(text)) <= len(times) / 2:
            return position
    return None


def _side_by_side(times: pd.DatetimeIndex, key: list[str]) -> tuple[np.ndarray, list[str]]:
    """The source's row for each time and series, or -1, and the names of the series."""
    series, keys = pd.factorize(pd.Index(key), sort=True)
    occurrence = pd.Series(series).groupby([times.asi8, series]).cumcount()  # an hour may repeat
    line, distinct = pd.MultiIndex.from_arrays([times.asi8, occurrence]).factorize()
    rows = np.full((len(distinct), len(keys)), -1)
    rows[line, series] = np.arange(len(times))
    return rows, list(keys)


def _from_pvgis(cells: TextTable, time: TimeColumn, options: Reading) -> TimeTable:
    name, column = pvgis.power_column(cells)
    times = pvgis.hours_of(time.times, cells.source)
    steps = sorted_steps(times, step_of(times, cells.where), cells.where, options["timezone"])
    values, text = to_numbers(cells, [column], options["decimal"]), cells.column(column)
    table = _table(cells.source, steps, [name], values, None, cells.where, lambda row, _: text[row])
    return replace(table, rank=Rank.WEATHER)


def from_frame(
    frame: pd.DataFrame,
    source: str,
    options: Reading,
    *,
    alone: bool = True,
    marks: str | None = "start",
) -> TimeTable:
    """A DataFrame whose times are its index or columns. `marks` holds unless their name says."""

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
    steps = _steps(TimeColumn(times, names[place], stated or marks), where, options, alone)
    values = frame.to_numpy(copy=True)
    if values.dtype.kind not in "fiub":
        flat = pd.to_numeric(pd.Series(values.astype(object).ravel()), errors="coerce")
        if flat.dtype.kind == "c":
            raise InputError(f"{source} holds complex numbers: give p_mw and q_mvar a column each")
        values = flat.to_numpy(float, na_value=np.nan).reshape(frame.shape)

    def cell(row: int, column: int) -> str:
        return "" if pd.isna(value := frame.iat[row, column]) else str(value)

    values = np.require(values, float, ("F", "W"))
    table = _table(source, steps, frame.columns.tolist(), values, options["unit"], where, cell)
    return replace(table, remarks=str(frame.attrs.get("prices_in", "")))


def _table(
    source: str,
    steps: Steps,
    header: list[object],
    values: np.ndarray,
    default_unit: str | None,
    where: Callable[[int], str],
    cell: _Cell,
) -> TimeTable:
    """Sort the rows, name the columns, and convert their units."""
    (names, units), rows = labels(header, default_unit), steps.rows
    if not np.array_equal(rows, np.arange(len(values))):
        values = values[rows]
    for column, unit in units.items():
        if unit.per_step:
            check_energy(values[:, column], steps.times, f"{source}: {header[column]}")
        values[:, column] = unit.convert(values[:, column], steps.step / pd.Timedelta(hours=1))
    return TimeTable(
        source=source,
        times=steps.times,
        step=steps.step,
        ends=steps.ends,
        names=names,
        values=values,
        where=lambda row: where(int(rows[row])),
        cell=lambda row, column: cell(int(rows[row]), column),
        positions=np.arange(len(names)),
        headers=list(map(str, header)),
        units=units,
    )
