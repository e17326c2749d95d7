"""Taking back the reactive power that no limit needs. Without a price, any amount is optimal."""

from dataclasses import replace

import numpy as np

from hadmm_pp.engine.modes import physical
from hadmm_pp.engine.part import Part
from hadmm_pp.engine.scp import Iterate
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.market import Market

_BISECTIONS = 6


def least_reactive(part: Part, market: Market, found: Iterate) -> Iterate:
    """Scale each step's reactive setpoints towards the profiles', as far as no violation grows."""
    given, allowed = found.dispatch, np.maximum(found.flows.violation, 0) + 1e-9
    if not part.communicator.any(given.inverter_mvar.any()):
        return found

    def scaled(share: Floats) -> Dispatch:
        return physical(market, replace(given, inverter_mvar=share * given.inverter_mvar))

    fails, holds = np.zeros(market.steps), np.ones(market.steps)
    try:
        for bisection in range(_BISECTIONS + 1):
            share = (fails + holds) / 2 if bisection else fails
            kept = (part.flows(scaled(share)).violation <= allowed).all(axis=0)
            kept = ~part.communicator.any(~kept)
            fails, holds = np.where(kept, fails, share), np.where(kept, share, holds)
            if not holds.any():
                break
    except PowerFlowError:
        pass  # the grid needs much of it to carry its power at all
    return Iterate(part, market, scaled(holds))
