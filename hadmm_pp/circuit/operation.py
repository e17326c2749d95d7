"""A circuit over time: all that its voltages follow from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.limits import Band
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints

_SAME_PU = 1e-8


@dataclass(frozen=True)
class Operation:
    """The last axis of each table is the step. `generation_mw` and `band` may have one for all.

    Attributes:
        circuits: One for each position of the taps and shunts. They differ only in admittances, and
            in the forms that follow from those.
        position: Each step's circuit.
        port_mva: `[bank, port, step]`, the consumption that the ports are set to.
        generation_mw: `[node, step]`, that of the generators which hold a voltage.
        source_pu: `[source, conductor, step]`, the voltage behind each source's impedance.
        subtree_current: `[subtree, conductor, step]`, that of the loads in each of `Subtrees`.
    """

    circuits: tuple[Circuit, ...]
    position: Ints
    port_mva: Complexes
    generation_mw: Floats
    source_pu: Complexes
    subtree_current: Complexes
    band: Band

    @property
    def circuit(self) -> Circuit:
        """The first of the `circuits`, from which to read what they all have in common."""
        return self.circuits[0]

    @property
    def steps(self) -> int:
        return len(self.position)

    def at(self, steps: Ints) -> "Operation":
        """Only these steps."""

        def cut(table: NDArray[Any]) -> NDArray[Any]:
            return table.take(steps, -1) if table.shape[-1] == self.steps else table

        used, position = np.unique(self.position[steps], return_inverse=True)
        return Operation(
            circuits=tuple(self.circuits[number] for number in used),
            position=position,
            port_mva=cut(self.port_mva),
            generation_mw=cut(self.generation_mw),
            source_pu=cut(self.source_pu),
            subtree_current=cut(self.subtree_current),
            band=Band(*map(cut, self.band)),
        )

    def by_position(self) -> Iterator[tuple[Ints, "Operation"]]:
        """The steps of each of the `circuits`, and their operation."""
        for number in range(len(self.circuits)):
            steps = np.flatnonzero(self.position == number)
            yield steps, self if len(self.circuits) == 1 else self.at(steps)

    def drawing(self, power: Floats) -> "Operation":
        """With power added at the ports, as the `reduced` grid's input `[node, flow, step]`."""
        node, port_mva = self.circuit.reduced.input_of_bank, self.port_mva.copy()
        port_mva.real += power[node, : self.circuit.conductors]
        port_mva.imag += power[node, self.circuit.conductors :]
        return replace(self, port_mva=port_mva)

    def power_beyond(self, other: "Operation") -> Floats:
        """The inverse of `drawing`: the input that turns the other operation into this one."""
        reduced, more = self.circuit.reduced, self.port_mva - other.port_mva
        power = np.zeros((len(reduced.node), 2 * self.circuit.conductors, self.steps))
        power[reduced.input_of_bank] = np.concatenate([more.real, more.imag], axis=1)
        return power

    def within(self, margin_pu: Floats | float, margin_percent: Floats | float) -> "Operation":
        """With narrower limits on loadings, and on the voltages that no source holds.

        A margin is one number, or one for each step.
        """
        if not (np.any(margin_pu) or np.any(margin_percent)):
            return self
        circuit, limits = self.circuit, self.circuit.limits
        voltages = ((limits.quantity == "vm_pu") & ~circuit.held_rows)[:, None]
        loadings = (limits.quantity == "loading_percent")[:, None]
        margin = limits.unit[:, None] * (voltages * margin_pu + loadings * margin_percent)
        return replace(self, band=self.band._replace(bound=np.maximum(self.band.bound - margin, 0)))

    def solve(self, start: Complexes | None = None) -> tuple[Complexes, Bools]:
        """The voltages `[node, conductor, step]`, and whether each step has converged.

        Without a `start`, a step that has several solutions gets the one that it reaches from the
        step before, as in a simulation that takes them in turn.
        """
        voltage, converged = self._solve(start)
        steps = np.arange(1, self.steps if start is None and self.circuit.ports.jumps else 0)
        while len(steps := steps[converged[steps - 1]]):
            following, settled = self.at(steps)._solve(voltage.take(steps - 1, -1))  # noqa: SLF001
            differs = abs(following - voltage[..., steps]).max(axis=(0, 1)) > _SAME_PU
            steps = steps[moved := settled & (differs | ~converged[steps])]
            voltage[..., steps], converged[steps] = following[..., moved], True
            steps = steps[steps + 1 < self.steps] + 1
        return voltage, converged

    def _solve(self, start: Complexes | None) -> tuple[Complexes, Bools]:
        circuit = self.circuit
        if len(self.circuits) > 1:
            parts = [
                (steps, part._solve(None if start is None else start.take(steps, -1)))  # noqa: SLF001
                for steps, part in self.by_position()
            ]
            voltage, converged = (joined([(at, each[k]) for at, each in parts]) for k in (0, 1))
            return voltage, converged
        inputs = self.port_mva, self.generation_mw, self.source_pu, self.subtree_current, start
        if circuit.complete and len(circuit.factors) == 1:
            return circuit.factors[0].solve(*inputs)
        voltage = np.empty((circuit.nodes, circuit.conductors, self.steps), complex)
        converged = np.full(self.steps, circuit.complete)
        for group in circuit.factors if circuit.complete else ():
            voltage[group.nodes], settled = group.solve(*inputs)
            converged &= settled
        return voltage, converged


def joined(parts: list[tuple[Ints, NDArray[Any]]]) -> NDArray[Any]:
    """One array over all steps, from parts whose last axis has the steps that they name."""
    first, count = parts[0][1], sum(len(steps) for steps, _ in parts)
    if len(parts) == 1:
        return first
    whole = np.empty((*first.shape[:-1], count), first.dtype)
    for steps, part in parts:
        whole[..., steps] = part
    return whole
