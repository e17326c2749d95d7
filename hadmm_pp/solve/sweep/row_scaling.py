"""The weighted norm of each row of a tree's sensitivity matrix, without forming the row.

`sum(give * sensitivity ** 2)` is the variance of a reading if each node's power were independent,
with the variance `give`. Covariances of P and Q add up the tree (`spread`). Going down, `swing`
holds the variance of each node's voltage, and its slopes by the P and Q of the node's subtree.
"""

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, kernel

_Vector = tuple[float, float, float]


@kernel
def load_spread(first: int, last: int, gain: Floats, give: Floats, spread: Floats) -> None:
    for node in range(len(give)):
        for t in range(first, last):
            spread[node, 0, t], spread[node, 1, t] = gain[node, 0, t] ** 2 * give[node, 0, t], 0.0
            spread[node, 2, t] = gain[node, 1, t] ** 2 * give[node, 1, t]


@kernel
def gather_spread(first: int, last: int, parent: Ints, link: Floats, spread: Floats) -> None:
    """Sum the covariance of each subtree's P and Q, packed."""
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            for t in range(first, last):
                pp, pq, qq = spread[node, 0, t], spread[node, 1, t], spread[node, 2, t]
                a, b, c, d = link[node, 3, t], link[node, 4, t], link[node, 5, t], link[node, 6, t]
                spread[parent[node], 0, t] += a * a * pp + 2 * a * b * pq + b * b * qq
                spread[parent[node], 1, t] += a * c * pp + (a * d + b * c) * pq + b * d * qq
                spread[parent[node], 2, t] += c * c * pp + 2 * c * d * pq + d * d * qq


@kernel
def _variance(
    link: Floats, spread: Floats, swing: Floats, node: int, above: int, t: int, weights: _Vector
) -> _Vector:
    """The variance of `weights @ (parent's v, P, Q)`, and its slopes by the subtree's P and Q."""
    by_p = swing[above, 1, t] * link[node, 3, t] + swing[above, 2, t] * link[node, 5, t]
    by_q = swing[above, 1, t] * link[node, 4, t] + swing[above, 2, t] * link[node, 6, t]
    pp, pq, qq = spread[node, 0, t], spread[node, 1, t], spread[node, 2, t]
    outside = max(swing[above, 0, t] - (by_p**2 * pp + 2 * by_p * by_q * pq + by_q**2 * qq), 0.0)
    p, q = weights[0] * by_p + weights[1], weights[0] * by_q + weights[2]
    return weights[0] ** 2 * outside + p * p * pp + 2 * p * q * pq + q * q * qq, p, q


@kernel
def spread_swing(
    first: int, last: int, parent: Ints, link: Floats, spread: Floats, swing: Floats
) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            for t in range(first, last):
                weights = link[node, 0, t], link[node, 1, t], link[node, 2, t]
                found = _variance(link, spread, swing, node, parent[node], t, weights)
                swing[node, 0, t], swing[node, 1, t], swing[node, 2, t] = found


@kernel
def row_variance(
    node: Ints,
    above: Ints,
    step: Ints,
    weights: Complexes,
    link: Floats,
    spread: Floats,
    swing: Floats,
) -> Floats:
    variance = np.zeros(len(node))
    for k in range(len(node)):
        a, b, c = weights[k, 0], weights[k, 1], weights[k, 2]
        for part in ((a.real, b.real, c.real), (a.imag, b.imag, c.imag)):
            variance[k] += _variance(link, spread, swing, node[k], above[k], step[k], part)[0]
    return variance
