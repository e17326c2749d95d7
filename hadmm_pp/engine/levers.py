"""A whole schedule: the devices, and on request the taps and a fair curtailment."""

from collections.abc import Callable

from hadmm_pp.engine.ac_loop import Outcome, ac_loop
from hadmm_pp.engine.case import Case
from hadmm_pp.engine.fairness import pro_rata
from hadmm_pp.engine.scp import Progress
from hadmm_pp.engine.taps import positioned, with_taps
from hadmm_pp.model.problem import Solver


def solved(
    case: Case,
    solver_of: Callable[[Case], Solver],
    *,
    started: float | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """`ac_loop`, once or several times, as the case's settings need."""
    if case.settings.control_taps:
        outcome = with_taps(case, solver_of, started, progress)
    else:
        outcome = ac_loop(case, solver_of(case), started=started, progress=progress)
    if case.settings.fair_curtailment:
        return pro_rata(positioned(case, outcome.taps), outcome, solver_of, started)
    return outcome
