"""The exact proximal step of a store, by dynamic programming over the price of stored energy.

One store minimises, over its power `p[t]` and any curtailment `c[t]` behind the same meter,

    sum of  tariff[t](base[t] + p[t] + c[t]) + own cost[t](p[t]) + the proximal terms of p and c

within its bounds on power and on the running sum. Given the price of stored energy, each step's
best gain is a rising, piecewise-linear function of that price, and so is the best running sum:

    sum[t](price) = clip(sum[t - 1](price) + gain[t](price), min_sum[t], max_sum[t])

The forward pass keeps that function as a sorted list of knots and notes the prices at which it is
clipped. The backward pass starts from a price of zero and clamps it to those points. This is the
scheme of Johnson (2013), "A dynamic programming algorithm for the fused lasso and L0-segmentation",
applied to the dual of the storage problem.

At a negative price a lossy store gains by charging and discharging at once. There it may use the
chord between full discharge and full charge, which bounds the convex hull of a step.

Between two iterations the price barely moves. So the function is first kept only on a window
around the last prices, where it has few knots, and on the whole line if the solution leaves it.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, kernel

_PRICE, _SLOPE, _JUMP = range(3)  # a knot: where it is, and what the function gains there
_ROUNDING = 1e-13  # of a running sum, as a share of the sum's bounds
_NARROWEST = 2e-3  # the window's least margin, as a share of the price

# The rows of one store's table. `_FREE` is its best charging power if neither the tariff nor
# stored energy had a price, and `_WEAR` how much higher that is for discharging. `_CUT` is the same
# for the curtailment, whose bounds follow, and `_RATIO` the store's rho over the curtailment's.
_LOW, _HIGH, _CHARGE, _DISCHARGE, _CHORD, _INVERSE_RHO, _FREE, _WEAR = range(8)
_CUT, _LEAST_CUT, _MOST_CUT, _RATIO = range(8, 12)

# That table; the tariff's kinks as the devices' power; its slopes over rho; the number of kinks in
# use; and whether a generator behind the meter can be curtailed.
_Step = tuple[Floats, Floats, Floats, int, bool]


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
def _best(step: _Step, price: Floats, work: Floats, out: Floats) -> None:
    """The best power of each step at its price of stored energy."""
    table, kinks, slopes, count, curtails = step
    for t in range(len(out)):
        pull = price[t] * table[_INVERSE_RHO, t]
        charge = table[_CHORD, t] if price[t] < 0 else table[_CHARGE, t]
        discharge = table[_CHORD, t] if price[t] < 0 else table[_DISCHARGE, t]
        work[0, t] = table[_FREE, t] + pull * charge
        work[1, t] = table[_FREE, t] + table[_WEAR, t] + pull * discharge
    for mode in range(2):
        for t in range(len(out)):
            work[2 + mode, t] = work[mode, t] - slopes[0, t]
        for k in range(count):
            if curtails:  # on a kink, the store and the curtailment share what it allows
                for t in range(len(out)):
                    ratio, free = table[_RATIO, t], work[mode, t]
                    cut = (table[_CUT, t] - ratio * (free - kinks[k, t])) / (1 + ratio)
                    kink = kinks[k, t] - min(max(cut, table[_LEAST_CUT, t]), table[_MOST_CUT, t])
                    work[2 + mode, t] = min(work[2 + mode, t], max(kink, free - slopes[k + 1, t]))
            else:
                for t in range(len(out)):
                    beyond = max(kinks[k, t], work[mode, t] - slopes[k + 1, t])
                    work[2 + mode, t] = min(work[2 + mode, t], beyond)
    for t in range(len(out)):
        power = max(work[2, t], min(work[3, t], 0.0))
        out[t] = min(max(power, table[_LOW, t]), table[_HIGH, t])


@kernel
def _piece(step: _Step, t: int, power: float) -> tuple[float, float, float, float]:
    """The stretch above `power` on which the tariff holds the store back by `a + b * power`.

    Returns its two ends, `a` and `b`. Where `b` is not zero the meter rests on a kink, and each
    change of the store's power is made up by curtailment.
    """
    table, kinks, slopes, count, curtails = step
    begin = -np.inf
    for k in range(count):
        end = kinks[k, t]
        if curtails:
            ratio, least, most = table[_RATIO, t], table[_LEAST_CUT, t], table[_MOST_CUT, t]
            end -= min(max(table[_CUT, t] - ratio * slopes[k, t], least), most)
        if power < end:
            return begin, end, slopes[k, t], 0.0
        begin = end
        if curtails:
            end = kinks[k, t] - min(max(table[_CUT, t] - ratio * slopes[k + 1, t], least), most)
            if power < end:
                return begin, end, (table[_CUT, t] - kinks[k, t]) / ratio, 1 / ratio
            begin = end
    return begin, np.inf, slopes[count, t], 0.0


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
    step: _Step,
    t: int,
    span: tuple[float, float, float],
    window: tuple[float, float],
    knots: Floats,
) -> int:
    """Write the knots of a step's gain between two powers, and return how many there are.

    `span` has those powers, and the one that is best at a price of zero. Below that one the gain
    follows the chord, and there it jumps to the true gain. Each stretch of power with one gain and
    one piece of the tariff is a ramp.
    """
    table, (start, stop, unpriced) = step[0], span
    low, high, chord = table[_LOW, t], table[_HIGH, t], table[_CHORD, t]
    charge, discharge = table[_CHARGE, t], table[_DISCHARGE, t]
    count, left = 0, start
    while True:
        if start == unpriced and low < start < high:
            lost = _gain(start, charge, discharge) - _gain(low, charge, discharge)
            count = _append(knots, count, 0.0, 0.0, max(lost - chord * (start - low), 0.0))
        if start >= stop:
            return count
        begin, kink, held, by_power = _piece(step, t, start)
        end, gain, free = min(stop, kink), charge, table[_FREE, t] - held
        if start < 0:
            end, gain, free = min(end, 0.0), discharge, free + table[_WEAR, t]
        if start < unpriced:
            end, gain = min(end, unpriced), chord
        rate = 1 / (gain * table[_INVERSE_RHO, t])
        first, last = (start * (1 + by_power) - free) * rate, (end * (1 + by_power) - free) * rate
        # Where the window cuts a ramp, its knot is exactly on the edge.
        if start == left and start != low and start != 0 and start != begin:
            first = window[0]
        if end == stop and end != high and end != 0 and end != kink:
            last = window[1]
        slope = gain * gain * table[_INVERSE_RHO, t]
        if by_power:
            slope /= 1 + by_power
        count = _append(knots, count, max(first, window[0]), slope, 0.0)
        count = _append(knots, count, min(last, window[1]), -slope, 0.0)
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
    step: _Step,
    min_sum: Floats,
    max_sum: Floats,
    window: tuple[float, float],
    scratch: tuple[Floats, Floats, Floats, Floats],
    energy_price: Floats,
) -> tuple[float, float]:
    """Fill in one store's prices and return their range. They hold if it is inside the window."""
    (knots, fresh, edge, work), table = scratch, step[0]
    steps = len(energy_price)
    for side, price in enumerate((window[0], window[1], 0.0 if window[0] < 0 else -np.inf)):
        if np.isfinite(price):
            energy_price[:] = price
            _best(step, energy_price, work, edge[side])
        elif side < 2:
            for t in range(steps):
                edge[side, t] = table[side, t]
        else:
            edge[side] = -np.inf

    head = tail = len(knots) // 2
    lowest = highest = 0.0
    for t in range(steps):
        start, stop = edge[0, t], edge[1, t]
        lowest += _gain(start, table[_CHARGE, t], table[_DISCHARGE, t])
        highest += _gain(stop, table[_CHARGE, t], table[_DISCHARGE, t])
        if stop > start:
            count = _ramps(step, t, (start, stop, edge[2, t]), window, fresh)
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
def _row(table: Floats, item: int) -> Floats:
    """An item's row of a table that may have one row for all."""
    return table[item if len(table) > 1 else 0]


@kernel
def store_steps(
    first: int,
    last: int,
    stores: tuple[Floats, ...],
    metering: tuple[Ints, Floats, Floats, Floats, Floats],
    generators: tuple[Ints, Floats, Floats, Floats],
    signal: tuple[Floats, Floats, Floats],
    out: tuple[Floats, Floats, Floats],
) -> None:
    """Fill each store's power, its prices of stored energy, and their range for the next window.

    `ProsumerStep` describes the arguments.
    """
    min_mw, max_mw, charge_gain, discharge_gain, min_sum, max_sum = stores
    meter, base, all_kinks, all_slopes, own_slopes = metering
    generator, least_cut, most_cut, cut_price = generators
    (centre, nodal_price, rho), (power, energy_price, last_range) = signal, out
    steps, most_kinks = power.shape[1], all_kinks.shape[1]
    table = np.empty((_RATIO + 1, steps))
    kinks, slopes = np.empty((most_kinks, steps)), np.empty((most_kinks + 1, steps))
    most_knots = 4 * most_kinks + 8  # of one step: two for each ramp, and a jump
    knots, fresh = np.empty((2 * most_knots * steps, 3)), np.empty((most_knots, 3))
    scratch = knots, fresh, np.empty((3, steps)), np.empty((4, steps))
    for s in range(first, last):
        for t in range(steps):
            table[_LOW, t], table[_HIGH, t] = min_mw[s, t], max_mw[s, t]
        for t in range(steps):
            table[_CHARGE, t], table[_DISCHARGE, t] = charge_gain[s, t], discharge_gain[s, t]
        for t in range(steps):
            table[_CHORD, t] = _chord(table[0, t], table[1, t], table[2, t], table[3, t])
        own = _row(own_slopes, s)
        for t in range(steps):
            table[_INVERSE_RHO, t] = 1 / rho[s, t]
        for t in range(steps):
            paid = nodal_price[s, t] + own[-1, t]
            table[_FREE, t] = centre[s, t] - paid * table[_INVERSE_RHO, t]
        for t in range(steps):
            table[_WEAR, t] = (own[-1, t] - own[0, t]) * table[_INVERSE_RHO, t]
        if meter[s] >= 0:
            at, rate, rest = _row(all_kinks, meter[s]), _row(all_slopes, meter[s]), base[meter[s]]
            for k in range(most_kinks):
                for t in range(steps):
                    kinks[k, t] = at[k, t] - rest[t]
            for k in range(most_kinks + 1):
                for t in range(steps):
                    slopes[k, t] = rate[k, t] * table[_INVERSE_RHO, t]
        else:
            slopes[0] = 0.0
        g = generator[s]
        if g >= 0:
            row, penalty = len(min_mw) + g, _row(cut_price, g)
            for t in range(steps):
                table[_CUT, t] = centre[row, t] - (nodal_price[row, t] + penalty[t]) / rho[row, t]
            for t in range(steps):
                table[_RATIO, t] = rho[s, t] / rho[row, t]
            for t in range(steps):
                table[_LEAST_CUT, t], table[_MOST_CUT, t] = least_cut[g, t], most_cut[g, t]
        step = table, kinks, slopes, most_kinks * (meter[s] >= 0), g >= 0

        was_least, was_most, margin = last_range[s, 0], last_range[s, 1], last_range[s, 2]
        below = was_least - margin if was_least > margin else -np.inf
        above = was_most + margin if was_most > 0 else np.inf
        prices = energy_price[s]
        for _ in range(3):  # open each side of the window that the solution leaves
            least, most = _prices(step, min_sum[s], max_sum[s], (below, above), scratch, prices)
            if below < least and most < above:
                break
            below, above = (
                (below if below < least else -np.inf),
                (above if most < above else np.inf),
            )
        moved = max(abs(least - was_least), abs(most - was_most))
        last_range[s, 0], last_range[s, 1] = least, most
        last_range[s, 2] = max(2 * moved * (margin > 0), 0.3 * margin, _NARROWEST * abs(most))
        _best(step, prices, scratch[3], power[s])


@kernel
def _tariff(kinks: Floats, slopes: Floats, t: int, power: float) -> float:
    """The tariff at a meter's net power, without its intercept."""
    cost = slopes[0, t] * power
    for k in range(len(kinks)):
        cost += (slopes[k + 1, t] - slopes[k, t]) * max(power - kinks[k, t], 0.0)
    return cost


@kernel
def _with_curtailment(
    kinks: Floats, slopes: Floats, t: int, power: float, cut: tuple[float, float, float]
) -> float:
    """The least of the tariff plus the cost of curtailment, given its two bounds and its price."""
    least, most, price = cut
    best = least
    for k in range(len(kinks) + 1):
        if slopes[k, t] + price < 0:
            best = min(max(kinks[k, t] - power, least), most) if k < len(kinks) else most
    return _tariff(kinks, slopes, t, power + best) + price * best


@kernel
def store_bounds(
    first: int,
    last: int,
    stores: tuple[Floats, ...],
    metering: tuple[Ints, Floats, Floats, Floats, Floats],
    generators: tuple[Ints, Floats, Floats, Floats],
    nodal_price: Floats,
    energy_price: Floats,
    bound: Floats,
) -> None:
    """Each store's Lagrangian at these prices of stored energy, minimised over its corners."""
    min_mw, max_mw, charge_gain, discharge_gain, min_sum, max_sum = stores
    meter, base, all_kinks, all_slopes, own_slopes = metering
    generator, least_cut, most_cut, cut_price = generators
    for s in range(first, last):
        total, later, g = 0.0, 0.0, generator[s]
        kinks, slopes = _row(all_kinks, meter[s]), _row(all_slopes, meter[s])
        own, penalty = _row(own_slopes, s), _row(cut_price, max(g, 0))
        corners = 3 + len(kinks) * (0 if meter[s] < 0 else 1 if g < 0 else 2)
        for t in range(nodal_price.shape[1] - 1, -1, -1):
            low, high, price = min_mw[s, t], max_mw[s, t], energy_price[s, t]
            charge, discharge, rest = charge_gain[s, t], discharge_gain[s, t], base[meter[s], t]
            chord, least, cut = _chord(low, high, charge, discharge), np.inf, (0.0, 0.0, 0.0)
            if g >= 0:
                cut = least_cut[g, t], most_cut[g, t], nodal_price[len(min_mw) + g, t] + penalty[t]
            for corner in range(corners):
                if corner < 3:
                    power = low if corner == 0 else high if corner == 1 else 0.0
                elif corner < 3 + len(kinks):
                    power = kinks[corner - 3, t] - rest - cut[0]
                else:
                    power = kinks[corner - 3 - len(kinks), t] - rest - cut[1]
                power = min(max(power, low), high)
                gain = _gain(power, charge, discharge)
                if price < 0:
                    gain = _gain(low, charge, discharge) + chord * (power - low)
                cost = (nodal_price[s, t] + own[-1 if power > 0 else 0, t]) * power - price * gain
                if g >= 0:
                    cost += _with_curtailment(kinks, slopes, t, rest + power, cut)
                elif meter[s] >= 0:
                    cost += _tariff(kinks, slopes, t, rest + power)
                least = min(least, cost)
            total += least + (price - later) * (min_sum[s, t] if price > later else max_sum[s, t])
            later = price
        bound[s] = total
