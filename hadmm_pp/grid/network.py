"""What does not change with time: a net's nodes, admittances and limits."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.grid.cells import Cells
from hadmm_pp.grid.circuit.admittances import Circuits
from hadmm_pp.grid.circuit.sources import sources
from hadmm_pp.grid.circuit.wiring import Wiring
from hadmm_pp.grid.limits import KEY, UNITS, limits_of
from hadmm_pp.grid.limits.ratings import ratings
from hadmm_pp.grid.reduction import Reduction, reduction
from hadmm_pp.grid.series import STEPPED, Series
from hadmm_pp.model.arrays import Bools, Floats, Ints, kernel

if TYPE_CHECKING:
    import pandapower as pp


def _circuits_of(net: pp.pandapowerNet, phases: int, positions: Cells) -> Circuits:
    from hadmm_pp.grid.circuit.conversion import circuits_of  # workers do without pandapower

    return circuits_of(net, phases, positions)


@kernel
def _raise(source: Ints, target: Ints, values: Floats, table: Floats) -> None:
    """`table[target] = maximum(table[target], values[source])`, where the source is not -1."""
    for k in range(len(source)):
        for t in range(table.shape[1] if source[k] >= 0 else 0):
            table[target[k], t] = np.maximum(table[target[k], t], values[source[k], t])


def _groups(table: pd.DataFrame, key: list[str]) -> Ints:
    """Each row's group, numbered as they first appear. `groupby` takes several times as long."""
    group = np.zeros(len(table), np.int64)
    for name in key:
        group = pd.factorize(len(table) * group + pd.factorize(table[name].to_numpy())[0])[0]
    return group.astype(np.int64)


class Network(Wiring):
    """A working copy's circuit with its `limits`, which has a row for each constrained quantity.

    `limited` says what they stand for: it has the columns `element`, `index`, `quantity` and
    `phase`, with the `row`, the `node` or `branch` (else -1), and the element's own bounds `low`
    and `high`. Fused buses share a row, and a transformer may have several.

    Args:
        phases: 1 or 3. For 3, `choose_phases` must have prepared the net.
        ext_grid_limits: Whether the external grids' bounds on P and Q are limits too.
        circuits: Those of a net which differs from this one only in its devices, loads and limits.
        margin_pu: Narrows the voltage limits, except where a source holds the voltage.
        margin_percent: Lowers the loading limits by this many points.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        phases: int = 1,
        ext_grid_limits: bool = False,
        circuits: Circuits | None = None,
        margin_pu: float = 0.0,
        margin_percent: float = 0.0,
    ) -> None:
        super().__init__(net, circuits or _circuits_of(net, phases, {}))
        self._margins = margin_pu, margin_percent
        self.ext_grid_limits, self.sources = ext_grid_limits, sources(self)
        bounded = self.sources[(self.sources.element == "gen") | ext_grid_limits]
        self.limits, self.limited = limits_of(self, bounded, margin_pu, margin_percent)
        self.bound: Floats = self.limits.bound
        self.middle_pu: Floats = self.limits.middle[: self.phases * self.nodes : self.phases]

    def varied(
        self, net: pp.pandapowerNet, margin_pu: float = 0.0, margin_percent: float = 0.0
    ) -> Network:
        """The same circuit with the devices, loads and limits of another net, and these margins."""
        return Network(
            net, self.phases, self.ext_grid_limits, self.circuits, margin_pu, margin_percent
        )

    def positioned(self, series: Series) -> Network:
        """The same network with its taps and shunts as at the first step of a series."""
        positions = {key: series.cells[key][:, :1] for key in STEPPED if key in series.cells}
        circuits = _circuits_of(self.net, self.phases, positions)
        return Network(self.net, self.phases, self.ext_grid_limits, circuits, *self._margins)

    def branch_ybus(self, sequence: int, which: Bools | slice = slice(None)) -> sparse.csr_array:
        """The admittance matrix of some branches, without the shunts at buses."""
        ends, admittance = self.topology.ends[which], self.sequences.admittance[which, sequence]
        places = ends.repeat(2, axis=1).ravel(), np.tile(ends, 2).ravel()
        return sparse.csr_array((admittance.ravel(), places), (self.nodes, self.nodes))

    @cached_property
    def ratings(self) -> pd.DataFrame:
        """The ratings behind the rows of loadings, in their order."""
        return pd.DataFrame(ratings(self))

    @cached_property
    def entry_of(self) -> Ints:
        """For each row of `limited`, its place in `entries`."""
        return _groups(self.limited, KEY)

    @cached_property
    def entries(self) -> pd.DataFrame:
        """`limited` with one row for each element, quantity and phase, and its `unit`."""
        first = np.unique(self.entry_of, return_index=True)[1]
        table = {name: column.to_numpy()[first] for name, column in self.limited.items()}
        code, quantities = pd.factorize(table["quantity"])
        unit = np.array([UNITS[each] for each in quantities])[code]
        return pd.DataFrame(table | {"unit": unit}, copy=False)

    @cached_property
    def entry_bounds(self) -> Floats:
        """`[low or high or unit, entry, 1]`, from `entries`."""
        return np.array([self.entries[name] for name in ("low", "high", "unit")], float)[..., None]

    def by_entry(self, values: Floats) -> Floats:
        """Values by row of `limits` as values by entry. Of an entry's rows, the largest counts."""
        table = np.full((len(self.entries), values.shape[1]), -np.inf)
        self.raise_entries(table, np.arange(len(values)), values)
        return table

    def raise_entries(self, table: Floats, rows: Ints, values: Floats) -> None:
        """Raise a table by entry to the values of some rows of `limits`."""
        place = np.full(len(self.limits), -1)
        place[rows] = np.arange(len(rows))
        place = place[self.limited.row.to_numpy()]
        _raise(place, self.entry_of.copy(), np.require(values, float, ("C", "A", "W")), table)

    @cached_property
    def kinds(self) -> dict[tuple[str, str, str], Ints]:
        """The places in `entries` of each `(element, quantity, phase)`."""
        names = ["element", "quantity", "phase"]
        group, labels = _groups(self.entries, names), [self.entries[n].to_numpy() for n in names]
        places = (np.flatnonzero(group == each) for each in range(group.max() + 1))
        return {tuple(label[own[0]] for label in labels): own for own in places}

    @cached_property
    def exchange_rows(self) -> tuple[Ints, Ints]:
        """The rows of the sources' P and Q, and those sources' places in `sources`."""
        key = ["element", "index"]
        bounded = self.limited[self.limited.element.isin(["ext_grid", "gen"])]
        place = pd.MultiIndex.from_frame(self.sources[key]).get_indexer(
            pd.MultiIndex.from_frame(bounded[key])
        )
        return bounded.row.to_numpy(np.int64), place

    @cached_property
    def held_rows(self) -> Bools:
        """Marks the rows of the voltages that a source holds."""
        held = (self.slack | self.holds_voltage)[self.limits.nodes[:, 0]]
        return held & (self.limits.quantity == "vm_pu")

    @cached_property
    def unreduced(self) -> Reduction:
        """The linear grid's nodes, with one for each of this network's."""
        return reduction(self, self.limits, np.ones(self.nodes, bool))

    @cached_property
    def possible_heads(self) -> Bools:
        """Marks where an aggregator may begin: at a transformer, and at the head of a feeder."""
        table, ends, parent = self.circuit.branch_table, self.topology.ends, self.topology.parent
        busbar = parent < 0
        busbar[ends[np.isin(table, ("trafo", "trafo3w"))].max(axis=1, initial=0)] = True
        couplers = np.sort(ends[~np.isin(table, ("line", "trafo", "trafo3w"))])
        for above, below in sorted(couplers.tolist()):
            busbar[below] |= busbar[above]
        return busbar | busbar[parent]

    @cached_property
    def reduced(self) -> Reduction:
        """The nodes of the linear grid that the solvers get: the passive ones are eliminated."""
        return reduction(self, self.limits, self.loaded | self.possible_heads)
