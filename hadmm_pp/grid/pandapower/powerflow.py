"""A net over time as an operation of its circuit, and the check of its flows by pandapower."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandapower as pp

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.operation import Operation
from hadmm_pp.grid.pandapower import plain
from hadmm_pp.grid.pandapower.conversion import model_of
from hadmm_pp.grid.pandapower.network import Network
from hadmm_pp.grid.pandapower.values import GridValues
from hadmm_pp.grid.series import STEPPED, NetSeries
from hadmm_pp.model.arrays import Complexes, Floats, Ints, compact, sum_by
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect, note

_NEAR_NOMINAL_PU = 0.2
_MOST_POSITIONS = 128  # of taps and shunts, whose factored circuits are kept


class PowerFlow:
    """Solves a series on the circuit, and leaves to plain pandapower what that cannot do."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._circuits: dict[tuple[object, ...], Circuit] = {}
        if cause := network.model.needs_runpp:
            note(
                "runpp_at_every_step",
                f"the net uses {cause}, so every step goes through runpp, which is slower",
            )

    @cached_property
    def _snapshot(self) -> plain.Snapshot | plain.PhaseSnapshot:
        net = plain.without_idle_switches(self.network.net)
        return (plain.Snapshot if self.network.phases == 1 else plain.PhaseSnapshot)(net)

    def operation(self, series: NetSeries) -> Operation:
        network, (circuits, position) = self.network, self.positions(series)
        held_mw, node = -compact(series.active_mw("gen")), network.node_of("gen")
        return Operation(
            circuits=circuits,
            position=position,
            port_mva=network.banks.set_mva(series),
            generation_mw=sum_by(node + 1, held_mw, network.nodes + 1)[1:],
            source_pu=self._source_pu(series),
            subtree_current=np.zeros((0, network.phases, len(series.time)), complex),
            band=network.limits.band,
        )

    def solve(self, series: NetSeries) -> Flows:
        """Full AC power flow at every step."""
        return Flows.of(self.operation(series), partial(self.voltages_at, series))

    def values(self, series: NetSeries) -> GridValues:
        """The values of that power flow, by element."""
        return GridValues.of_rows(self.network, series.time, self.solve(series).values)

    def positions(self, series: NetSeries) -> tuple[tuple[Circuit, ...], Ints]:
        """A circuit for each position of the taps and shunts, and each step's."""
        if not (keys := [key for key in STEPPED if key in series.cells]):
            return (self.network.circuit,), np.zeros(len(series.time), np.int64)
        table = np.concatenate([series.positions(*key) for key in keys])
        distinct, first, position = np.unique(table, True, True, axis=1)
        circuits, network = [], self.network
        for step, values in zip(first, distinct.T, strict=True):
            if (name := (*keys, values.tobytes())) not in self._circuits:
                if len(self._circuits) == _MOST_POSITIONS:
                    del self._circuits[next(iter(self._circuits))]
                cells = {key: series.cells[key][:, [step]] for key in keys}
                with collect(quiet=True):  # the notes are those of this network
                    model = model_of(network.net, network.phases, cells)
                    moved = Network(network.net, network.phases, network.ext_grid_limits, model)
                self._circuits[name] = moved.circuit
            circuits.append(self._circuits[name])
        return tuple(circuits), position.ravel()

    def _source_pu(self, series: NetSeries) -> Complexes:
        network, sources = self.network, self.network.circuit.sources
        voltage = np.repeat(sources.voltage[..., None], len(series.time), axis=2)
        node = network.node_of("ext_grid")
        used = network.net.ext_grid.in_service.to_numpy(bool) & (node >= 0)
        row = sources.node.searchsorted(node[used])
        voltage[row] *= series.values("ext_grid", "vm_pu")[used, None] / np.abs(voltage[row])
        return voltage

    def runpp(self, series: NetSeries, step: int) -> pp.pandapowerNet:
        """A private net, solved at one step by `runpp` or `runpp_3ph`. The next call reuses it."""
        net = self._snapshot.show(series, step)
        if not self._snapshot.converges_within_limits():
            raise PowerFlowError(
                f"the AC power flow diverges at step {step} ({series.time[step]}): the grid cannot "
                "carry that step's power. Check its size and its unit (MW, not kW)"
            )
        return net

    def replay(
        self, series: NetSeries, progress: Callable[[float], None] | None = None
    ) -> tuple[Flows, GridValues]:
        """Every step by plain pandapower: its flows, and the values in its own result tables."""
        network, steps = self.network, len(series.time)
        voltage = np.empty((network.nodes, network.phases, steps), complex)
        data = np.empty((len(network.entries), steps))
        for step in range(steps):
            voltage[:, :, step] = self._voltages(series, step)
            data[:, step] = self._results(series, step)
            if progress:
                progress((step + 1) / steps)
        return Flows(self.operation(series), voltage), GridValues(network, series.time, data)

    def confirm(self, series: NetSeries, flows: Flows) -> None:
        """Raise unless pandapower's own result tables show the worst steps as `flows` does."""
        network = self.network
        unit, number = network.limits.unit[network.entries.row], np.argsort(network.topology.order)
        for step in sorted(flows.worst_steps()):
            voltage = flows.voltage[number, :, step]
            # Far from nominal, pandapower may not converge by itself, and the user must hear so.
            if (abs(abs(voltage) - 1) < _NEAR_NOMINAL_PU).all():
                self._snapshot.start_at(network.model, voltage)
            self.runpp(series, step)
            values = network.by_entry(flows.at(np.array([step])).values)[:, 0]
            if not np.abs((self._results(series, step) - values) * unit).max() <= TOLERANCE / 10:
                raise PowerFlowError(
                    f"pandapower disagrees with the batch power flow at {series.time[step]}, so no "
                    "verdict can be trusted: check the net's power-flow options"
                )
        del self._snapshot  # a solved copy of the net is large, and has done its job

    def voltages_at(self, series: NetSeries, steps: Ints) -> Complexes:
        """The voltages `[node, phase, step]` that pandapower finds at some steps."""
        return np.stack([self._voltages(series, step) for step in steps.tolist()], axis=-1)

    def _voltages(self, series: NetSeries, step: int) -> Complexes:
        self.runpp(series, step)
        return self._snapshot.voltages()[self.network.topology.order]

    def _results(self, series: NetSeries, step: int) -> Floats:
        """Each of the network's entries, from the result tables of the last `runpp`.

        Those of `runpp_3ph` leave the loads at an external grid's own bus out of its power, so that
        is taken from the voltages.
        """
        network, values = self.network, np.empty(len(self.network.entries))
        for (element, quantity, phase), entries in network.kinds.items():
            if element == "ext_grid" and network.phases > 1:
                voltage = self._snapshot.voltages()[network.topology.order, :, None]
                flows = Flows(self.operation(series.window(slice(step, step + 1))), voltage)
                values[entries] = network.by_entry(flows.values)[entries, 0]
                continue
            results = self._snapshot.results(element, quantity, phase)
            place = results.index.get_indexer(network.entries["index"].to_numpy()[entries])
            values[entries] = np.where(place >= 0, results.to_numpy(float)[place], np.nan)
        return values
