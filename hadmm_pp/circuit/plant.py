"""A circuit with its devices: from a dispatch to its flows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.operation import Operation
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.market import Market
from hadmm_pp.solve.communicator import ALONE, Communicator

# Gives the voltages `[node, conductor, step]` of a dispatch at some steps, or a `PowerFlowError`.
Fallback = Callable[[Dispatch, Ints], Complexes]


def diverges(dispatch: Dispatch, steps: Ints) -> Complexes:
    raise PowerFlowError(f"the AC power flow diverges at step {steps[0]}")


@dataclass(frozen=True)
class Plant:
    """The devices of a `market` at the ports of an `operation`, in which they draw nothing.

    `idle` is their uncontrolled dispatch. The `fallback` solves the steps that the circuit's own
    power flow does not. On a cluster, each process has a plant for its part of the circuit, and all
    work in step. So each decision must rest on totals from the `communicator`, never on one part's
    own figures.
    """

    operation: Operation
    market: Market
    idle: Dispatch
    fallback: Fallback = diverges
    communicator: Communicator = ALONE

    def node_power(self, dispatch: Dispatch) -> Floats:
        """A dispatch as the input of the circuit's linear grids."""
        circuit = self.operation.circuit
        return self.market.node_power(dispatch, len(circuit.reduced.node), circuit.conductors)

    def flows(self, dispatch: Dispatch) -> Flows:
        """Full AC power flow at every step."""
        operation = self.operation.drawing(self.node_power(dispatch))
        return Flows.of(operation, partial(self.fallback, dispatch))

    def with_voltages(self, dispatch: Dispatch, voltage: Complexes) -> Flows:
        """The `flows` of a dispatch whose voltages are already known."""
        return Flows(self.operation.drawing(self.node_power(dispatch)), voltage)

    def keeps_limits(self, dispatch: Dispatch, flows: Flows) -> bool:
        """Whether a dispatch with these flows keeps the limits of the grid and of the meters."""
        return flows.keeps_limits and self.market.keeps_connection(dispatch)

    def objective_eur(self, dispatch: Dispatch, flows: Flows) -> float:
        market = self.market
        lost_mw = float(flows.losses_mw().sum()) if market.loss_price else 0.0
        return market.objective_eur(dispatch) + market.loss_price * market.hours * lost_mw


Change = Callable[[Plant], Plant]


def unchanged(plant: Plant) -> Plant:
    return plant
