"""A net as a circuit, and the elements that its limits stand for."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.banks import Banks
from hadmm_pp.grid.limits import KEY, UNITS, Part, limits_of
from hadmm_pp.grid.nodes import Nodes
from hadmm_pp.grid.sources import sources
from hadmm_pp.model.arrays import Complexes, Floats, Ints


class Network(Nodes, ABC):
    """A working copy's `circuit`, whose `limits` have a row for each constrained quantity.

    `limited` says what they stand for: it has the columns `element`, `index`, `quantity` and
    `phase`, with the `row`, the `node` or `branch` (else -1), and the element's own bounds `low`
    and `high`. Fused buses share a row, and a transformer may have several.

    Each kind of grid has a subclass, which places the nodes and then calls `_assemble`.
    """

    def _assemble(
        self, banks: Banks, voltages: Part, loadings: Part, *, ext_grid_limits: bool, complete: bool
    ) -> None:
        """With `ext_grid_limits`, the external grids' bounds on P and Q are limits too."""
        self.banks, self.ext_grid_limits, self.sources = banks, ext_grid_limits, sources(self)
        bounded = self.sources[(self.sources.element == "gen") | ext_grid_limits]
        self.limits, self.limited = limits_of(self, voltages, loadings, bounded)
        self.circuit = Circuit(
            **{name: getattr(self.wiring, name) for name in self.wiring.__dataclass_fields__},
            ports=banks.ports,
            limits=self.limits,
            keep=self.possible_heads(),
            complete=complete,
        )

    @abstractmethod
    def neutral_ka(self, flows: Flows, lines: Ints) -> Floats:
        """`[branch, step]`: the sum of the phases' currents in some branches, which are lines."""

    @property
    def connections(self) -> np.ndarray:
        """For each node, the `type` of a further customer that is on all of its phases."""
        return np.full(self.nodes, "wye", object)

    def inputs_of(self, table: str) -> Ints:
        """For each element of a table that has supply, the linear grid's node that it acts at."""
        return np.append(self.circuit.reduced.input_of_bank, -1)[self.banks.of(table)]

    def source_mva(self, flows: Flows) -> Complexes:
        """What each of the `sources` supplies beyond its setpoint."""
        total = flows.supplied_mva(self.sources.node.to_numpy())
        p_share, q_share, q_base = self.sources[["p_share", "q_share", "q_base"]].to_numpy().T
        return p_share[:, None] * total.real + 1j * (q_base + q_share * total.imag.T).T

    @cached_property
    def entry_of(self) -> Ints:
        """For each row of `limited`, its place in `entries`."""
        return self.limited.groupby(KEY, sort=False).ngroup().to_numpy()

    @cached_property
    def entries(self) -> pd.DataFrame:
        """`limited` with one row for each element, quantity and phase, and its `unit`."""
        entries = self.limited.iloc[np.unique(self.entry_of, return_index=True)[1]]
        return entries.assign(unit=entries.quantity.map(UNITS)).reset_index(drop=True)

    @cached_property
    def entry_bounds(self) -> Floats:
        """`[low or high or unit, entry, 1]`, from `entries`."""
        return np.array([self.entries[name] for name in ("low", "high", "unit")], float)[..., None]

    def by_entry(self, values: Floats) -> Floats:
        """Values by row of `limits` as values by entry. Of an entry's rows, the largest counts."""
        first, row = self.entries.row.to_numpy(), self.limited.row.to_numpy()
        table, further = values[first], row != first[self.entry_of]
        np.maximum.at(table, self.entry_of[further], values[row[further]])
        return table

    @cached_property
    def kinds(self) -> dict[tuple[str, str, str], Ints]:
        """The places in `entries` of each `(element, quantity, phase)`."""
        return self.entries.groupby(["element", "quantity", "phase"], sort=False).indices

    @cached_property
    def phases_of(self) -> dict[str, Ints]:
        """`[phase, element]`: the places in `entries` of all voltages, and of all loadings.

        An element with fewer phases than others has its first one in their stead.
        """
        tables = {}
        for quantity in ("vm_pu", "loading_percent"):
            rows = self.entries[self.entries.quantity == quantity]
            groups = rows.groupby(["element", "index"], sort=False)
            element, phase = groups.ngroup().to_numpy(), groups.cumcount().to_numpy()
            table = np.tile(rows.index.to_numpy()[phase == 0], (phase.max(initial=0) + 1, 1))
            table[phase, element] = rows.index
            tables[quantity] = table
        return tables
