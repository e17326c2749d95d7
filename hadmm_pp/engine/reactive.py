"""Taking back the reactive power that no limit needs. Without a price, any amount is optimal."""

from dataclasses import replace

import numpy as np

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.modes import physical
from hadmm_pp.engine.scp import Iterate
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.market import Market

_BISECTIONS = 6


def least_reactive(case: Case, market: Market, found: Iterate) -> Iterate:
    """Scale each step's reactive setpoints towards the profiles', as far as no violation grows."""
    given, allowed = found.dispatch, np.maximum(found.flows.violation, 0) + 1e-9
    if not given.inverter_mvar.any():
        return found

    def scaled(share: Floats) -> Iterate:
        dispatch = physical(market, replace(given, inverter_mvar=share * given.inverter_mvar))
        return Iterate(dispatch, case.flows(dispatch), found.keeps_limits)

    fails, holds = np.zeros(market.steps), np.ones(market.steps)
    try:
        for bisection in range(_BISECTIONS + 1):
            share = (fails + holds) / 2 if bisection else fails
            kept = (scaled(share).flows.violation <= allowed).all(axis=0)
            fails, holds = np.where(kept, fails, share), np.where(kept, share, holds)
            if not holds.any():
                break
    except PowerFlowError:
        pass  # the grid needs much of it to carry its power at all
    return scaled(holds)
