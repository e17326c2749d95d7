"""What the AC loop knows of a dispatch, and of the round that led to it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Solution


@dataclass
class Iterate:
    """A dispatch and its AC power flow. A relaxed one is not `physical`.

    Attributes:
        flows: None once they have been linearised, to free their memory.
        violation: Those of the grid's limits that are violated, of which `worst` is the largest.
        keeps_connection: Whether the meters keep their own.
        losses_mw: Summed over the steps, or zero if they have no price.
    """

    dispatch: Dispatch
    flows: Flows | None
    violation: Floats
    worst: float
    keeps_connection: bool
    losses_mw: float
    physical: bool = True

    @classmethod
    def of(cls, plant: Plant, dispatch: Dispatch) -> Self:
        flows, market = plant.flows(dispatch), plant.market
        (lost_mw,), (worst, beyond) = plant.communicator.total(
            np.array([market.loss_price and flows.losses_mw().sum()]),
            np.array([flows.worst.max(), not market.keeps_connection(dispatch)]),
        )
        violation = flows.violation_of(np.flatnonzero(~(flows.worst <= 0)))
        violated = violation[~(violation <= 0)]
        return cls(dispatch, flows, violated, float(worst), not beyond, float(lost_mw))

    def flows_in(self, plant: Plant) -> Flows:
        """Its `flows`, which are solved again if they have been freed."""
        return self.flows or plant.flows(self.dispatch)

    @property
    def keeps_grid_limits(self) -> bool:
        return self.worst <= TOLERANCE

    @property
    def keeps_limits(self) -> bool:
        return self.keeps_grid_limits and self.keeps_connection


@dataclass(frozen=True, kw_only=True)
class Step:
    """The trial iterate of a round, and what the linear model predicted of it.

    Attributes:
        origin: The iterate at which the grid was linearised for this `market` and `penalty`.
        violation: The predicted violations, of which `worst` is the largest.
        highest_price: The largest shadow price.
        error: The model's largest error at a limit that it or AC power flow nearly reaches.
        error_eur: Its errors at the binding limits, at their shadow prices, and in the losses.
        unforeseen_eur: By how much the losses cost more than it predicted.
        whole: Whether the trial is the solution itself, and no step back from it.
        gap: The certified gap of the problem without a trust region. `gap_eur` is it in money.
        least_violation: What the duals show to be unavoidable in the linear model, or zero.
        firm_proof: Whether that stands for the AC grid, although the loop has not converged.
        converged: Whether the trial is a local minimum of the merit; if relaxed, nearly.
        proven: Whether the limits are proven to be out of reach in this market.
        rough: Whether it ends the rough rounds, and so keeps the model's limits only on average.
    """

    origin: Iterate
    market: Market
    penalty: float
    solution: Solution
    trial: Iterate
    violation: Floats
    worst: float
    highest_price: float
    error: float
    error_eur: float
    unforeseen_eur: float
    whole: bool
    gap: float
    gap_eur: float
    least_violation: float
    firm_proof: bool
    converged: bool = False
    proven: bool = False
    rough: bool = False
