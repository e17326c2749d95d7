"""The convex problem that every method solves, and what a method returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.linear import TOLERANCE, LinearGrid, State
from hadmm_pp.model.market import Market

# A violation's marginal cost doubles over this distance (0.005 pu, or 5 % loading), so that
# what cannot be avoided is spread evenly and not heaped on one step.
SPREAD = 5e-3


def violation_eur(violation: Floats, penalty: float, hours: float) -> float:
    over = violation[~(violation <= 0)]
    return hours * penalty * float((over + over**2 / (2 * SPREAD)).sum())


@dataclass(frozen=True)
class Problem:
    """Minimise the market's costs, those of losses and those of violations on a linear grid.

    Limits are soft, with an exact penalty: violating one by `d` costs
    `penalty * (d + d**2 / (2 * SPREAD))` an hour. Stores are relaxed to the convex hull of each
    step, which lets them charge and discharge at once; `solve.modes` removes that.
    """

    market: Market
    grid: LinearGrid
    penalty: float

    def node_power(self, dispatch: Dispatch, out: Floats | None = None) -> Floats:
        return self.market.node_power(dispatch, len(self.grid.island), self.grid.phases, out)

    def losses_eur(self, power: Floats, state: State) -> float:
        """The cost of the modelled losses, at a node power and the state that it gives."""
        if not (losses := self.grid.losses):
            return 0.0
        return self.market.hours * self.market.loss_price * losses.mw(power, state)

    def violation_eur(self, violation: Floats) -> float:
        return violation_eur(violation, self.penalty, self.market.hours)


@dataclass(frozen=True)
class Duals:
    """The prices of a solution.

    Attributes:
        limit: The gradient of the hourly cost by the constrained quantity at `row[i]` and
            `step[i]`. Its magnitude is that limit's shadow price.
        system: `[island, step]`, the marginal system objective in EUR/MWh.
        meter: For each of `Market.meter_costs`, its marginal cost `[meter, step]`, at the meters
            where it is a block of its own.
        inverter: `[inverter, step]`, the price that holds a device to its inverter's rating.
    """

    row: Ints
    step: Ints
    limit: Complexes
    system: Floats
    meter: tuple[Floats, ...]
    inverter: Floats

    @classmethod
    def zero(cls, market: Market) -> "Duals":
        none, inverter = np.zeros(0, np.int64), np.zeros_like(market.inverters.min_mw)
        meter = tuple(np.zeros_like(market.meters.base_mw) for _ in market.meter_costs)
        return cls(none, none, np.zeros(0, complex), 0 * market.island_mw, meter, inverter)


@dataclass(frozen=True)
class Residuals:
    """The largest errors in the conditions for an optimum, after an iteration's proximal steps.

    The first iteration of a solve has not met the grid yet, so its residuals prove nothing.

    Attributes:
        primal_residual_mw: Between a power and the copy of it that the grid's side holds.
        primal_residual_pu: The same for the quantity of a limit in the working set.
        dual_residual_eur_per_mwh: Between a block's marginal cost and the price that it pays.
        rho: The geometric mean of the blocks' penalty parameters, in EUR per MW² h.
    """

    primal_residual_mw: float
    primal_residual_pu: float
    dual_residual_eur_per_mwh: float
    rho: float


@dataclass(frozen=True)
class Iteration:
    """Where ADMM stands after an iteration's proximal steps."""

    number: int
    dispatch: Dispatch
    duals: Duals
    residuals: Residuals


@dataclass(frozen=True)
class Check:
    """Progress at one iteration, and a row of a result's `history`. What was not computed is NaN.

    `excess` is the worst violation and `objective_eur` the cost, both in the linear model. Only a
    trace has `bound_eur` and the fields of `Residuals`.
    """

    iteration: int
    gap: float
    excess: float
    gap_eur: float = math.nan
    objective_eur: float = math.nan
    bound_eur: float = math.nan
    primal_residual_mw: float = math.nan
    primal_residual_pu: float = math.nan
    dual_residual_eur_per_mwh: float = math.nan
    rho: float = math.nan
    round: int = 1
    seconds: float = math.nan


@dataclass(frozen=True)
class Stop:
    """When a solver stops: at this accuracy, or at the latest at these limits.

    A `rough` solution need only keep the limits on average, weighted by their shadow prices.
    From the iteration `proof_from` on, it also stops once its duals prove that some limit must be
    violated by more than the tolerance. Without `warm` it drops the duals of its last problem.
    With `any_cost`, a dispatch that keeps the limits will do, whatever its gap.
    `report` hears of each check, and before that `trace` of each iteration of ADMM.
    """

    gap: float = 1e-4
    violation: float = TOLERANCE / 4
    iterations: int = 20_000
    deadline: float = math.inf  # in seconds of `clock.now`
    report: Callable[[Check], None] | None = None
    proof_from: float = math.inf
    warm: bool = True
    any_cost: bool = False
    rough: bool = False
    trace: Callable[[Problem, Iteration], None] | None = None

    def overdue(self) -> bool:
        return clock.now() >= self.deadline or interrupted()


@dataclass(frozen=True)
class Solution:
    """A dispatch within the devices' relaxed bounds. `gap` is certified by `duals`.

    `infeasible` says that the solver stopped early, at the proof that `Stop.proof_from` asks for.
    """

    dispatch: Dispatch
    duals: Duals
    converged: bool
    iterations: int
    gap: float
    history: list[Check] = field(default_factory=list)
    infeasible: bool = False

    @property
    def gap_eur(self) -> float:
        """The gap in money, which the last check found."""
        return self.history[-1].gap_eur if self.history else math.inf


class Solver(Protocol):
    """A method. Successive problems have the same shape, so it may start from its last solution."""

    def solve(self, problem: Problem, stop: Stop) -> Solution: ...
