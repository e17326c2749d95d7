"""Plain tables: read as people save them, and written so that no text becomes a formula."""

import csv
import os
import re
from collections.abc import Callable
from operator import is_not
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hadmm_pp.io.tabular.cells import TextTable, read_csv, read_sheets
from hadmm_pp.io.tabular.dates import is_date, parse_times
from hadmm_pp.io.tabular.files import check_shape, file_format
from hadmm_pp.io.tabular.header import below_header, holds_table
from hadmm_pp.io.tabular.numbers import to_numbers
from hadmm_pp.io.tabular.times import with_offsets
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import for_file
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Spelling

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]{5,}(Z|[-+][\d:]+)?)?")
# With this line end a lone carriage return is quoted, so it cannot start a new row.
_LINE_END = "\r\n"
EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")


class Rows(NamedTuple):
    """A table under its headers as they were written. `where` names a row in a message."""

    source: str
    frame: pd.DataFrame
    where: Callable[[int], str]
    titles: str = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, source: str) -> "Rows":
        return cls(source, frame, lambda row: f"{source}, row {row + 1}")


def read_cells(path: Path, options: Spelling, is_name: Callable[[str], bool]) -> list[TextTable]:
    """Read a text file, or the sheets of a workbook that are named or are visible tables."""
    if file_format(path) != "excel":
        return [read_csv(path, for_file("encoding", options.get("encoding"), path))]
    sheets = read_sheets(path, options.get("sheet"))
    filled = [cells for cells in sheets if cells.filled.any()] or sheets[:1]
    if options.get("sheet") is not None:
        return sheets
    visible = [cells for cells in filled if not cells.hidden] or filled
    tables = [cells for cells in visible if holds_table(cells, is_name)] or visible[:1]
    if others := sorted({cells.source for cells in filled} - {cells.source for cells in tables}):
        note("sheets_ignored", f"{some(others)} is hidden or holds no table")
    return tables


def read_rows(path: Path, options: Spelling, is_label: Callable[[str], bool]) -> list[Rows]:
    """Read the tables of a CSV, Excel or Parquet file.

    Columns of numbers get that type, and dates become ISO text. A column
    whose header `is_label` accepts stays as it is: `1.10` is then not `1.1`.
    """
    if file_format(path) == "parquet":
        return [Rows.of(read_parquet(path), path.name)]
    tables = (
        below_header(cells, lambda _: False) for cells in read_cells(path, options, lambda _: False)
    )
    return [_rows(cells, options, is_label) for cells in tables]


def _rows(cells: TextTable, options: Spelling, is_label: Callable[[str], bool]) -> Rows:
    header = [unescape(name) for name in cells.header]
    texts = {i: pd.Series(cells.column(i), dtype=object) for i in range(len(header))}
    columns = {i: _labels(cells, i, texts.pop(i)) for i in list(texts) if is_label(header[i])}
    empty = {i: text.str.lower().isin(EMPTY) for i, text in texts.items()}
    _write_iso_dates(cells, texts, empty, options.get("day_first"))
    digits = r"[-+\u2212]?[\d.,'\u2019\s]+([eE][-+]?\d+)?"
    numeric = [i for i, text in texts.items() if text[~empty[i]].str.fullmatch(digits).all()]
    numbers = dict(zip(numeric, to_numbers(cells, numeric, options.get("decimal")).T, strict=True))
    for i, text in texts.items():
        if header[i] or not empty[i].all():
            columns[i] = _typed(text, empty[i], numbers.get(i))
    frame = pd.DataFrame(columns).sort_index(axis=1)
    names = [header[i] or "index" for i in frame]
    return Rows(cells.source, frame.set_axis(names, axis=1), cells.where, cells.titles)


def _labels(cells: TextTable, position: int, text: pd.Series) -> pd.Series:
    """Keep a column as text, apart from the fractions that a workbook stores as numbers."""
    labels = text.map(unescape).where(text != "", None)
    fraction = cells.block([position])[1] & ~text.str.isdecimal()
    labels[fraction] = text[fraction].map(float)
    return labels


def _write_iso_dates(
    cells: TextTable,
    texts: dict[int, pd.Series],
    empty: dict[int, pd.Series],
    day_first: bool | None,
) -> None:
    """Rewrite the columns of dates together, as one date can show the order of all."""
    places = [
        (column, row)
        for column, text in texts.items()
        if text[~empty[column]].iloc[:100].map(is_date).mean() >= 0.5
        for row, cell in text.items()
        if not _ISO.fullmatch(cell) and is_date(cell)
    ]
    if not places:
        return
    written = [texts[column][row] for column, row in places]
    wall, offsets = parse_times(
        written, lambda i: cells.where(places[i][1]), day_first, steps=False
    )
    times = wall if offsets is None else with_offsets(wall, offsets)
    for (column, row), time in zip(places, times, strict=True):
        texts[column][row] = str(time)


def _typed(text: pd.Series, empty: pd.Series, numbers: np.ndarray | None) -> pd.Series:
    if numbers is not None and (np.isnan(numbers) == empty).all():
        whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
        return pd.Series(numbers.astype(np.int64) if whole else numbers)
    return text.map(unescape).where(text != "", None)


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file, after checking the size that its footer states."""
    try:
        with path.open("rb") as file:
            parquet = pq.ParquetFile(file)
            check_shape(path.name, 1, parquet.metadata.num_rows * parquet.metadata.num_columns)
            return parquet.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet ({error})") from None


def _escape(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def unescape(text: str) -> str:
    """Remove the apostrophe that `write_csv` puts before text that looks like a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _escape_labels(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.MultiIndex) and len(labels):
        labels = labels.map(lambda key: tuple(map(_escape, key)))
    elif labels.dtype.kind == "O":
        labels = pd.Index(map(_escape, labels), object, name=labels.name, tupleize_cols=False)
    return labels.set_names([_escape(name) for name in labels.names])


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = True) -> None:
    """Write UTF-8 CSV with floats in full.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    safe = frame.copy(deep=False)
    safe.index, safe.columns = _escape_labels(frame.index), _escape_labels(frame.columns)
    dtypes = frame.dtypes.tolist()
    texts = [position for position, dtype in enumerate(dtypes) if dtype.kind in "OU"]
    for position, cells in zip(texts, frame.iloc[:, texts].to_numpy(object).T, strict=True):
        escaped = list(map(_escape, cells))
        if any(map(is_not, escaped, cells)):  # to set a column of a wide table is slow
            safe.isetitem(position, np.fromiter(escaped, object))
    series = (
        index and isinstance(frame.index, pd.DatetimeIndex) and set(dtypes) == {np.dtype(float)}
    )
    with open(path, "w", encoding="utf-8", newline="") as file:
        if series and frame.columns.nlevels == 1:
            _write_series(safe, file)
        else:
            safe.to_csv(file, index=index, lineterminator=_LINE_END)


def _write_series(frame: pd.DataFrame, file: TextIO) -> None:
    """Write floats by time. Arrow prints them several times as fast as pandas, and as exactly."""
    csv.writer(file, lineterminator=_LINE_END).writerow([frame.index.name, *frame.columns.tolist()])
    values, width = frame.to_numpy(), frame.shape[1]
    chunk = 1 + 1_000_000 // width
    for start in range(0, len(frame), chunk):
        block = pa.array(values[start : start + chunk].ravel(), from_pandas=True)
        cells = block.cast(pa.string()).fill_null("")
        rows = pa.ListArray.from_arrays(np.arange(0, len(cells) + 1, width), cells)
        lines = zip(
            frame.index[start : start + chunk], pc.binary_join(rows, ",").to_pylist(), strict=True
        )
        file.writelines(f"{time},{line}{_LINE_END}" for time, line in lines)
