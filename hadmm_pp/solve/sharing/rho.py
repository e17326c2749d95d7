"""The sharing problem's penalty parameters, one for each shared sum and step, adapting alone.

A sum's rho has the unit of a price. A large one moves the sum's price fast and its members slowly.
The best is near the ratio of how far the two still have to go, which is estimated by how far they
moved since the last check.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats

# A rho changes by at most this factor at a check, and the factor's logarithm decays. So the total
# change is bounded, which ADMM's convergence needs.
_FIRST_FACTOR, _DECAY = 4.0, 0.98
_SHARED = 0.1  # the weight of the average movement, which speaks for sums that barely move
_BIAS = 2.0  # too small a rho costs more iterations than too large a one


def next_check(iteration: int) -> int:
    """The iteration at which the penalties adapt next."""
    return iteration + min(max(10, iteration // 10), 200)


def adapted(
    rho: Floats, price_moved: Floats, power_moved: Floats, average: Floats, checks: int
) -> Floats:
    """Move halfway, on a logarithmic scale, to the ratio of the two movements.

    Movements are squared. `average` has their means over all sums, in the same order.
    """
    if not (average > 0).any():
        return rho
    floors = _SHARED * average + 1e-150
    ratio = _BIAS * np.sqrt((price_moved + floors[0]) / (power_moved + floors[1]))
    largest = _FIRST_FACTOR ** (_DECAY**checks)
    return rho * np.clip(np.sqrt(ratio / rho), 1 / largest, largest)
