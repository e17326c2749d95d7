"""The solver for a case's settings."""

from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Solver
from hadmm_pp.solve.sweep import Sweep
from hadmm_pp.study.case import Case
from hadmm_pp.study.grid_sharing import logged_link, sharing_for


def solver_for(case: Case, log: MessageLog | None = None) -> Solver:
    settings, link = case.settings, None if log is None else logged_link(case, log)
    for obstacle in case.network.obstacles():
        note(f"{obstacle}, so that island has no tree form and takes the slower general path")
    if settings.method == "central":
        from hadmm_pp.solve.central import Central  # cvxpy takes a second to import

        return Central(settings.solver)
    if settings.method == "sharing":
        return sharing_for(case, link)
    return Sweep(link)
