"""Weighted least squares onto a tree's equations, by exact elimination.

Each node has *flows* `f = (value of voltage, P, Q, metered P)` and *potentials*
`u = (voltage, price of P, price of Q, system price)`. A subtree answers its potentials with
`f = f0 + H u`, where `H` is a symmetric 4 by 4 matrix for each step. The branch above it and its
watched limits tie `u` to the parent's:

    u = B u_parent + G f + r        the parent's f gains B' f

Solving the two gives `u = D u_parent + E (f0 + H r) + r`, and the parent's `H` gains `B' H D`.
`D`, `E` and `H` change only with the weights. An iteration is then one pass up, in which a node
sends `D' (f0 + H r)`, and one pass down, in which it gets `u_parent`: four numbers a step each way.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, in_threads, kernel
from hadmm_pp.model.linear import Tree
from hadmm_pp.solve.link import Link

_Vector = tuple[float, float, float]
_Matrix = tuple[_Vector, _Vector, _Vector]

# Symmetric matrices are stored as their lower triangle, by rows.
_PACKED = np.array([[0, 1, 3, 6], [1, 2, 4, 7], [3, 4, 5, 8], [6, 7, 8, 9]])
_LOWER = np.tril_indices(3)


@kernel
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _apply(m: _Matrix, x: _Vector) -> _Vector:
    return _dot(m[0], x), _dot(m[1], x), _dot(m[2], x)


@kernel
def _times_transpose(a: _Matrix, b: _Matrix) -> _Matrix:
    return _apply(b, a[0]), _apply(b, a[1]), _apply(b, a[2])


@kernel
def _cross(a: _Vector, b: _Vector, scale: float) -> _Vector:
    x, y, z = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return scale * x, scale * y, scale * z


@kernel
def _factor(
    first: int, last: int, parent: Ints, link: Floats, answer: Floats, pass_on: Floats, own: Floats
) -> None:
    """Complete `answer` (H) and fill `pass_on` (D). `own` holds the limits' quadratic, then E."""
    for node in range(len(parent) - 1, -1, -1):
        above = parent[node]
        if above < 0:
            continue
        k, h, e = link[node], answer[node], own[node]
        for t in range(first, last):
            on_voltage = e[0, t]
            b_transposed = (
                (k[0, t], e[1, t], e[3, t]),
                (0.0, k[3, t], k[4, t]),
                (0.0, k[5, t], k[6, t]),
            )
            g = (0.0, k[1, t], k[2, t]), (k[1, t], e[2, t], e[4, t]), (k[2, t], e[4, t], e[5, t])
            h3 = (
                (h[0, t], h[1, t], h[3, t]),
                (h[1, t], h[2, t], h[4, t]),
                (h[3, t], h[4, t], h[5, t]),
            )
            by_system = h[6, t], h[7, t], h[8, t]
            m = _times_transpose(h3, g)
            x = 1 - m[0][0], -m[0][1], -m[0][2]
            y = -m[1][0], 1 - m[1][1], -m[1][2]
            z = -m[2][0], -m[2][1], 1 - m[2][2]
            scale = 1 / _dot(x, _cross(y, z, 1.0))
            inverse = _cross(y, z, scale), _cross(z, x, scale), _cross(x, y, scale)  # of I - G H
            d_transposed = _times_transpose(b_transposed, inverse)
            solved = _times_transpose(inverse, g)
            d_system = _apply(solved, by_system)
            sent = _times_transpose(_times_transpose(b_transposed, h3), d_transposed)
            for i in range(3):
                for j in range(3):
                    pass_on[node, 4 * i + j, t] = d_transposed[j][i]
                for j in range(i + 1):
                    e[i * (i + 1) // 2 + j, t] = solved[i][j]
                    answer[above, i * (i + 1) // 2 + j, t] += sent[i][j]
                pass_on[node, 4 * i + 3, t] = d_system[i]
                answer[above, 6 + i, t] += _dot(d_transposed[i], by_system)
            answer[above, 0, t] += on_voltage
            answer[above, 9, t] += h[9, t] + _dot(by_system, d_system)


@kernel
def _load(
    first: int, last: int, gain: Floats, offer: Floats, flow: Floats, potential: Floats
) -> None:
    for node in range(first, last):
        for t in range(offer.shape[2]):
            flow[node, 0, t], flow[node, 3, t] = 0.0, offer[node, 0, t]
        for i in range(2):
            for t in range(offer.shape[2]):
                flow[node, 1 + i, t] = gain[node, i, t] * offer[node, i, t]
        for i in range(3):
            for t in range(offer.shape[2]):
                potential[node, i, t] = 0.0


@kernel
def _up(first: int, last: int, parent: Ints, pass_on: Floats, flow: Floats) -> None:
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            f0, f1 = flow[node, 0, first:last], flow[node, 1, first:last]
            f2, metered = flow[node, 2, first:last], flow[node, 3, first:last]
            for j in range(4):
                d0, d1 = pass_on[node, j, first:last], pass_on[node, 4 + j, first:last]
                d2, total = pass_on[node, 8 + j, first:last], flow[parent[node], j, first:last]
                for t in range(last - first):
                    total[t] += d0[t] * f0[t] + d1[t] * f1[t] + d2[t] * f2[t]
            for t in range(last - first):
                total[t] += metered[t]


@kernel
def _down(
    first: int,
    last: int,
    parent: Ints,
    pass_on: Floats,
    own: Floats,
    flow: Floats,
    potential: Floats,
) -> None:
    for node in range(len(parent)):
        above = parent[node]
        if above >= 0:
            for i in range(3):
                u = potential[node, i, first:last]
                for j in range(3):
                    d, e = (
                        pass_on[node, 4 * i + j, first:last],
                        own[node, _PACKED[i, j], first:last],
                    )
                    given, f = potential[above, j, first:last], flow[node, j, first:last]
                    for t in range(last - first):
                        u[t] += d[t] * given[t] + e[t] * f[t]
                d, system = pass_on[node, 4 * i + 3, first:last], potential[above, 3, first:last]
                for t in range(last - first):
                    u[t] += d[t] * system[t]
            u = potential[node, 3, first:last]
            for t in range(last - first):
                u[t] = system[t]


@kernel
def _price(first: int, last: int, gain: Floats, potential: Floats, price: Floats) -> None:
    for node in range(first, last):
        for t in range(price.shape[2]):
            price[node, 0, t] = gain[node, 0, t] * potential[node, 1, t] + potential[node, 3, t]
        for t in range(price.shape[2]):
            price[node, 1, t] = gain[node, 1, t] * potential[node, 2, t]


_Rows = tuple[Ints, Ints, Ints, Complexes, Floats]


@kernel
def _pull(rows: _Rows, pull: Complexes, flow: Floats, potential: Floats) -> None:
    """Add each watched limit's linear term `r`, and `H r`."""
    node, above, step, weights, answer = rows
    for k in range(len(node)):
        at, t, force = node[k], step[k], pull[k].conjugate()
        on_p, on_q = (force * weights[k, 1]).real, (force * weights[k, 2]).real
        flow[above[k], 0, t] += (force * weights[k, 0]).real
        potential[at, 1, t] += on_p
        potential[at, 2, t] += on_q
        for j in range(4):
            flow[at, j, t] += answer[k, 0, j] * on_p + answer[k, 1, j] * on_q


@kernel
def _read(rows: _Rows, pulled: Floats, flow: Floats, potential: Floats, change: Complexes) -> None:
    node, above, step, weights, answer = rows
    for k in range(len(node)):
        at, t = node[k], step[k]
        change[k] = weights[k, 0] * potential[above[k], 0, t]
        for i in range(2):
            power = (
                flow[at, 1 + i, t] - answer[k, i, 1] * pulled[k, 0] - answer[k, i, 2] * pulled[k, 1]
            )
            for j in range(4):
                power += answer[k, i, j] * potential[at, j, t]
            change[k] += weights[k, 1 + i] * power


@kernel
def _gather_spread(first: int, last: int, parent: Ints, link: Floats, spread: Floats) -> None:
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
def _spread_swing(
    first: int, last: int, parent: Ints, link: Floats, spread: Floats, swing: Floats
) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            for t in range(first, last):
                weights = link[node, 0, t], link[node, 1, t], link[node, 2, t]
                found = _variance(link, spread, swing, node, parent[node], t, weights)
                swing[node, 0, t], swing[node, 1, t], swing[node, 2, t] = found


@kernel
def _row_variance(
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


class TreeProjection:
    """Finds the prices, and the changes of the watched readings, that minimise

        |power - offer|² / (2 give) + weight |change - target|² / 2 + the system objective

    `rows` are positions among the tree's rows.
    """

    def __init__(self, tree: Tree, island: Ints, link: Link) -> None:
        self.tree, self._link = tree, link
        count, _, steps = tree.link.shape
        self._roots = np.flatnonzero(tree.parent < 0)
        self._root_island = island[self._roots]
        self._pass_on, self._own = np.zeros((count, 12, steps)), np.zeros((count, 6, steps))
        self._answer = np.zeros((count, 10, steps))
        self._flow, self._potential = np.zeros((2, count, 4, steps))

    def _pass(
        self, function: Callable[..., None], cost: int, *arrays: Floats
    ) -> Callable[[], None]:
        count, _, steps = self.tree.link.shape
        return partial(in_threads, function, steps, cost * count, self.tree.parent, *arrays)

    def _locate(self, rows: Ints, step: Ints) -> tuple[Ints, Ints, Ints, Complexes]:
        node = self.tree.row_node[rows]
        weights = np.ascontiguousarray(self.tree.row_weights[rows, :, step])
        return node, np.maximum(self.tree.parent[node], 0), step, weights

    def row_give(self, give: Floats, rows: Ints, step: Ints) -> Floats:
        """`sum(give * |sensitivity|²)` for each row: how far a unit of its own price moves it."""
        tree = self.tree
        spread, swing = np.zeros((2, len(tree.parent), 3, give.shape[2]))
        spread[:, ::2] = tree.gain**2 * give
        self._link.up("give", spread, self._pass(_gather_spread, 10, tree.link, spread))
        self._link.down(
            "give of voltage", swing, self._pass(_spread_swing, 10, tree.link, spread, swing)
        )
        return _row_variance(*self._locate(rows, step), tree.link, spread, swing)

    def factor(self, give: Floats, rows: Ints, step: Ints, weight: Floats) -> None:
        tree, answer, own = self.tree, self._answer, self._own
        node, above, _, weights = self._locate(rows, step)
        answer[:], own[:] = 0.0, 0.0
        answer[:, 2], answer[:, 5] = (-(tree.gain[:, i] ** 2) * give[:, i] for i in (0, 1))
        answer[:, 7], answer[:, 9] = -tree.gain[:, 0] * give[:, 0], -give[:, 0]
        quadratic = weight[:, None] * (weights[:, _LOWER[0]].conj() * weights[:, _LOWER[1]]).real
        np.add.at(own, (node, slice(None), step), quadratic)
        self._link.up(
            "curvature", answer, self._pass(_factor, 50, tree.link, answer, self._pass_on, own)
        )
        at_rows = answer[node[:, None, None], _PACKED[1:3], step[:, None, None]]
        self._rows, self._weight = (
            (node, above, step, weights, np.ascontiguousarray(at_rows)),
            weight,
        )

    def project(
        self,
        offer: Floats,
        target: Complexes,
        system: tuple[float, Floats],
        price: Floats,
        system_price: Floats,
    ) -> Complexes:
        """Fill `price[node]` and `system_price[island]`; `system` is its weight and imbalance."""
        tree, flow, potential, roots = self.tree, self._flow, self._potential, self._roots
        count, _, steps = flow.shape
        node, _, step, _, _ = self._rows
        in_threads(_load, count, 4 * steps, tree.gain, offer, flow, potential)
        _pull(self._rows, -self._weight * target, flow, potential)
        pulled = np.ascontiguousarray(potential[node, 1:3, step])
        self._link.up("flows", flow, self._pass(_up, 8, self._pass_on, flow))
        curvature, imbalance = 2 * system[0], system[1][self._root_island]
        at_roots = (
            curvature * (imbalance + flow[roots, 3]) / (1 - curvature * self._answer[roots, 9])
        )
        potential[roots, 3] = at_roots
        self._link.down(
            "potentials",
            potential,
            self._pass(_down, 12, self._pass_on, self._own, flow, potential),
        )
        system_price[self._root_island] = potential[roots, 3]
        in_threads(_price, count, 3 * steps, tree.gain, potential, price)
        change = np.empty_like(target)
        _read(self._rows, pulled, flow, potential, change)
        return change
