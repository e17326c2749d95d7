"""ADMM's penalty parameter rho, one for each block and step, adapting by itself.

Between two checks, a block that sits on a bound or a kink sees its dual move and not its power,
and one that is indifferent sees the reverse. The ratio of the two movements estimates its
curvature, which is the best rho: the spectral rule of Xu, Figueiredo and Goldstein (2017),
"Adaptive ADMM with spectral penalty parameter selection". Each check moves halfway there, on a
logarithmic scale.
"""

import numpy as np

from hadmm_pp.model import tuning
from hadmm_pp.model.arrays import Floats, in_threads, kernel
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.prox.blocks import Blocks


@kernel
def _movement(
    first: int, last: int, now: Floats, before: Floats, unit: Floats, total: Floats
) -> None:
    """Replace `before` by the squared movement in each block's unit, and sum it by block."""
    for k in range(first, last):
        total[k] = 0.0
        for t in range(now.shape[1]):
            before[k, t] = ((now[k, t] - before[k, t]) * unit[k]) ** 2
            total[k] += before[k, t]


@kernel
def _adapt(
    first: int,
    last: int,
    price_moved: Floats,
    power_moved: Floats,
    floors: Floats,
    start: Floats,
    bounds: tuple[float, float, float],
    rho: Floats,
) -> None:
    factor, least, most = bounds
    for k in range(first, last):
        for t in range(rho.shape[1]):
            curvature = np.sqrt((price_moved[k, t] + floors[1]) / (power_moved[k, t] + floors[0]))
            now = rho[k, t] / start[k]
            change = min(max(np.sqrt(curvature / now), 1 / factor), factor)
            rho[k, t] = start[k] * min(max(now * change, least), most)


def first_rho(blocks: Blocks, price_scale: float) -> Floats:
    return tuning.FIRST_RHO * price_scale / blocks.size_mw[:, 0]


class AdaptiveRho:
    """Adapts the blocks' rho during one solve."""

    def __init__(self, blocks: Blocks, price_scale: float, communicator: Communicator) -> None:
        self._blocks, self._communicator = blocks, communicator
        size = blocks.size_mw[:, 0]
        self._start = first_rho(blocks, price_scale)
        self._units = (1 / size, np.full(len(size), 1 / (tuning.FIRST_RHO * price_scale)))
        self._before = np.array([blocks.z, blocks.y])

    def _mark(self) -> None:
        """Measure movements from here."""
        self._before[0], self._before[1] = self._blocks.z, self._blocks.y

    def increase(self, factor: float) -> None:
        """Raise every rho, which holds powers near where they are."""
        rho = self._blocks.rho
        rho *= factor
        np.minimum(rho, tuning.MOST_RHO * self._start[:, None], out=rho)
        self._mark()

    def adapt(self, factor: float) -> None:
        """Change each rho by at most this factor."""
        blocks, moved = self._blocks, self._before
        count, steps = blocks.x.shape
        totals = np.zeros((2, count))
        for i, now in enumerate((blocks.z, blocks.y)):
            in_threads(_movement, count, 2 * steps, now, moved[i], self._units[i], totals[i])
        sums, _ = self._communicator.total(
            np.append(totals.sum(axis=1), count * steps), np.zeros(0)
        )
        # Movements at the level of rounding say nothing.
        floors = tuning.AVERAGE_MOVEMENT * sums[:2] / max(sums[2], 1) + 1e-20
        active, reactive = np.split(moved[:, blocks.inverters], 2, axis=1)
        active += reactive  # an inverter's step needs one rho for both
        reactive[:] = active
        data = (
            moved[1],
            moved[0],
            floors,
            self._start,
            (factor, tuning.LEAST_RHO, tuning.MOST_RHO),
            blocks.rho,
        )
        in_threads(_adapt, count, 10 * steps, *data)
        self._mark()
