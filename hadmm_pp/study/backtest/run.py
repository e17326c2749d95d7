"""The call `backtest`."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing, nullcontext
from datetime import date
from typing import Any, Unpack

import pandapower as pp
import pandas as pd

from hadmm_pp.cluster.connection import connected
from hadmm_pp.cluster.jobs import shared_out
from hadmm_pp.io.folders import held
from hadmm_pp.io.outputs import BACKTEST
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import check_values, chosen, declared, named, public
from hadmm_pp.model.notes import codes_of, collect, note, restored
from hadmm_pp.model.options import CONFIDENCE, BacktestOptions, Cluster
from hadmm_pp.mpc.policy import Policy
from hadmm_pp.report.wording import joined
from hadmm_pp.study.backtest import judging
from hadmm_pp.study.backtest.finished import Finished
from hadmm_pp.study.backtest.judging import Job, Row
from hadmm_pp.study.backtest.period import Period
from hadmm_pp.study.backtest.result import Backtest
from hadmm_pp.study.backtest.strategies import STRATEGIES, chosen_strategies

_UNFIT = {
    "day": "days chooses the period",
    "end_soc_percent": "its days end with the charge that they began with",
    "open_loop": "the strategy mean forecast is the loop without feedback",
}
# The codes of notes that say what to expect of one plan, or what its input leaves out.
_OF_ONE_PLAN = ("confidence", "remedy", "heat_as_forecast", "sessions_outside")
_Rows = dict[date, dict[str, Row]]


def _check_options(options: Mapping[str, Any], strategies: list[str]) -> None:
    for name, reason in _UNFIT.items():
        if options.get(name) is not None and options[name] is not False:
            raise InputError(f"a backtest takes no {named(name)}: {reason}")
    check_values(BacktestOptions, options)
    Policy.split(options)
    offered, taken = (
        declared(*(group for name in names for group in STRATEGIES[name].groups))
        for names in (STRATEGIES, strategies)
    )
    if unused := [n for n in offered if n not in taken and options.get(n) is not None]:
        note("unused_options", f"{some(map(named, unused))} has no effect on these strategies")


def _each_day(
    period: Period, strategies: list[str], finished: Finished | None, cluster: Cluster
) -> Generator[tuple[date, dict[str, Row]], None, None]:
    """Each day's rows, as they are found among the `finished` ones, or else replayed and added."""
    waiting, kept = deque[Job](), _Rows()
    for day in period.days:
        found = {name: finished and finished.row(day, name) for name in strategies}
        kept[day] = {name: row for name, row in found.items() if row}
        if missing := [name for name in strategies if name not in kept[day]]:
            waiting.append(Job(period, day, missing))
        else:
            yield day, kept[day]
    if count := sum(map(len, kept.values())):
        total = len(period.days) * len(strategies)
        note("days_resumed", f"{count} of {total} rows are kept from an earlier run")
    if not waiting:
        return
    with connected(cluster["workers"], cluster["scheduler"], judging.__name__) as workers:
        for job, rows in shared_out(judging.replayed, waiting, workers, None):
            if finished:
                for name, row in rows.items():
                    finished.add(job.day, name, row)
            yield job.day, kept[job.day] | rows


def _repeat_notes(rows: _Rows) -> None:
    """State the rows' notes. Those of a kind that differ by day are stated once, by an example.

    The caveat of a single strategy stays with its row, since the replay has checked its verdict.
    """
    judged = {(d, name): row for d in rows for name, row in rows[d].items() if not row["failure"]}
    days, names = (len({key[level] for key in judged}) for level in (0, 1))
    made = [(*key, each) for key, row in judged.items() for each in restored(row)]
    made = [each for each in made if each[-1].code not in _OF_ONE_PLAN]
    table = pd.DataFrame(made, columns=["day", "strategy", "note"], dtype=object)
    is_daily = table.groupby("note").day.transform("nunique") == days
    for _, alike in table.groupby(table.note.where(is_daily, codes_of(table.note)), sort=False):
        day, _, first = alike.iloc[0]
        lead, caveat = "", first.caveat
        if not is_daily[alike.index[0]]:
            lead = f"on {alike.day.nunique()} of {len(rows)} days, such as {day}: "
        if len(under := list(alike.strategy.unique())) < names:
            lead, caveat = f"under {joined(under)}{' ' if lead else ': '}{lead}", ""
        note(first.code, lead + first, caveat and lead + caveat, routine=first.routine)


@public
def backtest(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    days: str | date | Iterable[str | date] | None = None,
    every: int = 1,
    strategies: str | Iterable[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[BacktestOptions],
) -> Backtest:
    """Replay a period day by day, and say on how many days each strategy kept every limit.

    A strategy knows the days before the one that it plans, and that day's prices, targets and
    connection limits. AC power flow on the true profiles judges what the devices then do. Each day
    begins with the net's charge, and ends with it.

    Args:
        net: The grid. It is not changed.
        profiles: What really happened, from at least 14 days before the first day on. Without it,
            the net's own profiles are used.
        days: A date, `FROM..TO`, or a list of those. Default: every day that has enough history.
        every: Take only the first of so many days.
        strategies: Some of `idle`, `mean forecast`, `plan`, `envelopes`, `closed loop` and
            `perfect foresight`. Default: all.
        out: A folder that gets each day as it finishes, and the result at the end. What is there
            already from the same inputs is not replayed.
        progress: Called with the number of days done and the number in all.

    Returns:
        A row for each day and strategy in `days`, and one for each strategy in `totals`.

    Raises:
        InputError: The input cannot be used on any day. A fault of one day is that day's `failure`.
    """
    names = chosen_strategies(strategies)
    with nullcontext() if out is None else held(out, BACKTEST) as target, collect() as notes:
        _check_options(options, names)
        asked = {name: value for name, value in options.items() if name not in declared(Cluster)}
        asked["confidence"] = confidence = options.get("confidence") or CONFIDENCE
        period, case = Period.read(net, profiles, asked, days, every).checked()
        finished, rows = Finished(target.path, period) if target else None, _Rows()
        with closing(_each_day(period, names, finished, chosen(Cluster, options))) as replayed:
            for day, of_day in replayed:
                rows[day] = of_day
                if progress:
                    progress(len(rows), len(period.days))
        rows = {day: {name: rows[day][name] for name in names} for day in period.days}
        _repeat_notes(rows)
        result = Backtest.of(rows, case, confidence, notes)
        if target:
            result.write(target)
    return result
