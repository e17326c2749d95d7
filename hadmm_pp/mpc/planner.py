"""The receding horizon: the state of a step goes in, and its setpoints come out.

`simulate`, the pandapower controller and the mosaik simulator all step this one planner.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.control_trials import Change
from hadmm_pp.cases.controls import with_controls
from hadmm_pp.cases.methods import solver_for
from hadmm_pp.devices import KINDS
from hadmm_pp.engine.outcome import Outcome, Round
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.grid.series import Cells, NetSeries
from hadmm_pp.grid.stores import controllable
from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import collect, note
from hadmm_pp.model.problem import Check, Solver
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination
from hadmm_pp.mpc.corrected_forecast import CorrectedForecast, Measurements
from hadmm_pp.mpc.correction import corrected, followed
from hadmm_pp.mpc.policy import Policy
from hadmm_pp.mpc.window import Energy, Period
from hadmm_pp.solve.sweep.solver import Sweep

_ROUNDING_MWH = 1e-9


@dataclass(frozen=True)
class Attempt:
    """The planning of one window. `failure` says why it was not used, and is otherwise empty."""

    time: pd.Timestamp
    status: str
    failure: str
    seconds: float
    rounds: list[Round]
    history: list[Check]

    @property
    def iterations(self) -> int:
        return sum(each.iterations for each in self.rounds)


@dataclass(frozen=True)
class Decision:
    """The values for the net's cells at a step, and what the stores hold after it.

    `keeps_limits` says whether the grid keeps its own then. Only a closed loop finds that out.
    """

    setpoints: Measurements
    energy: Energy
    corrected: bool
    attempt: Attempt | None
    keeps_limits: bool

    @property
    def status(self) -> str:
        """That of the step's window, `failed` if it was not used, or `followed` without one."""
        if self.attempt is None:
            return "followed"
        return "failed" if self.attempt.failure else self.attempt.status

    @property
    def iterations(self) -> int:
        return self.attempt.iterations if self.attempt else 0

    def note_failure(self) -> None:
        if self.attempt and self.attempt.failure:
            time, reason = self.attempt.time, self.attempt.failure
            note("window_failed", f"the window from {time} falls back on the last plan: {reason}")


@dataclass(frozen=True)
class Plan:
    """Commands for `steps` steps from step `first` on."""

    first: int
    steps: int
    commands: Cells

    def covers(self, step: int) -> bool:
        return self.first <= step < self.first + self.steps

    def part(self, first: int, steps: int) -> Cells:
        """The commands for some steps, and NaN where there are none."""
        if not self.covers(first):
            return {}
        index = np.minimum(first - self.first + np.arange(steps), self.steps)
        return {
            key: np.column_stack([values, np.full(len(values), np.nan)])[:, index]
            for key, values in self.commands.items()
        }


@dataclass(frozen=True)
class Peaks:
    """Each meter's highest import so far, on which its demand charge is already due.

    `step` was decided last. `earlier_mw` leaves it out, and `latest_mw` includes it.
    """

    step: int
    earlier_mw: Floats
    latest_mw: Floats

    def before(self, step: int) -> Floats:
        """The peaks before a step. The last may be decided again; an earlier one starts afresh."""
        if step == self.step:
            return self.earlier_mw
        return self.latest_mw * (step > self.step)

    def after(self, step: int, metered_mw: Floats) -> "Peaks":
        return Peaks(step, self.before(step), np.maximum(self.before(step), metered_mw))


def _scheduled(case: Case, solver: Solver, settings: Settings, start: Dispatch | None) -> Outcome:
    """A window's schedule. The `solver`, which may be warm, makes the first solve."""
    started, unused = clock.now(), [solver]

    def solve(held: Case, change: Change, start: Dispatch | None) -> Outcome:
        solver = unused.pop() if unused else solver_for(held)
        return schedule_devices(change(held.plant), solver, settings, start=start, started=started)

    return with_controls(case, solve, started, start)


class Planner:
    """Plans a case whose profiles are the forecast. If it `replays`, it only follows `plan`."""

    def __init__(self, case: Case, policy: Policy, replays: bool = False) -> None:
        if case.settings.control_taps:
            raise InputError(
                f"this closed loop cannot take {named('control_taps')}: use simulate, or give it "
                "the positions of a schedule as profiles or setpoints"
            )
        if case.settings.fair_curtailment:
            raise InputError(
                f"{named('fair_curtailment')} is for a schedule, not for a closed loop"
            )
        self.policy, self._replays = policy, replays
        self.plan, self.peaks = Plan(0, 0, {}), Peaks(-1, np.zeros((0, 1)), np.zeros((0, 1)))
        self._noted: set[str] = set()
        self._expired = False
        self._controls: pd.DataFrame | None = None  # as the last step has left the grid's own
        self.load(case)
        self.steps, self._interval = policy.steps(case.fleet.series.hours, len(case.profiles))
        if replays:  # so that no forecast of demand moves a setpoint
            self.steps = 1

    def load(self, case: Case) -> None:
        """Go on in another state of the same grid, such as after a tap has moved."""
        self.case, self.expected = case, CorrectedForecast(case, self.policy)
        self._period = Period(case)
        self._cautious = case.with_margins(self.policy.margin_pu, self.policy.margin_percent)
        self._solver: tuple[Sweep, int] | None = None

    def expire(self) -> None:
        """Make the next decision plan anew."""
        self._expired = True

    @property
    def start_energy(self) -> Energy:
        return {table: model.start_mwh for table, model in self.case.fleet.physics.items()}

    def energy_mwh(self, table: str, soc_percent: Floats) -> Floats:
        """A table's measured charge as energy. A store below its band is charged back into it.

        One that serves a demand may be below zero, by what it still owes.
        """
        rows, full = self.case.net[table], self.case.fleet.physics[table].band_mwh[1][:, 0]
        percent = np.clip(soc_percent, None if KINDS[table].need else 0, 100)
        if len(bad := rows.index[~(np.isfinite(percent) & (abs(percent - soc_percent) <= 1e-6))]):
            raise InputError(f"{table} {some(bad)}: soc_percent must be a number from 0 to 100")
        return full * (percent / 100)

    def soc_percent(self, energy: Energy, table: str) -> Floats:
        full = self.case.fleet.physics[table].band_mwh[1][:, 0]
        return 100 * np.divide(energy[table], full, out=np.zeros(len(full)), where=full > 0)

    def decide(self, step: int, energy: Energy, measured: Measurements) -> Decision:
        """The setpoints of a step, from the stored energy and what is measured without control."""
        feedback, attempt = not (self.policy.open_loop or self._replays), None
        if len(self.peaks.latest_mw) != (meters := len(self.case.fleet.market.meters)):
            self.peaks = Peaks(-1, *np.zeros((2, meters, 1)))
        steps = slice(step, step + self.steps)
        with collect(quiet=True) as notes:
            ahead = self.expected.given(steps, measured)
            due = not self.plan.covers(step) or step >= self.plan.first + self._interval
            due, self._expired = due or self._expired, False
            if not self._replays and (due or (feedback and step == self.plan.first)):
                seen = ahead if feedback else self.expected.given(steps, {})
                attempt = self._replan(step, seen, energy)
            now = self.case.over(self._period.now(step, ahead, energy), self._controls)
            planned = dispatch = followed(now, self.plan.part(step, 1))
            market, is_kept = now.fleet.market, False
            # Whoever runs the plant finds a divergence too, and reports it.
            with suppress(PowerFlowError):
                dispatch = corrected(now, planned) if feedback else planned
                settled = now.settled(dispatch)
                self._controls, market = settled.controls, settled.fleet.market
                is_kept = feedback and now.flows(dispatch).keeps_limits
            cells = now.fleet.cells(dispatch)
            self.peaks = self.peaks.after(step, market.powers(dispatch)["meter"])
            after = self._energy_after(now, cells)
        for each in notes:  # each kind is stated once, in the words of its first window
            if each.code not in self._noted:
                self._noted.add(each.code)
                note(each.code, f"in at least one window, {each}", routine=each.routine)
        setpoints = {key: values[:, 0] for key, values in cells.items()}
        return Decision(setpoints, after, dispatch is not planned, attempt, is_kept)

    def _replan(self, step: int, series: NetSeries, energy: Energy) -> Attempt:
        started, steps = clock.now(), len(series.time)
        window = partial(self._period.ahead, step, series, energy, self.peaks.before(step))
        case = self._cautious.over(window(), self._controls)
        solver, start = self._warm_solver(step) or solver_for(case), None
        if self.plan.covers(step):
            start = case.fleet.dispatch_of(self.plan.part(step, steps))
        try:
            outcome = _scheduled(case, solver, case.settings, start)
            if outcome.status == "infeasible" and self._period.cuts_sessions(step + steps):
                case = self._cautious.over(window(open_ended=True), self._controls)
                settings = replace(case.settings, least_violating=True)
                outcome = _scheduled(case, solver_for(case), settings, outcome.dispatch)
        except PowerFlowError:
            self._solver, failure = None, "the AC power flow diverges within its horizon"
            return Attempt(series.time[0], "diverged", failure, clock.now() - started, [], [])
        self._solver = (solver, step) if isinstance(solver, Sweep) else None
        # Its best schedule is a plan all the same, where only the controls left the limits open.
        is_open = outcome.termination is Termination.CONTROLS_UNSETTLED
        failure = "it did not converge" if outcome.status == "not_converged" and not is_open else ""
        if not (failure and self.plan.covers(step)):
            self.plan = Plan(step, steps, case.fleet.commands(outcome.dispatch))
        seconds = clock.now() - started
        return Attempt(
            series.time[0], outcome.status, failure, seconds, outcome.rounds, outcome.history
        )

    def _warm_solver(self, step: int) -> Solver | None:
        if not (self._solver and 0 <= step - self._solver[1] < self.steps):
            return None
        return Sweep(earlier=self._solver[0], shift=step - self._solver[1])

    def _energy_after(self, now: Case, cells: Cells) -> Energy:
        energy = {}
        for table, model in now.fleet.physics.items():
            energy[table] = model.energy_mwh(cells[table, "p_mw"])[:, 0]
            fixed = ~controllable(now.net, table)  # its given power knows nothing of its charge
            energy[table][fixed] = energy[table].clip(0, model.band_mwh[1][:, 0])[fixed]
            empty = self.case.fleet.physics[table].band_mwh[0].min(axis=1)
            rows = now.fleet.store_rows[table]
            short = (energy[table] < empty - _ROUNDING_MWH) & (model.drain_mwh[:, 0] > 0)
            if len(emptied := rows[short[rows]]):
                note(
                    "store_emptied",
                    f"{table} {some(now.net[table].index[emptied])}: unforeseen demand empties "
                    "its store even at full power, and what is lacking is made up later",
                )
        return energy
