"""What would help a case whose limits cannot be kept. Each remedy is tried by AC power flow."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hadmm_pp.cases.case import Case
from hadmm_pp.engine.connections import connection_violation
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.physical import physical
from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError, PowerFlowError
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.keywords import named
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect, note

_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.0)  # of the flexibility, at each step
_STEPS_AT_ONCE = 500  # of a power flow, between two looks at the clock
_MOST_SECONDS = 10.0  # a backstop: the shares bound the work
# Each option's quantity, the side of the limit that it sets, and the decimals to which it is given.
_LIMIT_OPTIONS = {
    "min_vm_pu": ("vm_pu", -1, 4),
    "max_vm_pu": ("vm_pu", 1, 4),
    "max_loading_percent": ("loading_percent", 1, 1),
    "max_unbalance_percent": ("unbalance_percent", 1, 2),
}


def advise(case: Case, outcome: Outcome) -> None:
    """Make a note with the code `remedy` of each thing that would help an infeasible schedule."""
    if outcome.status == "infeasible":
        for text in (*_flexibility(case, outcome), *_wider_limits(case, outcome)):
            note("remedy", text, routine=True)  # the result prints it, below its verdict


def _flexibility(case: Case, outcome: Outcome) -> Iterator[str]:
    deadline = clock.now() + _MOST_SECONDS
    at_meters = connection_violation(case.fleet.market, outcome.dispatch)
    worst = np.maximum(outcome.after.violation.max(axis=0), at_meters)
    for option in ("curtail", "reactive"):
        if getattr(case.settings, option):
            continue
        try:
            with collect(quiet=True):
                settings = replace(case.settings, **dict[str, Any]({option: True}))
                wider = Case(case.net, case.profiles, settings, case.powerflow)
                given = wider.fleet.dispatch_of(case.fleet.commands(outcome.dispatch))
                wider = wider.settled(given, outcome.controls[1]) if outcome.controls else wider
                left = _least_violation(wider, given, option, worst, deadline)
        except TimeoutError:
            yield f"whether {named(option)} would help was not worked out"
            continue
        except InputError:  # the net's inverters cannot be used so
            continue
        held = ", if the grid's controls stay where they are" if outcome.controls else ""
        if left <= TOLERANCE:
            yield f"with {named(option)}, every limit could be kept{held}"
        elif left < 0.9 * worst.max():
            share = math.floor(100 * (1 - left / worst.max()))
            yield f"with {named(option)}, at least {share} % of the worst violation could go{held}"


def _least_violation(
    case: Case, given: Dispatch, option: str, worst: Floats, deadline: float
) -> float:
    """The worst step's violation, if each gets the best of a few even shares of the flexibility."""
    market, inverters = case.fleet.market, case.fleet.market.inverters
    if option == "curtail":
        field, moves = "inverter_mw", [inverters.max_mw * (inverters.store < 0)[:, None]]
    else:
        rating = np.where(np.isfinite(inverters.rating_mva), inverters.rating_mva, 0.0)[:, None]
        field, moves = "inverter_mvar", [rating, -rating]
    for move in moves if len(inverters) else ():
        for share in _SHARES:
            violated = np.flatnonzero(worst > TOLERANCE)
            moved = replace(given, **{field: getattr(given, field) + share * move})
            moved = physical(market, moved)
            series, reached = case.fleet.dispatched(moved), worst.copy()
            for first in range(0, len(violated), _STEPS_AT_ONCE):
                if interrupted() or clock.now() > deadline:
                    raise TimeoutError
                steps = violated[first : first + _STEPS_AT_ONCE]
                with suppress(PowerFlowError):
                    reached[steps] = case.powerflow.solve(series.window(steps)).violation.max(
                        axis=0
                    )
            reached = np.maximum(reached, connection_violation(market, moved))
            if not (reached < worst).any():
                break
            worst = np.minimum(worst, reached)
    return float(worst.max())


def _wider_limits(case: Case, outcome: Outcome) -> Iterator[str]:
    """The options under which this very schedule would hold, if options cover all that it violates.

    An option replaces the limit of every element, so it must admit the values of all.
    """
    flows, limited, wanted = outcome.after, case.network.limited, []
    limits, violated = case.network.limits, flows.worst > TOLERANCE
    settable = np.ones(len(limits), bool)
    settable[limited.row[~limited.element.isin(["bus", "line", "trafo", "trafo3w"])]] = False
    if (violated & ~settable).any() or not case.fleet.market.keeps_connection(outcome.dispatch):
        return
    for name, (quantity, side, decimals) in _LIMIT_OPTIONS.items():
        rows = settable & (limits.quantity == quantity)
        extreme = side * getattr(flows.values, name[:3])(axis=1)[rows]
        beyond = extreme * limits.unit[rows] - side * limits.middle[rows] - limits.bound[rows]
        if (beyond > TOLERANCE).any():
            value = side * math.ceil(10**decimals * extreme.max()) / 10**decimals
            wanted.append(f"{named(name)} {value:g}")
    if wanted:
        yield f"this schedule would be feasible with wider limits: {' and '.join(wanted)}"
