"""The solved grid, and what it says about the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hadmm_pp.grid.limits.quantities import evaluate, spans
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import loads_by, to_sequences, wye_equivalent
from hadmm_pp.grid.series import Series
from hadmm_pp.grid.values import Values
from hadmm_pp.model.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    compact,
    in_threads,
    kernel,
    sum_by,
    widened,
)
from hadmm_pp.model.linear import TOLERANCE


@kernel
def _add_losses(
    first: int, last: int, branches: tuple[Ints, Complexes], voltage: Complexes, losses: Floats
) -> None:
    ends, admittance = branches
    for branch, s, end in np.ndindex(len(ends), voltage.shape[1], 2):
        v, y = (
            (voltage[ends[branch, 0], s], voltage[ends[branch, 1], s]),
            admittance[branch, s, end],
        )
        one, other, own = y[0], y[1], v[end]
        for t in range(np.uint64(first), np.uint64(last)):
            current = one * v[0][t] + other * v[1][t]
            losses[t] += own[t].real * current.real + own[t].imag * current.imag


class Powers(NamedTuple):
    """What the elements at each node are set to, as in `Flows`."""

    load_mva: Complexes
    delta_mva: Complexes | None
    generation_mw: Floats

    @classmethod
    def of(
        cls, series: Series, node_of: Callable[[str], Ints], nodes: int, phases: int
    ) -> "Powers":
        """`node_of(table)` gives each element's node, or -1 to leave it out."""
        generation = sum_by(node_of("gen") + 1, -compact(series.active_mw("gen")), nodes + 1)[1:]
        return cls.widening(*loads_by(series, node_of, nodes, phases), generation)

    @classmethod
    def widening(cls, wye: Complexes, delta: Complexes | None, generation: Floats) -> "Powers":
        """The generation may have one column for all steps, and is then pickled so too."""
        return cls(wye, delta, widened(generation, wye.shape[-1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.widening, (self.load_mva, self.delta_mva, compact(self.generation_mw))

    def at(self, steps: Ints) -> "Powers":
        delta = None if self.delta_mva is None else self.delta_mva.take(steps, -1)
        return Powers(self.load_mva.take(steps, -1), delta, self.generation_mw[:, steps])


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
        powers = Powers(self.load_mva, self.delta_mva, self.generation_mw).at(steps)
        return Flows(self.network, self.time[steps], self.voltage_at(steps), *powers)

    def voltage_at(self, steps: Ints) -> Complexes:
        return self.voltage.take(steps, -1)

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

    def sent_mva(self, node: Ints) -> Complexes:
        """The power that some nodes send into their branches, shunts and loads, by step."""
        voltage, total = self.sequence_voltage, self.drawn_mva[node].sum(axis=1)
        for s, ybus in enumerate(self.network.sequences.ybus):
            total += voltage[node, s] * (ybus[node] @ voltage[:, s]).conj()
        return total

    def source_mva(self) -> Complexes:
        """What each of `network.sources` supplies beyond its setpoint."""
        sources = self.network.sources
        node = sources.node.to_numpy()
        total = self.sent_mva(node) - self.generation_mw[node]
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
        if (limits.source >= 0).any():
            rows, sources = network.exchange_rows
            # `check_stated` sees to it that a node's setpoints are shared as its balance is.
            own = network.sources.iloc[sources]
            share = (own.p_share * (own.element == "gen")).to_numpy(float)[:, None]
            power = self.source_mva()[sources] + share * self.generation_mw[own.node.to_numpy()]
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
        return self.network.limits.violation(self.values)

    def violation_of(self, rows: Ints) -> Floats:
        """Some rows of `violation`."""
        limits = self.network.limits
        return limits.violation(limits.values(self.quantities[0][rows], rows), rows)

    def _spans(self, less: Floats) -> Floats:
        limits, found = self.network.limits, np.empty((len(self.network.limits), 2))
        data = self.quantities[0], (limits.signed, limits.unit), less, found
        in_threads(spans, len(found), 5 * len(self.time), *data)
        return found

    @cached_property
    def worst(self) -> Floats:
        """Each row's largest violation."""
        return self.network.limits.worst(self._spans(np.zeros((0, 0))))

    @property
    def keeps_limits(self) -> bool:
        return bool(self.worst.max() <= TOLERANCE)

    def worst_steps(self) -> set[int]:
        """The step with the worst voltage, and that with the worst of the other limits."""
        parts = np.split(np.arange(len(self.worst)), [self.network.phases * self.network.nodes])
        rows = np.array([part[self.worst[part].argmax()] for part in parts if len(part)])
        return set(self.violation_of(rows).argmax(axis=1).tolist())

    def model_errors(self, values: Floats) -> tuple[float, float]:
        """The largest errors of a model's `values`: in pu, and in percent of loading."""
        limits, off = self.network.limits, abs(self._spans(values)).max(axis=1)
        voltage, loading = (off[limits.quantity == name] for name in ("vm_pu", "loading_percent"))
        return float(voltage.max()), float(loading.max(initial=0))

    def currents(self, sequence: int = 0) -> Complexes:
        """A sequence's current into each branch's ends, `[branch, end, step]`, in MVA/pu."""
        network = self.network
        ends = self.sequence_voltage[network.topology.ends, sequence]
        return network.sequences.admittance[:, sequence] @ ends

    def losses_mw(self) -> Floats:
        """The losses of all branches at each step."""
        network, losses = self.network, np.zeros(len(self.time))
        branches = network.topology.ends, network.sequences.admittance
        data = branches, np.ascontiguousarray(self.sequence_voltage), losses
        in_threads(_add_losses, len(losses), 20 * network.phases * len(branches[0]), *data)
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


@dataclass(frozen=True)
class SteppedFlows(Flows):
    """Flows over which taps or shunts move, so that the admittances differ between steps.

    `parts` pair the steps of each position with their own flows, on that position's network.
    """

    parts: list[tuple[Ints, Flows]]

    @classmethod
    def of(cls, network: Network, time: pd.DatetimeIndex, parts: list[tuple[Ints, Flows]]) -> Flows:
        def whole(name: str) -> Any:
            return joined([(steps, getattr(flows, name)) for steps, flows in parts])

        delta = None if parts[0][1].delta_mva is None else whole("delta_mva")
        voltage, load, generation = (whole(n) for n in ("voltage", "load_mva", "generation_mw"))
        return cls(network, time, voltage, load, delta, generation, parts)

    def at(self, steps: Ints) -> Flows:
        parts = []
        for own, flows in self.parts:
            if len(kept := np.flatnonzero(np.isin(steps, own))):
                parts.append((kept, flows.at(np.searchsorted(own, steps[kept]))))
        return SteppedFlows.of(self.network, self.time[steps], parts)

    def sent_mva(self, node: Ints) -> Complexes:
        return joined([(steps, flows.sent_mva(node)) for steps, flows in self.parts])

    def losses_mw(self) -> Floats:
        return joined([(steps, flows.losses_mw()) for steps, flows in self.parts])

    def currents(self, sequence: int = 0) -> Complexes:
        return joined([(steps, flows.currents(sequence)) for steps, flows in self.parts])

    @cached_property
    def quantities(self) -> tuple[Complexes, Bools]:
        found, second_end = (
            joined([(steps, flows.quantities[k]) for steps, flows in self.parts]) for k in (0, 1)
        )
        return found, second_end


def joined(parts: list[tuple[Ints, NDArray[Any]]]) -> NDArray[Any]:
    """One array over all steps, from parts whose last axis has the steps that they name."""
    first, count = parts[0][1], sum(len(steps) for steps, _ in parts)
    whole = np.empty((*first.shape[:-1], count), first.dtype)
    for steps, part in parts:
        whole[..., steps] = part
    return whole
