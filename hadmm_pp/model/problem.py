"""The convex problem that every method solves, and what a method returns."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by
from hadmm_pp.model.devices import Dispatch, Inverters, Meters, Stores
from hadmm_pp.model.linear import TOLERANCE, LinearGrid

# A violation's marginal cost doubles over this distance (0.005 pu, or 5 % loading), so that
# what cannot be avoided is spread evenly and not heaped on one step.
SPREAD = 5e-3


@dataclass(frozen=True)
class Market:
    """The meters, their devices and what power costs. Prices are by step, in EUR/MWh.

    `imbalance_mw[island, step]` is the power of an island's meters, less its target, with every
    device at zero. `turnover_eur` is the scale that an optimality gap is a share of.
    """

    meters: Meters
    stores: Stores
    inverters: Inverters
    buy: Floats
    sell: Floats
    hours: float
    peak_weight: float
    imbalance_mw: Floats
    turnover_eur: float

    @property
    def price_scale(self) -> float:
        """The typical size of a price, the system objective's margin included; never zero."""
        system = 2 * self.peak_weight * np.abs(self.imbalance_mw).mean()
        return float(np.maximum(np.abs(self.buy), np.abs(self.sell)).mean() + system) or 1.0

    def device_mw(self, dispatch: Dispatch) -> Floats:
        """The power of each meter's devices."""
        count = len(self.meters)
        power = sum_by(self.stores.meter, dispatch.store_mw, count)
        if len(self.inverters):
            power += sum_by(self.inverters.meter, dispatch.inverter_mw, count)
        return power

    def node_power(self, dispatch: Dispatch, nodes: int) -> Floats:
        """The linear grid's input, `[node, P or Q, step]`."""
        slot = 2 * self.meters.node
        power = sum_by(slot[self.stores.meter], dispatch.store_mw, 2 * nodes)
        if len(self.inverters):
            power += sum_by(slot[self.inverters.meter], dispatch.inverter_mw, 2 * nodes)
            power += sum_by(slot[self.inverters.meter] + 1, dispatch.inverter_mvar, 2 * nodes)
        return power.reshape(nodes, 2, -1)

    def billed_eur(self, dispatch: Dispatch) -> float:
        """The sum of `bills_eur`, without its table."""
        power = self.device_mw(dispatch)
        power += self.meters.base_mw
        at_sell_price = power.sum(axis=0) @ self.sell
        bought = np.maximum(power, 0, out=power).sum(axis=0)
        return self.hours * float(at_sell_price + bought @ (self.buy - self.sell))

    def bills_eur(self, dispatch: Dispatch) -> Floats:
        """Each meter's bill at each step."""
        power = self.meters.base_mw + self.device_mw(dispatch)
        return self.hours * np.maximum(self.buy * power, self.sell * power)

    def curtailment_eur(self, dispatch: Dispatch) -> float:
        """The penalty on curtailment. The revenue that it loses is in the bills."""
        return self.hours * float(self.inverters.price @ dispatch.inverter_mw.sum(axis=1))

    def system_eur(self, dispatch: Dispatch, island: Ints) -> Floats:
        """The system objective of each island at each step."""
        moved = sum_by(island[self.meters.node], self.device_mw(dispatch), len(self.imbalance_mw))
        return self.hours * self.peak_weight * (self.imbalance_mw + moved) ** 2

    def objective_eur(self, dispatch: Dispatch, island: Ints) -> float:
        parts = self.billed_eur(dispatch) + self.system_eur(dispatch, island).sum()
        return float(parts) + self.curtailment_eur(dispatch)


@dataclass(frozen=True)
class Problem:
    """Minimise the market's objective plus the cost of violations on a linear grid.

    Limits are soft, with an exact penalty: passing one by `d` costs
    `penalty * (d + d**2 / (2 * SPREAD))` an hour. Stores are relaxed to the convex hull of each
    step, which lets them waste energy; `solve.directions` removes that.
    """

    market: Market
    grid: LinearGrid
    penalty: float

    def violation_eur(self, excess: Floats) -> float:
        over = excess[~(excess <= 0)]
        return self.market.hours * self.penalty * float((over + over**2 / (2 * SPREAD)).sum())


@dataclass(frozen=True)
class Duals:
    """The prices of a solution.

    `limit[i]` is the gradient of the hourly cost by the reading at `row[i]` and `step[i]`; its
    magnitude is that limit's shadow price. `system[island, step]` is the marginal system
    objective, in EUR/MWh. Where devices share a meter, `tariff[meter, step]` is its marginal bill,
    and `inverter[inverter, step]` is the price that holds a battery to its inverter's rating.
    """

    row: Ints
    step: Ints
    limit: Complexes
    system: Floats
    tariff: Floats | None = None
    inverter: Floats | None = None


@dataclass(frozen=True)
class Check:
    """Progress at one iteration: the gap, NaN if not computed, and the worst linear violation."""

    iteration: int
    gap: float
    excess: float


@dataclass(frozen=True)
class Stop:
    """When a solver stops: at this accuracy, or at the latest at these limits."""

    gap: float = 1e-4
    excess: float = TOLERANCE / 4
    iterations: int = 20_000
    deadline: float = math.inf  # in seconds of `time.monotonic`
    report: Callable[[Check], None] | None = None

    def overdue(self) -> bool:
        return time.monotonic() >= self.deadline


@dataclass(frozen=True)
class Solution:
    """A dispatch within the devices' relaxed bounds. `gap` is certified by `duals`."""

    dispatch: Dispatch
    duals: Duals
    converged: bool
    iterations: int
    gap: float
    history: list[Check] = field(default_factory=list)


class Solver(Protocol):
    """A method. Successive problems have the same shape, so it may start from its last answer."""

    def solve(self, problem: Problem, stop: Stop) -> Solution: ...
