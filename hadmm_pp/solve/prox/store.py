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
in decentralized energy management", with every excursion split at once. A trial price costs a few
vector operations for each step. A call starts from the last one's intervals, most of which hold.

At a negative price a lossy store gains by charging and discharging at once. There it may use the
chord between full discharge and full charge, which bounds the convex hull of a step.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, allocating_kernel, kernel, summing_kernel

_ROUNDING = 1e-13  # of a running sum, as a share of the sum's bounds
_RESOLUTION = 1e-15  # of a price, as a share of it
_MOST_TRIALS = 200

# The rows of one store's table. `_FREE` is its best charging power if neither the tariff nor
# stored energy had a price, and the next row is the same for discharging, which wears it. `_CUT` is
# that of the curtailment, whose bounds follow, and `_RATIO` the store's rho over the curtailment's.
_LOW, _HIGH, _CHARGE, _DISCHARGE, _MIN_SUM, _MAX_SUM, _CHORD = range(7)
_INVERSE_RHO, _FREE, _FREE_DISCHARGING, _CUT, _LEAST_CUT, _MOST_CUT, _RATIO = range(7, 14)

# That table; the tariff's kinks as the devices' power; its slopes over rho; the number of kinks in
# use, at least 1; and whether a generator behind the meter can be curtailed.
_Step = tuple[Floats, Floats, Floats, int, bool]
# Each store's meter or -1; the meters' base power, kinks and slopes; and the stores' own slopes.
_Metering = tuple[Ints, Floats, Floats, Floats, Floats]
# The generator behind each store's meter or -1; the bounds on curtailment, and its price.
_Generators = tuple[Ints, Floats, Floats, Floats]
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
def _clip(value: float, low: float, high: float) -> float:
    """Unlike `min` and `max`, these comparisons are one vector instruction each."""
    value = value if value > low else low
    return value if value < high else high


@kernel
def _best(step: _Step, span: _Span, price: float, work: Floats, out: Floats) -> None:
    """The best power of each step at one price of stored energy.

    `work` gets the best power if the store were charging, and if it were discharging.
    """
    table, kinks, slopes, count, curtails = step
    steps = range(np.uint64(span[0]), np.uint64(span[1]))
    for mode in range(2):
        best, gain = work[mode], table[_CHORD if price < 0 else _CHARGE + mode]
        unpriced, inverse_rho = table[_FREE + mode], table[_INVERSE_RHO]
        for k in range(count):
            for t in steps:
                free, kink = unpriced[t] + price * inverse_rho[t] * gain[t], kinks[k, t]
                if curtails:  # on a kink, the store and the curtailment share what it allows
                    ratio = table[_RATIO, t]
                    cut = (table[_CUT, t] - ratio * (free - kink)) / (1 + ratio)
                    kink -= _clip(cut, table[_LEAST_CUT, t], table[_MOST_CUT, t])
                best[t] = _clip(
                    kink, free - slopes[k + 1, t], best[t] if k else free - slopes[0, t]
                )
    for t in steps:
        power = work[1, t] if work[1, t] < 0 else 0.0
        out[t] = _clip(power if power > work[0, t] else work[0, t], table[_LOW, t], table[_HIGH, t])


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
        total += _gain(power[t], table[_CHARGE, t], table[_DISCHARGE, t])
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
) -> tuple[float, float, float, bool]:
    """The price at which an interval gains what is wanted, its `_lack`, and whether one exists.

    It fills in the power. `search` has a first guess, the lowest and highest price allowed, and the
    lack that will do. The secant method is exact once two trials lie on one linear piece. As in
    Brent's, bisection takes over where it gains too little.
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
                return price, lack, share, False
            move = min(move, max(8 * stride, 1e-2 * abs(price)))
        if min(move, room) <= _RESOLUTION * abs(price):
            break
        earlier_stride, stride = stride if far_lack else np.inf, move
        moved = min(max(price + (move if lack > 0 else -move), below), above)
        price = 0.0 if moved * price < 0 else moved  # the gain jumps at zero
    return price, lack, share, True


@kernel
def _split(
    table: Floats,
    span: _Span,
    priced: tuple[float, float, float, bool],
    bounds: tuple[Floats, Floats],
    joints: tuple[Floats, Ints],
    power: Floats,
) -> None:
    """Split an interval at the worst step of each excursion of its running sum."""
    (price, lack, share, _), (min_sum, max_sum), (joint, following) = priced, bounds, joints
    total, last, side, worst = joint[_SUM, span[0]], span[0], 0.0, 0.0
    before = last
    for t in range(np.uint64(span[0]), np.uint64(span[1] - 1)):
        total += _gain(power[t], table[_CHARGE, t], table[_DISCHARGE, t])
        if share:
            total -= share * _loss(table, t, power[t])
        if min_sum[t] <= total <= max_sum[t]:
            continue
        beyond = max(total - max_sum[t], min_sum[t] - total)
        if beyond > abs(lack) + _ROUNDING * (abs(min_sum[t]) + abs(max_sum[t])):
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
    whole: _Span,
    bounds: tuple[Floats, Floats],
    joints: tuple[Floats, Ints],
    work: Floats,
    out: tuple[Floats, Floats],
) -> bool:
    """Fill in the prices and the power between two joints, and say whether their sums are met.

    The price rises where the store is full and falls where it is empty. An interval's price is
    held to that side of the price at which it was split off, since it need not be unique.
    """
    (min_sum, max_sum), (joint, following), (energy_price, power) = bounds, joints, out
    (start, end), steps, met = whole, len(power), True
    following[start], joint[_SIDE, start], joint[_SIDE, end] = end, 0.0, 0.0
    while start < end:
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
        priced = _price(step, span, wanted, search, work, power)
        _split(step[0], span, priced, bounds, joints, power)
        if following[start] == stop:
            for t in range(start, stop):
                energy_price[t] = priced[0]
            start, met = stop, met and priced[3]
    return met


@kernel
def _solve(
    step: _Step,
    bounds: tuple[Floats, Floats],
    joints: tuple[Floats, Ints],
    work: Floats,
    guessed: Ints,
    out: tuple[Floats, Floats],
) -> None:
    """Fill in one store's prices and power, starting from the prices that are there.

    Where those change, the store is first taken to be empty or full again. As in pooling adjacent
    violators, such a joint is dropped if the new prices change the wrong way there. `guessed` gets
    the side of each, and the joint before it.
    """
    (min_sum, max_sum), joint, energy_price = bounds, joints[0], out[0]
    start = stop = 0
    steps, joint[_SUM, 0] = len(energy_price), 0.0
    while stop < steps:
        stop += 1
        while stop < steps and energy_price[stop] == energy_price[stop - 1]:
            stop += 1
        if stop < steps:
            full = energy_price[stop] > energy_price[stop - 1]
            joint[_SUM, stop] = max_sum[stop - 1] if full else min_sum[stop - 1]
            guessed[0, stop] = 1 if full else -1
        while True:
            met = _decompose(step, (start, stop), bounds, joints, work, out)
            if not met and stop < steps:
                break
            rise = energy_price[start] - energy_price[start - 1]
            if start == 0 or (met and guessed[0, start] * rise >= 0):
                guessed[1, stop], start = start, stop
                break
            start = guessed[1, start]


@kernel
def _row(table: Floats, item: int) -> int:
    """An item's row in a table that may have one row for all."""
    return item if len(table) > 1 else 0


@kernel
def _load(stores: tuple[Floats, ...], s: int, table: Floats) -> None:
    """Fill a store's rows up to `_CHORD`, from tables that may have one column for all steps."""
    for row in range(_CHORD):
        given, out = stores[row], table[row]
        if given.shape[1] > 1:
            for t in range(len(out)):
                out[t] = given[s, t]
        else:
            out.fill(given[s, 0])
    low, high, charge, discharge = table[_LOW], table[_HIGH], table[_CHARGE], table[_DISCHARGE]
    for t in range(table.shape[1]):
        table[_CHORD, t] = _chord(low[t], high[t], charge[t], discharge[t])


@kernel
def _prepare(
    s: int,
    metering: _Metering,
    generators: _Generators,
    signal: tuple[Floats, Floats, Floats],
    out: tuple[Floats, Floats, Floats],
) -> None:
    """Fill the rest of a store's `_Step`."""
    meters, base, all_kinks, all_slopes, wear_slopes = metering
    generator, least_cut, most_cut, cut_price = generators
    (centre, price, rho), (table, kinks, slopes) = signal, out
    meter, g, wear, steps = meters[s], generator[s], wear_slopes[_row(wear_slopes, s)], rho.shape[1]
    inverse_rho, count = table[_INVERSE_RHO], all_kinks.shape[1] if meter >= 0 else 0
    for t in range(steps):
        inverse_rho[t] = 1 / rho[s, t]
    for row, marginal in ((_FREE, wear[-1]), (_FREE_DISCHARGING, wear[0])):
        for t in range(steps):
            table[row, t] = centre[s, t] - (price[s, t] + marginal[t]) * inverse_rho[t]
    at, rate = all_kinks[_row(all_kinks, meter)], all_slopes[_row(all_slopes, meter)]
    for k in range(max(count, 1)):  # without a kink, one that changes no slope
        for t in range(steps):
            kinks[k, t] = at[k, t] - base[meter, t] if count else 0.0
    for k in range(max(count, 1) + 1):
        for t in range(steps):
            slopes[k, t] = rate[min(k, count), t] * inverse_rho[t] if meter >= 0 else 0.0
    if g >= 0:
        row, penalty = len(meters) + g, cut_price[_row(cut_price, g)]
        for t in range(steps):
            table[_CUT, t] = centre[row, t] - (price[row, t] + penalty[t]) / rho[row, t]
        for t in range(steps):
            table[_RATIO, t] = rho[s, t] / rho[row, t]
        for t in range(steps):
            table[_LEAST_CUT, t], table[_MOST_CUT, t] = least_cut[g, t], most_cut[g, t]


@allocating_kernel
def store_steps(
    first: int,
    last: int,
    stores: tuple[Floats, ...],
    metering: _Metering,
    generators: _Generators,
    signal: tuple[Floats, Floats, Floats],
    out: tuple[Floats, Floats],
) -> None:
    """Fill each store's power and its prices of stored energy.

    `ProsumerStep` describes the arguments.
    """
    power, energy_price = out
    steps, count = power.shape[1], max(metering[2].shape[1], 1)
    tables = np.empty((_RATIO + 1, steps)), np.empty((count, steps)), np.empty((count + 1, steps))
    work, joints = np.empty((2, steps)), (np.empty((3, steps + 1)), np.empty(steps, np.int64))
    (table, kinks, slopes), guessed = tables, np.empty((2, steps + 1), np.int64)
    for s in range(first, last):
        _load(stores, s, table)
        _prepare(s, metering, generators, signal, tables)
        step = (table, kinks, slopes, count if metering[0][s] >= 0 else 1, generators[0][s] >= 0)
        bounds = table[_MIN_SUM], table[_MAX_SUM]
        _solve(step, bounds, joints, work, guessed, (energy_price[s], power[s]))


@kernel
def _add_tariff(tariff: tuple[Floats, Floats], power: Floats, cost: Floats) -> None:
    """Add the tariff at a meter's net power, without its intercept."""
    kinks, slopes = tariff
    for t in range(len(cost)):
        cost[t] += slopes[0, t] * power[t]
    for k in range(len(kinks)):
        for t in range(len(cost)):
            beyond = _clip(power[t] - kinks[k, t], 0.0, np.inf)
            cost[t] += (slopes[k + 1, t] - slopes[k, t]) * beyond


@kernel
def _curtail(
    tariff: tuple[Floats, Floats], cut: tuple[Floats, Floats, Floats], power: Floats, cost: Floats
) -> None:
    """Add the best curtailment to a meter's power, and its cost. `cut` has its bounds and price."""
    (kinks, slopes), (least, most, price) = tariff, cut
    for t in range(len(cost)):
        best = least[t]
        for k in range(len(kinks) + 1):
            if slopes[k, t] + price[t] < 0:
                best = (
                    _clip(kinks[k, t] - power[t], least[t], most[t]) if k < len(kinks) else most[t]
                )
        power[t] += best
        cost[t] += price[t] * best


@kernel
def _least(
    s: int,
    metering: _Metering,
    generators: _Generators,
    prices: tuple[Floats, Floats],
    table: Floats,
    work: Floats,
) -> None:
    """Fill `work[0]` with each step's Lagrangian at the best of its corners."""
    meters, base, all_kinks, all_slopes, wear_slopes = metering
    generator, least_cut, most_cut, cut_price = generators
    (nodal_price, energy_price), meter, g = prices, meters[s], generator[s]
    tariff = all_kinks[_row(all_kinks, meter)], all_slopes[_row(all_slopes, meter)]
    wear, count, steps = wear_slopes[_row(wear_slopes, s)], len(tariff[0]), range(table.shape[1])
    least, power, cost, paid = work[0], work[1], work[2], work[3]
    if g >= 0:
        for t in steps:
            paid[t] = nodal_price[len(meters) + g, t] + cut_price[_row(cut_price, g), t]
    least.fill(np.inf)
    for corner in range(3 + count * (0 if meter < 0 else 1 if g < 0 else 2)):
        if corner < 3:
            power.fill((-np.inf, np.inf, 0.0)[corner])
        else:
            cut, kink = (
                least_cut if corner < 3 + count else most_cut,
                tariff[0][(corner - 3) % count],
            )
            for t in steps:
                power[t] = kink[t] - base[meter, t] - (cut[g, t] if g >= 0 else 0.0)
        for t in steps:
            power[t] = _clip(power[t], table[_LOW, t], table[_HIGH, t])
        for t in steps:
            gain = _gain(power[t], table[_CHARGE, t], table[_DISCHARGE, t])
            loss = _loss(table, t, power[t])
            price, charging, discharging = energy_price[s, t], wear[-1, t], wear[0, t]
            cost[t] = nodal_price[s, t] * power[t] + _gain(power[t], charging, discharging)
            cost[t] -= price * (gain - loss if price < 0 else gain)
        if meter >= 0:
            for t in steps:
                power[t] += base[meter, t]
            if g >= 0:
                _curtail(tariff, (least_cut[g], most_cut[g], paid), power, cost)
            _add_tariff(tariff, power, cost)
        for t in steps:
            least[t] = least[t] if least[t] < cost[t] else cost[t]


@allocating_kernel
def store_bounds(
    first: int,
    last: int,
    stores: tuple[Floats, ...],
    metering: _Metering,
    generators: _Generators,
    prices: tuple[Floats, Floats],
    bound: Floats,
) -> None:
    """Each store's least Lagrangian, at these nodal prices and prices of stored energy."""
    energy_price, steps = prices[1], prices[1].shape[1]
    table, work = np.empty((_CHORD + 1, steps)), np.empty((4, steps))
    for s in range(first, last):
        _load(stores, s, table)
        _least(s, metering, generators, prices, table, work)
        total = later = 0.0
        for t in range(steps - 1, -1, -1):
            price = energy_price[s, t]
            total += (
                work[0, t] + (price - later) * table[_MIN_SUM if price > later else _MAX_SUM, t]
            )
            later = price
        bound[s] = total
