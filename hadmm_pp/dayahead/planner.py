"""One plan for a day that is not known, within limits that are narrowed by what past days show.

The margins follow from a plan, since its caps and the grid's curvature change how much the days
differ. So plan and margins are found in turn, as in Roald and Andersson 2018, "Chance-constrained
AC optimal power flow: reformulations and efficient algorithms".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.dayahead.calibration import Errors, Outlook
from hadmm_pp.dayahead.caps import Caps
from hadmm_pp.dayahead.margins import Margins, sides
from hadmm_pp.dayahead.past import Past
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.keywords import named
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import Note, collect, note, repeat
from hadmm_pp.model.termination import Termination

_MOST_ROUNDS = 10
_CUSHION = 0.02  # added to the multiple for each plan that fails, so that the rounds end
_PRESSED = 0.2  # a side whose reserve is within this of the multiple is taken to bind
_STEADY = 0.03  # a change of the curtailed energy, as a share, that is worth no further round
_BISECTIONS = 5
_LOOSE = 0.9  # the crowding that is aimed for where the margins would close a band
_LOWEST = -2.0  # multiple, at which a margin is all but gone
_BEYOND = 0.5  # the most by which a step's multiple exceeds the weakest step's, or zero


@dataclass(frozen=True, kw_only=True)
class DayAhead(Scheduler):
    """Schedules cases on the day of a `past`, for its confidence."""

    past: Past

    def schedule(self, case: Case) -> Outcome:
        return _Search(case, self.past, self).plan()


@dataclass(frozen=True, kw_only=True)
class _Trial:
    """A dispatch of the planned case, and what the recent days make of it.

    Attributes:
        flows: Its own, in which it has the violations `planned`.
        forecast: Its violations on the forecast.
        excess: Its worst violation on each recent day.
    """

    dispatch: Dispatch
    taps: pd.DataFrame | None
    setpoints: pd.DataFrame
    flows: Flows
    planned: Floats
    forecast: Floats
    outlook: Outlook
    excess: Floats


@dataclass(frozen=True, kw_only=True)
class _Plan:
    """A solve within margins.

    Attributes:
        scores: As in `Errors`, for its reserve.
        holds: Whether they show the confidence, and the forecast keeps the limits.
        is_proven: Whether the margins are proven to be out of reach.
    """

    trial: _Trial
    outcome: Outcome
    notes: list[Note]
    scores: Floats
    holds: bool
    is_proven: bool


class _Search:
    def __init__(self, case: Case, past: Past, scheduler: Scheduler) -> None:
        self._case, self._past, self._scheduler = case, past, scheduler
        self._recent = past.recent()
        with collect(quiet=True):
            self._caps = Caps(case, self._recent)
        self._errors = self._errors_under(self._caps.setpoints(self._caps.case.fleet.idle, None))

    def _errors_under(self, setpoints: pd.DataFrame) -> Errors:
        past = self._past
        return Errors(past.measured().violations(self._case, setpoints), past.lead, past.confidence)

    def plan(self) -> Outcome:
        plans, reason = self._settled(self._judged(self._caps.case.fleet.idle, None))
        if reason is Termination.CONFIDENT and self._caps.even_out(plans[-1].trial.dispatch):
            plans += self._settled(plans[-1].trial)[0]
        holding = [each for each in plans if each.holds and each.outcome.status != "not_converged"]
        if not holding:
            return self._outcome(plans[-1], reason)
        best = min(holding, key=self._expected_eur) if len(holding) > 1 else holding[0]
        return self._outcome(best, Termination.CONFIDENT)

    def _expected_eur(self, plan: _Plan) -> float:
        dispatch = self._caps.as_forecast(plan.trial.dispatch)
        mean_eur = self._recent.objective_eur(self._case, plan.trial.setpoints, dispatch)
        return mean_eur + plan.outcome.taps_eur

    def _settled(self, trial: _Trial) -> tuple[list[_Plan], Termination]:
        """Plans and margins in turn from a start, and why that ended."""
        plans = list[_Plan]()
        pressed = trial.outlook.reserve < _PRESSED
        multiple = self._multiple(trial, pressed)
        for _ in range(_MOST_ROUNDS):
            used = multiple + _CUSHION * (1 + sum(not each.holds for each in plans))
            plans.append(plan := self._solved(self._opened(trial, used), used))
            trial = plan.trial
            if plan.outcome.status == "not_converged":
                return plans, plan.outcome.termination or Termination.UNDECIDED
            pressed |= trial.outlook.reserve < used + _PRESSED
            multiple = self._multiple(trial, pressed)
            is_out_of_reach = plan.is_proven and abs(multiple - used) < _PRESSED
            if (plan.holds or is_out_of_reach) and _caps_are_steady(plans):
                return (
                    plans,
                    Termination.CONFIDENT if plan.holds else Termination.PROVEN_FOR_MARGINS,
                )
        return plans, Termination.MARGINS_UNSETTLED

    def _multiple(self, trial: _Trial, pressed: Bools) -> float:
        return self._errors.multiple(np.where(pressed, -np.inf, trial.outlook.reserve))

    def _judged(self, dispatch: Dispatch, taps: pd.DataFrame | None) -> _Trial:
        setpoints = self._caps.setpoints(dispatch, taps)
        recent = self._recent.violations(self._case, setpoints)
        flows, planned = _violations(self._caps.case.positioned(taps), dispatch)
        forecast = planned
        if self._caps.case is not self._case:
            forecast = _violations(self._case.positioned(taps), self._caps.as_forecast(dispatch))[1]
        return _Trial(
            dispatch=dispatch,
            taps=taps,
            setpoints=setpoints,
            flows=flows,
            planned=planned,
            forecast=forecast,
            outlook=Outlook.of(recent),
            excess=recent.max(axis=(1, 2)),
        )

    def _margins(self, trial: _Trial, multiple: float | Floats) -> Margins:
        expected = np.maximum(trial.outlook.bound(multiple), trial.forecast)
        return Margins.of(expected - trial.planned, trial.flows, self._case.fleet.market.connection)

    def _opened(self, trial: _Trial, multiple: float) -> _Trial:
        """Where the days differ by more than a band is wide, the least caps that make them fit."""
        caps, closed = self._caps, self._margins(trial, multiple).crowding >= 1
        if not (self._case.settings.curtail and closed.any()):
            return trial

        def crowding(share: Floats) -> Floats:
            lowered = self._judged(caps.lowered(trial.dispatch, share), trial.taps)
            return self._margins(lowered, multiple).crowding

        share = closed * (crowding(closed.astype(float)) < _LOOSE).astype(float)
        if share.any():
            share = _fitting(crowding, share, np.zeros(len(share)), _BISECTIONS)
        dispatch = caps.lowered(trial.dispatch, share)
        caps.least_mw = np.where(share > 0, dispatch.inverter_mw, caps.least_mw)
        return self._judged(dispatch, trial.taps)

    def _within_reach(self, trial: _Trial, multiple: float) -> Floats:
        """For each step, a lower multiple that leaves every band open.

        A day fails at its weakest step, so far more reserve at the others would only cost money.
        """
        steps = np.ones(trial.planned.shape[1])
        fitted = _fitting(
            lambda each: self._margins(trial, each).crowding,
            _LOWEST * steps,
            multiple * steps,
            2 * _BISECTIONS,
        )
        return np.minimum(fitted, max(fitted.min(), 0) + _BEYOND)

    def _solved(self, start: _Trial, multiple: float) -> _Plan:
        caps, margins = self._caps, self._margins(start, multiple)
        if is_closed := margins.crowding.max() >= 1:
            margins = self._margins(start, self._within_reach(start, multiple))
        is_own = caps.case is self._case
        case = caps.case.changed(margins if is_own else lambda p: margins(caps.on_forecast(p)))
        with collect(quiet=True) as notes:
            outcome = self._scheduler.unconfirmed(case, start.dispatch)
        trial = self._judged(outcome.dispatch, outcome.taps)
        if trial.dispatch.inverter_mw.any():  # stores only shift the days, but caps reshape them
            self._errors = self._errors_under(trial.setpoints)
        reserve = trial.outlook.reserve
        return _Plan(
            trial=trial,
            outcome=outcome,
            notes=notes,
            scores=self._errors.scores(reserve),
            holds=self._errors.suffices(reserve) and trial.forecast.max() <= TOLERANCE,
            is_proven=outcome.status == "infeasible" or is_closed,
        )

    def _outcome(self, plan: _Plan, reason: Termination) -> Outcome:
        """A plan as it is on the forecast."""
        repeat(
            each for each in plan.notes if not (plan.holds and plan.outcome.status == "infeasible")
        )
        self._note(plan, reason)
        trial, outcome, idle = plan.trial, plan.outcome, self._case.fleet.idle
        dispatch = self._caps.as_forecast(trial.dispatch)
        before, after = (
            self._case.settled(idle),
            self._case.positioned(trial.taps).settled(dispatch),
        )
        flows = after.flows(dispatch)
        after.confirm(dispatch, flows)
        if last := outcome.last:
            at = last.row, last.step
            last = replace(
                last,
                predicted=last.predicted + flows.values - outcome.after.values,
                margin=outcome.after.violation[at] - flows.violation[at],
            )
        days = pd.Index(self._past.days[-len(trial.excess) :], name="day").astype(str)
        excess = trial.excess.astype(float)
        return replace(
            outcome,
            status=reason.status,
            termination=reason,
            dispatch=dispatch,
            before=before.flows(idle),
            after=flows,
            last=last,
            controls=None if after.controls is None else (before.controls, after.controls),
            setpoints=trial.setpoints,
            recent_days=pd.DataFrame({"holds": excess <= TOLERANCE, "excess": excess}, days),
        )

    def _note(self, plan: _Plan, reason: Termination) -> None:
        past, recent, count = self._past, plan.trial.excess, len(plan.scores)
        held = f"this plan holds on {(recent <= TOLERANCE).sum()} of the last {len(recent)}"
        if len(past.given.intersection(past.columns)):
            held += ", shifted to the given forecast"
        note(
            "confidence",
            f"the margins come from the last {len(recent)} days. With them the plan withstands the "
            f"forecast's errors on {(plan.scores <= 0).sum()} of {count} past days",
            caveat=f"{past.basis(count)}: {held}",
        )
        if reason is Termination.PROVEN_FOR_MARGINS:
            reached = np.floor(100 * (plan.scores <= 0).sum() / (count + 1)) / 100
            if reached >= 0.5 and plan.trial.forecast.max() <= TOLERANCE:
                note(
                    "remedy",
                    f"this plan holds at a lower {named('confidence')}, of {reached:g}",
                    routine=True,
                )


def _fitting(
    crowding: Callable[[Floats], Floats], loose: Floats, tight: Floats, bisections: int
) -> Floats:
    """At each step the value nearest to `tight`, from `loose` on, that leaves the bands open."""
    for _ in range(bisections):
        fits = crowding(middle := (loose + tight) / 2) < _LOOSE
        loose, tight = np.where(fits, middle, loose), np.where(fits, tight, middle)
    return loose


def _violations(case: Case, dispatch: Dispatch) -> tuple[Flows, Floats]:
    plant = case.settled(dispatch).plant
    flows, market = plant.flows(dispatch), plant.market
    return flows, sides(flows, market.connection, market.powers(dispatch)["meter"])


def _caps_are_steady(plans: list[_Plan]) -> bool:
    """Whether the last plan's margins were found under nearly its own caps."""
    now, before = (
        plans[k].trial.dispatch.inverter_mw.sum() if -k <= len(plans) else 0.0 for k in (-1, -2)
    )
    return bool(abs(now - before) <= _STEADY * now + 1e-5)
