"""Bring a time series, from a file or from Python, into the one form that the package uses."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from hadmm_pp.io.columns import PRICES, is_profile_name, tidy_names
from hadmm_pp.io.tabular.cells import Cells, read_csv, read_sheet
from hadmm_pp.io.tabular.dates import is_clock, parse_times
from hadmm_pp.io.tabular.files import check_shape, file_format
from hadmm_pp.io.tabular.numbers import to_numbers
from hadmm_pp.io.tabular.tables import read_parquet, unescape
from hadmm_pp.io.tabular.times import numbered_steps, regular_index, with_offsets
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_Where = Callable[[int], str]
_TIME_NAMES = "time timestamp datetime date zeit zeitstempel zeitpunkt datum uhrzeit".split()  # noqa: SIM905


def from_file(
    path: Path,
    *,
    timezone: str | None,
    day_first: bool | None,
    step_minutes: float | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> pd.DataFrame:
    """Read a file. The options are those of `read_profiles`."""
    kind = file_format(path)
    if kind == "parquet":
        return from_frame(read_parquet(path), path.name, timezone, day_first, step_minutes)
    if kind == "excel":
        cells = read_sheet(path, sheet, is_profile_name)
    else:
        cells = read_csv(path, encoding, is_profile_name)
    if not cells.lines:
        raise InputError(f"{cells.source} has no rows below its header")
    text, columns = _split_time(cells)
    if not columns:
        raise InputError(
            f"{cells.source} has no column beside the time: separate cells by comma, "
            "semicolon or tab"
        )
    times = _from_text(text, cells.where, day_first, step_minutes)
    index, order = regular_index(times, cells.where, timezone, step_minutes)

    def cell(row: int, column: int) -> str:
        return str(cells.text[row * len(cells.header) + columns[column]].as_py())

    header: list[object] = [unescape(cells.header[column]) for column in columns]
    values = to_numbers(cells, columns, decimal)
    return _finish(values, header, index, order, cells.where, cell)


def _is_time_name(name: object) -> bool:
    first = re.split(r"[\W_]", str(name).strip().lower())[0]
    return first in _TIME_NAMES


def _split_time(cells: Cells) -> tuple[list[str], list[int]]:
    """Give the text of the times, which may fill two columns, and the positions of the values."""
    unnamed = [i for i, name in enumerate(cells.header) if not name]
    used = [i for i, name in enumerate(cells.header) if name or any(cells.column(i))]
    others = [i for i in used if not is_profile_name(cells.header[i])]
    timed = [i for i in others if _is_time_name(cells.header[i])] or others[:1]
    if not timed:
        raise InputError(f"{cells.source} has no time column: add one named time")
    text = cells.column(timed[0])
    if len(timed) > 1 and is_clock(text[0]) != is_clock(cells.column(timed[1])[0]):
        clocks, dates = sorted((text, cells.column(timed[1])), key=lambda c: not is_clock(c[0]))
        days = (day.removesuffix("T00:00:00") for day in dates)
        text, timed = [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)], timed[:2]
    else:
        timed = timed[:1]
    rows = len(cells.lines)
    counters = ([str(n) for n in range(start, start + rows)] for start in (0, 1))
    if used[0] in unnamed and used[0] not in timed and cells.column(used[0]) in counters:
        used = used[1:]  # the row numbers that pandas and R write
    if nameless := [i + 1 for i in used if i in unnamed and i not in timed]:
        raise InputError(f"{cells.source}: column {some(nameless)} has values but no name")
    extra = [i for i in others if i in used and i not in timed and _is_remark(cells, i)]
    if extra:
        note(
            "column_ignored",
            f"{cells.source}: the column {some(cells.header[i] for i in extra)} is ignored",
        )
    return text, [i for i in used if i not in timed and i not in extra]


def _is_remark(cells: Cells, column: int) -> bool:
    """Tell whether a column that names no profile holds only words, or the ends of the steps."""
    words = not any(re.match(r"\W*\d", cell) for cell in cells.column(column))
    return words or _is_time_name(cells.header[column])


def _from_text(
    text: list[str], where: _Where, day_first: bool | None, step_minutes: float | None
) -> pd.DatetimeIndex:
    numbers = pd.to_numeric(pd.Series(text).str.replace(",", "."), errors="coerce").to_numpy(float)
    compact = len(text[0]) in (8, 12, 14) and text[0].isdigit() and text[0][:2] in ("19", "20")
    if np.isfinite(numbers).all() and not compact:
        return _from_numbers(numbers, where, step_minutes)
    wall, offsets = parse_times(text, where, day_first)
    return wall if offsets is None else with_offsets(wall, offsets)


def _from_numbers(
    numbers: np.ndarray, where: _Where, step_minutes: float | None
) -> pd.DatetimeIndex:
    low, high = numbers.min(), numbers.max()
    for unit, per_second in (("s", 1), ("ms", 1e3)):
        if low > 1e8 * per_second and high < 5e9 * per_second:
            note("unix_times", f"the times are read as Unix time, in {unit} since 1970 UTC")
            return pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit, utc=True))
    if low > 20_000 and high < 80_000 and (numbers % 1).any():
        note("spreadsheet_times", "the times are read as a spreadsheet's days since 1899-12-30")
        return pd.DatetimeIndex(pd.to_datetime(numbers, unit="D", origin="1899-12-30")).round("min")
    if step_minutes is None or (np.diff(numbers) != 1).any():
        raise InputError(
            f"{where(0)}: the time is the number {numbers[0]:g}: write times like "
            "2016-05-20 13:45, give a DataFrame a DatetimeIndex, or read a file whose steps "
            "count 0, 1, 2 with step_minutes"
        )
    return numbered_steps(numbers, step_minutes)


def from_frame(
    frame: pd.DataFrame,
    source: str,
    timezone: str | None = None,
    day_first: bool | None = None,
    step_minutes: float | None = None,
) -> pd.DataFrame:
    """Check a DataFrame whose times are its index or a column."""

    def where(row: int) -> str:
        return f"{source}, row {row + 1}"

    if not len(frame):
        raise InputError(f"{source} has no rows")
    check_shape(source, *frame.shape)
    if not isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and (
        timed := [name for name in frame.columns if _is_time_name(name)]
    ):
        frame = frame.set_index(timed[0])
    times = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if not isinstance(times, pd.DatetimeIndex):
        times = _from_text([str(time).strip() for time in times], where, day_first, step_minutes)
    index, order = regular_index(times, where, timezone, step_minutes)
    values = frame.to_numpy()
    if values.dtype.kind not in "fiub":
        flat = pd.to_numeric(pd.Series(values.astype(object).ravel()), errors="coerce")
        if flat.dtype.kind == "c":
            raise InputError(f"{source} holds complex numbers: give p_mw and q_mvar a column each")
        values = flat.to_numpy(float, na_value=np.nan).reshape(frame.shape)

    def cell(row: int, column: int) -> str:
        return "" if pd.isna(value := frame.iat[row, column]) else str(value)

    return _finish(values.astype(float), list(frame.columns), index, order, where, cell)


def _finish(
    values: np.ndarray,
    header: list[object],
    index: pd.DatetimeIndex,
    order: np.ndarray | None,
    where: _Where,
    cell: Callable[[int, int], str],
) -> pd.DataFrame:
    """Sort the rows, convert the units, and refuse what is no number."""
    names, divisors = tidy_names(header)
    labels = pd.Index(names, dtype=object)
    if labels.has_duplicates:
        twice = some(labels[labels.duplicated()].unique())
        raise InputError(f"the column {twice} appears more than once: keep one")
    rows = np.arange(len(index)) if order is None else order
    if order is not None:
        values = values[order]
    for column in np.flatnonzero(labels.isin(PRICES)).tolist():
        gaps = np.flatnonzero(np.isnan(values[:, column]))
        if len(gaps) and not any(cell(int(rows[gap]), column) for gap in gaps):
            _hold_prices(values[:, column], index, names[column])
    bad = ~np.isfinite(values)
    if bad.any():
        step, column = divmod(int(bad.argmax()), len(names))
        text = cell(int(rows[step]), column)
        fault = f"is {text[:40]!r}, not a finite number" if text else "is empty or NaN"
        more = f", like {bad.sum() - 1} more cells" if bad.sum() > 1 else ""
        raise InputError(
            f"{where(int(rows[step]))} ({index[step]}): {names[column]} {fault}{more}: "
            "give every step a number, or remove the column"
        )
    if (divisors != 1).any():
        values /= divisors
    return pd.DataFrame(values, index, labels, copy=False)


def _hold_prices(price: np.ndarray, index: pd.DatetimeIndex, name: str) -> None:
    """Fill a price that is given at exactly the full or half hours. Any other gap is a fault."""
    given = ~np.isnan(price)
    for minutes in (60, 30, 15):
        due = (index.minute % minutes == 0) & (index.second == 0)
        if given[0] and given.sum() > 1 and np.array_equal(given, due):
            price[:] = price[given][np.cumsum(given) - 1]
            note(
                "values_held",
                f"{name} is given every {minutes} min: each value holds until the next",
            )
            return
