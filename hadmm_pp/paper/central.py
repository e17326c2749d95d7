"""A hand-built tree of households as one cvxpy problem: the reference for the paper's method."""

import cvxpy as cp
import numpy as np

from hadmm_pp.model.devices import Stores
from hadmm_pp.model.errors import InputError
from hadmm_pp.paper.prosumers import Household, Tracking
from hadmm_pp.paper.tree import WeightedTree
from hadmm_pp.solve.central.model import store_power


def central_optimum(tree: WeightedTree, objective: Tracking) -> float:
    """The least objective, by Clarabel on the summation matrices."""
    homes = [home for leaf in tree.leaves() if isinstance(home := tree.prosumers[leaf], Household)]
    if len(homes) < len(tree.prosumers):
        raise InputError("the central reference takes only households")
    constraints: list[cp.Constraint] = []
    battery = store_power(Stores.stack([home.stores for home in homes]), 1.0, constraints)
    power = (np.array([home.base for home in homes]) + battery).flatten("C")
    for limit in tree.limits:
        matrix = tree.summation_matrix(limit.node, tree.steps, limit.weights)
        scale = abs(matrix).max()
        for sign, bound in ((-1, limit.low), (1, limit.high)):
            if len(rows := np.flatnonzero(np.isfinite(bound))):
                constraints.append(
                    sign * matrix[rows] / scale @ power <= sign * bound[rows] / scale
                )
    buy = np.concatenate([home.hours * home.buy for home in homes])
    sell = np.concatenate([home.hours * home.sell for home in homes])
    total = tree.summation_matrix(tree.root, tree.steps) @ power
    bills = sell @ power + (buy - sell) @ cp.pos(power)
    system = objective.weight * cp.sum_squares(total - objective.target)
    problem = cp.Problem(cp.Minimize(bills + system), constraints)
    problem.solve(solver=cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise InputError(f"the central reference ends as {problem.status}")
    return float(problem.value)
