"""What a meter pays beyond a convex bill: demand charges, feed-in premiums, connection limits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Bools, Floats, Ints, in_threads, sum_by, summing_kernel
from hadmm_pp.model.costs import Cost, Hinge, PiecewiseLinear
from hadmm_pp.model.devices import Rows

if TYPE_CHECKING:
    import cvxpy as cp

CONNECTION_TOLERANCE_MW = 1e-5


@summing_kernel
def _cut_peaks(
    first: int, last: int, rate: Floats, paid_mw: Floats, rho: Floats, power: Floats
) -> None:
    """Cut each meter's peaks at the level where `sum(rho * (power - level)+)` equals its rate.

    That sum is convex and piecewise linear, so Newton's method from below ends exactly there.
    """
    for m in range(first, last):
        profile, weight, steps = power[m], rho[m], range(power.shape[1])
        level, above = paid_mw[m], len(profile) + 1
        for t in steps:
            level = max(level, profile[t] - rate[m] / weight[t])
        while True:
            surplus, total, count = 0.0, 0.0, 0
            for t in steps:
                cut = weight[t] if profile[t] > level else 0.0
                surplus, total = surplus + cut * (profile[t] - level), total + cut
                count += profile[t] > level
            if count >= above or not surplus > rate[m]:
                break
            level, above = level + (surplus - rate[m]) / total, count
        for t in steps:
            profile[t] = level if profile[t] > level else profile[t]


@dataclass(frozen=True)
class DemandCharge(Cost):
    """`rate * max(highest import - paid_mw, 0)`, once for the horizon. Both are `[meter, 1]`.

    Like every cost it is multiplied by the hours of a step, so `rate` is the charge over those.
    """

    rate: Floats
    paid_mw: Floats

    def applies(self, items: int) -> Bools:
        return np.broadcast_to(self.rate[:, 0] > 0, items)

    def value(self, power: Floats) -> Floats:
        charges = self.rate * np.maximum(power.max(axis=1, keepdims=True) - self.paid_mw, 0)
        return np.broadcast_to(charges / power.shape[1], power.shape)

    def prox(self, centre: Floats, rho: Floats) -> Floats:
        each = (
            np.broadcast_to(x[:, 0], len(centre)).astype(float) for x in (self.rate, self.paid_mw)
        )
        power = np.array(centre, float, order="C")
        in_threads(
            _cut_peaks, len(power), 10 * power.shape[1], *each, np.ascontiguousarray(rho), power
        )
        return power

    def dual(self, price: Floats) -> tuple[Floats, float]:
        price = np.maximum(price, 0)
        price *= self.rate / np.maximum(price.sum(axis=1, keepdims=True), self.rate + 1e-300)
        return price, -float((price * self.paid_mw).sum())

    def expression(self, power: "cp.Expression", unit: float) -> "cp.Expression":
        import cvxpy as cp

        rate, paid = (np.broadcast_to(x[:, 0], power.shape[0]) for x in (self.rate, self.paid_mw))
        return rate @ cp.pos(cp.max(power, axis=1) - paid / unit)


@dataclass(frozen=True)
class FeedInPremium:
    """What export earns beyond the price of import: `premium * min(power, 0)`, a part of the bills.

    It is concave, so the solvers get a linear function in its place.
    """

    premium: Floats

    def value(self, power: Floats) -> Floats:
        return self.premium * np.minimum(power, 0)

    def take(self, meters: Ints | slice) -> "FeedInPremium":
        return self if len(self.premium) == 1 else FeedInPremium(self.premium[meters])

    def chord(self, least: Floats, most: Floats) -> PiecewiseLinear:
        """The convex hull between two powers, which is nowhere above it there."""
        rise, span = self.value(most) - self.value(least), most - least
        slope = np.divide(rise, span, out=np.zeros_like(rise), where=span > 0)
        return PiecewiseLinear("bills", "meter", slope, (), self.value(least) - slope * least)

    def tangent(self, power: Floats) -> PiecewiseLinear:
        """Exact for meters that import and export at the same steps as this, and nowhere below."""
        return PiecewiseLinear("bills", "meter", self.premium * (power < CONNECTION_TOLERANCE_MW))


@dataclass(frozen=True)
class SharedConnection(Cost):
    """`price` for each MWh by which the meters of a group together are outside `least..most`.

    `group` is `[meter, 1]`, and -1 for a meter in none. Each has its group's bounds, and `take`
    must keep a group whole.
    """

    group: Ints
    least: Floats
    most: Floats
    price: float
    tolerance: float = CONNECTION_TOLERANCE_MW / 2

    def applies(self, items: int) -> Bools:
        return self.group[:, 0] >= 0

    @cached_property
    def _adder(self) -> sparse.csr_array:
        """`[meter, meter]`, which gives each meter its group's sum."""
        number = np.unique(self.group[:, 0], return_inverse=True)[1]
        entries = 1.0 * self.applies(0), (number, np.arange(len(number)))
        members = sparse.csr_array(entries, (len(number),) * 2)
        members.eliminate_zeros()
        return sparse.csr_array(members.T @ members)

    @cached_property
    def _sizes(self) -> Floats:
        return np.maximum(self._adder.sum(axis=1), 1)[:, None]

    def _excess(self, power: Floats) -> Floats:
        total = self._adder @ power
        return total - np.clip(total, self.least, self.most)

    def value(self, power: Floats) -> Floats:
        beyond = abs(self._excess(power))
        return self.price * beyond * (beyond > self.tolerance) / self._sizes

    def prox(self, centre: Floats, rho: Floats) -> Floats:
        """All meters of a group pay one price, at which their moves take away its excess."""
        price = self._excess(centre) / np.maximum(self._adder @ (1 / rho), 1 / rho)
        return centre - np.clip(price, -self.price, self.price) / rho

    def dual(self, price: Floats) -> tuple[Floats, float]:
        lowest, highest = (self.price * np.isfinite(bound) for bound in (self.least, self.most))
        price = np.clip(self._adder @ price / self._sizes, -lowest, highest)
        bound = np.where(price > 0, self.most, np.where(price < 0, self.least, 0.0))
        return price, -float((price * bound / self._sizes).sum())

    def expression(self, power: "cp.Expression", unit: float) -> "cp.Expression":
        import cvxpy as cp

        first = np.unique(self.group[:, 0], return_index=True)[1]
        total, cost = (self._adder[first] @ power).flatten("C"), cp.Constant(0)
        for sign, bound in ((-1, self.least[first].ravel()), (1, self.most[first].ravel())):
            if len(given := np.flatnonzero(np.isfinite(bound))):
                cost += self.price * cp.sum(cp.pos(sign * (total[given] - bound[given] / unit)))
        return cost


@dataclass(frozen=True)
class ConnectionLimits(Rows):
    """For each meter, the most that all meters of its `bus` may import and export at each step.

    A limit is infinite where there is none.
    """

    max_import_mw: Floats
    max_export_mw: Floats
    bus: Ints

    def _sums(self, values: Floats) -> Floats:
        """For each meter, the sum over the meters of its bus."""
        buses, place = np.unique(self.bus, return_inverse=True)
        return values if len(buses) == len(place) else sum_by(place, values, len(buses))[place]

    @property
    def first(self) -> Ints:
        """One meter of each bus."""
        return np.unique(self.bus, return_index=True)[1]

    def bus_mw(self, power: Floats) -> Floats:
        """From the meters' power, that of the bus of each of the `first`."""
        return self._sums(power)[self.first]

    def violation_mw(self, power: Floats) -> Floats:
        total = self._sums(power)
        return np.maximum(total - self.max_import_mw, -total - self.max_export_mw)

    def shifted(self, by_mw: Floats) -> "ConnectionLimits":
        """The same limits, on the meters' power less this."""
        by_mw = self._sums(by_mw)
        imports, exports = self.max_import_mw - by_mw, self.max_export_mw + by_mw
        return replace(self, max_import_mw=imports, max_export_mw=exports)

    def penalties(
        self, base_mw: Floats, flexible: Bools, price: float, widened_mw: float = 0.0
    ) -> tuple[Cost, ...]:
        """The limits as costs of `price` for each MWh beyond them.

        A bus's `flexible` meters pay, or else its first, for the room that the others' `base_mw`
        leaves. One that pays alone has the cost inside its own step.
        """
        pays = flexible.copy()
        pays[self.first] |= self._sums(flexible.astype(float))[self.first] == 0
        room = self if pays.all() else self.shifted(base_mw * ~pays[:, None])
        bounds = {-1: room.max_export_mw + widened_mw, 1: room.max_import_mw + widened_mw}
        limited = (np.isfinite(bounds[-1]) | np.isfinite(bounds[1])).any(axis=1)
        shares = pays & limited & (self._sums(pays.astype(float)) > 1)
        hinges = tuple(
            Hinge(np.where(given, sign * most, 0.0), np.where(given, sign * price, 0.0))
            for sign, most in bounds.items()
            if (given := np.isfinite(most) & (pays & ~shares)[:, None]).any()
        )
        name, slope = "connection limits", np.zeros((1, self.max_import_mw.shape[1]))
        alone = PiecewiseLinear(name, "meter", slope, hinges, 0.0, CONNECTION_TOLERANCE_MW / 2)
        if not shares.any():
            return (alone,)
        least, most = (sign * np.where(shares[:, None], b, np.inf) for sign, b in bounds.items())
        group = np.where(shares, self.bus, -1)[:, None]
        return alone, SharedConnection(name, "meter", group, least, most, price)
