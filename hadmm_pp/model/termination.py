"""Why the AC loop stopped."""

from enum import Enum

from hadmm_pp.model.keywords import named

_BEST = "; this is the best schedule so far"


class Termination(Enum):
    """Each reason has a status, and the words of its verdict."""

    OPTIMAL = "feasible", "AC power flow keeps every limit at every step"
    CONFIDENT = (
        "feasible",
        "AC power flow keeps every limit, with margins for the forecast's errors",
    )
    PROVEN_FOR_MARGINS = (
        "infeasible",
        "no fixed plan keeps the limits with the margins that the forecast's errors call for",
    )
    MARGINS_UNSETTLED = (
        "not_converged",
        "the margins for the forecast's errors did not settle" + _BEST,
    )
    PROVEN = "infeasible", "the limits cannot be kept"
    PROVEN_FOR_MODES = (
        "infeasible",
        "the limits cannot be kept with any pattern of charging and discharging that was tried; "
        "other patterns were not ruled out",
    )
    ITERATION_LIMIT = "not_converged", "{max_iterations} was reached" + _BEST
    TIME_LIMIT = "not_converged", "{time_limit_s} was reached" + _BEST
    INTERRUPTED = "not_converged", "the run was interrupted" + _BEST
    ROUND_LIMIT = (
        "not_converged",
        "the linear models did not come to agree with AC power flow" + _BEST,
    )
    UNDECIDED = (
        "not_converged",
        "the limits were neither kept nor proven impossible to keep" + _BEST,
    )
    CONTROLS_UNSETTLED = (
        "not_converged",
        "the grid's own controls moved so that no schedule kept the limits, and nothing proves "
        "that none can" + _BEST,
    )
    NOT_PRO_RATA = (
        "not_converged",
        "no schedule was found that curtails pro rata; this is the cheapest one",
    )
    SOLVER_FAILED = "not_converged", "the convex solver found no accurate solution" + _BEST

    @property
    def status(self) -> str:
        return self.value[0]

    @property
    def verdict(self) -> str:
        options = ("max_iterations", "time_limit_s")
        return self.value[1].format(**{option: named(option) for option in options})
