"""How far one round of the AC loop may move the devices' P and Q.

Where losses matter, each new Jacobian can send the optimum to another corner although the true one
lies between. The ratio test of Nocedal and Wright (2006), "Numerical Optimization", algorithm 4.1,
then shrinks a box around the present dispatch. A user's own prosumer takes no box, and is pulled
towards its present power instead, the harder the smaller the box is.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hadmm_pp.model import tuning
from hadmm_pp.model.agents import Pull
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.market import Market
from hadmm_pp.solve.communicator import ALONE, Communicator

_PULL = 0.01  # the share of a typical price that moves an agent by the radius


class TrustRegion:
    """`radius` is a share of each device's range. From 1 up, it restricts nothing."""

    def __init__(self, market: Market, communicator: Communicator = ALONE) -> None:
        self._market, self._communicator = market, communicator
        self.radius = self._widest = 1.0

    @cached_property
    def _ranges(self) -> tuple[Floats, Floats, Floats]:
        stores, inverters = self._market.stores, self._market.inverters
        rated = np.isfinite(inverters.rating_mva)
        return (
            stores.max_mw - stores.min_mw,
            (inverters.max_mw - inverters.min_mw) * (inverters.store < 0)[:, None],
            np.where(rated, 2 * inverters.rating_mva, 0.0)[:, None],
        )

    @property
    def active(self) -> bool:
        return self.radius < 1

    def around(self, centre: Dispatch) -> Market:
        """The market with each device near a physical dispatch."""
        if not self.active:
            return self._market
        stores, inverters = self._market.stores, self._market.inverters
        store, active, reactive = (self.radius * span for span in self._ranges)
        active[inverters.store >= 0] = np.inf  # a battery's P is its store's

        def box(low: Floats, high: Floats, middle: Floats, reach: Floats) -> tuple[Floats, Floats]:
            return np.clip(middle - reach, low, high), np.clip(middle + reach, low, high)

        low, high = box(stores.min_mw, stores.max_mw, centre.store_mw, store)
        min_mw, max_mw = box(inverters.min_mw, inverters.max_mw, centre.inverter_mw, active)
        least, most = box(inverters.min_mvar, inverters.max_mvar, centre.inverter_mvar, reactive)
        if (own := self._market.own) and centre.own:
            curvature = _PULL * own.price / (max(self.radius, 1e-9) * own.size_mw)
            own = replace(own, pull=Pull(curvature, centre.own.power_mw))
        return replace(
            self._market,
            own=own,
            stores=replace(stores, min_mw=low, max_mw=high),
            inverters=replace(
                inverters, min_mw=min_mw, max_mw=max_mw, min_mvar=least, max_mvar=most
            ),
        )

    def update(
        self, ratio: float, stalled: bool, centre: Dispatch, trial: Dispatch, violated: bool = False
    ) -> None:
        """`ratio` is the actual gain in merit of the step to `trial`, over the predicted one.

        A step that has `stalled` gained, but was too long for AC power flow to near the limits.
        The region then shrinks, and does not grow past that size again until the model's own limits
        are `violated`, since the region itself may then stand between it and them.
        """
        if violated:
            self._widest = 1.0
        if ratio > tuning.GOOD_RATIO and not stalled:
            self.radius = min(self.radius * tuning.GROW, self._widest)
        elif stalled or not ratio >= tuning.POOR_RATIO:
            moves = list(zip(centre.tables, trial.tables, self._ranges, strict=True))
            if centre.own and trial.own:
                moves.append((centre.own.power_mw, trial.own.power_mw, trial.own.agents.size_mw))
            step = max(
                (abs(b - a) / np.where(span > 0, span, np.inf)).max(initial=0)
                for a, b, span in moves
            )
            self.radius = min(self.radius, *self._communicator.maxima(step)) / tuning.SHRINK
            self._widest = self.radius if stalled else self._widest
