"""The kernels of an iteration on an eliminated tree. `tree_factors` defines the symbols.

In the pass up a node sends `D' (f0 + H r)`, and in the pass down it gets `u_parent`: in a balanced
grid, four numbers a step each way. The last flow is metered power, the last potential its price.
"""

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, allocating_kernel, kernel
from hadmm_pp.solve.sweep.tree_factors import packed

# The working set's nodes, those nodes' parents, steps and weights on (parent's v, s).
Rows = tuple[Ints, Ints, Ints, Complexes]


@kernel
def copy_down(first: int, last: int, parent: Ints, potential: Floats) -> None:
    """The pass down at steps that are not constrained, where the system price is the only one."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            for t in range(np.uint64(first), np.uint64(last)):
                potential[node, -1, t] = potential[parent[node], -1, t]


@kernel
def up(first: int, last: int, parent: Ints, by_parent: Floats, flow: Floats) -> None:
    size, steps = by_parent.shape[1], range(np.uint64(first), np.uint64(last))
    for node in range(len(parent) - 1, -1, -1):
        above = parent[node]
        if above >= 0:
            for i in range(size):
                for j in range(size + 1):
                    for t in steps:
                        flow[above, j, t] += by_parent[node, i, j, t] * flow[node, i, t]
            for t in steps:
                flow[above, size, t] += flow[node, size, t]


@kernel
def down(
    first: int,
    last: int,
    parent: Ints,
    by_parent: Floats,
    by_flow: Floats,
    flow: Floats,
    potential: Floats,
) -> None:
    size, steps = by_parent.shape[1], range(np.uint64(first), np.uint64(last))
    for node in range(len(parent)):
        above = parent[node]
        if above >= 0:
            for i in range(size):
                u = potential[node, i]
                for j in range(size):
                    d, e = by_parent[node, i, j], by_flow[node, packed(i, j)]
                    for t in steps:
                        u[t] += d[t] * potential[above, j, t] + e[t] * flow[node, j, t]
                for t in steps:
                    u[t] += by_parent[node, i, size, t] * potential[above, size, t]
            for t in steps:
                potential[node, size, t] = potential[above, size, t]


@kernel
def add_row_quadratics(rows: Rows, rho: Floats, quadratic: Floats) -> None:
    node, _, step, weights = rows
    for k in range(len(node)):
        for i in range(weights.shape[1]):
            for j in range(i + 1):
                product = (weights[k, i].conjugate() * weights[k, j]).real
                quadratic[node[k], packed(i, j), step[k]] += rho[k] * product


@allocating_kernel
def schur_rows(rows: Rows, schur: Floats, voltages: int) -> Complexes:
    """For each limit, how its quantity moves with the potentials of its node, through `H`."""
    node, _, step, weights = rows
    slopes = np.zeros((len(node), weights.shape[1] + 1), np.complex128)
    for k in range(len(node)):
        for i in range(voltages, weights.shape[1]):
            for j in range(slopes.shape[1]):
                slopes[k, j] += weights[k, i] * schur[node[k], packed(i, j), step[k]]
    return slopes


@kernel
def add_row_targets(
    rows: Rows,
    by_potential: Complexes,
    voltages: int,
    pull: Complexes,
    flow: Floats,
    potential: Floats,
    change: Complexes,
) -> None:
    """Add each limit's linear term `r`, and `H r`. Start `change` by taking `H r` out again.

    `pull` is a limit's rho times its target.
    """
    node, above, step, weights = rows
    size = weights.shape[1]
    for k in range(len(node)):
        at, t, gradient = node[k], step[k], -pull[k].conjugate()
        for i in range(voltages):
            flow[above[k], i, t] += (gradient * weights[k, i]).real
        for i in range(voltages, size):
            potential[at, i, t] += (gradient * weights[k, i]).real
        for j in range(size + 1):
            flow[at, j, t] += (gradient * by_potential[k, j]).real
    for k in range(len(node)):
        change[k] = 0.0
        for j in range(voltages, size):
            change[k] -= by_potential[k, j] * potential[node[k], j, step[k]]


@kernel
def row_changes(
    rows: Rows,
    by_potential: Complexes,
    voltages: int,
    flow: Floats,
    potential: Floats,
    change: Complexes,
) -> None:
    """Complete the change of each limit's quantity."""
    node, above, step, weights = rows
    for k in range(len(node)):
        at, t, total = node[k], step[k], change[k]
        for i in range(weights.shape[1]):
            total += weights[k, i] * (potential[above[k], i, t] if i < voltages else flow[at, i, t])
        for j in range(by_potential.shape[1]):
            total += by_potential[k, j] * potential[at, j, t]
        change[k] = total
