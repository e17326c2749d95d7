"""The loop over days or weeks, with AC power flow on the true profiles as the plant."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Unpack

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.engine.outcome import Outcome, Round
from hadmm_pp.grid.series import Cells
from hadmm_pp.model import clock
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import some
from hadmm_pp.model.keywords import chosen, public
from hadmm_pp.model.notes import Note, collect, note
from hadmm_pp.model.options import Forecast, SimulationOptions
from hadmm_pp.model.problem import Check
from hadmm_pp.mpc.corrected_forecast import Measurements
from hadmm_pp.mpc.forecasts import Forecaster, is_persistence
from hadmm_pp.mpc.persistence import day_before
from hadmm_pp.mpc.planner import Attempt, Decision, Planner
from hadmm_pp.mpc.policy import Policy
from hadmm_pp.mpc.taps import TapPlanner, standing_at
from hadmm_pp.mpc.window import Energy, size_inverters
from hadmm_pp.results.episodes import ranked
from hadmm_pp.study.device_checks import store_runs
from hadmm_pp.study.horizon import with_vehicles_pro_rata, with_vehicles_settled
from hadmm_pp.study.result import Result
from hadmm_pp.study.surroundings import linked_days

Progress = Callable[[int, int], None]

_VERDICTS = {
    "feasible": "AC power flow on the true profiles keeps every limit at every step",
    "infeasible": "the limits were not kept; that does not show that no schedule keeps them",
    "not_converged": "some windows failed, and their steps followed the last plan",
}


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """What was applied over the whole period, and what the grid did on the true profiles.

    `rounds` and `history` run through all windows, and `gap` and `gap_eur` are the largest of a
    window in use.

    Attributes:
        windows: A row for each plan, by its first step: `status`, `failure`, `iterations`,
            `rounds` and `seconds`. The status is the forecast's, within the margins.
        corrected: The steps at which the plan had to yield to the measured state.
        counts: As a rule empty. A simulation that was stored without those two tables has their
            lengths here, and only its failed windows in `windows`.
    """

    windows: pd.DataFrame = field(default_factory=pd.DataFrame)
    corrected: pd.DatetimeIndex = field(default_factory=lambda: pd.DatetimeIndex([]))
    counts: dict[str, int] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """The status in words. A simulation proves less than a schedule does."""
        return _VERDICTS[self.status] + self.caveat

    def _counts(self) -> dict[str, int]:
        return self.counts or {"windows": len(self.windows), "corrected_steps": len(self.corrected)}

    def summary(self) -> dict[str, Any]:
        failed = self.windows.failure[self.windows.failure != ""]
        return super().summary() | {
            "verdict": self.verdict,
            "failed_windows": {start.isoformat(): why for start, why in failed.items()},
            **self._counts(),
        }

    def __repr__(self) -> str:
        failed = self.windows.index[self.windows.failure != ""]
        counts = self._counts()
        lines = [
            super().__repr__(),
            f"{counts['windows']} windows, {len(failed)} failed; "
            f"{counts['corrected_steps']} steps corrected from the measured state",
        ]
        return "\n".join(lines + ([f"failed windows: {some(failed)}"] if len(failed) else []))


@public
def simulate(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    progress: Progress | None = None,
    **options: Unpack[SimulationOptions],
) -> Simulation:
    """Plan over a receding horizon, apply each step to the true profiles, and judge by AC.

    Limits on time and iterations hold for each window.

    Args:
        net: The grid. It is not changed.
        profiles: What really happens, as for `schedule`.
        progress: Called after each step, with the steps done and their total.

    Returns:
        A result with the setpoints that were applied, in MW, and a row for each of its `windows`.

    Raises:
        InputError: The input cannot be used.
        PowerFlowError: AC power flow on the true profiles diverges at some step.
    """
    started = clock.now()
    with collect() as notes:
        if is_persistence(options.get("forecast")):
            truth = with_vehicles_pro_rata(net, profiles, options)
            earlier = day_before(truth, net, profiles, options)
        else:
            truth, earlier = with_vehicles_settled(net, profiles, options), None
        forecaster = Forecaster(truth, **chosen(Forecast, options), options=options, before=earlier)
        return simulated(truth, forecaster, options, started, notes, progress)


def simulated(
    truth: Case,
    forecaster: Forecaster,
    options: Mapping[str, Any],
    started: float,
    notes: list[Note],
    progress: Progress | None = None,
) -> Simulation:
    """The loop on a true case, with the `Loop` among the options. `notes` must be collecting."""
    policy, seed = Policy.split(options)[0], options.get("seed", 0)
    at_first = truth.settled(truth.fleet.idle)
    before = at_first.flows(truth.fleet.idle)
    if truth.settings.control_taps and forecaster.persistence:
        changers = TapPlanner(truth, forecaster.persistence)
        case = truth.positioned(truth.profiles[[]])
        dispatch, decisions = run_loop(case, forecaster, policy, seed, progress, changers.decide)
        taps: pd.DataFrame | None = changers.positions
        case, taps_eur = truth.positioned(taps), changers.cost_eur
    else:
        taps, taps_eur = _planned_taps(truth, forecaster, policy, seed)
        case = truth.positioned(taps)
        dispatch, decisions = run_loop(case, forecaster, policy, seed, progress)
    case.confirm(dispatch, after := case.flows(dispatch))
    attempts = [decision.attempt for decision in decisions if decision.attempt]
    _note_failures(attempts)
    unmet = _device_breaches(truth, dispatch)
    is_kept = case.settled(dispatch).plant.keeps_limits(dispatch, after) and unmet.empty
    status = "feasible" if is_kept else "infeasible"
    if any(attempt.failure for attempt in attempts):
        status = "not_converged"
    rounds, history = _joined(attempts)
    outcome = Outcome(
        status=status,
        dispatch=dispatch,
        before=before,
        after=after,
        rounds=rounds,
        history=history,
        taps=taps,
        taps_eur=taps_eur,
        controls=(at_first.controls, case.settled(dispatch).controls)
        if case.has_controls
        else None,
    )
    result = Simulation.of(truth, outcome, clock.now() - started, notes)
    if len(unmet):
        violations = result.after.violations
        unmet = unmet.reindex(columns=violations.columns, fill_value="")
        both = pd.concat([violations, unmet], ignore_index=True) if len(violations) else unmet
        result = replace(result, after=replace(result.after, violations=both))
    last_rounds = [attempt.rounds[-1] for attempt in attempts if not attempt.failure]
    return replace(
        result,
        gap=max((each.gap for each in last_rounds), default=math.nan),
        gap_eur=max((each.gap_eur for each in last_rounds), default=math.nan),
        settings=result.settings | asdict(policy) | forecaster.settings | {"seed": seed},
        windows=_windows_table(attempts),
        corrected=truth.profiles.index[[decision.corrected for decision in decisions]],
    )


def _device_breaches(truth: Case, dispatch: Dispatch) -> pd.DataFrame:
    """The episodes in which a store violates a limit of its own, as `validate` finds them."""
    fleet, applied = truth.fleet, truth.fleet.dispatched(dispatch)
    runs: list[pd.DataFrame] = []
    for table, model in fleet.physics.items():
        runs += store_runs(applied, table, model, fleet.store_rows[table], truth.settings)
    return ranked(runs, truth.net) if runs else pd.DataFrame()


def _planned_taps(
    truth: Case, forecaster: Forecaster, policy: Policy, seed: int
) -> tuple[pd.DataFrame | None, float]:
    """Tap positions for the whole period, each day's from its forecast, and their cost."""
    if not truth.settings.control_taps:
        return None, 0.0
    forecast = forecaster.frame(policy.correlation(truth.fleet.series.hours), seed)
    net, days, cost = truth.net, [], 0.0
    margins = policy.margin_pu, policy.margin_percent
    for profiles in linked_days(net, forecast):
        with collect(quiet=True):
            day = Case(net, profiles, truth.settings)
            outcome = Scheduler().schedule(day.with_margins(*margins))
        assert outcome.taps is not None
        days.append(outcome.taps)
        cost += outcome.taps_eur
        net = standing_at(net, outcome.taps.iloc[-1])
    note(
        "taps_planned_daily",
        "each day's tap positions are chosen on its forecast, and then followed",
        routine=True,
    )
    return pd.concat(days), cost


def run_loop(
    truth: Case,
    forecaster: Forecaster,
    policy: Policy,
    seed: int,
    progress: Progress | None = None,
    decide: Callable[[Planner, int, Energy, Measurements], Decision] = Planner.decide,
) -> tuple[Dispatch, list[Decision]]:
    """What the devices do over the true profiles, and each step's decision."""
    series, decisions = truth.fleet.series, []
    size_inverters(truth)
    with collect(quiet=True):  # the true case has made its notes, and the forecast's repeat them
        frame = forecaster.frame(policy.correlation(series.hours), seed)
        taps = truth.profiles.filter(like=".tap_pos").drop(columns=frame.columns, errors="ignore")
        expected = truth.with_profiles(frame.join(taps))
        _ = expected.fleet
    planner = Planner(expected, policy)
    energy = planner.start_energy
    for step in range(len(series.time)):
        if forecaster.persistence:
            forecaster.persistence.update(planner.expected, step, planner.steps)
        measured = {
            key: series.values(*key)[:, step]
            for key in (*series.cells, *expected.fleet.series.cells)
        }
        decisions.append(decide(planner, step, energy, measured))
        energy = decisions[-1].energy
        if progress:
            progress(step + 1, len(series.time))
    applied: Cells = {
        key: np.column_stack([decision.setpoints[key] for decision in decisions])
        for key in decisions[0].setpoints
    }
    return truth.fleet.dispatch_of(applied), decisions


def _windows_table(attempts: list[Attempt]) -> pd.DataFrame:
    rows = [(a.status, a.failure, a.iterations, len(a.rounds), a.seconds) for a in attempts]
    index = pd.DatetimeIndex([attempt.time for attempt in attempts], name="time")
    return pd.DataFrame(rows, index, ["status", "failure", "iterations", "rounds", "seconds"])


def _note_failures(attempts: list[Attempt]) -> None:
    for failure in sorted({attempt.failure for attempt in attempts} - {""}):
        times = some(attempt.time for attempt in attempts if attempt.failure == failure)
        note(
            "window_failed",
            f"the plan at {times} failed, so the one before it is followed: {failure}",
        )


def _joined(attempts: list[Attempt]) -> tuple[list[Round], list[Check]]:
    """The rounds and checks of all windows, with iterations, rounds and time counted through."""
    rounds, history, used, seconds = list[Round](), list[Check](), 0, 0.0
    for attempt in attempts:
        history += [
            replace(
                check,
                iteration=used + check.iteration,
                round=len(rounds) + check.round,
                seconds=seconds + check.seconds,
            )
            for check in attempt.history
        ]
        rounds += attempt.rounds
        used += attempt.iterations
        seconds = history[-1].seconds if history else 0.0
    return rounds, history
