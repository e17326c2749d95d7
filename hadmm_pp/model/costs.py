"""The terms of the objective. Every solver reads a cost from the one object that defines it.

A cost is a convex function, in EUR an hour, of one table of powers `[item, step]`, which `on`
names. Its parameters broadcast to that table, so one row can stand for all items.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np

from hadmm_pp.model.arrays import Bools, Floats, Ints, summing_kernel

if TYPE_CHECKING:
    import cvxpy as cp

# A meter's net power, a store's power, a generator's curtailed power, or an island's meters summed.
Power = Literal["meter", "store", "curtailment", "island"]


@dataclass(frozen=True)
class Cost(ABC):
    """Any subclass can price a meter: ADMM gives it a block of its own, which calls `prox`.

    `PiecewiseLinear` costs are solved exactly inside the prosumers' steps instead, and may also
    price stores and curtailment. A `Quadratic` on islands is part of the projection.
    """

    name: str
    on: Power

    @abstractmethod
    def value(self, power: Floats) -> Floats:
        """The cost of each item at each step."""

    @abstractmethod
    def prox(self, centre: Floats, rho: Floats) -> Floats:
        """The power that minimises the cost plus `rho / 2 * (power - centre) ** 2`."""

    @abstractmethod
    def dual(self, price: Floats) -> tuple[Floats, float]:
        """Move the price to where `cost - price * power` has a minimum, and return both."""

    @abstractmethod
    def expression(self, power: "cp.Expression", unit: float) -> "cp.Expression":
        """The total cost divided by `unit`, as cvxpy states it, of a power given in `unit` MW."""

    def summed(self, power: Floats) -> float:
        """The cost of all items at all steps."""
        return float(self.value(power).sum())

    def applies(self, items: int) -> Bools:
        """Marks the items for which this cost can be other than zero."""
        return np.ones(items, bool)

    def typical_price(self, power: Floats) -> float:
        """The size of its marginal cost near this power, from which ADMM's penalties start."""
        return 0.0

    def take(self, items: Ints | slice) -> Self:
        """The same cost for some of its items."""
        taken = {f.name: _taken(getattr(self, f.name), items) for f in fields(self)}
        return replace(self, **taken)


class Hinge(NamedTuple):
    """`max(slope * (power - at), 0)`: paid above `at`, or below it if the slope is negative."""

    at: Floats
    slope: Floats


@summing_kernel
def _hinge_total(power: Floats, at: Floats, slope: Floats, tolerance: float) -> float:
    total = 0.0
    for item in range(len(power)):
        kink, rise = at[item if len(at) > 1 else 0], slope[item if len(slope) > 1 else 0]
        for t in range(power.shape[1]):
            beyond = power[item, t] - kink[t]
            free = rise[t] * beyond <= 0 or abs(beyond) <= tolerance
            total += 0.0 if free else rise[t] * beyond
    return total


def _taken(value: Any, items: Ints | slice) -> Any:
    if isinstance(value, tuple):
        return tuple(Hinge(*(_taken(part, items) for part in hinge)) for hinge in value)
    return value[items] if np.ndim(value) == 2 and len(value) != 1 else value


class Pieces(NamedTuple):
    """A piecewise-linear function by its rising `kinks[item, kink, step]`, its `slopes` before,
    between and after them, and the value of its first piece at zero."""

    kinks: Floats
    slopes: Floats
    intercept: Floats


@dataclass(frozen=True)
class PiecewiseLinear(Cost):
    """`constant + slope * power`, plus the hinges. `slope` has a column for each step.

    On stores and curtailment, a hinge must be at zero. A cost with a `tolerance`, in MW, is the
    exact penalty of a limit, and `value` leaves out violations up to that size.
    """

    slope: Floats
    hinges: tuple[Hinge, ...] = ()
    constant: Floats | float = 0.0
    tolerance: float = 0.0

    @classmethod
    def total(cls, costs: "tuple[Cost, ...]", on: Power, steps: int) -> "PiecewiseLinear":
        """The sum of those among `costs` that are of this kind and on this power."""
        terms = [cost for cost in costs if isinstance(cost, PiecewiseLinear) and cost.on == on]
        slope = sum((cost.slope for cost in terms), np.zeros((1, steps)))
        hinges = tuple(hinge for cost in terms for hinge in cost.hinges)
        return cls("total", on, slope, hinges, sum((cost.constant for cost in terms), 0.0))

    @cached_property
    def pieces(self) -> Pieces:
        parts = (self.slope, self.constant, *(part for hinge in self.hinges for part in hinge))
        items, steps = np.broadcast_shapes(*map(np.shape, parts))
        kinks, rises = np.zeros((2, items, len(self.hinges), steps))
        slopes = np.empty((items, len(self.hinges) + 1, steps))
        slopes[:, 0], intercept = self.slope, self.constant + np.zeros((items, steps))
        for k, (at, slope) in enumerate(self.hinges):
            kinks[:, k], rises[:, k] = at, np.abs(slope)
            slopes[:, 0] += np.minimum(slope, 0)
            intercept -= np.minimum(slope, 0) * at
        if (np.diff(kinks, axis=1) < 0).any():
            order = np.argsort(kinks, axis=1)
            kinks, rises = (np.take_along_axis(part, order, 1) for part in (kinks, rises))
        for k in range(len(self.hinges)):
            slopes[:, k + 1] = slopes[:, k] + rises[:, k]
        return Pieces(kinks, slopes, intercept)

    def value(self, power: Floats) -> Floats:
        cost = self.slope * power
        cost += self.constant
        for at, slope in self.hinges:
            beyond = power - at
            if self.tolerance:
                beyond[abs(beyond) <= self.tolerance] = 0.0
            beyond *= slope
            cost += np.maximum(beyond, 0, out=beyond)
        return cost

    def summed(self, power: Floats) -> float:
        def rows(table: Floats) -> Floats:
            return np.ascontiguousarray(
                table + np.zeros((1, power.shape[1])) if table.shape[1] == 1 else table, float
            )

        power = np.ascontiguousarray(power)
        total = np.einsum("it,it->", np.broadcast_to(self.slope, power.shape), power)
        total += np.sum(self.constant) * power.size / np.size(self.constant) if power.size else 0.0
        for at, slope in self.hinges:
            total += _hinge_total(power, rows(at), rows(slope), self.tolerance)
        return float(total)

    def prox(self, centre: Floats, rho: Floats) -> Floats:
        kinks, slopes, _ = self.pieces
        power = centre - slopes[:, 0] / rho
        for k in range(kinks.shape[1]):
            power = np.minimum(power, np.maximum(kinks[:, k], centre - slopes[:, k + 1] / rho))
        return power

    def dual(self, price: Floats) -> tuple[Floats, float]:
        kinks, slopes, _ = self.pieces
        price = np.clip(price, slopes[:, 0], slopes[:, -1])
        corners = [kinks[:, k] for k in range(kinks.shape[1])] or [np.zeros(slopes[:, 0].shape)]
        corners = [np.broadcast_to(corner, price.shape) for corner in corners]
        return price, float(np.min([self.value(x) - price * x for x in corners], axis=0).sum())

    def expression(self, power: "cp.Expression", unit: float) -> "cp.Expression":
        import cvxpy as cp

        cost = cp.sum(cp.multiply(np.broadcast_to(self.slope, power.shape), power))
        for hinge in self.hinges:
            at, slope = (np.broadcast_to(part, power.shape).ravel() for part in hinge)
            if len(paid := np.flatnonzero(slope)):
                beyond = power.flatten("C")[paid] - at[paid] / unit
                cost += abs(slope[paid]) @ cp.pos(cp.multiply(np.sign(slope[paid]), beyond))
        return cost + np.broadcast_to(self.constant, power.shape).sum() / unit

    def typical_price(self, power: Floats) -> float:
        return float(np.abs(self.pieces.slopes).max(axis=1).mean())


@dataclass(frozen=True)
class Quadratic(Cost):
    """`weight * (power - target) ** 2`, with a weight above zero."""

    weight: float
    target: Floats

    def value(self, power: Floats) -> Floats:
        return self.weight * (power - self.target) ** 2

    def prox(self, centre: Floats, rho: Floats) -> Floats:
        return (rho * centre + 2 * self.weight * self.target) / (rho + 2 * self.weight)

    def dual(self, price: Floats) -> tuple[Floats, float]:
        return price, -float((price * (self.target + price / (4 * self.weight))).sum())

    def expression(self, power: "cp.Expression", unit: float) -> "cp.Expression":
        import cvxpy as cp

        target = np.broadcast_to(self.target, power.shape)
        return self.weight * unit * cp.sum_squares(power - target / unit)

    def typical_price(self, power: Floats) -> float:
        return 2 * self.weight * float(np.abs(power - self.target).mean())


def bills(buy: Floats, sell: Floats) -> PiecewiseLinear:
    """A meter pays `buy` for its import and gets `sell`, which is no higher, for its export."""
    return PiecewiseLinear("bills", "meter", sell, (Hinge(np.zeros((1, 1)), buy - sell),))
