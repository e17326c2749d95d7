"""What the AC loop does when relinearising cycles.

Where losses matter, each new Jacobian can send the optimum to another corner, although the true one
lies between. Active power is then held in a shrinking box around the last schedule. Reactive power
has no box, so with it the slopes of the cycle's middle are kept and only the quantities corrected.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hadmm_pp.engine.continuation import physical
from hadmm_pp.grid.linearize import linearize
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch, Inverters, Stores
from hadmm_pp.model.linear import TOLERANCE, LinearGrid
from hadmm_pp.model.market import Market

_MOST_STALLS = 2  # rounds that may fail to halve the model's error before damping starts


class Damping:
    def __init__(self) -> None:
        self._stalls, self._last_error = 0, math.inf
        self.slopes: LinearGrid | None = None

    @property
    def active(self) -> bool:
        return self._stalls >= _MOST_STALLS

    def starts(self, error: float) -> bool:
        """Take a round's model error, and say whether damping starts with it."""
        was_active = self.active
        self._stalls += error > max(self._last_error / 2, TOLERANCE / 2)
        self._last_error = error
        return self.active and not was_active

    def centre(self, market: Market, flows: Flows) -> None:
        """Take the flows in the middle of the cycle."""
        if np.isfinite(market.inverters.rating_mva).any():
            self.slopes = linearize(flows)

    def boxed(self, market: Market, point: Dispatch) -> Market:
        """The market with each device's active power near this dispatch, once damping is active."""
        if not self.active:
            return market
        share, point = 0.25 * 0.5 ** (self._stalls - _MOST_STALLS), physical(market, point)
        stores, inverters = market.stores, market.inverters

        def near(
            devices: Stores | Inverters, power: Floats, share: Floats | float
        ) -> dict[str, Any]:
            reach = share * (devices.max_mw - devices.min_mw)
            return {
                "min_mw": np.maximum(devices.min_mw, power - reach),
                "max_mw": np.minimum(devices.max_mw, power + reach),
            }

        curtailing = np.where(inverters.store < 0, share, 1.0)[:, None]
        return replace(
            market,
            stores=replace(stores, **near(stores, point.store_mw, share)),
            inverters=replace(inverters, **near(inverters, point.inverter_mw, curtailing)),
        )
