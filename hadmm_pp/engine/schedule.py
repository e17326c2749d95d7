"""The schedule of a plant's devices and its verdict, whatever ends the search."""

from hadmm_pp.circuit.plant import Plant
from hadmm_pp.engine.history import Progress
from hadmm_pp.engine.iterate import Iterate, Step
from hadmm_pp.engine.modes import Modes
from hadmm_pp.engine.outcome import LastModel, Outcome
from hadmm_pp.engine.physical import physical
from hadmm_pp.engine.premium import minimise_with_premium
from hadmm_pp.engine.reactive import least_reactive
from hadmm_pp.engine.step import SequentialConvex, Stopped
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Solver
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination


def schedule_devices(
    plant: Plant,
    solver: Solver,
    settings: Settings,
    *,
    start: Dispatch | None = None,
    started: float | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Run the AC loop on a plant, or on one part of it in step with the others.

    Args:
        start: The dispatch of the first linearisation. By default the devices are uncontrolled.
        started: The `clock.now` from which the time limit counts.
    """
    rounds = SequentialConvex(plant, solver, settings, started, progress)
    first = rounds.iterate(plant.idle) if start is None else rounds.iterate(start, plant.idle)
    first_voltage = first.flows_in(plant).voltage
    step, best, reason = _searched(Modes(rounds), first)
    gap, gap_eur = rounds.claimed(step)
    if step.gap > settings.gap and reason is Termination.OPTIMAL and not settings.own_subtree:
        without = f": the gap without that limit is {gap:.1e}, or {gap_eur:.2g} {settings.currency}"
        note(
            "trust_region_active",
            "the schedule changed with each linearisation, so the last AC rounds were limited to "
            f"small changes. A better one may exist{without * plant.market.certifiable}",
        )
    is_wanted = reason.status != "not_converged" and not settings.stop_when_kept
    if settings.reactive and not plant.market.loss_price and is_wanted:
        best = least_reactive(plant, best)
    after, duals = best.flows_in(plant), step.solution.duals
    predicted = rounds.predict(rounds.problem_of(step), best.dispatch, after)[0]
    rounds.free_model()
    return Outcome(
        status=reason.status,
        dispatch=best.dispatch,
        before=plant.with_voltages(first.dispatch, first_voltage),
        after=after,
        rounds=rounds.log,
        history=rounds.history.rows,
        last=LastModel(duals.row, duals.step, duals.limit, duals.system, predicted),
        termination=reason,
        gap=gap,
        gap_eur=gap_eur,
    )


def _searched(modes: Modes, first: Iterate) -> tuple[Step, Iterate, Termination]:
    """The last step, the best physical iterate, and why the search ended."""
    rounds, market, idle = modes.rounds, modes.rounds.plant.market, modes.rounds.plant.idle
    try:
        step = (
            minimise_with_premium(modes, first) if market.premium else modes.choose(market, first)
        )
    except Stopped as stopped:
        reason = stopped.reason
    else:
        verdict = Termination.OPTIMAL if step.trial.keeps_limits else modes.proof
        assert verdict
        if verdict.status == "infeasible" and not market.certifiable:
            verdict = Termination.UNDECIDED
        if not step.trial.physical:  # it stopped at a proof
            return step, rounds.iterate(physical(market, step.trial.dispatch), idle), verdict
        return step, step.trial, verdict
    assert rounds.last
    for candidate in (rounds.last.trial.dispatch, idle):
        rounds.keep_if_best(rounds.iterate(physical(market, candidate), idle))
    assert rounds.best
    proof = modes.proof if market.certifiable else None
    if proof and not rounds.best.keeps_limits and reason is not Termination.INTERRUPTED:
        note(
            "schedule_unfinished",
            f"the limits were proven impossible to keep, and then {reason.verdict}",
            caveat="the run stopped early, so a schedule may exist that violates them less",
        )
        reason = proof
    return rounds.last, rounds.best, reason
