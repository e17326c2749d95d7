"""A net as a circuit, and the elements that its limits stand for."""

from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.pandapower.banks import Banks
from hadmm_pp.grid.pandapower.conversion import model_of
from hadmm_pp.grid.pandapower.limits import KEY, UNITS, limits_of
from hadmm_pp.grid.pandapower.model import Model
from hadmm_pp.grid.pandapower.nodes import Nodes
from hadmm_pp.grid.pandapower.sources import sources
from hadmm_pp.model.arrays import Complexes, Floats, Ints


class Network(Nodes):
    """A working copy's `circuit`, whose `limits` have a row for each constrained quantity.

    `limited` says what they stand for: it has the columns `element`, `index`, `quantity` and
    `phase`, with the `row`, the `node` or `branch` (else -1), and the element's own bounds `low`
    and `high`. Fused buses share a row, and a transformer may have several.

    Args:
        phases: 1 or 3. For 3, `choose_phases` must have prepared the net.
        ext_grid_limits: Whether the external grids' bounds on P and Q are limits too.
        model: Used in place of the net's own. It may be that of a net with other devices, loads
            and limits, or that of this net at other positions of its taps.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        phases: int = 1,
        ext_grid_limits: bool = False,
        model: Model | None = None,
    ) -> None:
        super().__init__(net, model or model_of(net, phases, {}))
        self.ext_grid_limits, self.sources = ext_grid_limits, sources(self)
        bounded = self.sources[(self.sources.element == "gen") | ext_grid_limits]
        self.limits, self.limited = limits_of(self, bounded)
        zip_shares = self.model.zip_shares[self.topology.order] if phases == 1 else None
        self.banks, wiring = Banks(net, self.node_of, zip_shares), self.wiring
        self.circuit = Circuit(
            **{name: getattr(wiring, name) for name in wiring.__dataclass_fields__},
            ports=self.banks.ports,
            limits=self.limits,
            keep=self.possible_heads(),
            complete=not self.model.needs_runpp,
        )

    def varied(self, net: pp.pandapowerNet) -> "Network":
        """The same wiring with the devices, loads and limits of another net."""
        return Network(net, self.phases, self.ext_grid_limits, self.model)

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
