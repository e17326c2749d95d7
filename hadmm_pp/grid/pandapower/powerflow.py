"""The power flow of a pandapower net, and the check of its flows by plain pandapower."""

from functools import cached_property

import numpy as np
import pandapower as pp

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.pandapower import plain
from hadmm_pp.grid.pandapower.control_loop import ControlLoop
from hadmm_pp.grid.pandapower.conversion import model_of
from hadmm_pp.grid.pandapower.network import PandapowerNetwork
from hadmm_pp.grid.powerflow import PowerFlow, diverges
from hadmm_pp.grid.series import Cells, NetSeries
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.notes import note

_NEAR_NOMINAL_PU = 0.2


class PandapowerFlow(PowerFlow):
    network: PandapowerNetwork

    def __init__(self, network: PandapowerNetwork) -> None:
        super().__init__(network)
        if cause := network.model.needs_runpp:
            note(
                "runpp_at_every_step",
                f"the net uses {cause}, so every step goes through runpp, which is slower",
                routine=True,
            )

    @classmethod
    def of(cls, net: pp.pandapowerNet, phases: int, ext_grid_limits: bool) -> "PandapowerFlow":
        """For 3 phases, `choose_phases` must have prepared the working copy."""
        return cls(PandapowerNetwork(net, model_of(net, phases), ext_grid_limits))

    @property
    def reference(self) -> str:
        return "runpp" if self.network.phases == 1 else "runpp_3ph"

    def varied(self, net: pp.pandapowerNet) -> "PandapowerFlow":
        network = self.network
        return PandapowerFlow(PandapowerNetwork(net, network.model, network.ext_grid_limits))

    @cached_property
    def _loop(self) -> ControlLoop:
        return ControlLoop(self)

    @property
    def has_controls(self) -> bool:
        return bool(self._loop)

    @property
    def controlled(self) -> dict[tuple[str, str], Ints]:
        return self._loop.controlled

    @property
    def overridden(self) -> dict[tuple[str, str], Ints]:
        return self._loop.overridden

    def control(self, series: NetSeries, start: Cells | None = None) -> Cells:
        return self._loop.run(series, start) if self._loop else {}

    def _circuit_at(self, positions: Cells) -> Circuit:
        network = self.network
        net = pp.pandapowerNet(dict(network.net) | {t: network.net[t].copy() for t, _ in positions})
        for key, values in positions.items():
            plain.write_column(net, key, values[:, 0])
        model = model_of(net, network.phases)
        return PandapowerNetwork(net, model, network.ext_grid_limits).circuit

    def _source_pu(self, series: NetSeries) -> Complexes:
        network, sources = self.network, self.network.circuit.sources
        voltage = np.repeat(sources.voltage[..., None], len(series.time), axis=2)
        node = network.node_of("ext_grid")
        used = network.net.ext_grid.in_service.to_numpy(bool) & (node >= 0)
        row = sources.node.searchsorted(node[used])
        voltage[row] *= series.values("ext_grid", "vm_pu")[used, None] / np.abs(voltage[row])
        if ("ext_grid", "va_degree") in series.cells:
            turn = (
                series.cells["ext_grid", "va_degree"].T - network.net.ext_grid.va_degree.to_numpy()
            )
            voltage[row] *= np.exp(1j * np.deg2rad(turn.T[used, None]))
        return voltage

    @cached_property
    def _snapshot(self) -> plain.Snapshot | plain.PhaseSnapshot:
        net = plain.without_idle_switches(self.network.net)
        return (plain.Snapshot if self.network.phases == 1 else plain.PhaseSnapshot)(net)

    def _release(self) -> None:
        del self._snapshot

    def runpp(self, series: NetSeries, step: int) -> pp.pandapowerNet:
        """A private net, solved at one step by `runpp` or `runpp_3ph`. The next call reuses it."""
        net = self._snapshot.show(series, step)
        if not self._snapshot.converges_within_limits():
            raise diverges(series, step)
        return net

    def _voltages(self, series: NetSeries, step: int, start: Complexes | None = None) -> Complexes:
        order = self.network.topology.order
        # Far from nominal, pandapower may not converge by itself, and the user must hear so.
        if start is not None and (abs(abs(start) - 1) < _NEAR_NOMINAL_PU).all():
            self._snapshot.start_at(self.network.model, start[np.argsort(order)])
        self.runpp(series, step)
        return self._snapshot.voltages()[order]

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
