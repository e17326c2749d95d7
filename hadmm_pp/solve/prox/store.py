"""The exact proximal step of a store, by decomposition over the price of stored energy.

One store minimises, over its power `p[t]` and any curtailment `c[t]` behind the same meter,

    sum of  tariff[t](base[t] + p[t] + c[t]) + own cost[t](p[t]) + the proximal terms of p and c

within its bounds on power and on the running sum. Given the price of stored energy, each step's
best gain is a rising, piecewise-linear function of that price. The price changes only where the
store is empty or full. So:

1. find the one price at which an interval, at first the whole horizon, ends at the right sum;
2. where the running sum then leaves its bounds, the optimum touches the bound at the worst step of
   each excursion. Split the interval there, and treat each part alike.

This is the decomposition of van der Klauw, Gerards and Hurink (2017), "Resource allocation problems
in decentralized energy management", with every excursion split at once. Most stores need a few
intervals, and a trial price costs a few vector operations for each step.

At a negative price a lossy store gains by charging and discharging at once. There it may use the
chord between full discharge and full charge, which bounds the convex hull of a step.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, kernel, summing_kernel

_ROUNDING = 1e-13  # of a running sum, as a share of the sum's bounds
_RESOLUTION = 1e-15  # of a price, as a share of it
_MOST_TRIALS = 200

# The rows of one store's table. `_FREE` is its best charging power if neither the tariff nor
# stored energy had a price, and `_WEAR` how much higher that is for discharging. `_CUT` is the same
# for the curtailment, whose bounds follow, and `_RATIO` the store's rho over the curtailment's.
_LOW, _HIGH, _CHARGE, _DISCHARGE, _CHORD, _INVERSE_RHO, _FREE, _WEAR = range(8)
_CUT, _LEAST_CUT, _MOST_CUT, _RATIO = range(8, 12)

# That table; the tariff's kinks as the devices' power; its slopes over rho; the number of kinks in
# use; and whether a generator behind the meter can be curtailed.
_Step = tuple[Floats, Floats, Floats, int, bool]
_Span = tuple[int, int]  # the first step of an interval, and the one after its last

# What is known where two intervals meet: the running sum, the price at which they were split, and
# 1 if the store is full there or -1 if it is empty.
_SUM, _PRICE, _SIDE = range(3)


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
def _best(step: _Step, span: _Span, price: float, work: Floats, out: Floats) -> None:
    """The best power of each step at one price of stored energy."""
    table, kinks, slopes, count, curtails = step
    steps = range(np.uint64(span[0]), np.uint64(span[1]))
    charge, discharge = (_CHORD, _CHORD) if price < 0 else (_CHARGE, _DISCHARGE)
    for t in steps:
        pull = price * table[_INVERSE_RHO, t]
        work[0, t] = table[_FREE, t] + pull * table[charge, t]
        work[1, t] = table[_FREE, t] + table[_WEAR, t] + pull * table[discharge, t]
        work[2, t], work[3, t] = work[0, t] - slopes[0, t], work[1, t] - slopes[0, t]
    for k in range(count):
        for mode in range(2):
            if curtails:  # on a kink, the store and the curtailment share what it allows
                for t in steps:
                    ratio, free = table[_RATIO, t], work[mode, t]
                    cut = (table[_CUT, t] - ratio * (free - kinks[k, t])) / (1 + ratio)
                    kink = kinks[k, t] - min(max(cut, table[_LEAST_CUT, t]), table[_MOST_CUT, t])
                    work[2 + mode, t] = min(work[2 + mode, t], max(kink, free - slopes[k + 1, t]))
            else:
                for t in steps:
                    beyond = max(kinks[k, t], work[mode, t] - slopes[k + 1, t])
                    work[2 + mode, t] = min(work[2 + mode, t], beyond)
    for t in steps:
        power = max(work[2, t], min(work[3, t], 0.0))
        out[t] = min(max(power, table[_LOW, t]), table[_HIGH, t])


@kernel
def _loss(table: Floats, t: int, power: float) -> float:
    """How far the chord lies below a step's gain."""
    low, charge, discharge = table[_LOW, t], table[_CHARGE, t], table[_DISCHARGE, t]
    rise = _gain(power, charge, discharge) - _gain(low, charge, discharge)
    return rise - table[_CHORD, t] * (power - low)


@summing_kernel
def _gained(table: Floats, span: _Span, power: Floats) -> float:
    total = 0.0
    for t in range(np.uint64(span[0]), np.uint64(span[1])):
        total += max(power[t], 0.0) * table[_CHARGE, t] + min(power[t], 0.0) * table[_DISCHARGE, t]
    return total


@summing_kernel
def _lost(table: Floats, span: _Span, power: Floats) -> float:
    total = 0.0
    for t in range(np.uint64(span[0]), np.uint64(span[1])):
        total += _loss(table, t, power[t])
    return total


@summing_kernel
def _steepest(table: Floats, span: _Span) -> float:
    """No slope of an interval's gain by the price is above this."""
    total = 0.0
    for t in range(np.uint64(span[0]), np.uint64(span[1])):
        total += table[_DISCHARGE, t] * table[_DISCHARGE, t] * table[_INVERSE_RHO, t]
    return total


@kernel
def _lack(
    table: Floats, span: _Span, price: float, wanted: tuple[float, float], power: Floats
) -> tuple[float, float]:
    """How much more an interval must gain at this price, and the share of `_loss` that it takes.

    `wanted` is a range only at the end of the horizon, after which stored energy is worth nothing.
    """
    (least, most), gained = wanted, _gained(table, span, power)
    if price > 0 or (price == 0 and gained <= most):
        return (least - gained if price else max(least - gained, 0.0)), 0.0
    lost = _lost(table, span, power)
    if price < 0 or gained - lost >= most:
        return most - gained + lost, 1.0
    return 0.0, (gained - most) / lost


@kernel
def _saturated(bound: Floats, span: _Span, power: Floats) -> bool:
    for t in range(span[0], span[1]):  # noqa: SIM110  # numba compiles no generator here
        if power[t] != bound[t]:
            return False
    return True


@kernel
def _price(
    step: _Step,
    span: _Span,
    wanted: tuple[float, float],
    search: tuple[float, float, float, float],
    work: Floats,
    power: Floats,
) -> tuple[float, float, float]:
    """The price at which an interval gains what is wanted, and its `_lack`. Fills in the power.

    `search` has a first guess, the lowest and highest price allowed, and the lack that will do.
    The secant method is exact once two trials lie on one linear piece. As in Brent's, bisection
    takes over where it gains too little.
    """
    table, (price, below, above, rounding) = step[0], search
    lack = share = lack_below = lack_above = 0.0  # these two stay zero until their end is tried
    stride = earlier_stride = np.inf
    price = min(max(price, below), above)
    for _ in range(_MOST_TRIALS):
        _best(step, span, price, work, power)
        lack, share = _lack(table, span, price, wanted, power)
        if not abs(lack) > rounding:
            break
        if lack > 0:
            other, other_lack, below, lack_below = below, lack_below, price, lack
            far, far_lack = above, lack_above
        else:
            other, other_lack, above, lack_above = above, lack_above, price, lack
            far, far_lack = below, lack_below
        room = abs(far - price)
        if far_lack and (not other_lack or abs(other - price) > 2 * room):
            other, other_lack = far, far_lack
        if other_lack:
            move = abs(lack * (price - other) / (other_lack - lack))
        else:
            move = max(abs(lack) / _steepest(table, span), 1e-9 * abs(price))
        if far_lack:
            move = move if move < min(room, earlier_stride / 2) else room / 2
        elif other_lack:
            if lack == other_lack and _saturated(table[_HIGH if lack > 0 else _LOW], span, power):
                break
            move = min(move, max(8 * stride, 1e-2 * abs(price)))
        if min(move, room) <= _RESOLUTION * abs(price):
            break
        earlier_stride, stride = stride if far_lack else np.inf, move
        moved = min(max(price + (move if lack > 0 else -move), below), above)
        price = 0.0 if moved * price < 0 else moved  # the gain jumps at zero
    return price, lack, share


@kernel
def _split(
    table: Floats,
    span: _Span,
    found: tuple[float, float, float],
    bounds: tuple[Floats, Floats],
    joints: tuple[Floats, Ints],
    power: Floats,
) -> None:
    """Split an interval at the worst step of each excursion of its running sum."""
    (price, lack, share), (min_sum, max_sum), (joint, following) = found, bounds, joints
    total, last, side, worst = joint[_SUM, span[0]], span[0], 0.0, 0.0
    before = last
    for t in range(np.uint64(span[0]), np.uint64(span[1] - 1)):
        total += _gain(power[t], table[_CHARGE, t], table[_DISCHARGE, t])
        if share:
            total -= share * _loss(table, t, power[t])
        beyond = max(total - max_sum[t], min_sum[t] - total)
        if beyond > 0 and beyond > abs(lack) + _ROUNDING * (abs(min_sum[t]) + abs(max_sum[t])):
            way = 1.0 if total > max_sum[t] else -1.0
            if way != side:
                before, side, worst = last, way, 0.0
            if beyond > worst:
                last = following[before] = np.int64(t) + 1  # type: ignore[assignment]
                following[last], worst = span[1], beyond
                joint[_SUM, last] = max_sum[t] if way > 0 else min_sum[t]
                joint[_PRICE, last], joint[_SIDE, last] = price, way


@kernel
def _decompose(
    step: _Step,
    bounds: tuple[Floats, Floats],
    joints: tuple[Floats, Ints],
    work: Floats,
    energy_price: Floats,
    power: Floats,
) -> None:
    """Fill in one store's power and prices. The prices that are there serve as first guesses.

    The price rises where the store is full and falls where it is empty. An interval's price is
    held to that side of the price at which it was split off, since it need not be unique.
    """
    (min_sum, max_sum), (joint, following), steps = bounds, joints, len(power)
    start, following[0] = 0, steps
    joint[_SUM, 0] = joint[_SIDE, 0] = joint[_SIDE, steps] = 0.0
    while start < steps:
        stop, below, above = following[start], -np.inf, np.inf
        for at, rising in ((start, 1.0), (stop, -1.0)):
            if joint[_SIDE, at] == rising:
                below = max(below, joint[_PRICE, at])
            elif joint[_SIDE, at]:
                above = min(above, joint[_PRICE, at])
        least, most, span = min_sum[stop - 1], max_sum[stop - 1], (start, stop)
        rounding = _ROUNDING * (abs(least) + abs(most))
        if stop < steps:
            least = most = joint[_SUM, stop]
        wanted = least - joint[_SUM, start], most - joint[_SUM, start]
        search = energy_price[(start + stop) // 2], below, above, rounding
        found = _price(step, span, wanted, search, work, power)
        _split(step[0], span, found, bounds, joints, power)
        if following[start] == stop:
            for t in range(start, stop):
                energy_price[t] = found[0]
            start = stop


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
    out: tuple[Floats, Floats],
) -> None:
    """Fill each store's power and its prices of stored energy.

    `ProsumerStep` describes the arguments.
    """
    min_mw, max_mw, charge_gain, discharge_gain, min_sum, max_sum = stores
    meter, base, all_kinks, all_slopes, own_slopes = metering
    generator, least_cut, most_cut, cut_price = generators
    (centre, nodal_price, rho), (power, energy_price) = signal, out
    steps, most_kinks = power.shape[1], all_kinks.shape[1]
    table = np.empty((_RATIO + 1, steps))
    kinks, slopes = np.empty((most_kinks, steps)), np.empty((most_kinks + 1, steps))
    work, joints = np.empty((4, steps)), (np.empty((3, steps + 1)), np.empty(steps, np.int64))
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
        _decompose(step, (min_sum[s], max_sum[s]), joints, work, energy_price[s], power[s])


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
