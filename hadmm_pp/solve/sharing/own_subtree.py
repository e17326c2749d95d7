"""The paper's grid model, in which a limit feels only the prosumers below its own aggregator."""

from dataclasses import replace

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.model.problem import Problem, Solution, Solver, Stop
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.magnitudes import parent_voltage


def own_subtree(grid: LinearGrid, heads: Ints, power: Floats) -> LinearGrid:
    """Zero the sensitivities to power outside each reading's aggregator, and keep all others.

    `heads` are the nodes at which aggregators begin. Both grids read the same at `power`.
    """
    tree, moves = grid.tree, parent_voltage(grid.tree)
    link, weights = tree.link.copy(), tree.row_weights.copy()
    link[heads, 1:3] += link[heads, :1] * moves[heads]
    link[heads, 0] = 0.0
    rows = np.isin(tree.row_node, heads)
    weights[rows, 1:] += weights[rows, :1] * moves[tree.row_node[rows]]
    weights[rows, 0] = 0.0
    cut = replace(grid, tree=replace(tree, link=link, row_weights=weights))
    return replace(
        cut,
        offset=SensitivityOperator(grid).quantities(power) - SensitivityOperator(cut).change(power),
    )


class OwnSubtree:
    """Lets a solver see only that model, made to agree with the full one at its last answer.

    The gap that it returns is that of the full model, so it shows what the assumption costs.
    """

    def __init__(self, solver: Solver, heads: Ints, power: Floats) -> None:
        self._solver, self._heads, self._power = solver, heads, power

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        grid = own_subtree(problem.grid, self._heads, self._power)
        solution = self._solver.solve(replace(problem, grid=grid), stop)
        dispatch, duals, certifier = solution.dispatch, solution.duals, Certifier(problem)
        self._power = problem.market.node_power(dispatch, len(grid.island))
        gap = certifier.gap(certifier.standing(dispatch, duals, stop), duals, dispatch)
        return replace(solution, gap=gap)
