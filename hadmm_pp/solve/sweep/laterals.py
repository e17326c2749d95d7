"""The part of the projection in subtrees that have no limit in the working set.

Most of a large grid is such laterals. No voltage matters there, so only flows go up and only their
prices come down. With `m` the metered power, a lateral's flows at its own prices are

    s = s0 - C price - c system price        m = m0 - c' price - variance * system price

where `[C, c; c', variance]` sums its nodes' inverse rho as a covariance would. A price on losses
adds `w / 2 * |s| ** 2` at each branch. With `K = inverse(I + w C)`, the node above then sees
`K s0`, `K C` and `K c`, and

    price = K (the price from above) + w (K s0 - K c * system price)

A node that is in no lateral heads a group, with the laterals that hang from it. Each kernel takes
the groups that begin at the places `first` to `last`, and finishes one while it is in the cache.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, allocating_kernel, kernel

# The nodes by group, parents first; the place at which each group begins, and the last one's end;
# the place of each one's parent within its group; and `Tree.transfer`.
Groups = tuple[Ints, Ints, Ints, Floats]
# `Tree.gain`, the nodes' inverse rho, and the losses' price by node, if that has rows.
Nodes = tuple[Floats, Floats, Floats]
# `w[node, step]`, and `[K; (K c)']` by node. Without a price on losses neither has a row.
Curvature = tuple[Floats, Floats]

WIDTH = 96  # the most steps in one of the `spans[span, first and last]` at which limits matter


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


@kernel
def _shrink(
    sums: Floats, weight: Floats, at: int, scratch: Floats, out: tuple[Floats, Floats], width: int
) -> None:
    """Multiply `[C; c']` by `K`, into `scratch[0]`. `out` gets `[K; (K c)']`, and the variance."""
    (shrink, variance), n, lanes, start = out, sums.shape[1], range(np.uint64(width)), np.uint64(at)
    shrunk, inverse = scratch[0], scratch[1, :n]
    for i, j in np.ndindex(n, n):
        for t in lanes:
            inverse[i, j, t] = (i == j) + weight[start + t] * sums[i, j, t]
    _invert(inverse, width)
    _multiply(sums, inverse, 0, shrunk, width)
    for j in range(n):
        for t in lanes:
            variance[start + t] -= weight[start + t] * sums[n, j, t] * shrunk[n, j, t]
        for i in range(n + 1):
            row = inverse[i, j] if i < n else shrunk[n, j]
            for t in lanes:
                shrink[i, j, start + t] = row[t]


@kernel
def _eliminate(
    group: tuple[Ints, Ints, Floats],
    span: Ints,
    nodes: Nodes,
    curvature: Curvature,
    scratch: Floats,
    covariance: Floats,
) -> None:
    (members, above, transfer), (gain, inverse_rho, _), (weight, shrink) = group, nodes, curvature
    n, start, width = transfer.shape[1], span[0], span[1] - span[0]
    lanes, at, sums, sent = range(np.uint64(width)), np.uint64(start), scratch[2:], scratch[1]
    for k in range(len(members)):
        for i, j in np.ndindex(n + 1, n):
            sums[k, i, j, :width].fill(0.0)
    for k in range(len(members) - 1, -1, -1):
        node, seen, total = members[k], sums[k], sums[above[k]]
        _add_own(gain[_row(gain, node)], inverse_rho[node], start, seen, width)
        if k == 0:
            break
        if len(weight):
            _shrink(seen, weight[node], start, scratch, (shrink[node], covariance[-1]), width)
            seen = scratch[0]
        _multiply(seen, transfer[node], start, sent, width)
        for j in range(n):
            for t in lanes:
                total[n, j, t] += sent[n, j, t]
            for i, inner in np.ndindex(n, n):
                for t in lanes:
                    total[i, j, t] += transfer[node, i, inner, at + t] * sent[inner, j, t]
    for i in range(n + 1):
        for j in range(min(i + 1, n)):
            for t in lanes:
                covariance[i * (i + 1) // 2 + j, at + t] = sums[0, i, j, t]


@kernel
def _add(row: Floats, total: Floats) -> None:
    for t in range(len(total)):
        total[t] += row[t]


@allocating_kernel
def eliminate(
    first: int,
    last: int,
    groups: Groups,
    spans: Ints,
    nodes: Nodes,
    curvature: Curvature,
    covariance: Floats,
) -> None:
    """Fill in `K`, and each group's packed `covariance`, which starts at zero."""
    (order, starts, above, transfer), inverse_rho = groups, nodes[1]
    n, largest = transfer.shape[1], 0
    for g in range(len(covariance)):
        largest = max(largest, starts[g + 1] - starts[g])
    scratch = np.empty((2 + largest, n + 1, n, WIDTH))
    for g in range(np.searchsorted(starts, first), np.searchsorted(starts, last)):
        group = order[starts[g] : starts[g + 1]], above[starts[g] : starts[g + 1]], transfer
        for node in group[0]:
            for i, j in np.ndindex(n // 2, n // 2):
                _add(inverse_rho[node, 0, i, j], covariance[g, -1])
        for span in spans:
            _eliminate(group, span, nodes, curvature, scratch, covariance[g])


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


@kernel
def _scale(gain: Floats, node: int, values: Floats) -> None:
    for i in range(values.shape[1] if len(gain) == len(values) else 0):
        for t in range(values.shape[2]):
            values[node, i, t] *= gain[node, i, t]


@kernel
def _up(
    group: tuple[Ints, Ints, Floats],
    spans: Ints,
    nodes: Nodes,
    curvature: Curvature,
    tables: tuple[Floats, Floats, Floats],
) -> None:
    (members, above, transfer), (gain, inverse_rho, price) = group, nodes
    (weight, shrink), (s, flow, given), phases = curvature, tables, inverse_rho.shape[2]
    n, metered = 2 * phases, flow[-1]
    flow.fill(0.0)
    for node in members:
        for kind, i, j in np.ndindex(2 if len(price) else 0, phases, phases):
            out, paid = s[node, kind * phases + i], price[node, kind * phases + j]
            for t in range(len(out)):
                out[t] -= inverse_rho[node, kind, i, j, t] * paid[t]
        for i in range(phases):
            _add(s[node, i], metered)
        _scale(gain, node, s)
    for span in spans:
        first, last = span[0], span[1]
        steps = range(np.uint64(first), np.uint64(last))
        for k in range(len(members) - 1, 0, -1):
            node, own = members[k], s[members[k]]
            if len(weight):
                for j in range(n):
                    for t in steps:
                        metered[t] -= weight[node, t] * shrink[node, n, j, t] * own[j, t]
                    for t in steps:
                        given[j, t], own[j, t] = own[j, t], 0.0
                _transform(shrink[node], False, given, own, first, last)
            _transform(transfer[node], False, own, s[members[above[k]]], first, last)
        for j in range(n):
            for t in steps:
                flow[j - n - 1, t] = s[members[0], j, t]


@allocating_kernel
def up(
    first: int,
    last: int,
    groups: Groups,
    spans: Ints,
    nodes: Nodes,
    curvature: Curvature,
    s: Floats,
    flow: Floats,
) -> None:
    """Turn the nodes' power, in `s`, into `K s0`. Each group's `flow` ends with `s0` and `m0`."""
    (order, starts, above, transfer), scratch = groups, np.empty(s.shape[1:])
    for g in range(np.searchsorted(starts, first), np.searchsorted(starts, last)):
        group = order[starts[g] : starts[g + 1]], above[starts[g] : starts[g + 1]], transfer
        _up(group, spans, nodes, curvature, (s, flow[g], scratch))


@kernel
def _down(
    group: tuple[Ints, Ints, Floats],
    steps: tuple[Ints, Floats],
    nodes: Nodes,
    curvature: Curvature,
    tables: tuple[Floats, Floats, Floats],
) -> None:
    (members, above, transfer), (spans, busy), (gain, _, price) = group, steps, nodes
    (weight, shrink), (s, potential, given) = curvature, tables
    n, system = s.shape[1], potential[-1]
    for span in spans:
        first, last = span[0], span[1]
        lanes = range(np.uint64(first), np.uint64(last))
        for j in range(n):
            for t in lanes:
                s[members[0], j, t] = potential[j - n - 1, t]
        for k in range(1, len(members)):
            node, own = members[k], s[members[k]]
            from_above = given if len(weight) else own
            for j in range(n):
                for t in lanes:
                    from_above[j, t] = 0.0
            _transform(transfer[node], True, s[members[above[k]]], from_above, first, last)
            if len(weight):
                for j in range(n):
                    for t in lanes:
                        own[j, t] = weight[node, t] * (
                            own[j, t] - shrink[node, n, j, t] * system[t]
                        )
                _transform(shrink[node], False, given, own, first, last)
    for node in members:
        _scale(gain, node, s)
        for i in range(n):
            out, active = s[node, i], 2 * i < n  # only active power pays the system price
            for t in range(len(out)):
                out[t] = busy[t] * out[t] + active * system[t]
            if len(price):
                _add(price[node, i], out)


@allocating_kernel
def down(
    first: int,
    last: int,
    groups: Groups,
    steps: tuple[Ints, Floats],
    nodes: Nodes,
    curvature: Curvature,
    s: Floats,
    potential: Floats,
) -> None:
    """Turn `K s0` into the nodes' prices. `steps` are the spans, and 1 within them or else 0."""
    (order, starts, above, transfer), scratch = groups, np.empty(s.shape[1:])
    for g in range(np.searchsorted(starts, first), np.searchsorted(starts, last)):
        group = order[starts[g] : starts[g + 1]], above[starts[g] : starts[g + 1]], transfer
        _down(group, steps, nodes, curvature, (s, potential[g], scratch))
