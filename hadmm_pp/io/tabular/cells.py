"""Split a CSV file or a workbook into cells of text."""

import csv
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time, timedelta
from difflib import get_close_matches
from itertools import chain
from pathlib import Path
from statistics import median_high
from typing import Self

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hadmm_pp.io.tabular.files import check_shape, read_text
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named

_BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff"
_TEXT = pa.large_string()


@dataclass(frozen=True)
class TextTable:
    """Rows of text, which may differ in length.

    Attributes:
        text: All cells of the source.
        stored: The cells that a workbook stores as numbers, so that their decimal mark is certain.
        starts: Where each row begins in `text`, and `strides` how far apart its cells are.
        counts: Each row's cells up to the last that has text, and `filled` how many have.
        lines: Each row's number in the source.
        header: The columns' names once they are found, and `titles` the text above them.
    """

    source: str
    text: pa.Array
    stored: np.ndarray
    starts: np.ndarray
    strides: np.ndarray
    counts: np.ndarray
    filled: np.ndarray
    lines: np.ndarray
    separator: str | None = None
    hidden: bool = False
    header: list[str] = field(default_factory=list)
    titles: str = ""

    @classmethod
    def of(cls, source: str, columns: Sequence[pa.Array], rows: Sequence[list[str]] = ()) -> Self:
        """From columns of equal length, and further rows of any length below them."""
        height, sizes = len(columns[0]) if columns else 0, np.array(list(map(len, rows)), int)
        check_shape(source, 1, (size := height * len(columns)) + sizes.sum())
        text = pc.utf8_trim(pa.concat_arrays([*columns, pa.array(chain(*rows), _TEXT)]), _BLANKS)
        has_text, starts = np.asarray(pc.not_equal(text, "")), size + sizes.cumsum() - sizes
        grid = has_text[:size].reshape(len(columns), height)
        places = [
            np.flatnonzero(has_text[at : at + n]) + 1 for at, n in zip(starts, sizes, strict=True)
        ]
        last = (grid * np.arange(1, len(grid) + 1, dtype=np.int32)[:, None]).max(axis=0, initial=0)
        return cls(
            source=source,
            text=text,
            stored=np.zeros(len(text), bool),
            starts=np.r_[:height, starts],
            strides=np.repeat([height, 1], [height, len(rows)]),
            counts=np.r_[last, np.array([row.max(initial=0) for row in places], np.int32)],
            filled=np.r_[
                grid.sum(axis=0, dtype=np.int32), np.array(list(map(len, places)), np.int32)
            ],
            lines=np.arange(height + len(rows), dtype=np.int32) + 1,
        )

    @classmethod
    def of_frame(cls, source: str, frame: pd.DataFrame) -> Self:
        columns = (pd.factorize(column) for _, column in frame.items())
        texts = [
            pa.array(["", *map(str, cells)], _TEXT).take(codes + 1) for codes, cells in columns
        ]
        return replace(cls.of(source, texts), separator=",", header=list(map(str, frame.columns)))

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray | slice) -> Self:
        by_row = ("starts", "strides", "counts", "filled", "lines")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def block(self, columns: Sequence[int]) -> tuple[pa.Array, np.ndarray]:
        """The cells of some columns, row after row, and which of them are `stored`."""
        beyond = (self.counts[:, None] <= (wanted := np.array(columns, int))).ravel()
        places = (self.starts[:, None] + self.strides[:, None] * wanted).ravel() * ~beyond
        text = self.text.take(pa.array(places, mask=beyond)).fill_null("")
        return text, self.stored[places] & ~beyond

    def column(self, position: int) -> pd.Categorical:
        encoded = self.block([position])[0].dictionary_encode()
        return pd.Categorical.from_codes(encoded.indices, encoded.dictionary.to_pylist())

    def row(self, row: int, most: int | None = None) -> list[str]:
        places = self.starts[row] + self.strides[row] * np.arange(self.counts[row])[:most]
        return list(self.text.take(places).to_pylist())

    def cell(self, row: int, column: int) -> str:
        place = int(self.starts[row]) + column * int(self.strides[row])
        return str(self.text[place]) if column < self.counts[row] else ""

    def where(self, row: int) -> str:
        return f"{self.source}, row {self.lines[row]}"


def read_csv(path: Path, encoding: str | None) -> TextTable:
    text = read_text(path, encoding, is_table=True)
    if re.match(r'\s*(\[\s*[\[{]|\{\s*"|<[?!a-zA-Z])', text):
        raise InputError(f"{path.name} is JSON, XML or HTML, which are not read: save it as CSV")
    odd: dict[int, str] = {}  # the rows that are longer or shorter than most, by their number

    def keep(row: pyarrow.csv.InvalidRow) -> str:
        odd[row.number] = row.text
        return "skip"

    try:
        # A spreadsheet may have taken each line for one cell, and saved that in quotes.
        top = _top(text)
        if all(re.fullmatch(r'"([^"]|"")*[,;]([^"]|"")*"\s*', line) for line in top[:5]):
            text = "\n".join("".join(row[:1]) for row in _split(text.splitlines(), "\t"))
            top = _top(text)
        separator = _separator([line[:2000] for line in top])
        width = median_high([len(row) for row in _split(top[-3:], separator)] or [1])
        names = list(map(str, range(width)))
        if any(f'{separator} "' in line for line in top):
            text = text.replace(f'{separator} "', f'{separator}"')
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode() or b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**28),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=keep,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, _TEXT), check_utf8=False),
        )
        rows = [next(_split([row], separator)) for row in odd.values()]
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path.name} is not valid CSV ({error}): check its quotes") from None
    columns = [column for batch in table.combine_chunks().to_batches() for column in batch.columns]
    cells = TextTable.of(path.name, columns, rows)
    order = np.argsort(
        np.r_[np.delete(cells.lines, [line - 1 for line in odd]), list(odd)], kind="stable"
    )
    return replace(cells.take(order), lines=cells.lines, separator=separator)


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _top(text: str) -> list[str]:
    """The first lines that have text. Of very long ones, a few are enough."""
    return list(filter(str.strip, text[:3_000_000].replace("\r", "\n").split("\n", 150)[:150]))[:60]


def _separator(lines: list[str]) -> str:
    """Choose the separator that splits most rows alike. The comma, a decimal mark too, is last."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]

    def agreement(separator: str) -> tuple[bool, int]:
        rows = [row for row in _split(lines, separator) if len(row) > 1]
        # A trailing separator on the data rows alone must not cost the header its vote.
        widths = Counter(map(len, rows)) + Counter(len(row) - 1 for row in rows if not row[-1])
        # Titles may outnumber the rows of a short table, but only those rows hold several numbers.
        data = any(sum(bool(re.search(r"\d", cell)) for cell in row) > 1 for row in rows[1:])
        return data, max(widths.values(), default=0)

    return max("\t;|,", key=agreement)


def read_sheets(path: Path, sheet: str | Sequence[str] | None) -> list[TextTable]:
    """Read those of the named sheets that the workbook has, or else all."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            names = _chosen(path, [page.title for page in book.worksheets], sheet)
            return [_sheet(f"{path.name}, sheet {name}", book, name) for name in names]
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds of error on a damaged file
        raise InputError(f"{path} cannot be read as a workbook ({error})") from error


def _chosen(path: Path, names: list[str], sheet: str | Sequence[str] | None) -> list[str]:
    wanted = names if sheet is None else sheet if isinstance(sheet, list | tuple) else [sheet]
    unread = [name.lower() for name in names if name not in wanted]
    # A name may be that of another workbook's sheet, unless it looks mistyped.
    for name in (name for name in wanted if name not in names):
        if len(unread) == len(names) or get_close_matches(str(name).lower(), unread):
            raise InputError(
                f"{path.name} has no sheet {name!r}, only {some(names)}: "
                f"give {named('sheet')} for each workbook"
            )
    return [name for name in names if name in wanted]


def _sheet(source: str, book: openpyxl.Workbook, name: str) -> TextTable:
    book[name].reset_dimensions()  # some writers state a wrong size
    rows, stored = [], bytearray()
    for values in book[name].iter_rows(values_only=True):
        rows.append(list(map(_cell_text, values)))
        stored.extend(type(value) in (int, float) for value in values)
        check_shape(source, len(rows), len(stored) // len(rows))
    cells = TextTable.of(source, [], rows)
    return replace(cells, stored=np.array(stored, bool), hidden=book[name].sheet_state != "visible")


def _cell_text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else unicodedata.normalize("NFC", str(value))
