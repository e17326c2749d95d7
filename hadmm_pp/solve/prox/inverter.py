"""The proximal step of an inverter: a projection onto what it can deliver at each step.

That set is a disc, or a sector of it under a power factor, cut by bounds on P and on Q.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, in_threads, kernel
from hadmm_pp.model.devices import Inverters


@kernel
def _headroom(power: float, rating: float, ratio: float, side: float) -> float:
    """The most reactive power beside an active `power`."""
    within_rating = np.sqrt(max(rating * rating - power * power, 0.0))
    if ratio == np.inf or side == 0:
        return within_rating
    return min(within_rating, max(ratio * side * power, 0.0))


@kernel
def _nearest_power(p: float, q: float, rating: float, ratio: float, side: float) -> float:
    """The active part of the nearest point in the disc, or in its sector; `q` is not negative."""
    if ratio < np.inf and side != 0 and q > ratio * side * p:
        p = side * max(side * p + ratio * q, 0.0) / (1 + ratio * ratio)
        q = ratio * side * p
    square = p * p + q * q
    return p * rating / np.sqrt(square) if square > rating * rating else p


@kernel
def _beside(power: float, reactive: float, rating: float, ratio: float, side: float) -> float:
    """The active power nearest to `power` that leaves headroom for a `reactive` of 0 or more."""
    if 0 < ratio < np.inf and side != 0:
        power = side * max(side * power, reactive / ratio)
    most = np.sqrt(max(rating * rating - reactive * reactive, 0.0))
    return min(max(power, -most), most)


@kernel
def _steps(
    first: int,
    last: int,
    tables: tuple[Floats, ...],
    vectors: tuple[Floats, Floats],
    signal: tuple[Floats, Floats, Floats],
    out: Floats,
) -> None:
    min_mw, max_mw, min_mvar, max_mvar, base_mw, base_mvar, side = tables
    (ratings, ratios), (centre, price, rho), count = vectors, signal, len(vectors[0])
    for i in range(first, last):
        rating, ratio = ratings[i], ratios[i]
        for t in range(out.shape[1]):
            base, inverse = base_mw[i, t], 1 / rho[i, t]
            low, high = base + min_mw[i, t], base + max_mw[i, t]
            wanted = base + centre[i, t] - price[i, t] * inverse
            q = base_mvar[i, t] + centre[count + i, t] - price[count + i, t] * inverse
            p = min(max(_nearest_power(wanted, abs(q), rating, ratio, side[i, t]), low), high)
            room = _headroom(p, rating, ratio, side[i, t])
            q = min(max(q, -room), room)
            bounded = base_mvar[i, t] + min(
                max(q - base_mvar[i, t], min_mvar[i, t]), max_mvar[i, t]
            )
            if abs(bounded - q) > 1e-15 * rating:  # then the nearest point lies on that bound
                p = min(max(_beside(wanted, abs(bounded), rating, ratio, side[i, t]), low), high)
                room = _headroom(p, rating, ratio, side[i, t])
                q = min(max(bounded, -room), room)
            out[i, t] = min(max(p - base, min_mw[i, t]), max_mw[i, t])
            out[count + i, t] = q - base_mvar[i, t]


@kernel
def _bounds(
    first: int,
    last: int,
    tables: tuple[Floats, ...],
    vectors: tuple[Floats, Floats],
    price: Floats,
    total: Floats,
) -> None:
    min_mw, max_mw, min_mvar, max_mvar, base_mw, base_mvar, sides = tables
    (ratings, ratios), count = vectors, len(vectors[0])
    for i in range(first, last):
        rating, ratio, total[i] = ratings[i], ratios[i], 0.0
        cosine = 1 / np.sqrt(1 + ratio**2)
        for t in range(price.shape[1]):
            base, side, active, reactive = (
                base_mw[i, t],
                sides[i, t],
                price[i, t],
                price[count + i, t],
            )
            least_q, most_q = base_mvar[i, t] + min_mvar[i, t], base_mvar[i, t] + max_mvar[i, t]
            needed, wanted = max(least_q, -most_q, 0.0), least_q if reactive > 0 else most_q
            # The cost is convex in p, so it is least at an end, a corner or the disc's tangent.
            tangent = -active * rating / max(np.sqrt(active**2 + reactive**2), 1e-300)
            reach, least = min(abs(wanted), rating), np.inf
            outer, inner = (
                _beside(-np.sign(active) * rating, reach, rating, np.inf, 0.0),
                _beside(0.0, reach, np.inf, ratio, side),
            )
            for point in (-rating, rating, tangent, side * rating * cosine, outer, inner):
                p = _beside(point, needed, rating, ratio, side)
                p = side * max(side * p, 0.0) if ratio < np.inf and side != 0 else p
                p = min(max(p - base, min_mw[i, t]), max_mw[i, t])
                room = _headroom(base + p, rating, ratio, side)
                least = min(least, active * p + reactive * min(max(wanted, -room), room))
            total[i] += least - reactive * base_mvar[i, t]


@kernel
def _fit(tables: tuple[Floats, ...], vectors: tuple[Floats, Floats], p: Floats, q: Floats) -> None:
    _, _, min_mvar, max_mvar, base_mw, base_mvar, side = tables
    rating, ratio = vectors
    for i in range(len(rating)):
        if rating[i] < np.inf:
            for t in range(q.shape[1]):
                room = _headroom(base_mw[i, t] + p[i, t], rating[i], ratio[i], side[i, t])
                wanted = base_mvar[i, t] + min(max(q[i, t], min_mvar[i, t]), max_mvar[i, t])
                q[i, t] = min(max(wanted, -room), room) - base_mvar[i, t]


class InverterStep:
    """The step for many inverters. Arrays hold all their active rows, then all reactive rows.

    The step and its bound need finite ratings.
    """

    def __init__(self, inverters: Inverters) -> None:
        i = self._inverters = inverters
        self._data = (
            (i.min_mw, i.max_mw, i.min_mvar, i.max_mvar, i.base_mw, i.base_mvar, i.side),
            (i.rating_mva, i.q_ratio),
        )

    def __call__(self, centre: Floats, price: Floats, rho: Floats, out: Floats) -> None:
        """Minimise `price * x + rho / 2 * (x - centre) ** 2`, with the rho of P for Q too."""
        if count := len(self._inverters):
            in_threads(_steps, count, 10 * out.shape[1], *self._data, (centre, price, rho), out)

    def bound(self, price: Floats) -> float:
        """The least that `price * x` can sum to."""
        total = np.zeros(len(self._inverters))
        if len(total):
            in_threads(_bounds, len(total), 50 * price.shape[1], *self._data, price, total)
        return float(total.sum())

    def fit(self, store_mw: Floats, curtailed_mw: Floats, wanted_mvar: Floats) -> Floats:
        """Cut reactive power back to what the inverters can deliver beside this active power."""
        store, fitted = self._inverters.store, wanted_mvar.copy()
        if np.isfinite(self._inverters.rating_mva).any():
            power = curtailed_mw.copy()
            power[store >= 0] = store_mw[store[store >= 0]]
            _fit(*self._data, power, fitted)
        return fitted
