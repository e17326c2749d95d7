"""A grid over a period: where it fails with nothing coordinated, and what it costs to operate."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cluster.workers import Workers
from hadmm_pp.devices import KINDS, VEHICLE
from hadmm_pp.grid.series import Cells, NetSeries, rows_of
from hadmm_pp.grid.stores import controllable
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect
from hadmm_pp.model.settings import Settings
from hadmm_pp.study.chargers import Chargers, without_sessions
from hadmm_pp.study.days import by_day
from hadmm_pp.study.planning.days import Day, Devices, Done, Job, scheduled
from hadmm_pp.study.replay import Replay
from hadmm_pp.study.scan import Scan, scanned
from hadmm_pp.study.surroundings import Surroundings, plugged_at

Progress = Callable[[str, float | None], None]
Tables = Mapping[str, pd.DataFrame]  # those of the net that a reinforcement has changed
_YEAR_HOURS = 8760
_MOST_NEW_STEPS = 12  # critical ones, from one scan


class Checked(NamedTuple):
    """The whole period under one behaviour of the devices, by AC power flow."""

    replay: Replay
    scan: Scan

    def critical_steps(self) -> list[NetSeries]:
        """The worst step of each limit that is violated, with the controls as they are there."""
        worst = self.scan.episodes.drop_duplicates(["element", "index", "limit"]).worst_time
        steps = self.replay.time.get_indexer(worst.unique()[:_MOST_NEW_STEPS])
        controls, spans = self.scan.controls, [slice(at, at + 1) for at in steps]
        return [
            self.replay.window(at)[1].with_controls(None if controls is None else controls.iloc[at])
            for at in spans
        ]


@dataclass(frozen=True)
class Operated:
    """What operation costs in a year and curtails in one, unless a day has `failed`."""

    yearly_eur: float = 0.0
    curtailed_mwh: float = 0.0
    failed: Done | None = None


class Period:
    """A case of any length, whose days end with the charge that they began with.

    With nothing coordinated, the devices have two behaviours. They are uncontrolled, or each owner
    minimises its own bill. Costs of operation count from the last.

    Attributes:
        before: The grid as it is, under each behaviour. One without devices has only the first.
        per_year: The periods in a year.
    """

    def __init__(self, case: Case, workers: Workers | None, progress: Progress) -> None:
        self.case, self._workers, self.progress = case, workers, progress
        shared = ("phases", "run_control", "ext_grid_limits")
        options = {name: getattr(case.settings, name) for name in shared}
        with collect(quiet=True):  # the notes are those of the case
            replay = Replay(
                case.net, case.profiles, None, options | {"missing_generation": "constant"}
            )
        self.replay, self.per_year = replay, _YEAR_HOURS / (len(replay.time) * replay.hours)
        self.devices = {
            table: rows[controllable(case.net, table)[rows]]
            for table in KINDS
            if len(rows := replay.active(table))
        }
        self._behaviours: list[Cells] = [{}]
        self._alone_eur = dict[str, float]()
        if any(map(len, self.devices.values())):
            self._behaviours.append(self._alone())
        self.before = [self._checked({}, each) for each in self._behaviours]

    @cached_property
    def _days(self) -> list[Day]:
        around, time = Surroundings.alone(self.case), self.case.profiles.index
        has_sessions, days = len(around.sessions) > 0, list[Day]()
        for profiles in by_day(self.case.profiles).values():
            first, last = profiles.index[[0, -1]]
            is_linked = self.case.has_controls
            near = replace(around, profiles=profiles)
            if has_sessions:
                is_linked |= len(plugged_at(around.times, first)) > 0
                near = around.near(profiles.index, first.date())
            days.append(Day(profiles, near, is_linked and bool(days), last == time[-1]))
        return days

    def _alone(self) -> Cells:
        """The devices' power in the `replay`, if each owner minimises its own bill."""
        case, replay = self.case, self.replay
        settings = replace(case.settings, reactive=False, min_power_factor=None)
        job = Job(case.net, settings, Devices.ALONE, self._days)
        rows = {table: rows_of(case.net, table).index for table in self.devices}
        place = {table: pd.Series(np.arange(len(index)), index) for table, index in rows.items()}
        if VEHICLE.table in place:
            place[VEHICLE.table][:] = Chargers(case.net, replay.time).place
        power = {table: np.zeros((at.max() + 1, len(replay.time))) for table, at in place.items()}
        for done in scheduled(job, self._workers, partial(self.progress, "owners on their own")):
            self._alone_eur[str(done.day)] = done.cost_eur
            first = replay.time.searchsorted(done.day.profiles.index[0])
            for table in done.power_mw.keys() & power:
                of_day = done.power_mw[table]
                steps = power[table][:, first : first + of_day.shape[1]]
                np.add.at(steps, place[table][of_day.index].to_numpy(), of_day.to_numpy())
        return {(table, "p_mw"): values for table, values in power.items()}

    def _checked(self, tables: Tables, behaviour: Cells) -> Checked:
        replay = self.replay.varied(tables, behaviour)
        return Checked(replay, scanned(replay, [], partial(self.progress, "AC power flow")))

    def checked(self, tables: Tables) -> list[Checked]:
        """The grid with these tables in place of its own, under each behaviour."""
        return [self._checked(tables, each) for each in self._behaviours] if tables else self.before

    def _failing(self, scan: Scan) -> list[Day]:
        """The days that violate a limit and those linked to them, with the most violation first."""
        excess = scan.steps.excess.where(scan.steps.excess > TOLERANCE, 0.0)
        area, chains = excess.groupby(excess.index.date).sum(), list[list[Day]]()
        for day in self._days:
            chains += [] if day.is_linked else [[]]
            chains[-1].append(day)
        worst = [max(area[day.profiles.index[0].date()] for day in chain) for chain in chains]
        order = np.argsort(worst, kind="stable")[::-1]
        return [day for number in order if worst[number] > 0 for day in chains[number]]

    def _operated(self, job: Job, text: str, most_eur: float) -> Operated:
        alone = self._alone_eur if job.devices is Devices.COORDINATED else {}
        eur = mwh = 0.0
        with closing(scheduled(job, self._workers, partial(self.progress, text))) as each_day:
            for done in each_day:
                if done.failure:
                    return Operated(failed=done)
                eur += self.per_year * (done.cost_eur - alone.get(str(done.day), done.idle_eur))
                mwh += self.per_year * done.curtailed_mwh
                if eur > most_eur:
                    return Operated(math.inf)
        return Operated(max(eur, 0.0), mwh)

    def coordinated(
        self, net: pp.pandapowerNet, scan: Scan, settings: Settings, text: str, most_eur: float
    ) -> Operated:
        """Schedule the days that fail in a net's last scan. Beyond `most_eur`, the cost is inf."""
        job = Job(net, settings, Devices.COORDINATED, self._failing(scan))
        return self._operated(job, text, most_eur)

    def curtailed(self, settings: Settings) -> Operated:
        """Only curtail, under each behaviour. The figures are those of the dearer."""
        dearest = Operated()
        for replay, scan in self.before:
            days = [self._with_devices(day, replay) for day in self._failing(scan)]
            job = Job(replay.network.net, settings, Devices.GIVEN, days)
            if (operated := self._operated(job, "curtailment", math.inf)).failed:
                return operated
            dearest = max(operated, dearest, key=lambda each: each.yearly_eur)
        return dearest

    def _with_devices(self, day: Day, replay: Replay) -> Day:
        """A day with the devices' power among its profiles."""
        first = replay.time.searchsorted(day.profiles.index[0])
        series = replay.window(slice(first, first + len(day.profiles)))[1]
        tables = [table for table in KINDS if len(rows_of(series.net, table))]
        power = series.frame({(t, "p_mw"): series.values(t, "p_mw").copy() for t in tables})
        others = without_sessions(day.profiles).drop(columns=power.columns, errors="ignore")
        return replace(day, profiles=pd.concat([others, power], axis=1).set_axis(others.index))
