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
each loop works on many steps at once.
"""

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, allocating_kernel, kernel

_Branches = tuple[Ints, Floats, Floats, Floats]
_WIDTH = 48  # the steps that are worked on together, few enough to stay in the cache


@kernel
def _packed(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@kernel
def _copy(source: Floats, start: int, out: Floats, width: int) -> None:
    for t in range(np.uint64(width)):
        out[t] = source[np.uint64(start) + t]


@kernel
def _add(source: Floats, out: Floats, start: int, width: int) -> None:
    for t in range(np.uint64(width)):
        out[np.uint64(start) + t] += source[t]


@kernel
def _load(matrix: Floats, start: int, out: Floats, width: int) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            _copy(matrix[i, j], start, out[i, j], width)


@kernel
def _unpack(packed: Floats, start: int, out: Floats, width: int) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            _copy(packed[_packed(i, j)], start, out[i, j], width)


@kernel
def _add_product(left: Floats, right: Floats, sign: float, out: Floats, width: int) -> None:
    """`out += sign * left @ right`, as far as `out` and `left` reach."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for k in range(left.shape[1]):
                for t in range(width):
                    out[i, j, t] += sign * left[i, k, t] * right[k, j, t]


@kernel
def _add_outer(left: Floats, right: Floats, sign: float, out: Floats, width: int) -> None:
    """`out += sign * left @ right'`, for a symmetric and packed `out`."""
    for i in range(len(left)):
        for j in range(i + 1):
            for k in range(left.shape[1]):
                for t in range(width):
                    out[i * (i + 1) // 2 + j, t] += sign * left[i, k, t] * right[j, k, t]


@kernel
def _solve(system: Floats, width: int) -> None:
    """Gauss-Jordan elimination with partial pivoting. The right-hand sides become the solutions."""
    size, columns = system.shape[:2]
    for k in range(size):
        for t in range(width if k < size - 1 else 0):
            pivot = k
            for i in range(k + 1, size):
                pivot = i if abs(system[i, k, t]) > abs(system[pivot, k, t]) else pivot
            for j in range(k, columns if pivot != k else 0):
                system[k, j, t], system[pivot, j, t] = system[pivot, j, t], system[k, j, t]
        for t in range(width):
            system[k, k, t] = 1 / system[k, k, t]
        for j in range(k + 1, columns):
            for t in range(width):
                system[k, j, t] *= system[k, k, t]
        for i in range(size):
            for j in range(k + 1, columns if i != k else 0):
                for t in range(width):
                    system[i, j, t] -= system[i, k, t] * system[k, j, t]


@allocating_kernel
def factor(
    first: int, last: int, branches: _Branches, schur: Floats, by_parent: Floats, own: Floats
) -> None:
    """Complete `schur` (H) and fill `by_parent` (D). `own` holds the limits' quadratic, then E."""
    parent, voltage_gain, impedance, transfer = branches
    nv, n = impedance.shape[1], by_parent.shape[1]
    h, system = np.empty((n + 1, n + 1, _WIDTH)), np.empty((n, 3 * n, _WIDTH))
    b_transposed, d, hd = (
        np.zeros((n, n, _WIDTH)),
        np.empty((n, n + 1, _WIDTH)),
        np.empty((n + 1, n + 1, _WIDTH)),
    )
    for start in range(first, last, _WIDTH):
        width, at = min(_WIDTH, last - start), np.uint64(start)
        lanes = range(np.uint64(width))
        for node in range(len(parent) - 1, -1, -1):
            above = parent[node]
            if above < 0:
                continue
            # The system [I - G H | B | G], with B = [F, 0; Wsv, T'] and G = [0, Z; Z', Wss].
            _unpack(schur[node], start, h, width)
            for i in range(n):
                for j in range(n):
                    b, g, w = system[i, n + j], system[i, 2 * n + j], own[node, _packed(i, j)]
                    if i < nv and j < nv:
                        for t in lanes:
                            b[t], g[t] = voltage_gain[node, i, j, at + t], 0.0
                    elif i < nv:
                        for t in lanes:
                            b[t], g[t] = 0.0, impedance[node, i, j - nv, at + t]
                    elif j < nv:
                        for t in lanes:
                            b[t], g[t] = w[at + t], impedance[node, j, i - nv, at + t]
                    else:
                        for t in lanes:
                            b[t], g[t] = transfer[node, j - nv, i - nv, at + t], w[at + t]
                    _copy(b, 0, b_transposed[j, i], width)
                    if j <= i < nv:
                        for t in lanes:
                            schur[above, _packed(i, j), at + t] += w[at + t]
            for i in range(n):
                for j in range(n):
                    system[i, j] = 1.0 * (i == j)
                    for k in range(nv if i < nv else 0, n):
                        for t in lanes:
                            system[i, j, t] -= system[i, 2 * n + k, t] * h[k, j, t]
            _solve(system, width)

            for i in range(n):
                d[i, n] = 0.0
                for j in range(n):
                    for t in lanes:
                        d[i, j, t] = system[i, n + j, t]
                        d[i, n, t] += system[i, 2 * n + j, t] * h[j, n, t]
                for j in range(i + 1):
                    for t in lanes:
                        own[node, _packed(i, j), at + t] = system[i, 2 * n + j, t]
                for j in range(n + 1):
                    for t in lanes:
                        by_parent[node, i, j, at + t] = d[i, j, t]
            for i in range(n + 1):
                for j in range(n + 1):
                    for t in lanes:
                        hd[i, j, t] = h[i, n, t] if j == n else 0.0
                    for k in range(n):
                        for t in lanes:
                            hd[i, j, t] += h[i, k, t] * d[k, j, t]
            for j in range(n + 1):
                _add(hd[n, j], schur[above, _packed(n, j)], start, width)
            for i in range(n):
                for j in range(i + 1):
                    out = schur[above, _packed(i, j)]
                    for k in range(nv if i >= nv else 0, n):
                        for t in lanes:
                            out[at + t] += b_transposed[i, k, t] * hd[k, j, t]


# A row's scale is `sensitivity @ inverse_rho @ sensitivity'`: the variance of its quantity, if the
# nodes' powers were independent with that covariance. The covariance of each subtree's flows adds
# up the tree. Going down, `swing` holds that of a node's voltages, then their slopes by its flows.


@kernel
def _shrink(covariance: Floats, weight: Floats, start: int, system: Floats, width: int) -> None:
    """Replace a packed `C` by `inverse(I + w C) C`."""
    size = len(system)
    for i, j in np.ndindex(size, size):
        _copy(covariance[_packed(i, j)], start, system[i, size + j], width)
        for t in range(width):
            system[i, j, t] = (i == j) + weight[start + t] * system[i, size + j, t]
    _solve(system, width)
    for i, j in np.ndindex(size, size):
        for t in range(width):
            covariance[_packed(i, j), start + t] = system[i, size + j, t]


@allocating_kernel
def covariance_up(
    first: int, last: int, branches: _Branches, weight: Floats, covariance: Floats
) -> None:
    """`weight` is the curvature of the losses, if it has rows. It acts as in `laterals`."""
    parent, _, _, transfer = branches
    ns = transfer.shape[1]
    system = np.empty((ns, 2 * ns, _WIDTH))
    own, matrix, product = (
        np.empty((ns, ns, _WIDTH)),
        np.empty((ns, ns, _WIDTH)),
        np.empty((ns, ns, _WIDTH)),
    )
    sent = np.empty((covariance.shape[1], _WIDTH))
    for start in range(first, last, _WIDTH):
        width = min(_WIDTH, last - start)
        for node in range(len(parent) - 1, -1, -1):
            if parent[node] >= 0:
                if len(weight):
                    _shrink(covariance[node], weight[node], start, system, width)
                _unpack(covariance[node], start, own, width)
                _load(transfer[node], start, matrix, width)
                product[:], sent[:] = 0.0, 0.0
                _add_product(matrix, own, 1.0, product, width)
                _add_outer(product, matrix, 1.0, sent, width)
                for k in range(len(sent)):
                    _add(sent[k], covariance[parent[node], k], start, width)


@allocating_kernel
def swing_down(
    first: int, last: int, branches: _Branches, covariance: Floats, swing: Floats
) -> None:
    parent, voltage_gain, impedance, transfer = branches
    nv, ns = impedance.shape[1:3]
    size = nv * (nv + 1) // 2
    flows, matrix = np.empty((ns, ns, _WIDTH)), np.empty((ns, ns, _WIDTH))
    slope, by_own, product = (
        np.empty((nv, ns, _WIDTH)),
        np.empty((nv, ns, _WIDTH)),
        np.empty((nv, ns, _WIDTH)),
    )
    gain, outside, scaled = (
        np.empty((nv, nv, _WIDTH)),
        np.empty((nv, nv, _WIDTH)),
        np.empty((nv, nv, _WIDTH)),
    )
    variance = np.empty((size, _WIDTH))
    for start in range(first, last, _WIDTH):
        width = min(_WIDTH, last - start)
        for node in range(len(parent)):
            above = parent[node]
            if above < 0:
                continue
            # The parent's voltages: their slopes by this subtree's flows, and what others add.
            _unpack(covariance[node], start, flows, width)
            _load(transfer[node], start, matrix, width)
            for i in range(nv):
                for j in range(ns):
                    _copy(swing[above, size + i * ns + j], start, slope[i, j], width)
            for k in range(size):
                _copy(swing[above, k], start, variance[k], width)
            by_own[:], product[:], scaled[:] = 0.0, 0.0, 0.0
            _add_product(slope, matrix, 1.0, by_own, width)
            _add_product(by_own, flows, 1.0, product, width)
            _add_outer(product, by_own, -1.0, variance, width)
            _unpack(variance, 0, outside, width)

            _load(voltage_gain[node], start, gain, width)
            _load(impedance[node], start, slope, width)
            _add_product(gain, by_own, 1.0, slope, width)
            product[:], variance[:] = 0.0, 0.0
            _add_product(gain, outside, 1.0, scaled, width)
            _add_outer(scaled, gain, 1.0, variance, width)
            _add_product(slope, flows, 1.0, product, width)
            _add_outer(product, slope, 1.0, variance, width)
            swing[node, :, start : start + width] = 0.0
            for k in range(size):
                _add(variance[k], swing[node, k], start, width)
            for i in range(nv):
                for j in range(ns):
                    _add(slope[i, j], swing[node, size + i * ns + j], start, width)


@allocating_kernel
def row_scales(
    rows: tuple[Ints, Ints, Ints, Complexes], transfer: Floats, covariance: Floats, swing: Floats
) -> Floats:
    """The variance of each row: of its own subtree's part, and of what others add."""
    (node, above, step, weights), ns = rows, transfer.shape[1]
    nv, scales = weights.shape[1] - ns, np.zeros(len(node))
    by_parent, by_own = np.empty(ns, np.complex128), np.empty(ns, np.complex128)
    for k in range(len(node)):
        at, t, w, outside, inside = node[k], step[k], weights[k], 0.0, 0.0
        by_parent[:], by_own[:] = 0.0, 0.0
        for i in range(nv):
            for j in range(nv):
                outside += (w[i] * w[j].conjugate()).real * swing[above[k], _packed(i, j), t]
            for j in range(ns):
                by_parent[j] += w[i] * swing[above[k], nv * (nv + 1) // 2 + i * ns + j, t]
        for i in range(ns):
            for j in range(ns):
                by_own[j] += by_parent[i] * transfer[at, i, j, t]
        for i in range(ns):
            for j in range(ns):
                entry = covariance[at, _packed(i, j), t]
                outside -= (by_own[i] * by_own[j].conjugate()).real * entry
                whole = (by_own[i] + w[nv + i]) * (by_own[j] + w[nv + j]).conjugate()
                inside += whole.real * entry
        scales[k] = max(outside, 0.0) + inside
    return scales
