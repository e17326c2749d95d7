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
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, in_threads, kernel
from hadmm_pp.model.devices import Stores

_PRICE, _SLOPE, _JUMP = range(3)  # a knot: where it is, and what the function gains there
_MOST_KNOTS = 10  # for one step: four ramps and a jump, with room to spare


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
def _billed(
    target: float, give: float, value: float, kink: float, buy: float, sell: float
) -> float:
    """The best unbounded power when a MW is worth `value` and the meter reads zero at `kink`."""
    return min(max(kink, target + (value - buy) * give), target + (value - sell) * give)


@kernel
def _append(knots: Floats, count: int, price: float, slope: float, jump: float) -> int:
    if count and price <= knots[count - 1, _PRICE]:
        knots[count - 1, _SLOPE] += slope
        knots[count - 1, _JUMP] += jump
        return count
    knots[count, _PRICE], knots[count, _SLOPE], knots[count, _JUMP] = price, slope, jump
    return count + 1


@kernel
def _merge(knots: Floats, head: int, tail: int, fresh: Floats, count: int) -> int:
    """Merge `count` sorted knots into `knots[head:tail]`, and return the new tail."""
    old = tail - 1
    for new in range(count - 1, -1, -1):
        while old >= head and knots[old, _PRICE] > fresh[new, _PRICE]:
            for part in range(3):
                knots[old + new + 1, part] = knots[old, part]
            old -= 1
        for part in range(3):
            knots[old + new + 1, part] = fresh[new, part]
    return tail + count


@kernel
def _clip(knots: Floats, at: int, end: int, way: int, lack: float) -> tuple[int, float]:
    """Flatten the function from one end, walking `way`, until it has changed by `lack`.

    Returns the first knot that remains, or `end`, and the price at which the flat part stops.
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
        return end, price
    knots[at, _SLOPE], knots[at, _JUMP] = way * slope, -lack
    return at, knots[at, _PRICE]


@kernel
def _steps(
    first: int,
    last: int,
    stores: tuple[Floats, ...],
    tariff: tuple[Ints, Floats, Floats, Floats],
    centre: Floats,
    nodal_price: Floats,
    stiffness: Floats,
    power: Floats,
    energy_price: Floats,
) -> None:
    min_mw, max_mw, charge_gain, discharge_gain, min_sum, max_sum = stores
    meter, base, buy_prices, sell_prices = tariff
    steps = power.shape[1]
    knots, fresh = np.empty((_MOST_KNOTS * steps, 3)), np.empty((_MOST_KNOTS, 3))
    floor, ceiling = np.empty(steps), np.empty(steps)
    for s in range(first, last):
        billed = 1.0 if meter[s] >= 0 else 0.0
        head, tail, lowest, highest = 0, 0, 0.0, 0.0
        for t in range(steps):
            low, high, rho = min_mw[s, t], max_mw[s, t], stiffness[s, t]
            charge, discharge = charge_gain[s, t], discharge_gain[s, t]
            lowest += _gain(low, charge, discharge)
            highest += _gain(high, charge, discharge)
            if high > low:
                give, kink, target = 1 / rho, -base[meter[s], t], centre[s, t]
                buy = billed * buy_prices[t] + nodal_price[s, t]
                sell = billed * sell_prices[t] + nodal_price[s, t]
                chord = _chord(low, high, charge, discharge)
                free = min(max(_billed(target, give, 0.0, kink, buy, sell), low), high)
                waste = _gain(free, charge, discharge) - _gain(low, charge, discharge)
                waste -= chord * (free - low)
                count, start = 0, low
                while True:  # one ramp for each stretch of power with one gain and one tariff
                    if start == free and low < free < high:
                        count = _append(fresh, count, 0.0, 0.0, max(waste, 0.0))
                    if start >= high:
                        break
                    if start < free:
                        end, gain = free, chord
                    elif start < 0:
                        end, gain = min(high, 0.0), discharge
                    else:
                        end, gain = high, charge
                    end, paid = (min(end, kink), sell) if start < kink else (end, buy)
                    slope, inverse = gain * gain * give, 1 / gain
                    count = _append(
                        fresh, count, (rho * (start - target) + paid) * inverse, slope, 0.0
                    )
                    count = _append(
                        fresh, count, (rho * (end - target) + paid) * inverse, -slope, 0.0
                    )
                    start = end
                tail = _merge(knots, head, tail, fresh, count)
            floor[t], ceiling[t] = -np.inf, np.inf
            if lowest < min_sum[s, t]:
                head, floor[t] = _clip(knots, head, tail, 1, min_sum[s, t] - lowest)
                lowest, highest = min_sum[s, t], max(highest, min_sum[s, t])
            if highest > max_sum[s, t]:
                top, ceiling[t] = _clip(knots, tail - 1, head - 1, -1, highest - max_sum[s, t])
                tail, lowest, highest = top + 1, min(lowest, max_sum[s, t]), max_sum[s, t]

        price = 0.0
        for t in range(steps - 1, -1, -1):
            price = min(max(price, floor[t]), ceiling[t])
            low, high, give = min_mw[s, t], max_mw[s, t], 1 / stiffness[s, t]
            charge, discharge = charge_gain[s, t], discharge_gain[s, t]
            if price < 0:
                charge = discharge = _chord(low, high, charge, discharge)
            kink, target = -base[meter[s], t], centre[s, t]
            buy = billed * buy_prices[t] + nodal_price[s, t]
            sell = billed * sell_prices[t] + nodal_price[s, t]
            charging = _billed(target, give, price * charge, kink, buy, sell)
            discharging = _billed(target, give, price * discharge, kink, buy, sell)
            power[s, t] = min(max(max(charging, min(discharging, 0.0)), low), high)
            energy_price[s, t] = price


@kernel
def _bounds(
    first: int,
    last: int,
    stores: tuple[Floats, ...],
    tariff: tuple[Ints, Floats, Floats, Floats],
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

    def __call__(self, centre: Floats, price: Floats, stiffness: Floats, out: Floats) -> None:
        """Minimise `bill + price * p + stiffness / 2 * (p - centre) ** 2` into `out`."""
        count, steps = out.shape
        arguments = (centre, price, stiffness, out, self.energy_price)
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
