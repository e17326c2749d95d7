"""A net's nodes and admittances, as pandapower solves it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hadmm_pp.grid.circuit.admittances import Circuits
from hadmm_pp.grid.circuit.topology import topology
from hadmm_pp.grid.series import CONSTANT, power_tables, rows_of
from hadmm_pp.model.arrays import Bools, Ints
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note

if TYPE_CHECKING:
    import pandapower as pp


class Wiring:
    """A working copy's circuit in the order of `Topology`, balanced or by phase."""

    def __init__(self, net: pp.pandapowerNet, circuits: Circuits) -> None:
        self.net, self.circuits, self._nodes_of = net, circuits, dict[str, Ints]()
        circuit = self.circuit = circuits[0]
        shape = self.topology = topology(circuit)
        order = shape.order
        self.sequences = circuits[1].reordered(order)
        self.nodes, self.phases = len(order), len(self.sequences.ybus)
        self.islands = int(shape.island.max()) + 1
        number = np.append(np.argsort(order), -1)
        self.node_of_bus = pd.Series(number[circuit.node_of_bus], net.bus.index)
        first = self.node_of_bus[self.node_of_bus >= 0].drop_duplicates()
        self.bus_of_node = np.full(self.nodes, -1)  # one of its buses, if it has any
        self.bus_of_node[first] = first.index
        roots = np.flatnonzero(shape.parent < 0)
        self.roots = roots[np.argsort(shape.island[roots])]  # by island
        self.root_buses = self.bus_of_node[self.roots]
        self.slack, self.holds_voltage = circuit.slack[order], circuit.holds_voltage[order]
        self.setpoint_pu, self.slack_weight = (
            circuit.setpoint_pu[order],
            circuit.slack_weight[order],
        )
        self.unloaded_voltage = circuit.voltage[order]
        self.zip_shares = circuit.zip_shares[order] * (self.phases == 1)  # as in `runpp_3ph`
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
        if table not in self._nodes_of:
            place = self.node_of_bus.index.get_indexer(rows.bus.to_numpy())
            self._nodes_of[table] = self.node_of_bus.to_numpy(np.int64)[place]
        return self._nodes_of[table].copy()

    @cached_property
    def loaded(self) -> Bools:
        """Marks the nodes at which an element can draw or give power."""
        nodes = np.concatenate([self.node_of(table) for table in (*power_tables(), *CONSTANT)])
        return np.bincount(nodes + 1, minlength=self.nodes + 1)[1:] > 0

    def obstacles(self) -> list[str]:
        """The loops and further sources that keep an island from being radial, in words."""
        circuit, shape = self.circuit, self.topology
        loops = [
            f"{table} {self.net[table].index[row]}"
            for table, row in zip(
                circuit.branch_table[shape.closes_loop],
                circuit.branch_row[shape.closes_loop],
                strict=True,
            )
        ]
        sources = np.flatnonzero((self.slack | self.holds_voltage) & (shape.parent >= 0))
        found = [f"a loop is closed by {some(loops)}"] if loops else []
        if len(sources):
            buses = self.net.bus.index[self.node_of_bus.isin(sources)]
            where = f"at bus {some(buses)}" if len(buses) else "inside an xward"
            found.append(f"a second source holds the voltage {where}")
        return found
