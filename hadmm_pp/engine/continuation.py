"""What the AC loop changes in the problem once the linear model tells the truth.

1. Batteries under a power factor get their directions, and with them reactive power.
2. The penalty rises while a violation remains that the duals do not prove unavoidable.
3. Stores that waste energy get their directions fixed, and idle steps then try the other one.
"""

import math
from dataclasses import replace

import numpy as np

from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Problem, Solution
from hadmm_pp.solve import modes
from hadmm_pp.solve.certificate import unavoidable_eur
from hadmm_pp.solve.prox.inverter import InverterStep

_FIRST_PENALTY = 1000.0  # for each pu of violation, in multiples of the hourly turnover
_MOST_RAISES = 5  # of the penalty, tenfold each
_PROVEN = 0.98  # the share of a violation's cost that must be shown to be unavoidable
_MOST_FLIPS = 3


def first_penalty(market: Market) -> float:
    return _FIRST_PENALTY * market.turnover_eur / (market.hours * market.steps)


def physical(market: Market, dispatch: Dispatch) -> Dispatch:
    """The nearest dispatch that keeps every device's own bounds exactly."""
    store = modes.nearest_physical(market.stores, dispatch.store_mw)
    reactive = InverterStep(market.inverters).fit(
        store, dispatch.inverter_mw, dispatch.inverter_mvar
    )
    return Dispatch(store, dispatch.inverter_mw, reactive)


class Tightening:
    """The market and penalty of the next round, and the decision to go on.

    `hint` are the directions of an earlier, infeasible problem. They save solving the relaxation
    first, and are kept only if the duals prove that no directions at all keep the limits.
    """

    def __init__(self, market: Market, gap: float, hint: Floats | None = None) -> None:
        self._free = self.market = market
        self.penalty, self._gap = first_penalty(self.market), gap
        inverters = self.market.inverters
        self._unsided = (inverters.store >= 0) & np.isfinite(inverters.q_ratio)
        self._raises = self._flips = 0
        self._last_eur = math.inf
        self.relaxed: tuple[float, bool] | None = None  # cost and verdict before any fixing
        self.proven = self._hinted = False
        if hint is not None and not self._unsided.any():
            stores = modes.restrict(self.market.stores, hint)
            if (modes.highest_sum(stores) >= stores.min_sum).all():
                self.market, self._hinted = replace(self.market, stores=stores), True

    def goes_on(
        self,
        problem: Problem,
        solution: Solution,
        flows: Flows,
        cost_eur: float,
        *,
        may_raise: bool,
    ) -> bool:
        """Without `may_raise`, the penalty rises only for want of any proof."""
        market, dispatch = self.market, solution.dispatch
        if self._unsided.any():
            return self._take_sides(dispatch)
        if self._hinted:
            self._hinted, free = False, replace(problem, market=self._free)
            if flows.keeps_limits or not unavoidable_eur(free, solution.duals, dispatch) > 0:
                self.market = self._free
                return True
            self.relaxed = (cost_eur, False)
        violation = problem.violation_eur(flows.violation - TOLERANCE)
        if not flows.keeps_limits:
            unavoidable = unavoidable_eur(problem, solution.duals, dispatch)
            self.proven = unavoidable > 0
            wanted = unavoidable < _PROVEN * violation if may_raise else not self.proven
            if wanted and self._raises < _MOST_RAISES:
                self.penalty, self._raises = 10 * self.penalty, self._raises + 1
                return True
        if (simultaneous := modes.simultaneous(market.stores, dispatch.store_mw)).any():
            self.relaxed = self.relaxed or (cost_eur, flows.keeps_limits)
            stores = modes.fix_modes(market.stores, dispatch.store_mw, simultaneous)
            self.market = replace(market, stores=stores)
            return True
        if not self.relaxed or self._flips == _MOST_FLIPS:
            return False
        # Flipping helps only where the relaxation did clearly better, and only while it gains.
        worth = 10 * self._gap * market.turnover_eur
        lost = cost_eur - self.relaxed[0] > worth if flows.keeps_limits else self.relaxed[1]
        if not lost or self._last_eur - (cost_eur + violation) < worth:
            return False
        self._flips, self._last_eur = self._flips + 1, cost_eur + violation
        stores = modes.flip_idle(market.stores, self._free.stores, dispatch.store_mw)
        self.market = replace(market, stores=stores)
        return True

    def _take_sides(self, dispatch: Dispatch) -> bool:
        market, inverters = self.market, self.market.inverters
        power, store = physical(market, dispatch).store_mw, inverters.store[self._unsided]
        by_store, side = np.zeros_like(power), inverters.side.copy()
        span = market.stores.max_mw - market.stores.min_mw
        side[self._unsided] = by_store[store] = (np.sign(power) * (abs(power) > 1e-3 * span))[store]
        stores = modes.restrict(market.stores, by_store)
        self._free = self.market = replace(
            market, stores=stores, inverters=replace(inverters, side=side)
        )
        self._unsided[:] = False
        return True

    def explain(self, cost_eur: float, flows: Flows) -> None:
        """Say what fixing directions means for the result, if any were fixed."""
        if not self.relaxed:
            return
        fixed = "simultaneous energy would pay, so some stores' directions were fixed step by step"
        if flows.keeps_limits:
            most = max(cost_eur - self.relaxed[0], 0) + self._gap * self.market.turnover_eur
            note(
                "modes_fixed",
                f"{fixed}. The gap is for those; others could save at most {most:.3g} EUR",
            )
        elif self.relaxed[1]:
            note(
                "modes_fixed",
                f"{fixed}. Batteries that cycle against each other might keep the limits",
            )
        else:
            note("modes_fixed", f"{fixed}. Even with such waste the limits cannot be kept")
