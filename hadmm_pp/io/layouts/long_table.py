"""A long table: the columns that tell its series apart, and those series side by side."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts.named_series import ABSENT, Cell, NamedSeries
from hadmm_pp.io.layouts.time_column import combined, first_rows
from hadmm_pp.io.layouts.words import is_export, is_plain_value, without_tariff
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.io.tabular.times import is_night_of_change
from hadmm_pp.io.tabular.units import is_per_energy, split_unit
from hadmm_pp.model.notes import note

Labels = dict[int, pd.Categorical]


@dataclass(frozen=True)
class Keys:
    """The series of each row, counted from 0, and the `columns` whose labels tell them apart."""

    series: np.ndarray
    columns: tuple[int, ...] = ()

    @cached_property
    def count(self) -> int:
        return int(self.series.max()) + 1

    @cached_property
    def first_rows(self) -> np.ndarray:
        return first_rows(self.series)

    def split_by(self, position: int, labels: pd.Categorical) -> "Keys":
        if len(labels.categories) == 1:
            return self
        series = combined(self.series, labels)
        finer = Keys(series, tuple(sorted((*self.columns, position))))
        return finer if finer.count > self.count else self

    def repeats(self, time: np.ndarray) -> int:
        """How many rows have the series and the time of an earlier one. `time` counts from 0."""
        pairs = self.series * (time.max() + 1) + time
        is_dense = pairs.max() < 4 * len(pairs)
        return len(time) - int(
            np.count_nonzero(np.bincount(pairs)) if is_dense else len(pd.unique(pairs))
        )


def telling_apart(keys: Keys, time: np.ndarray, labels: Labels, most: float) -> Keys:
    """Split series by further labels, as long as that parts rows of the same time.

    A label must do so for a tenth of the rows that it splits, which a flag on a repeated hour
    does not. There are to be at `most` so many series.
    """
    while labels and (repeats := keys.repeats(time)):
        choices = []
        for position, column in labels.items():
            if keys.count < (finer := keys.split_by(position, column)).count <= most:
                is_split = np.bincount(keys.series[finer.first_rows]) > 1
                if repeats - (left := finer.repeats(time)) > is_split[keys.series].sum() / 10:
                    choices.append((left, finer.count, position, finer))
        if not choices:
            break
        keys = min(choices)[-1]
    return keys


def unstacked(
    rows: NamedSeries, series: np.ndarray, labels: list[str], is_second: np.ndarray | None = None
) -> NamedSeries:
    """Put rows side by side. Each belongs to a `series`, which has one of the `labels`.

    Of the hours that the clocks repeat, the later rows are the second, unless `is_second` tells.
    """
    times, order = rows.time.times, np.arange(len(series))
    if (np.diff(times.asi8) < 0).sum() > (np.diff(times.asi8) > 0).sum():
        order = order[::-1]  # so that a repeated hour keeps its order
    if is_second is not None:
        order = order[np.argsort(is_second[order], kind="stable")]
    time, distinct = pd.factorize(times.asi8[order], sort=True)
    check_shape(rows.source, len(distinct), len(labels) * len(rows.headers))
    # A time may repeat within a series. A second row may be the hour that the clocks repeat, and a
    # third is enough to have it refused. They get lines of their own.
    layers, of_time = list[np.ndarray](), list[np.ndarray]()
    while len(order) and len(layers) < 3:
        places, earliest = (
            time * len(labels) + series[order],
            np.full(len(distinct) * len(labels), len(order)),
        )
        np.minimum.at(earliest, places, np.arange(len(order)))
        layer = np.append(order, -1)[earliest]
        first, layer = layer[places], layer.reshape(len(distinct), -1)
        layers.append(layer)
        of_time.append(layer.max(axis=1))
        further = first != order
        further[further] = ~_are_copies(rows, order[further], first[further])
        order, (time, distinct) = order[further], pd.factorize(time[further])
    lines = np.concatenate(of_time)
    by_time = np.argsort(times.asi8[lines], kind="stable")
    source, width = np.concatenate(layers)[by_time], len(rows.headers)
    values = np.where(source[:, :, None] < 0, ABSENT, rows.values[source])
    fill_idle_registers(values, source >= 0, labels)
    name, cell_of_row = rows.source, rows.cell

    def cell(line: int, column: int) -> Cell:
        row = int(source[line, column // width])
        return (
            cell_of_row(row, column % width) if row >= 0 else Cell(name, flaw="has no row: add it")
        )

    return replace(
        rows,
        time=replace(rows.time, times=times[lines[by_time]]),
        headers=[f"{label} {header}".strip() for label in labels for header in rows.headers],
        values=values.reshape(len(source), -1),
        cell=cell,
    )


def _are_copies(rows: NamedSeries, later: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Tell which rows only repeat another, as where downloads overlap, or only its time."""
    copies = ((rows.values[later] == rows.values[first]) | np.isnan(rows.values[later])).all(axis=1)
    if rows.time.times.tz is None:
        copies &= ~is_night_of_change(rows.time.times[later])
    if copies.any():
        where = rows.cell(int(later[copies][0]), 0).where
        note("rows_repeated", f"{where} repeats another: {copies.sum()} such rows are left out")
    return copies


def fill_idle_registers(values: np.ndarray, present: np.ndarray, labels: list[str]) -> None:
    """Where just one tariff's register is `present`, those of the other tariffs count nothing."""
    tariffs = defaultdict(list)
    for series, label in enumerate(labels):
        if register := without_tariff(label):
            tariffs[register].append(series)
    for group in (group for group in tariffs.values() if len(group) > 1):
        if (counting := present[:, group].sum(axis=1)).max() == 1:
            for series in group:
                values[(counting == 1) & ~present[:, series], series] = 0.0


def name_of(label: str, header: str, *, alone: bool) -> str:
    """What a meter's series is matched by: the meter's name, unless its header says more."""
    stem, unit = split_unit(header)
    is_price = (unit and unit.currency) or is_per_energy(header)
    if is_price or is_export(header) or not (alone or is_plain_value(header)):
        return f"{label} {header}".strip()
    written = re.search(r"[km]?(w|var)h?(?=\W|$)", header[len(stem) :], re.IGNORECASE)
    other = re.search(r"\[.*\]$", header)
    return f"{label} [{written[0]}]" if written else f"{label} {other[0]}" if other else label
