"""The part of the projection in subtrees that have no limit in the working set.

Most of a large grid is such laterals. No voltage matters there, so only flows go up and only their
prices come down. With `m` the metered power, a lateral's flows at its own prices are

    s = s0 - C price - c system price        m = m0 - c' price - variance * system price

where `[C, c; c', variance]` sums its nodes' inverse rho as a covariance would. A price on losses
adds `w / 2 * |s| ** 2` at each branch. With `K = inverse(I + w C)`, the node above then sees
`K s0`, `K C` and `K c`, and

    price = K (the price from above) + w (K s0 - K c * system price)

Each kernel works on the steps from `first` to `last`, the last axis of its arrays.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, allocating_kernel, kernel

# The laterals' nodes, parents first; every node's parent; the number, among the nodes that are in
# no lateral, of the nearest at or above each; and `Tree.transfer`.
Links = tuple[Ints, Ints, Ints, Floats]
# `w[node, step]`, and `[K; (K c)']` by node. Without a price on losses neither has a row.
Curvature = tuple[Floats, Floats]

_WIDTH = 24  # the steps that are eliminated together


@kernel
def _row(table: Floats, item: int) -> int:
    """An item's row in a table that may have one row for all."""
    return item if len(table) > 1 else 0


@kernel
def _multiply(left: Floats, right: Floats, at: int, out: Floats, width: int) -> None:
    """`out = left @ right'`, as far as `out` reaches. `right` is read from the step `at`."""
    lanes, start = range(np.uint64(width)), np.uint64(at)
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for t in lanes:
                out[i, j, t] = left[i, 0, t] * right[j, 0, start + t]
            for k in range(1, left.shape[1]):
                for t in lanes:
                    out[i, j, t] += left[i, k, t] * right[j, k, start + t]


@kernel
def _invert(matrix: Floats, width: int) -> None:
    """Gauss-Jordan inversion in place. The matrix is positive definite, and needs no pivoting."""
    size, lanes = len(matrix), range(np.uint64(width))
    for k in range(size):
        for t in lanes:
            matrix[k, k, t] = 1 / matrix[k, k, t]
        for j in range(size):
            for t in range(np.uint64(width if j != k else 0)):
                matrix[k, j, t] *= matrix[k, k, t]
        for i in range(size):
            for j in range(size if i != k else 0):
                for t in range(np.uint64(width if j != k else 0)):
                    matrix[i, j, t] -= matrix[i, k, t] * matrix[k, j, t]
            for t in range(np.uint64(width if i != k else 0)):
                matrix[i, k, t] *= -matrix[k, k, t]


@kernel
def _add_own(gain: Floats, inverse_rho: Floats, at: int, out: Floats, width: int) -> None:
    """Add a node's own devices to `[C; c']`."""
    phases, lanes, start = inverse_rho.shape[1], range(np.uint64(width)), np.uint64(at)
    for kind, i, j in np.ndindex(2, phases, phases):
        a, b, inverse = kind * phases + i, kind * phases + j, inverse_rho[kind, i, j]
        for t in lanes:
            out[a, b, t] += gain[a, start + t] * gain[b, start + t] * inverse[start + t]
        for t in range(np.uint64(width if kind == 0 else 0)):
            out[2 * phases, a, t] += gain[a, start + t] * inverse[start + t]


@allocating_kernel
def eliminate(
    first: int,
    last: int,
    links: Links,
    kept: Ints,
    own: tuple[Floats, Floats],
    curvature: Curvature,
    covariance: Floats,
) -> None:
    """Fill in `K`, and the packed `covariance` of each node that is `kept`, with its laterals.

    `own` are the nodes' gain and inverse rho. The last entry, the variance, must hold their sum.
    """
    (nodes, parent, anchor, transfer), (gain, inverse_rho), (weight, shrink) = links, own, curvature
    n = transfer.shape[1]
    sums, inverse = np.empty((len(parent), n + 1, n, _WIDTH)), np.empty((n, n, _WIDTH))
    shrunk, sent = np.empty((n + 1, n, _WIDTH)), np.empty((n + 1, n, _WIDTH))
    for start in range(first, last, _WIDTH):
        width, at = min(_WIDTH, last - start), np.uint64(start)
        lanes = range(np.uint64(width))
        sums.fill(0.0)
        for node in nodes[::-1]:
            seen, above = sums[node], sums[parent[node]]
            _add_own(gain[_row(gain, node)], inverse_rho[node], start, seen, width)
            if len(weight):
                w, variance = weight[node], covariance[anchor[node], -1]
                for i, j in np.ndindex(n, n):
                    for t in lanes:
                        inverse[i, j, t] = (i == j) + w[at + t] * seen[i, j, t]
                _invert(inverse, width)
                _multiply(seen, inverse, 0, shrunk, width)
                for j in range(n):
                    for t in lanes:
                        shrink[node, n, j, at + t] = shrunk[n, j, t]
                        variance[at + t] -= w[at + t] * seen[n, j, t] * shrunk[n, j, t]
                    for i in range(n):
                        for t in lanes:
                            shrink[node, i, j, at + t] = inverse[i, j, t]
                seen = shrunk
            _multiply(seen, transfer[node], start, sent, width)
            for j in range(n):
                for t in lanes:
                    above[n, j, t] += sent[n, j, t]
                for i, k in np.ndindex(n, n):
                    for t in lanes:
                        above[i, j, t] += transfer[node, i, k, at + t] * sent[k, j, t]
        for k in range(len(kept)):
            seen = sums[kept[k]]
            _add_own(gain[_row(gain, kept[k])], inverse_rho[kept[k]], start, seen, width)
            for i in range(n + 1):
                for j in range(min(i + 1, n)):
                    for t in lanes:
                        covariance[k, i * (i + 1) // 2 + j, at + t] = seen[i, j, t]


@kernel
def gather(first: int, last: int, anchor: Ints, by_node: Floats, count: int, out: Floats) -> None:
    """Add the first `count` rows of each node to the last row of its anchor."""
    for node in range(len(anchor)):
        total = out[anchor[node], -1]
        for i in range(count):
            for t in range(np.uint64(first), np.uint64(last)):
                total[t] += by_node[node, i, t]


@kernel
def pay(first: int, last: int, inverse_rho: Floats, price: Floats, power: Floats) -> None:
    """Move each node's power to what it would take at this price."""
    phases = inverse_rho.shape[2]
    for node in range(len(power)):
        for kind, i, j in np.ndindex(2, phases, phases):
            out, paid = power[node, kind * phases + i], price[node, kind * phases + j]
            for t in range(np.uint64(first), np.uint64(last)):
                out[t] -= inverse_rho[node, kind, i, j, t] * paid[t]


@kernel
def _transform(
    matrix: Floats, transposed: bool, vector: Floats, out: Floats, first: int, last: int
) -> None:
    """`out += matrix @ vector`, for an even size. Pairs of terms halve the passes over `out`."""
    for i in range(len(vector)):
        for j in range(0, len(vector), 2):
            one, other = (
                (matrix[j, i], matrix[j + 1, i]) if transposed else (matrix[i, j], matrix[i, j + 1])
            )
            for t in range(np.uint64(first), np.uint64(last)):
                out[i, t] += one[t] * vector[j, t] + other[t] * vector[j + 1, t]


@allocating_kernel
def up(first: int, last: int, links: Links, curvature: Curvature, s: Floats, flow: Floats) -> None:
    """Turn the nodes' own `s` into `K s0`. What that does to `m0` goes to the anchors' `flow`."""
    (nodes, parent, anchor, transfer), (weight, shrink) = links, curvature
    n, steps, given = s.shape[1], range(np.uint64(first), np.uint64(last)), np.empty(s.shape[1:])
    for node in nodes[::-1]:
        own = s[node]
        if len(weight):
            metered = flow[anchor[node], -1]
            for j in range(n):
                for t in steps:
                    metered[t] -= weight[node, t] * shrink[node, n, j, t] * own[j, t]
                for t in steps:
                    given[j, t], own[j, t] = own[j, t], 0.0
            _transform(shrink[node], False, given, own, first, last)
        _transform(transfer[node], False, own, s[parent[node]], first, last)


@allocating_kernel
def down(
    first: int, last: int, links: Links, curvature: Curvature, s: Floats, potential: Floats
) -> None:
    """Replace the laterals' `K s0` by their prices. The other nodes hold theirs already."""
    (nodes, parent, anchor, transfer), (weight, shrink) = links, curvature
    n, steps, given = s.shape[1], range(np.uint64(first), np.uint64(last)), np.empty(s.shape[1:])
    for node in nodes:
        own, system = s[node], potential[anchor[node], -1]
        from_above = given if len(weight) else own
        for j in range(n):
            for t in steps:
                from_above[j, t] = 0.0
        _transform(transfer[node], True, s[parent[node]], from_above, first, last)
        if len(weight):
            for j in range(n):
                for t in steps:
                    own[j, t] = weight[node, t] * (own[j, t] - shrink[node, n, j, t] * system[t])
            _transform(shrink[node], False, given, own, first, last)


@kernel
def price_nodes(
    first: int,
    last: int,
    anchor: Ints,
    potential: Floats,
    further: tuple[Floats, Floats],
    price: Floats,
) -> None:
    """Complete the nodes' prices with the system price, which only active power pays.

    `further` is 1 at the steps at which `price` holds the grid's part, and else 0; and then a price
    that is given, if it has rows.
    """
    (busy, given), steps = further, range(np.uint64(first), np.uint64(last))
    for node in range(len(price)):
        for i in range(price.shape[1]):
            out, system, active = (
                price[node, i],
                potential[anchor[node], -1],
                2 * i < price.shape[1],
            )
            for t in steps:
                out[t] = busy[t] * out[t] + active * system[t]
            if len(given):
                for t in steps:
                    out[t] += given[node, i, t]
