"""The paper's parallel ADMM on a hand-built tree, as messages between aggregators.

Down the tree go the reference signals of all limits above. Up it goes each aggregator's part of
those limits' sums. `docs/method.md` derives the updates, which are those of `sharing` on a grid.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hadmm_pp.model.agents import Prosumer
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.hierarchy import Node
from hadmm_pp.model.keywords import public
from hadmm_pp.model.messages import MessageLog, check_log
from hadmm_pp.model.notes import note
from hadmm_pp.paper.prosumers import Household
from hadmm_pp.paper.tree import (
    Limit,
    WeightedTree,
    check_count,
    check_number,
    check_step,
    profile,
)
from hadmm_pp.solve.modes import simultaneous
from hadmm_pp.solve.sharing.rho import adapted, next_check

# Nothing is known of the user's units, so the penalties start at 1 and may go far either way.
_LEAST, _MOST = 1e-9, 1e9


@dataclass(frozen=True, repr=False, eq=False)
class TreeSolution:
    """The last iteration. Every prosumer's power is the result of its own step.

    Attributes:
        converged: Whether both residuals are within their tolerances.
        power: Each prosumer's profile.
        sums: Each limit's weighted sum.
        prices: The objective's gain for one unit more of room at each limit and step: positive at
            `high`, negative at `low`.
        objective: All costs, or None if a prosumer or the system objective has no `cost`.
        primal_residual: At each iteration, the largest distance of a sum from its aggregator's
            choice, divided by the limit's mean weight so that it is a power.
        dual_residual: At each iteration, the largest error in a prosumer's marginal cost.
    """

    converged: bool
    power: dict[Node, Floats]
    sums: dict[Limit, Floats]
    prices: dict[Limit, Floats]
    objective: float | None
    primal_residual: Floats
    dual_residual: Floats

    @property
    def iterations(self) -> int:
        return len(self.primal_residual)

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.6g}"
        return (
            f"{'converged' if self.converged else 'not converged'} after {self.iterations} "
            f"iterations: primal residual {self.primal_residual[-1]:.1e}, dual residual "
            f"{self.dual_residual[-1]:.1e}{objective}"
        )


def _checked_step(name: str, agent: Prosumer, centre: Floats, rho: Floats) -> Floats:
    return profile(name, agent.prox(centre, rho.copy()), len(centre))


class _Aggregator:
    """One branching node, with the prosumers directly below it.

    Its *rows* are the sums that it has a part in: its ancestors', then its own. The root's first
    row is the system objective's. Weights are divided by their mean, so that every row is a power.
    """

    def __init__(
        self,
        tree: WeightedTree,
        node: Node,
        above: list[dict[Node, float]],
        objective: Prosumer | None,
        log: MessageLog | None,
    ) -> None:
        self._id, self._objective, self._log = node.id, objective, log
        self.limits = [limit for limit in tree.limits if limit.node is node]
        below, first = tree.leaves(node), int(objective is not None)
        given = [np.ones(len(below))] * first + [tree.weights(node, x.weights) for x in self.limits]
        if not all(weights.any() for weights in given):
            raise InputError(f"a limit at {node.id} has no prosumer with a weight other than 0")
        self._members = np.array([np.count_nonzero(weights) for weights in given])[:, None]
        self._scale = np.array([abs(weights[weights != 0]).mean() for weights in given])[:, None]
        self._bounded, self._held = slice(first, None), slice(len(above), None)
        self._low, self._high = (
            np.reshape([getattr(x, side) for x in self.limits], (-1, tree.steps))
            / self._scale[first:]
            for side in ("low", "high")
        )
        rows = above + [
            dict(zip(below, weights / scale, strict=True))
            for weights, scale in zip(given, self._scale, strict=True)
        ]
        self.leaves = [child for child in node.children if child.kind == "prosumer"]
        self._agents = [(f"the step of {leaf.id}", tree.prosumers[leaf]) for leaf in self.leaves]
        self._weights = np.reshape(
            [[row[leaf] for leaf in self.leaves] for row in rows], (len(rows), len(self.leaves))
        )
        self._children = [
            _Aggregator(tree, child, rows, None, log)
            for child in node.children
            if child.kind != "prosumer"
        ]
        self.power, self._marked_power, self._paid, self._marginal = np.zeros(
            (4, len(self.leaves), tree.steps)
        )
        self._sums, self._price, self._marked, self._signal = np.zeros((4, len(given), tree.steps))
        self._sum_rho = np.ones_like(self._price)
        self.primal = self.dual = 0.0

    def subtree(self) -> list["_Aggregator"]:
        return [self, *(below for child in self._children for below in child.subtree())]

    def _send(self, direction: str, name: str, values: Floats) -> Floats:
        if self._log is not None and len(self._id) > 1:
            self._log.add(self._id, direction, name, values)
        return values

    def _gather(self, name: str, sums: Floats, part: Callable[["_Aggregator"], Floats]) -> Floats:
        """Add the children's parts to `sums`, and return the ancestors' rows of them."""
        for child in self._children:
            sums += part(child)
        return self._send("up", name, sums[: self._held.start])

    def set_rho(self, above: Floats) -> None:
        """Pass the sums' rho down. A prosumer's own is the weighted sum of those above it."""
        rhos = np.concatenate([self._send("down", "rho", above), self._sum_rho])
        rho = abs(self._weights).T @ rhos
        self._rho = np.where(rho > 0, rho, 1.0)
        for child in self._children:
            child.set_rho(rhos)

    def iterate(self, above: Floats) -> Floats:
        """Pass the references down and the sums up, and then take this aggregator's own step."""
        signals = np.concatenate([self._send("down", "references", above), self._signal])
        self._prosumers_step(self._weights.T @ signals)
        sums = self._weights @ self.power
        sent = self._gather("sums", sums, lambda child: child.iterate(signals))
        self._sums, rate = sums[self._held], self._sum_rho / self._members
        chosen = self._sums + self._price / rate
        chosen[self._bounded] = np.clip(chosen[self._bounded], self._low, self._high)
        if self._objective is not None:
            name = "the system objective's step"
            chosen[0] = _checked_step(name, self._objective, chosen[0], rate[0])
        residual = self._sums - chosen
        self._price = self._price + rate * residual
        self._signal = self._price + rate * residual
        self.primal = abs(residual).max(initial=0)
        return sent

    def _prosumers_step(self, signal: Floats) -> None:
        # A reference is a price plus its last change, so the prices follow from the references.
        self._paid = (self._paid + signal) / 2
        # They arrive an iteration late, so both the last step and this one are held against them.
        self.dual = abs(self._marginal + self._paid).max(initial=0)
        centre = self.power - signal / self._rho
        for i, (name, agent) in enumerate(self._agents):
            self.power[i] = _checked_step(name, agent, centre[i].copy(), self._rho[i])
        self._marginal = self._rho * (centre - self.power)
        self.dual = max(self.dual, abs(self._marginal + self._paid).max(initial=0))

    def measure(self) -> Floats:
        """Pass up the prosumers' squared movements since the last call."""
        moved = abs(self._weights) @ (self.power - self._marked_power) ** 2
        sent = self._gather("movement", moved, _Aggregator.measure)
        self.moved = np.array(
            [(self._price - self._marked) ** 2, moved[self._held] / self._members]
        )
        self._marked_power, self._marked = self.power.copy(), self._price
        return sent

    def adapt(self, average: Floats, checks: int) -> None:
        rho = adapted(self._sum_rho, self.moved[0], self.moved[1], average, checks)
        self._sum_rho = np.clip(rho, _LEAST, _MOST)

    def sums(self) -> dict[Limit, Floats]:
        return dict(zip(self.limits, (self._sums * self._scale)[self._bounded], strict=True))

    def prices(self) -> dict[Limit, Floats]:
        return dict(zip(self.limits, (self._price / self._scale)[self._bounded], strict=True))


@public
def solve(
    tree: WeightedTree,
    objective: Prosumer | None = None,
    *,
    tolerance: float = 1e-4,
    price_tolerance: float | None = None,
    max_iterations: int = 20_000,
    log: MessageLog | None = None,
) -> TreeSolution:
    """Minimise the prosumers' costs and a system objective of their total power, within the limits.

    Args:
        tree: The prosumers and limits. Limits that cannot be kept end as not converged.
        objective: Anything with a proximal step, such as `Tracking()`.
        tolerance: The primal residual to stop at, in the prosumers' unit of power.
        price_tolerance: The dual residual to stop at, as a cost for one unit of power at one step.
            By default the same number as `tolerance`.
        max_iterations: The most iterations.
        log: Receives every message that crosses an aggregator's boundary.

    Returns:
        The prosumers' power in their own unit, and whether the method converged.
    """
    price_tolerance = tolerance if price_tolerance is None else price_tolerance
    check_number("tolerance", tolerance, positive=True)
    check_number("price_tolerance", price_tolerance, positive=True)
    check_count("max_iterations", max_iterations, 1)
    if objective is not None:
        check_step("the system objective", objective)
    check_log(log)
    if not tree.prosumers:
        raise InputError("the tree has no prosumer")

    def total(name: str, values: Floats) -> Floats:
        if log is not None:
            log.add((), "total", name, values)
        return values

    root, nothing = _Aggregator(tree, tree.root, [], objective, log), np.zeros((0, tree.steps))
    everyone, history = root.subtree(), list[Floats]()
    root.set_rho(nothing)
    checks, due, converged = 0, 1, False
    while not converged and len(history) < max_iterations:
        root.iterate(nothing)
        history.append(total("maxima", np.max([(a.primal, a.dual) for a in everyone], axis=0)))
        converged = bool((history[-1] <= (tolerance, price_tolerance)).all())
        if len(history) == due:
            root.measure()
            if checks:
                parts = [(*a.moved.sum(axis=(1, 2)), a.moved[0].size) for a in everyone]
                sums = total("sums", np.sum(parts, axis=0))
                for aggregator in everyone:
                    aggregator.adapt(sums[:2] / max(sums[2], 1), checks)
                root.set_rho(nothing)
            checks, due = checks + 1, next_check(due)

    by_leaf = {leaf: p for a in everyone for leaf, p in zip(a.leaves, a.power, strict=True)}
    power = {leaf: by_leaf[leaf] for leaf in tree.leaves()}
    _note_waste(tree, power)
    return TreeSolution(
        converged,
        power,
        {limit: values for a in everyone for limit, values in a.sums().items()},
        {limit: values for a in everyone for limit, values in a.prices().items()},
        _objective(tree, objective, power),
        *np.transpose(history),
    )


def _objective(
    tree: WeightedTree, system: Prosumer | None, power: dict[Node, Floats]
) -> float | None:
    parts = [(tree.prosumers[leaf], values) for leaf, values in power.items()]
    if system is not None:
        parts.append((system, np.sum(list(power.values()), axis=0)))
    total = 0.0
    for agent, values in parts:
        if not callable(cost := getattr(agent, "cost", None)):
            return None
        total += float(cost(values))
    return total


def simultaneous_homes(tree: WeightedTree, power: dict[Node, Floats]) -> list[Node]:
    """The households whose batteries could follow this power only by losing energy."""
    return [
        leaf
        for leaf, home in tree.prosumers.items()
        if isinstance(home, Household)
        and simultaneous(home.stores, power[leaf] - home.base[None])[0]
    ]


def _note_waste(tree: WeightedTree, power: dict[Node, Floats]) -> None:
    if leaves := simultaneous_homes(tree, power):
        note(
            "simultaneous_charging",
            f"the batteries of {some(leaf.id for leaf in leaves)} charge and discharge within one "
            "step, which the convex problem allows where losing energy lowers the cost",
        )
