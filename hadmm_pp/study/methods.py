"""The solver for a case's settings."""

from typing import TYPE_CHECKING

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Solver
from hadmm_pp.solve.distributed_sweep import DistributedSweep
from hadmm_pp.solve.sweep import Sweep
from hadmm_pp.study.case import Case
from hadmm_pp.study.grid_sharing import logged_link, sharing_for

if TYPE_CHECKING:
    from distributed import Client


def solver_for(case: Case, log: MessageLog | None = None, client: "Client | None" = None) -> Solver:
    settings, link = case.settings, None if log is None else logged_link(case, log)
    for obstacle in case.network.obstacles():
        note(f"{obstacle}, so that island has no tree form and takes the slower general path")
    if client is not None:
        if settings.method != "sweep" or log is not None:
            raise InputError("a cluster solves one schedule only with the method sweep, and no log")
        return DistributedSweep(client)
    if settings.method == "central":
        from hadmm_pp.solve.central import Central  # cvxpy takes a second to import

        return Central(settings.solver)
    if settings.method == "sharing":
        return sharing_for(case, link)
    return Sweep(link)
