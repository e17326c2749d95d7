"""The step that is applied: a plan's commands within the devices' bounds, and then the grid's."""

from dataclasses import replace

import numpy as np

from hadmm_pp.engine.ac_loop import ac_loop
from hadmm_pp.engine.case import Case
from hadmm_pp.engine.continuation import physical
from hadmm_pp.grid.series import Cells
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.settings import Settings
from hadmm_pp.mpc.window import dispatch_of
from hadmm_pp.solve.modes import nearest_physical
from hadmm_pp.solve.sweep.solver import Sweep


def followed(now: Case, commands: Cells) -> Dispatch:
    """What the devices can do of these commands."""
    market, wanted = now.fleet.market, dispatch_of(now.fleet, commands)
    store, side = market.inverters.store, market.inverters.side.copy()
    side[store >= 0] = np.sign(nearest_physical(market.stores, wanted.store_mw))[store[store >= 0]]
    return physical(replace(market, inverters=replace(market.inverters, side=side)), wanted)


def corrected(now: Case, planned: Dispatch) -> Dispatch:
    """The dispatch of one step that keeps the limits, and moves the meters least from the plan.

    It is a schedule like any other, in which each meter pays for its distance from the plan. Where
    the limits cannot be kept, it is the least-violating one.
    """
    flows = now.flows(planned)
    if flows.keeps_limits:
        return planned
    market, stores = now.fleet.market, now.fleet.market.stores
    price = np.full(1, market.price_scale)
    # In one step, energy bounds are power bounds, and so the relaxation has nothing to waste.
    least, most = (
        np.clip(stores.power(bound), stores.min_mw, stores.max_mw)
        for bound in (stores.min_sum, stores.max_sum)
    )
    now.fleet.market = replace(
        market,
        meters=replace(market.meters, base_mw=-market.device_mw(planned)),
        stores=replace(stores, min_mw=least, max_mw=most),
        buy=price,
        sell=-price,
        peak_weight=0.0,
    )
    now.settings = Settings()  # a limit on the work for a plan does not stop its correction
    outcome = ac_loop(now, Sweep(), start=planned, confirm=False)
    better = np.maximum(outcome.after.violation, 0).sum() < np.maximum(flows.violation, 0).sum()
    return outcome.dispatch if better else planned
