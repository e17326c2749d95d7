"""From a start to a schedule and its verdict, whatever ends the search (`continuation`)."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.engine.continuation import Continuation
from hadmm_pp.engine.modes import physical
from hadmm_pp.engine.part import Part
from hadmm_pp.engine.premium import minimise_with_premium
from hadmm_pp.engine.reactive import least_reactive
from hadmm_pp.engine.scp import Progress, Round, SequentialConvex, Stopped
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.grid.values import Values
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Check, Solver
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination


@dataclass(frozen=True)
class Task:
    """What to search for. `start` is the dispatch of the first linearisation, if not `idle`."""

    market: Market
    settings: Settings
    idle: Dispatch
    start: Dispatch | None


@dataclass(frozen=True)
class LastModel:
    """What the last linear problem says of a schedule.

    `predicted` stands for `Flows.by_element`. `row`, `step`, `limit` and `system` are the
    solution's `Duals`, and `violation` is the AC violation at each of those limits.
    """

    row: Ints
    step: Ints
    limit: Complexes
    system: Floats
    violation: Floats
    predicted: Values


def priced_steps(step: Ints, limit: Complexes, steps: int, loss_price: float) -> Ints:
    """Those at which the grid adds to a nodal price, under the duals of a `LastModel`."""
    return np.arange(steps) if loss_price else np.unique(step[limit != 0])


@dataclass(frozen=True)
class Outcome:
    """`dispatch` is physical and `after` are its flows. `before` are those at the start.

    `last` and `termination` are None for a dispatch that is no one problem's solution. `taps` are
    the positions that were chosen, as setpoints, and `taps_eur` is the cost of their moves.
    """

    status: str
    dispatch: Dispatch
    before: Flows
    after: Flows
    last: LastModel | None
    rounds: list[Round]
    history: list[Check]
    termination: Termination | None = None
    gap: float = math.nan
    taps: pd.DataFrame | None = None
    taps_eur: float = 0.0


def search(
    part: Part,
    task: Task,
    solver: Solver,
    started: float | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Run the AC loop on a case, or on one of its parts in step with the others."""
    market, settings, idle = task.market, task.settings, task.idle
    scp = SequentialConvex(part, market, settings, solver, started, progress)
    first = scp.iterate(idle) if task.start is None else scp.iterate(task.start, idle)
    first_voltage, continuation = first.flows.voltage, Continuation(scp, market, settings)
    try:
        if market.premium:
            step = minimise_with_premium(scp, market, first, continuation, settings)
        else:
            step = continuation.run(market, first)
        found = step.trial
        reason = Termination.OPTIMAL if found.keeps_limits else continuation.proof
    except Stopped as stopped:
        assert scp.last
        step, reason = scp.last, stopped.reason
        for candidate in (step.trial.dispatch, idle):
            scp.keep_if_best(scp.iterate(physical(market, candidate), idle))
        assert scp.best
        found = scp.best
        if continuation.proof and not found.keeps_limits and reason is not Termination.INTERRUPTED:
            note(
                "schedule_unfinished",
                f"the limits were proven impossible to keep, and then {reason.verdict}",
                caveat="the run stopped early, so a schedule may exist that violates them less",
            )
            reason = continuation.proof
    assert reason
    if step.gap > settings.gap and reason is Termination.OPTIMAL and not settings.own_subtree:
        note(
            "trust_region_active",
            "the schedule changed with each linearisation, so the last AC rounds were limited to "
            f"small changes. A better one may exist: the gap without that limit is {step.gap:.1e}",
        )
    if settings.reactive and not market.loss_price and reason.status != "not_converged":
        found = least_reactive(part, market, found)
    duals, by_row = step.solution.duals, scp.predict(step.problem, found)[0]
    step.model.release()
    predicted = Values.of_rows(found.flows.network, found.flows.time, by_row)
    rows, at = np.unique(duals.row, return_inverse=True)
    violation = found.flows.violation_of(rows)[at, duals.step]
    return Outcome(
        reason.status,
        found.dispatch,
        part.with_voltages(first.dispatch, first_voltage),
        found.flows,
        LastModel(duals.row, duals.step, duals.limit, duals.system, violation, predicted),
        scp.rounds,
        scp.history,
        reason,
        step.gap,
    )
