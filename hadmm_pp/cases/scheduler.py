"""The one path from a case to its schedule."""

from dataclasses import dataclass, replace
from functools import partial

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.controls import with_controls
from hadmm_pp.cases.methods import solver_for
from hadmm_pp.circuit.plant import Change, Plant
from hadmm_pp.cluster.spread import CannotSpread, Spread
from hadmm_pp.cluster.workers import Workers
from hadmm_pp.engine.fairness import pro_rata
from hadmm_pp.engine.history import Progress
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.engine.taps import TapSearch
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.grid.powerflow import cell_names
from hadmm_pp.grid.taps import taps_of
from hadmm_pp.model import clock
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.notes import collect, note


@dataclass(frozen=True, kw_only=True)
class Scheduler:
    """Where cases are solved, and who hears of it.

    Attributes:
        started: The `clock.now` from which the time limit counts. By default, each case's start.
    """

    workers: Workers | None = None
    log: MessageLog | None = None
    progress: Progress | None = None
    started: float | None = None

    def schedule(self, case: Case) -> Outcome:
        """The devices, and on request the taps and a fair curtailment. pandapower confirms it."""
        if self.started is None:
            return replace(self, started=clock.now()).schedule(case)
        outcome = self.unconfirmed(case)
        case.after(outcome).confirm(outcome.dispatch, outcome.after)
        return outcome

    def unconfirmed(self, case: Case, start: Dispatch | None = None) -> Outcome:
        """Its `before` is at the `start`, from which the search begins."""
        return with_controls(case, self._at_held_controls, self.started, start)

    def _at_held_controls(self, case: Case, change: Change, start: Dispatch | None) -> Outcome:
        if case.settings.control_taps:
            outcome = self._with_taps(case, change)
        else:
            outcome = self._devices(case, change(case.plant), start)
        if not case.settings.fair_curtailment:
            return outcome
        case = case.positioned(outcome.taps)
        again = partial(self._devices, case)
        return pro_rata(change(case.plant), outcome, again, case.profiles.index, case.currency)

    def _with_taps(self, case: Case, change: Change) -> Outcome:
        with collect(quiet=True):
            solver = solver_for(case)

        def schedule(plant: Plant, stop_at_proof: bool) -> Outcome:
            return self._devices(case, plant, stop_at_proof=stop_at_proof)

        return TapSearch(
            case.plant,
            taps_of(case.network, case.profiles, cell_names(case.net, case.powerflow.controlled)),
            case.settings,
            plant_at=lambda taps: change(case.plant_at(taps)),
            schedule=schedule,
            solver=solver,
            started=self.started,
        ).choose()

    def _devices(
        self,
        case: Case,
        plant: Plant,
        start: Dispatch | None = None,
        *,
        stop_at_proof: bool = False,
    ) -> Outcome:
        settings = replace(
            case.settings, stop_at_proof=stop_at_proof or case.settings.stop_at_proof
        )
        solver = solver_for(case, self.log)
        if self.workers:
            if settings.method != "sweep":
                raise InputError("on a cluster, one schedule needs the method sweep")
            owner = [] if self.log is None else aggregators(case.network, case.fleet.prosumers)[1]
            try:
                return Spread(
                    workers=self.workers,
                    settings=settings,
                    start=start,
                    started=self.started,
                    progress=self.progress,
                    log=self.log,
                    aggregators=[each.id for each in owner],
                ).schedule(plant)
            except CannotSpread as reason:
                note("no_subtrees", f"{reason}, so the schedule is made in this process")
        return schedule_devices(
            plant, solver, settings, start=start, started=self.started, progress=self.progress
        )
