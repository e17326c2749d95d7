"""Whether a case can keep its limits, for a search that has no use for the cheapest schedule.

Costs hold a schedule against the limits, where ADMM converges most slowly. Without them it only has
to reach the limits from outside, and its duals point at a proof from the start.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler


class Verdict(NamedTuple):
    """A `status`. `confirm` is `Case.confirm` for the schedule that keeps the limits, if any."""

    status: str
    confirm: Callable[[], None] = lambda: None


def _without_costs(case: Case) -> Case:
    fleet = copy(case.fleet)
    fleet.market = replace(fleet.market, costs=(), premium=None, loss_price=0.0)
    settings = replace(
        case.settings,
        stop_at_proof=True,
        stop_when_kept=True,
        fair_curtailment=False,
        tap_cost=0.0 if case.settings.control_taps else None,
    )
    return Case(case.net, case.profiles, settings, case.powerflow, fleet)


def verdict(case: Case) -> Verdict:
    """It is `feasible` only if AC power flow keeps every limit under some schedule."""
    case = _without_costs(case)
    outcome = Scheduler().unconfirmed(case)
    case = case.after(outcome)
    if case.plant.keeps_limits(outcome.dispatch, outcome.after):
        return Verdict("feasible", partial(case.confirm, outcome.dispatch, outcome.after))
    return Verdict("not_converged" if outcome.status == "not_converged" else "infeasible")
