"""Tell a table's layout, and read it as named series."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts import nem12, pvgis, words
from hadmm_pp.io.layouts.columns import Columns
from hadmm_pp.io.layouts.day_rows import DaySteps
from hadmm_pp.io.layouts.named_series import Cell, NamedSeries
from hadmm_pp.io.layouts.time_column import (
    TimeColumn,
    find_times,
    from_text,
    is_time_name,
    mark_in,
    one_of_several,
)
from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.io.tabular.dates import time_kind
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.io.tabular.header import TOO_MANY_CELLS, below_header
from hadmm_pp.io.tabular.numbers import to_numbers
from hadmm_pp.io.tabular.tables import unescape
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

# Gives the positions of the headers that do not say what their column holds.
Unclaimed = Callable[[list[str]], list[int]]
_FEW = 0.25  # the largest share of rows whose flaw is theirs, and not the table's
_BY_TIME = "a row for each time"


def from_cells(
    cells: TextTable, options: Reading, unclaimed: Unclaimed, is_name: Callable[[str], bool]
) -> NamedSeries:
    """Read a file's cells. `is_name` knows the headers that name a quantity in full."""
    if nem12.fits(cells):
        return nem12.read(cells)
    cells = below_header(cells, lambda cell: is_name(cell) or is_time_name(cell), overlong=_FEW)
    if not len(cells):
        raise InputError(f"{cells.source} has no rows below its header")
    return _from_table(cells, options, unclaimed)


def _from_table(cells: TextTable, options: Reading, unclaimed: Unclaimed) -> NamedSeries:
    cells = replace(cells, header=list(map(unescape, cells.header)))
    header, free, steps = cells.header, unclaimed(cells.header), DaySteps.of(cells.header)
    # A meter's number can look like a date.
    ids = {i for i in free if words.names_meter(header[i]) and cells.cell(0, i).isdecimal()}
    cells, time, timed, flaws = _with_times(cells, [i for i in free if i not in ids], options)
    others = sorted(set(range(len(header))) - set(timed))
    if pvgis.fits(cells):
        return _spoiled(pvgis.read(cells, time.times, options["decimal"]), cells, flaws)
    if steps and time.dates_only:
        others = sorted(set(others) - set(steps.columns))
        columns = Columns.of(cells, others, time.times, set(free), by_day=True)
        rows = steps.rows(cells, time, options["decimal"])
    else:
        columns = Columns.of(cells, others, time.times, set(free))
        rows = _by_time(cells, time, columns.values, options["decimal"])
    export, bare = words.export_of(header), {"", *(header[i] for i in free)}

    def with_unit(name: str) -> str:
        if export.value and export.unit:
            return f"{name} [{export.unit}]"
        is_bare = name in bare and not split_unit(name)[1]
        unit = is_bare and (words.unit_in(name) or export.unit)
        return f"{name} [{unit}]".strip() if unit else name

    rows = replace(
        _spoiled(rows, cells, flaws),
        headers=list(map(with_unit, rows.headers)),
        unit=words.unit_in_titles(cells.titles),
        holds=export.holds,
        needs_mark=export.needs_mark,
    )
    return columns.named(rows)


def _spoiled(rows: NamedSeries, cells: TextTable, flaws: dict[int, Cell]) -> NamedSeries:
    """Take the values from the table's rows that have `flaws`, or too many cells."""
    for row in np.flatnonzero(cells.counts > len(cells.header)).tolist():
        flaws[row] = Cell(cells.where(row), flaw=TOO_MANY_CELLS)
    cell, repeats = rows.cell, len(rows.values) // len(cells)
    for row in flaws:
        rows.values[row * repeats : (row + 1) * repeats] = np.nan
    return replace(rows, cell=lambda row, column: flaws.get(row // repeats) or cell(row, column))


def _with_times(
    cells: TextTable, candidates: list[int], options: Reading
) -> tuple[TextTable, TimeColumn, list[int], dict[int, Cell]]:
    """The rows whose time can be read, their times, and the columns of those.

    A few others are left out. The last result has the flaw of each, by the row that it spoils.
    """
    try:
        return cells, *find_times(cells, candidates, options), {}
    except InputError as error:
        refusal = error
        bad, texts = np.zeros(len(cells), bool), np.full(len(cells), "", object)
        for i in (i for i in candidates if time_kind(cells.cell(len(cells) // 2, i))):
            column, kind = cells.column(i), time_kind(cells.cell(len(cells) // 2, i))
            unread = (column.categories.map(time_kind) != kind)[column.codes]
            bad, texts[unread] = bad | unread, column[unread]
        if not 0 < bad.mean() <= _FEW:
            raise
    time, timed = find_times(readable := cells.take(~bad), candidates, options)
    # Whether times are the ends of steps may show only in the first and the last row.
    first = time.times.min()
    if bad[[0, -1]].any() and not (
        time.marks or options["times_mark"] or first == first.normalize()
    ):
        raise refusal
    flaws, before = {}, np.cumsum(~bad) - 1
    for row in np.flatnonzero(bad).tolist():
        fault = f"{texts[row]!r} is not a time"
        note("row_ignored", f"{cells.where(row)} is left out: {fault}")
        # Between two days, a row that belongs to one of them leaves a gap there.
        around = np.clip([before[row], before[row] + 1], 0, len(readable) - 1)
        if len(set(time.times[around].date)) == 1:
            flaws[int(around[0])] = Cell(
                cells.where(row), flaw=f"is in doubt, since {fault}: mend it"
            )
    return readable, time, timed, flaws


def _by_time(
    cells: TextTable,
    time: TimeColumn,
    columns: list[int],
    decimal: str | None,
) -> NamedSeries:
    if not columns:
        raise InputError(
            f"{cells.source} has no column of numbers beside the time: separate cells by comma, "
            "semicolon or tab"
        )

    def cell(row: int, column: int) -> Cell:
        return Cell(cells.where(row), cells.cell(row, columns[column]))

    values = to_numbers(cells, columns, decimal)
    return NamedSeries(
        cells.source, _BY_TIME, time, [cells.header[i] for i in columns], values, cell
    )


def from_frame(
    frame: pd.DataFrame, source: str, options: Reading, unclaimed: Unclaimed
) -> NamedSeries:
    """Read a DataFrame whose times are its index or some of its columns."""

    def where(row: int) -> str:
        return f"{source}, row {row + 1}"

    def parse(place: int) -> pd.DatetimeIndex:
        if isinstance(times := timed[place], pd.PeriodIndex):
            return times.to_timestamp()
        if isinstance(times, pd.DatetimeIndex):
            return times
        return from_text([str(time).strip() for time in times], where, options)

    def cell(row: int, column: int) -> Cell:
        value = numbers.iat[row, column] if numbers.shape[1] else None
        return Cell(where(row), "" if pd.isna(value) else str(value))

    if not len(frame):
        raise InputError(f"{source} has no rows")
    check_shape(source, 1, frame.size)
    remarks = str(frame.attrs.get("prices_in", ""))
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index(allow_duplicates=True)
    timed, columns = [frame.index], list[int]()
    if not isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        columns = [i for i, kind in enumerate(frame.dtypes) if kind.kind == "M"] or [
            i for i, name in enumerate(frame.columns) if is_time_name(name)
        ]
        timed = [pd.Index(frame.iloc[:, i]) for i in columns] or timed
    if timed[0].nunique() < 0.7 * len(frame):
        long = frame if columns else frame.reset_index(allow_duplicates=True)
        return _from_table(TextTable.of_frame(source, long), options, unclaimed)
    numbers = frame.drop(columns=frame.columns[columns]) if columns else frame
    names = [str(times.name) for times in timed]
    place, times, marks = one_of_several(source, names, list(map(mark_in, names)), parse)
    values = numbers.to_numpy(copy=True)
    if values.dtype.kind not in "fiub":
        flat = pd.to_numeric(pd.Series(values.astype(object).ravel()), errors="coerce")
        if flat.dtype.kind == "c":
            raise InputError(f"{source} holds complex numbers: give p_mw and q_mvar a column each")
        values = flat.to_numpy(float, na_value=np.nan).reshape(numbers.shape)
    headers = [
        ".".join(map(str, h)) if isinstance(h, tuple) else str(h) for h in numbers.columns.tolist()
    ]
    time, values = TimeColumn(times, names[place], marks), np.require(values, float, ("F", "W"))
    return NamedSeries(source, _BY_TIME, time, headers, values, cell, remarks=remarks)
