"""Full AC power flow at every step."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import pandapower as pp
from scipy import sparse

from hadmm_pp.grid.circuit import internals
from hadmm_pp.grid.circuit.plain import PhaseStage, Stage
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import loads_by, to_phases
from hadmm_pp.grid.powerflow.fixed_point import FixedPoint
from hadmm_pp.grid.powerflow.flows import Flows, SteppedFlows
from hadmm_pp.grid.series import STEPPED, Series
from hadmm_pp.grid.values import Values
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, sum_by
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect, note

__all__ = ["Flows", "PowerFlow"]

_MOST_POSITIONS = 128  # of taps and shunts, whose factored grids are kept


class PowerFlow:
    """Solves a series in one batch, and leaves to plain pandapower what the batch cannot do."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._batch: dict[bool, FixedPoint] | None = None
        self._positions: dict[tuple[object, ...], PowerFlow] = {}
        self._loaded = np.flatnonzero(network.loaded | (network.phases == 1))
        if network.phases == 1 and (cause := network.circuit.needs_runpp):
            note(
                "runpp_at_every_step",
                f"the net uses {cause}, so every step goes through runpp, which is slower",
            )
        else:
            self._batch = {}

    def _fixed_point(self, with_delta: bool) -> FixedPoint:
        """Its voltages go by sequence and then by node. Its loads are in wye, then in delta."""
        network, n = self.network, self.network.phases
        nodes = sparse.eye_array(network.nodes, format="csr")[self._loaded]
        wye = to_phases(n)
        kinds = [wye, wye - np.roll(wye, -1, axis=0)] if with_delta else [wye]
        across = sparse.block_array(
            [[sparse.kron(nodes, m[:, [s]]) for s in range(n)] for m in kinds]
        )
        return FixedPoint(
            sparse.csr_array(sparse.block_diag(network.sequences.earthed())),
            np.pad(network.slack, (0, (n - 1) * network.nodes)),
            np.flatnonzero(network.holds_voltage),
            network.unloaded_voltage,
            sparse.csr_array(across),
            np.tile(network.zip_shares[self._loaded].repeat(n, axis=0), (len(kinds), 1, 1)),
        )

    @cached_property
    def _stage(self) -> Stage | PhaseStage:
        return (Stage if self.network.phases == 1 else PhaseStage)(self.network.net)

    def solve(self, series: Series, *, plain: bool = False) -> Flows:
        """Every step's flows; with `plain`, each from its own call of pandapower."""

        def solved(own: PowerFlow, part: Series, steps: Ints) -> Flows:
            flows, converged = own.batch(part, plain)
            for k in np.flatnonzero(~converged):
                flows.voltage[:, :, k] = self._voltages(self.runpp(series, int(steps[k])))
            return flows

        return self._by_position(series, solved)

    def _by_position(
        self, series: Series, solve: Callable[["PowerFlow", Series, Ints], Flows]
    ) -> Flows:
        """Solve the steps of each position of the taps and shunts on a network of its own."""
        keys = [key for key in STEPPED if key in series.cells]
        if not keys:
            return solve(self, series, np.arange(len(series.time)))
        positions = np.concatenate([series.positions(*key) for key in keys])
        found, group = np.unique(positions, axis=1, return_inverse=True)
        parts = []
        for number, position in enumerate(found.T):
            steps = np.flatnonzero(group.ravel() == number)
            part, name = series.window(steps), (*keys, position.tobytes())
            if name not in self._positions:
                if len(self._positions) == _MOST_POSITIONS:
                    del self._positions[next(iter(self._positions))]
                with collect(quiet=True):  # the notes are those of this network
                    self._positions[name] = PowerFlow(self.network.positioned(part))
            parts.append((steps, solve(self._positions[name], part, steps)))
        return SteppedFlows.of(self.network, series.time, parts)

    def batch(self, series: Series, skip: bool) -> tuple[Flows, Bools]:
        """Flows with this network's own taps and shunts, and the steps at which they are solved."""
        n, steps, powers = self.network.phases, len(series.time), self._powers(series)
        (load, delta, generation), with_delta = powers, powers[1] is not None
        if self._batch is not None and not skip:
            if with_delta not in self._batch:
                self._batch[with_delta] = self._fixed_point(with_delta)
            if n > 1:
                load = np.concatenate([p[self._loaded] for p in (load, delta) if p is not None])
            given = (self._slack_voltage(series), load.reshape(-1, steps), generation[: len(load)])
            found, converged = self._batch[with_delta].solve(*given)
            voltage = found.reshape(n, -1, steps).transpose(1, 0, 2)
            voltage = np.ascontiguousarray(voltage if n == 1 else to_phases(n) @ voltage)
        else:
            voltage, converged = np.empty_like(load), np.zeros(steps, bool)
        return Flows(self.network, series.time, voltage, *powers), converged

    def runpp(self, series: Series, step: int) -> pp.pandapowerNet:
        """A private net, solved at one step by `runpp` or `runpp_3ph`. The next call reuses it."""
        net = self._stage.show(series, step)
        if not self._stage.converges():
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
            voltage[:, :, step] = self._voltages(self.runpp(series, step))
            data[:, step] = self._results()
            if progress:
                progress((step + 1) / steps)

        def own_flows(own: PowerFlow, part: Series, steps: Ints) -> Flows:
            return Flows(own.network, part.time, voltage.take(steps, -1), *self._powers(part))

        return self._by_position(series, own_flows), Values(network, series.time, data)

    def confirms(self, series: Series, flows: Flows, steps: Iterable[int]) -> bool:
        """Whether pandapower's own result tables show these steps as `flows` does."""
        entries = self.network.entries
        unit = self.network.limits.unit[entries.row]
        buses = self.network.node_of_bus[self.network.node_of_bus >= 0]
        for step in steps:
            if isinstance(self._stage, PhaseStage):
                self._stage.start_at(buses.index, flows.voltage[buses.to_numpy(), :, step])
            self.runpp(series, step)
            mine = Values.of_rows(self.network, flows.time[[step]], flows.values[:, [step]]).data
            if not np.abs((self._results() - mine[:, 0]) * unit).max() <= TOLERANCE / 10:
                return False
        return True

    def _voltages(self, net: pp.pandapowerNet) -> Complexes:
        phases, order = self.network.phases, self.network.topology.order
        return internals.node_voltages(net, phases)[order] @ to_phases(phases).T

    def _results(self) -> Floats:
        """Each of the network's entries, from the result tables of the last `runpp`."""
        found = np.empty(len(self.network.entries))
        for (element, quantity, phase), own in self.network.kinds.items():
            index = self.network.entries["index"].to_numpy()[own]
            found[own] = self._stage.results(element, quantity, phase).loc[index]
        return found

    def _powers(self, series: Series) -> tuple[Complexes, Complexes | None, Floats]:
        """The last three fields of `Flows`."""
        network = self.network
        load, delta = loads_by(series, network.node_of, network.nodes, network.phases)
        power = -series.consumption("gen").real
        return load, delta, sum_by(network.node_of("gen") + 1, power, network.nodes + 1)[1:]

    def _slack_voltage(self, series: Series) -> Complexes:
        network = self.network
        node, slack = network.node_of("ext_grid"), np.flatnonzero(network.slack)
        voltage = np.repeat(network.unloaded_voltage[slack, None], len(series.time), axis=1)
        used = network.net.ext_grid.in_service.to_numpy(bool) & (node >= 0)
        row = np.searchsorted(slack, node[used])
        voltage[row] *= series.values("ext_grid", "vm_pu")[used] / np.abs(voltage[row])
        return voltage
