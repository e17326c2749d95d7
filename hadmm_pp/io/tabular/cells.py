"""Find the table in a CSV file or a workbook, as cells of text."""

import csv
import re
import statistics
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from difflib import get_close_matches
from itertools import chain, islice, repeat, takewhile, zip_longest
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.compute as pc

from hadmm_pp.io.tabular.dates import time_kind
from hadmm_pp.io.tabular.files import check_shape, read_text
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_Row = tuple[int, list[str]]
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 50, 100_000
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_DIGITS = re.compile(r"\W*\d[\d\s.,':]*([eE][-+]?\d+)?\s*")
TOTALS = ("total", "totals", "sum", "summe", "gesamt")
_BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff"


class _Stored(str):
    """The text of a cell that a workbook stores as a number, so its decimal mark is certain."""


@dataclass(frozen=True)
class TextTable:
    """The cells below a header, row after row, and where each row stands in the file.

    A row of units has become part of `header`, and `titles` is the text above it.
    """

    source: str
    header: list[str]
    lines: list[int]
    text: pa.Array
    separator: str | None = None
    stored: np.ndarray | None = None
    titles: str = ""

    def column(self, position: int) -> list[str]:
        return list(self.text[position :: len(self.header)].to_pylist())

    def where(self, row: int) -> str:
        return f"{self.source}, row {self.lines[row]}"


def read_csv(path: Path, encoding: str | None, is_name: Callable[[str], bool]) -> TextTable:
    """Read delimited text. A row with a cell that `is_name` accepts is the header."""
    text = read_text(path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    lines = [f"{line}\n" for line in text.split("\n")] if text else []
    del text
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    try:
        lines = _unwrapped(lines)
        separator = declared[1] if declared else _separator(lines)
        cells = _delimited(path.name, lines, is_name, separator)
    except csv.Error as error:
        raise InputError(f"{path.name} is not valid CSV ({error}): check its quotes") from None
    comments = takewhile(lambda line: line.startswith("#"), lines)
    return replace(cells, titles="".join([*comments, cells.titles]))


def _delimited(
    source: str, lines: list[str], is_name: Callable[[str], bool], separator: str
) -> TextTable:
    """Read the top of the file row by row, and split the plain rows that end it in bulk.

    For a wide table, that takes under half the time of reading every row.
    """
    stop = len(lines)
    while stop and lines[stop - 1] == "\n":
        stop -= 1
    start, marks = stop, lines[stop - 1].count(separator) if stop else 0
    while start and _is_plain(lines[start - 1], separator, marks):
        start -= 1
    start += max(start + 1, len(_sample(lines[start:stop])))  # enough rows to tell the header by
    if start < stop:
        top = _table(source, _split(lines[:start], separator), is_name, separator)
        # A header that begins with a digit could come again, as in files that were joined.
        if len(top.header) == marks + 1 and not top.header[0][:1].isdigit():
            check_shape(source, len(top.lines) + stop - start, marks + 1)
            rest = pc.split_pattern(pa.array(lines[start:stop], pa.large_string()), separator)
            only_ascii = all(map(str.isascii, lines[start:stop]))
            trim, blanks = (pc.ascii_trim, " \t\n") if only_ascii else (pc.utf8_trim, _BLANKS)
            text = pa.concat_arrays([top.text, trim(rest.flatten(), blanks)])
            return replace(top, lines=[*top.lines, *range(start + 1, stop + 1)], text=text)
    return _table(source, _split(lines, separator), is_name, separator)


def _is_plain(line: str, separator: str, marks: int) -> bool:
    """Whether a line is a row of data that needs nothing but splitting."""
    return line[0].isdigit() and '"' not in line and line.count(separator) == marks


def _sample(lines: list[str]) -> list[str]:
    """The first lines that have text. Of very long ones, a few are enough."""
    sample = list(islice((line for line in lines if line.strip()), _SAMPLE_ROWS))
    sizes = np.cumsum([len(line) for line in sample])
    return sample[: np.searchsorted(sizes, _SAMPLE_CHARACTERS) + 3]


def _unwrapped(lines: list[str]) -> list[str]:
    """Undo a spreadsheet that took each line of a CSV file for one cell, and saved it in quotes."""
    if not all(re.fullmatch(r'"([^"]|"")*[,;]([^"]|"")*"\s*', line) for line in lines[:5]):
        return lines
    return [f"{row[0] if row else ''}\n" for row in csv.reader(lines, delimiter="\t")]


def _split(lines: list[str], separator: str) -> Iterator[_Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if _has_content(row))


def _has_content(row: list[str]) -> bool:
    comment = bool(row) and row[0].startswith(("#", "```")) and not any(row[1:])
    return not comment and any(cell.strip(_BLANKS) for cell in row)


def _separator(lines: list[str]) -> str:
    """Choose the separator that splits most rows alike. The comma, a decimal mark too, is last."""
    sample = _sample(lines)

    def agreement(separator: str) -> tuple[bool, int]:
        if not any(separator in line for line in sample):
            return False, 0
        try:
            rows = [row for _, row in _split(sample, separator) if len(row) > 1]
        except csv.Error:
            return False, 0
        widths = Counter(len(row) for row in rows)
        # A trailing separator on the data rows alone must not cost the header its vote.
        padded = Counter(len(row) - 1 for row in rows if not row[-1])
        # Titles may outnumber the rows of a short table, but only those rows hold several numbers.
        data = any(sum(bool(re.search(r"\d", cell)) for cell in row) > 1 for row in rows[1:])
        return data, max((widths + padded).values(), default=0)

    best = max("\t;|,", key=agreement)
    return best if agreement(best)[1] else ","


def read_sheets(
    path: Path, sheet: str | Sequence[str] | None, is_name: Callable[[str], bool]
) -> list[TextTable]:
    """Read those of the named sheets that the workbook has, or else each visible table."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            return [
                _table(f"{path.name}, sheet {name}", _sheet_rows(book, name), is_name, None)
                for name in _choose_sheets(book, path, sheet, is_name)
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds of error on a damaged file
        raise InputError(f"{path} cannot be read as a workbook ({error})") from error


def _choose_sheets(
    book: openpyxl.Workbook,
    path: Path,
    sheet: str | Sequence[str] | None,
    is_name: Callable[[str], bool],
) -> list[str]:
    names: list[str] = [page.title for page in book.worksheets]
    if sheet is not None:
        wanted = list(sheet) if isinstance(sheet, list | tuple) else [sheet]
        present, unread = [n for n in names if n in wanted], [n for n in names if n not in wanted]
        # A name may be that of another workbook's sheet, unless it looks mistyped.
        for name in (name for name in wanted if name not in names):
            if not present or get_close_matches(str(name).lower(), list(map(str.lower, unread))):
                raise InputError(
                    f"{path.name} has no sheet {name!r}, only {some(names)}: "
                    f"give {named('sheet')} for each workbook"
                )
        return present
    tops = {
        name: [row for _, row in islice(_sheet_rows(book, name), _SAMPLE_ROWS)] for name in names
    }
    filled = [name for name in names if tops[name]]
    visible = [name for name in filled if book[name].sheet_state == "visible"] or filled
    tables = [name for name in visible if _holds_values(tops[name], is_name)]
    tables = tables or visible[:1] or names[:1]
    if others := [name for name in filled if name not in tables]:
        note("sheets_ignored", f"{path.name}: sheet {some(others)} is hidden or holds no table")
    return tables


def _holds_values(rows: list[list[str]], is_name: Callable[[str], bool]) -> bool:
    """Whether a sheet is more than notes: it has a header, or a row of several numbers or times."""

    def heads_values(cell: str) -> bool:
        return is_name(cell) or all(split_unit(cell))

    for row in rows:
        count = sum(_has_number([cell]) or bool(time_kind(cell)) for cell in row)
        if count > 1 or (not count and _filled(row) > 1 and any(map(heads_values, row[1:]))):
            return True
    return False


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
        # A single name after an empty cell is a title, unless the times begin right below it.
        above_times = any(_is_timed(below) for _, below in sample[position + 1 : position + 2])
        unnamed_index = not row[0].strip(_BLANKS) and (counts[position] > 1 or above_times)
        if counts[position] + unnamed_index >= typical:
            if any(_NUMBER.fullmatch(cell.strip(_BLANKS)) for cell in row):
                raise InputError(f"{source}, row {line}: found numbers where column names belong")
            return position
    raise InputError(f"{source} holds no table")


def _has_number(row: list[str]) -> bool:
    return any(re.match(r"\s*[-+\u2212]?[.,]?\d", cell) for cell in row)


def _data_rows(source: str, headers: list[list[str]], rows: Iterator[_Row]) -> Iterator[_Row]:
    """Leave out the header of a joined file, and a total or a legend at the end."""
    held: list[_Row] = []
    for line, row in rows:
        if any(_same(row, header) for header in headers):
            continue
        label = next(filter(None, (cell.strip(_BLANKS) for cell in row)))
        legend = label[0].isalpha() and not any(_DIGITS.fullmatch(cell) for cell in row)
        held.append((line, row))
        if not (legend or label.lower().rstrip(":") in TOTALS) or _is_timed(row):
            yield from held
            held = []
    if held:
        label = " ".join(held[0][1]).strip()[:40]
        note("row_ignored", f"{source}: the rows from row {held[0][0]} on, {label!r}, are left out")


def _is_timed(row: list[str]) -> bool:
    """Whether a row begins with a time, or has one among several cells, as a step or a session."""
    cells = list(filter(None, (cell.strip(_BLANKS) for cell in row)))
    return any(time_kind(cell) == "stamp" for cell in (cells if len(cells) > 2 else cells[:1]))


def _same(row: list[str], other: list[str]) -> bool:
    return all(
        a.strip(_BLANKS) == b.strip(_BLANKS) for a, b in zip_longest(row, other, fillvalue="")
    )


def _with_unit(name: str, cell: str) -> str:
    unit = re.sub(r".*[\[(]|[\])].*", "", cell).strip(_BLANKS)
    repeated = re.search(rf"[\[(]{re.escape(unit)}[\])]", name, re.IGNORECASE)
    return f"{name} [{unit}]" if name and unit not in ("", "-") and not repeated else name


def _table(
    source: str, rows: Iterator[_Row], is_name: Callable[[str], bool], separator: str | None
) -> TextTable:
    sample = list(islice(rows, _SAMPLE_ROWS))
    start = _header_position(source, sample, is_name)
    if len(above := [n for n, row in sample[:start] if _filled(row) > 1 and _is_timed(row)]) > 2:
        raise InputError(
            f"{source} has values from row {above[0]} on, above its header in row "
            f"{sample[start][0]}: give each table a file or a sheet of its own"
        )
    header = [cell.strip(_BLANKS) for cell in sample[start][1]]
    while not header[-1]:
        header.pop()
    headers, body = [header], sample[start + 1 :]
    if len(body) > 1 and not _has_number(body[0][1]) and _has_number(body[1][1]):
        headers.append([cell.strip(_BLANKS) for cell in body.pop(0)[1]])
        units = chain(headers[1], repeat(""))
        header = [_with_unit(name, cell) for name, cell in zip(header, units, strict=False)]
    width = len(header)
    lines: list[int] = []
    chunks, pending, stored = [], [], bytearray()
    for line, row in _data_rows(source, headers, chain(body, rows)):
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
    titles = "\n".join((separator or " ").join(row) for _, row in sample[:start])
    return TextTable(source, header, lines, text, separator, marks, titles)
