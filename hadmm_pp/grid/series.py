"""The cells of a net that change with time, as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.devices import own_tables
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.cells import Cells, Key, LazyCells, Scattered, view_of
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.model.arrays import Complexes, Floats, Ints, add_weighted, compact, stacked

if TYPE_CHECKING:
    import pandapower as pp


_PHASES = tuple((f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
# For each table: the sign of its consumption, and its columns of active and reactive power.
Power = dict[str, tuple[float, tuple[tuple[str, str], ...]]]
_POWER: Power = {
    "load": (1.0, (("p_mw", "q_mvar"),)),
    "sgen": (-1.0, (("p_mw", "q_mvar"),)),
    "storage": (1.0, (("p_mw", "q_mvar"),)),
    "asymmetric_load": (1.0, _PHASES),
    "asymmetric_sgen": (-1.0, _PHASES),
    "gen": (-1.0, (("p_mw", ""),)),
}
CONSTANT = ("motor", "ward", "xward")  # they draw power too, but have no profiles
# The cells that move in whole steps, and change the admittances.
STEPPED = (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step"))
# The columns that `runpp` clips to their bounds, and the power-flow option that makes it do so.
_CLIPPED = {
    ("sgen", "p_mw"): "enforce_p_lims",
    ("gen", "p_mw"): "enforce_p_lims",
    ("sgen", "q_mvar"): "enforce_q_lims",
}
_NO_ROWS = pd.DataFrame({"bus": []}, dtype=np.int64)


def rows_of(net: pp.pandapowerNet, table: str) -> pd.DataFrame:
    """A table of the net, or an empty one."""
    return net.get(table, _NO_ROWS)


def bounds_of(rows: pd.DataFrame, column: str) -> tuple[Floats, Floats]:
    """A table's `min_` and `max_` of a column, infinite where it states no number."""
    low, high = numbers(rows, f"min_{column}"), numbers(rows, f"max_{column}")
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def power_tables() -> Power:
    """The tables whose power can change with time, those of all devices among them."""
    return _POWER | dict.fromkeys(own_tables(), (1.0, (("p_mw", ""),)))


@dataclass(frozen=True)
class NetSeries:
    """A net over time. `cells[table, column]` has a row for each element and a column a step."""

    net: pp.pandapowerNet
    time: pd.DatetimeIndex
    cells: Mapping[Key, Floats]

    @classmethod
    def of(cls, net: pp.pandapowerNet, profiles: pd.DataFrame) -> NetSeries:
        return cls(net, profiles.index, {}).overlaid(profiles)

    @property
    def hours(self) -> float:
        """The length of a step."""
        step = self.time[1] - self.time[0] if len(self.time) > 1 else pd.Timedelta(self.time.freq)
        return step.total_seconds() / 3600

    def overlaid(self, frame: pd.DataFrame) -> NetSeries:
        """With the `<table>.<index>.<column>` columns of matched profiles or setpoints on top."""
        tables = {*power_tables(), "ext_grid", *(table for table, _ in STEPPED)}
        values = np.ascontiguousarray(frame.to_numpy(float).T)  # no copy, for matched profiles
        cells: dict[Key, Floats | Scattered] = {}
        for (table, column), (positions, indices) in columns_of(frame).by_element.items():
            if table not in tables:
                continue
            if (view := view_of(values, positions)) is not None and np.array_equal(
                indices, self.net[table].index
            ):
                cells[table, column] = view
            else:
                base, rows = self.values(table, column), self.net[table].index.get_indexer(indices)
                cells[table, column] = Scattered(base, rows, values, positions)
        return self.with_cells(cells)

    def with_cells(self, cells: Mapping[Key, Floats | Scattered]) -> NetSeries:
        return replace(self, cells=LazyCells(self.cells, cells))

    def window(self, steps: slice | Ints) -> NetSeries:
        return NetSeries(self.net, self.time[steps], LazyCells(self.cells).at(steps))

    def values(self, table: str, column: str, default: float = 0.0) -> Floats:
        """A column by element and step, as the power flow takes it."""
        rows, values = rows_of(self.net, table), self.cells.get((table, column))
        if values is None:
            neutral = column_of(rows, "tap_neutral", 0.0) if column == "tap_pos" else default
            static = column_of(rows, column, neutral)
            values = np.broadcast_to(static[:, None], (len(static), len(self.time)))
        if self._clipped(table, column):
            low, high = bounds_of(rows, column)
            return np.clip(values, low[:, None], high[:, None])
        return values

    def _clipped(self, table: str, column: str) -> bool:
        option = _CLIPPED.get((table, column))
        return bool(option and self.net.get("user_pf_options", {}).get(option))

    def _parts(self, table: str, column: str) -> list[tuple[Floats, Ints]]:
        """`values` as `Scattered.parts`, so that a large table need not be copied together."""
        found = LazyCells(self.cells).tables.get((table, column))
        if isinstance(found, Scattered) and not self._clipped(table, column):
            return found.parts()
        values = self.values(table, column)
        return [(values, np.arange(len(values)))]

    def _add(
        self, table: str, column: str, entries: tuple[Ints, Ints, Floats], totals: Floats
    ) -> None:
        """For each entry `(group, element, weight)`, add the weighted column to that group."""
        group, element, weight = entries
        for values, place in self._parts(table, column):
            if compact(values).shape[1] > 1 or compact(values).any():
                add_weighted(group, values, weight, totals, place[element])

    def positions(self, table: str, column: str) -> Floats:
        """One of the `STEPPED` columns. Where it moves, a forecast between two steps is rounded."""
        values, static = self.values(table, column), replace(self, cells={}).values(table, column)
        return np.where(np.isclose(values, static), static, np.round(values)) + 0.0

    def weight(self, table: str) -> Floats:
        """What a table's power columns are multiplied by: scaling, or zero out of service."""
        in_service = column_of(rows_of(self.net, table), "in_service", 1.0)
        scaling = self.values(table, "scaling", 1.0)
        varying = scaling if (table, "scaling") in self.cells else scaling[:, :1]
        return np.broadcast_to(varying * in_service[:, None], scaling.shape)

    def add_consumption(
        self, table: str, group: Ints, totals: Complexes, phase: int | None = None
    ) -> None:
        """Add each element's `consumption` to its group's row of `totals`, unless that is -1."""
        sign, columns = power_tables()[table]
        entries = group, np.arange(len(group)), sign * compact(self.weight(table))
        for p, q in columns if phase is None else columns[phase : phase + 1]:
            self._add(table, p, entries, totals.real)
            self._add(table, q, entries, totals.imag)

    def add_active_mw(self, table: str, share: sparse.coo_array, totals: Floats) -> None:
        """`totals += share @ active_mw(table)`."""
        sign, columns = power_tables()[table]
        group, element = (each.astype(np.int64) for each in (share.row, share.col))
        weight = sign * share.data[:, None] * compact(self.weight(table))[element]
        for p, _ in columns:
            self._add(table, p, (group, element, weight), totals)

    def consumption(self, table: str, phase: int | None = None) -> Complexes:
        """Each element's P + jQ at nominal voltage; with `phase`, an asymmetric one's on that."""
        power = np.zeros((len(rows_of(self.net, table)), len(self.time)), complex)
        if len(power):
            self.add_consumption(table, np.arange(len(power)), power, phase)
        return power

    def active_mw(self, table: str) -> Floats:
        """The real part of `consumption`, at less than half the cost."""
        sign, columns = power_tables()[table]
        first, *others = (compact(self.values(table, p)) for p, _ in columns)
        power = sum(others, first) * (sign * compact(self.weight(table)))
        return np.broadcast_to(power, (len(power), len(self.time)))

    def frame(self, cells: Cells) -> pd.DataFrame:
        """Cells in the format of profiles and setpoints. A single table is not copied."""
        names = [
            f"{table}.{i}.{column}"
            for table, column in cells
            for i in self.net[table].index.tolist()
        ]
        values = stacked(list(cells.values()), len(self.time))
        values += 0.0  # no negative zero
        return pd.DataFrame(values.T, self.time, names)


def constant_mva(net: pp.pandapowerNet, table: str) -> Complexes:
    """The constant power of each element of one of the `CONSTANT` tables, in service or not."""
    rows = net[table]
    if table != "motor":
        return rows.ps_mw.to_numpy(float) + 1j * rows.qs_mvar.to_numpy(float)
    power = rows.pn_mech_mw * rows.loading_percent / rows.efficiency_percent * rows.scaling
    return power.to_numpy(float) * (1 + 1j * np.tan(np.arccos(rows.cos_phi.to_numpy(float))))
