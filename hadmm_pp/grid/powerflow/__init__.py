"""Full AC power flow at every step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow.flows import Flows, Powers, SteppedFlows
from hadmm_pp.grid.powerflow.grouped import GroupedFixedPoint
from hadmm_pp.grid.series import STEPPED, Series
from hadmm_pp.grid.values import Values
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect, note

if TYPE_CHECKING:
    import pandapower as pp

    from hadmm_pp.grid.circuit.plain import PhaseStage, Stage

__all__ = ["Flows", "PowerFlow"]

_NEAR_NOMINAL_PU = 0.2
_MOST_POSITIONS = 128  # of taps and shunts, whose factored grids are kept


class PowerFlow:
    """Solves a series in one batch, and leaves to plain pandapower what the batch cannot do."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._batch: dict[bool, GroupedFixedPoint] | None = None
        self._positions: dict[tuple[object, ...], PowerFlow] = {}
        if network.phases == 1 and (cause := network.circuit.needs_runpp):
            note(
                "runpp_at_every_step",
                f"the net uses {cause}, so every step goes through runpp, which is slower",
            )
        else:
            self._batch = {}

    @cached_property
    def _stage(self) -> Stage | PhaseStage:
        from hadmm_pp.grid.circuit import plain  # workers do without pandapower

        net = plain.without_idle_switches(self.network.net)
        return (plain.Stage if self.network.phases == 1 else plain.PhaseStage)(net)

    def solve(self, series: Series, *, plain: bool = False) -> Flows:
        """Every step's flows; with `plain`, each from its own call of pandapower."""

        def solved(own: PowerFlow, part: Series, steps: Ints) -> Flows:
            flows, converged = own.batch(part, plain)
            for k in np.flatnonzero(~converged):
                flows.voltage[:, :, k] = self._voltages_at(series, int(steps[k]))
            return flows

        return self._by_position(series, solved)

    def positions(self, series: Series) -> Iterator[tuple[Ints, PowerFlow]]:
        """The steps of each position of the taps and shunts, and the power flow of its network."""
        keys = [key for key in STEPPED if key in series.cells]
        if not keys:
            yield np.arange(len(series.time)), self
            return
        positions = np.concatenate([series.positions(*key) for key in keys])
        found, group = np.unique(positions, axis=1, return_inverse=True)
        for number, position in enumerate(found.T):
            steps, name = np.flatnonzero(group.ravel() == number), (*keys, position.tobytes())
            if name not in self._positions:
                if len(self._positions) == _MOST_POSITIONS:
                    del self._positions[next(iter(self._positions))]
                with collect(quiet=True):  # the notes are those of this network
                    network = self.network.positioned(series.window(steps[:1]))
                    self._positions[name] = PowerFlow(network)
            yield steps, self._positions[name]

    def _by_position(
        self, series: Series, solve: Callable[[PowerFlow, Series, Ints], Flows]
    ) -> Flows:
        parts = []
        for steps, own in self.positions(series):
            if own is self:
                return solve(self, series, steps)
            parts.append((steps, solve(own, series.window(steps), steps)))
        return SteppedFlows.of(self.network, series.time, parts)

    def with_voltages(self, series: Series, voltage: Complexes) -> Flows:
        """The flows of a series whose voltages were found elsewhere."""

        def own_flows(own: PowerFlow, part: Series, steps: Ints) -> Flows:
            at_steps = voltage if own is self else voltage.take(steps, -1)
            return Flows(own.network, part.time, at_steps, *self._powers(part))

        return self._by_position(series, own_flows)

    def batch(self, series: Series, skip: bool) -> tuple[Flows, Bools]:
        """Flows with this network's own taps and shunts, and the steps at which they are solved."""
        powers = self._powers(series)
        if self._batch is not None and not skip:
            if (with_delta := powers.delta_mva is not None) not in self._batch:
                self._batch[with_delta] = GroupedFixedPoint(self.network, with_delta)
            voltage, converged = self._batch[with_delta].solve(self.slack_voltage(series), powers)
        else:
            voltage, converged = np.empty_like(powers.load_mva), np.zeros(len(series.time), bool)
        return Flows(self.network, series.time, voltage, *powers), converged

    def runpp(self, series: Series, step: int) -> pp.pandapowerNet:
        """A private net, solved at one step by `runpp` or `runpp_3ph`. The next call reuses it."""
        net = self._stage.show(series, step)
        if not self._stage.converges_within_limits():
            raise PowerFlowError(
                f"the AC power flow diverges at step {step} ({series.time[step]}): the grid cannot "
                "carry that step's power. Check its size and its unit (MW, not kW)"
            )
        return net

    def replay(
        self, series: Series, progress: Callable[[float], None] | None = None
    ) -> tuple[Flows, Values]:
        """Every step by plain pandapower: its flows, and the values in its own result tables."""
        network, steps = self.network, len(series.time)
        voltage = np.empty((network.nodes, network.phases, steps), complex)
        data = np.empty((len(network.entries), steps))
        for step in range(steps):
            voltage[:, :, step] = self._voltages_at(series, step)
            data[:, step] = self._results()
            if progress:
                progress((step + 1) / steps)
        return self.with_voltages(series, voltage), Values(network, series.time, data)

    def confirms(self, series: Series, flows: Flows, steps: Iterable[int]) -> bool:
        """Whether pandapower's own result tables show these steps as `flows` does."""
        entries = self.network.entries
        unit = self.network.limits.unit[entries.row]
        number = np.argsort(self.network.topology.order)
        for step in steps:
            voltage = flows.voltage_at(np.array([step]))[number, :, 0]
            # Far from nominal, pandapower may not converge by itself, and the user must hear so.
            if (abs(abs(voltage) - 1) < _NEAR_NOMINAL_PU).all():
                self._stage.start_at(self.network.circuit, voltage)
            self.runpp(series, step)
            mine = flows.by_element.data[:, step]
            if not np.abs((self._results() - mine) * unit).max() <= TOLERANCE / 10:
                return False
        vars(self).pop("_stage", None)  # a solved copy of the net is large, and has done its job
        return True

    def _voltages_at(self, series: Series, step: int) -> Complexes:
        self.runpp(series, step)
        return self._stage.voltages()[self.network.topology.order]

    def _results(self) -> Floats:
        """Each of the network's entries, from the result tables of the last `runpp`."""
        found = np.empty(len(self.network.entries))
        for (element, quantity, phase), own in self.network.kinds.items():
            index = self.network.entries["index"].to_numpy()[own]
            results = self._stage.results(element, quantity, phase)
            place = results.index.get_indexer(index)
            found[own] = np.where(place >= 0, results.to_numpy(float)[place], np.nan)
        return found

    def _powers(self, series: Series) -> Powers:
        return Powers.of(series, self.network.node_of, self.network.nodes, self.network.phases)

    def slack_voltage(self, series: Series) -> Complexes:
        """`[slack node, step]`."""
        network = self.network
        node, slack = network.node_of("ext_grid"), np.flatnonzero(network.slack)
        voltage = np.repeat(network.unloaded_voltage[slack, None], len(series.time), axis=1)
        used = network.net.ext_grid.in_service.to_numpy(bool) & (node >= 0)
        row = np.searchsorted(slack, node[used])
        voltage[row] *= series.values("ext_grid", "vm_pu")[used] / np.abs(voltage[row])
        return voltage
