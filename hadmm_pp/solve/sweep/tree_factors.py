"""The kernels that eliminate a tree from the leaves up, whenever ADMM's penalties change.

Each node has *flows* `f = (value of voltage, s, metered P)` and *potentials*
`u = (v, price of s, system price)`. A subtree's flows are affine in its potentials, `f = f0 + H u`,
where its Schur complement `H` is a symmetric matrix for each step: 4 by 4 in a balanced grid. The
branch above it and its limits in the working set tie `u` to the parent's:

    u = B u_parent + G f + r        the parent's f gains B' f

Solving the two gives the back-substitution `u = D u_parent + E (f0 + H r) + r`, and the parent's
`H` gains `B' H D`. This is the Riccati recursion of a tree, as in Frison, Kouzoupis, Diehl and
Jørgensen (2017), "A high-performance Riccati based solver for tree-structured quadratic programs".

Symmetric matrices are stored as their lower triangle, by rows. The step is the last index, so that
each loop works on many steps at once. Kernels touch only their `steps`, of scratch space too.
"""

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, allocating_kernel, kernel

_Branches = tuple[Ints, Floats, Floats, Floats]
_Rows = tuple[Ints, Ints, Ints, Complexes]  # as in `tree_passes`


@kernel
def packed(i: int, j: int) -> int:
    """Where entry `(i, j)` of a symmetric matrix stands in its lower triangle."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@kernel
def _copy(source: Floats, out: Floats, steps: range) -> None:
    for t in steps:
        out[t] = source[t]


@kernel
def _fill(value: float, out: Floats, steps: range) -> None:
    for t in steps:
        out[t] = value


@kernel
def _add(source: Floats, out: Floats, steps: range) -> None:
    for t in steps:
        out[t] += source[t]


@kernel
def _add_term(sign: float, left: Floats, right: Floats, out: Floats, steps: range) -> None:
    for t in steps:
        out[t] += sign * left[t] * right[t]


@kernel
def _solve(system: Floats, steps: range) -> None:
    """Gauss-Jordan elimination with partial pivoting. The right-hand sides become the solutions."""
    size, columns = system.shape[:2]
    for k in range(size):
        for t in steps:
            pivot = k
            for i in range(k + 1, size):
                pivot = i if abs(system[i, k, t]) > abs(system[pivot, k, t]) else pivot
            if pivot != k:
                for j in range(k, columns):
                    system[k, j, t], system[pivot, j, t] = system[pivot, j, t], system[k, j, t]
        for t in steps:
            system[k, k, t] = 1 / system[k, k, t]
        for j in range(k + 1, columns):
            for t in steps:
                system[k, j, t] *= system[k, k, t]
            for i in range(size):
                if i != k:
                    _add_term(-1.0, system[i, k], system[k, j], system[i, j], steps)


@kernel
def _assemble(
    branches: _Branches, node: int, w: Floats, h: Floats, b: Floats, system: Floats, steps: range
) -> None:
    """Fill in `b` and the system `[I - G H | B | G]`, from the limits' quadratic `W`.

    `B = [F, 0; Wsv, T']` and `G = [0, Z; Z', Wss]`, where `F`, `Z` and `T` are the branch's.
    """
    _, voltage_gain, impedance, transfer = branches
    nv, n = impedance.shape[1], len(system)
    for i, j in np.ndindex(n, n):
        g = system[i, 2 * n + j]
        if i < nv and j < nv:
            _copy(voltage_gain[node, i, j], b[i, j], steps)
            _fill(0.0, g, steps)
        elif i < nv:
            _fill(0.0, b[i, j], steps)
            _copy(impedance[node, i, j - nv], g, steps)
        elif j < nv:
            _copy(w[packed(i, j)], b[i, j], steps)
            _copy(impedance[node, j, i - nv], g, steps)
        else:
            _copy(transfer[node, j - nv, i - nv], b[i, j], steps)
            _copy(w[packed(i, j)], g, steps)
        _copy(b[i, j], system[i, n + j], steps)
    for i, j in np.ndindex(n, n):
        _fill(1.0 * (i == j), system[i, j], steps)
        for k in range(nv if i < nv else 0, n):
            _add_term(-1.0, system[i, 2 * n + k], h[packed(k, j)], system[i, j], steps)


@kernel
def _send(nv: int, b: Floats, h: Floats, d: Floats, out: Floats, hd: Floats, steps: range) -> None:
    """Add `B' H D` to the parent's `H`. Metered power and the system price pass unchanged."""
    n = len(d)
    for k, j in np.ndindex(n + 1, n + 1):
        if j == n and k < n:
            continue  # the result is symmetric, so the last row gives the last column
        _fill(0.0, hd, steps)
        for m in range(n):
            _add_term(1.0, h[packed(k, m)], d[m, j], hd, steps)
        if k == n:
            _add(hd, out[packed(n, j)], steps)
        else:
            for i in range(j, nv if k < nv else n):
                _add_term(1.0, b[k, i], hd, out[packed(i, j)], steps)
    _add(h[-1], out[-1], steps)


@allocating_kernel
def factor(
    first: int, last: int, branches: _Branches, schur: Floats, by_parent: Floats, by_flow: Floats
) -> None:
    """Complete `schur` (H), fill `by_parent` (D), and turn `by_flow` from `W` into E."""
    parent, nv, n, width = branches[0], branches[2].shape[1], by_parent.shape[1], schur.shape[2]
    b, system, scratch = np.empty((n, n, width)), np.empty((n, 3 * n, width)), np.empty(width)
    steps = range(np.uint64(first), np.uint64(last))
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            continue
        h, d, e, above = schur[node], by_parent[node], by_flow[node], schur[parent[node]]
        for k in range(packed(nv, 0)):  # `Wvv` is on the parent's voltages alone
            _add(e[k], above[k], steps)
        _assemble(branches, node, e, h, b, system, steps)
        _solve(system, steps)
        for i in range(n):
            _fill(0.0, d[i, n], steps)
            for j in range(n):
                _copy(system[i, n + j], d[i, j], steps)
                _add_term(1.0, system[i, 2 * n + j], h[packed(j, n)], d[i, n], steps)
            for j in range(i + 1):
                _copy(system[i, 2 * n + j], e[packed(i, j)], steps)
        _send(nv, b, h, d, above, scratch, steps)


# A row's scale is `sensitivity @ inverse_rho @ sensitivity'`: the variance of its quantity, if the
# nodes' powers were independent with that covariance. The covariance of each subtree's flows and
# metered power adds up the tree. Going down, `voltage_scale` holds that of a node's voltages, and
# then their slopes by its flows.


@kernel
def _add_congruent(
    sign: float, matrix: Floats, inner: Floats, out: Floats, scratch: Floats, steps: range
) -> None:
    """`out += sign * matrix @ inner @ matrix'`, for a packed `inner` and `out`."""
    for i, k in np.ndindex(matrix.shape[:2]):
        _fill(0.0, scratch, steps)
        for m in range(matrix.shape[1]):
            _add_term(sign, matrix[i, m], inner[packed(m, k)], scratch, steps)
        for j in range(i + 1):
            _add_term(1.0, scratch, matrix[j, k], out[packed(i, j)], steps)


@kernel
def _add_product(left: Floats, right: Floats, out: Floats, steps: range) -> None:
    for i, j, k in np.ndindex(len(out), out.shape[1], len(right)):
        _add_term(1.0, left[i, k], right[k, j], out[i, j], steps)


@kernel
def _shrink(covariance: Floats, weight: Floats, scratch: Floats, steps: range) -> None:
    """Put the cost `weight / 2 * s ** 2` on each flow in turn, by the Sherman-Morrison formula."""
    size, share = len(scratch) - 1, scratch[-1]
    for k in range(size - 1):
        variance = covariance[packed(k, k)]
        for t in steps:
            share[t] = weight[t] / (1 + weight[t] * variance[t])
        for i in range(size):
            _copy(covariance[packed(i, k)], scratch[i], steps)
        for i in range(size):
            for j in range(i + 1):
                out = covariance[packed(i, j)]
                for t in steps:
                    out[t] -= share[t] * scratch[i, t] * scratch[j, t]


@kernel
def covariance_up(first: int, last: int, nodes: Ints, branches: _Branches, scratch: Floats) -> None:
    """Add these nodes' covariance to their parents'. `branches` are as in `laterals`."""
    parent, transfer, weight, covariance = branches
    n, steps = transfer.shape[1], range(np.uint64(first), np.uint64(last))
    for node in nodes[::-1]:
        if parent[node] < 0:
            continue
        below, above = covariance[node], covariance[parent[node]]
        if len(weight):
            _shrink(below, weight[node], scratch, steps)
        _add_congruent(1.0, transfer[node], below, above, scratch[0], steps)
        for i, j in np.ndindex(n, n):
            _add_term(1.0, transfer[node, i, j], below[packed(n, j)], above[packed(n, i)], steps)
        _add(below[-1], above[-1], steps)


@allocating_kernel
def voltage_scale_down(
    first: int, last: int, branches: _Branches, covariance: Floats, voltage_scale: Floats
) -> None:
    """Fill in each node's row from its parent's."""
    parent, voltage_gain, impedance, transfer = branches
    shape, size = impedance.shape[1:], packed(impedance.shape[1], 0)
    by_flows, outside, scratch = np.empty(shape), np.empty((size, shape[2])), np.empty(shape[2])
    steps = range(np.uint64(first), np.uint64(last))
    for node in range(len(parent)):
        if parent[node] < 0:
            continue
        above, out = voltage_scale[parent[node]], voltage_scale[node]
        slope = out[size:].reshape(shape)
        for i, j in np.ndindex(shape[:2]):
            _fill(0.0, by_flows[i, j], steps)
            _copy(impedance[node, i, j], slope[i, j], steps)
        for k in range(size):
            _copy(above[k], outside[k], steps)
            _fill(0.0, out[k], steps)
        # The parent's voltages: their slopes by this subtree's flows, and what the others add.
        _add_product(above[size:].reshape(shape), transfer[node], by_flows, steps)
        _add_congruent(-1.0, by_flows, covariance[node], outside, scratch, steps)

        _add_product(voltage_gain[node], by_flows, slope, steps)
        _add_congruent(1.0, voltage_gain[node], outside, out, scratch, steps)
        _add_congruent(1.0, slope, covariance[node], out, scratch, steps)


@allocating_kernel
def row_scales(rows: _Rows, transfer: Floats, covariance: Floats, voltage_scale: Floats) -> Floats:
    """The variance of each row: of its own subtree's part, and of what others add."""
    (node, above, step, weights), ns = rows, transfer.shape[1]
    nv, scales = weights.shape[1] - ns, np.zeros(len(node))
    by_parent, by_flows = np.empty(ns, np.complex128), np.empty(ns, np.complex128)
    for k in range(len(node)):
        at, t, w, outside, inside = node[k], step[k], weights[k], 0.0, 0.0
        by_parent[:], by_flows[:], parent = 0.0, 0.0, voltage_scale[above[k]]
        for i in range(nv):
            for j in range(nv):
                outside += (w[i] * w[j].conjugate()).real * parent[packed(i, j), t]
            for j in range(ns):
                by_parent[j] += w[i] * parent[packed(nv, 0) + i * ns + j, t]
        for i in range(ns):
            for j in range(ns):
                by_flows[j] += by_parent[i] * transfer[at, i, j, t]
        for i in range(ns):
            for j in range(ns):
                entry = covariance[at, packed(i, j), t]
                outside -= (by_flows[i] * by_flows[j].conjugate()).real * entry
                whole = (by_flows[i] + w[nv + i]) * (by_flows[j] + w[nv + j]).conjugate()
                inside += whole.real * entry
        scales[k] = max(outside, 0.0) + inside
    return scales
