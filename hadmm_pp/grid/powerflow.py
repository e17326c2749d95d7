"""Full AC power flow at every step, and what it says about the limits."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse

from hadmm_pp.grid import internals
from hadmm_pp.grid.fixed_point import FixedPoint
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import loads_by, to_phases, to_sequences, wye_equivalent
from hadmm_pp.grid.plain import PhaseStage, Stage
from hadmm_pp.grid.quantities import evaluate
from hadmm_pp.grid.series import Series
from hadmm_pp.grid.values import Values
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads, sum_by
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import note


@dataclass(frozen=True)
class Flows:
    """The solved grid.

    Attributes:
        voltage: `[node, phase, step]`, like the next two. A balanced grid has one phase.
        load_mva: The consumption in wye, at nominal voltage.
        delta_mva: That between a phase and the next, or None if there is none.
        generation_mw: `[node, step]`, the setpoints of `gen` elements.
    """

    network: Network
    time: pd.DatetimeIndex
    voltage: Complexes
    load_mva: Complexes
    delta_mva: Complexes | None
    generation_mw: Floats

    def at(self, steps: Ints) -> "Flows":
        """Only these steps."""
        voltage, load = self.voltage.take(steps, -1), self.load_mva.take(steps, -1)
        delta = None if self.delta_mva is None else self.delta_mva.take(steps, -1)
        generation = self.generation_mw.take(steps, -1)
        return Flows(self.network, self.time[steps], voltage, load, delta, generation)

    def load_factors(self) -> Floats:
        """`[node, P or Q, step]`: what voltage-dependent loads multiply a node's power by."""
        v, shares = np.abs(self.voltage[:, :1]), self.network.zip_shares
        return 1 + shares[..., :1] * (v - 1) + shares[..., 1:] * (v**2 - 1)

    @cached_property
    def drawn_mva(self) -> Complexes:
        """What the loads really draw from each phase of each node."""
        drawn = self.load_mva
        if self.network.zip_shares.any():
            factors = self.load_factors()
            drawn = np.asarray(
                drawn.real * factors[:, :1] + 1j * drawn.imag * factors[:, 1:], complex
            )
        if self.delta_mva is not None:
            drawn = drawn + wye_equivalent(self.delta_mva, self.voltage)
        return drawn

    @cached_property
    def sequence_voltage(self) -> Complexes:
        """`[node, sequence, step]`."""
        phases = self.network.phases
        return self.voltage if phases == 1 else to_sequences(phases) @ self.voltage

    def source_mva(self) -> Complexes:
        """What each of `network.sources` supplies beyond its setpoint."""
        sources, voltage = self.network.sources, self.sequence_voltage
        node = sources.node.to_numpy()
        total = self.drawn_mva[node].sum(axis=1) - self.generation_mw[node]
        for s, ybus in enumerate(self.network.sequences.ybus):
            total += voltage[node, s] * (ybus[node] @ voltage[:, s]).conj()
        p_share, q_share, q_base = sources[["p_share", "q_share", "q_base"]].to_numpy().T[..., None]
        return p_share * total.real + 1j * (q_base + q_share * total.imag)

    @cached_property
    def quantities(self) -> tuple[Complexes, Bools]:
        """Each row of `Limits` by step, and whether it is taken at its branch's second end."""
        network, limits, steps = self.network, self.network.limits, len(self.time)
        found, second_end = (np.zeros((len(limits), steps), kind) for kind in (complex, bool))
        forms, cost = (limits.nodes, limits.form, limits.exponent), 10 * network.phases * steps
        in_threads(evaluate, len(limits), cost, forms, self.voltage, found, second_end)
        found.imag[limits.signed] = 0.0
        if len(grids := network.limited[network.limited.element == "ext_grid"]):
            sources, rows = network.sources, grids.row.to_numpy()
            place = pd.Index(sources["index"][sources.element == "ext_grid"])
            power = self.source_mva()[place.get_indexer(grids["index"])]
            power = np.where(limits.source[rows, None] == 0, power.real, power.imag)
            found[rows] = limits.unit[rows, None] * power
        return found, second_end

    @cached_property
    def values(self) -> Floats:
        """Each row in its own unit, such as a voltage in pu or a loading in percent."""
        return self.network.limits.values(self.quantities[0])

    @cached_property
    def violation(self) -> Floats:
        """By how much each limit is violated, as `LinearGrid.violation` measures it."""
        limits = self.network.limits
        distance = self.values * limits.unit[:, None]
        distance -= limits.middle[:, None]
        return np.subtract(np.abs(distance, out=distance), limits.bound[:, None], out=distance)

    @property
    def keeps_limits(self) -> bool:
        return bool(self.violation.max() <= TOLERANCE)

    def worst_steps(self) -> set[int]:
        """The step with the worst voltage, and that with the worst of the other limits."""
        parts = np.split(self.violation, [self.network.phases * self.network.nodes])
        return {int(part.max(axis=0).argmax()) for part in parts if len(part)}

    def model_errors(self, quantities: Complexes) -> tuple[float, float]:
        """The largest errors of a linear grid's quantities: in pu, and in percent of loading."""
        limits = self.network.limits
        off = np.abs(limits.values(quantities + limits.middle[:, None]) - self.values).max(axis=1)
        voltage, loading = (off[limits.quantity == name] for name in ("vm_pu", "loading_percent"))
        return float(voltage.max()), float(loading.max(initial=0))

    def currents(self, sequence: int = 0) -> Complexes:
        """A sequence's current into each branch's ends, `[branch, end, step]`, in MVA/pu."""
        network = self.network
        ends = self.sequence_voltage[network.topology.ends, sequence]
        return network.sequences.admittance[:, sequence] @ ends

    def losses_mw(self) -> Floats:
        """The losses of all branches at each step."""
        ends, losses = self.network.topology.ends, np.zeros(len(self.time))
        for s in range(self.network.phases):
            losses += (self.sequence_voltage[ends, s] * self.currents(s).conj()).real.sum(
                axis=(0, 1)
            )
        return losses

    def asymmetry(self) -> dict[str, pd.DataFrame]:
        """The tables `unbalance_percent`, by bus, and `neutral_ka`, by line; none if balanced."""
        network, circuit = self.network, self.network.circuit
        if network.phases == 1:
            return {}
        buses = network.node_of_bus[network.node_of_bus >= 0]
        voltage = np.abs(self.sequence_voltage[buses.to_numpy(), :2])
        line = np.flatnonzero(circuit.branch_table == "line")
        base_kv = circuit.base_kv[circuit.ends[line], None]
        neutral = (np.sqrt(3) * np.abs(self.currents(2)[line]) / base_kv).max(axis=1)
        lines = pd.Index(network.net.line.index[circuit.branch_row[line]], name="line")
        unbalance = 100 * voltage[:, 1] / voltage[:, 0]
        return {
            "unbalance_percent": pd.DataFrame(unbalance.T, self.time, buses.index.rename("bus")),
            "neutral_ka": pd.DataFrame(neutral.T, self.time, lines),
        }

    @cached_property
    def by_element(self) -> Values:
        return Values.of_rows(self.network, self.time, self.values)

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """`vm_pu` and `loading_percent`, as in `Values`."""
        return self.by_element.vm_pu, self.by_element.loading_percent


class PowerFlow:
    """Solves a series in one batch, and leaves to plain pandapower what the batch cannot do."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._batch: dict[bool, FixedPoint] | None = None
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
        n, steps, powers = self.network.phases, len(series.time), self._powers(series)
        (load, delta, generation), with_delta = powers, powers[1] is not None
        if self._batch is not None and not plain:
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
        for step in np.flatnonzero(~converged).tolist():
            voltage[:, :, step] = self._voltages(self.runpp(series, step))
        return Flows(self.network, series.time, voltage, *powers)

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
        network, steps, powers = self.network, len(series.time), self._powers(series)
        voltage, data = np.empty_like(powers[0]), np.empty((len(network.entries), steps))
        for step in range(steps):
            voltage[:, :, step] = self._voltages(self.runpp(series, step))
            data[:, step] = self._results()
            if progress:
                progress((step + 1) / steps)
        return Flows(network, series.time, voltage, *powers), Values(network, series.time, data)

    def confirms(self, series: Series, flows: Flows, steps: Iterable[int]) -> bool:
        """Whether pandapower's own result tables show these steps as `flows` does."""
        entries = self.network.entries
        unit = self.network.limits.unit[entries.row]
        for step in steps:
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
