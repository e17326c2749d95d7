"""The prosumers' side of ADMM: each device's step, and the sums behind a meter.

A *term* is one power profile with a cheap proximal step: a store, an inverter's P or Q, or the
bill of a meter that several devices share. Terms form small trees. A battery feeds its inverter,
devices feed their bill, and the last of them feeds a node, each equal to the sum of what feeds it.
A store that is alone behind its meter takes the bill into its own step.
"""

from collections.abc import Callable

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, in_threads, kernel, sum_by
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.problem import Duals, Market
from hadmm_pp.solve.prox.inverter import InverterStep
from hadmm_pp.solve.prox.store import StoreStep


@kernel
def _combine(
    first: int, last: int, feeds: Ints, stores: int, stiffness: Floats, give: Floats
) -> None:
    """Sum how far each slot's terms yield to a unit of price."""
    give[:, first:last] = 0.0
    for k in range(len(feeds)):
        for t in range(first, last):
            inner = give[k - stores, t] if k >= stores else 0.0
            give[feeds[k], t] += 1 / (stiffness[k, t] + (1 / inner if inner > 0 else 0.0))


@kernel
def _offer(
    first: int,
    last: int,
    feeds: Ints,
    stores: int,
    relaxation: float,
    state: tuple[Floats, Floats, Floats, Floats],
    give: Floats,
    offered: Floats,
) -> None:
    """Sum the power that each slot's terms would take at a price of zero; `agreed` keeps theirs."""
    power, agreed, price, stiffness = state
    offered[:, first:last] = 0.0
    for k in range(len(feeds)):
        x, z, paid = power[k, first:last], agreed[k, first:last], price[k, first:last]
        rho, total = stiffness[k, first:last], offered[feeds[k], first:last]
        for t in range(last - first):
            z[t] += relaxation * (x[t] - z[t]) + paid[t] / rho[t]
        if k >= stores and give[k - stores, first] > 0:
            inner, below = give[k - stores, first:last], offered[k - stores, first:last]
            for t in range(last - first):
                z[t] = (rho[t] * inner[t] * z[t] + below[t]) / (rho[t] * inner[t] + 1)
        for t in range(last - first):
            total[t] += z[t]


@kernel
def _settle(
    first: int,
    last: int,
    feeds: Ints,
    stores: int,
    state: tuple[Floats, Floats, Floats, Floats],
    give: Floats,
    offered: Floats,
    slot_price: Floats,
) -> None:
    """Pass the nodes' prices down to the terms, and move each by what it yields."""
    _, agreed, price, stiffness = state
    for k in range(len(feeds) - 1, -1, -1):
        z, paid, rho = agreed[k, first:last], price[k, first:last], stiffness[k, first:last]
        outer = slot_price[feeds[k], first:last]
        if k >= stores and give[k - stores, first] > 0:
            inner, below = give[k - stores, first:last], offered[k - stores, first:last]
            passed = slot_price[k - stores, first:last]
            for t in range(last - first):
                z[t] -= outer[t] * inner[t] / (rho[t] * inner[t] + 1)
                passed[t] = (below[t] - z[t]) / inner[t]
                paid[t] = outer[t] - passed[t]
        else:
            for t in range(last - first):
                z[t] -= outer[t] / rho[t]
                paid[t] = outer[t]


@kernel
def _bill_steps(
    first: int,
    last: int,
    tariff: tuple[Ints, Floats, Floats, Floats],
    centre: Floats,
    price: Floats,
    stiffness: Floats,
    out: Floats,
) -> None:
    meter, base, buy, sell = tariff
    for k in range(first, last):
        for t in range(len(buy)):
            buying = centre[k, t] - (price[k, t] + buy[t]) / stiffness[k, t]
            selling = centre[k, t] - (price[k, t] + sell[t]) / stiffness[k, t]
            out[k, t] = min(max(-base[meter[k], t], buying), selling)


class Terms:
    """The terms of a market. Arrays have a row for each: stores, inverters' P, their Q, bills.

    `power` is each term's own choice, `agreed` what the grid last settled on, and `price` what it
    pays for the difference. A *slot* sums terms: there is one for each term that is not a store,
    two for each node, and one for terms that cannot move.
    """

    def __init__(self, market: Market, nodes: int) -> None:
        stores, inverters, meters = market.stores, market.inverters, market.meters
        count, pairs, steps = len(stores), len(inverters), len(market.buy)
        battery = inverters.store >= 0
        curtails = ~battery & (inverters.max_mw > inverters.min_mw).any(axis=1)
        curtailing = np.bincount(inverters.meter[curtails], minlength=len(meters))
        storing = np.bincount(stores.meter, minlength=len(meters))
        self._shared = np.flatnonzero((storing > 1) | (curtailing > 0))
        self._passive = np.flatnonzero(storing + curtailing == 0)

        self.stores, self.inverters = slice(0, count), slice(count, count + 2 * pairs)
        self.bills = slice(self.inverters.stop, self.inverters.stop + len(self._shared))
        inner = self.bills.stop - count
        self._node_slots, nowhere = slice(inner, inner + 2 * nodes), inner + 2 * nodes
        node_slot = inner + 2 * meters.node
        meter_slot = node_slot.copy()
        meter_slot[self._shared] = 2 * pairs + np.arange(len(self._shared))
        store_slot = meter_slot[stores.meter]
        store_slot[inverters.store[battery]] = np.flatnonzero(battery)
        p_slot = np.where(battery | curtails, meter_slot[inverters.meter], nowhere)
        q_slot = np.where(
            np.isfinite(inverters.rating_mva), node_slot[inverters.meter] + 1, nowhere
        )
        self.feeds = np.concatenate([store_slot, p_slot, q_slot, node_slot[self._shared]])
        self._billed = np.where(np.isin(stores.meter, self._shared), -1, stores.meter)

        self.power, self.agreed, self.price, self.stiffness = np.zeros((4, self.bills.stop, steps))
        self.state = (self.power, self.agreed, self.price, self.stiffness)
        self._give, self._offered, self._slot_price, self._bound_price = np.zeros(
            (4, nowhere + 1, steps)
        )
        self.node_price = self._by_node(self._slot_price)
        self.load(market)
        self.size_mw = self._sizes_mw()[:, None]  # a typical power for each term

    def load(self, market: Market) -> None:
        """Take new data for the same devices."""
        self._market, tariff = market, (market.meters.base_mw, market.buy, market.sell)
        self._store_step = StoreStep(market.stores, self._billed, *tariff)
        self._inverter_step = InverterStep(market.inverters)
        self._tariff = (self._shared, *tariff)

    def resume(self, earlier: "Terms", by: int) -> bool:
        """Start from the state of a horizon `by` steps earlier, if it had the same terms."""
        if not np.array_equal(earlier.feeds, self.feeds):
            return False
        steps = np.minimum(by + np.arange(self.power.shape[1]), earlier.power.shape[1] - 1)
        for mine, theirs in zip(self.state, earlier.state, strict=True):
            mine[:] = theirs[:, steps]
        return True

    def _by_node(self, slots: Floats) -> Floats:
        return slots[self._node_slots].reshape(-1, 2, slots.shape[1])

    def _run(self, function: Callable[..., None], *arguments: object) -> None:
        count, steps = self.power.shape
        in_threads(function, steps, 3 * count, self.feeds, self.stores.stop, *arguments)

    def _sizes_mw(self) -> Floats:
        stores, inverters = self._market.stores, self._market.inverters
        store = np.maximum(stores.max_mw, -stores.min_mw).max(axis=1)
        moved = np.maximum(inverters.max_mw, -inverters.min_mw).max(axis=1)
        inverter = np.where(np.isfinite(inverters.rating_mva), inverters.rating_mva, moved)
        count = len(self._market.meters)
        meter = sum_by(stores.meter, store, count)
        meter += sum_by(inverters.meter, moved * (inverters.store < 0), count)
        return np.maximum(np.concatenate([store, inverter, inverter, meter[self._shared]]), 1e-9)

    def node_give(self) -> Floats:
        """`[node, P or Q, step]`: the power that a unit of price takes off the node's offer."""
        self._run(_combine, self.stiffness, self._give)
        return self._by_node(self._give)

    def step(self) -> None:
        """Every term's proximal step."""
        steps: list[Callable[..., None]] = [self._store_step, self._inverter_step, self._bill_step]
        for step, rows in zip(steps, (self.stores, self.inverters, self.bills), strict=True):
            if rows.stop > rows.start:
                step(self.agreed[rows], self.price[rows], self.stiffness[rows], self.power[rows])

    def _bill_step(self, *arrays: Floats) -> None:
        in_threads(_bill_steps, len(self._shared), 3 * self.power.shape[1], self._tariff, *arrays)

    def offer(self, relaxation: float) -> Floats:
        """The power that each node would take at a price of zero."""
        self._run(_offer, relaxation, self.state, self._give, self._offered)
        return self._by_node(self._offered)

    def settle(self) -> None:
        """Answer `node_price`, after `offer`."""
        self._run(_settle, self.state, self._give, self._offered, self._slot_price)

    def dispatch(self) -> Dispatch:
        """The last step, with every device within its own bounds."""
        inverters = self._market.inverters
        store_mw = self.power[self.stores].copy()
        active, reactive = np.split(self.power[self.inverters], 2)
        curtailed = active * (inverters.store < 0)[:, None]
        return Dispatch(store_mw, curtailed, self._inverter_step.fit(store_mw, curtailed, reactive))

    def inner_prices(self) -> tuple[Floats | None, Floats | None]:
        """`Duals.tariff` and `Duals.inverter`."""
        market, tariff, inverter = self._market, None, None
        if len(self._shared):
            tariff = np.zeros_like(market.meters.base_mw)
            tariff[self._shared] = -self.price[self.bills]
        if len(market.inverters):
            inverter = self.price[self.inverters][: len(market.inverters)].copy()
        return tariff, inverter

    def least_cost(self, node_price: Floats, duals: Duals, near: Dispatch) -> float:
        """A lower bound on the bills plus the power's cost at these prices, in EUR an hour.

        Any way of dividing a node's price among its terms gives one, and `duals` says which.
        """
        market, count = self._market, self.stores.stop
        slots = self._bound_price
        self._by_node(slots)[:] = node_price
        passive = market.meters.base_mw[self._passive]
        total = np.maximum(market.buy * passive, market.sell * passive).sum()
        if duals.tariff is not None:
            tariff = np.clip(duals.tariff[self._shared], market.sell, market.buy)
            total += (tariff * market.meters.base_mw[self._shared]).sum()
            bills = slice(self.bills.start - count, self.bills.stop - count)
            slots[bills] = slots[self.feeds[self.bills]] + tariff
        elif len(self._shared):
            return -np.inf

        price = slots[self.feeds[self.inverters]]
        battery = np.flatnonzero(market.inverters.store >= 0)
        own = 0.0 if duals.inverter is None else duals.inverter[battery]
        slots[battery], price[battery] = price[battery] - own, own
        total += self._inverter_step.bound(price)

        price = slots[self.feeds[self.stores]]
        slight = 1e-6 * market.price_scale / self.size_mw[:count] * np.ones(price.shape[1])
        # The powers are not needed, and each store reads its stiffness before it writes them.
        self._store_step(near.store_mw, price, slight, slight)
        return float(total + self._store_step.bound(price).sum())
