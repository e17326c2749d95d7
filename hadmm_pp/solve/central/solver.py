"""The whole problem in one cvxpy solver: the method `central`, and the tests' reference.

Stating every limit at every step ties all prosumers' steps together through the grid, which fills
the solver's factorisation. So it states the limits that are close to binding, and solves again
with any that the solution violates.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from hadmm_pp.model import clock
from hadmm_pp.model.agents import Choices
from hadmm_pp.model.arrays import Bools
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Duals, Problem, Solution, Stop
from hadmm_pp.solve.central.model import Model
from hadmm_pp.solve.certificate import Certifier

_CONIC = {"CLARABEL", "SCS", "ECOS", "MOSEK", "GUROBI", "CPLEX", "COPT", "XPRESS", "QOCO"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {
        "direct_solve_method": "qdldl",
        "static_regularization_constant": 1e-7,
        "accept_unknown": True,
    },
    "OSQP": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 1_000_000, "polishing": True},
    "SCS": {"eps": 1e-6},
}
_TIME_LIMIT = {
    "HIGHS": "time_limit",
    "CLARABEL": "time_limit",
    "OSQP": "time_limit",
    "SCS": "time_limit_secs",
}
_CLOSE = 0.05  # a quantity within this share of its limit is stated along with the violated ones


class Central:
    """Solves with an installed cvxpy solver. One without cones gets tangents to current limits.

    `options` go to the solver. `solver_seconds` adds up its own time, without model building, and
    `solver_iterations` its own iterations. For `Stop`, each call of the solver is one iteration.
    """

    def __init__(self, solver: str | None = None, options: dict[str, Any] | None = None) -> None:
        self._solver = (solver or "CLARABEL").upper()
        if self._solver not in cp.installed_solvers():
            known = ", ".join(cp.installed_solvers())
            raise InputError(f"the solver {solver!r} is not installed: choose from {known}")
        self._options = _OPTIONS.get(self._solver, {}) | (options or {})
        self._stated: Bools | None = None
        self.solver_seconds, self.solver_iterations = 0.0, 0

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        grid, conic = problem.grid, self._solver in _CONIC
        if not conic and np.isfinite(problem.market.inverters.rating_mva).any():
            raise InputError(
                f"reactive power needs a solver for cones, such as CLARABEL, not {self._solver}"
            )
        close = -_CLOSE * grid.bound
        if self._stated is None:
            self._stated = grid.violation(grid.offset) > close
        self._stated &= np.isfinite(grid.bound)
        certifier, solution = Certifier(problem), _unsolved(problem.market)
        while self._run(model := Model(problem, self._stated, conic), stop):
            dispatch, duals = model.dispatch(), model.duals()
            primal = certifier.evaluate(dispatch, duals, stop)
            gap = certifier.gap(primal, duals, dispatch)
            iterations = solution.iterations + 1
            self.solver_iterations += int(model.problem.solver_stats.num_iters or 0)
            history = [*solution.history, primal.check(iterations, gap)]
            if stop.report:
                stop.report(history[-1])
            violation = grid.violation(
                certifier.sensitivity.quantities(problem.node_power(dispatch))
            )
            complete = not (violation[~self._stated] > stop.violation / 2).any()
            # Tangents are off by the square of a step, which the AC loop shrinks.
            solved = gap <= stop.gap or model.problem.status == cp.OPTIMAL
            solution = Solution(dispatch, duals, complete and solved, iterations, gap, history)
            if complete or stop.overdue() or iterations >= stop.iterations:
                break
            self._stated |= violation > close
        return solution

    def _timed(self, solve: Callable[[], object]) -> object:
        """The solver's own work, on which a benchmark puts its cap."""
        started = time.perf_counter()
        answer = solve()
        self.solver_seconds += time.perf_counter() - started
        return answer

    def _run(self, model: Model, stop: Stop) -> bool:
        """Whether the solver gave an answer."""
        options = dict(self._options)
        if self._solver in _TIME_LIMIT and np.isfinite(stop.deadline):
            options[_TIME_LIMIT[self._solver]] = max(stop.deadline - clock.now(), 1e-3)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the certificate judges the answer's accuracy
                data, chain, inverse = model.problem.get_problem_data(
                    self._solver, solver_opts=options
                )
                answer = self._timed(
                    lambda: chain.solve_via_data(model.problem, data, solver_opts=options)
                )
                model.problem.unpack_results(answer, chain, inverse)
        except cp.SolverError as error:
            if not stop.overdue():
                raise InputError(f"{self._solver} cannot solve this problem: {error}") from error
        return model.problem.value is not None and bool(np.isfinite(model.problem.value))


def _unsolved(market: Market) -> Solution:
    still = Dispatch.of_stores(0 * market.stores.min_mw, market.inverters)
    own, objective = (
        Choices(x, x.origin_mw, 0 * x.origin_mw, 0.0, answered=False) if x else None
        for x in (market.own, market.objective)
    )
    still = replace(still, own=own, objective=objective)
    return Solution(still, Duals.zero(market), False, 0, np.inf)
