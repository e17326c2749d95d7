"""What does not change with time: a net's nodes, admittances and limits."""

from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid import internals
from hadmm_pp.grid.series import Series, Stage, power_tables, rows_of
from hadmm_pp.grid.topology import topology
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.linear import PERCENT
from hadmm_pp.model.notes import note

BRANCH_TABLES = ("line", "trafo", "trafo3w")
_UNSUPPORTED = ("tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")


def _unloaded_circuit(net: pp.pandapowerNet) -> internals.Circuit:
    """Solve the net with no load or generation, since its own values may not converge."""
    for table in _UNSUPPORTED:
        if table in net and net[table].in_service.any():
            raise InputError(f"net.{table} is not supported: take its elements out of service")
    if net.user_pf_options.get("tdpf"):
        raise InputError("the power-flow option tdpf is not supported: remove it from the net")
    zeros = {
        (table, column): np.zeros((len(rows_of(net, table)), 1))
        for table, (_, pairs) in power_tables().items()
        for pair in pairs
        for column in filter(None, pair)
    }
    unloaded = Stage(net).show(Series(net, pd.DatetimeIndex([0]), zeros), 0)
    try:
        converged = internals.converges(unloaded)
    except Exception as error:  # pandapower raises many types for nets that it cannot build
        raise InputError(
            f"pandapower cannot run a power flow on this net ({type(error).__name__}: {error}): "
            "check its user_pf_options, and the net with pandapower.diagnostic"
        ) from error
    if not converged:
        raise PowerFlowError(
            "the power flow does not converge even with no load: check the net's impedances, "
            "voltage levels and power-flow options with pandapower.diagnostic"
        )
    return internals.circuit(unloaded)


class Network:
    """A working copy's circuit, in the order of `Topology`.

    The constrained quantities have a row for each node, then one for each branch. `limited` lists
    the rows that stand for buses, lines and transformers.

    Args:
        circuit: That of a net which differs from this one only in its devices, loads and limits.
        margin_pu: Narrows the voltage limits, except where a source holds the voltage.
        margin_percent: Lowers the loading limits by this many points.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        circuit: internals.Circuit | None = None,
        margin_pu: float = 0.0,
        margin_percent: float = 0.0,
    ) -> None:
        self.net = net
        circuit = self.circuit = circuit or _unloaded_circuit(net)
        shape = self.topology = topology(circuit)
        order = shape.order
        self.nodes = len(order)
        self.islands = int(shape.island.max()) + 1
        number = np.append(np.argsort(order), -1)
        self.node_of_bus = pd.Series(number[circuit.node_of_bus], net.bus.index)
        first = self.node_of_bus[self.node_of_bus >= 0].drop_duplicates()
        self.bus_of_node = np.full(self.nodes, -1)  # one of its buses, if it has any
        self.bus_of_node[first] = first.index
        roots = np.flatnonzero(shape.parent < 0)
        self.roots = roots[np.argsort(shape.island[roots])]  # by island
        self.root_buses = self.bus_of_node[self.roots]
        self.ybus = circuit.ybus[order][:, order]
        self.slack, self.holds_voltage = circuit.slack[order], circuit.holds_voltage[order]
        self.unloaded_voltage = circuit.voltage[order]
        self.zip_shares = circuit.zip_shares[order]
        self._read_limits()
        margin = np.full(len(self.bound), margin_percent * PERCENT)
        margin[: self.nodes] = margin_pu * ~(self.slack | self.holds_voltage)
        self.bound: Floats = np.maximum(self.bound - margin, 0)
        unsupplied = net.bus.index[(self.node_of_bus < 0) & net.bus.in_service]
        if len(unsupplied):
            note(
                "unsupplied_buses",
                f"no supply reaches bus {some(unsupplied)}: what stands there is left out",
            )

    def node_of(self, table: str) -> Ints:
        """The node of each element of a table, or -1 where it has no supply."""
        place = self.node_of_bus.index.get_indexer(rows_of(self.net, table).bus)
        return self.node_of_bus.to_numpy(np.int64)[place]

    def _read_limits(self) -> None:
        buses, supplied = self.net.bus, self.node_of_bus.to_numpy() >= 0
        node = self.node_of_bus.to_numpy()[supplied]
        low, high = np.full(self.nodes, -np.inf), np.full(self.nodes, np.inf)
        np.maximum.at(low, node, buses.min_vm_pu.to_numpy(float)[supplied])
        np.minimum.at(high, node, buses.max_vm_pu.to_numpy(float)[supplied])
        if (low > high).any():
            clash = buses.index[self.node_of_bus.isin(np.flatnonzero(low > high))]
            raise InputError(f"closed switches join bus {some(clash)}, whose voltage bands clash")
        self.middle_pu = np.ones(self.nodes)
        self.middle_pu[node] = (low[node] + high[node]) / 2

        # `loading_scale[branch, end]` turns the current at that end, in MVA/pu, into percent.
        circuit = self.circuit
        self.loading_scale = np.zeros(circuit.ends.shape)
        most_percent = np.full(len(circuit.ends), np.inf)
        for table in BRANCH_TABLES:
            branch = np.flatnonzero(circuit.branch_table == table)
            if len(branch):
                rows = self.net[table].iloc[circuit.branch_row[branch]]
                rated_ka = _rated_ka(table, rows, circuit.winding[branch])
                base_kv = circuit.base_kv[circuit.ends[branch]]
                if table != "line" and circuit.trafo_loading_on_power:
                    base_kv = _rated_kv(table, rows, circuit.winding[branch])
                self.loading_scale[branch] = 100 / (np.sqrt(3) * base_kv * rated_ka)
                most_percent[branch] = rows.max_loading_percent
        self.on_power = (circuit.branch_table != "line") & circuit.trafo_loading_on_power
        self.bound = np.concatenate([(high - low) / 2, most_percent * PERCENT])

    @cached_property
    def limited(self) -> pd.DataFrame:
        """Columns `element`, `index` and `row`; a three-winding transformer has three rows."""
        supplied = self.node_of_bus[self.node_of_bus >= 0]
        parts = [pd.DataFrame({"element": "bus", "index": supplied.index, "row": supplied.array})]
        for table in BRANCH_TABLES:
            branch = np.flatnonzero(self.circuit.branch_table == table)
            index = self.net[table].index[self.circuit.branch_row[branch]]
            if len(branch):
                parts.append(
                    pd.DataFrame({"element": table, "index": index, "row": self.nodes + branch})
                )
        return pd.concat(parts, ignore_index=True)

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


def _rated_kv(table: str, rows: pd.DataFrame, winding: Ints) -> Floats:
    """A transformer's rated voltage at both ends of each branch."""
    if table == "trafo":
        return rows[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float)
    rated = rows[["vn_hv_kv", "vn_mv_kv", "vn_lv_kv"]].to_numpy(float)
    return np.repeat(rated[np.arange(len(rows)), winding, None], 2, axis=1)


def _rated_ka(table: str, rows: pd.DataFrame, winding: Ints) -> Floats:
    """The current that is 100 % at both ends of each branch; infinite at a star point."""
    if table == "line":
        return (rows.max_i_ka * rows.df * rows.parallel).to_numpy(float)[:, None]
    if table == "trafo":
        rated_mva = (rows.sn_mva * rows.df * rows.parallel).to_numpy(float)[:, None]
    else:
        windings = rows[["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]].to_numpy(float)
        outer = np.column_stack([winding == 0, winding > 0])
        rated_mva = np.where(outer, windings[np.arange(len(rows)), winding, None], np.inf)
    return rated_mva / (np.sqrt(3) * _rated_kv(table, rows, winding))
