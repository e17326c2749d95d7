"""Mode fixing: from the convex relaxation to stores that never charge and discharge at once."""

from dataclasses import replace

import numpy as np

from hadmm_pp.model.arrays import Bools, Floats, allocating_kernel
from hadmm_pp.model.devices import Stores

# Losing less than this share of a store's band is a solver's rounding.
_ROUNDING = 1e-6


@allocating_kernel
def _follow(
    wanted: Floats, least: Floats, most: Floats, min_sum: Floats, max_sum: Floats
) -> Floats:
    """Follow the `wanted` gains, within `least..most`, until the sum's bounds force a change."""
    count, steps = wanted.shape
    gains, low, high = np.empty_like(wanted), np.empty(steps), np.empty(steps)
    for s in range(count):
        floor, ceiling = -np.inf, np.inf  # the sums from which the rest can still be done
        for t in range(steps - 1, -1, -1):
            low[t], high[t] = max(floor, min_sum[s, t]), min(ceiling, max_sum[s, t])
            floor, ceiling = low[t] - most[s, t], high[t] - least[s, t]
        total = 0.0
        for t in range(steps):
            gain = min(max(wanted[s, t], low[t] - total), high[t] - total)
            gains[s, t] = min(max(gain, least[s, t]), most[s, t])
            total += gains[s, t]
    return gains


def _sums(stores: Stores) -> tuple[Floats, Floats]:
    """The bounds of the running sum in full, since `_follow` takes no `steady` table."""
    return stores.min_sum.copy(), stores.max_sum.copy()


def highest_sum(stores: Stores) -> Floats:
    """The running sum of stores that charge as early as they can."""
    unbounded = np.cumsum(stores.gain(stores.max_mw), axis=1)
    return unbounded + np.minimum.accumulate(np.minimum(stores.max_sum - unbounded, 0), axis=1)


def nearest_physical(stores: Stores, power_mw: Floats) -> Floats:
    """Follow this power as far as the bounds allow with energy taken from net power."""
    least, most = stores.gain(stores.min_mw), stores.gain(stores.max_mw)
    gains = _follow(stores.gain(power_mw), least, most, *_sums(stores))
    return np.clip(stores.power(gains), stores.min_mw, stores.max_mw)


def simultaneous(stores: Stores, power_mw: Floats) -> Bools:
    """The stores that can follow this power only by charging and discharging at once."""
    gain = stores.gain(power_mw)
    overflow = (np.cumsum(gain, axis=1) - stores.max_sum).max(axis=1)
    size = (stores.max_sum - stores.min_sum).max(axis=1)
    throughput = np.abs(gain).sum(axis=1)
    return overflow > _ROUNDING * np.maximum(size, throughput) + 1e-12


def rounded_modes(stores: Stores, power_mw: Floats) -> Floats:
    """1 where a store is to charge, -1 where it is to discharge, and 0 where its energy rests.

    The relaxed path of energy stays possible in these modes, so each store still has a schedule.
    """
    span = np.maximum(stores.max_mw - stores.min_mw, 1e-300)
    least, most = stores.gain(stores.min_mw), stores.gain(stores.max_mw)
    chord, physical = (
        least + (most - least) * (power_mw - stores.min_mw) / span,
        stores.gain(power_mw),
    )
    chord, bounds = np.minimum(chord, physical), _sums(stores)
    # Charge less where that is enough, and turn charging into discharging only if it is not.
    gains = _follow(physical, np.maximum(chord, np.minimum(physical, 0)), physical, *bounds)
    stuck = simultaneous(stores, stores.power(gains))
    gains[stuck] = _follow(physical, chord, physical, *bounds)[stuck]
    rounding = 1e-9 * (most - least)
    return np.where(gains < -rounding, -1.0, physical > rounding)


def restrict(stores: Stores, mode: Floats) -> Stores:
    """Forbid discharging where `mode` is positive, and charging where it is negative."""
    return replace(
        stores,
        min_mw=np.where(mode > 0, np.maximum(stores.min_mw, 0), stores.min_mw),
        max_mw=np.where(mode < 0, np.minimum(stores.max_mw, 0), stores.max_mw),
    )


def has_schedule(stores: Stores) -> Bools:
    """The stores that can keep their lower bounds on energy."""
    size = (stores.max_sum - stores.min_sum).max(axis=1, keepdims=True)
    return (highest_sum(stores) >= stores.min_sum - 1e-9 * size).all(axis=1)
