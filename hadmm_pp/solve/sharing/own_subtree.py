"""The paper's grid model, in which a limit depends only on the prosumers below its aggregator."""

from dataclasses import replace

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.model.problem import Problem, Solution, Solver, Stop
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.magnitudes import parent_voltage


def own_subtree(grid: LinearGrid, heads: Ints, power: Floats) -> LinearGrid:
    """Zero the sensitivities to power outside each limit's aggregator, and keep all others.

    `heads` are the nodes at which aggregators begin. Both grids agree at `power`. An island with a
    mesh is left as it is.
    """
    heads = heads[~grid.meshed[heads]]
    tree, moves = grid.tree.weighted(), parent_voltage(grid.tree)
    gain, impedance = tree.voltage_gain.copy(), tree.impedance.copy()
    impedance[heads] += np.einsum("nikt,nkjt->nijt", gain[heads], moves[heads])
    gain[heads] = 0.0
    weights, rows, v = tree.row_weights.copy(), np.isin(tree.row_node, heads), tree.voltages
    weights[rows, v:] += np.einsum("nkt,nkjt->njt", weights[rows, :v], moves[tree.row_node[rows]])
    weights[rows, :v] = 0.0
    tree = replace(tree, voltage_gain=gain, impedance=impedance, row_weights=weights)
    cut = replace(grid, tree=tree)
    return replace(
        cut,
        offset=SensitivityOperator(grid).quantities(power) - SensitivityOperator(cut).change(power),
    )


class OwnSubtree:
    """Lets a solver see only that model, made to agree with the full one at its last solution.

    The gap that it returns is that of the full model, so it shows what the assumption costs.
    """

    def __init__(self, solver: Solver, heads: Ints, power: Floats) -> None:
        self._solver, self._heads, self._power = solver, heads, power

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        grid = own_subtree(problem.grid, self._heads, self._power)
        solution = self._solver.solve(replace(problem, grid=grid), stop)
        dispatch, duals, certifier = solution.dispatch, solution.duals, Certifier(problem)
        self._power = problem.node_power(dispatch)
        primal = certifier.evaluate(dispatch, duals, stop)
        last = primal.check(solution.iterations, certifier.gap(primal, duals, dispatch))
        return replace(solution, gap=last.gap, history=[*solution.history[:-1], last])
