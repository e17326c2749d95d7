"""A grid while its taps stand still, with all that is factored once for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hadmm_pp.circuit.fixed_point import FixedPoint, fixed_points
from hadmm_pp.circuit.limits import Limits
from hadmm_pp.circuit.ports import Ports
from hadmm_pp.circuit.reduction import Reduction, reduction
from hadmm_pp.circuit.wiring import Wiring
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.linear import TOLERANCE

_SAME_PU = 1e-9


@dataclass(frozen=True, kw_only=True)
class Circuit(Wiring):
    """Wiring with its ports and limits.

    Attributes:
        keep: Marks the nodes that the linear grid keeps although they have no port.
        complete: Whether this is all that acts in the grid. If not, as where generators have
            reactive limits, voltages must come from the tool that the grid was built for.
    """

    ports: Ports
    limits: Limits
    keep: Bools
    complete: bool = True

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached properties out of a pickle."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def factors(self) -> list[FixedPoint]:
        """The factored equations of the power flow, for each group of nodes."""
        return fixed_points(self, self.ports)

    @cached_property
    def reduced(self) -> Reduction:
        """The nodes of the linear grid that the solvers get: the passive ones are eliminated."""
        return reduction(self, self.ports, self.limits, self.keep)

    @cached_property
    def unreduced(self) -> Reduction:
        """The same with every node kept."""
        return reduction(self, self.ports, self.limits, np.ones(self.nodes, bool))

    @property
    def held_rows(self) -> Bools:
        """Marks the limits on voltages that a generator holds, or a source in some sequence."""
        held, sources = self.holds_voltage, self.sources
        held[sources.node] = np.linalg.matrix_rank(sources.impedance) < self.conductors
        return held[self.limits.nodes[:, 0]] & (self.limits.quantity == "vm_pu")

    def peaks(self, violation: Floats) -> Bools:
        """Marks the violations `[row, step]`, but of voltages only those that are worst nearby.

        A search that keeps these limits keeps most of the others with them.
        """
        marks, parent = ~(violation <= TOLERANCE), self.topology.parent
        voltages = violation[: self.nodes * self.conductors].reshape(self.nodes, -1).clip(-1)
        child = np.flatnonzero(parent >= 0)
        rise, lesser = voltages[child] - voltages[parent[child]], np.zeros(voltages.shape, bool)
        lesser[child] = rise <= _SAME_PU
        np.logical_or.at(lesser, parent[child], rise > _SAME_PU)
        marks[: self.nodes * self.conductors] &= ~lesser.reshape(-1, violation.shape[1])
        return marks
