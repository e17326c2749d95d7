"""The proximal step of an inverter: a projection onto what it can deliver at each step."""

import numpy as np

from hadmm_pp.model.arrays import Floats, in_threads, kernel
from hadmm_pp.model.devices import Inverters


@kernel
def _headroom(power: float, rating: float, ratio: float, side: float) -> float:
    """The most reactive power beside an active `power`."""
    within_rating = np.sqrt(max(rating * rating - power * power, 0.0))
    if ratio == np.inf:
        return within_rating
    return min(within_rating, max(ratio * side * power, 0.0))


@kernel
def _nearest_power(p: float, q: float, rating: float, ratio: float, side: float) -> float:
    """The active part of the nearest point in the disc, or in its sector; `q` is not negative."""
    if ratio < np.inf:
        if side == 0:
            return p
        if q > ratio * side * p:
            p = side * max(side * p + ratio * q, 0.0) / (1 + ratio * ratio)
            q = ratio * side * p
    square = p * p + q * q
    return p * rating / np.sqrt(square) if square > rating * rating else p


@kernel
def _steps(
    first: int,
    last: int,
    tables: tuple[Floats, ...],
    vectors: tuple[Floats, ...],
    centre: Floats,
    price: Floats,
    stiffness: Floats,
    out: Floats,
) -> None:
    min_mw, max_mw, base_mw, base_mvar, side = tables
    own_price, rating, ratio = vectors
    count = len(rating)
    for i in range(first, last):
        for t in range(out.shape[1]):
            give = 1 / stiffness[i, t]
            p = centre[i, t] - (price[i, t] + own_price[i]) * give
            change = 0.0
            if rating[i] < np.inf:
                q = base_mvar[i, t] + centre[count + i, t] - price[count + i, t] * give
                p = _nearest_power(base_mw[i, t] + p, abs(q), rating[i], ratio[i], side[i, t])
                p = min(max(p - base_mw[i, t], min_mw[i, t]), max_mw[i, t])
                room = _headroom(base_mw[i, t] + p, rating[i], ratio[i], side[i, t])
                change = min(max(q, -room), room) - base_mvar[i, t]
            out[i, t], out[count + i, t] = min(max(p, min_mw[i, t]), max_mw[i, t]), change


@kernel
def _bound(tables: tuple[Floats, ...], vectors: tuple[Floats, ...], price: Floats) -> float:
    min_mw, max_mw, base_mw, base_mvar, side = tables
    own_price, rating, ratio = vectors
    count, total = len(rating), 0.0
    for i in range(count):
        cosine = 1 / np.sqrt(1 + ratio[i] ** 2)
        for t in range(price.shape[1]):
            low, high, base = min_mw[i, t], max_mw[i, t], base_mw[i, t]
            active, reactive = price[i, t] + own_price[i], price[count + i, t]
            if rating[i] == np.inf:
                total += min(active * low, active * high)
                continue
            if ratio[i] < np.inf:  # the sector lies on one side
                low = max(low, -base) if side[i, t] > 0 else low
                high = min(high, -base) if side[i, t] < 0 else high
            # The cost is convex in p, so it is least at an end, a corner or the disc's tangent.
            tangent = -active * rating[i] / max(np.sqrt(active**2 + reactive**2), 1e-300)
            least = np.inf
            for point in (low, high, tangent - base, side[i, t] * rating[i] * cosine - base):
                p = min(max(point, low), high)
                room = _headroom(base + p, rating[i], ratio[i], side[i, t])
                least = min(least, active * p - abs(reactive) * room)
            total += least - reactive * base_mvar[i, t]
    return total


@kernel
def _fit(tables: tuple[Floats, ...], vectors: tuple[Floats, ...], p: Floats, q: Floats) -> None:
    _, _, base_mw, base_mvar, side = tables
    _, rating, ratio = vectors
    for i in range(len(rating)):
        if rating[i] < np.inf:
            for t in range(q.shape[1]):
                room = _headroom(base_mw[i, t] + p[i, t], rating[i], ratio[i], side[i, t])
                q[i, t] = min(max(base_mvar[i, t] + q[i, t], -room), room) - base_mvar[i, t]


class InverterStep:
    """The step for many inverters. Arrays hold all their active rows, then all reactive rows."""

    def __init__(self, inverters: Inverters) -> None:
        i = self._inverters = inverters
        self._data = (
            (i.min_mw, i.max_mw, i.base_mw, i.base_mvar, i.side),
            (i.price, i.rating_mva, i.q_ratio),
        )

    def __call__(self, centre: Floats, price: Floats, stiffness: Floats, out: Floats) -> None:
        """Minimise `price * x + stiffness / 2 * (x - centre) ** 2`, with P's stiffness for Q."""
        if count := len(self._inverters):
            in_threads(_steps, count, 10 * out.shape[1], *self._data, centre, price, stiffness, out)

    def bound(self, price: Floats) -> float:
        """The least that `price * x`, with the inverters' own price, can sum to."""
        return _bound(*self._data, price) if len(self._inverters) else 0.0

    def fit(self, store_mw: Floats, curtailed_mw: Floats, wanted_mvar: Floats) -> Floats:
        """Cut reactive power back to what the inverters can deliver beside this active power."""
        store, power, fitted = self._inverters.store, curtailed_mw.copy(), wanted_mvar.copy()
        power[store >= 0] = store_mw[store[store >= 0]]
        if len(store):
            _fit(*self._data, power, fitted)
        return fitted
