"""ADMM's penalty parameter rho, one for each block and step, adapting by itself.

Between two checks, a block that sits on a bound or a kink sees its dual move and not its power,
and one that is indifferent sees the reverse. The ratio of the two movements estimates its
curvature, which is the best rho: the spectral rule of Xu, Figueiredo and Goldstein (2017),
"Adaptive ADMM with spectral penalty parameter selection". Each check moves halfway there, on a
logarithmic scale.
"""

import numpy as np

from hadmm_pp.model import tuning
from hadmm_pp.model.arrays import Floats
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.prox.blocks import Blocks


def first_rho(blocks: Blocks, price_scale: float) -> Floats:
    return tuning.FIRST_RHO * price_scale / blocks.size_mw


class AdaptiveRho:
    """Adapts the blocks' rho during one solve."""

    def __init__(self, blocks: Blocks, price_scale: float, communicator: Communicator) -> None:
        self._blocks, self._communicator = blocks, communicator
        self._start = first_rho(blocks, price_scale)
        self._price_unit = tuning.FIRST_RHO * price_scale
        self._before = np.array([blocks.z, blocks.y])

    def _mark(self) -> None:
        """Measure movements from here."""
        self._before[0], self._before[1] = self._blocks.z, self._blocks.y

    def restart(self) -> None:
        """Move every rho back towards its first value."""
        rho = self._blocks.rho
        rho[:] = self._start * (rho / self._start) ** tuning.RESTART_KEEPS

    def increase(self, factor: float) -> None:
        """Raise every rho, which holds powers near where they are."""
        rho = self._blocks.rho
        rho *= factor
        np.minimum(rho, tuning.MOST_RHO * self._start, out=rho)
        self._mark()

    def adapt(self, factor: float) -> None:
        """Change each rho by at most this factor."""
        blocks, moved = self._blocks, self._before
        moved[0] = ((blocks.z - moved[0]) / blocks.size_mw) ** 2
        moved[1] = ((blocks.y - moved[1]) / self._price_unit) ** 2
        *sums, count = self._communicator.sums(*moved.sum(axis=(1, 2)), blocks.z.size)
        active, reactive = np.split(moved[:, blocks.inverters], 2, axis=1)
        active += reactive  # an inverter's step needs one rho for both
        reactive[:] = active
        # Movements at the level of rounding say nothing.
        moved += tuning.AVERAGE_MOVEMENT * np.reshape(sums, (2, 1, 1)) / max(count, 1) + 1e-20
        curvature, multiple = np.sqrt(moved[1] / moved[0]), blocks.rho / self._start
        multiple *= np.sqrt(curvature / multiple).clip(1 / factor, factor)
        blocks.rho[:] = self._start * multiple.clip(tuning.LEAST_RHO, tuning.MOST_RHO)
        self._mark()
