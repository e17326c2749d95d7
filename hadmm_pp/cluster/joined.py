"""The power flow of a plant's parts, joined at their attachments.

The trunk sees each subtree as its Norton equivalent, and a subtree sees the trunk as a voltage.
They solve in turn until that voltage stands still, which it does at once at an ideal source.
"""

from dataclasses import dataclass, replace

import numpy as np

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.fixed_point import MOST_ITERATIONS, TOLERANCE_PU
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.operation import Operation
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.model.arrays import Complexes
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.solve.communicator import PartCommunicator


@dataclass(frozen=True, kw_only=True)
class JoinedPlant(Plant):
    """One part. All parts must make theirs, and ask for its flows, at the same points."""

    communicator: PartCommunicator

    @classmethod
    def of(cls, part: Plant, communicator: PartCommunicator) -> "JoinedPlant":
        """The subtrees send their admittance at each position of the taps."""

        def joined(circuit: Circuit) -> Circuit:
            if not communicator.holds_roots:
                communicator.send_up(
                    "admittance", circuit.reduced.admittance[communicator.boundary]
                )
                return circuit
            admittance = communicator.send_up("admittance", circuit.subtrees.admittance.copy())
            return replace(circuit, subtrees=replace(circuit.subtrees, admittance=admittance))

        operation = replace(part.operation, circuits=tuple(map(joined, part.operation.circuits)))
        return cls(operation, part.market, part.idle, communicator=communicator)

    def flows(self, dispatch: Dispatch) -> Flows:
        operation, voltage = self.operation.drawing(self.node_power(dispatch)), None
        turn = self._trunks_turn if self.communicator.holds_roots else self._subtrees_turn
        for _ in range(MOST_ITERATIONS):
            operation, voltage, change = turn(operation, voltage)
            (change,) = self.communicator.maxima(change)
            if change <= TOLERANCE_PU:
                return Flows(operation, voltage)
            if not np.isfinite(change):
                break
        raise PowerFlowError("the power flow by subtrees does not converge")

    def _trunks_turn(
        self, operation: Operation, voltage: Complexes | None
    ) -> tuple[Operation, Complexes, float]:
        """The new state, and how far the voltages at the attachments have moved."""
        nodes = operation.circuit.subtrees.node
        voltage = operation.solve()[0] if voltage is None else voltage
        sent = self.communicator.send_down("AC voltage", voltage[nodes])
        current = self.communicator.send_up("Norton current", np.zeros_like(sent))
        operation = replace(operation, subtree_current=current)
        voltage, converged = operation.solve(voltage)
        return operation, voltage, abs(voltage[nodes] - sent).max() if converged.all() else np.inf

    def _subtrees_turn(
        self, operation: Operation, voltage: Complexes | None
    ) -> tuple[Operation, Complexes, float]:
        nodes, roots = operation.circuit.sources.node, self.communicator.boundary
        given = self.communicator.send_down("AC voltage", None)
        operation = replace(operation, source_pu=given)
        voltage, converged = operation.solve(voltage)
        admittance = np.array([each.reduced.admittance[roots] for each in operation.circuits])
        unloaded = np.einsum("tbij,bjt->bit", admittance[operation.position], given)
        sent = (Flows(operation, voltage).sent_mva(nodes) / given).conj()
        self.communicator.send_up("Norton current", sent - unloaded)
        return operation, voltage, 0.0 if converged.all() else np.inf
