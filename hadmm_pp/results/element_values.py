"""The values of single buses and branches, phase by phase, as the maps show them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import NAMES
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Bools
from hadmm_pp.results.linear_error import values_table

MOST_VALUES = 1_200_000  # buses times steps that a page holds
PHASES = (*NAMES, "n")


def phase_values(tables: Mapping[str, Any]) -> list[pd.DataFrame]:
    """For each phase, or once if balanced, a table by step and `(element, index)`.

    `tables` are named as in `GridState`. A neutral conductor counts as a fourth phase, and an
    element has NaN on the phases that it lacks.
    """
    vm_pu, loading = tables.get("vm_pu_by_phase"), tables.get("loading_percent_by_phase")
    if vm_pu is None or loading is None:
        return [values_table(tables["vm_pu"], tables["loading_percent"])]
    parts = {"vm_pu": vm_pu, "loading_percent": loading}
    phases = PHASES[: 3 + ("n" in loading.columns.unique("phase"))]

    def of_phase(name: str, phase: str) -> pd.DataFrame:
        table = parts[name].loc[:, parts[name].columns.get_level_values("phase") == phase]
        return table.droplevel("phase", axis=1).reindex(columns=tables[name].columns)

    return [values_table(*(of_phase(name, phase) for name in parts)) for phase in phases]


class PhaseLayout:
    """Gives the `phase_values` of a network's `GridValues`, with the labels worked out once."""

    def __init__(self, network: Network) -> None:
        numbers = np.arange(float(len(network.entries)))[:, None]
        numbered = GridValues(network, pd.RangeIndex(1), numbers)
        tables = {"vm_pu": numbered.vm_pu, "loading_percent": numbered.loading_percent}
        self._entries = [table.iloc[0] for table in phase_values(tables | numbered.by_phase())]

    def of(self, values: GridValues) -> list[pd.DataFrame]:
        tables = []
        for entries in self._entries:
            data = values.data[np.nan_to_num(entries.to_numpy()).astype(np.int64)]
            data[entries.isna().to_numpy()] = np.nan
            tables.append(pd.DataFrame(data.T, values.time, entries.index))
        return tables


def ranges_in(by_phase: Sequence[pd.DataFrame], first_step: int = 0) -> list[pd.DataFrame]:
    """For each phase, each column's `lowest` and `highest` value, with its step and phase."""
    tables = []
    for phase, table in enumerate(by_phase):
        values, columns = table.to_numpy(), {}
        for side, reduce in (("lowest", np.fmin.reduce), ("highest", np.fmax.reduce)):
            columns[side] = reduce(values)
            columns[f"{side}_step"] = first_step + (values == columns[side]).argmax(axis=0)
            columns[f"{side}_phase"] = phase
        tables.append(pd.DataFrame(columns, table.columns))
    return tables


def widest(ranges: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The ranges of several phases or periods as one."""
    columns = {}
    for side, sign in (("lowest", -1), ("highest", 1)):
        values = sign * np.array([table[side] for table in ranges])
        chosen = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
        for name in (side, f"{side}_step", f"{side}_phase"):
            columns[name] = np.choose(chosen, [table[name].to_numpy() for table in ranges])
    return pd.DataFrame(columns, ranges[0].index)


def _days_of(time: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return time.tz_localize(None).normalize()


def on_worst_days(steps: pd.DataFrame, columns: int) -> Bools:
    """Marks the steps of as many days as a page holds for so many `columns`, and at least one.

    `steps` has figures such as the `extremes`, and a column `violated`. First comes the worst day
    by each figure, in their order, then the other days that are violated, and then the rest.
    """
    days = _days_of(steps.index)
    if columns * len(steps) <= MOST_VALUES:
        return np.ones(len(steps), bool)
    signs = np.where(steps.columns.str.startswith("min_"), -1, 1)
    by_day = (signs * steps).groupby(days).max()
    ranks = by_day.drop(columns="violated").rank(ascending=False, method="first")
    place = (ranks + np.arange(ranks.shape[1]) / ranks.shape[1]).min(axis=1)
    order = place.add(len(by_day) * ((place >= 2) & (by_day.violated == 0))).sort_values().index
    fitting = (columns * days.value_counts()[order].cumsum() <= MOST_VALUES).sum()
    return days.isin(order[: max(fitting, 1)])


@dataclass(frozen=True, repr=False, eq=False)
class ElementValues:
    """What is kept of a long period, in pu and percent. The lists have a table for each phase.

    Attributes:
        ranges_by_phase: The `ranges_in` the whole period.
        held: The values `on_worst_days`, by step and `(element, index)`.
    """

    network: Network
    ranges_by_phase: list[pd.DataFrame]
    held: list[pd.DataFrame]

    @property
    def ranges(self) -> pd.DataFrame:
        """The `lowest` and `highest` value of each `(element, index)`, on any phase."""
        return widest(self.ranges_by_phase)[["lowest", "highest"]]

    def __repr__(self) -> str:
        return repr(self.ranges)


class ElementCollector:
    """Makes `ElementValues` from one window of steps after another, in bounded memory."""

    def __init__(self, network: Network) -> None:
        self._network, self._steps = network, 0
        self._ranges = list[pd.DataFrame]()
        self._windows = list[list[pd.DataFrame]]()  # their figures, and then each phase's values

    def add(self, by_phase: Sequence[pd.DataFrame], figures: pd.DataFrame) -> None:
        """The next steps' `phase_values`, with the figures that `on_worst_days` takes."""
        ranges = ranges_in(by_phase, self._steps)
        self._ranges = list(map(widest, zip(self._ranges, ranges, strict=False))) or ranges
        self._steps += len(figures)
        self._windows.append([figures, *by_phase])
        held = sum(len(window[0]) for window in self._windows)
        if held * len(self._network.net.bus) * len(by_phase) > 3 * MOST_VALUES:  # it takes time
            self._thin(with_last_day=True)  # its worst step may be yet to come

    def _thin(self, *, with_last_day: bool) -> None:
        figures = pd.concat([window[0] for window in self._windows])
        days = _days_of(figures.index)
        kept = on_worst_days(figures, len(self._network.net.bus) * len(self._ranges))
        kept |= with_last_day & (days == days[-1])
        parts = np.split(kept, np.cumsum([len(window[0]) for window in self._windows])[:-1])
        self._windows = [
            window if rows.all() else [table[rows] for table in window]
            for window, rows in zip(self._windows, parts, strict=True)
            if rows.any()
        ]

    def values(self) -> ElementValues:
        self._thin(with_last_day=False)
        _, *held = zip(*self._windows, strict=True)
        return ElementValues(self._network, self._ranges, list(map(pd.concat, held)))
