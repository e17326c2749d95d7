"""Where a dispatch of the convex relaxation is not physical, and the modes that cut it off.

`modes[store, step]` is 1 for charging, -1 for discharging and 0 where both are still allowed. The
relaxation can fail in two ways: a store charges and discharges at once, or a battery under a power
factor gives more reactive power than its active power allows.
"""

from dataclasses import replace

import numpy as np

from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.devices import Dispatch, Stores
from hadmm_pp.model.market import Market
from hadmm_pp.solve.communicator import ALONE, Communicator
from hadmm_pp.solve.modes import (
    has_schedule,
    nearest_physical,
    restrict,
    rounded_modes,
    simultaneous,
)
from hadmm_pp.solve.prox.inverter import InverterStep

_RESTING = 1e-4  # as a share of a device's range of power


def in_modes(market: Market, modes: Floats) -> Market:
    inverters, store = market.inverters, market.inverters.store
    side = inverters.side.copy()
    side[store >= 0] = modes[store[store >= 0]]
    return replace(
        market, stores=restrict(market.stores, modes), inverters=replace(inverters, side=side)
    )


def physical(market: Market, dispatch: Dispatch) -> Dispatch:
    """The nearest dispatch that keeps every device's own bounds exactly."""
    store_mw = nearest_physical(market.stores, dispatch.store_mw)
    inverters = (
        in_modes(market, np.where(store_mw < 0, -1.0, 1.0)).inverters
        if len(market.inverters)
        else market.inverters
    )
    reactive = InverterStep(inverters).fit(store_mw, dispatch.inverter_mw, dispatch.inverter_mvar)
    own, objective = dispatch.own, dispatch.objective
    if own and not own.answered:
        own = own.agents.nearest(own.power_mw)
    dispatch = Dispatch(store_mw, dispatch.inverter_mw, reactive, own)
    if objective:
        objective = objective.agents.nearest(market.powers(dispatch)["island"], objective.slope)
    return replace(dispatch, objective=objective)


def _beyond_power_factor(market: Market, dispatch: Dispatch) -> Bools:
    inverters, beyond = market.inverters, np.zeros(dispatch.store_mw.shape, bool)
    limited = np.flatnonzero((inverters.store >= 0) & np.isfinite(inverters.q_ratio))
    allowed = inverters.q_ratio[limited, None] * abs(dispatch.store_mw[inverters.store[limited]])
    lacking = abs(inverters.base_mvar[limited] + dispatch.inverter_mvar[limited]) - allowed
    beyond[inverters.store[limited]] = lacking > _RESTING * inverters.rating_mva[limited, None]
    return beyond


def is_physical(market: Market, dispatch: Dispatch, communicator: Communicator = ALONE) -> bool:
    at_once = simultaneous(market.stores, dispatch.store_mw).any()
    return not communicator.any(at_once or _beyond_power_factor(market, dispatch).any())


def _resting(stores: Stores, power_mw: Floats) -> Bools:
    return abs(power_mw) <= _RESTING * (stores.max_mw - stores.min_mw)


def _where_possible(free: Stores, modes: Floats, fallback: Floats) -> Floats:
    """These modes, but the fallback for each store that they leave no schedule."""
    return np.where(has_schedule(restrict(free, modes))[:, None], modes, fallback)


def rounded(
    free: Market, modes: Floats, dispatch: Dispatch, communicator: Communicator = ALONE
) -> Floats:
    """Fix further modes, so that this solution of the market in `modes` is cut off.

    What one store may no longer do, the next would. So all stores keep the modes that they are in,
    and those at rest get one at the steps where the relaxation is of use.
    """
    market, power = in_modes(free, modes), dispatch.store_mw
    in_use = rounded_modes(market.stores, power)
    absorbing = communicator.any((power[simultaneous(market.stores, power)] > 0).any(axis=0))
    reactive = np.zeros(power.shape, bool)
    if communicator.any(_beyond_power_factor(market, dispatch).any()):
        batteries = market.inverters.store[market.inverters.store >= 0]
        reactive[batteries] = communicator.any(dispatch.inverter_mvar.any(axis=0))
    kept = np.where(modes == 0, in_use + ((in_use == 0) & (absorbing | reactive)), modes)
    # A resting battery gives reactive power only by charging and discharging in turns.
    turns = (modes == 0) & reactive & _resting(market.stores, power)
    wanted = np.where(turns, 1 - 2 * (turns.cumsum(axis=1) % 2), kept) if turns.any() else kept
    return _where_possible(free.stores, wanted, kept)


def flipped(free: Market, modes: Floats, dispatch: Dispatch) -> Floats:
    """The other mode wherever a store rests. Its present power stays possible."""
    resting = _resting(free.stores, dispatch.store_mw)
    return _where_possible(free.stores, np.where(resting, -modes, modes), modes)
