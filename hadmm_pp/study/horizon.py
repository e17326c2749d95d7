"""A schedule of a horizon that cuts charging sessions.

What a vehicle holds at a cut is taken from a plan of the days on both sides of it. That plan does
not depend on the side from which it is asked for, so consecutive horizons join. Where the profiles
end at the cut, the energy is pro rata of time. If the limits cannot be kept from there, the horizon
is planned with all that follows it, and leaves outside as little as the grid allows.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.devices import KINDS, VEHICLE
from hadmm_pp.devices.sessions import Sessions
from hadmm_pp.devices.vehicle import END, START, note_charged_after, note_charged_before
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.grid.series import rows_of
from hadmm_pp.grid.stores import table_of
from hadmm_pp.io.scenario.assumptions import end_of
from hadmm_pp.model.errors import InputError, PowerFlowError
from hadmm_pp.model.notes import Note, collect, repeat
from hadmm_pp.model.termination import Termination
from hadmm_pp.study.memory import check_memory
from hadmm_pp.study.surroundings import DAY, Surroundings, days_around, midnights, plugged_at

_TABLE = VEHICLE.table
_OUT_OF_BUDGET = (Termination.TIME_LIMIT, Termination.INTERRUPTED, Termination.ITERATION_LIMIT)


def charged_tables(net: pp.pandapowerNet) -> list[str]:
    """The net's tables of batteries and heat stores, whose rows have a `soc_percent`."""
    return [t for t, kind in KINDS.items() if not kind.sessions and len(rows_of(net, t))]


def soc_percent(rows: pd.DataFrame, energy_mwh: pd.Series) -> pd.Series:
    least = rows.get("min_e_mwh", pd.Series(0.0, rows.index)).fillna(0.0)
    return (100 * energy_mwh.clip(least, rows.max_e_mwh) / rows.max_e_mwh).fillna(0.0)


@dataclass(frozen=True)
class _Schedule:
    case: Case
    outcome: Outcome
    notes: list[Note]

    @classmethod
    def of(cls, case: Case, scheduler: Scheduler) -> "_Schedule":
        with collect(quiet=True) as notes:
            return cls(case, scheduler.schedule(case), notes)

    def held_mwh(self, table: str, time: pd.Timestamp) -> pd.Series:
        """What the stores of a table hold at the start of a step, or at the end of the last."""
        fleet = self.case.fleet
        power = fleet.cells(self.outcome.dispatch)[table, "p_mw"]
        model = fleet.physics[table].started_for(power)
        energy = np.column_stack([model.start_mwh, model.energy_mwh(power)])
        step = fleet.series.time.searchsorted(time)
        return pd.Series(energy[:, step], self.case.net[table].index)

    def serves(self, times: pd.DataFrame) -> bool:
        """Whether it keeps the limits, and holds these `stays` whole."""
        time = self.case.profiles.index
        whole = (times.arrival >= time[0]) & (times.departure <= end_of(time))
        return self.outcome.status == "feasible" and bool(whole.all())


class Horizon:
    """Schedules a case. `start_mwh` is what its vehicles hold at first, if that is known.

    `_early` are the stays that the horizon's start cuts, and `_late` those that its end cuts.
    """

    def __init__(
        self,
        case: Case,
        around: Surroundings,
        scheduler: Scheduler,
        start_mwh: pd.Series | None = None,
    ) -> None:
        self._case, self._around, self._scheduler = case, around, scheduler
        self._begin, self._end = case.profiles.index[0], end_of(case.profiles.index)
        self._early, self._late = (plugged_at(around.times, t) for t in (self._begin, self._end))
        self._start_mwh, self._start_is_checked = start_mwh, start_mwh is not None
        self._plans: dict[tuple[date, date], _Schedule | None] = {}

    @property
    def cuts_sessions(self) -> bool:
        return bool(len(self._early) or len(self._late))

    def scheduled(self) -> tuple[Case, Outcome]:
        """The case with the vehicles' energy at its ends, and its schedule."""
        if not self.cuts_sessions:
            return self._case, self._scheduler.schedule(self._case)
        self._settle_start()
        plan = self._plan_across(self._end) if len(self._late) else None
        case = self._between(self._start_mwh, plan)
        if self._reaches_its_end(case):
            first = _Schedule.of(case, self._scheduler)
            start_is_open = len(self._early) and self._start_mwh is None
            # Where the days around it are out of reach too, moving the violation helps nobody.
            end_is_open = len(self._late) and not (plan and plan.outcome.status == "infeasible")
            is_decided = first.outcome.status == "feasible"
            is_decided |= first.outcome.termination in _OUT_OF_BUDGET
            if is_decided or not (start_is_open or end_is_open):
                return self._reported(first, plan)
        return self._by_plan_ahead()

    def continued(self, carried_until: pd.Timestamp | None = None) -> tuple[Case, Outcome]:
        """Like `scheduled`, for a horizon from whose very end the next one will start.

        With `carried_until`, batteries and heat stores meet their end condition only at that time.
        """
        if not (carried_until or len(self._late)):
            return self.scheduled()
        self._settle_start()
        return self._by_plan_ahead(carried_until)

    def _settle_start(self) -> None:
        is_wanted = len(self._early) and self._start_mwh is None
        if is_wanted and (plan := self._plan_across(self._begin)):
            self._start_mwh = plan.held_mwh(_TABLE, self._begin)
            self._start_is_checked = plan.serves(self._early)

    def _by_plan_ahead(self, carried_until: pd.Timestamp | None = None) -> tuple[Case, Outcome]:
        plan, start_mwh = self._plan_ahead(carried_until), self._start_mwh
        if len(self._early) and start_mwh is None:
            start_mwh = plan.held_mwh(_TABLE, self._begin)
        case = self._between(start_mwh, plan)
        for table in charged_tables(case.net) if carried_until else ():
            end = soc_percent(case.net[table], plan.held_mwh(table, self._end))
            case.net[table] = case.net[table].assign(end_soc_percent=end)
        return self._reported(_Schedule.of(case, self._scheduler), plan)

    def _plan_across(self, cut: pd.Timestamp) -> _Schedule | None:
        """A plan of the days around a cut, each of which ends with its starting charge."""
        time, days = self._around.profiles.index, days_around(self._around.times, cut)
        if not time[0] < cut < end_of(time):
            return None
        if days not in self._plans:
            around, self._plans[days] = self._around.days(*days), None
            net, cuts = around.net_like(self._case.net), midnights(around.profiles.index)
            for table in charged_tables(net):
                net[table] = net[table].drop(columns="end_soc_percent", errors="ignore")
            with suppress(InputError, PowerFlowError):  # a flaw on another day stops nothing
                self._plans[days] = self._planned(
                    net, around.profiles, cuts, cyclic=True, end_soc_percent=None
                )
        return self._plans[days]

    def _plan_ahead(self, carried_until: pd.Timestamp | None) -> _Schedule:
        """A plan that runs on until the vehicles have left, if those days can be planned."""
        time = self._case.profiles.index
        last = time[-1].date() + DAY * bool(carried_until)
        if len(self._late):
            last = max(last, days_around(self._late, self._end)[1])
        if last > time[-1].date():
            with suppress(InputError, PowerFlowError):
                return self._plan_until(last, carried_until)
        return self._plan_until(time[-1].date(), carried_until)

    def _plan_until(self, last: date, carried_until: pd.Timestamp | None) -> _Schedule:
        around = self._around.days(self._begin.date(), last)
        time, net = around.profiles.index, around.net_like(self._case.net)
        cuts = [step for step in midnights(time) if time[step] >= (carried_until or self._end)]
        if len(self._early) and self._start_mwh is not None:
            net[_TABLE] = net[_TABLE].assign(**{START: self._start_mwh[self._early.index]})
        return self._planned(net, around.profiles, cuts)

    def _planned(
        self, net: pp.pandapowerNet, profiles: pd.DataFrame, cuts: list[int], **changes: Any
    ) -> _Schedule:
        settings = replace(self._case.settings, cuts=tuple(cuts), **changes)
        if len(rows_of(net, _TABLE)):  # the reward for early charging must buy no violation
            settings = replace(settings, open_ended=True, least_violating=True)
        if not profiles.index.equals(self._case.profiles.index):  # objects know only its steps
            settings = replace(settings, prosumers=(), objectives=())
        check_memory(net, len(profiles), settings.phases)
        with collect(quiet=True):
            case = Case(net, profiles, settings, self._case.powerflow.varied(net))
        return _Schedule.of(case, replace(self._scheduler, progress=None))

    def _between(self, start_mwh: pd.Series | None, plan: _Schedule | None) -> Case:
        """The case, with what its vehicles hold at the start, and by a plan at the end."""
        case, held = self._case, {}
        if len(self._early) and start_mwh is not None:
            held[START] = start_mwh[self._early.index]
        if len(self._late) and plan:
            held[END] = plan.held_mwh(_TABLE, self._end)[self._late.index]
        net = pp.pandapowerNet(dict(case.net))
        if held:
            net[_TABLE] = net[_TABLE].assign(**held)
        with collect(quiet=True):
            return Case(net, case.profiles, case.settings, case.powerflow.varied(net))

    def _reaches_its_end(self, case: Case) -> bool:
        """Whether the vehicles can reach their end energy from a start that another plan set."""
        if END not in case.net[_TABLE]:
            return True
        missed = case.fleet.physics[_TABLE].end_mwh - case.net[_TABLE][END]
        return not (missed.abs() > 1e-9).any()

    def _reported(self, schedule: _Schedule, plan: _Schedule | None) -> tuple[Case, Outcome]:
        """State the schedule's notes, and what it leaves outside the horizon."""
        case, outcome = schedule.case, schedule.outcome
        repeat(schedule.notes)
        if self.cuts_sessions:
            rows = case.net[_TABLE]
            sessions = Sessions.of(table_of(case.fleet.series, _TABLE, case.settings))
            active = rows.index[case.fleet.store_rows[_TABLE]]
            gained = schedule.held_mwh(_TABLE, self._begin) - sessions.arrival_mwh
            left = sessions.departure_mwh - schedule.held_mwh(_TABLE, self._end)
            gained = gained[self._early.index.intersection(active)]
            left = left[self._late.index.intersection(active)]
            # A verdict against the limits holds only for the energy that it started from.
            is_open = (gained.abs() > 1e-6).any() and not self._start_is_checked
            note_charged_before(gained, unchecked=is_open or outcome.status == "infeasible")
            note_charged_after(left, unchecked=not (plan and plan.serves(self._late)))
        return case, outcome


def with_vehicles_settled(
    net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]
) -> Case:
    """`Case.of`, with the energy at its ends that `schedule` gives the sessions that it cuts."""
    case = Case.of(net, profiles, options)
    horizon = Horizon(case, Surroundings.of(case, net, profiles, options), Scheduler())
    if not horizon.cuts_sessions:
        return case
    with collect(quiet=True) as notes:
        case = horizon.scheduled()[0]
    repeat(each for each in notes if each.code in ("charged_before", "charged_after"))
    return Case(case.net, case.profiles, case.settings, case.powerflow)


def with_vehicles_pro_rata(
    net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]
) -> Case:
    """`Case.of`, for a study that may not look ahead: it cuts sessions in proportion to time."""
    case = Case.of(net, profiles, options)
    if model := case.fleet.physics.get(_TABLE):
        sessions = Sessions.of(table_of(case.fleet.series, _TABLE, case.settings))
        index, rows = case.net[_TABLE].index, case.fleet.store_rows[_TABLE]
        gained = pd.Series(model.start_mwh - sessions.arrival_mwh, index).iloc[rows]
        left = pd.Series(sessions.departure_mwh - model.end_mwh, index).iloc[rows]
        note_charged_before(gained[gained.abs() > 1e-6], unchecked=True)
        note_charged_after(left, unchecked=True)
    return case
