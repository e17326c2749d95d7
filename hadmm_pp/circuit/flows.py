"""A solved circuit, and what it says about the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.operation import Operation, joined
from hadmm_pp.circuit.ports import PortState
from hadmm_pp.circuit.quantities import evaluate, magnitudes
from hadmm_pp.circuit.wiring import block_matrix, conductors_of
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads, kernel, narrow
from hadmm_pp.model.linear import TOLERANCE


@dataclass(frozen=True)
class Flows:
    """An operation with its `voltage[node, conductor, step]`."""

    operation: Operation
    voltage: Complexes

    @classmethod
    def of(cls, operation: Operation, fallback: Callable[[Ints], Complexes]) -> "Flows":
        """Full AC power flow. The `fallback` gives the voltages of steps that did not converge."""
        voltage, converged = operation.solve()
        if not converged.all():
            voltage[:, :, ~converged] = fallback(np.flatnonzero(~converged))
        return cls(operation, voltage)

    @property
    def circuit(self) -> Circuit:
        return self.operation.circuit

    @property
    def steps(self) -> int:
        return self.operation.steps

    def at(self, steps: Ints) -> "Flows":
        """Only these steps."""
        return Flows(self.operation.at(steps), self.voltage.take(steps, -1))

    def by_position(self) -> list[tuple[Ints, "Flows"]]:
        """The steps of each position of the taps and shunts, and their flows."""
        return [
            (steps, self if part is self.operation else Flows(part, self.voltage.take(steps, -1)))
            for steps, part in self.operation.by_position()
        ]

    def _joined(self, compute: Callable[["Flows"], NDArray[Any]]) -> NDArray[Any]:
        """Compute a table for each position of the taps, and join them along their steps."""
        return joined([(steps, compute(part)) for steps, part in self.by_position()])

    def port_state(self, banks: Ints) -> PortState:
        ports = self.circuit.ports.take(banks)
        return PortState(ports, self.voltage[ports.node])

    def drawn_mva(self, place: Ints, count: int) -> Complexes:
        """What the ports draw from each conductor, by `place[node]`. -1 leaves a node out."""
        ports, set_mva = self.circuit.ports, self.operation.port_mva
        drawn, at = np.zeros((count, *set_mva.shape[1:]), complex), place[ports.node]
        as_set = ports.to_earth & ports.constant & (np.diff(ports.node, prepend=-1) > 0)
        drawn[at[as_set & (at >= 0)]] = set_mva[as_set & (at >= 0)]
        if len(others := np.flatnonzero(~as_set & (at >= 0))):
            np.add.at(drawn, at[others], self.port_state(others).drawn_mva(set_mva[others]))
        return drawn

    def sent_mva(self, node: Ints) -> Complexes:
        """What some nodes send into their branches, shunts, ports and subtrees, by conductor."""
        circuit, (distinct, which) = self.circuit, np.unique(node, return_inverse=True)
        rows, place = conductors_of(distinct, circuit.conductors), np.full(circuit.nodes, -1)
        place[distinct] = np.arange(len(distinct))
        current = self._joined(lambda f: f.circuit.ybus[rows] @ f.voltage.reshape(-1, f.steps))
        sent, at = self.drawn_mva(place, len(distinct)), place[circuit.subtrees.node]
        current = current.reshape(sent.shape)
        current[at[at >= 0]] += self.operation.subtree_current[at >= 0]
        return (sent + self.voltage[distinct] * current.conj())[which]

    def supplied_mva(self, node: Ints) -> Complexes:
        """What the sources and generators at some nodes supply beyond their setpoints, by step."""
        return self.sent_mva(node).sum(axis=1) - self.operation.generation_mw[node]

    def magnitudes(
        self, nodes: Ints, form: Complexes, exponent: Ints | int, unit: Floats | float
    ) -> Floats:
        """`[row, step]`, for any rows that are stated like those of `Limits`."""
        count, cost = len(form), 5 * self.voltage[0].size
        rows = np.full((count, 2), nodes), np.ascontiguousarray(form), np.full(count, exponent)
        out = np.empty((count, self.steps))
        in_threads(magnitudes, count, cost, rows, np.full(count, unit), self.voltage, out)
        return out

    def residual_currents(self, branches: Ints, unit: Floats) -> Floats:
        """`[branch, step]`: the sum of the conductors' currents, at the end where it is larger.

        Each end has its own `unit[branch, end]`.
        """

        def residual(flows: Flows) -> Floats:
            summed = flows.circuit.admittance[branches].sum(axis=3) / unit[..., None, None]
            form = summed.reshape(len(branches), 2, 1, 2 * summed.shape[-1]).repeat(2, axis=2)
            return flows.magnitudes(flows.circuit.topology.ends[branches], form, 1, 1.0)

        return self._joined(residual)

    def losses_mw(self) -> Floats:
        """The losses of all branches at each step."""

        def losses_mw(flows: Flows) -> Floats:
            circuit, voltage = flows.circuit, flows.voltage.reshape(-1, flows.steps)
            branches = block_matrix(*circuit.branch_blocks(), (circuit.nodes, circuit.nodes))
            return np.einsum("it,it->t", voltage, (branches @ voltage).conj()).real

        return self._joined(losses_mw)

    @cached_property
    def quantities(self) -> tuple[Complexes, Bools]:
        """Each row of `Limits` by step, and whether it is taken at its branch's second end."""
        limits, parts = self.circuit.limits, [(at, _evaluated(f)) for at, f in self.by_position()]
        quantities, second_end = (joined([(at, each[k]) for at, each in parts]) for k in (0, 1))
        quantities.imag[limits.signed] = 0.0
        quantities[limits.source >= 0] = self._exchanges()
        return quantities, second_end

    def _exchanges(self) -> Floats:
        """The quantities of the rows that bound a source's power."""
        limits = self.circuit.limits
        if not len(rows := np.flatnonzero(limits.source >= 0)):
            return np.zeros((0, self.steps))
        node = limits.nodes[rows, 0]
        supplied = self.supplied_mva(node)
        supplied += limits.with_setpoints[rows, None] * self.operation.generation_mw[node]
        power = np.where(limits.source[rows, None] == 0, supplied.real, supplied.imag)
        return limits.offset[rows, None] + limits.share[rows, None] * power

    @cached_property
    def values(self) -> Floats:
        """Each row in its own unit, such as a voltage in pu or a loading in percent."""
        limits, middle = self.circuit.limits, self.operation.band.middle
        if middle[~limits.signed].any():
            return limits.values(self.quantities[0], middle=middle)

        def sizes(flows: Flows) -> Floats:
            own = flows.circuit.limits
            return flows.magnitudes(own.nodes, own.form, own.exponent, limits.unit)

        values, sources = self._joined(sizes), limits.source >= 0
        values[sources] = self._exchanges() / limits.unit[sources, None]
        return values

    def violation_at(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """By how much such values would violate these rows, as `LinearGrid.violation` measures."""
        middle, bound = self.operation.band
        distance = values * self.circuit.limits.unit[rows, None]
        distance -= middle[rows]
        return np.subtract(np.abs(distance, out=distance), bound[rows], out=distance)

    def worst_at(self, values: Floats) -> Floats:
        """Each row's largest violation, at such values of all rows."""
        return self.violation_at(values).max(axis=1)

    @cached_property
    def violation(self) -> Floats:
        return self.violation_at(self.values)

    def largest_violations(self, group: Ints, count: int) -> Floats:
        """`[group, step]`: the largest `violation` among the rows of each group, or -inf."""
        out, (middle, bound) = np.full((count, self.steps), -np.inf), self.operation.band
        _raise_to(self.values, self.circuit.limits.unit, narrow(middle), narrow(bound), group, out)
        return out

    def violation_of(self, rows: Ints) -> Floats:
        """Some rows of `violation`."""
        return self.violation_at(self.values[rows], rows)

    @cached_property
    def worst(self) -> Floats:
        """Each row's largest violation."""
        return self.worst_at(self.values)

    @property
    def keeps_limits(self) -> bool:
        return bool(self.worst.max() <= TOLERANCE)

    def worst_steps(self) -> set[int]:
        """The step with the worst voltage, and that with the worst of the other limits."""
        kinds = np.split(np.arange(len(self.worst)), [self.voltage[..., 0].size])
        rows = np.array([kind[self.worst[kind].argmax()] for kind in kinds if len(kind)])
        return set(self.violation_of(rows).argmax(axis=1).tolist())

    def model_errors(self, values: Floats) -> tuple[float, float]:
        """The largest errors of a model's `values`: in pu, and in percent of loading."""
        limits, off = self.circuit.limits, abs(self.values - values).max(axis=1)
        voltage, loading = (off[limits.quantity == name] for name in ("vm_pu", "loading_percent"))
        return float(voltage.max()), float(loading.max(initial=0))


def _evaluated(flows: Flows) -> tuple[Complexes, Bools]:
    limits, shape = flows.circuit.limits, (len(flows.circuit.limits), flows.steps)
    quantities, second_end = np.zeros(shape, complex), np.zeros(shape, bool)
    forms, cost = (limits.nodes, limits.form, limits.exponent), 10 * flows.voltage[0].size
    in_threads(evaluate, len(limits), cost, forms, flows.voltage, quantities, second_end)
    return quantities, second_end


@kernel
def _raise_to(
    values: Floats, unit: Floats, middle: Floats, bound: Floats, group: Ints, out: Floats
) -> None:
    """Raise `out[group]` to each row's violation, or to NaN. The band may have one column."""
    by_middle, by_bound = middle.shape[1] > 1, bound.shape[1] > 1
    for row in range(len(values)):
        largest, scale, centre, radius = out[group[row]], unit[row], middle[row, 0], bound[row, 0]
        for t in range(np.uint64(len(largest))):
            distance = abs(values[row, t] * scale - (middle[row, t] if by_middle else centre))
            violation = distance - (bound[row, t] if by_bound else radius)
            keeps = (largest[t] > violation) | np.isnan(largest[t])
            largest[t] = largest[t] if keeps else violation
