"""The paper's prosumer and its system objective, for hand-built trees."""

import numpy as np
from numpy.typing import ArrayLike

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.costs import bills
from hadmm_pp.model.devices import Inverters, Stores
from hadmm_pp.model.errors import InputError
from hadmm_pp.paper.tree import check_number, profile
from hadmm_pp.solve.prox.prosumer import ProsumerStep


class Household:
    """A meter with uncontrolled power `base` and a battery. Its profile is the meter's net power.

    It pays `hours * max(buy * p, sell * p)` at each step. Any one unit of power will do.

    Args:
        base: The uncontrolled power at each step, with consumption positive.
        power: The battery's rating.
        capacity: Its capacity, in that unit times hours.
        buy: The price of energy, for all steps or for each.
        sell: The price of energy that is fed in.
        hours: The length of a step.
        soc: The share of the capacity that it starts with. It ends no emptier.
        efficiency: Its one-way efficiency, as a share.
    """

    pays_bill = True  # so on a grid its load pays no tariff besides

    def __init__(
        self,
        base: ArrayLike,
        *,
        power: float,
        capacity: float,
        buy: ArrayLike,
        sell: ArrayLike,
        hours: float,
        soc: float = 0.5,
        efficiency: float = 1.0,
    ) -> None:
        check_number("power", power)
        check_number("capacity", capacity)
        check_number("hours", hours, positive=True)
        check_number("soc", soc, most=1)
        check_number("efficiency", efficiency, most=1, positive=True)
        self.base = profile("base", base, None)
        steps = len(self.base)
        self.buy, self.sell = profile("buy", buy, steps), profile("sell", sell, steps)
        if (self.buy < self.sell).any():
            raise InputError(f"sell is above buy at step {(self.buy < self.sell).argmax()}")
        self.hours, self.capacity, self._start = hours, capacity, soc * capacity
        one, least = np.ones(1), np.zeros(steps)
        least[-1] = self._start
        self.stores = Stores.from_energy(
            np.zeros(1, np.int64),
            power_mw=(-power * one, power * one),
            gain_h=(hours * efficiency * one, hours / efficiency * one),
            band_mwh=(least, capacity * one),
            start_mwh=self._start * one,
            retention=one,
            drain_mwh=np.zeros((1, steps)),
        )
        tariff = (bills(hours * self.buy[None], hours * self.sell[None]),)
        self._step = ProsumerStep(
            self.stores, Inverters.none(steps), tariff, self.base[None], np.ones(1, bool)
        )
        self._no_price = np.zeros((1, steps))

    def prox(self, centre: Floats, stiffness: Floats) -> Floats:
        if not centre.shape == stiffness.shape == self.base.shape:
            raise InputError(
                f"a household has {len(self.base)} steps, but is asked for {len(centre)}"
            )
        battery = np.empty_like(self._no_price)
        self._step((centre - self.base)[None], self._no_price, stiffness[None], battery)
        return self.base + battery[0]

    def cost(self, power: Floats) -> float:
        return self.hours * float(np.maximum(self.buy * power, self.sell * power).sum())

    def energy(self, power: Floats) -> Floats:
        """What the battery holds after each step of this net power, if it wastes nothing."""
        return self._start + np.cumsum(self.stores.gain(power - self.base)[0])


class Tracking:
    """The system objective `weight * sum((total power - target)**2)`.

    Args:
        weight: The cost of one squared unit of power at one step.
        target: The total power to follow, for all steps or for each.
    """

    def __init__(self, weight: float = 1.0, target: ArrayLike = 0.0) -> None:
        check_number("weight", weight)
        self.weight = weight
        self.target = profile("target", target, 1 if np.isscalar(target) else None)

    def prox(self, centre: Floats, stiffness: Floats) -> Floats:
        if len(self.target) not in (1, len(centre)):
            raise InputError(f"target has {len(self.target)} steps, but is asked for {len(centre)}")
        return (stiffness * centre + 2 * self.weight * self.target) / (stiffness + 2 * self.weight)

    def cost(self, power: Floats) -> float:
        return self.weight * float(((power - self.target) ** 2).sum())
