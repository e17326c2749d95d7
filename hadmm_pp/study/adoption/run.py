"""The call `adoption`."""

from collections import deque
from collections.abc import Callable
from typing import Unpack

import pandapower as pp
import pandas as pd

from hadmm_pp.cluster.connection import connected
from hadmm_pp.cluster.jobs import shared_out
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import declared, named, public, whole_number
from hadmm_pp.model.notes import collect, note
from hadmm_pp.model.options import (
    DRAWS,
    AdoptionOptions,
    Cluster,
    DeviceLimits,
    Flexibility,
    Solving,
    TapControl,
)
from hadmm_pp.report.wording import stated_limits
from hadmm_pp.study.adoption import judging
from hadmm_pp.study.adoption.draw import MANY, Draw
from hadmm_pp.study.adoption.judging import Job, Judge, Run
from hadmm_pp.study.adoption.result import Adoption
from hadmm_pp.study.adoption.scenario import Scenario
from hadmm_pp.study.scan import violations


def _note_runs(judge: Judge, runs: pd.DataFrame) -> None:
    """State what the verdicts rest on, and those that are open."""
    scenario = judge.scenario
    if len(failures := runs.failure[runs.failure != ""]):
        stage, draw = failures.index[0]
        note(
            "draws_diverged",
            f"{len(failures)} of {len(runs)} runs have no power flow, and count as violations. In "
            f"draw {draw} at stage {stage}, {failures.iloc[0]}",
        )
    if not (judge.coordination and runs.violated.any()):
        return
    note(
        "coordinated_by_day",
        "coordination knows the day, and schedules each day with a violation alone: stores end it "
        "as full as they began, and a session over midnight is split in proportion to time",
        routine=True,
    )
    sizes = pd.Series(scenario.customers.own).value_counts()
    if sizes.max() * scenario.shares.ev_share.max() + 0.5 >= MANY:
        note(
            "vehicles_pooled",
            f"where a connection has {MANY} vehicles or more, they are scheduled as one, from "
            "their mean arrival to their mean departure",
            caveat="with the vehicles of a large load coordinated as one",
        )
    if undecided := (runs.status == "not_converged").sum():
        note(
            "draws_not_converged",
            f"for {undecided} of {len(runs)} runs no schedule was found and none was ruled out. "
            "They count as violations, so coordination may do better than stated",
            caveat=f"with undecided schedules as violations: {undecided} of {len(runs)} runs",
        )


@public
def adoption(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[AdoptionOptions],
) -> Adoption:
    """Place devices on more and more customers at random, and find when the grid fails.

    The shares rise in stages, from the grid as it is. Each draw is one order in which customers
    adopt. AC power flow judges each of its stages with no control, and where that violates a limit
    the devices are scheduled. The devices, their sessions and their heat demand are made up.

    Args:
        net: The grid. It is not changed.
        profiles: Those of the grid as it is, as for `schedule`.
        progress: Called with the number of draws done and the number in all.

    Returns:
        The probability of a violation at each stage, the elements that fail first, and each draw.
    """
    count = whole_number("draws", options.get("draws", DRAWS))
    coordination = bool(options.get("coordination", True))
    levers = declared(Flexibility, TapControl, DeviceLimits, Solving)
    if not coordination and (unused := [named(name) for name in levers if options.get(name)]):
        raise InputError(f"{some(unused)} has no effect without coordination")
    with collect() as notes:
        asked = {name: value for name, value in options.items() if name not in declared(Cluster)}
        judge = Judge(Scenario.of(net, profiles, asked), coordination)
        (today,) = judge.runs(0, range(1))
        if failure := today.figures["failure"]:
            raise PowerFlowError(f"before any device is added, {failure}: check the profiles")
        jobs, found = deque(Job(judge, number) for number in range(count)), dict[int, list[Run]]()
        cluster = options.get("workers"), options.get("scheduler")
        with connected(*cluster, judging.__name__) as workers:
            for job, later in shared_out(judging.judged, jobs, workers, None):
                found[job.number] = [today, *later]
                if progress:
                    progress(len(found), count)
        scenario = judge.scenario
        index = pd.MultiIndex.from_product(
            [scenario.shares.index, pd.RangeIndex(count, name="draw")]
        )
        runs = {(stage, draw): found[draw][stage] for stage, draw in index}
        table = pd.DataFrame([run.figures for run in runs.values()], index)
        _note_runs(judge, table)

        solved = table.excess.dropna()
        stage, draw = solved.loc[[solved.index[-1][0]]].idxmax()
        with collect(quiet=True):  # the grid's own tool confirms this scan
            case = Draw(scenario, draw).case(stage, runs[stage, draw].worst_day)
            scan = violations(*case, **scenario.grid_model)
    rows = [(*key, row, by) for key, run in runs.items() for row, by in run.violated.items()]
    violated = pd.DataFrame(rows, columns=["stage", "draw", "row", "excess"]).astype({"row": int})
    return Adoption(
        runs=table,
        violated=violated.join(judge.probes.limits, "row").drop(columns="row"),
        worst=(int(stage), int(draw)),
        scan=scan,
        limits=stated_limits(judge.probes.network, judge.probes.connection),
        scenario=scenario,
        notes=notes,
    )
