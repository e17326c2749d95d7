"""A user's own prosumers and system objectives, which the solvers know by their proximal steps.

The objects count in MW and in EUR for the whole horizon. Like all other costs, `Agents` count in
EUR an hour, so their prices are in EUR/MWh. Tables are `[agent, step]`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import InputError

# As multiples of a typical price over an agent's size: a rho that its cost hardly moves it against,
# and one that only breaks ties.
_STIFF, _SLIGHT = 1e3, 1e-2
_FAR = 30.0  # times its size: a centre that draws an agent to the edge of what it can do
_NODES = 8  # of the quadrature that estimates a cost from its slopes
_LEAST_SIZE_MW = 1e-6


class Prosumer(Protocol):
    """Anything with a proximal step: a prosumer, or a system objective.

    If it also has a method `cost(power) -> float`, solutions report their objective. On a grid,
    `lower_bound(price, weight)` and `pays_bill` count too, as in `CvxpyProsumer` and `Household`.
    """

    def prox(self, centre: Floats, stiffness: Floats) -> Floats:
        """The power `p` that minimises its convex cost plus `sum(stiffness / 2 * (p - centre)**2)`.

        Each array has a value for each step, and `stiffness`, ADMM's penalty rho, is positive.
        """
        ...


@dataclass(frozen=True)
class Agent:
    """One object. Whatever goes wrong in its methods is an `InputError` that has its `name`."""

    name: str
    given: Any

    def has(self, method: str) -> bool:
        return callable(getattr(self.given, method, None))

    def _call(self, method: str, shape: tuple[int, ...], *arguments: object) -> Floats:
        who = f"{method} of {self.name}, a {type(self.given).__name__},"
        try:
            answer = getattr(self.given, method)(*arguments)
        except Exception as error:
            raise InputError(f"{who} raised {type(error).__name__}: {error}") from error
        try:
            values = np.asarray(answer).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"{who} returned {answer!r:.60}: it must give real numbers") from None
        if values.shape != shape:
            wanted = f"one value for each of the {shape[0]} steps" if shape else "one number"
            raise InputError(f"{who} returned the shape {values.shape}: it must give {wanted}")
        unbounded = np.isneginf(values) & (method == "lower_bound")
        if (bad := ~(np.isfinite(values) | unbounded)).any():
            where = f" at step {bad.argmax()}" if shape else ""
            raise InputError(f"{who} returned {values[bad][0]}{where}")
        return values

    def prox(self, centre: Floats, stiffness: Floats) -> Floats:
        return self._call("prox", centre.shape, centre.copy(), stiffness.copy())

    def cost(self, power: Floats) -> float:
        """Zero if it states none. It may rest on what the last `prox` left in the object."""
        return float(self._call("cost", (), power.copy())) if self.has("cost") else 0.0

    def lower_bound(self, price: Floats, weight: float) -> float:
        return float(self._call("lower_bound", (), price.copy(), weight))

    def is_bounded(self, steps: int) -> bool:
        """Whether it gives a lower bound at every price.

        A power without bounds has, all but surely, none at a random price or at its negative.
        """
        if not (self.has("cost") and self.has("lower_bound")):
            return False
        price = np.random.default_rng(0).normal(size=steps)
        return all(
            math.isfinite(self.lower_bound(way * each, 0.0))
            for way in (1, -1)
            for each in (price, abs(price))
        )


class Pull(NamedTuple):
    """A further hourly cost of `curvature / 2 * (power - target) ** 2`."""

    curvature: Floats | float = 0.0
    target: Floats | float = 0.0


NO_PULL = Pull()


@dataclass(frozen=True)
class Choices:
    """What some agents do.

    Attributes:
        slope: A subgradient of each one's cost there, which its proximal step has shown.
        stated_eur: The costs of those that state one.
        answered: Whether this is their own answer. If not, they may be unable to do it.
    """

    agents: "Agents"
    power_mw: Floats
    slope: Floats
    stated_eur: float
    answered: bool = True

    @cached_property
    def unstated_eur(self) -> float:
        """An estimate of the other costs, less a constant. It only steers the search."""
        return self.agents.unstated_eur(self.power_mw)

    def at(self, power_mw: Floats) -> "Choices":
        """Another power, about which the agents have not been asked."""
        return replace(self, power_mw=power_mw, slope=0 * power_mw, answered=False)

    def toward(self, other: "Choices", share: float) -> "Choices":
        moved = self.at(self.power_mw + share * (other.power_mw - self.power_mw))
        return replace(
            moved, stated_eur=self.stated_eur + share * (other.stated_eur - self.stated_eur)
        )


@dataclass(frozen=True, kw_only=True)
class Agents:
    """Some objects, over steps that last `hours`.

    Attributes:
        price: The typical size of a marginal cost.
        size_mw: `[agent, 1]`, a typical power of each.
        origin_mw: A power that each can take, from which unstated costs are counted.
        bounded: Whether all give lower bounds, so that `minimum` is a proof.
        pull: It is added to their costs in `prox` and in `minimum`.
        costless: Whether `minimum` leaves out their costs, and asks only what they can do.
    """

    each: tuple[Agent, ...]
    hours: float
    price: float
    size_mw: Floats
    origin_mw: Floats
    bounded: bool = False
    pull: Pull = NO_PULL
    costless: bool = False

    def __len__(self) -> int:
        return len(self.each)

    @property
    def states_costs(self) -> bool:
        return any(agent.has("cost") for agent in self.each)

    def _rho(self, multiple: float) -> Floats:
        return multiple * self.price / self.size_mw

    def _answers(self, centre: Floats, rho: Floats) -> tuple[Floats, Floats]:
        """Their powers and their slopes."""
        stiffness = np.broadcast_to(self.hours * rho, centre.shape)
        power = np.array(
            [a.prox(*row) for a, *row in zip(self.each, centre, stiffness, strict=True)]
        )
        return power, rho * (centre - power)

    def prox(self, centre: Floats, rho: Floats) -> tuple[Floats, Floats]:
        """What minimises the costs plus `rho / 2 * (power - centre) ** 2`, and the slope."""
        curvature, target = self.pull
        return self._answers(
            centre + curvature / (rho + curvature) * (target - centre), rho + curvature
        )

    def choices(self, power_mw: Floats, slope: Floats) -> Choices:
        """For the answers of the step that they have just taken."""
        cost = sum(agent.cost(power) for agent, power in zip(self.each, power_mw, strict=True))
        return Choices(self, power_mw, slope, cost)

    def nearest(self, power_mw: Floats, slope: Floats | float = 0.0) -> Choices:
        """What they can do near a power. With its true slope, that is the power itself."""
        rho = self._rho(_STIFF)
        shown = self._answers(power_mw + slope / rho, rho)[1]
        answer, slope = self._answers(power_mw + shown / rho, rho)  # makes up for the cost's pull
        return self.choices(answer, slope)

    def sized(self, usual_mw: float) -> Self:
        """With each one's size from its answers to prices that alternate. `size_mw` bounds them."""
        swing = self.size_mw * (-1.0) ** np.arange(self.origin_mw.shape[1])
        answers = [
            self._answers(self.origin_mw + way * swing, self._rho(1.0))[0] for way in (1, -1)
        ]
        size = np.abs(answers).max(axis=(0, 2))[:, None]
        return replace(self, size_mw=np.where(size > _LEAST_SIZE_MW, size, usual_mw))

    def unstated_eur(self, power_mw: Floats) -> float:
        """The integral of the slopes from the origin, for those that state no cost."""
        silent = [k for k, agent in enumerate(self.each) if not agent.has("cost")]
        if not silent:
            return 0.0
        part = replace(self, each=tuple(self.each[k] for k in silent), pull=NO_PULL)
        origin, way = self.origin_mw[silent], (power_mw - self.origin_mw)[silent]
        shares, rho = (np.arange(_NODES) + 0.5) / _NODES, self._rho(_STIFF)[silent]
        slopes = [part.prox(origin + share * way, rho)[1] for share in shares]
        return self.hours * float((np.mean(slopes, axis=0) * way).sum())

    def minimum(self, price: Floats, near: Choices) -> float:
        """The least of their hourly costs plus `price * power`, without the value of the `pull`.

        Unless they are `bounded` it is an estimate. An agent's residual is its slope plus the
        price, and by convexity it gains no more than that times the way to its best answer. A
        further step with hardly any rho shows how far that is.
        """
        power, (curvature, target) = near.power_mw, self.pull
        if self.bounded and (self.costless or not np.any(curvature)):
            weight = 0.0 if self.costless else 1.0
            pairs = zip(self.each, self.hours * price, strict=True)
            return sum(agent.lower_bound(row, weight) for agent, row in pairs) / self.hours
        if self.costless:
            direction = price / (abs(price).max(axis=1, keepdims=True) + 1e-300)
            farthest = self._answers(power - _FAR * self.size_mw * direction, self._rho(_STIFF))[0]
            return float(np.minimum(*((price * p).sum(axis=1) for p in (farthest, power))).sum())
        rho = self._rho(_SLIGHT)
        best = self.prox(power - price / rho, rho)[0]
        residual = price + near.slope + curvature * (power - target)
        paid, gain = (price * power).sum(), (residual * (power - best)).sum()
        return float(near.stated_eur / self.hours + paid - gain)


@dataclass(frozen=True, kw_only=True)
class OwnLoads(Agents):
    """Agents that choose the active power of loads. Their places are as in `Stores`."""

    meter: Ints
    node: Ints
    phase: Ints
