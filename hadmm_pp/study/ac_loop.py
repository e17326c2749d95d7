"""Linearise, solve, run AC power flow, and repeat until the linear model tells the truth.

Once it does, the loop tightens the problem if it has to, and goes on warm:

1. batteries under a power factor get their directions, and with them reactive power;
2. the penalty rises while a violation remains that the duals do not prove unavoidable;
3. stores that waste energy get their directions fixed, and idle steps then try the other one.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hadmm_pp.grid.linearize import linearize, values_of
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Check, Market, Problem, Solution, Solver, Stop
from hadmm_pp.solve import directions
from hadmm_pp.solve.certificate import unavoidable_eur
from hadmm_pp.solve.inverter_step import InverterStep
from hadmm_pp.solve.response import Response
from hadmm_pp.study.case import Case

Progress = Callable[[int, Check], None]

_MOST_ROUNDS = 60
_FIRST_PENALTY = 1000.0  # for each pu of violation, in multiples of the hourly turnover
_MOST_RAISES = 5  # of the penalty, tenfold each
_PROVEN = 0.98  # the share of a violation's cost that must be shown to be unavoidable
_MOST_FLIPS = 3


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


def first_penalty(market: Market) -> float:
    return _FIRST_PENALTY * market.turnover_eur / (market.hours * len(market.buy))


def physical(market: Market, dispatch: Dispatch) -> Dispatch:
    """The nearest dispatch that keeps every device's own bounds exactly."""
    store = directions.nearest_physical(market.stores, dispatch.store_mw)
    reactive = InverterStep(market.inverters).fit(
        store, dispatch.inverter_mw, dispatch.inverter_mvar
    )
    return Dispatch(store, dispatch.inverter_mw, reactive)


class _Tightening:
    """The market and penalty of the next round, and the decision to go on."""

    def __init__(self, case: Case) -> None:
        self._free = self.market = case.fleet.market
        self.penalty, self._gap = first_penalty(self.market), case.settings.gap
        inverters = self.market.inverters
        self._unsided = (inverters.store >= 0) & np.isfinite(inverters.q_ratio)
        self._raises = self._flips = 0
        self._last_eur = math.inf
        self.relaxed: tuple[float, bool] | None = None  # cost and verdict before any fixing
        self.proven = False

    def goes_on(self, problem: Problem, solution: Solution, flows: Flows, cost_eur: float) -> bool:
        market, dispatch = self.market, solution.dispatch
        if self._unsided.any():
            return self._take_sides(dispatch)
        violation = problem.violation_eur(flows.excess - TOLERANCE)
        if not flows.keeps_limits:
            unavoidable = unavoidable_eur(problem, solution.duals, dispatch)
            self.proven = unavoidable > 0
            if unavoidable < _PROVEN * violation and self._raises < _MOST_RAISES:
                self.penalty, self._raises = 10 * self.penalty, self._raises + 1
                return True
        if (wasting := directions.wasting(market.stores, dispatch.store_mw)).any():
            self.relaxed = self.relaxed or (cost_eur, flows.keeps_limits)
            stores = directions.fix_directions(market.stores, dispatch.store_mw, wasting)
            self.market = replace(market, stores=stores)
            return True
        if not self.relaxed or self._flips == _MOST_FLIPS:
            return False
        # Flipping helps only where the relaxation did clearly better, and only while it gains.
        worth = 10 * self._gap * market.turnover_eur
        lost = cost_eur - self.relaxed[0] > worth if flows.keeps_limits else self.relaxed[1]
        if not lost or self._last_eur - (cost_eur + violation) < worth:
            return False
        self._flips, self._last_eur = self._flips + 1, cost_eur + violation
        stores = directions.flip_idle(market.stores, self._free.stores, dispatch.store_mw)
        self.market = replace(market, stores=stores)
        return True

    def _take_sides(self, dispatch: Dispatch) -> bool:
        market, inverters = self.market, self.market.inverters
        power, store = physical(market, dispatch).store_mw, inverters.store[self._unsided]
        by_store, side = np.zeros_like(power), inverters.side.copy()
        span = market.stores.max_mw - market.stores.min_mw
        side[self._unsided] = by_store[store] = (np.sign(power) * (abs(power) > 1e-3 * span))[store]
        stores = directions.restrict(market.stores, by_store)
        self._free = self.market = replace(
            market, stores=stores, inverters=replace(inverters, side=side)
        )
        self._unsided[:] = False
        return True


def _carried(case: Case, last: Dispatch, wanted: Dispatch) -> tuple[Dispatch, Flows]:
    """The flows of a dispatch, stepping back towards the last one if the grid cannot carry it."""
    for _ in range(8):
        try:
            return wanted, case.flows(wanted)
        except PowerFlowError:
            wanted = last.toward(wanted, 0.5)
    return wanted, case.flows(wanted)


def confirmed(case: Case, dispatch: Dispatch, flows: Flows) -> Flows:
    """These flows, if plain `runpp` agrees at their worst steps; otherwise its own."""
    nodes = case.network.nodes
    parts = (flows.excess[:nodes], flows.excess[nodes:])
    worst = {int(part.max(axis=0).argmax()) for part in parts if len(part)}
    if case.powerflow.confirms(case.fleet.dispatched(dispatch), flows, worst):
        return flows
    raise PowerFlowError(
        f"plain runpp disagrees with the grid's own admittances at step {min(worst)} or "
        f"{max(worst)}, so no verdict can be trusted: check the net's power-flow options"
    )


def ac_loop(
    case: Case,
    solver: Solver,
    *,
    started: float | None = None,
    progress: Progress | None = None,
    start: Dispatch | None = None,
    confirm: bool = True,
) -> Outcome:
    """Schedule a case. The first linearisation is at `start`, or with the devices uncontrolled.

    Without `confirm`, the check of the worst steps by plain `runpp` is left to the caller.
    """
    settings, nodes, idle = case.settings, case.network.nodes, case.fleet.idle
    limit = math.inf if settings.time_limit_s is None else settings.time_limit_s
    final = Stop(settings.gap, deadline=(started or time.monotonic()) + limit)
    before = case.flows(idle)
    point, flows = (idle, before) if start is None else _carried(case, idle, start)
    plan, rounds, history = _Tightening(case), list[Round](), list[Check]()
    best: list[tuple[Dispatch, Flows]] = []
    # There is no use in solving a model much more exactly than it matches the grid.
    expected_error, last_merit, stalls, settled = 0.2 * flows.excess.max(), math.inf, 0, False

    def merit_eur(candidate: tuple[Dispatch, Flows]) -> float:
        return case.objective_eur(candidate[0]) + problem.violation_eur(
            candidate[1].excess - TOLERANCE
        )

    def report(check: Check) -> None:
        history.append(replace(check, iteration=used + check.iteration))
        if progress:
            progress(len(rounds) + 1, history[-1])

    while True:
        market, used = plan.market, sum(r.iterations for r in rounds)
        problem = Problem(market, linearize(flows, market.node_power(point, nodes)), plan.penalty)
        ease = float(np.clip(0.2 * expected_error / final.excess, 1, 100))
        left = int(settings.max_iterations) - used
        stop = Stop(final.gap * ease, final.excess * ease, left, final.deadline, report)
        solution = solver.solve(problem, stop)

        wasteful = directions.wasting(market.stores, solution.dispatch.store_mw).any()
        wanted = solution.dispatch if wasteful else physical(market, solution.dispatch)
        previous = point
        point, flows = _carried(case, point, wanted)
        readings = Response(problem.grid).readings(market.node_power(point, nodes))
        predicted, off = (
            problem.grid.excess(readings),
            abs(values_of(case.network, readings) - flows.values),
        )
        cost = case.objective_eur(point)
        errors = off[:nodes].max(), off[nodes:].max(initial=0)
        rounds.append(Round(solution.iterations, solution.gap, cost, flows.excess.max(), *errors))
        if not wasteful and point is wanted:
            best = [min([*best, (point, flows)], key=merit_eur)]

        near = np.maximum(predicted, flows.excess) > -TOLERANCE
        error, duals = abs(predicted[near] - flows.excess[near]).max(initial=0), solution.duals
        binding = (duals.row, duals.step)
        at_stake = market.hours * abs(duals.limit) @ abs(predicted[binding] - flows.excess[binding])
        merit = merit_eur((point, flows))
        allowed = final.gap * (market.turnover_eur + merit - cost)
        exact = ease == 1 or (solution.gap <= final.gap and predicted.max() <= final.excess)
        truthful = error <= TOLERANCE / 2 and at_stake <= allowed
        steady = abs(merit - last_merit) <= allowed and (
            flows.keeps_limits or predicted.max() > TOLERANCE
        )
        if solution.converged and exact and point is wanted and (truthful or steady):
            settled = not plan.goes_on(problem, solution, flows, cost)
            merit, error, stalls = math.inf, 0.0, 0
        elif len(rounds) > 1 and error > max(0.7 * expected_error, TOLERANCE / 2):
            stalls += 1
        out_of_work = used + solution.iterations >= settings.max_iterations or final.overdue()
        if settled or out_of_work or not solution.converged or len(rounds) == _MOST_ROUNDS:
            break
        if stalls >= 3:  # the linearisation is cycling, so move it only halfway
            point, flows = _carried(case, previous, previous.toward(point, 0.5))
        expected_error, last_merit = error * (stalls < 3) * (0.3 if len(rounds) > 1 else 1), merit

    if not settled:
        for candidate in (point, idle):
            repaired = physical(case.fleet.market, candidate)
            best.append((repaired, case.flows(repaired)))
        point, flows = min(best, key=merit_eur)
    if confirm:
        flows = confirmed(case, point, flows)
    status = "not_converged"
    if settled and (flows.keeps_limits or plan.proven):
        status = "feasible" if flows.keeps_limits else "infeasible"
    if settled and plan.relaxed:
        _note_directions(plan.relaxed, cost, flows, allowed)
    return Outcome(status, point, before, flows, (problem, solution), rounds, history)


def _note_directions(
    relaxed: tuple[float, bool], cost: float, flows: Flows, allowed: float
) -> None:
    fixed = "wasting energy would pay, so some stores' directions were fixed step by step"
    if flows.keeps_limits:
        most = max(cost - relaxed[0], 0) + allowed
        note(f"{fixed}. The gap is for those directions; others could save at most {most:.3g} EUR")
    elif relaxed[1]:
        note(f"{fixed}. Batteries that cycle against each other might keep the limits")
    else:
        note(f"{fixed}. Even with such waste the limits cannot be kept")
