"""LinDistFlow: lossless flows, and squared voltages that fall by `2 (r P + x Q)` along a branch.

That is the first-order model of the squared voltages in the grid without load. Found so, it also
takes ratios, shunts, loops, and the coupling between phases.
"""

from dataclasses import replace

import numpy as np

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear.model import linearize
from hadmm_pp.circuit.operation import Operation
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.solve.sensitivity import SensitivityOperator


def _unsolved(steps: Ints) -> Complexes:
    raise PowerFlowError("the circuit alone does not give the voltages without load")


class LinDistFlow:
    """The model of an operation. A loading is that of the apparent power at the no-load voltage."""

    def __init__(self, operation: Operation) -> None:
        unloaded = replace(
            operation, port_mva=0 * operation.port_mva, generation_mw=0 * operation.generation_mw
        )
        self._flows = Flows.of(unloaded, _unsolved)
        self._operator = SensitivityOperator(linearize(self._flows))
        self._power, place = operation.power_beyond(unloaded), operation.circuit.reduced.place
        self._power[place[place >= 0], 0] -= operation.generation_mw[place >= 0]

    def values(self, power: Floats) -> Floats:
        """Like `Flows.values`, when devices add `power[node, flow, step]` to the operation's."""
        limits, unloaded = self._flows.circuit.limits, self._flows.values
        change = self._operator.change(self._power + power)
        values, voltage = (
            limits.values(self._flows.quantities[0] + change),
            limits.quantity == "vm_pu",
        )
        squared = unloaded[voltage] * (2 * values[voltage] - unloaded[voltage])
        values[voltage] = np.sqrt(squared.clip(min=0))
        return values
