"""Hierarchical ADMM with an exact projection onto the grid: the method `sweep`.

It is over-relaxed ADMM in graph form (Parikh and Boyd 2014, "Block splitting for distributed
optimization"). An iteration has three parts:

1. every block (`prox.blocks`) and every limit in the working set (`prox.limits`) updates its `x`;
2. `z` is their projection onto the grid's equations, in a pass up and one down (`projection`);
3. the projection's multipliers are the new duals (`consensus`).

Every few iterations a check measures the true violations and the gap (`certificate`), adds newly
violated limits to the working set, drops slack ones, and adapts the penalties (`rho`).
"""

import math

import numpy as np

from hadmm_pp.model import tuning
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.problem import Check, Duals, Iteration, Problem, Residuals, Solution, Stop
from hadmm_pp.solve.certificate import BestBound, Certifier, Farkas
from hadmm_pp.solve.communicator import ALONE, Communicator
from hadmm_pp.solve.prox.blocks import Blocks
from hadmm_pp.solve.prox.limits import WorkingSet
from hadmm_pp.solve.residuals import residuals
from hadmm_pp.solve.sweep.consensus import Consensus
from hadmm_pp.solve.sweep.projection import Projection
from hadmm_pp.solve.sweep.rho import AdaptiveRho, first_rho
from hadmm_pp.solve.sweep.system import SystemTerm


def _interval(iteration: int) -> int:
    """Iterations until the next check."""
    return min(max(tuning.CHECK_INTERVAL, iteration // 15), 100)


class Sweep:
    """The solver. It keeps its state, so each `solve` starts from the last one's solution.

    Args:
        earlier: A solver for the same devices to start from, whose horizon began `shift` steps
            earlier.
    """

    def __init__(
        self,
        communicator: Communicator | None = None,
        earlier: "Sweep | None" = None,
        shift: int = 0,
    ) -> None:
        self._communicator = communicator or ALONE
        self.blocks: Blocks | None = None
        self.limits, self._system = WorkingSet(), SystemTerm()
        self._earlier, self._shift = earlier, shift
        self._best: Duals | None = None

    def _load(self, problem: Problem, warm: bool) -> Blocks:
        if not warm:
            self.blocks = self._best = None
            self.limits, self._system = WorkingSet(), SystemTerm()
        if self.blocks:
            self.blocks.load(problem.market)
            return self.blocks
        blocks = self.blocks = Blocks(problem.market, problem.grid.phases)
        blocks.rho[:] = first_rho(blocks, problem.market.price_scale)[:, None]
        earlier, self._earlier = self._earlier, None
        if earlier and earlier.blocks and blocks.resume(earlier.blocks, self._shift):
            steps = problem.market.steps, earlier.blocks.x.shape[1]
            self.limits = earlier.limits.shifted(self._shift, *steps)
        return blocks

    def _adapt(self, rho: AdaptiveRho, checks: int, cost_converged: bool) -> None:
        if checks > 1:  # the first movements say nothing
            largest = tuning.RHO_FACTOR ** (tuning.RHO_DECAY**checks)
            (rho.increase if cost_converged else rho.adapt)(largest)
            self.limits.adapt(largest)
            self._system.adapt(largest)

    def _residuals(self, blocks: Blocks) -> Residuals:
        mismatch_mw = np.vstack([blocks.x - blocks.z, self._system.mismatch_mw])
        return residuals(blocks, self.limits, mismatch_mw, self._communicator)

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        market, blocks = problem.market, self._load(problem, stop.warm)
        limits, system = self.limits, self._system
        consensus = Consensus(blocks, len(problem.grid.island))
        rho = AdaptiveRho(blocks, market.price_scale, self._communicator)
        certifier = Certifier(problem, blocks, self._communicator, consensus.node_power)
        farkas, best = Farkas(problem, self._communicator), BestBound(certifier, self._best)
        flow = blocks.coupling.flow
        driven = flow[flow >= 0] // problem.grid.tree.flows
        projection = Projection(
            certifier.sensitivity, self._communicator, market.loss_price, driven
        )

        def factor() -> None:
            limits.set_rho(projection.row_scales(consensus.inverse_rho(), limits.row, limits.step))
            projection.factor(limits.rho, system.curvature)

        def prices() -> Duals:
            by_limit = limits.row, limits.step, limits.price
            return Duals(*by_limit, system.price.copy(), *blocks.duals())

        limits.load(problem)
        system.load(market, blocks.objective)
        factor()

        history: list[Check] = []
        iteration, next_check = 0, 2
        while True:
            iteration += 1
            blocks.prox()
            limits.prox()
            system.prox()
            if stop.trace:
                state = blocks.dispatch(), prices(), self._residuals(blocks)
                stop.trace(problem, Iteration(iteration, *state))
            if iteration >= min(next_check, stop.iterations):
                dispatch, duals = blocks.dispatch(), prices()
                primal = certifier.evaluate(dispatch, duals, stop)
                may_stop = primal.worst <= stop.violation or primal.saturated
                must_stop = primal.overdue or iteration >= stop.iterations
                gap = cost_gap = math.nan
                close = primal.priced_eur <= stop.gap * market.turnover_eur and iteration > 5
                if may_stop or must_stop or close or len(history) % 4 == 3:
                    gap, cost_gap = certifier.gaps(primal, best.raised(duals, dispatch))
                    self._best = best.duals
                history.append(primal.check(iteration, gap))
                if stop.report:
                    stop.report(history[-1])
                converged = may_stop and gap <= stop.gap
                if stop.any_cost and primal.worst <= stop.violation:
                    converged |= not self._communicator.any(not market.keeps_connection(dispatch))
                if stop.rough and iteration > 5 and primal.weighted <= stop.violation:
                    converged |= cost_gap <= stop.gap
                if converged or must_stop:
                    return Solution(
                        dispatch, best.duals or duals, converged, iteration, gap, history
                    )
                suspect = iteration >= stop.proof_from and primal.weighted > TOLERANCE
                if suspect and farkas.least_violation(duals, dispatch) > TOLERANCE:
                    return Solution(dispatch, duals, False, iteration, gap, history, True)

                cost_converged = cost_gap <= tuning.COST_CONVERGED * stop.gap and not may_stop
                self._adapt(rho, len(history), cost_converged and not stop.rough)
                if len(history) <= tuning.DROPPING_CHECKS:
                    limits.drop_slack(primal.rows, primal.quantities)
                limits.add(problem, primal.rows, primal.quantities, stop.violation / 2)
                factor()
                del dispatch, duals, primal
                next_check = 5 if iteration < 5 else iteration + _interval(iteration)
            by_node, target = consensus.relax(tuning.RELAXATION), limits.relax(tuning.RELAXATION)
            imbalance = system.relax(tuning.RELAXATION)
            limits.update(projection.project(by_node, target, imbalance, system.price))
            system.update()
            consensus.update(by_node)
