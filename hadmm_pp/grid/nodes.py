"""Where a net's buses, branches and elements stand among the nodes of a circuit."""

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.circuit.wiring import Wiring
from hadmm_pp.grid.series import rows_of
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note


class Nodes:
    """A working copy's `wiring`, and where its buses and elements stand in that.

    The arguments have the nodes in the order in which the wiring's `topology` was given them.

    Attributes:
        phases: 1 or 3. They are a node's first `conductors`.
        has_phase: `[node, phase]`, which is False for the phases that a lateral lacks.
        base_kv: Each node's voltage base, between phases.
        branch_table: With `branch_row`, where each branch stands in the net.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        wiring: Wiring,
        *,
        node_of_bus: Ints,
        has_phase: Bools,
        base_kv: Floats,
        branch_table: np.ndarray,
        branch_row: Ints,
    ) -> None:
        self.net, self.wiring = net, wiring
        shape = self.topology = wiring.topology
        self.nodes, self.conductors, self.phases = (
            wiring.nodes,
            wiring.conductors,
            has_phase.shape[1],
        )
        self.has_phase, self.base_kv = has_phase[shape.order], base_kv[shape.order]
        self.branch_table, self.branch_row = branch_table, branch_row
        self.islands = int(shape.island.max()) + 1

        number = np.append(np.argsort(shape.order), -1)
        self.node_of_bus = pd.Series(number[node_of_bus], net.bus.index)
        first = self.node_of_bus[self.node_of_bus >= 0].drop_duplicates()
        self.bus_of_node = np.full(self.nodes, -1)  # one of its buses, if it has any
        self.bus_of_node[first] = first.index
        roots = np.flatnonzero(shape.parent < 0)
        self.roots = roots[np.argsort(shape.island[roots])]  # by island
        self.root_buses = self.bus_of_node[self.roots]

        unsupplied = net.bus.index[(self.node_of_bus < 0) & net.bus.in_service]
        if len(unsupplied):
            note(
                "unsupplied_buses",
                f"no supply reaches bus {some(unsupplied)}: what stands there is left out",
            )

    def node_of(self, table: str) -> Ints:
        """The node of each element of a table, or -1 where it has no supply."""
        if not len(rows := rows_of(self.net, table)):
            return np.zeros(0, np.int64)
        return self.node_of_bus.to_numpy(np.int64)[self.node_of_bus.index.get_indexer(rows.bus)]

    def obstacles(self) -> list[str]:
        """The loops and further sources that keep an island from being radial, in words."""
        shape, wiring = self.topology, self.wiring
        closing = self.branch_table[shape.closes_loop], self.branch_row[shape.closes_loop]
        loops = [
            f"{table} {self.net[table].index[row]}" for table, row in zip(*closing, strict=True)
        ]
        sources = np.flatnonzero((wiring.slack | wiring.holds_voltage) & (shape.parent >= 0))
        obstacles = [f"a loop is closed by {some(loops)}"] if loops else []
        if len(sources):
            buses = self.net.bus.index[self.node_of_bus.isin(sources)]
            where = f"at bus {some(buses)}" if len(buses) else "inside an xward"
            obstacles.append(f"a second source holds the voltage {where}")
        return obstacles

    def possible_heads(self) -> Bools:
        """Marks where an aggregator may begin: at a transformer, and at the head of a feeder.

        A transformer that feeds fewer than three phases serves only a few homes, and has none.
        """
        table, ends, parent = self.branch_table, self.topology.ends, self.topology.parent
        busbar = parent < 0
        busbar[ends[np.isin(table, ("trafo", "trafo3w"))].max(axis=1, initial=0)] = True
        busbar &= self.has_phase.all(axis=1) | (parent < 0)
        couplers = np.sort(ends[~np.isin(table, ("line", "trafo", "trafo3w"))])
        for above, below in sorted(couplers.tolist()):
            busbar[below] |= busbar[above]
        return busbar | busbar[parent]
