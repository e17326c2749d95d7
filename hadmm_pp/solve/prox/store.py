"""The exact proximal step of a store, by dynamic programming over the price of stored energy.

One store minimises, over its power `p[t]`,

    sum of  bill[t](base[t] + p[t]) + stiffness[t] / 2 * (p[t] - target[t]) ** 2

within its bounds on power and on the running sum. Given the price of stored energy, each step's
best gain is a rising, piecewise linear function of that price, and so is the best running sum:

    sum[t](price) = clip(sum[t - 1](price) + gain[t](price), min_sum[t], max_sum[t])

The forward pass keeps that function as a sorted list of knots and notes the prices at which it is
clipped. The backward pass starts from a price of zero and clamps it to those points.

At a negative price a lossy store would like to waste energy. There it may use the chord between
full discharge and full charge, the tightest convex relaxation of a step.

Between two iterations the price barely moves. So the function is first kept only on a window
around the last prices, where it has few knots, and on the whole line if the answer leaves that.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, in_threads, kernel
from hadmm_pp.model.devices import Stores

_PRICE, _SLOPE, _JUMP = range(3)  # a knot: where it is, and what the function gains there
_MOST_KNOTS = 10  # for one step: four ramps and a jump, with room to spare
_ROUNDING = 1e-13  # of a running sum, as a share of the sum's bounds
_NARROWEST = 2e-3  # the window's least margin, as a share of the price

_Tariff = tuple[Ints, Floats, Floats, Floats]


@kernel
def _gain(power: float, charge: float, discharge: float) -> float:
    return power * (charge if power > 0 else discharge)


@kernel
def _chord(low: float, high: float, charge: float, discharge: float) -> float:
    """The slope of the gain between the lowest and the highest power."""
    if low >= 0:
        return charge
    return discharge if high <= 0 else (high * charge - low * discharge) / (high - low)


@kernel
def _billed(selling: float, buying: float, kink: float, pull: float) -> float:
    """The best unbounded power, from the best if always selling or buying, each moved by `pull`."""
    return min(max(kink, buying + pull), selling + pull)


@kernel
def _best(step: tuple[float, ...], price: float) -> float:
    """The best power of one step at a price of stored energy."""
    low, high, charge, discharge, chord, give, kink, selling, buying = step
    charging = _billed(selling, buying, kink, price * give * (chord if price < 0 else charge))
    discharging = _billed(selling, buying, kink, price * give * (chord if price < 0 else discharge))
    return min(max(max(charging, min(discharging, 0.0)), low), high)


@kernel
def _step_at(table: Floats, t: int) -> tuple[float, ...]:
    a = table
    return a[0, t], a[1, t], a[2, t], a[3, t], a[4, t], a[5, t], a[6, t], a[7, t], a[8, t]


@kernel
def _append(knots: Floats, count: int, price: float, slope: float, jump: float) -> int:
    if count and price <= knots[count - 1, _PRICE]:
        knots[count - 1, _SLOPE] += slope
        knots[count - 1, _JUMP] += jump
        return count
    knots[count, _PRICE], knots[count, _SLOPE], knots[count, _JUMP] = price, slope, jump
    return count + 1


@kernel
def _ramps(
    step: tuple[float, ...], start: float, stop: float, window: tuple[float, float], knots: Floats
) -> int:
    """Write the knots of a step's gain between two powers, and return how many there are.

    Each stretch of power with one gain and one tariff is a ramp. Below the power that is best at a
    price of zero the gain follows the chord, and there it jumps to the true gain.
    """
    low, high, charge, discharge, chord, give, kink, selling, buying = step
    free = _best(step, 0.0) if window[0] < 0 else -np.inf
    count, left = 0, start
    while True:
        if start == free and low < free < high:
            waste = _gain(free, charge, discharge) - _gain(low, charge, discharge)
            count = _append(knots, count, 0.0, 0.0, max(waste - chord * (free - low), 0.0))
        if start >= stop:
            return count
        if start < free:
            end, gain = free, chord
        elif start < 0:
            end, gain = min(stop, 0.0), discharge
        else:
            end, gain = stop, charge
        end, unpriced = (min(end, kink), selling) if start < kink else (end, buying)
        rate = 1 / (gain * give)
        # Where the window cuts a ramp, its knot is exactly on the edge.
        first, last = (start - unpriced) * rate, (end - unpriced) * rate
        if start == left and start != low and start != 0 and start != kink:
            first = window[0]
        if end == stop and end != high and end != 0 and end != kink:
            last = window[1]
        count = _append(knots, count, max(first, window[0]), gain * gain * give, 0.0)
        count = _append(knots, count, min(last, window[1]), -gain * gain * give, 0.0)
        start = end


@kernel
def _merge(knots: Floats, head: int, tail: int, fresh: Floats, count: int) -> tuple[int, int]:
    """Merge `count` sorted knots into `knots[head:tail]`, each from the nearer end."""
    first = 0
    if count and tail > head and fresh[0, _PRICE] == knots[head, _PRICE]:
        knots[head, _SLOPE] += fresh[0, _SLOPE]
        knots[head, _JUMP] += fresh[0, _JUMP]
        first = 1
    if count > first and tail > head and fresh[count - 1, _PRICE] == knots[tail - 1, _PRICE]:
        count -= 1
        knots[tail - 1, _SLOPE] += fresh[count, _SLOPE]
        knots[tail - 1, _JUMP] += fresh[count, _JUMP]
    split = first
    while (
        tail > head and split < count and fresh[split, _PRICE] < knots[(head + tail) // 2, _PRICE]
    ):
        split += 1
    old = head
    for new in range(first, split):
        while knots[old, _PRICE] < fresh[new, _PRICE]:
            for part in range(3):
                knots[old + new - split, part] = knots[old, part]
            old += 1
        for part in range(3):
            knots[old + new - split, part] = fresh[new, part]
    untouched, old = old, tail - 1
    for new in range(count - 1, split - 1, -1):
        while old >= untouched and knots[old, _PRICE] > fresh[new, _PRICE]:
            for part in range(3):
                knots[old + new - split + 1, part] = knots[old, part]
            old -= 1
        for part in range(3):
            knots[old + new - split + 1, part] = fresh[new, part]
    return head - (split - first), tail + count - split


@kernel
def _clip(knots: Floats, at: int, end: int, way: int, lack: float) -> tuple[int, float, float]:
    """Flatten the function from one end, walking `way`, until it has changed by `lack`.

    Returns the first knot that remains, the price at which the flat part stops, and what still
    lacks if the knots ran out.
    """
    slope, price = 0.0, -way * np.inf
    while at != end:
        if slope > 0:
            rise = slope * way * (knots[at, _PRICE] - price)
            if rise >= lack:
                at -= way
                knots[at, _PRICE] = price + way * lack / slope
                lack = 0.0
                break
            lack -= rise
        price = knots[at, _PRICE]
        slope += way * knots[at, _SLOPE]
        lack -= knots[at, _JUMP]
        if lack <= 0:
            break
        at += way
    if at == end:
        return end, price, lack
    knots[at, _SLOPE], knots[at, _JUMP] = way * slope, -lack
    return at, knots[at, _PRICE], 0.0


@kernel
def _prices(
    table: Floats,
    min_sum: Floats,
    max_sum: Floats,
    window: tuple[float, float],
    work: tuple[Floats, Floats, Floats],
    energy_price: Floats,
) -> tuple[float, float]:
    """Fill in one store's prices and return their range. They hold if it is inside the window."""
    knots, fresh, edge = work
    steps = len(energy_price)
    for side in range(2):
        for t in range(steps):
            edge[side, t] = table[side, t]
        if np.isfinite(window[side]):
            for t in range(steps):
                edge[side, t] = _best(_step_at(table, t), window[side])

    head = tail = len(knots) // 2
    lowest = highest = 0.0
    for t in range(steps):
        start, stop = edge[0, t], edge[1, t]
        lowest += _gain(start, table[2, t], table[3, t])
        highest += _gain(stop, table[2, t], table[3, t])
        if stop > start:
            count = _ramps(_step_at(table, t), start, stop, window, fresh)
            head, tail = _merge(knots, head, tail, fresh, count)
        floor, ceiling, empty, full = -np.inf, np.inf, min_sum[t], max_sum[t]
        rounding = _ROUNDING * (abs(empty) + abs(full))
        if lowest < empty:
            head, floor, lack = _clip(knots, head, tail, 1, empty - lowest)
            floor = window[1] if lack > rounding and window[1] < np.inf else floor
            lowest, highest = empty, max(highest, empty)
        if highest > full:
            top, ceiling, lack = _clip(knots, tail - 1, head - 1, -1, highest - full)
            ceiling = window[0] if lack > rounding and window[0] > 0 else ceiling
            tail, lowest, highest = top + 1, min(lowest, full), full
        edge[0, t], edge[1, t] = floor, ceiling

    price, least, most = 0.0, np.inf, -np.inf
    for t in range(steps - 1, -1, -1):
        price = energy_price[t] = min(max(price, edge[0, t]), edge[1, t])
        least, most = min(least, price), max(most, price)
    return least, most


@kernel
def _steps(
    first: int,
    last: int,
    stores: tuple[Floats, ...],
    tariff: _Tariff,
    centre: Floats,
    nodal_price: Floats,
    stiffness: Floats,
    power: Floats,
    energy_price: Floats,
    last_range: Floats,
) -> None:
    min_mw, max_mw, charge_gain, discharge_gain, min_sum, max_sum = stores
    meter, base, buy, sell = tariff
    steps = power.shape[1]
    table = np.empty((9, steps))
    work = np.empty((2 * _MOST_KNOTS * steps, 3)), np.empty((_MOST_KNOTS, 3)), np.empty((2, steps))
    for s in range(first, last):
        for t in range(steps):
            table[0, t], table[1, t] = min_mw[s, t], max_mw[s, t]
        for t in range(steps):
            table[2, t], table[3, t] = charge_gain[s, t], discharge_gain[s, t]
        for t in range(steps):
            table[4, t] = _chord(table[0, t], table[1, t], table[2, t], table[3, t])
        billed, own = (1.0 if meter[s] >= 0 else 0.0), base[meter[s]]
        for t in range(steps):
            table[5, t], table[6, t] = 1 / stiffness[s, t], -own[t]
        for t in range(steps):
            table[7, t] = centre[s, t] - (nodal_price[s, t] + billed * sell[t]) * table[5, t]
        for t in range(steps):
            table[8, t] = table[7, t] - billed * (buy[t] - sell[t]) * table[5, t]

        was_least, was_most, margin = last_range[s, 0], last_range[s, 1], last_range[s, 2]
        below = was_least - margin if was_least > margin else -np.inf
        above = was_most + margin if was_most > 0 else np.inf
        prices = energy_price[s]
        for _ in range(3):  # open each side of the window that the answer leaves
            least, most = _prices(table, min_sum[s], max_sum[s], (below, above), work, prices)
            if below < least and most < above:
                break
            below, above = (
                (below if below < least else -np.inf),
                (above if most < above else np.inf),
            )
        moved = max(abs(least - was_least), abs(most - was_most))
        last_range[s, 0], last_range[s, 1] = least, most
        last_range[s, 2] = max(2 * moved * (margin > 0), 0.3 * margin, _NARROWEST * abs(most))
        for t in range(steps):
            power[s, t] = _best(_step_at(table, t), prices[t])


@kernel
def _bounds(
    first: int,
    last: int,
    stores: tuple[Floats, ...],
    tariff: _Tariff,
    nodal_price: Floats,
    energy_price: Floats,
    bound: Floats,
) -> None:
    min_mw, max_mw, charge_gain, discharge_gain, min_sum, max_sum = stores
    meter, base, buy, sell = tariff
    for s in range(first, last):
        total, later = 0.0, 0.0
        for t in range(nodal_price.shape[1] - 1, -1, -1):
            low, high, price = min_mw[s, t], max_mw[s, t], energy_price[s, t]
            charge, discharge = charge_gain[s, t], discharge_gain[s, t]
            chord, least = _chord(low, high, charge, discharge), np.inf
            for corner in (low, high, 0.0, -base[meter[s], t]):
                power = min(max(corner, low), high)
                gain = _gain(power, charge, discharge)
                if price < 0:
                    gain = _gain(low, charge, discharge) + chord * (power - low)
                cost = nodal_price[s, t] * power - price * gain
                if meter[s] >= 0:
                    metered = base[meter[s], t] + power
                    cost += max(buy[t] * metered, sell[t] * metered)
                least = min(least, cost)
            total += least + (price - later) * (min_sum[s, t] if price > later else max_sum[s, t])
            later = price
        bound[s] = total


class StoreStep:
    """The step for many stores at once.

    `billed[s]` is the row of `base_mw` whose bill the store `s` minimises, or -1 for none.
    """

    def __init__(
        self, stores: Stores, billed: Ints, base_mw: Floats, buy: Floats, sell: Floats
    ) -> None:
        s = stores
        self._stores = (s.min_mw, s.max_mw, s.charge_gain, s.discharge_gain, s.min_sum, s.max_sum)
        self._tariff = (billed, base_mw, buy, sell)
        self.energy_price = np.zeros_like(s.min_mw)
        self._last_range = np.zeros((len(s), 3))  # of each store's prices, and the margin to allow

    def __call__(self, centre: Floats, price: Floats, stiffness: Floats, out: Floats) -> None:
        """Minimise `bill + price * p + stiffness / 2 * (p - centre) ** 2` into `out`."""
        count, steps = out.shape
        arguments = (centre, price, stiffness, out, self.energy_price, self._last_range)
        in_threads(_steps, count, 100 * steps, self._stores, self._tariff, *arguments)

    def bound(self, price: Floats) -> Floats:
        """For each store, a lower bound on `bill + price * p` summed over the steps.

        It is the Lagrangian dual at the last step's energy prices: valid for any, and tight after
        a step at the same `price` with a small stiffness.
        """
        count, steps = price.shape
        bound = np.empty(count)
        arguments = (price, self.energy_price, bound)
        in_threads(_bounds, count, 20 * steps, self._stores, self._tariff, *arguments)
        return bound
