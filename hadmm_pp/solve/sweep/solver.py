"""Hierarchical ADMM with an exact projection onto the grid: the method `sweep`.

An iteration has three parts:

1. every term (`terms`) and every watched limit (`limits`) takes its proximal step;
2. their choices are projected onto the grid's equations, in a pass up and one down (`projection`);
3. the projection's multipliers become the new prices.

Every few iterations a check measures the true violations and the gap (`certificate`), watches the
newly violated limits and adapts the weights (`stiffness`).
"""

import math

from hadmm_pp.model.problem import Check, Duals, Problem, Solution, Stop
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.prox.blocks import Terms
from hadmm_pp.solve.prox.limits import Watched
from hadmm_pp.solve.sweep.projection import Projection
from hadmm_pp.solve.sweep.rho import Stiffness

_RELAXATION = 1.4
# Weights change by at most this factor at a check, and its logarithm decays. So their total
# change is bounded, which ADMM's convergence needs.
_FIRST_FACTOR, _DECAY = 4.0, 0.98
# Among many limits, the last few to settle decide the iteration count, long after the cost has.
# So this share of the allowed gap is spent on aiming slightly inside them, as a reading at most so.
_MARGIN_SHARE, _WIDEST_MARGIN = 0.4, 5e-4
# Once the cost is within this share of the allowed gap, prosumers only drift along a nearly flat
# objective, into one limit after another. Stiffer steps end that and leave the violations to mend.
_COST_SETTLED = 0.8


def _interval(iteration: int) -> int:
    """Iterations until the next check, which costs about as much as three."""
    return min(max(5, iteration // 15), 100)


class Sweep:
    """The solver. It keeps its state, so each `solve` starts from the last one's answer."""

    def __init__(self, link: Communicator | None = None) -> None:
        self._link = link or Communicator()
        self._terms: Terms | None = None
        self._watched, self._margin = Watched(), 0.0
        self._seed: tuple[Terms, int] | None = None

    def shifted(self, steps: int) -> "Sweep":
        """A solver for the same devices whose horizon starts `steps` later, warm from this one."""
        later = Sweep(self._link)
        if self._terms:
            later._seed, later._watched = (self._terms, steps), self._watched
        return later

    def _load(self, problem: Problem) -> Terms:
        if self._terms:
            self._terms.load(problem.market)
            return self._terms
        terms = self._terms = Terms(problem.market, len(problem.grid.island))
        self._stiffness = Stiffness(terms, problem.market.price_scale, self._link)
        if self._seed:
            (earlier, by), steps = self._seed, terms.power.shape[1]
            self._seed = None
            if terms.resume(earlier, by):
                self._watched = self._watched.shifted(by, steps, earlier.power.shape[1])
            else:
                self._watched = Watched()
        return terms

    def _adapt(self, checks: int, cost_settled: bool) -> None:
        if checks > 1:  # the first movements say nothing
            largest = _FIRST_FACTOR ** (_DECAY**checks)
            (self._stiffness.stiffen if cost_settled else self._stiffness.adapt)(largest)
            self._watched.adapt(largest)

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        market, terms, watched = problem.market, self._load(problem), self._watched
        certifier = Certifier(problem, terms, self._link)
        projection = Projection(certifier.response, self._link)
        system, system_price = (market.peak_weight, market.imbalance_mw), 0 * market.imbalance_mw

        def factor() -> None:
            give = terms.node_give()
            watched.weigh(projection.row_give(give, watched.row, watched.step))
            projection.factor(give, watched.weight)

        watched.load(problem)
        watched.aim_inside(self._margin)
        factor()
        self._stiffness.mark()
        history: list[Check] = []
        iteration, next_check = 0, 2
        while True:
            iteration += 1
            terms.step()
            watched.take_step()
            if iteration >= min(next_check, stop.iterations):
                dispatch = terms.dispatch()
                limits = (watched.row, watched.step, watched.force.copy())
                duals = Duals(*limits, system_price.copy(), *terms.inner_prices())
                standing = certifier.standing(dispatch, duals, stop)
                may_stop = standing.worst <= stop.excess or standing.saturated
                must_stop = standing.overdue or iteration >= stop.iterations
                gap = mended = math.nan
                close = standing.priced_eur <= stop.gap * market.turnover_eur and iteration > 5
                if may_stop or must_stop or close or len(history) % 4 == 3:
                    gap, mended = certifier.gaps(standing, duals, dispatch)
                history.append(Check(iteration, gap, standing.worst))
                if stop.report:
                    stop.report(history[-1])
                converged = may_stop and gap <= stop.gap
                if converged or must_stop:
                    return Solution(dispatch, duals, converged, iteration, gap, history)
                settled = mended <= _COST_SETTLED * stop.gap and not may_stop
                self._adapt(len(history), settled)
                watched.add(standing.excess > stop.excess / 2, standing.quantities)
                # A margin that keeps the gap from closing is too wide.
                widest = _WIDEST_MARGIN if len(history) <= 3 else self._margin / (1 + may_stop)
                budget_eur = _MARGIN_SHARE * stop.gap * market.turnover_eur
                self._margin = min(budget_eur / max(standing.narrowing_eur, 1e-300), widest)
                watched.aim_inside(self._margin)
                factor()
                next_check = 5 if iteration < 5 else iteration + _interval(iteration)
            offers = terms.offer(_RELAXATION), watched.offer(_RELAXATION)
            watched.settle(projection.project(*offers, system, terms.node_price, system_price))
            terms.settle()
