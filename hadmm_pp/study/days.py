"""Many days, each scheduled alone, saved as it finishes and skipped on a rerun.

By default every store ends each day exactly as full as it began. So the days are independent, can
run in any order on any worker, and still join into one physical schedule. If they carry the charge,
they run in order, and each ends as a schedule of it and the next day together would.
"""

import hashlib
import os
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandapower as pp
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.engine.case import Case
from hadmm_pp.engine.levers import solved
from hadmm_pp.engine.methods import solver_for
from hadmm_pp.io.archive import read_archive
from hadmm_pp.io.folders import held
from hadmm_pp.io.outputs import PERIOD, SCHEDULE
from hadmm_pp.io.results import FORMAT_VERSION
from hadmm_pp.io.scenario.assumptions import within_horizon
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.model import clock
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import collect, note, repeat, restored
from hadmm_pp.model.options import ScheduleOptions
from hadmm_pp.model.settings import Settings
from hadmm_pp.solve.cluster.dask import connected, living_workers, results_of
from hadmm_pp.study.memory import check_memory
from hadmm_pp.study.period_folder import PeriodFolder
from hadmm_pp.study.result import Result
from hadmm_pp.study.scheduling import judged

if TYPE_CHECKING:
    from distributed import Client, Future

_Files = dict[str, bytes]
_Charge = dict[str, pd.Series]  # each table's `soc_percent`
_Summaries = Generator[tuple[str, dict[str, Any], bool], None, None]  # and whether the day is new


def by_day(profiles: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Matched profiles cut at local midnight."""
    dates = profiles.index.strftime("%Y-%m-%d")
    return {
        day: profiles.iloc[dates.searchsorted(day) : dates.searchsorted(day, "right")]
        for day in dates.unique()
    }


def _scheduled(net: pp.pandapowerNet, profiles: pd.DataFrame, settings: Settings) -> Result:
    started = clock.now()
    try:
        with collect(quiet=True) as notes:
            with collect(quiet=True):  # the sessions of other days are no news
                net, profiles = within_horizon(net, profiles)
            check_memory(net, len(profiles), settings.phases)
            case = Case(net, profiles, settings)
            return judged(case, solved(case, solver_for, started=started), started, notes)
    except InputError as error:
        raise type(error)(f"{profiles.index[0]:%Y-%m-%d}: {error}") from None


def _solve_day(net: pp.pandapowerNet, profiles: pd.DataFrame, settings: Settings) -> _Files:
    """A day's result as files, so that workers need not share a disk."""
    with tempfile.TemporaryDirectory() as folder:
        _scheduled(net, profiles, settings).save(folder)
        return {name: Path(folder, name).read_bytes() for name in SCHEDULE.files}


def _solved_days(
    case: Case, days: dict[str, pd.DataFrame], client: "Client | None"
) -> Iterator[tuple[str, _Files]]:
    if client is None:
        for day, profiles in days.items():
            yield day, _solve_day(case.net, profiles, case.settings)
        return
    # A few more days than workers keep them busy. Dask reruns a day whose worker dies.
    solve, waiting = partial(_solve_day, case.net, settings=case.settings), list(days)
    running: dict[str, Future] = {}
    while waiting or running:
        while waiting and len(running) < 2 * len(living_workers(client)):
            day = waiting.pop(0)
            running[day] = client.submit(solve, days[day], pure=False)
        finished = [day for day, future in running.items() if future.done()]
        for day in finished:
            yield day, results_of(client, [running.pop(day)], [])[0]
        if not finished:
            living_workers(client)
            time.sleep(0.05)


def _stamps(case: Case, days: dict[str, pd.DataFrame]) -> dict[str, dict[str, Any]]:
    """For each day, a digest of all that its result depends on."""
    budgets = {"time_limit_s": None, "max_iterations": None}  # a converged day holds under any
    shared = repr((version("hadmm_pp"), asdict(case.settings) | budgets, list(case.profiles)))
    base, stamps = hashlib.sha256((shared + pp.to_json(case.net)).encode()), {}
    for day, profiles in days.items():
        digest = base.copy()
        digest.update(profiles.to_numpy().tobytes() + repr(list(profiles.index)).encode())
        stamps[day] = {"format_version": FORMAT_VERSION, "sha256": digest.hexdigest()}
    return stamps


def _cyclic_days(
    case: Case,
    days: dict[str, pd.DataFrame],
    folder: PeriodFolder,
    workers: int | None,
    scheduler: "str | Client | None",
) -> _Summaries:
    note(
        "cyclic_days",
        "each day ends with the charge that it began with, so the days join into one schedule",
    )
    stamps, left = _stamps(case, days), {}
    for day, profiles in days.items():
        if summary := folder.kept(day, stamps[day]):
            yield day, summary, False
        else:
            left[day] = profiles
    with connected(*((workers, scheduler) if left else (None, None))) as client:
        for day, files in _solved_days(case, left, client):
            yield day, folder.save(day, files, stamps[day]), True


def _carried_days(case: Case, days: dict[str, pd.DataFrame], folder: PeriodFolder) -> _Summaries:
    note(
        "carried_days",
        "each day starts with the charge that the last one left, and is planned with the next day "
        "in view. The period ends with at least its first charge",
    )
    now = first = {t: case.net[t].soc_percent for t in _charged_tables(case.net)}
    for (day, today), following in zip_longest(days.items(), list(days.values())[1:]):
        both = case.profiles.loc[
            today.index[0] : (today if following is None else following).index[-1]
        ]
        net = _with_charge(case.net, now, first)
        stamp = _stamps(Case(net, both, case.settings, case.powerflow), {day: both})[day]
        if not (summary := folder.kept(day, stamp)):
            if following is not None:
                midnight = _scheduled(net, both, case.settings).energy_mwh.iloc[len(today) - 1]
                net = _with_charge(net, now, _soc_percent(net, midnight))
            yield day, folder.save(day, _solve_day(net, today, case.settings), stamp), True
        else:
            yield day, summary, False
        now = _soc_percent(
            net, read_archive(folder.path / day / "tables.zip")["energy_mwh"].iloc[-1]
        )


def _charged_tables(net: pp.pandapowerNet) -> list[str]:
    return [t for t, kind in KINDS.items() if not kind.sessions and len(net.get(t, ()))]


def _soc_percent(net: pp.pandapowerNet, energy_mwh: pd.Series) -> _Charge:
    full = {table: net[table].max_e_mwh for table in _charged_tables(net)}
    return {t: (100 * energy_mwh[t] / e).clip(0, 100).fillna(0.0) for t, e in full.items()}


def _with_charge(net: pp.pandapowerNet, start: _Charge, end: _Charge) -> pp.pandapowerNet:
    tables = {t: net[t].assign(soc_percent=start[t], end_soc_percent=end[t]) for t in start}
    return pp.pandapowerNet(dict(net) | tables)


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
    same inputs and converged, are not solved again. At the end it gets `days.csv`, and
    `setpoints.csv` and `summary.json` for the whole period.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`.
        days: `FROM..TO`, or `all`. It takes the place of `day`. A Dask cluster shares the days out.
        out: The folder for the results.
        carry_charge: Start each day with the charge that the last one left, and plan it with a view
            of the next. Otherwise each day ends with the charge that it began with.
        progress: Called with the number of days done and the number in all.

    Returns:
        For each day its `status`, `iterations` and `gap`, and the grid's figures after scheduling.
    """
    started = clock.now()
    unfit = ("day", "end_soc_percent", *(("workers", "scheduler") if carry_charge else ()))
    if clash := [named(name) for name in unfit if options.get(name) is not None]:
        mode = "carry_charge" if carry_charge else "days"
        raise InputError(f"{some(clash)} cannot be given with {named(mode)}")
    parse_days(days, "days")
    with held(out, PERIOD) as target, collect() as notes:
        case = Case.of(net, profiles, {**options, "day": days, "cyclic": not carry_charge})
        for table in KINDS:
            if "end_soc_percent" in case.net.get(table, ()):
                raise InputError(
                    f"{table}.end_soc_percent cannot be used where the days end as they began"
                )
        wanted, summaries, kept = by_day(case.profiles), {}, 0
        folder = PeriodFolder(target, wanted)
        if carry_charge:
            solved = _carried_days(case, wanted, folder)
        else:
            solved = _cyclic_days(
                case, wanted, folder, options.get("workers"), options.get("scheduler")
            )
        with closing(solved):
            for day, summary, is_new in solved:
                summaries[day], kept = summary, kept + (not is_new)
                if progress and is_new:
                    progress(len(summaries), len(wanted))
        if kept:
            note("days_resumed", f"{kept} of {len(wanted)} days are kept from an earlier run")
        for day in wanted:
            repeat(restored(summaries[day]))
        return folder.join({day: summaries[day] for day in wanted}, clock.now() - started, notes)
