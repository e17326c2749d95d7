"""Read a time series, from a file or from a DataFrame, into a `TimeTable`."""

import re
from collections.abc import Callable
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from hadmm_pp.io.series import pvgis
from hadmm_pp.io.series.labels import bare_element, irregular, is_profile_name, labels
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.cells import Cells, read_csv, read_sheet
from hadmm_pp.io.tabular.files import check_shape, file_format
from hadmm_pp.io.tabular.numbers import to_numbers
from hadmm_pp.io.tabular.tables import read_parquet, unescape
from hadmm_pp.io.tabular.time_column import TimeColumn, find_times, from_text, is_time_name
from hadmm_pp.io.tabular.times import Steps, check_zone, sorted_steps, zones_in
from hadmm_pp.io.tabular.units import currencies_in, split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import check_values, chosen, named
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


def from_file(path: Path, options: Reading) -> TimeTable:
    check_reading(options)
    options, kind = chosen(Reading, options), file_format(path)
    if kind == "parquet":
        return from_frame(read_parquet(path), path.name, options)
    if kind == "excel":
        cells = read_sheet(path, options["sheet"], is_profile_name)
    else:
        cells = read_csv(path, options["encoding"], is_profile_name)
    if not cells.lines:
        raise InputError(f"{cells.source} has no rows below its header")
    header = [unescape(name) for name in cells.header]
    read_as = labels(list(header))[0]
    unclaimed = [i for i in irregular(read_as) if not _is_quantity(read_as[i])]
    time = find_times(cells, unclaimed)
    others = [i for i in unclaimed if i not in time.positions]
    if pvgis.is_export(cells):
        return _from_pvgis(cells, time, options)
    remarks = _remarks(cells, others)
    columns = sorted(set(range(len(header))) - {*time.positions, *remarks})
    if not columns:
        raise InputError(
            f"{cells.source} has no column of numbers beside the time: separate cells by comma, "
            "semicolon or tab"
        )
    times = time.times(cells.where, options["day_first"], options["step_minutes"])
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

    steps = sorted_steps(
        times,
        where,
        options["timezone"],
        options["step_minutes"],
        stated=zones_in(time.header, needed=times.tz is None and not options["timezone"]),
        marks=options["times_mark"] or time.marks,
        empty=np.isnan(values).all(axis=1),
    )
    stated = currencies_in(" ".join({text for column in remarks.values() for text in column}))
    return _table(cells.source, steps, list(names), values, options["unit"], where, cell, stated)


def _is_quantity(name: str) -> bool:
    return is_profile_name(name) or bare_element(name) is not None


def _remarks(cells: Cells, others: list[int]) -> dict[int, list[str]]:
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


def _from_pvgis(cells: Cells, time: TimeColumn, options: Reading) -> TimeTable:
    name, column = pvgis.power_column(cells)
    times = pvgis.hours_of(time.times(cells.where, None, None), cells.source)
    steps = sorted_steps(times, cells.where, options["timezone"], marks="start")
    values, text = to_numbers(cells, [column], options["decimal"]), cells.column(column)
    return _table(cells.source, steps, [name], values, None, cells.where, lambda row, _: text[row])


def from_frame(frame: pd.DataFrame, source: str, options: Reading | None = None) -> TimeTable:
    """A DataFrame whose times are its index or a column."""

    def where(row: int) -> str:
        return f"{source}, row {row + 1}"

    options = chosen(Reading, options or {})
    if not len(frame):
        raise InputError(f"{source} has no rows")
    check_shape(source, *frame.shape)
    if not isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and (
        timed := [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
        or [name for name in frame.columns if is_time_name(name)]
    ):
        frame = frame.drop(columns=timed[1:]).set_index(timed[0])
    times = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if not isinstance(times, pd.DatetimeIndex):
        text = [str(time).strip() for time in times]
        times = from_text(text, where, options["day_first"], options["step_minutes"])
    marks = options["times_mark"] or "start"
    steps = sorted_steps(times, where, options["timezone"], options["step_minutes"], marks=marks)
    values = frame.to_numpy(copy=True)
    if values.dtype.kind not in "fiub":
        flat = pd.to_numeric(pd.Series(values.astype(object).ravel()), errors="coerce")
        if flat.dtype.kind == "c":
            raise InputError(f"{source} holds complex numbers: give p_mw and q_mvar a column each")
        values = flat.to_numpy(float, na_value=np.nan).reshape(frame.shape)

    def cell(row: int, column: int) -> str:
        return "" if pd.isna(value := frame.iat[row, column]) else str(value)

    values = np.require(values, float, ("F", "W"))
    return _table(source, steps, frame.columns.tolist(), values, options["unit"], where, cell)


def _table(
    source: str,
    steps: Steps,
    header: list[object],
    values: np.ndarray,
    default_unit: str | None,
    where: Callable[[int], str],
    cell: _Cell,
    currencies: set[str] | None = None,
) -> TimeTable:
    """Sort the rows, name the columns, and convert their units."""
    (names, units), rows = labels(header, default_unit), steps.rows
    if not np.array_equal(rows, np.arange(len(values))):
        values = values[rows]
    stated = {"": currencies or set()}
    for column, unit in units.items():
        if unit.per_step:
            _check_energy(values[:, column], f"{source}: {header[column]}")
        values[:, column] = unit.convert(values[:, column], steps.step / pd.Timedelta(hours=1))
        if unit.currency:
            stated[names[column]] = {unit.currency}
    return TimeTable(
        source,
        steps.times,
        steps.step,
        names,
        values,
        lambda row: where(int(rows[row])),
        lambda row, column: cell(int(rows[row]), column),
        np.arange(len(names)),
        stated,
    )


def _check_energy(energy: np.ndarray, column: str) -> None:
    rise = np.diff(energy[np.isfinite(energy)])
    if len(rise) >= 23 and (rise >= 0).all() and (rise > 0).mean() > 0.25:
        raise InputError(
            f"{column} only ever rises, like the readings of a meter: give the energy of each step"
        )
