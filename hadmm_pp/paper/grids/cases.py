"""A benchmark grid as a case whose limits bind and can be kept, by one rule for all grids."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.results.state import GridState

# What the system objective charges for one more MWh at the peak of the idle grid: in the study,
# and in the schedule that shows its limits to be within reach.
_PEAK_PRICE, _FLATTENING_PRICE = 10.0, 1e4
# For each limit: a value that never binds, and its unit in pu with the sign of its side.
_LIMITS = {"min_vm_pu": (0.3, -1.0), "max_vm_pu": (1.7, 1.0), "max_loading_percent": (1e4, 1e-3)}
_OPEN = {name: value for name, (value, _) in _LIMITS.items()}


@dataclass(frozen=True)
class GridCase:
    """`arguments` make `schedule` solve the same case. `figures` describe it."""

    case: Case
    arguments: dict[str, Any]
    figures: dict[str, float]


def _with_tariff(profiles: pd.DataFrame) -> pd.DataFrame:
    """An hourly price that peaks at 07:00 and 19:00, so that all batteries want the same hours."""
    swing = 80 * np.cos(2 * np.pi * (profiles.index.hour.to_numpy() - 7) / 12)
    return profiles.assign(**{"price.buy": 300 + swing, "price.sell": 80 + swing})


def _without_limits(case: Case) -> dict[str, float]:
    """The figures of the optimum, with its extremes under the names of their limits."""
    outcome = Scheduler().schedule(case)
    if outcome.status != "feasible":
        raise InputError(f"even without limits on voltage and loading it is {outcome.status}")
    figures = GridState.of(case, outcome.dispatch, outcome.after).figures()
    loadings = [value for name, value in figures.items() if name.endswith("_loading_percent")]
    return figures | {"max_loading_percent": max(loadings, default=0.0)}


def _size(case: Case) -> dict[str, float]:
    network, fleet = case.network, case.fleet
    depth = np.zeros(network.nodes, int)
    for node in np.flatnonzero(network.topology.parent >= 0):
        depth[node] = depth[network.topology.parent[node]] + 1
    return {
        "buses": len(case.net.bus),
        "phases": network.phases,
        "prosumers": len(np.unique(fleet.market.stores.meter)),
        "levels": aggregators(network, fleet.prosumers)[0].levels,
        "depth": int(depth.max()),
    }


def binding_case(net: pp.pandapowerNet, seed: int) -> GridCase:
    """Put each limit halfway between the optimum without limits and the flattest schedule.

    The first then violates it, and the second keeps it. A limit for which the two do not differ by
    ten tolerances, in that direction, is left open.
    """
    common = _OPEN | {"seed": seed}
    given = Case.of(net, None, common)
    net, profiles, fleet = given.net, _with_tariff(given.profiles), given.fleet

    def case_with(**options: float) -> Case:
        return Case.checked(net, profiles, common | options)

    if not len(fleet.market.stores):
        raise InputError("it has no battery to schedule")
    per_price = 0.5 / max(float(abs(fleet.market.powers(fleet.idle)["island"]).max()), 1e-6)
    weight = {"peak_weight": _PEAK_PRICE * per_price}
    free = _without_limits(case_with(**weight))
    flat = _without_limits(case_with(peak_weight=_FLATTENING_PRICE * per_price))
    limits = {
        name: (free[name] + flat[name]) / 2
        for name, (_, unit) in _LIMITS.items()
        if unit * (free[name] - flat[name]) >= 10 * TOLERANCE
    }
    case = case_with(**weight, **limits)
    stated = {name: limits.get(name, np.nan) for name in _LIMITS}
    return GridCase(
        case,
        {"net": net, "profiles": profiles} | common | weight | limits,
        _size(case) | weight | stated | {"free_objective_eur": free["objective_eur"]},
    )
