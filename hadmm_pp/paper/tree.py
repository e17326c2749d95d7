"""A hierarchy built by hand: prosumers, and limits on weighted sums of their power. No grid.

Units are the user's own, and need only be consistent.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from hadmm_pp.model.agents import Prosumer
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.hierarchy import Hierarchy, Node


@dataclass(frozen=True, eq=False)
class Limit:
    """`low <= sum of weight * power <= high` at each step, over the prosumers below `node`."""

    node: Node
    low: Floats
    high: Floats
    weights: Mapping[Node, float] | None


def profile(name: str, given: ArrayLike, steps: int | None, *, finite: bool = True) -> Floats:
    """A copy with one value for each step. A number stands for all of them, if `steps` is known."""
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers") from None
    if values.ndim == 0 and steps:
        values = np.full(steps, values)
    if values.ndim != 1 or not len(values) or len(values) != (steps or len(values)):
        wanted = f"each of the {steps} steps" if steps else "each step"
        raise InputError(f"{name} has the shape {values.shape}: it needs one value for {wanted}")
    if (bad := ~np.isfinite(values) if finite else np.isnan(values)).any():
        raise InputError(f"{name} is {values[bad][0]} at step {bad.argmax()}")
    return values


def check_number(
    name: str, value: object, *, most: float = math.inf, positive: bool = False
) -> None:
    number = float(value) if isinstance(value, Real) else math.nan
    if not (math.isfinite(number) and 0 <= number <= most) or (positive and not number):
        span = "above 0" if positive else "of at least 0"
        span += f" and at most {most}" if most < math.inf else ""
        raise InputError(f"{name} is {value!r}: it must be a finite number {span}")


def check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}: it must be a whole number of at least {least}")


def check_step(name: str, candidate: object) -> None:
    if not callable(getattr(candidate, "prox", None)):
        raise InputError(f"{name} needs a method prox(centre, stiffness): {candidate!r} has none")


class WeightedTree(Hierarchy):
    """It starts as its `root`. Each `add_` method returns what it added.

    Args:
        steps: The number of steps in every profile and limit.
    """

    def __init__(self, steps: int) -> None:
        check_count("steps", steps, 1)
        super().__init__([Node((1,), "root")])
        self.steps, self.root = int(steps), self.roots[0]
        self.prosumers: dict[Node, Prosumer] = {}
        self.limits: list[Limit] = []

    def _aggregator(self, node: Node) -> Node:
        if self._member(node).kind == "prosumer":
            raise InputError(f"{node.id} is a prosumer: only an aggregator has children or limits")
        return node

    def add_aggregator(self, parent: Node) -> Node:
        return self._aggregator(parent).add("aggregator")

    def add_prosumer(self, parent: Node, prosumer: Prosumer) -> Node:
        check_step("a prosumer", prosumer)
        node = self._aggregator(parent).add("prosumer")
        self.prosumers[node] = prosumer
        return node

    def add_limit(
        self,
        node: Node,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        weights: Mapping[Node, float] | None = None,
    ) -> Limit:
        """Bound a weighted sum of the power below an aggregator, which may have any number.

        Without `weights` it is the plain sum. With them, a prosumer that is left out has none.
        """
        self.weights(self._aggregator(node), weights)
        least, most = (
            profile(f"{name} at {node.id}", bound, self.steps, finite=False)
            for name, bound in (("low", low), ("high", high))
        )
        if (empty := (least > most) | (least == np.inf) | (most == -np.inf)).any():
            raise InputError(
                f"no power is between low and high at {node.id}, step {empty.argmax()}"
            )
        self.limits.append(Limit(node, least, most, None if weights is None else dict(weights)))
        return self.limits[-1]
