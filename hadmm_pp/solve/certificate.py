"""How good a dispatch is: its violations, and its distance from a proven lower bound.

For any duals, the Lagrangian splits into one small problem for each prosumer, each limit and each
root. Their optima add up to a lower bound on the problem's, whichever method found the duals.
"""

from dataclasses import dataclass, replace

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, sum_by
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.problem import SPREAD, Duals, Problem, Stop
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.prox.blocks import Terms
from hadmm_pp.solve.sensitivity import SensitivityOperator


@dataclass(frozen=True)
class Standing:
    """A dispatch in the linear model.

    Violations within the stop's tolerance are valued at their shadow price, as `slack_eur`, and
    larger ones at the penalty, as `violation_eur`. `saturated` says that some limit's shadow price
    has reached the penalty, so that a violation may be the optimum's own.
    """

    quantities: Complexes
    excess: Floats
    worst: float
    cost_eur: float
    slack_eur: float
    violation_eur: float
    narrowing_eur: float  # what narrowing every limit would cost, for each pu
    priced_eur: float  # every watched violation at its shadow price
    saturated: bool
    overdue: bool


class Certifier:
    def __init__(
        self, problem: Problem, terms: Terms | None = None, link: Communicator | None = None
    ) -> None:
        self._problem, self._link = problem, link or Communicator()
        self._terms = terms or Terms(problem.market, len(problem.grid.island))
        self.response = SensitivityOperator(problem.grid, self._link)
        self._readings = np.empty_like(problem.grid.offset)
        self._excess = np.empty(problem.grid.offset.shape)

    def standing(self, dispatch: Dispatch, duals: Duals, stop: Stop) -> Standing:
        """Judge a dispatch. The next call reuses the memory of `quantities` and `excess`."""
        problem, market, grid = self._problem, self._problem.market, self._problem.grid
        power = market.node_power(dispatch, len(grid.island))
        quantities = self.response.quantities(power, self._readings)
        excess, price = grid.violation(quantities, self._excess), np.abs(duals.limit)
        watched, paying = excess[duals.row, duals.step], price >= problem.penalty
        tolerated = (watched > 0) & (watched <= stop.excess)
        own = [
            market.billed_eur(dispatch) + market.curtailment_eur(dispatch),
            market.hours * (price * watched)[tolerated & ~paying].sum(),
            problem.violation_eur(excess[~(excess <= stop.excess)])
            + problem.violation_eur(watched[tolerated & paying]),
            market.hours * price.sum(),
            market.hours * (price * np.maximum(watched, 0)).sum(),
        ]
        moved = sum_by(grid.island, power[:, 0], len(market.imbalance_mw))
        peaks = [excess.max(initial=-np.inf), price.max(initial=0), stop.overdue()]
        sums, maxima = self._link.total(np.append(own, moved), np.array(peaks))
        metered = market.imbalance_mw + sums[len(own) :].reshape(moved.shape)
        cost = sums[0] + market.hours * market.peak_weight * (metered**2).sum()
        saturated = bool(maxima[1] >= problem.penalty)
        return Standing(
            quantities,
            excess,
            maxima[0],
            cost,
            sums[1],
            sums[2],
            sums[3],
            sums[4],
            saturated,
            bool(maxima[2]),
        )

    def node_prices(self, duals: Duals) -> Floats:
        """`[node, P or Q, step]`: what one more MW or Mvar costs the rest of the problem."""
        prices = self.response.prices(duals.row, duals.step, duals.limit)
        prices[:, 0] += duals.system[self._problem.grid.island]
        return prices

    def bound_eur(self, duals: Duals, near: Dispatch) -> float:
        """No dispatch does better than this."""
        problem, market, grid = self._problem, self._problem.market, self._problem.grid
        bound = self._terms.least_cost(self.node_prices(duals), duals, near)
        price = np.abs(duals.limit)
        bound += (duals.limit.conj() * grid.offset[duals.row, duals.step]).real.sum()
        bound -= (price * grid.bound[duals.row]).sum()
        bound -= (
            (np.maximum(price - problem.penalty, 0) ** 2).sum() * SPREAD / (2 * problem.penalty)
        )
        if market.peak_weight and self._link.holds_roots:
            bound += (
                duals.system * (market.imbalance_mw - duals.system / (4 * market.peak_weight))
            ).sum()
        return market.hours * float(self._link.total(np.array([bound]), np.zeros(0))[0][0])

    def gaps(self, standing: Standing, duals: Duals, dispatch: Dispatch) -> tuple[float, float]:
        """The distance from the bound, as a share of the turnover and of any violation's cost.

        What a dispatch gains by passing limits within the tolerance counts as distance too. The
        second figure is an estimate of the gap that would remain with the violations mended.
        """
        above, turnover = (
            standing.cost_eur - self.bound_eur(duals, dispatch),
            self._problem.market.turnover_eur,
        )
        distance = np.max([above + standing.violation_eur + standing.slack_eur, standing.slack_eur])
        return float(distance / (turnover + standing.violation_eur)), (
            above + standing.priced_eur
        ) / turnover

    def gap(self, standing: Standing, duals: Duals, dispatch: Dispatch) -> float:
        return self.gaps(standing, duals, dispatch)[0]


def unavoidable_eur(problem: Problem, duals: Duals, near: Dispatch) -> float:
    """A lower bound on the cost of violations alone. Above zero, it proves that some remain."""
    market, nothing = problem.market, np.zeros_like(problem.market.buy)
    inverters = replace(market.inverters, price=0 * market.inverters.price)
    free = replace(market, buy=nothing, sell=nothing, peak_weight=0.0, inverters=inverters)
    only_limits = replace(duals, system=0 * duals.system)
    return Certifier(replace(problem, market=free)).bound_eur(only_limits, near)
