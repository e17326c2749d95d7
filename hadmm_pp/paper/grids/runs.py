"""The ways to solve a case that the study on grids compares, each judged by AC power flow."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.methods import heads_of, solver_for
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear import predicted_values
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.engine.strategies import single_solve
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.kernels import always_compiled
from hadmm_pp.model.problem import Problem, Solution, Stop
from hadmm_pp.model.settings import Settings
from hadmm_pp.results.episodes import total_hours
from hadmm_pp.results.state import GridState
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.own_subtree import own_subtree
from hadmm_pp.solve.sharing.solver import Sharing

_WARM_UP = 12  # iterations, which reach every kernel that a run needs
_MOST_REPEATS, _LONG_SECONDS = 3, 2.0  # a short run is repeated, since one pause would distort it


@dataclass(frozen=True, kw_only=True)
class _Run:
    """`predicted` gives what the run's last linear model makes of its flows' `values`."""

    dispatch: Dispatch
    converged: bool
    iterations: int
    rounds: int
    binding_limits: int
    predicted: Callable[[Flows], Floats]


class _PapersSolver:
    """`sharing`, which keeps count. With `heads`, its limits see only their own subtrees."""

    problem: Problem
    solution: Solution

    def __init__(self, heads: Ints | None, idle_power: Floats) -> None:
        self._solver, self._heads, self._idle_power = Sharing(), heads, idle_power
        self.iterations = 0

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        if self._heads is not None:
            problem = replace(
                problem, grid=own_subtree(problem.grid, self._heads, self._idle_power)
            )
        self.problem, self.solution = problem, self._solver.solve(problem, stop)
        self.iterations += self.solution.iterations
        return self.solution


def _once(case: Case, settings: Settings, *, own: bool) -> _Run:
    heads, plant = np.array(list(heads_of(case)), np.int64) if own else None, case.plant
    solver = _PapersSolver(heads, plant.node_power(plant.idle))
    dispatch = single_solve(plant, solver, settings)

    def predicted(flows: Flows) -> Floats:
        operator = SensitivityOperator(solver.problem.grid)
        return predicted_values(flows, operator, operator.state(plant.node_power(dispatch)))

    return _Run(
        dispatch=dispatch,
        converged=solver.solution.converged,
        iterations=solver.iterations,
        rounds=1,
        binding_limits=int(np.count_nonzero(solver.solution.duals.limit)),
        predicted=predicted,
    )


def _loop(case: Case, settings: Settings, *, method: str) -> _Run:
    case = Case(
        case.net, case.profiles, replace(settings, method=method), case.powerflow, case.fleet
    )
    outcome = schedule_devices(case.plant, solver_for(case), case.settings)
    last = outcome.last
    assert last
    return _Run(
        dispatch=outcome.dispatch,
        converged=outcome.status != "not_converged",
        iterations=sum(each.iterations for each in outcome.rounds),
        rounds=len(outcome.rounds),
        binding_limits=int(np.count_nonzero(last.limit)),
        predicted=lambda _: last.predicted,
    )


RUNS: dict[str, Callable[[Case, Settings], _Run]] = {
    "paper": partial(_once, own=True),
    "single solve": partial(_once, own=False),
    "sharing loop": partial(_loop, method="sharing"),
    "sweep loop": partial(_loop, method="sweep"),
}


@always_compiled()
def _timed(case: Case, name: str) -> tuple[_Run, float]:
    """A run and its least processor time, which leaves out loading and compiling."""
    RUNS[name](case, replace(case.settings, max_iterations=_WARM_UP))
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _LONG_SECONDS:
        started = time.process_time()
        run = RUNS[name](case, case.settings)
        times.append(time.process_time() - started)
    return run, min(times)


def measured(case: Case, name: str, prosumers: float) -> dict[str, Any]:
    """The figures of one of the `RUNS`, which the grid's own tool confirms."""
    run, seconds = _timed(case, name)
    case.confirm(run.dispatch, flows := case.flows(run.dispatch))
    state = GridState.of(case, run.dispatch, flows)
    vm_error_pu, loading_error_percent = flows.model_errors(run.predicted(flows))
    return {
        "converged": run.converged,
        "iterations": run.iterations,
        "rounds": run.rounds,
        "cpu_seconds": seconds,
        "ms_per_prosumer": 1e3 * seconds / prosumers,
        "objective_eur": state.objective_eur,
        "binding_limits": run.binding_limits,
        "vm_error_pu": vm_error_pu,
        "loading_error_percent": loading_error_percent,
        "violations": len(state.violations),
        "violation_hours": total_hours(state.violations),
        "worst_excess_pu": float(flows.worst.max(initial=0)),
    }
