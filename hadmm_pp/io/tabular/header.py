"""Find the table among a file's cells: below its titles, and above its total or legend."""

import re
import statistics
from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pyarrow.compute as pc

from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.io.tabular.dates import time_kind
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

TOTALS = ("total", "totals", "sum", "summe", "gesamt")
TOO_MANY_CELLS = (
    "has more cells than the header: name every column, and with decimal commas separate the "
    "cells by semicolons"
)
_NUMBER = re.compile(r"\W*\d[\d\s.,':]*([eE][-+]?\d+)?\s*")
_ROWS, _COLUMNS = 80, 40  # of the corner in which the header is looked for
_IsName = Callable[[str], bool]


def _corner(cells: TextTable) -> list[list[str]]:
    return [cells.row(row, _COLUMNS) for row in range(min(len(cells), _ROWS))]


def _values(row: list[str]) -> list[str]:
    return [cell for cell in row if _NUMBER.fullmatch(cell) or time_kind(cell)]


def _indent(row: list[str]) -> int:
    return next((place for place, cell in enumerate(row) if cell), 0)


def _is_timed(row: list[str]) -> bool:
    """Whether a row begins with a time, or has one among several cells, as a step or a session."""
    cells = list(filter(None, row[:_COLUMNS]))
    return any(time_kind(cell) == "stamp" for cell in (cells if len(cells) > 2 else cells[:1]))


def holds_table(cells: TextTable, is_name: _IsName) -> bool:
    """Whether a sheet is more than notes: it has a header, or a row of several numbers or times."""
    rows = _corner(cells.take(cells.filled > 1))
    names = (cell for row in rows if not _values(row) for cell in row[1:])
    several = any(len(_values(row)) > 1 for row in rows)
    return several or any(is_name(cell) or all(split_unit(cell)) for cell in names)


def below_header(whole: TextTable, is_name: _IsName, *, overlong: float = 0.0) -> TextTable:
    """The rows of data, under their header. `is_name` knows some names that columns have.

    Up to the share `overlong` of them may have more cells than the header.
    """
    kept, single = whole.filled > 0, whole.filled == 1
    kept[single] = ~np.asarray(
        pc.match_substring_regex(whole.take(single).block([0])[0], "^(#|```)")
    )
    first, last = _header_rows(cells := whole.take(kept), is_name)
    header, units = cells.row(first), cells.row(last) if last > first else []
    body = _without_end(_without(_without(cells.take(slice(last + 1, None)), header), units))
    if (beyond := body.counts > len(header)).sum() > overlong * len(body):
        raise InputError(f"{body.where(int(beyond.argmax()))} {TOO_MANY_CELLS}")
    above = (whole.row(row) for row in range(cells.lines[first] - 1))
    return replace(
        body,
        header=[_with_unit(*pair) for pair in zip_longest(header, units[: len(header)])],
        titles="\n".join(map((cells.separator or "\t").join, above)),
    )


def _header_rows(cells: TextTable, is_name: _IsName) -> tuple[int, int]:
    """The header, and its row of units or itself.

    Of the rows of names that are as full as a typical row, it has most rows of data below it.
    """
    rows, filled = _corner(cells), cells.filled[:_ROWS]
    if not rows:
        raise InputError(f"{cells.source} holds no table")
    typical = statistics.median_low([count for count in filled if count > 1] or [1])
    values = list(map(_values, rows))
    names = (set(row) - {"", *numbers} for row, numbers in zip(rows, values, strict=True))
    named = [count > 1 and any(map(is_name, row)) for row, count in zip(names, filled, strict=True)]
    unnamed_index = np.array([not row[0] for row in rows])
    full = (filled + unnamed_index >= max(typical - 1, min(typical, 2))) | named

    def are_names(at: int) -> bool:
        """Whether a row's numbers can name meters, or the steps of a day."""
        dated = any(
            time_kind(cell) in ("stamp", "date") and not cell.isdigit() for cell in values[at]
        )
        distinct = len(set(values[at])) == len(values[at]) and rows[at][0] not in values[at]
        return distinct and not (dated or (at and full[at - 1]))

    heads = [at for at in np.flatnonzero(full).tolist() if not values[at] or are_names(at)]
    if not heads:
        line = cells.where(int(full.argmax()))
        raise InputError(f"{line}: found numbers where column names belong")
    sizes = [sum(map(bool, values[at + 1 : end])) for at, end in zip_longest(heads, heads[1:])]
    head = rows.index(rows[max(zip(sizes, heads, strict=True))[1]])  # joined files repeat it
    if len(timed := [at for at in range(head) if filled[at] > 1 and _is_timed(rows[at])]) > 2:
        raise InputError(
            f"{cells.source} has values from row {cells.lines[timed[0]]} on, above its header in "
            f"row {cells.lines[head]}: give each table a file or a sheet of its own"
        )
    if head + 2 < len(rows) and not values[head + 1] and values[head + 2]:
        return head, head + 1
    if head - 1 in heads and not values[head - 1]:
        bare = any(
            re.fullmatch(r"[\[(].*[\])]", c) or (c and not split_unit(c)[0]) for c in rows[head]
        )
        like_units = bare or _indent(rows[head]) > _indent(rows[head - 1])
        if like_units + named[head - 1] > named[head]:
            return head - 1, head
    return head, head


def _without(cells: TextTable, header: list[str]) -> TextTable:
    """Leave out the rows that repeat a header, as in files that were joined."""
    if not any(header):
        return cells
    start = _indent(header)
    repeats = np.array(pc.equal(cells.block([start])[0], header[start]))
    for row in np.flatnonzero(repeats).tolist():
        repeats[row] = cells.row(row) == header
    return cells.take(~repeats) if repeats.any() else cells


def _without_end(cells: TextTable) -> TextTable:
    """Leave out a total or a legend at the end."""
    end = len(cells)
    while end and not _is_timed(row := cells.row(end - 1)):
        label = row[_indent(row)]
        legend = label[0].isalpha() and not any(map(_NUMBER.fullmatch, row))
        if not (legend or label.lower().rstrip(":") in TOTALS):
            break
        end -= 1
    if end < len(cells):
        line, label = cells.lines[end], " ".join(cells.row(end)).strip()[:40]
        note("row_ignored", f"{cells.source}: the rows from row {line} on, {label!r}, are left out")
    return cells.take(slice(end))


def _with_unit(name: str, cell: str | None) -> str:
    unit = re.sub(r".*[\[(]|[\])].*", "", cell or "").strip()
    stated = unit in ("", "-") or re.search(rf"[\[(]{re.escape(unit)}[\])]", name, re.IGNORECASE)
    return f"{name} [{unit}]" if name and not stated else name
