"""The part of the projection in subtrees that have no limit in the working set.

Most of a large grid is such laterals. No voltage matters there, so only flows go up and only their
prices come down. With `m` the metered power, a lateral's flows at its own prices are

    (s, m) = (s0, m0) - C (price of s, system price)

where `C` sums its nodes' inverse rho as a covariance would (`tree_factors.covariance_up`). A price
on losses adds `w / 2 * |s| ** 2` at each branch, and so `w s` to the price below it. `C` is then
stored as the node above sees it, and that node gets `(s0, m0) - C (w s0, 0)`.

A node's *anchor* is the nearest node at or above it that is in no lateral. `flow` and `potential`
have a row for each anchor, as in `TreeProjection`.
"""

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, allocating_kernel, kernel

# Each node's parent, or -1 if it is an anchor; `Tree.transfer`; `w[node, step]`, which has no rows
# without a price on losses; and the packed `C`.
Branches = tuple[Ints, Floats, Floats, Floats]


@kernel
def _packed(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@kernel
def _add_product(
    matrix: Floats, transposed: bool, vector: Floats, out: Floats, steps: range
) -> None:
    """`out += matrix @ vector`, for an even size. Pairs of terms halve the passes over `out`."""
    for i in range(len(matrix)):
        for j in range(0, len(matrix), 2):
            one = matrix[j, i] if transposed else matrix[i, j]
            other = matrix[j + 1, i] if transposed else matrix[i, j + 1]
            for t in steps:
                out[i, t] += one[t] * vector[j, t] + other[t] * vector[j + 1, t]


@kernel
def start_covariance(
    first: int, last: int, gains: Floats, inverse_rho: Floats, covariance: Floats
) -> None:
    """Fill in the `C` of each node's devices, but for its last entry, which `add_metered` sums."""
    phases, steps = inverse_rho.shape[2], range(np.uint64(first), np.uint64(last))
    for node in range(len(covariance)):
        gain, out = gains[node if len(gains) > 1 else 0], covariance[node]
        for k in range(len(out)):
            for t in steps:
                out[k, t] = 0.0
        for kind, i, j in np.ndindex(2, phases, phases):
            a, b, inverse = kind * phases + i, kind * phases + j, inverse_rho[node, kind, i, j]
            with_flow, with_metered = out[_packed(a, b)], out[_packed(2 * phases, a)]
            for t in steps:
                with_flow[t] = gain[a, t] * gain[b, t] * inverse[t]
            if kind == 0:  # only active power is metered
                for t in steps:
                    with_metered[t] += gain[a, t] * inverse[t]


@kernel
def add_metered(anchor: Ints, values: Floats, totals: Floats) -> None:
    """Add the first half of each node's rows, those of active power, to its anchor's last row."""
    for node in range(len(anchor)):
        metered = totals[anchor[node], -1]
        for i in range(values.shape[1] // 2):
            for t in range(len(metered)):
                metered[t] += values[node, i, t]


@allocating_kernel
def up(first: int, last: int, branches: Branches, anchor: Ints, s: Floats, flow: Floats) -> None:
    """Turn the nodes' power, in `s`, into their subtrees' `s0`."""
    parent, transfer, weight, covariance = branches
    n, steps = s.shape[1], range(np.uint64(first), np.uint64(last))
    loss_price = np.empty(s.shape[1:])
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            continue
        if len(weight):
            for j in range(n):
                for t in steps:
                    loss_price[j, t] = weight[node, t] * s[node, j, t]
            for i, j in np.ndindex(n + 1, n):
                out = s[node, i] if i < n else flow[anchor[node], -1]
                for t in steps:
                    out[t] -= covariance[node, _packed(i, j), t] * loss_price[j, t]
        _add_product(transfer[node], False, s[node], s[parent[node]], steps)


@allocating_kernel
def down(
    first: int, last: int, branches: Branches, anchor: Ints, s: Floats, potential: Floats
) -> None:
    """Turn `s0` into the price of `s`, which the anchors' rows already hold."""
    parent, transfer, weight, covariance = branches
    n, steps = s.shape[1], range(np.uint64(first), np.uint64(last))
    scratch = np.empty(s.shape[1:])
    for node in range(len(parent)):
        if parent[node] < 0:
            continue
        from_above = scratch if len(weight) else s[node]
        for i in range(n):
            for t in steps:
                from_above[i, t] = 0.0
        _add_product(transfer[node], True, s[parent[node]], from_above, steps)
        if len(weight):
            for i in range(n):
                out = s[node, i]
                for j in range(n + 1):
                    price = from_above[j] if j < n else potential[anchor[node], -1]
                    for t in steps:
                        out[t] -= covariance[node, _packed(i, j), t] * price[t]
                for t in steps:
                    out[t] = from_above[i, t] + weight[node, t] * out[t]


@kernel
def add_system_price(anchor: Ints, constrained: Floats, potential: Floats, price: Floats) -> None:
    """Add it to the price of active power. It is the only price where `constrained` is 0."""
    for node in range(len(anchor)):
        system = potential[anchor[node], -1]
        for i in range(price.shape[1]):
            out, active = price[node, i], 2 * i < price.shape[1]
            for t in range(len(out)):
                out[t] = constrained[t] * out[t] + active * system[t]
