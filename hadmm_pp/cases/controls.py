"""A schedule for what the grid's own controls then do.

A convex solve needs their positions held, and its schedule moves them. So each is judged by AC
power flow with the controls acting, and the next one is made for the positions that they took.
Where that does not end on a schedule that keeps the limits, the limits are narrowed by what the
controls add, or the stores are kept from tripping them, or trip them ahead of a violation.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.control_trials import (
    Solved,
    Trial,
    best_of,
    narrowed,
    pinned,
    violation_by_step,
)
from hadmm_pp.circuit.plant import Change, unchanged
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.physical import physical
from hadmm_pp.engine.taps import WORTH_A_SOLVE, violation_norm
from hadmm_pp.grid.series import is_stepped
from hadmm_pp.model import clock
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect, note, repeat
from hadmm_pp.model.termination import Termination

# Schedules a case whose controls are held, with its plant changed, from a start if there is one.
Solve = Callable[[Case, Change, Dispatch | None], Outcome]

_MOST_FOLLOWED = 6  # solves in a row, each at the positions of the one before
_NARROWINGS = (1, 1, 2, 4)  # in turn, the multiple of a remaining violation that is added
_MOST_AVOIDED = 4  # solves, each with the stores pinned at more steps
_BISECTIONS = 3
_TRIPS = (0.5, -0.5, 1.0, -1.0)  # the shares of full charging that are tried, to trip a control


class ControlSearch:
    """Schedules a case that has controls. `started` is when its time limit began to count."""

    def __init__(self, case: Case, solve: Solve, started: float | None = None) -> None:
        self._case, self._solve_held, self._market = case, solve, case.fleet.market
        self._deadline = clock.deadline(case.settings.time_limit_s, started)
        self._worth_eur = WORTH_A_SOLVE * self._market.turnover_eur
        self._solved, self._trials = list[Solved](), list[Trial]()

    def schedule(self, start: Dispatch | None = None) -> Outcome:
        """The best schedule that is found. Its `before` is at the `start`, or with idle devices."""
        first = self._case.fleet.idle if start is None else start
        before = self._case.settled(first)
        self._follow(before, unchanged, start)
        if self._best.violation:
            self._judge(self._best.solved, physical(self._market, self._case.fleet.idle))
        if self._best.violation:
            self._trip()
        if self._best.violation and not self._proof(anchor := self._best) and not self._stopped():
            self._solve(self._held(anchor), unchanged, anchor.dispatch)
            best = anchor if self._best.violation else self._best
        else:
            best = self._best
        if not best.violation:
            best = self._cheapest_between(best)
        assert before.controls is not None
        outcome = self._outcome(best)
        return replace(
            outcome, before=before.flows(first), controls=(before.controls, best.controls)
        )

    @property
    def _best(self) -> Trial:
        return best_of(self._trials)

    def _stopped(self) -> Termination | None:
        """Why the search may not go on, if the user or a limit on the work has ended it."""
        if interrupted():
            return Termination.INTERRUPTED
        if clock.now() > self._deadline:
            return Termination.TIME_LIMIT
        spent = any(s.outcome.termination is Termination.ITERATION_LIMIT for s in self._solved)
        return Termination.ITERATION_LIMIT if spent else None

    def _held(self, trial: Trial) -> Case:
        return self._case.settled(trial.dispatch, trial.controls)

    def _solve(self, held: Case, change: Change, start: Dispatch | None) -> Trial:
        """Schedule at held positions. Where the controls then fail, step back towards the start."""
        with collect(quiet=True) as notes:
            outcome = self._solve_held(held, change, start)
        cost = held.plant.objective_eur(outcome.dispatch, outcome.after) + outcome.taps_eur
        origin = self._case.fleet.idle if start is None else start
        solved = Solved(
            held=held, origin=origin, change=change, outcome=outcome, notes=notes, cost_eur=cost
        )
        self._solved.append(solved)
        for share in (1.0, 0.5, 0.25):
            dispatch = outcome.dispatch
            if share < 1:
                dispatch = physical(self._market, origin.toward(dispatch, share))
            if trial := self._judge(solved, dispatch):
                return trial
        return self._judged(solved, physical(self._market, origin))

    def _judge(self, solved: Solved, dispatch: Dispatch) -> Trial | None:
        """A further trial, unless the power flow or the controls do not converge."""
        with suppress(PowerFlowError):
            return self._judged(solved, dispatch)
        return None

    def _judged(self, solved: Solved, dispatch: Dispatch) -> Trial:
        case = self._case.positioned(solved.outcome.taps).settled(dispatch)
        flows, violation = case.flows(dispatch), 0.0
        if not case.plant.keeps_limits(dispatch, flows):
            by_step = violation_by_step(case.fleet.market, dispatch, flows)
            violation = float(by_step.sum()) + TOLERANCE
        assert case.controls is not None
        trial = Trial(
            solved=solved,
            dispatch=dispatch,
            controls=case.controls,
            flows=flows,
            violation=violation,
            cost_eur=case.plant.objective_eur(dispatch, flows) + solved.outcome.taps_eur,
        )
        self._trials.append(trial)
        return trial

    def _solved_at(self, controls: pd.DataFrame, change: Change) -> Solved | None:
        same = (s for s in self._solved if s.change is change and controls.equals(s.held.controls))
        return next(same, None)

    def _follow(self, held: Case, change: Change, start: Dispatch | None) -> None:
        """Solve at the positions of the last schedule until they settle or repeat, then narrow."""
        trials = []
        for _ in range(_MOST_FOLLOWED):
            trials.append(trial := self._solve(held, change, start))
            moves_power = abs(trial.cost_eur - trial.solved.cost_eur) > self._worth_eur
            spare = trial.violation or trial.unused_eur(self._market.hours) > self._worth_eur
            if self._stopped() or self._solved_at(trial.controls, change):
                break
            if not moves_power and (trial.is_settled or not spare):
                break
            held, start = self._held(trial), trial.dispatch
        spoiled = [each for each in trials if each.solved.outcome.status == "feasible"]
        for mend in (self._narrow, self._avoid):
            if self._best.violation and spoiled:
                mend(min(spoiled, key=lambda each: each.violation), change)

    def _is_spoiled(self, trial: Trial) -> bool:
        """Whether it is worth mending: only the controls make it violate the grid's limits."""
        is_feasible = trial.solved.outcome.status == "feasible"
        return is_feasible and not (trial.flows.keeps_limits or self._stopped())

    def _narrow(self, trial: Trial, change: Change) -> None:
        """Keep a schedule's positions, and narrow each limit where the controls made it fail."""
        held, above, below = trial.solved.held, *np.zeros((2, *trial.flows.values.shape))
        for multiple in _NARROWINGS:
            if not self._is_spoiled(trial):
                return
            flows, limits = trial.flows, trial.flows.circuit.limits
            unused, violated = -trial.solved.outcome.after.violation, flows.violation > 0
            excess = np.where(
                violated, multiple * (flows.violation.clip(0) + TOLERANCE) + unused, 0
            )
            is_high = flows.values * limits.unit[:, None] > flows.operation.band.middle
            # The band of a current is a disc, which can only shrink from all sides.
            above = above + excess * is_high
            below = below + excess * (~is_high | ~limits.signed[:, None])
            trial = self._solve(held, partial(narrowed, above, below, change), trial.dispatch)

    def _avoid(self, trial: Trial, change: Change) -> None:
        """Keep a schedule's positions, and the stores as they were wherever they moved a tap."""
        held, origin = trial.solved.held, trial.solved.origin
        steps = np.zeros(self._market.steps, bool)
        for _ in range(_MOST_AVOIDED):
            off = (trial.controls - held.controls).loc[:, is_stepped].to_numpy().round()
            trips = (np.diff(off, axis=0, prepend=0) * off > 0).any(axis=1)
            if not (self._is_spoiled(trial) and (trips & ~steps).any()):
                return
            steps = steps | trips
            trial = self._solve(held, partial(pinned, steps, origin.store_mw, change), origin)

    def _trip(self) -> None:
        """Move the stores just before each violation, and go on from there if the controls help."""
        best = best_of(each for each in self._trials if each.solved.change is unchanged)
        stores = self._market.stores
        violated = violation_norm(best.flows) > 0
        steps = np.append(violated[1:], False) & ~violated
        for share in _TRIPS:
            if self._stopped() or not (self._best.violation and steps.any() and len(stores)):
                return
            power = abs(share) * (stores.max_mw if share > 0 else stores.min_mw)
            moved = replace(best.dispatch, store_mw=np.where(steps, power, best.dispatch.store_mw))
            trial = self._judge(best.solved, physical(self._market, moved))
            if not trial or violation_norm(trial.flows)[steps].any():
                continue
            with suppress(PowerFlowError):
                held = self._held(trial).positioned(best.solved.outcome.taps)
                if violation_norm(held.flows(best.dispatch))[violated].sum() < 0.9 * best.violation:
                    pin = partial(pinned, steps, trial.dispatch.store_mw, unchanged)
                    self._follow(self._held(trial), pin, trial.dispatch)

    def _cheapest_between(self, best: Trial) -> Trial:
        """Bisect between a schedule that keeps the limits and the nearest that is cheaper."""
        cheaper = [
            each
            for each in self._trials
            if each.cost_eur < best.cost_eur - self._worth_eur
            and each.solved.outcome.status == "feasible"
        ]
        if not cheaper or best.is_settled:
            return best
        beyond = min(cheaper, key=lambda each: each.violation).dispatch
        for _ in range(_BISECTIONS):
            middle = physical(self._market, best.dispatch.toward(beyond, 0.5))
            trial = None if self._stopped() else self._judge(best.solved, middle)
            best, beyond = (trial, beyond) if trial and trial.beats(best) else (best, middle)
        return best

    def _proof(self, trial: Trial) -> Solved | None:
        """The solve that proves the limits out of reach at a trial's own positions."""
        solved = self._solved_at(trial.controls, unchanged)
        if not solved and trial.solved.change is unchanged and trial.is_settled:
            solved = trial.solved
        return solved if solved and solved.outcome.status == "infeasible" else None

    def _outcome(self, best: Trial) -> Outcome:
        """With the verdict, whose notes it states."""
        solved, reason = best.solved, best.solved.outcome.termination
        if best.violation and (proof := self._proof(best)):
            reason = proof.outcome.termination
            repeat(proof.notes)
            note(
                "controls_not_ruled_out",
                "the proof holds for the positions that the grid's controls take under this "
                "schedule. No schedule was found that moves them to better ones, but one may exist",
                caveat="at the positions that the grid's controls take: others are not ruled out",
            )
        elif solved.outcome.status == "not_converged":
            repeat(solved.notes)
        else:
            repeat(each for each in solved.notes if not (best.violation or each.caveat))
            if best.violation:
                reason = self._stopped() or Termination.CONTROLS_UNSETTLED
            elif solved.outcome.status == "feasible":
                repeat(solved.notes)
            else:
                reason = Termination.OPTIMAL
        note(
            "controls_act",
            "the grid's own controls act, and the gap holds for positions that they took: a "
            "schedule that moves them to others may be cheaper",
        )
        outcome, last = solved.outcome, solved.outcome.last
        gap = outcome.gap + max(best.cost_eur - solved.cost_eur, 0) / self._market.turnover_eur
        if outcome.status == "infeasible" and not best.violation:
            gap, last = math.nan, None  # they are those of the penalty on violations
        if last:  # the model's error, without that of the positions
            last = replace(
                last, predicted=last.predicted + best.flows.values - outcome.after.values
            )
        assert reason
        return replace(
            outcome,
            status=reason.status,
            termination=reason,
            dispatch=best.dispatch,
            after=best.flows,
            last=last,
            gap=gap,
        )


def with_controls(
    case: Case, solve: Solve, started: float | None = None, start: Dispatch | None = None
) -> Outcome:
    """The schedule of any case: by one solve, or by a search if its grid has controls."""
    if not case.has_controls:
        return solve(case, unchanged, start)
    return ControlSearch(case, solve, started).schedule(start)
