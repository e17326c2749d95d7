"""The solver for a case's settings."""

from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Solver
from hadmm_pp.solve.sweep import Sweep
from hadmm_pp.study.case import Case


def solver_for(case: Case) -> Solver:
    settings = case.settings
    for obstacle in case.network.obstacles():
        note(f"{obstacle}, so that island has no tree form and takes the slower general path")
    if settings.method == "central":
        from hadmm_pp.solve.central import Central  # cvxpy takes a second to import

        return Central(settings.solver)
    if settings.method == "sharing":
        from hadmm_pp.study.grid_sharing import sharing_for

        return sharing_for(case)
    return Sweep()
