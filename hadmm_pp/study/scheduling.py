"""The main call: from a net and its profiles to an AC-validated schedule."""

from dataclasses import replace
from typing import Unpack

import pandapower as pp

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.remedies import advise
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.cluster import spread
from hadmm_pp.cluster.connection import connected
from hadmm_pp.engine.history import Progress
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.model import clock
from hadmm_pp.model.keywords import public
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.notes import Note, collect
from hadmm_pp.model.options import ScheduleOptions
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
    progress: Progress | None = None,
    log: MessageLog | None = None,
    **options: Unpack[ScheduleOptions],
) -> Result:
    """Schedule a net's batteries, and check the result by full AC power flow at every step.

    Args:
        net: The grid. It is not changed.
        profiles: A DataFrame or file with columns such as `load.3.p_mw`, in MW, and `price.buy`,
            in EUR/MWh. A list of them is joined. Without it, the net's `ConstControl` data, its
            SimBench profiles or synthetic ones are used.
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
    with collect() as notes:
        with connected(options.get("workers"), scheduler, spread.__name__) as workers:
            if profiles is None:
                check_made_up_period(net, options.get("day"), options.get("phases"))
            case = Case.of(net, profiles, options)
            check_memory(case.net, len(case.profiles), case.settings.phases, scheduler is not None)
            how = Scheduler(workers=workers, log=log, progress=progress, started=started)
            around = Surroundings.of(case, net, profiles, options)
            case, outcome = Horizon(case, around, how).scheduled()
        return judged(case, outcome, started, notes)


def judged(case: Case, outcome: Outcome, started: float, notes: list[Note]) -> Result:
    """The result of a solved case, with its advice. `notes` must still be collecting."""
    advise(case.positioned(outcome.taps), outcome)
    result = Result.of(case, outcome, clock.now() - started, notes)
    note_idle_batteries(result)
    return replace(result, notes=list(notes), solved=case)
