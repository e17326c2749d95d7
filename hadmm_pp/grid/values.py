"""The values of a network's constrained quantities, by element and phase."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.limits import UNITS, unbalance_form
from hadmm_pp.grid.network import Network
from hadmm_pp.model.arrays import Floats, Ints, rows_at


@dataclass(frozen=True)
class GridValues:
    """`data` has a row for each of `network.entries`, in its own unit, and a column a step.

    The tables have a row for each step. Those that name no phase hold the worst one: the voltage
    that is farthest from the middle of its band, and the highest loading.
    """

    network: Network
    time: pd.Index
    data: Floats

    @classmethod
    def of_rows(cls, network: Network, time: pd.Index, values: Floats) -> "GridValues":
        """From values by row of `network.limits`. Of an element's rows, the largest counts."""
        return cls(network, time, network.by_entry(values))

    @cached_property
    def violation(self) -> Floats:
        """By how much each entry violates its own limits, on the scale of `TOLERANCE`."""
        low, high, unit = self.network.entry_bounds
        return np.maximum(low - self.data, self.data - high) * unit

    @cached_property
    def ends(self) -> Floats:
        """`[entry, lowest or highest]`."""
        return np.column_stack([self.data.min(axis=1), self.data.max(axis=1)])

    @property
    def worst(self) -> Floats:
        """Each entry's largest `violation`."""
        return GridValues(self.network, pd.RangeIndex(2), self.ends).violation.max(axis=1)

    def _entries(self, quantity: str) -> Ints:
        """Where a quantity stands among the entries."""
        return np.flatnonzero(self.network.entries.quantity.to_numpy() == quantity)

    def _frame(self, data: Floats, entries: Ints, names: list[str]) -> pd.DataFrame:
        table = self.network.entries
        levels = [table["index" if name == "bus" else name].to_numpy()[entries] for name in names]
        if len(names) == 1:
            return pd.DataFrame(data.T, self.time, pd.Index(levels[0], name=names[0]))
        return pd.DataFrame(data.T, self.time, pd.MultiIndex.from_arrays(levels, names=names))

    def _voltages(self, worst_of: "GridValues") -> Floats:
        entries = self.network.phases_of["vm_pu"]
        if len(entries) == 1:
            return rows_at(self.data, entries[0])
        worst = np.nan_to_num(worst_of.violation[entries], nan=np.inf).argmax(axis=0)
        return np.take_along_axis(self.data[entries], worst[None], axis=0)[0]

    @property
    def vm_pu(self) -> pd.DataFrame:
        """A column for each supplied bus."""
        return self._frame(self._voltages(self), self.network.phases_of["vm_pu"][0], ["bus"])

    @property
    def loading_percent(self) -> pd.DataFrame:
        """A column for each rated branch and switch, as `(element, index)`."""
        return self.highest("loading_percent", ["element", "index"])

    def highest(self, quantity: str, names: list[str]) -> pd.DataFrame:
        """A quantity's highest phase, with these columns of the entries, or `bus`, as labels."""
        entries = self.network.phases_of[quantity]
        highest = reduce(np.maximum, (rows_at(self.data, phase) for phase in entries))
        return self._frame(highest, entries[0], names)

    def by_phase(self) -> dict[str, pd.DataFrame]:
        """`vm_pu` and `loading_percent` with `phase` as a first level; none if balanced."""
        if self.network.phases == 1:
            return {}
        tables = {}
        for quantity, names in (("vm_pu", ["bus"]), ("loading_percent", ["element", "index"])):
            entries, levels = self._entries(quantity), ["phase", *names]
            tables[f"{quantity}_by_phase"] = self._frame(
                rows_at(self.data, entries), entries, levels
            )
        return tables

    def table(self, worst_of: "GridValues | None" = None) -> pd.DataFrame:
        """Voltages and loadings by `(element, index)`.

        Each voltage is that of the phase which is worst in `worst_of`, by default in these values.
        """
        buses, branches = (self.network.phases_of[name] for name in ("vm_pu", "loading_percent"))
        data = np.concatenate([self._voltages(worst_of or self), self.data[branches].max(axis=0)])
        return self._frame(data, np.append(buses[0], branches[0]), ["element", "index"])

    def phase_table(self) -> pd.DataFrame:
        """Like `table`, with every phase as a third level if there are several."""
        entries = np.append(self._entries("vm_pu"), self._entries("loading_percent"))
        names = ["element", "index", "phase"][: 2 + (self.network.phases > 1)]
        return self._frame(self.data[entries], entries, names)


def asymmetry(network: Network, time: pd.Index, flows: Flows) -> dict[str, pd.DataFrame]:
    """The tables `unbalance_percent`, by three-phase bus, and `neutral_ka`, by line, if any."""
    if network.phases == 1:
        return {}
    buses = network.node_of_bus[network.node_of_bus >= 0]
    buses = buses[network.has_phase[buses].all(axis=1)]
    form = unbalance_form(len(buses), network.conductors)
    unbalance = flows.magnitudes(buses.to_numpy()[:, None], form, 0, UNITS["unbalance_percent"])
    line = np.flatnonzero(network.branch_table == "line")
    lines = pd.Index(network.net.line.index[network.branch_row[line]], name="line")
    return {
        "unbalance_percent": pd.DataFrame(unbalance.T, time, buses.index.rename("bus")),
        "neutral_ka": pd.DataFrame(network.neutral_ka(flows, line).T, time, lines),
    }
