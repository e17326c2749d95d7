"""Find the table in a CSV file or a workbook, as cells of text."""

import csv
import io
import re
import statistics
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.compute as pc

from hadmm_pp.io.tabular.files import check_shape, read_text
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_Row = tuple[int, list[str]]
_SAMPLE_ROWS = 50
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_UNIT = re.compile(r"[\[(]?\s*(?P<unit>[-%$€]|p\.?u\.?|eur|.*/[km]wh|[km]?(?:wh?|var?))?\s*[\])]?")
_TOTALS = ("total", "totals", "sum", "summe", "gesamt")
_BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff"


class _Stored(str):
    """The text of a cell that a workbook stores as a number, so its decimal mark is certain."""


@dataclass(frozen=True)
class Cells:
    """The cells below a header, row after row, and where each row stands in the file."""

    source: str
    header: list[str]
    lines: list[int]
    text: pa.Array
    separator: str | None = None
    stored: np.ndarray | None = None

    def column(self, position: int) -> list[str]:
        return list(self.text[position :: len(self.header)].to_pylist())

    def where(self, row: int) -> str:
        return f"{self.source}, row {self.lines[row]}"


def read_csv(path: Path, encoding: str | None, is_name: Callable[[str], bool]) -> Cells:
    """Read delimited text. A row with a cell that `is_name` accepts is the header."""
    lines = io.StringIO(read_text(path, encoding), newline=None).readlines()
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    try:
        separator = declared[1] if declared else _separator(lines)
        return _table(path.name, _split(lines, separator), is_name, separator)
    except csv.Error as error:
        raise InputError(f"{path.name} is not valid CSV ({error}): check its quotes") from None


def _split(lines: list[str], separator: str) -> Iterator[_Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if _has_content(row))


def _has_content(row: list[str]) -> bool:
    comment = bool(row) and row[0].startswith(("#", "```")) and not any(row[1:])
    return not comment and any(cell.strip(_BLANKS) for cell in row)


def _separator(lines: list[str]) -> str:
    """Choose the separator that splits most rows alike. The comma, a decimal mark too, is last."""
    sample = list(islice((line for line in lines if line.strip()), _SAMPLE_ROWS))

    def agreement(separator: str) -> int:
        if not any(separator in line for line in sample):
            return 0
        try:
            rows = [row for _, row in _split(sample, separator) if len(row) > 1]
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows)
        # A trailing separator on the data rows alone must not cost the header its vote.
        padded = Counter(len(row) - 1 for row in rows if not row[-1])
        return max((widths + padded).values(), default=0)

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ","


def read_sheet(path: Path, sheet: str | None, is_name: Callable[[str], bool]) -> Cells:
    """Read the named sheet, or else the first that holds a table."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            chosen = _choose_sheet(book, path, sheet, is_name)
            return _table(f"{path.name}, sheet {chosen}", _sheet_rows(book, chosen), is_name, None)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds of error on a damaged file
        raise InputError(f"{path} cannot be read as a workbook ({error})") from error


def _choose_sheet(
    book: openpyxl.Workbook, path: Path, sheet: str | None, is_name: Callable[[str], bool]
) -> str:
    names: list[str] = [page.title for page in book.worksheets]
    if sheet is not None:
        if sheet not in names:
            raise InputError(f"{path.name} has no sheet {sheet!r}, only {some(names)}")
        return sheet
    tops = {
        name: [row for _, row in islice(_sheet_rows(book, name), _SAMPLE_ROWS)] for name in names
    }
    tables = (
        [name for name in names if any(map(is_name, chain(*tops[name])))]
        or [name for name in names if sum(_filled(row) > 1 for row in tops[name]) > 1]
        or [name for name in names if tops[name]]
        or names[:1]
    )
    if len(tables) > 1:
        note(
            "sheets_ignored",
            f"{path.name}: sheet {tables[0]} is read and {some(tables[1:])} ignored",
        )
    return tables[0]


def _sheet_rows(book: openpyxl.Workbook, name: str) -> Iterator[_Row]:
    book[name].reset_dimensions()  # some writers state a wrong size
    for line, values in enumerate(book[name].iter_rows(values_only=True), 1):
        row = [_cell_text(value) for value in values]
        if _has_content(row):
            yield line, row


def _cell_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _Stored(repr(value))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else unicodedata.normalize("NFC", str(value))


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip(_BLANKS)) for cell in row)


def _header_position(source: str, sample: list[_Row], is_name: Callable[[str], bool]) -> int:
    """Skip titles: the header is the first row of text that is as full as a typical row."""
    for position, (_, row) in enumerate(sample):
        if _filled(row) > 1 and any(map(is_name, row)):
            return position
    counts = [_filled(row) for _, row in sample]
    typical = statistics.median_low([count for count in counts if count > 1] or [1])
    for position, (line, row) in enumerate(sample):
        unnamed_index = counts[position] > 1 and not row[0].strip(_BLANKS)
        if counts[position] + unnamed_index >= typical:
            if any(_NUMBER.fullmatch(cell.strip(_BLANKS)) for cell in row):
                raise InputError(f"{source}, row {line}: found numbers where column names belong")
            return position
    raise InputError(f"{source} holds no table")


def _data_rows(source: str, header: list[str], rows: Iterator[_Row]) -> Iterator[_Row]:
    """Leave out a row of units on top, a total at the end, and the header of a joined file."""
    held = None
    for line, row in rows:
        if held is None and _are_units(f"{source}, row {line}", header, row):
            continue
        if all(
            cell.strip(_BLANKS) == name for cell, name in zip_longest(row, header, fillvalue="")
        ):
            continue
        if held is not None:
            yield held
        held = line, row
    if held is not None:
        label = next(filter(None, (cell.strip(_BLANKS) for cell in held[1])))
        if label.lower().rstrip(":") in _TOTALS:
            note("row_ignored", f"{source}, row {held[0]}: the row {label!r} is left out")
        else:
            yield held


def _are_units(where: str, header: list[str], row: list[str]) -> bool:
    """Recognise a row of units, and refuse one that contradicts the column names."""
    units = []
    for cell in row:
        if (match := _UNIT.fullmatch(cell.strip(_BLANKS).lower())) is None:
            return False
        units.append(match["unit"] or "")
    for name, unit, cell in zip(header, units, row, strict=False):
        if unit.endswith("/kwh"):
            raise InputError(f"{where}: {name} is in {cell}: convert it to EUR/MWh")
        if re.fullmatch("[km]?(wh?|var)", unit) and re.split("[ _]", name.lower())[-1] != unit:
            raise InputError(f"{where}: {name} is said to be in {cell}: make name and unit agree")
    return True


def _table(
    source: str, rows: Iterator[_Row], is_name: Callable[[str], bool], separator: str | None
) -> Cells:
    sample = list(islice(rows, _SAMPLE_ROWS))
    start = _header_position(source, sample, is_name)
    header = [cell.strip(_BLANKS) for cell in sample[start][1]]
    while not header[-1]:
        header.pop()
    width = len(header)
    lines: list[int] = []
    chunks, pending, stored = [], [], bytearray()
    for line, row in _data_rows(source, header, chain(sample[start + 1 :], rows)):
        if _filled(row[width:]):
            raise InputError(
                f"{source}, row {line} has more cells than the header's {width}: name every "
                "column, and with decimal commas separate the cells by semicolons"
            )
        row = row[:width] + [""] * (width - len(row))
        lines.append(line)
        check_shape(source, len(lines), width)
        pending += row
        if separator is None:
            stored.extend(isinstance(cell, _Stored) for cell in row)
        if len(pending) > 1_000_000:  # Arrow holds text in a fraction of Python's memory
            chunks.append(pa.array(pending, pa.large_string()))
            pending = []
    chunks.append(pa.array(pending, pa.large_string()))
    text = pc.utf8_trim(pa.concat_arrays(chunks), _BLANKS)
    marks = np.frombuffer(stored, bool) if separator is None else None
    return Cells(source, header, lines, text, separator, marks)
