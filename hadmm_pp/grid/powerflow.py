"""Full AC power flow at every step, and what it says about the limits."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid import internals
from hadmm_pp.grid.fixed_point import FixedPoint
from hadmm_pp.grid.network import BRANCH_TABLES, Network
from hadmm_pp.grid.series import Series, Stage, power_tables, rows_of
from hadmm_pp.model.arrays import Complexes, Floats, sum_by
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import PERCENT, TOLERANCE
from hadmm_pp.model.notes import note


@dataclass(frozen=True)
class Flows:
    """The solved grid. Arrays have a column for each step."""

    network: Network
    time: pd.DatetimeIndex
    voltage: Complexes
    load_mva: Complexes  # at nominal voltage, by node

    def currents(self) -> Complexes:
        """The current into each branch at both ends, `[branch, end, step]`, in MVA/pu."""
        network = self.network
        return network.circuit.admittance @ self.voltage[network.topology.ends]

    def loading_scale(self) -> Floats:
        """The factors that turn `currents` into loading in percent."""
        network = self.network
        scale = network.loading_scale[:, :, None]
        if not network.on_power.any():
            return scale
        magnitude = np.abs(self.voltage[network.topology.ends])
        return scale * np.where(network.on_power[:, None, None], magnitude, 1.0)

    @cached_property
    def values(self) -> Floats:
        """For each row of the quantities: a node's voltage in pu, or a branch's loading in %."""
        loading = (np.abs(self.currents()) * self.loading_scale()).max(axis=1)
        return np.concatenate([np.abs(self.voltage), loading])

    @cached_property
    def violation(self) -> Floats:
        """By how much each limit is violated, as `LinearGrid.violation` measures it."""
        network = self.network
        distance = self.values * PERCENT
        distance[: network.nodes] = abs(self.values[: network.nodes] - network.middle_pu[:, None])
        return distance - network.bound[:, None]

    @property
    def keeps_limits(self) -> bool:
        return bool(self.violation.max() <= TOLERANCE)

    def losses_mw(self) -> Floats:
        ends = self.voltage[self.network.topology.ends]
        return (ends * self.currents().conj()).real.sum(axis=(0, 1))

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return labelled(self.network, self.time, self.values)


def labelled(
    network: Network, time: pd.DatetimeIndex, values: Floats
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Values by row as `vm_pu`, time by bus, and `loading_percent`, time by (element, index)."""
    limited = network.limited
    buses, branches = limited[limited.element == "bus"], limited[limited.element != "bus"]
    vm_pu = pd.DataFrame(values[buses.row].T, time, pd.Index(buses["index"], name="bus"))
    loading = pd.DataFrame(
        values[branches.row], branches.set_index(["element", "index"]).index, time
    )
    if loading.index.has_duplicates:
        loading = loading.groupby(level=["element", "index"], sort=False).max()
    return vm_pu, loading.T


class PowerFlow:
    """Solves a series in one batch, and leaves to plain `runpp` what the batch cannot do."""

    def __init__(self, network: Network) -> None:
        self.network = n = network
        self._batch: FixedPoint | None = None
        if cause := n.circuit.needs_runpp:
            note(
                "runpp_at_every_step",
                f"the net uses {cause}, so every step goes through runpp, which is slower",
            )
        else:
            reference = n.unloaded_voltage
            self._batch = FixedPoint(n.ybus, n.slack, n.holds_voltage, reference, n.zip_shares)

    @cached_property
    def _stage(self) -> Stage:
        return Stage(self.network.net)

    def solve(self, series: Series, *, plain: bool = False) -> Flows:
        """Every step's flows; with `plain`, each from its own `runpp` call."""
        load, generation = self._powers(series)
        if self._batch and not plain:
            voltage, converged = self._batch.solve(self._slack_voltage(series), load, generation)
        else:
            voltage, converged = np.empty_like(load), np.zeros(len(series.time), bool)
        for step in np.flatnonzero(~converged).tolist():
            solved = internals.node_voltages(self.runpp(series, step))
            voltage[:, step] = solved[self.network.topology.order]
        return Flows(self.network, series.time, voltage, load)

    def runpp(self, series: Series, step: int) -> pp.pandapowerNet:
        """A private net, solved at one step by plain pandapower. The next call reuses it."""
        net = self._stage.show(series, step)
        if not internals.converges(net):
            raise PowerFlowError(
                f"the AC power flow diverges at step {step} ({series.time[step]}): the grid cannot "
                "carry that step's power. Check its size and its unit (MW, not kW)"
            )
        return net

    def confirms(self, series: Series, flows: Flows, steps: Iterable[int]) -> bool:
        """Whether pandapower's own result tables show these steps as `flows` does."""
        vm_pu, loading = flows.tables()
        for step in steps:
            net = self.runpp(series, step)
            errors = [net.res_bus.vm_pu[vm_pu.columns] - vm_pu.iloc[step]]
            for table in set(BRANCH_TABLES) & set(loading.columns.get_level_values("element")):
                mine = loading[table].iloc[step]
                errors.append((net[f"res_{table}"].loading_percent[mine.index] - mine) * PERCENT)
            if not np.abs(np.concatenate(errors)).max() <= TOLERANCE / 10:
                return False
        return True

    def _powers(self, series: Series) -> tuple[Complexes, Floats]:
        """By node: consumption, which may depend on voltage, and the power of `gen` elements."""
        network, steps = self.network, len(series.time)
        order = network.topology.order
        load = np.repeat(network.circuit.consumption_mva[order, None], steps, axis=1)
        generation = np.repeat(network.circuit.generation_mw[order, None], steps, axis=1)
        for table in power_tables():
            if len(rows_of(network.net, table)):
                power = sum_by(
                    network.node_of(table) + 1, series.consumption(table), len(order) + 1
                )
                if table == "gen":
                    generation -= power[1:].real
                else:
                    load += power[1:]
        return load, generation

    def _slack_voltage(self, series: Series) -> Complexes:
        network = self.network
        node, slack = network.node_of("ext_grid"), np.flatnonzero(network.slack)
        voltage = np.repeat(network.unloaded_voltage[slack, None], len(series.time), axis=1)
        used = network.net.ext_grid.in_service.to_numpy(bool) & (node >= 0)
        row = np.searchsorted(slack, node[used])
        voltage[row] *= series.values("ext_grid", "vm_pu")[used] / np.abs(voltage[row])
        return voltage
