"""What would help a case whose limits cannot be kept. Each remedy is tried by AC power flow."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hadmm_pp.engine.ac_loop import Outcome
from hadmm_pp.engine.case import Case
from hadmm_pp.engine.modes import physical
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect, note

_SHARES = (
    1 / 32,
    1 / 16,
    1 / 8,
    1 / 4,
    1 / 2,
    3 / 4,
    1.0,
)  # of the flexibility, tried at each step


def advise(case: Case, outcome: Outcome) -> None:
    """Make a note with the code `remedy` of each thing that would help an infeasible schedule."""
    if outcome.status == "infeasible":
        for text in (*_flexibility(case, outcome), *_limits(case, outcome.after)):
            note("remedy", text)


def _flexibility(case: Case, outcome: Outcome) -> Iterator[str]:
    worst = outcome.after.violation.max(axis=0)
    for option in ("curtail", "reactive") if worst.max() > TOLERANCE else ():
        if getattr(case.settings, option):
            continue
        try:
            with collect(quiet=True):
                settings = replace(case.settings, **{option: True})
                wider = Case(case.net, case.profiles, settings, case.powerflow)
                given = wider.fleet.dispatch_of(case.fleet.commands(outcome.dispatch))
                left = _least_violation(wider, given, option, worst)
        except InputError:
            continue
        if left <= TOLERANCE:
            yield f"with {named(option)}, every limit could be kept"
        elif left < 0.9 * worst.max():
            share = 100 * (1 - left / worst.max())
            yield f"with {named(option)}, at least {share:.0f} % of the worst violation could go"


def _least_violation(case: Case, given: Dispatch, option: str, worst: Floats) -> float:
    """The worst step's violation, if each gets the best of a few even shares of the flexibility."""
    market, inverters = case.fleet.market, case.fleet.market.inverters
    if option == "curtail":
        field, moves = "inverter_mw", [inverters.max_mw * (inverters.store < 0)[:, None]]
    else:
        rating = np.where(np.isfinite(inverters.rating_mva), inverters.rating_mva, 0.0)[:, None]
        field, moves = "inverter_mvar", [rating, -rating]
    for move in moves if len(inverters) else ():
        for share in _SHARES:
            wanted = replace(
                given, **{field: getattr(given, field) + share * move * (worst > TOLERANCE)}
            )
            found = case.flows(physical(market, wanted)).violation.max(axis=0)
            if not (found < worst).any():
                break
            worst = np.minimum(worst, found)
    return float(worst.max())


def _limits(case: Case, flows: Flows) -> Iterator[str]:
    """The options under which this very schedule would hold, rounded outwards."""
    limits, violated = case.network.limits, flows.violation > TOLERANCE
    voltage, loading = (
        (limits.quantity == q)[:, None] & violated for q in ("vm_pu", "loading_percent")
    )
    loading[case.network.limited.row[case.network.limited.element == "switch"]] = False
    high = flows.values * limits.unit[:, None] > limits.middle[:, None]
    wanted = []
    if (voltage & ~high).any():
        wanted.append(("min_vm_pu", math.floor(1e4 * flows.values[voltage & ~high].min()) / 1e4))
    if (voltage & high).any():
        wanted.append(("max_vm_pu", math.ceil(1e4 * flows.values[voltage & high].max()) / 1e4))
    if loading.any():
        wanted.append(("max_loading_percent", math.ceil(10 * flows.values[loading].max()) / 10))
    if wanted:
        listed = " and ".join(f"{named(name)} {value:g}" for name, value in wanted)
        yield f"this schedule would be feasible with wider limits: {listed}"
