"""Many days, each scheduled alone, saved as it finishes and skipped on a rerun.

By default every battery and heat store ends each day exactly as full as it began. So the days are
independent, can run in any order on any worker, and still join into one physical schedule. A day
waits for the one before it if a vehicle stays over midnight, if the charge is carried, or if the
grid has controls of its own.
"""

import os
import tempfile
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.cluster.connection import connected
from hadmm_pp.cluster.jobs import shared_out
from hadmm_pp.devices import VEHICLE
from hadmm_pp.grid.pandapower.controllers import UNREAD
from hadmm_pp.grid.powerflow import START
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stated import check_supply
from hadmm_pp.io.archive import read_archive
from hadmm_pp.io.folders import held
from hadmm_pp.io.grids.stored_controllers import storable
from hadmm_pp.io.outputs import PERIOD
from hadmm_pp.io.results import FORMAT_VERSION
from hadmm_pp.io.scenario.assumptions import end_of, within_horizon
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.model import clock
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import Note, codes_of, collect, note, repeat, restored
from hadmm_pp.model.options import ScheduleOptions
from hadmm_pp.model.settings import Settings
from hadmm_pp.results.saving import TABLES
from hadmm_pp.study.horizon import Horizon, charged_tables, soc_percent
from hadmm_pp.study.memory import check_memory
from hadmm_pp.study.period_folder import PeriodFolder
from hadmm_pp.study.result import Result
from hadmm_pp.study.resuming import deciding, grid_digest, refuse_end_charges
from hadmm_pp.study.scheduling import judged
from hadmm_pp.study.surroundings import DAY, Surroundings, plugged_at

if TYPE_CHECKING:
    from distributed import Client

_COUNTED_FOR_THE_PERIOD = ("sessions_outside", "energy_not_served")  # untrue of a single day
_Files = dict[str, bytes]
_Summaries = Generator[tuple[str, dict[str, Any], bool], None, None]  # and whether the day is new


def by_day(profiles: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Matched profiles cut at local midnight."""
    dates = profiles.index.strftime("%Y-%m-%d")
    return {
        day: profiles.iloc[dates.searchsorted(day) : dates.searchsorted(day, "right")]
        for day in dates.unique()
    }


@dataclass(frozen=True, kw_only=True)
class _Day:
    """All that a worker needs to schedule a day.

    Attributes:
        stamp: A digest of all that its result depends on.
        start_mwh: What the vehicles hold, if the day before has left them.
        carried_until: The end of the period, if batteries carry their charge into a further day.
        notes: Those of the period, which hold for the day too.
    """

    name: str
    stamp: dict[str, Any]
    net: pp.pandapowerNet
    profiles: pd.DataFrame
    settings: Settings
    around: Surroundings
    start_mwh: pd.Series | None
    carried_until: pd.Timestamp | None
    is_last: bool
    notes: list[Note]

    def __str__(self) -> str:
        return self.name


def _scheduled(day: _Day) -> Result:
    started = clock.now()
    with collect(quiet=True) as notes:
        repeat(day.notes)
        with collect(quiet=True):  # the sessions of other days are no news
            net, profiles = within_horizon(day.net, day.profiles)
        check_memory(net, len(profiles), day.settings.phases)
        case = Case(net, profiles, day.settings)
        check_supply(case.network, NetSeries.of(net, profiles), whole=True)
        horizon = Horizon(case, day.around, Scheduler(), day.start_mwh)
        case, outcome = horizon.scheduled() if day.is_last else horizon.continued(day.carried_until)
        if outcome.status == "infeasible" and charged_tables(net):
            note(
                "charge_at_midnight",
                "a day's stores start and end with a charge that is settled beforehand: one "
                f"horizon, with {named('day')} FROM..TO, may keep limits that single days cannot",
                caveat="with the stores' charge at midnight fixed",
            )
        return judged(case, outcome, started, notes)


def _solve_day(day: _Day) -> _Files:
    """A day's result as files, so that workers need not share a disk."""
    try:
        result = _scheduled(day)
    except InputError as error:
        raise type(error)(f"{day.name}: {error}") from None
    with tempfile.TemporaryDirectory() as folder:
        result._write_as_day(Path(folder))  # noqa: SLF001
        return {p.name: p.read_bytes() for p in Path(folder).iterdir()}


class _Period:
    """The days of a case. `follower` names, for a day, the next one if that starts from its end."""

    def __init__(self, case: Case, around: Surroundings, out: Path, notes: list[Note]) -> None:
        self._case, self._around, self._out = case, around, out
        self.profiles = by_day(case.profiles)
        self.follower = {
            day: following
            for day, following in pairwise(self.profiles)
            if not case.settings.cyclic
            or case.has_controls
            or len(plugged_at(around.times, self.profiles[following].index[0]))
        }
        grid = {name: table for name, table in storable(case.net).items() if name != VEHICLE.table}
        if UNREAD in grid:
            note(
                "controllers_start_anew",
                f"{some(grid[UNREAD]['name'])} starts each day with the net's cells as the last "
                "has left them, but with its own attributes as they were given",
                caveat="with the attributes of the user's own controllers reset at midnight",
            )
        self._notes = [each for each in notes if each.code not in _COUNTED_FOR_THE_PERIOD]
        self._digest = grid_digest(grid)
        self._digest.update(deciding(asdict(case.settings) | {"columns": list(case.profiles)}))

    def day(self, name: str, after: str | None) -> _Day:
        """A day, which starts `after` a saved one or else as the net says."""
        case, profiles = self._case, self.profiles[name]
        is_last = profiles.index[-1] == case.profiles.index[-1]
        carries = not (case.settings.cyclic or is_last)
        around = self._around.near(profiles.index, profiles.index[0].date() + DAY * carries)
        net, start_mwh, digest = around.net_like(case.net), None, self._digest.copy()
        if after:
            tables = read_archive(self._out / after / TABLES, "energy_mwh|after/controls")
            energy = tables["energy_mwh"].iloc[-1]
            if "after/controls" in tables:
                net[START] = tables["after/controls"].iloc[-1:].reset_index(drop=True)
                digest.update(net[START].to_numpy().tobytes())
            start_mwh = energy.get(VEHICLE.table)
            digest.update(energy.to_numpy().tobytes())
            for table in () if case.settings.cyclic else charged_tables(net):
                rows = net[table]
                start = soc_percent(rows, energy[table])
                net[table] = rows.assign(soc_percent=start, end_soc_percent=rows.soc_percent)
        for frame in (profiles, around.profiles):
            digest.update(frame.to_numpy().tobytes() + repr(list(frame.index)).encode())
        digest.update(around.sessions.to_csv().encode())
        if carries or name in self.follower:
            end = min(end_of(case.profiles.index), end_of(around.profiles.index))
            digest.update(repr(end).encode())
        return _Day(
            name=name,
            stamp={"format_version": FORMAT_VERSION, "sha256": digest.hexdigest()},
            net=net,
            profiles=profiles,
            settings=case.settings,
            around=around,
            start_mwh=start_mwh,
            carried_until=end_of(case.profiles.index) if carries else None,
            is_last=is_last,
            notes=self._notes,
        )


def _each_day(
    period: _Period, folder: PeriodFolder, workers: int | None, scheduler: "str | Client | None"
) -> _Summaries:
    """Each day's summary, as it is found in the folder or else solved and saved."""
    waiting = deque[_Day]()

    def kept_from(name: str | None, after: str | None) -> _Summaries:
        """The saved days of a chain, up to the first that has to be solved."""
        while name:
            day = period.day(name, after)
            if not (summary := folder.kept(name, day.stamp)):
                waiting.insert(0 if after else len(waiting), day)
                return
            yield name, summary, False
            name, after = period.follower.get(name), name

    for name in sorted(period.profiles.keys() - period.follower.values()):
        yield from kept_from(name, None)
    if not waiting:
        return
    limit_s = waiting[0].settings.time_limit_s
    with connected(workers, scheduler, __name__) as cluster:
        for day, files in shared_out(_solve_day, waiting, cluster, limit_s):
            yield day.name, folder.save(day.name, files, day.stamp), True
            yield from kept_from(period.follower.get(day.name), day.name)


def _note_how_days_join(period: _Period, carry_charge: bool, has_controls: bool) -> None:
    if carry_charge:
        note(
            "carried_days",
            "each day starts with the charge that the last one left, and is planned with the next "
            "day in view. The period ends with at least its first charge",
            routine=True,
        )
        return
    note(
        "cyclic_days",
        "each day ends with the charge that it began with, so the days join into one schedule",
        routine=True,
    )
    if period.follower and has_controls:
        note(
            "days_in_order",
            "the days are solved in order, since the grid's controls begin each where the last "
            "has left them",
            routine=True,
        )
    elif period.follower:
        note(
            "days_in_order",
            f"vehicles stay over {len(period.follower)} midnights: the days that they link are "
            "solved in order, each with the next in view",
            routine=True,
        )


def _repeat_notes(summaries: dict[str, dict[str, Any]], said: list[str]) -> None:
    """Repeat the days' notes, except those on charging that the next or last day takes over.

    A note that only some days have names them.
    """
    days_of = dict[Note, list[str]]()
    for number, (day, summary) in enumerate(summaries.items(), start=1):
        known = {*said}
        if number > 1 and summary["status"] != "infeasible":
            known.add("charged_before")
        if number < len(summaries):
            known.add("charged_after")
        for each in restored(summary):
            if each.code not in known:
                days_of.setdefault(each, []).append(day)
    for each, days in days_of.items():
        lead = f"on {some(days, 3)}: " * (len(days) < len(summaries))
        note(each.code, lead + each, each.caveat, routine=each.routine)


@public
def schedule_days(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    days: str,
    out: str | os.PathLike[str],
    carry_charge: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[ScheduleOptions],
) -> pd.DataFrame:
    """Schedule each of several days, and return a row of figures for each.

    `out` gets a result folder for each day as it finishes. Days that are there already, from the
    same inputs and converged, are not solved again. At the end it gets `days.csv`, and for the
    whole period `report.html`, a workbook, `setpoints.csv`, `violations.csv` and `summary.json`.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`.
        days: `FROM..TO`, or `all`. It takes the place of `day`. A Dask cluster shares the days out.
        out: The folder for the results.
        carry_charge: Start each day with the charge that the last one left, and plan it with a view
            of the next. Otherwise each day ends with the charge that it began with.
        progress: Called with the number of days done and the number in all.

    Returns:
        For each day its `status`, `iterations`, `gap` and `gap_eur`, the grid's figures after
        scheduling, and its `caveat`: what its verdict rests on that was made up or left unchecked.
    """
    started = clock.now()
    unfit = ("day", "end_soc_percent", *(("workers", "scheduler") if carry_charge else ()))
    if clash := [named(name) for name in unfit if options.get(name) is not None]:
        mode = "carry_charge" if carry_charge else "days"
        raise InputError(f"{some(clash)} cannot be given with {named(mode)}")
    parse_days(days, "days")
    with held(out, PERIOD) as target, collect() as notes:
        case = Case.of(net, profiles, {**options, "day": days, "cyclic": not carry_charge})
        refuse_end_charges(case.net)
        around = Surroundings.of(case, net, profiles, {**options, "day": days})
        period, summaries, kept = _Period(case, around, target.path, notes), {}, 0
        folder = PeriodFolder(target, period.profiles)
        _note_how_days_join(period, carry_charge, case.has_controls)
        workers, scheduler = options.get("workers"), options.get("scheduler")
        with closing(_each_day(period, folder, workers, scheduler)) as solved:
            for day, summary, is_new in solved:
                summaries[day], kept = summary, kept + (not is_new)
                if progress and is_new:
                    progress(len(summaries), len(period.profiles))
        if kept:
            note("days_resumed", f"{kept} of {len(summaries)} days are kept from an earlier run")
        summaries = dict(sorted(summaries.items()))
        _repeat_notes(summaries, codes_of(notes))
        return folder.join(case, summaries, clock.now() - started, notes)
