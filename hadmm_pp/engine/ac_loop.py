"""A case's schedule, from this process or from a cluster, and confirmed by plain `runpp`."""

from functools import partial

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.distributed.solver import Distributed
from hadmm_pp.engine.scp import Progress
from hadmm_pp.engine.search import Outcome, Task, search
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Solver
from hadmm_pp.model.settings import Settings


def confirmed(case: Case, dispatch: Dispatch, flows: Flows) -> Flows:
    """These flows, once plain `runpp` agrees at their worst steps."""
    worst = flows.worst_steps()
    if case.powerflow.confirms(case.fleet.dispatched(dispatch), flows, worst):
        return flows
    raise PowerFlowError(
        f"pandapower's runpp disagrees with the batch power flow at step {min(worst)} or "
        f"{max(worst)}, so no verdict can be trusted: check the net's power-flow options"
    )


def ac_loop(
    case: Case,
    solver: Solver,
    *,
    market: Market | None = None,
    settings: Settings | None = None,
    started: float | None = None,
    progress: Progress | None = None,
    start: Dispatch | None = None,
    confirm: bool = True,
) -> Outcome:
    """Schedule a case.

    Args:
        market: Other costs and bounds for the case's devices.
        settings: Other settings than the case's.
        started: The `clock.now` from which the time limit counts.
        start: The dispatch of the first linearisation. By default the devices are uncontrolled.
        confirm: Whether to check the worst steps by plain `runpp`.
    """
    task = Task(market or case.fleet.market, settings or case.settings, case.fleet.idle, start)
    check = partial(confirmed, case) if confirm else lambda *_: None
    if isinstance(solver, Distributed) and (
        found := solver.spread(case, task, started, progress, check)
    ):
        return found
    outcome = search(case, task, solver, started, progress)
    check(outcome.dispatch, outcome.after)
    return outcome
