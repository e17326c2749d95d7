"""The system objective in the projection."""

import numpy as np

from hadmm_pp.model import tuning
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.market import Market
from hadmm_pp.solve.prox.agents import AgentStep

_LEAST_RHO = 1e-3  # as a multiple of the first


class SystemTerm:
    """The projection's term `curvature / 2 * (metered power - target) ** 2`, and its `price`.

    A quadratic objective is that term itself. A user's own is a block of ADMM instead, with one rho
    for all steps as the curvature, and a target that moves.
    """

    def __init__(self) -> None:
        self._step: AgentStep | None = None

    def load(self, market: Market, step: AgentStep | None) -> None:
        """`step` is that of the user's own objective, which goes on from its last state."""
        system, resumes, self._step = market.system_cost, self._step is not None, step
        self._at_rest = market.island_mw
        if resumes:
            return
        self.price = np.zeros_like(market.island_mw)
        self.curvature = 2 * system.weight if system else 0.0
        self._target = system.target if system else 0 * self.price
        if market.objective:
            self._first = (
                tuning.FIRST_RHO * market.price_scale / float(market.objective.size_mw.mean())
            )
            self.curvature, self._target = self._first, market.objective.origin_mw
        self._x = self._z = self._target
        self._marked = self._z, self.price.copy()

    @property
    def mismatch_mw(self) -> Floats:
        return self._x - self._z

    def prox(self) -> None:
        if self._step:
            rho = np.full_like(self.price, self.curvature)
            self._x = self._step(self._z + self.price / rho, rho)

    def adapt(self, factor: float) -> None:
        """As in `rho`, by the movements of all steps together."""
        if self._step:
            now = self._z, self.price.copy()
            power, price = (np.linalg.norm(a - b) for a, b in zip(now, self._marked, strict=True))
            ratio = (price + 1e-12 * self._first) / (power + 1e-12) / self.curvature
            rho = self.curvature * np.clip(np.sqrt(ratio), 1 / factor, factor)
            self.curvature = float(
                np.clip(rho, _LEAST_RHO * self._first, tuning.MOST_RHO * self._first)
            )
            self._marked = now

    def relax(self, relaxation: float) -> Floats:
        """The distance from the target, with every device at zero."""
        if self._step:
            self._target = self._z + relaxation * self.mismatch_mw - self.price / self.curvature
        return self._at_rest - self._target

    def update(self) -> None:
        """Read the projected power off its price."""
        if self._step:
            self._z = self._target + self.price / self.curvature
