"""Linearise, solve, run AC power flow, and repeat until the linear model tells the truth.

Then `tightening` may change the problem, and the loop goes on warm. `damping` ends any cycling.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.continuation import Tightening, physical
from hadmm_pp.engine.trust_region import Damping
from hadmm_pp.grid.linearize import linearize
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Check, Duals, Problem, Solution, Solver, Stop
from hadmm_pp.model.settings import Settings
from hadmm_pp.solve import modes
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.sensitivity import SensitivityOperator

Progress = Callable[[int, Check], None]

_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Round:
    """One linear solve and its AC check. The errors are the linear model's largest."""

    iterations: int
    gap: float
    objective_eur: float
    ac_excess: float
    vm_error_pu: float
    loading_error_percent: float


@dataclass(frozen=True)
class Outcome:
    """`dispatch` is physical and `after` are its flows.

    `last` is the last linear problem and its solution, or None for a dispatch that is no one
    problem's solution.
    """

    status: str
    dispatch: Dispatch
    before: Flows
    after: Flows
    last: tuple[Problem, Solution] | None
    rounds: list[Round]
    history: list[Check]


def _carried(case: Case, last: Dispatch, wanted: Dispatch) -> tuple[Dispatch, Flows]:
    """The flows of a dispatch, stepping back towards the last one if the grid cannot carry it."""
    for _ in range(8):
        try:
            return wanted, case.flows(wanted)
        except PowerFlowError:
            wanted = last.toward(wanted, 0.5)
    return wanted, case.flows(wanted)


def confirmed(case: Case, dispatch: Dispatch, flows: Flows) -> Flows:
    """These flows, once plain `runpp` agrees at their worst steps."""
    worst = flows.worst_steps()
    if case.powerflow.confirms(case.fleet.dispatched(dispatch), flows, worst):
        return flows
    raise PowerFlowError(
        f"plain runpp disagrees with the grid's own admittances at step {min(worst)} or "
        f"{max(worst)}, so no verdict can be trusted: check the net's power-flow options"
    )


@dataclass(frozen=True)
class _Agreement:
    """A linear model's prediction against AC power flow."""

    predicted_excess: float
    error: float  # the largest at a limit that either nearly reaches
    error_eur: float  # the errors at binding limits, at their shadow prices
    vm_error_pu: float
    loading_error_percent: float

    @classmethod
    def of(cls, problem: Problem, duals: Duals, dispatch: Dispatch, flows: Flows) -> "_Agreement":
        market, grid = problem.market, problem.grid
        quantities = SensitivityOperator(problem.grid).quantities(
            market.node_power(dispatch, len(grid.island), grid.phases)
        )
        predicted, binding = problem.grid.violation(quantities), (duals.row, duals.step)
        near = np.maximum(predicted, flows.violation) > -TOLERANCE
        return cls(
            predicted.max(),
            abs(predicted[near] - flows.violation[near]).max(initial=0),
            market.hours
            * (abs(duals.limit) * abs(predicted[binding] - flows.violation[binding])).sum(),
            *flows.model_errors(quantities),
        )


def ac_loop(
    case: Case,
    solver: Solver,
    *,
    market: Market | None = None,
    settings: Settings | None = None,
    started: float | None = None,
    progress: Progress | None = None,
    start: Dispatch | None = None,
    hint: Floats | None = None,
    confirm: bool = True,
) -> Outcome:
    """Schedule a case. The first linearisation is at `start`, or with the devices uncontrolled.

    `hint` is as in `Tightening`. Without `confirm`, the check of the worst steps by plain `runpp`
    is left to the caller.
    """
    settings, idle = settings or case.settings, case.fleet.idle
    given = market or case.fleet.market
    limit = math.inf if settings.time_limit_s is None else settings.time_limit_s
    final = Stop(settings.gap, deadline=(started or time.monotonic()) + limit)
    point, flows = (idle, case.flows(idle)) if start is None else _carried(case, idle, start)
    before = flows
    plan, rounds, history = Tightening(given, settings.gap, hint), list[Round](), list[Check]()
    best: list[tuple[Dispatch, Flows]] = []
    damping, last_merit, settled = Damping(), math.inf, False
    # There is no use in solving a model much more exactly than it will match the grid.
    expected_error = 0.2 * flows.violation.max()

    def merit_eur(candidate: tuple[Dispatch, Flows]) -> float:
        violation = problem.violation_eur(candidate[1].violation - TOLERANCE)
        return given.objective_eur(candidate[0]) + violation

    def report(check: Check) -> None:
        history.append(replace(check, iteration=used + check.iteration))
        if progress:
            progress(len(rounds) + 1, history[-1])

    while True:
        market, used = plan.market, sum(r.iterations for r in rounds)
        grid = linearize(flows, case.node_power(point), damping.slopes)
        problem = Problem(market, grid, plan.penalty)
        ease = float(np.clip(0.2 * expected_error / final.violation, 1, 100))
        left = int(settings.max_iterations) - used
        stop = Stop(final.gap * ease, final.violation * ease, left, final.deadline, report)
        solution = solver.solve(replace(problem, market=damping.boxed(market, point)), stop)

        wasteful = modes.simultaneous(market.stores, solution.dispatch.store_mw).any()
        wanted = solution.dispatch if wasteful else physical(market, solution.dispatch)
        previous, (point, flows) = point, _carried(case, point, wanted)
        fit, cost = _Agreement.of(problem, solution.duals, point, flows), given.objective_eur(point)
        errors = fit.vm_error_pu, fit.loading_error_percent
        rounds.append(
            Round(solution.iterations, solution.gap, cost, flows.violation.max(), *errors)
        )
        if not wasteful and point is wanted:
            best = [min([*best, (point, flows)], key=merit_eur)]

        merit = merit_eur((point, flows))
        allowed = final.gap * (market.turnover_eur + merit - cost)
        exact = ease == 1 or (solution.gap <= final.gap and fit.predicted_excess <= final.violation)
        truthful = fit.error <= TOLERANCE / 2 and fit.error_eur <= allowed
        steady = abs(merit - last_merit) <= allowed and (
            flows.keeps_limits or fit.predicted_excess > TOLERANCE
        )
        boxed, last_merit = damping.active, merit
        starts_damping = damping.starts(fit.error)
        expected_error = 0.0 if damping.active else fit.error * (0.3 if len(rounds) > 1 else 1)
        if solution.converged and exact and point is wanted and (truthful or steady):
            settled = not plan.goes_on(problem, solution, flows, cost, may_raise=not boxed)
            damping, starts_damping, last_merit, expected_error = Damping(), False, math.inf, 0.0
        out_of_work = used + solution.iterations >= settings.max_iterations or final.overdue()
        if settled or out_of_work or not solution.converged or len(rounds) == _MOST_ROUNDS:
            break
        if starts_damping:
            point, flows = _carried(case, previous, previous.toward(point, 0.5))
            damping.centre(market, flows)

    if boxed:  # the solver's own gap is for the box
        certifier = Certifier(problem)
        standing = certifier.evaluate(solution.dispatch, solution.duals, stop)
        rounds[-1] = replace(
            rounds[-1], gap=certifier.gap(standing, solution.duals, solution.dispatch)
        )
        note(
            "trust_region_active",
            "relinearising cycled and had to be damped, so the gap may be above the one asked for",
        )
    if settled:
        plan.explain(cost, flows)
    else:
        for candidate in (point, idle):
            repaired = physical(given, candidate)
            best.append((repaired, case.flows(repaired)))
        point, flows = min(best, key=merit_eur)
    if confirm:
        flows = confirmed(case, point, flows)
    status = "not_converged"
    if settled and (flows.keeps_limits or plan.proven):
        status = "feasible" if flows.keeps_limits else "infeasible"
    return Outcome(status, point, before, flows, (problem, solution), rounds, history)
