"""A circuit's limits as half-spaces, for linear programmes: `real(conj(normal) z) <= bound`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hadmm_pp.circuit.operation import Operation
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads, kernel
from hadmm_pp.model.devices import Rows

_POLYGON = 24  # sides, inscribed in the disc of a limit on unbalance


@kernel
def _violation(
    first: int,
    last: int,
    sides: tuple[Ints, Complexes, Floats, Floats, Bools],
    quantities: Complexes,
    out: Floats,
) -> None:
    row, normal, middle, bound, current = sides
    middle_step, bound_step = int(middle.shape[1] > 1), int(bound.shape[1] > 1)
    for k in range(first, last):
        for t in range(out.shape[1]):
            turned = (quantities[row[k], t] - middle[k, t * middle_step]) * normal[k].conjugate()
            whole = current[k] and turned.real > 0
            size = np.sqrt(turned.real**2 + turned.imag**2) if whole else turned.real
            out[k, t] = size - bound[k, t * bound_step]


@dataclass(frozen=True)
class HalfSpaces(Rows):
    """The sides of the limits. `z` is the quantity of a `row` of `Limits` less its `middle`.

    A real quantity has two sides, and unbalance has those of a polygon. A `current` has one side
    for each direction of its active part, and its reactive part leaves less room on both.
    `middle` and `bound` are as in `Band`.
    """

    row: Ints
    normal: Complexes
    middle: Floats
    bound: Floats
    current: Bools

    @classmethod
    def of(cls, operation: Operation) -> Self:
        """The sides of all limits that have a bound, except on voltages that a source holds."""
        limits, (middle, bound) = operation.circuit.limits, operation.band
        disc = limits.quantity == "unbalance_percent"
        count = np.where(disc, _POLYGON, 2) * (
            ~operation.circuit.held_rows & np.isfinite(bound).any(axis=1)
        )
        row = np.repeat(np.arange(len(limits)), count)
        turns = (np.arange(len(row)) - np.repeat(np.cumsum(count) - count, count)) / count[row]
        inscribed = np.where(disc, np.cos(np.pi / _POLYGON), 1.0)[row, None]
        normal, current = np.exp(2j * np.pi * turns).round(15), (~limits.signed & ~disc)[row]
        return cls(row, normal, middle[row], inscribed * bound[row], current)

    def violation(self, quantities: Complexes) -> Floats:
        """`[side, step]`, from `Flows.quantities`. A current counts with its whole magnitude."""
        violation = np.empty((len(self), quantities.shape[1]))
        sides = self.row, self.normal, self.middle, self.bound, self.current
        in_threads(_violation, len(self), 4 * violation.shape[1], sides, quantities, violation)
        return violation

    def room(self, z: Complexes) -> Floats:
        """`[side, step]`: how far `z[row, step]` may move along each normal."""
        turned = z[self.row] * self.normal.conj()[:, None]
        across = turned.imag * self.current[:, None]
        return np.sqrt(np.maximum(self.bound**2 - across**2, 0)) - turned.real
