"""The step that is applied: a plan's commands within the devices' bounds, and then the grid's."""

import math
from dataclasses import replace

import numpy as np

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.control_trials import Change
from hadmm_pp.cases.controls import with_controls
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.physical import physical
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.grid.series import Cells
from hadmm_pp.model.costs import PiecewiseLinear, bills
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.market import Market
from hadmm_pp.model.settings import Settings
from hadmm_pp.solve.sweep.solver import Sweep


def followed(now: Case, commands: Cells) -> Dispatch:
    """What the devices can do of these commands."""
    return physical(now.fleet.market, now.fleet.dispatch_of(commands))


def corrected(now: Case, planned: Dispatch) -> Dispatch:
    """The dispatch of one step that keeps the limits, and moves the meters least from the plan.

    It is a schedule like any other, in which each meter pays for its distance from the plan. Where
    the limits cannot be kept, it is the least-violating one.
    """
    flows = now.flows(planned)
    if now.settled(planned).plant.keeps_limits(planned, flows):
        return planned

    def solve(held: Case, change: Change, start: Dispatch | None) -> Outcome:
        plant = change(replace(held.plant, market=_distance(held, planned)))
        # A limit on the work for a plan does not stop its correction.
        return schedule_devices(plant, Sweep(), Settings(least_violating=True), start=start)

    outcome = with_controls(now, solve, math.inf, planned)
    better = np.maximum(outcome.after.violation, 0).sum() < np.maximum(flows.violation, 0).sum()
    better |= outcome.after.keeps_limits
    return outcome.dispatch if better else planned


def _distance(now: Case, planned: Dispatch) -> Market:
    market, stores = now.fleet.market, now.fleet.market.stores
    price = np.full((1, 1), market.price_scale)
    # In one step, energy bounds are power bounds, and so the relaxation is exact.
    least, most = (
        np.clip(stores.power(bound), stores.min_mw, stores.max_mw)
        for bound in (stores.min_sum, stores.max_sum)
    )
    # A meter cannot tell charging from curtailing, so planned curtailment stays and more costs.
    inverters, further = market.inverters, PiecewiseLinear("further", "curtailment", 0.1 * price)
    generator = (inverters.store < 0)[:, None]
    return Market.of(
        replace(market.meters, base_mw=-market.device_mw(planned)),
        replace(stores, min_mw=least, max_mw=most),
        replace(inverters, min_mw=np.where(generator, planned.inverter_mw, inverters.min_mw)),
        (bills(price, -price), market.piecewise("curtailment"), further),
        market.hours,
        len(market.island_mw),
        market.turnover_eur,
        connection=market.connection.shifted(market.meters.base_mw + market.device_mw(planned))
        if market.connection
        else None,
    )
