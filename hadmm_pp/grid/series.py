"""The cells of a net that change with time, as arrays."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.devices import added_tables
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, compact, stacked, widened

Cells = dict[tuple[str, str], Floats]  # `[element, step]`, by table and column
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
CONSTANT = ("motor", "ward", "xward")  # they draw power too, and as a rule the same at all times
# The cells that move in whole steps, and change the admittances.
STEPPED = (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step"))


def _keys(**columns: str) -> tuple[tuple[str, str], ...]:
    return tuple((table, name) for table, names in columns.items() for name in names.split())


# Beside the powers, these cells may change with time. The first need a circuit for each value.
ADMITTANCES = STEPPED + _keys(
    trafo="vk_percent vkr_percent pfe_kw i0_percent df",
    trafo3w=" ".join(f"{vk}_{side}_percent" for vk in ("vk", "vkr") for side in ("hv", "mv", "lv")),
    line="r_ohm_per_km x_ohm_per_km c_nf_per_km temperature_degree_celsius max_i_ka df",
    shunt="p_mw q_mvar in_service",
    gen="vm_pu",
)
INJECTIONS = _keys(
    **dict.fromkeys((table for table in _POWER if table != "gen"), "scaling in_service"),
    gen="scaling",
    ext_grid="vm_pu va_degree",
    motor="pn_mech_mw loading_percent scaling in_service",
    ward="ps_mw qs_mvar",
    xward="ps_mw qs_mvar",
)
SETTINGS = _keys(
    controller="vm_set_pu vm_lower_pu vm_upper_pu set_point"
)  # its objects' attributes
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
    return _POWER | dict.fromkeys(added_tables(), (1.0, (("p_mw", ""),)))


def is_stepped(controls: pd.DataFrame) -> Bools:
    """Marks the columns of taps and shunts."""
    marks = np.zeros(controls.shape[1], bool)
    for key, (positions, _) in columns_of(controls).by_element.items():
        marks[positions] = key in STEPPED
    return marks


def _take(values: Floats, rows: Ints) -> Floats:
    """Evenly spaced rows are a read-only view, so that a year of profiles is not copied."""
    stride = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    if stride < 1 or (np.diff(rows) != stride).any():
        return values[rows]
    view = values[rows[0] : rows[-1] + 1 : stride]
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class NetSeries:
    """A net over time. `cells[table, column]` has a row for each element and a column a step.

    Positions of taps and shunts are `exact` once controls have set them, and need not be whole.
    """

    net: pp.pandapowerNet
    time: pd.DatetimeIndex
    cells: Cells
    exact: bool = False

    @classmethod
    def of(cls, net: pp.pandapowerNet, profiles: pd.DataFrame) -> Self:
        return cls(net, profiles.index, {}).overlaid(profiles)

    @property
    def hours(self) -> float:
        """The length of a step."""
        step = self.time[1] - self.time[0] if len(self.time) > 1 else pd.Timedelta(self.time.freq)
        return step.total_seconds() / 3600

    def overlaid(self, frame: pd.DataFrame) -> Self:
        """With the `<table>.<index>.<column>` columns of matched profiles or setpoints on top."""
        values = np.ascontiguousarray(frame.to_numpy(float).T)  # no copy, for matched profiles
        cells: Cells = {}
        for (table, column), (positions, indices) in columns_of(frame).by_element.items():
            if table == "bus" or table not in self.net:  # limits, or no part of the grid
                continue
            index, given = self.net[table].index, _take(values, positions)
            if np.array_equal(indices, index):
                cells[table, column] = given
            else:
                cells[table, column] = self.values(table, column).copy()
                rows = index.get_indexer(indices)
                cells[table, column][rows[rows >= 0]] = given[rows >= 0] if -1 in rows else given
        return self.with_cells(cells)

    def with_cells(self, cells: Cells) -> Self:
        return replace(self, cells=self.cells | cells)

    def with_controls(self, controls: pd.DataFrame | None) -> Self:
        """With the cells of a table from `PowerFlow.controls` on top, except its gaps."""
        if controls is None:
            return self
        whole = {key: self.positions(*key) for key in STEPPED if key in self.cells}
        given = replace(self, cells=self.cells | whole, exact=True)
        cells = given.overlaid(controls).cells
        for key in columns_of(controls).by_element.keys() & cells.keys():
            cells[key] = np.where(np.isnan(cells[key]), given.values(*key), cells[key])
        return given.with_cells(cells)

    def window(self, steps: slice | Ints) -> Self:
        cells = {key: values[:, steps] for key, values in self.cells.items()}
        return replace(self, time=self.time[steps], cells=cells)

    def values(self, table: str, column: str, default: float = 0.0) -> Floats:
        """A column by element and step, as the power flow takes it."""
        rows, values = rows_of(self.net, table), self.cells.get((table, column))
        if values is None:
            neutral = column_of(rows, "tap_neutral", 0.0) if column == "tap_pos" else default
            static = column_of(rows, column, np.nan if table == "controller" else neutral)
            values = np.broadcast_to(static[:, None], (len(static), len(self.time)))
        elif column == "in_service":  # a forecast may lie in between
            values = values.round()
        if self.net.get("user_pf_options", {}).get(_CLIPPED.get((table, column))):
            low, high = bounds_of(rows, column)
            return np.clip(values, low[:, None], high[:, None])
        return values

    def positions(self, table: str, column: str) -> Floats:
        """One of the `STEPPED` columns. Where it moves, a forecast between two steps is rounded."""
        values, static = self.values(table, column), replace(self, cells={}).values(table, column)
        return (
            values
            if self.exact
            else np.where(np.isclose(values, static), static, np.round(values)) + 0.0
        )

    def weight(self, table: str) -> Floats:
        """What a table's power columns are multiplied by: scaling, or zero out of service."""
        first, second = (
            self.values(table, column, 1.0)[:, : None if (table, column) in self.cells else 1]
            for column in ("scaling", "in_service")
        )
        return np.broadcast_to(first * second, (len(first), len(self.time)))

    def constant_mva(self, table: str) -> Complexes:
        """The power of each element of one of the `CONSTANT` tables, or zero out of service."""
        values = partial(self.values, table)
        if table != "motor":
            mva = values("ps_mw") + 1j * values("qs_mvar")
            return np.asarray(mva * values("in_service", 1.0), complex)
        power = values("pn_mech_mw") * values("loading_percent") / values("efficiency_percent")
        return power * self.weight(table) * (1 + 1j * np.tan(np.arccos(values("cos_phi"))))

    def _consumed(self, table: str, columns: list[str]) -> Floats:
        """The sum of some of a table's power columns, weighted, and with consumption positive."""
        first, *others = (compact(self.values(table, column)) for column in columns)
        sign = power_tables()[table][0]
        return widened(sum(others, first) * (sign * compact(self.weight(table))), len(self.time))

    def active_mw(self, table: str) -> Floats:
        """The real part of `consumption`."""
        return self._consumed(table, [p for p, _ in power_tables()[table][1]])

    def powers(self, table: str, phase: int | None = None) -> tuple[Floats, Floats]:
        """Each element's P and Q at nominal voltage; with `phase`, an asymmetric one's on that."""
        pairs = power_tables()[table][1]
        active, reactive = zip(*(pairs if phase is None else [pairs[phase]]), strict=True)
        return self._consumed(table, list(active)), self._consumed(table, list(reactive))

    def consumption(self, table: str, phase: int | None = None) -> Complexes:
        """The `powers` as P + jQ."""
        active, reactive = self.powers(table, phase)
        power = active.astype(complex, order="C")
        power.imag = reactive
        power += 0.0  # no negative zero
        return power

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
