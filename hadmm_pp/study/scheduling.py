"""The main call: from a net and its profiles to an AC-validated schedule."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

import pandapower as pp

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.remedies import advise
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.cluster import spread
from hadmm_pp.cluster.connection import connected
from hadmm_pp.dayahead.past import Past
from hadmm_pp.dayahead.planner import DayAhead
from hadmm_pp.engine.history import Progress
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.grid.own_objects import with_objects
from hadmm_pp.model import clock
from hadmm_pp.model.agents import Prosumer
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import public
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.notes import Note, collect, note
from hadmm_pp.model.options import RunOptions
from hadmm_pp.study.horizon import Horizon
from hadmm_pp.study.idle import note_idle_batteries
from hadmm_pp.study.memory import check_made_up_period, check_memory
from hadmm_pp.study.result import Result
from hadmm_pp.study.surroundings import Surroundings


@public
def schedule(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    prosumers: Mapping[int, Prosumer] | None = None,
    objective: Prosumer | Mapping[int, Prosumer] | None = None,
    progress: Progress | None = None,
    log: MessageLog | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Schedule a net's batteries, and check the result by full AC power flow at every step.

    Args:
        net: The grid. It is not changed.
        profiles: A DataFrame or file with columns such as `load.3.p_mw`, in MW, and `price.buy`,
            in EUR/MWh. A list of them is joined. Without it, the net's `ConstControl` data, its
            SimBench profiles or synthetic ones are used. With `history` or `confidence` it is
            what is known of the day, and the rest is forecast from the days before.
        prosumers: By index in `net.load`, objects with a method `prox`, such as a
            `paper.CvxpyProsumer`, that choose those loads' active power. Power is in MW. Their
            costs are in EUR, and come on top of their meters' bills.
        objective: The same kind of object for a cost of the meters' total power. A net with several
            islands needs one for each, by index in `net.ext_grid`.
        progress: Called at each of the solver's checks, with the AC round and the check.
        log: A `paper.MessageLog`, to receive every message that crosses an aggregator's boundary.
            On a cluster, it gets those between this process and the workers.

    Returns:
        The setpoints in MW, their `status`, and the grid's state before and after.

    Raises:
        InputError: The input cannot be used, or is too large for the memory that is free.
        PowerFlowError: AC power flow diverges at some step.
    """
    started = clock.now()
    scheduler = options.get("scheduler")
    has_objects = prosumers is not None or objective is not None
    if has_objects and not (options.get("workers") is None and scheduler is None):
        raise InputError(
            "the objects in prosumers and objective stay in this process: leave out workers and "
            "scheduler"
        )
    with collect() as notes:
        with connected(options.get("workers"), scheduler, spread.__name__) as workers:
            if past := Past.asked(net, profiles, options):
                case = past.case
            else:
                if profiles is None:
                    check_made_up_period(net, options.get("day"), options.get("phases"))
                case = Case.of(net, profiles, options)
            if has_objects:
                given = case.settings, prosumers, objective
                case.settings = with_objects(case.powerflow, case.profiles, *given)
            check_memory(case.net, len(case.profiles), case.settings.phases, scheduler is not None)
            how = Scheduler(workers=workers, log=log, progress=progress, started=started)
            if past:
                how, around = DayAhead(**vars(how), past=past), Surroundings.alone(case)
            else:
                around = Surroundings.of(case, net, profiles, options)
            case, outcome = Horizon(case, around, how).scheduled()
        result = judged(case, outcome, started, notes)
    return replace(result, settings=result.settings | past.settings) if past else result


def judged(case: Case, outcome: Outcome, started: float, notes: list[Note]) -> Result:
    """The result of a solved case, with its advice. `notes` must still be collecting."""
    if outcome.recent_days is None:
        advise(case.positioned(outcome.taps), outcome)
    if not case.fleet.market.certifiable:
        note(
            "no_lower_bound",
            "the given objects yield no lower bound on the cost, so convergence is judged by "
            "residuals: the run has no gap, and cannot prove that limits are out of reach",
            caveat="with no lower bound on the cost",
        )
    choices = outcome.dispatch.choices
    for each in choices:  # so that the objects' own variables show the schedule
        each.agents.nearest(each.power_mw, each.slope)
    result = Result.of(case, outcome, clock.now() - started, notes)
    note_idle_batteries(result)
    return replace(result, notes=list(notes), solved=None if choices else case)
