"""Taking back the reactive power that no limit needs. Without a price, any amount is optimal."""

from dataclasses import replace

import numpy as np

from hadmm_pp.circuit.plant import Plant
from hadmm_pp.engine.iterate import Iterate
from hadmm_pp.engine.physical import physical
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError

_BISECTIONS = 6


def least_reactive(plant: Plant, iterate: Iterate) -> Iterate:
    """Scale each step's reactive setpoints towards the profiles', as far as no violation grows."""
    market, given = plant.market, iterate.dispatch
    if not plant.communicator.any(given.inverter_mvar.any()):
        return iterate
    allowed = np.maximum(iterate.flows_in(plant).violation, 0) + 1e-9

    def scaled(share: Floats) -> Dispatch:
        return physical(market, replace(given, inverter_mvar=share * given.inverter_mvar))

    fails, holds = np.zeros(market.steps), np.ones(market.steps)
    try:
        for bisection in range(_BISECTIONS + 1):
            share = (fails + holds) / 2 if bisection else fails
            kept = (plant.flows(scaled(share)).violation <= allowed).all(axis=0)
            kept = ~plant.communicator.any(~kept)
            fails, holds = np.where(kept, fails, share), np.where(kept, share, holds)
            if not holds.any():
                break
    except PowerFlowError:
        pass  # the grid needs much of it to carry its power at all
    return Iterate.of(plant, scaled(holds))
