"""Multiples of a case's PV and batteries, tried on its critical days first."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandapower as pp

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.control_trials import violation_by_step
from hadmm_pp.cases.verdict import Verdict, verdict
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.stores import controllable
from hadmm_pp.model.arrays import Bools
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.notes import collect
from hadmm_pp.study.surroundings import linked_days

WITH_TAPS = "coordinated with taps"


class Trial(NamedTuple):
    """A kind of control, and the multiples of the PV and of the batteries."""

    control: str
    pv: float = 1.0
    batteries: float = 1.0

    def __str__(self) -> str:
        control, pv, batteries = self
        return f"{control}: {pv:.3g} times the PV, {batteries:.3g} times the batteries"


Holds = Callable[[Trial], bool]


def _verdict(control: str, case: Case) -> Verdict:
    try:
        if control.startswith("coordinated"):
            return verdict(case)
        dispatch = case.fleet.idle if control == "none" else selfish(case.fleet.market)
        return Verdict("feasible" if case.keeps_limits(dispatch) else "infeasible")
    except PowerFlowError:
        return Verdict("infeasible")


def _uncontrolled_violation(case: Case) -> float:
    fleet = case.fleet
    try:
        return float(violation_by_step(fleet.market, fleet.idle, case.flows(fleet.idle)).sum())
    except PowerFlowError:
        return math.inf


class Trials:
    """Tries multiples of a case. `scaling` carries them, so ratings grow along with power.

    Attributes:
        undecided: Whether the last trial that failed did so only for want of convergence.
    """

    def __init__(
        self, case: Case, pv: dict[str, Bools], progress: Callable[[str], None] | None
    ) -> None:
        self._case, self._pv, self._progress = case, pv, progress or (lambda text: None)
        self._days, self._critical = linked_days(case.net, case.profiles), [0]
        self._held: tuple[Trial, list[Verdict]] | None = None
        self.undecided = False

    def on_every_day(self, search: Callable[[Holds], float]) -> float:
        """The result of a search, whose last trial that held is its answer.

        The search sees only the critical days. The others try its answer, and the first that fails
        becomes critical for another search. The grid's own tool confirms the schedules that remain.
        """
        del self._critical[1:]
        with collect(quiet=True):
            while True:
                self._held = None
                found = search(self._holds)
                if not self._held or self._holds_on_the_others(*self._held):
                    return found

    def _holds(self, trial: Trial) -> bool:
        self._progress(str(trial))
        case_on, verdicts = self._cases(trial), list[Verdict]()
        for day in self._critical:
            verdicts.append(_verdict(trial.control, case_on(day)))
            if verdicts[-1].status != "feasible":
                self.undecided = verdicts[-1].status == "not_converged"
                return False
        self._held = trial, verdicts
        return True

    def _holds_on_the_others(self, trial: Trial, verdicts: list[Verdict]) -> bool:
        others = [day for day in range(len(self._days)) if day not in self._critical]
        if others:
            case_on = self._cases(trial)
            others.sort(key=lambda day: -_uncontrolled_violation(case_on(day)))
        for number, day in enumerate(others, 1):
            self._progress(f"{trial}, on {number} of {len(others)} other days")
            if (found := _verdict(trial.control, case_on(day))).status != "feasible":
                self._critical.insert(0, day)
                return False
            found.confirm()
        for each in verdicts:
            each.confirm()
        return True

    def _cases(self, trial: Trial) -> Callable[[int], Case]:
        """Gives the case of each day."""
        net, settings = pp.pandapowerNet(dict(self._case.net)), self._case.settings
        multiples = {table: np.where(rows, trial.pv, 1.0) for table, rows in self._pv.items()}
        multiples["storage"] = np.where(controllable(net, "storage"), trial.batteries, 1.0)
        for table, multiple in multiples.items():
            net[table] = net[table].assign(scaling=net[table].scaling * multiple)
        settings = replace(settings, open_ended=trial.control.startswith("coordinated"))
        if "reactive" not in trial.control:
            settings = replace(settings, reactive=False, min_power_factor=None)
        if trial.control != WITH_TAPS:
            settings = replace(settings, control_taps=False, tap_cost=None)
        names = [f"sgen.{index}.scaling" for index in net.sgen.index[self._pv["sgen"]]]
        factor = np.where(self._case.profiles.columns.isin(names), trial.pv, 1.0)
        case = partial(Case, net, settings=settings, powerflow=self._case.powerflow.varied(net))
        return lambda day: case(self._days[day] * factor)
