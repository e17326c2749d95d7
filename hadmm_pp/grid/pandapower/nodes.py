"""A net's buses and branches as the nodes and admittances of a circuit."""

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.circuit.topology import topology
from hadmm_pp.circuit.wiring import Sources, Subtrees, Wiring
from hadmm_pp.grid.pandapower.model import Model
from hadmm_pp.grid.phases import phase_matrices, to_phases
from hadmm_pp.grid.series import rows_of
from hadmm_pp.model.arrays import Bools, Complexes, Ints, sum_by
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note

_ISOLATED = 1e-9  # of a node's positive-sequence admittance, for that of another sequence


def _earthed(model: Model) -> Complexes:
    """`model.shunt`, with a path to earth at each node that is isolated in some sequence.

    That happens at the open switch of a delta winding, and would make the equations singular. No
    current of that sequence reaches such a node, so the path only fixes its voltage at zero.
    """
    at_ends = model.admittance[:, [0, 1], [0, 1]].reshape(-1, model.shunt.shape[1])
    total = abs(sum_by(model.ends.ravel(), at_ends, len(model.shunt), model.shunt + model.source))
    return model.shunt - 1j * total[:, :1] * (total < _ISOLATED * total[:, :1])


def _wiring(model: Model) -> Wiring:
    shape = topology(
        model.ends, model.slack, np.isfinite(model.setpoint_pu), model.slack_weight != 0
    )
    order, phases = shape.order, model.shunt.shape[1]
    node = np.flatnonzero(model.slack[order])
    inside = model.source[order[node]]
    impedance = np.divide(phases, inside, out=np.zeros_like(inside), where=inside != 0)
    voltage = np.outer(model.voltage[order[node]], to_phases(phases)[:, 0])
    return Wiring(
        topology=shape,
        admittance=phase_matrices(model.admittance / phases),
        shunt=phase_matrices(_earthed(model)[order] / phases),
        sources=Sources(node, voltage, phase_matrices(impedance)),
        setpoint_pu=model.setpoint_pu[order],
        slack_weight=model.slack_weight[order],
        subtrees=Subtrees.at(node[:0], phases),
    )


class Nodes:
    """A working copy's `wiring`, and where its buses and elements stand in that."""

    def __init__(self, net: pp.pandapowerNet, model: Model) -> None:
        self.net, self.model = net, model
        self.wiring = _wiring(model)
        shape = self.topology = self.wiring.topology
        self.nodes, self.phases = self.wiring.nodes, self.wiring.conductors
        self.islands = int(shape.island.max()) + 1

        number = np.append(np.argsort(shape.order), -1)
        self.node_of_bus = pd.Series(number[model.node_of_bus], net.bus.index)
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
        model, shape, wiring = self.model, self.topology, self.wiring
        closing = model.branch_table[shape.closes_loop], model.branch_row[shape.closes_loop]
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
        """Marks where an aggregator may begin: at a transformer, and at the head of a feeder."""
        table, ends, parent = self.model.branch_table, self.topology.ends, self.topology.parent
        busbar = parent < 0
        busbar[ends[np.isin(table, ("trafo", "trafo3w"))].max(axis=1, initial=0)] = True
        couplers = np.sort(ends[~np.isin(table, ("line", "trafo", "trafo3w"))])
        for above, below in sorted(couplers.tolist()):
            busbar[below] |= busbar[above]
        return busbar | busbar[parent]
