"""Turn cells of text into numbers, with the decimal mark that the file itself shows."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named

_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234 is a fraction or over a thousand
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    groups = "|".join(rf"([{mark}]\d{{3}})+" for mark in (_OTHER[decimal], " '\u2019\xa0\u202f"))
    whole = rf"(\d+|[1-9]\d{{0,2}}({groups}))"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, pattern))


def _cast(text: pa.Array) -> np.ndarray:
    return np.array(pc.cast(text, pa.float64()), float)


def to_numbers(cells: TextTable, columns: list[int], decimal: str | None) -> np.ndarray:
    """Parse columns into an array of rows by columns, NaN where a cell holds no number."""
    if decimal not in (None, ".", ","):
        raise InputError(f'{named("decimal")} must be "." or ",", not {decimal!r}')
    (text, stored), shape = cells.block(columns), (len(cells), len(columns))
    if cells.separator == "," and decimal != ",":
        with suppress(pa.ArrowInvalid):
            return _cast(text).reshape(shape)
    values = np.full(len(text), np.nan)
    values[stored] = _cast(text.filter(pa.array(stored)))
    encoded = text.dictionary_encode()
    codes, text = (
        np.asarray(encoded.indices),
        pc.replace_substring(encoded.dictionary, "\u2212", "-"),
    )
    is_typed = np.bincount(codes[~stored], minlength=len(text)) > 0
    fits = {mark: _matches(text, _pattern(mark)) & is_typed for mark in ".,"}

    def show(among: np.ndarray) -> str:
        row, place = divmod(int(among[codes].argmax()), len(columns))
        cell, name = cells.cell(row, columns[place]), "".join(cells.header[columns[place] :][:1])
        return f"{cell!r} (row {cells.lines[row]}, {name})"

    decimal = decimal or _decimal_mark(cells, text, fits, show)
    digits = pc.replace_substring_regex(
        text.filter(pa.array(fits[decimal])), rf"[^-+\deE{decimal}]", ""
    )
    numbers = np.full(len(text), np.nan)
    numbers[fits[decimal]] = _cast(pc.replace_substring(digits, decimal, "."))
    return np.where(stored, values, numbers[codes]).reshape(shape)


def _decimal_mark(
    cells: TextTable, text: pa.Array, fits: dict[str, np.ndarray], show: Callable[[np.ndarray], str]
) -> str:
    point, comma = fits["."] & ~fits[","], fits[","] & ~fits["."]
    if point.any() and comma.any():
        raise InputError(
            f"{cells.source} mixes decimal marks, as in {show(point)} and {show(comma)}: use one"
        )
    if point.any() or comma.any():
        return "." if point.any() else ","
    unclear = _matches(text, _EITHER) & fits["."]
    if not unclear.any():
        return "."
    # Commas between cells rule out a decimal comma, and dates like 20.05.2016 one that groups.
    dotted = cells.separator != "," and re.search(r"\b\d\d?\.\d\d?\.\d\d", " ".join(cells.row(0)))
    mark = "," if dotted else "."
    if (
        not (dotted or cells.separator == ",")
        or (unclear & _matches(text, f"[{_OTHER[mark]}]")).any()
    ):
        raise InputError(
            f"{cells.source}: {show(unclear)} can be a fraction or over a thousand: "
            f'set {named("decimal")} to "." or ",", or save the file without thousands separators'
        )
    return mark
