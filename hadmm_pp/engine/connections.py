"""Violations of connection limits, made comparable with those of the grid."""

import numpy as np

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.market import Market
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW

PER_MW = TOLERANCE / CONNECTION_TOLERANCE_MW


def connection_violation(market: Market, dispatch: Dispatch) -> Floats:
    """Each step's worst violation of a connection limit, on the scale of the grid's limits."""
    if not market.connection:
        return np.full(market.steps, -np.inf)
    power = market.meters.base_mw + market.device_mw(dispatch)
    return PER_MW * market.connection.violation_mw(power).max(axis=0)
