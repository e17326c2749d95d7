"""Turn cells of text into numbers, with the decimal mark that the file itself shows."""

import re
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
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER[decimal]} '’\x{{a0}}\x{{202f}}]\d{{3}})+)"  # noqa: RUF001
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, pattern))


def _cast(text: pa.Array) -> np.ndarray:
    return np.array(pc.cast(text, pa.float64()), float)


def to_numbers(cells: TextTable, columns: list[int], decimal: str | None) -> np.ndarray:
    """Parse columns into an array of rows by columns, NaN where a cell holds no number."""
    if decimal not in (None, ".", ","):
        raise InputError(f'{named("decimal")} must be "." or ",", not {decimal!r}')
    chosen = np.zeros((len(cells.lines), len(cells.header)), bool)
    chosen[:, columns] = True
    text, shape = cells.text.filter(pa.array(chosen.ravel())), (len(cells.lines), len(columns))
    if cells.separator == "," and decimal != ",":
        with suppress(pa.ArrowInvalid):
            return _cast(text).reshape(shape)

    stored = np.zeros(len(text), bool) if cells.stored is None else cells.stored[chosen.ravel()]
    text = pc.replace_substring(text, "\u2212", "-")
    fits = {mark: _matches(text, _pattern(mark)) & ~stored for mark in ".,"}
    if decimal is None:
        decimal = _decimal_mark(cells, columns, text, fits)
    values = np.full(len(text), np.nan)
    values[stored] = _cast(text.filter(pa.array(stored)))
    digits = pc.replace_substring_regex(
        text.filter(pa.array(fits[decimal])), rf"[^-+\deE{decimal}]", ""
    )
    values[fits[decimal]] = _cast(pc.replace_substring(digits, decimal, "."))
    return values.reshape(shape)


def _decimal_mark(
    cells: TextTable, columns: list[int], text: pa.Array, fits: dict[str, np.ndarray]
) -> str:
    def show(among: np.ndarray) -> str:
        first = int(among.argmax())
        row, column = divmod(first, len(columns))
        return f"{text[first].as_py()!r} (row {cells.lines[row]}, {cells.header[columns[column]]})"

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
    first_row = " ".join(cells.text[: len(cells.header)].to_pylist())
    dotted = cells.separator != "," and re.search(r"\b\d\d?\.\d\d?\.\d\d", first_row)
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
