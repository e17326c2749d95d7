"""A net's nodes and admittances, as pandapower solves it."""

from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.circuit import internals
from hadmm_pp.grid.circuit.plain import PhaseStage, Stage
from hadmm_pp.grid.circuit.topology import topology
from hadmm_pp.grid.series import CONSTANT, Cells, Series, power_tables, rows_of
from hadmm_pp.model.arrays import Bools, Ints
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_UNSUPPORTED = ("tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
# More across one branch at the start of Newton's method comes from wrong ratios or phase shifts.
_LARGEST_DROP_PU = 0.2
Circuits = tuple[internals.Circuit, internals.Sequences]


def _unload(stage: Stage | PhaseStage, net: pp.pandapowerNet, positions: Cells) -> pp.pandapowerNet:
    """Show the net with no load or generation, since its own values may not converge."""
    zeros = {
        (table, column): np.zeros((len(rows_of(net, table)), 1))
        for table, (_, pairs) in power_tables().items()
        for pair in pairs
        for column in filter(None, pair)
        if len(rows_of(net, table))
    }
    return stage.show(Series(net, pd.DatetimeIndex([0]), zeros | positions), 0)


def _solve_unloaded(
    stage: Stage | PhaseStage, net: pp.pandapowerNet, positions: Cells
) -> pp.pandapowerNet:
    _unload(stage, net, positions)
    if not stage.converges():
        how = " by phase" if isinstance(stage, PhaseStage) else ""
        raise PowerFlowError(
            f"the power flow{how} does not converge even with no load: check the net's "
            "impedances, voltage levels and power-flow options with pandapower.diagnostic"
        )
    return stage.net


def _balanced_circuit(net: pp.pandapowerNet, positions: Cells) -> internals.Circuit:
    """`runpp` only builds it, unless there is doubt that it converges with no load."""
    if net.user_pf_options.get("algorithm", "nr") == "nr":
        internals.convert(unloaded := _unload(Stage(net), net, positions))
        circuit = internals.circuit(unloaded)
        currents = circuit.admittance @ circuit.voltage[circuit.ends, None]
        at_most = _LARGEST_DROP_PU * abs(circuit.admittance.diagonal(axis1=1, axis2=2))
        if not circuit.needs_runpp and (abs(currents[..., 0]) <= at_most).all():
            return circuit
    return internals.circuit(_solve_unloaded(Stage(net), net, positions))


def circuits_of(net: pp.pandapowerNet, phases: int, positions: Cells) -> Circuits:
    """What pandapower makes of a working copy, with its taps and shunts at one step's positions."""
    for table in _UNSUPPORTED:
        if table in net and net[table].in_service.any():
            raise InputError(f"net.{table} is not supported: take its elements out of service")
    if net.user_pf_options.get("tdpf"):
        raise InputError("the power-flow option tdpf is not supported: remove it from the net")
    circuit = _balanced_circuit(net, positions)
    if phases == 1:
        return circuit, internals.Sequences.balanced(circuit)
    sequences = internals.sequences(_solve_unloaded(PhaseStage(net), net, positions), circuit)
    positive = sequences.admittance[:, 0]
    if positive.shape != circuit.admittance.shape or not np.allclose(positive, circuit.admittance):
        raise InputError(
            "runpp_3ph and runpp give this net's branches different admittances, so it cannot be "
            f"solved by phase: set {named('phases')} to 1"
        )
    return circuit, sequences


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
