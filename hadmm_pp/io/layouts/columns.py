"""What the columns beside a table's times hold: values, or labels such as a meter and a unit."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts import words
from hadmm_pp.io.layouts.long_table import (
    Keys,
    Labels,
    fill_idle_registers,
    name_of,
    telling_apart,
    unstacked,
)
from hadmm_pp.io.layouts.named_series import NamedSeries
from hadmm_pp.io.layouts.time_column import zone_remark
from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_VALUE = re.compile(
    r"(?!')[-+\u2212]?[\d.,'\u2019\s]*\d\.?(e[-+]?\d+)?\s*([km]?(w|var)h?|%)?", re.I
)
_REGISTER_WITH_UNIT = re.compile(r".+ \([km]?(w|var)h?\)", re.I)


def note_ignored(source: str, headers: list[str]) -> None:
    if headers:
        note("column_ignored", f"{source}: the column {some(headers)} is ignored")


@dataclass(frozen=True)
class Columns:
    """The columns of a table, by their position.

    Attributes:
        values: Those of numbers. A table with a row for each day has none beside its steps.
        labels: The cells of those that hold words, ids or nothing.
        units: For a column of values, or -1 for a day's steps, the column that has its unit.
        keys: Which series each row belongs to.
    """

    cells: TextTable
    values: list[int]
    labels: Labels
    units: dict[int, int]
    keys: Keys

    @classmethod
    def of(
        cls,
        cells: TextTable,
        positions: list[int],
        times: pd.DatetimeIndex,
        unclaimed: set[int],
        *,
        by_day: bool = False,
    ) -> Self:
        """Sort these columns. Only those whose header leaves them `unclaimed` can be labels."""
        header, time = cells.header, pd.factorize(times.asi8)[0]
        is_long = time.max() + 1 < 0.9 * len(time)
        only = words.export_of(header).value
        stated = [i for i in positions if only and re.fullmatch(only, words.squeezed(header[i]))]
        labels = {
            i: cells.column(i)
            for i in positions
            if i not in stated
            and (by_day or stated or (i in unclaimed and _is_label(cells, i, is_long)))
        }
        values = [i for i in positions if i not in labels]
        if unnamed := [i for i in values if not header[i]]:
            raise InputError(f"{cells.source}: column {unnamed[0] + 1} has values but no name")
        units = _unit_columns(header, labels, [-1] if by_day else values)

        keys, labels = _keys(cells, time, labels, values, units, unclaimed if is_long else set())
        return cls(cells, [i for i in values if i not in labels], labels, units, keys)

    def named(self, rows: NamedSeries) -> NamedSeries:
        """Give the `rows` their units and series. A row for a day is several of them."""
        repeats = len(rows.values) // len(self.cells)
        header, firsts = self.cells.header, self.keys.first_rows.tolist()
        used = (*self.keys.columns, *self.units.values())
        rest = {i: column for i, column in self.labels.items() if i not in used}
        rows = self._with_remarks(rows, rest, repeats)
        fixed = [i for i, c in rest.items() if (c.codes[firsts][self.keys.series] == c.codes).all()]
        naming = [i for i in self.keys.columns if i not in self.units.values()]
        if not naming and len(rows.headers) == 1 and words.is_plain_value(rows.headers[0]):
            naming = [i for i in fixed if _stated(rest[i]) and words.names_meter(header[i])][:1]
            if not (self.units or split_unit(rows.headers[0])[1]):
                naming += [i for i in fixed if _REGISTER_WITH_UNIT.fullmatch(rest[i][0])][:1]
        ids = re.findall(r"\w*\d{6}\w*", self.cells.titles)
        headers, names, about, series = list[str](), list[str](), list[str](), list[str]()
        for row in firsts:
            cells = {i: self.labels[i][row] for i in naming}
            bare = " ".join(cells.values())
            series.append(
                " ".join(f"{header[i]} {c}" if c.isdecimal() else c for i, c in cells.items())
            )
            about += [" ".join([*(rest[i][row] for i in fixed), *ids])] * len(rows.headers)
            for column, text in zip(self.values or [-1], rows.headers, strict=True):
                text = self._with_unit(text, column, row) or "value" * (not bare)
                headers.append(f"{series[-1]} {text}".strip())
                names.append(name_of(bare, text, alone=len(rows.headers) == 1) if bare else text)
        is_second = self._flagged_hour(repeats)
        if len(firsts) > 1 or (
            (naming or is_second is not None) and rows.time.times.has_duplicates
        ):
            rows = unstacked(rows, self.keys.series.repeat(repeats), series, is_second)
            rows = replace(rows, layout=f"{rows.layout} and series")
        elif (empty := np.isnan(rows.values)).any():
            fill_idle_registers(rows.values, ~empty, headers)
        return replace(rows, headers=headers, names=names, about=about)

    def _flagged_hour(self, repeats: int) -> np.ndarray | None:
        flag = words.export_of(header := self.cells.header).repeat_flag
        for i, column in self.labels.items():
            if flag and re.fullmatch(flag, words.squeezed(header[i])):
                return np.repeat(column.isin(["Y", "true", "True"]), repeats)
        return None

    def _with_remarks(self, rows: NamedSeries, labels: Labels, repeats: int) -> NamedSeries:
        """Labels that name no series may give a zone, a price's unit, or a step without use."""
        header, titles = self.cells.header, self.cells.titles
        note_ignored(
            rows.source, [header[i] for i, c in labels.items() if header[i] and _stated(c)]
        )
        for column in labels.values():
            if (idle := column.categories.str.lower().isin(words.NO_USE)).any():
                rows.values[idle[column.codes].repeat(repeats)[:, None] & np.isnan(rows.values)] = 0
        zone = zone_remark(
            rows.source, titles, ((header[i], c.categories) for i, c in labels.items())
        )
        texts = {
            text for c in labels.values() for text in c.categories if not re.match(r"\W*\d", text)
        }
        time = replace(rows.time, header=f"{rows.time.header} {zone}".strip())
        return replace(rows, time=time, remarks="\n".join([titles, *sorted(texts)]))

    def _with_unit(self, header: str, column: int, row: int) -> str:
        if column not in self.units or split_unit(header)[1] or words.names_price(header):
            return header
        units = _stated(cells := self.labels[self.units[column]])
        return f"{header} [{units[0] if len(units) == 1 else cells[row]}]".strip()


def _keys(
    cells: TextTable,
    time: np.ndarray,
    labels: Labels,
    values: list[int],
    units: dict[int, int],
    doubtful: set[int],
) -> tuple[Keys, Labels]:
    """Tell the series apart: by units, meters and registers, then by names, words and numbers.

    Also give the labels, with those of the `doubtful` columns of values that turn out to be ids.
    """
    header, keys = cells.header, Keys(np.zeros(len(cells), np.int64))
    most = len(cells) / 2 if values else len(cells)
    meters = [i for i in labels if words.names_meter(header[i])]
    certain = [i for i in units.values() if len(_stated(labels[i])) > 1]
    if not values or (len(values) == 1 and words.is_plain_value(header[values[0]])):
        certain += meters[:1] + [i for i in labels if words.names_register(header[i])][:1]
    for i in (i for i in certain if len(labels[i].categories) <= most):
        keys = keys.split_by(i, labels[i])
    names = [i for i in labels if i in meters or words.squeezed(header[i]).endswith("name")]
    numbers = {i: c for i, c in labels.items() if all(map(_VALUE.fullmatch, c.categories))}
    for group in (names, labels.keys() - numbers.keys()):
        keys = telling_apart(keys, time, {i: labels[i] for i in group}, most)
    if doubtful and keys.repeats(time):  # whole numbers are ids if each has many of the times
        numbers |= {i: cells.column(i) for i in values[:8] if i in doubtful and len(values) > 1}
        whole = {i: c for i, c in numbers.items() if all(map(str.isdecimal, c.categories))}
        keys = telling_apart(keys, time, whole, min(most, 3 * len(time) / (time.max() + 1)))
        labels = labels | {i: whole[i] for i in keys.columns if i in whole}
    return keys, labels


def _stated(labels: pd.Categorical) -> list[str]:
    return [text for text in labels.categories if text not in ("", "-")]


def _is_label(cells: TextTable, position: int, is_long: bool) -> bool:
    """Whether a column holds words, ids, or the row numbers of pandas and R."""
    header, first = cells.header[position], cells.cell(0, position)
    is_id = words.names_meter(header) or len(first) > 9
    if _VALUE.fullmatch(first) and not (first.isdecimal() and (position == 0 or is_id)):
        return False
    texts = list(cells.column(position).categories)
    if not all(map(str.isdecimal, texts)):
        return not any(map(_VALUE.fullmatch, texts)) or (is_long and words.names_meter(header))
    if is_id and (is_long or (len(texts) == 1 and len(first) > 4)):
        return True
    counts = (texts == list(map(str, range(start, start + len(cells)))) for start in (0, 1))
    return position == 0 and (not header or any(counts))


def _unit_columns(header: list[str], labels: Labels, values: list[int]) -> dict[int, int]:
    """A column of units is that of the values on its left, or else of the first ones."""
    units = {}
    for position, column in labels.items():
        stated = [text for text in column.categories[:20] if words.is_power_unit(text)]
        if values and stated and (words.names_unit(header[position]) or max(map(len, stated)) > 1):
            units[max((i for i in values if i < position), default=values[0])] = position
    return units
