"""How good a dispatch is: its violations, and its distance from a proven lower bound.

For any duals, the Lagrangian splits into one small problem for each prosumer, each limit and each
root. By weak duality their optima add up to a lower bound on the problem's, whichever method found
the duals (Boyd and Vandenberghe 2004, "Convex Optimization", chapter 5).

In a market that is not `certifiable`, the part of the user's own objects is estimated from their
residuals. The solvers stop by that, and the engine reports none of it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, take_rows, zeroed
from hadmm_pp.model.costs import PiecewiseLinear
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.problem import SPREAD, Check, Duals, Problem, Stop
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW
from hadmm_pp.solve.communicator import ALONE, Communicator
from hadmm_pp.solve.prox.blocks import Blocks
from hadmm_pp.solve.sensitivity import SensitivityOperator

_HARD = 1e7  # typical prices: a penalty that no shadow price reaches


@dataclass(frozen=True)
class PrimalEvaluation:
    """A dispatch in the linear model.

    Attributes:
        rows: Those in the working set, and those violated by over half the stop's tolerance.
        quantities: Theirs, at every step.
        worst: The largest violation of all.
        tolerated_eur: Violations within the stop's tolerance, at their shadow prices.
        violation_eur: The larger ones, at the penalty.
        scale_eur: What a gap is a share of: the turnover, and `violation_eur`.
        priced_eur: Every violation in the working set, at its shadow price.
        weighted: The mean violation, weighted by shadow price. No proof can show a larger one.
        saturated: Whether a shadow price has reached the penalty, so that a violation may be the
            optimum's own.
    """

    rows: Ints
    quantities: Complexes
    worst: float
    cost_eur: float
    tolerated_eur: float
    violation_eur: float
    scale_eur: float
    priced_eur: float
    weighted: float
    saturated: bool
    overdue: bool

    def check(self, iteration: int, gap: float) -> Check:
        return Check(
            iteration, gap, self.worst, gap_eur=gap * self.scale_eur, objective_eur=self.cost_eur
        )


class Certifier:
    """Evaluates dispatches, and bounds the optimum of one problem from below.

    `scratch`, in the shape of the grid's input, may be overwritten by any call.
    """

    def __init__(
        self,
        problem: Problem,
        blocks: Blocks | None = None,
        communicator: Communicator | None = None,
        scratch: Floats | None = None,
    ) -> None:
        self.problem, self._communicator, self._scratch = problem, communicator or ALONE, scratch
        self._blocks = blocks or Blocks(problem.market, problem.grid.phases)
        self.sensitivity = SensitivityOperator(problem.grid, self._communicator)

    def evaluate(self, dispatch: Dispatch, duals: Duals, stop: Stop) -> PrimalEvaluation:
        problem, market, grid = self.problem, self.problem.market, self.problem.grid
        power = problem.node_power(dispatch, self._scratch)
        state = self.sensitivity.state(power, overwrite=not grid.losses)
        worst, losses_eur = self.sensitivity.worst(state), problem.losses_eur(power, state)
        rows = np.union1d(duals.row, np.flatnonzero(~(worst <= stop.violation / 2)))
        quantities = self.sensitivity.quantities_in(state, rows)
        del power, state
        violation, price = abs(quantities) - take_rows(grid.bound, rows), abs(duals.limit)
        working = violation[rows.searchsorted(duals.row), duals.step]
        working[price == 0] = 0.0  # a bound may be infinite there
        paying = price >= problem.penalty
        tolerated = (working > 0) & (working <= stop.violation)
        cost_eur, moved = market.separable_cost_eur(dispatch)
        shares = [
            cost_eur + losses_eur,
            market.hours * (price * working)[tolerated & ~paying].sum(),
            problem.violation_eur(violation[~(violation <= stop.violation)])
            + problem.violation_eur(working[tolerated & paying]),
            market.hours * price.sum(),
            market.hours * (price * np.maximum(working, 0)).sum(),
            market.hours * (price * working).sum(),
        ]
        peaks = [worst.max(initial=-np.inf), price.max(initial=0), stop.overdue()]
        sums, maxima = self._communicator.total(np.append(shares, moved), np.array(peaks))
        cost, tolerated_eur, violation_eur, weight, priced_eur, signed_eur = sums[: len(shares)]
        if dispatch.objective:  # its own choice of the power must be the meters' too
            off = abs(market.powers(dispatch)["island"] - dispatch.objective.power_mw)
            tolerated_eur += market.hours * ((abs(duals.system) + market.price_scale) * off).sum()
        return PrimalEvaluation(
            rows=rows,
            quantities=quantities,
            worst=maxima[0],
            cost_eur=cost + market.system_cost_eur(sums[len(shares) :]),
            tolerated_eur=tolerated_eur,
            violation_eur=violation_eur,
            scale_eur=market.turnover_eur + violation_eur,
            priced_eur=priced_eur,
            weighted=signed_eur / max(weight, 1e-300),
            saturated=bool(maxima[1] >= problem.penalty),
            overdue=bool(maxima[2]),
        )

    def lagrangian(self, duals: Duals, near: Dispatch) -> float:
        """This part's share of the least hourly Lagrangian, with the limits as hard constraints.

        The losses are convex, so their tangent at `near` stands for them.
        """
        market, grid = self.problem.market, self.problem.grid
        least, losses = 0.0, grid.losses if market.loss_price else None
        slopes: tuple[Floats, Floats | float]
        if losses:
            power = self.problem.node_power(near, self._scratch)
            state = self.sensitivity.state(power, overwrite=True)
            least += market.loss_price * (losses.constant_mw - losses.quadratic_mw(state))
            slopes = losses.slopes(state)
            for slope in slopes:
                slope *= market.loss_price
        else:
            slopes = zeroed(self._scratch, grid.input_shape), 0.0
        prices = self.sensitivity.prices(duals.row, duals.step, duals.limit, slopes)
        prices[:, : grid.phases] += duals.system[grid.island, None]
        if losses:
            prices += market.loss_price * losses.gradient
        prices = self._blocks.prices(prices)
        least += self._blocks.minimum(prices, duals, near)
        least += (duals.limit.conj() * grid.offset[duals.row, duals.step]).real.sum()
        bound = np.where(duals.limit == 0, 0.0, grid.bound[duals.row, duals.step])
        least -= (np.abs(duals.limit) * bound).sum()
        if market.objective and near.objective:
            least += market.objective.minimum(-duals.system, near.objective)
            least += market.system_cost.summed(near.objective.power_mw) if market.system_cost else 0
            least += (duals.system * market.island_mw).sum()
        elif market.system_cost and self._communicator.holds_roots:
            least += market.system_cost.dual(duals.system)[1]
            least += (duals.system * market.island_mw).sum()
        return float(least)

    def bound_eur(self, duals: Duals, near: Dispatch) -> float:
        """No dispatch does better than this."""
        penalty = self.problem.penalty
        beyond = np.maximum(np.abs(duals.limit) - penalty, 0)
        bound = self.lagrangian(duals, near) - (beyond**2).sum() * SPREAD / (2 * penalty)
        return self.problem.market.hours * self._communicator.sums(bound)[0]

    def gaps(self, primal: PrimalEvaluation, bound_eur: float) -> tuple[float, float]:
        """The distance from the bound, as a share of the turnover and of any violation's cost.

        What a dispatch gains by violating limits within the tolerance counts as distance too. The
        second figure is an estimate of the gap that would remain with the violations removed.
        """
        above = primal.cost_eur - bound_eur
        turnover, tolerated = self.problem.market.turnover_eur, primal.tolerated_eur
        distance = np.max([above + primal.violation_eur + tolerated, tolerated])
        return float(distance / primal.scale_eur), (above + primal.priced_eur) / turnover

    def gap(self, primal: PrimalEvaluation, duals: Duals, dispatch: Dispatch) -> float:
        return self.gaps(primal, self.bound_eur(duals, dispatch))[0]


class BestBound:
    """The highest lower bound on one problem so far, and the `duals` that prove it.

    A high rho brings the dispatch within the limits but makes the duals noisy, so the two are
    seldom best in the same iteration. The `earlier` duals of a similar problem are tried first.
    Of mere estimates the last one counts, since the highest would be too high.
    """

    def __init__(self, certifier: Certifier, earlier: Duals | None) -> None:
        self._certifier, self._proves = certifier, certifier.problem.market.certifiable
        self._untried = [earlier] if earlier and self._proves else []
        self.duals: Duals | None = None
        self._eur = -np.inf

    def raised(self, duals: Duals, near: Dispatch) -> float:
        """The bound, once these duals have been tried too."""
        for each in (*self._untried, duals):
            eur = self._certifier.bound_eur(each, near)
            if not (self._proves and eur < self._eur):
                self.duals, self._eur = each, eur
        self._untried = []
        return self._eur


class Farkas:
    """What duals prove about the limits alone, whatever the costs.

    While limits cannot be kept, ADMM's duals grow along a certificate of infeasibility (Banjac,
    Goulart, Stellato and Boyd 2019, "Infeasibility detection in the alternating direction method of
    multipliers for convex optimization").
    """

    def __init__(self, problem: Problem, communicator: Communicator | None = None) -> None:
        market = self._market = problem.market
        costs = market.connection_costs(_HARD * market.price_scale, CONNECTION_TOLERANCE_MW)
        own = replace(market.own, costless=True) if market.own else None
        market = replace(market, costs=costs, loss_price=0.0, own=own, objective=None)
        self._problem = replace(problem, market=market)
        self._communicator = communicator or ALONE

    @cached_property
    def _certifier(self) -> Certifier:
        return Certifier(self._problem, None, self._communicator)

    def _of_limits(self, duals: Duals) -> Duals:
        """Keep only the limits' duals. A connection limit's is the meter's less its tariff."""
        market, beyond = self._market, np.broadcast_to(0.0, duals.meter[0].shape)
        if market.connection:
            paid = tuple(c for c in market.costs if not getattr(c, "tolerance", 0))
            slopes = PiecewiseLinear.total(paid, "meter", market.steps).pieces.slopes
            beyond = duals.meter[0] - np.clip(duals.meter[0], slopes[:, 0], slopes[:, -1])
        # That of a shared connection has a block of its own, which is the last.
        shared = duals.meter[-1:] if len(self._problem.market.meter_costs) > 1 else ()
        return replace(duals, system=0 * duals.system, meter=(beyond, *shared))

    def unavoidable_eur(self, duals: Duals, near: Dispatch) -> float:
        """A lower bound on the cost of violations."""
        return self._certifier.bound_eur(self._of_limits(duals), near)

    def least_violation(self, duals: Duals, near: Dispatch) -> float:
        """Every dispatch violates some limit by at least this much."""
        (weight,) = self._communicator.sums(np.abs(duals.limit).sum())
        if not weight:
            return -np.inf
        lagrangian = self._certifier.lagrangian(self._of_limits(duals), near)
        return self._communicator.sums(lagrangian)[0] / weight
