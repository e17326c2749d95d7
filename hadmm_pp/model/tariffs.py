"""What a meter pays beyond a convex bill: demand charges, feed-in premiums, connection limits."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hadmm_pp.model.arrays import Bools, Floats, Ints, in_threads, summing_kernel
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
        own, weight, steps = power[m], rho[m], range(power.shape[1])
        level, above = paid_mw[m], len(own) + 1
        for t in steps:
            level = max(level, own[t] - rate[m] / weight[t])
        while True:
            surplus, total, count = 0.0, 0.0, 0
            for t in steps:
                cut = weight[t] if own[t] > level else 0.0
                surplus, total = surplus + cut * (own[t] - level), total + cut
                count += own[t] > level
            if count >= above or not surplus > rate[m]:
                break
            level, above = level + (surplus - rate[m]) / total, count
        for t in steps:
            own[t] = level if own[t] > level else own[t]


@dataclass(frozen=True)
class DemandCharge(Cost):
    """`rate * max(highest import - paid_mw, 0)`, once for the horizon. Both are `[meter, 1]`.

    Like every cost it is multiplied by the hours of a step, so `rate` is the charge over those.
    """

    rate: Floats
    paid_mw: Floats

    def applies(self, items: int) -> Bools:
        return np.broadcast_to(self.rate[:, 0] > 0, items)

    def _charges(self, power: Floats) -> Floats:
        return self.rate * np.maximum(power.max(axis=1, keepdims=True) - self.paid_mw, 0)

    def value(self, power: Floats) -> Floats:
        return np.broadcast_to(self._charges(power) / power.shape[1], power.shape)

    def prox(self, centre: Floats, rho: Floats) -> Floats:
        each = (
            np.broadcast_to(x[:, 0], len(centre)).astype(float) for x in (self.rate, self.paid_mw)
        )
        power = np.array(centre, float, order="C")
        in_threads(
            _cut_peaks, len(power), 10 * power.shape[1], *each, np.ascontiguousarray(rho), power
        )
        return power

    def summed(self, power: Floats) -> float:
        return float(self._charges(power).sum())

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
class ConnectionLimits(Rows):
    """Each meter's highest import and export at each step, infinite where it has none."""

    max_import_mw: Floats
    max_export_mw: Floats

    def violation_mw(self, power: Floats) -> Floats:
        return np.maximum(power - self.max_import_mw, -power - self.max_export_mw)

    def shifted(self, by_mw: Floats) -> "ConnectionLimits":
        """The same limits, on the meters' power less this."""
        return ConnectionLimits(self.max_import_mw - by_mw, self.max_export_mw + by_mw)

    def penalty(self, price: float, widened_mw: float = 0.0) -> PiecewiseLinear:
        """The limits as a cost of `price` for each MWh beyond them."""
        hinges = tuple(
            Hinge(np.where(given, sign * (most + widened_mw), 0.0), sign * price * given)
            for sign, most in ((-1, self.max_export_mw), (1, self.max_import_mw))
            if (given := np.isfinite(most)).any()
        )
        slope = np.zeros((1, self.max_import_mw.shape[1]))
        tolerance = CONNECTION_TOLERANCE_MW / 2
        return PiecewiseLinear("connection limits", "meter", slope, hinges, 0.0, tolerance)
