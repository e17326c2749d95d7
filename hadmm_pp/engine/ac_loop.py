"""From a case to a schedule and its verdict, whatever ends the search (`continuation`)."""

import math
from dataclasses import dataclass

import pandas as pd

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.continuation import Continuation
from hadmm_pp.engine.modes import physical
from hadmm_pp.engine.premium import minimise_with_premium
from hadmm_pp.engine.reactive import least_reactive
from hadmm_pp.engine.scp import (
    Progress,
    Round,
    SequentialConvex,
    Stopped,
)
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Check, Problem, Solution, Solver
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination


@dataclass(frozen=True)
class Outcome:
    """`dispatch` is physical and `after` are its flows. `before` are those at the start.

    `last` is the last linear problem and its solution, or None for a dispatch that is no one
    problem's solution. `termination` is None for such a dispatch too. `taps` are the positions
    that were chosen, as setpoints, and `taps_eur` is the cost of their moves.
    """

    status: str
    dispatch: Dispatch
    before: Flows
    after: Flows
    last: tuple[Problem, Solution] | None
    rounds: list[Round]
    history: list[Check]
    termination: Termination | None = None
    gap: float = math.nan
    taps: pd.DataFrame | None = None
    taps_eur: float = 0.0


def confirmed(case: Case, dispatch: Dispatch, flows: Flows) -> Flows:
    """These flows, once plain `runpp` agrees at their worst steps."""
    worst = flows.worst_steps()
    if case.powerflow.confirms(case.fleet.dispatched(dispatch), flows, worst):
        return flows
    raise PowerFlowError(
        f"pandapower's runpp disagrees with the batch power flow at step {min(worst)} or "
        f"{max(worst)}, so no verdict can be trusted: check the net's power-flow options"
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
    confirm: bool = True,
) -> Outcome:
    """Schedule a case.

    Args:
        market: Other costs and bounds for the case's devices.
        settings: Other settings than the case's.
        started: The `clock.now` from which the time limit counts.
        start: The dispatch of the first linearisation. By default the devices are uncontrolled.
        confirm: Whether to check the worst steps by plain `runpp`.
    """
    market, settings, idle = market or case.fleet.market, settings or case.settings, case.fleet.idle
    scp = SequentialConvex(case, market, settings, solver, started, progress)
    first = scp.iterate(idle) if start is None else scp.iterate(start, idle)
    continuation = Continuation(scp, market, settings)
    try:
        if market.premium:
            step = minimise_with_premium(scp, market, first, continuation, settings.gap)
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
            )
            reason = continuation.proof
    assert reason
    if step.gap > settings.gap and reason is Termination.OPTIMAL:
        note(
            "trust_region_active",
            "the schedule changed with each linearisation, so the last AC rounds were limited to "
            f"small changes. A better one may exist: the gap without that limit is {step.gap:.1e}",
        )
    if settings.reactive and not market.loss_price and reason.status != "not_converged":
        found = least_reactive(case, market, found)
    flows = confirmed(case, found.dispatch, found.flows) if confirm else found.flows
    last = step.problem, step.solution
    return Outcome(
        reason.status,
        found.dispatch,
        first.flows,
        flows,
        last,
        scp.rounds,
        scp.history,
        reason,
        step.gap,
    )
