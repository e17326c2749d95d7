"""The paper's random scenarios: a tree, its households, and limits that bind but can be kept.

Power is in kW, energy in kWh, prices in EUR/kWh, and voltages are differences from 1 pu.
"""

import time
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.hierarchy import Node
from hadmm_pp.model.kernels import always_compiled
from hadmm_pp.model.keywords import public
from hadmm_pp.model.notes import collect
from hadmm_pp.paper.prosumers import Household, Tracking
from hadmm_pp.paper.sharing import TreeSolution, solve
from hadmm_pp.paper.tree import WeightedTree, check_count
from hadmm_pp.solve.modes import nearest_physical

STEPS, HOURS = 48, 0.5
LEVELS = range(2, 6)
TOLERANCE = 1e-2
_MOST_BRANCHES, _MOST_LEAVES = 2, 10
_BUY, _SELL, _EFFICIENCY = 0.20, 0.05, 0.9
_MARGIN = 0.02  # the least room that a limit leaves the witness, as a share of the idle range


@dataclass(frozen=True, repr=False)
class Scenario:
    """Each aggregator has a limit on power, then one on voltage. `witness` keeps them all.

    `solution` is the paper's method at the paper's tolerance, and `seconds` its processor time.
    """

    tree: WeightedTree
    homes: dict[Node, Household]
    witness: dict[Node, Floats]
    solution: TreeSolution
    seconds: float

    @property
    def binding(self) -> int:
        """How many limits cost some prosumer a price that is larger than the tolerance."""
        return sum(
            bool(abs(price).max() * abs(self.tree.weights(x.node, x.weights)).max() > TOLERANCE)
            for x, price in self.solution.prices.items()
        )

    def __repr__(self) -> str:
        return (
            f"{self.tree.levels} levels, {len(self.homes)} prosumers, {self.binding} of "
            f"{len(self.tree.limits)} limits binding; {self.solution}"
        )


def _household(random: Generator) -> Household:
    hour = HOURS * (np.arange(STEPS) + 0.5)

    def bump(at: float, width: float) -> Floats:
        return np.exp(-(((hour - at) / width) ** 2))

    load = random.uniform(0.3, 0.8) + random.uniform(0, 1.5) * bump(random.uniform(6, 9), 1.5)
    load += random.uniform(0.5, 3) * bump(random.uniform(17, 21), 2.0)
    sun = random.uniform(1, 4) * (random.random() < 0.5) * bump(random.uniform(11, 14), 2.8)
    power = random.uniform(1, 3)
    return Household(
        load * random.uniform(0.8, 1.2, STEPS) - sun,
        power=power,
        capacity=power * random.uniform(1.5, 3),
        buy=_BUY,
        sell=_SELL,
        hours=HOURS,
        soc=random.uniform(0.1, 0.9),
        efficiency=_EFFICIENCY,
    )


def _grow(
    random: Generator, levels: int, branches: int
) -> tuple[WeightedTree, dict[Node, Household]]:
    tree, homes = WeightedTree(STEPS), dict[Node, Household]()

    def fill(node: Node, must_go_on: bool) -> None:
        for _ in range(random.integers(1, _MOST_LEAVES + 1)):
            home = _household(random)
            homes[tree.add_prosumer(node, home)] = home
        if len(node.id) + 1 < levels:
            # The first line of descent goes on to the last level.
            for place in range(random.integers(int(must_go_on), branches + 1)):
                fill(tree.add_aggregator(node), must_go_on and place == 0)

    fill(tree.root, True)
    return tree, homes


def _flattest(home: Household) -> Floats:
    """A physical schedule that brings the household's own power near its mean."""
    wanted = home.prox(np.full(STEPS, home.base.mean()), np.full(STEPS, 1e3))
    return home.base + nearest_physical(home.stores, (wanted - home.base)[None])[0]


def _draw(random: Generator, levels: int, branches: int) -> Scenario:
    """Each limit lies between the witness and the optimum without limits, where that is further."""
    tree, homes = _grow(random, levels, branches)
    witness = {leaf: _flattest(home) for leaf, home in homes.items()}
    idle = {leaf: home.base for leaf, home in homes.items()}
    with collect(quiet=True):
        free = solve(tree, Tracking(), tolerance=10 * TOLERANCE).power
    for node in tree.branching():
        below = tree.leaves(node)
        sensitivity = -random.uniform(0.002, 0.04, len(below)) / len(below)
        for weights in (None, dict(zip(below, sensitivity, strict=True))):
            row = tree.weights(node, weights)
            kept, wanted, still = (row @ [x[leaf] for leaf in below] for x in (witness, free, idle))
            margin, bounds = _MARGIN * np.ptp(still), []
            for side in (-1, 1):
                needed, beyond = (side * kept).max(), (side * wanted).max() - (side * kept).max()
                bounds.append(side * (needed + max(random.uniform(0.1, 0.5) * beyond, margin)))
            tree.add_limit(node, bounds[0], bounds[1], weights)
    started = time.process_time()
    with collect(quiet=True), always_compiled():
        solution = solve(tree, Tracking(), tolerance=TOLERANCE)
    return Scenario(tree, homes, witness, solution, time.process_time() - started)


@public
def scenario(seed: int, number: int, levels: int | None = None, *, chain: bool = False) -> Scenario:
    """Draw and solve one scenario, which depends on these arguments alone.

    Args:
        seed: Seeds the series of scenarios.
        number: The scenario's place in that series.
        levels: The levels of its tree. By default they are drawn.
        chain: Whether no aggregator may have two aggregators below it.

    Returns:
        The tree and its solution.
    """
    check_count("seed", seed, 0)
    check_count("number", number, 0)
    random = np.random.default_rng([seed, number])
    levels = int(random.choice(LEVELS)) if levels is None else levels
    check_count("levels", levels, 2)
    while True:
        drawn = _draw(random, levels, 1 if chain else _MOST_BRANCHES)
        # A failure to converge is kept, so that drawing again cannot flatter the method.
        if drawn.binding or not drawn.solution.converged:
            return drawn
