"""The kernels of weighted least squares onto a tree's equations, by exact elimination.

Each node has *flows* `f = (value of voltage, P, Q, metered P)` and *potentials*
`u = (voltage, price of P, price of Q, system price)`. A subtree answers its potentials with
`f = f0 + H u`, where `H` is a symmetric 4 by 4 matrix for each step. The branch above it and its
watched limits tie `u` to the parent's:

    u = B u_parent + G f + r        the parent's f gains B' f

Solving the two gives `u = D u_parent + E (f0 + H r) + r`, and the parent's `H` gains `B' H D`.
`D`, `E` and `H` change only with the weights. An iteration is then one pass up, in which a node
sends `D' (f0 + H r)`, and one pass down, in which it gets `u_parent`: four numbers a step each way.
"""

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, kernel

_Vector = tuple[float, float, float]
_Matrix = tuple[_Vector, _Vector, _Vector]

# Symmetric matrices are stored as their lower triangle, by rows.
_PACKED = np.array([[0, 1, 3, 6], [1, 2, 4, 7], [3, 4, 5, 8], [6, 7, 8, 9]])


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
def factor(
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
def load_give(
    first: int, last: int, gain: Floats, give: Floats, answer: Floats, own: Floats
) -> None:
    """Start `H` with each node's own devices."""
    for node in range(len(give)):
        answer[node, :, first:last], own[node, :, first:last] = 0.0, 0.0
        for t in range(first, last):
            answer[node, 2, t] = -(gain[node, 0, t] ** 2) * give[node, 0, t]
            answer[node, 5, t] = -(gain[node, 1, t] ** 2) * give[node, 1, t]
            answer[node, 7, t] = -gain[node, 0, t] * give[node, 0, t]


@kernel
def load(
    first: int, last: int, gain: Floats, offer: Floats, flow: Floats, potential: Floats
) -> None:
    """Start `f0` with each node's own offer, and `r` at zero."""
    for node in range(len(offer)):
        flow[node, 0, first:last], potential[node, :3, first:last] = 0.0, 0.0
        for i in range(2):
            f, by, power = (
                flow[node, 1 + i, first:last],
                gain[node, i, first:last],
                offer[node, i, first:last],
            )
            for t in range(last - first):
                f[t] = by[t] * power[t]


@kernel
def add_up(first: int, last: int, parent: Ints, values: Floats, part: int) -> None:
    """The pass up at steps with no watched limit, where only the metered power matters."""
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            own, total = values[node, part, first:last], values[parent[node], part, first:last]
            for t in range(last - first):
                total[t] += own[t]


@kernel
def copy_down(first: int, last: int, parent: Ints, potential: Floats) -> None:
    """The pass down at such steps, where the system price is the only one."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            own, given = potential[node, 3, first:last], potential[parent[node], 3, first:last]
            for t in range(last - first):
                own[t] = given[t]


@kernel
def up(first: int, last: int, parent: Ints, pass_on: Floats, flow: Floats) -> None:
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
def down(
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
def price_nodes(first: int, last: int, gain: Floats, potential: Floats, price: Floats) -> None:
    """Add the grid's prices to the system price."""
    for node in range(len(price)):
        for i in range(2):
            paid, by, u = (
                price[node, i, first:last],
                gain[node, i, first:last],
                potential[node, 1 + i, first:last],
            )
            for t in range(last - first):
                paid[t] = (paid[t] if i == 0 else 0.0) + by[t] * u[t]


# The watched rows' nodes, those nodes' parents, steps and weights on (parent's v, P, Q).
Rows = tuple[Ints, Ints, Ints, Complexes]


@kernel
def weigh_rows(rows: Rows, weight: Floats, own: Floats) -> None:
    """Add each watched limit's quadratic."""
    node, _, step, weights = rows
    for k in range(len(node)):
        for i in range(3):
            for j in range(i + 1):
                product = (weights[k, i].conjugate() * weights[k, j]).real
                own[node[k], _PACKED[i, j], step[k]] += weight[k] * product


@kernel
def answers_at(rows: Rows, answer: Floats) -> Floats:
    """The rows of `H` that give P and Q, for each watched limit."""
    node, _, step, _ = rows
    found = np.empty((len(node), 2, 4))
    for k in range(len(node)):
        for i in range(2):
            for j in range(4):
                found[k, i, j] = answer[node[k], _PACKED[1 + i, j], step[k]]
    return found


@kernel
def pull_rows(
    rows: Rows,
    answer: Floats,
    weight: Floats,
    target: Complexes,
    flow: Floats,
    potential: Floats,
    change: Complexes,
) -> None:
    """Add each watched limit's linear term `r`, and `H r`. Start `change` by taking `H r` out."""
    node, above, step, weights = rows
    for k in range(len(node)):
        at, t, force = node[k], step[k], -weight[k] * target[k].conjugate()
        on_p, on_q = (force * weights[k, 1]).real, (force * weights[k, 2]).real
        flow[above[k], 0, t] += (force * weights[k, 0]).real
        potential[at, 1, t] += on_p
        potential[at, 2, t] += on_q
        for j in range(4):
            flow[at, j, t] += answer[k, 0, j] * on_p + answer[k, 1, j] * on_q
    for k in range(len(node)):
        on_p, on_q, change[k] = potential[node[k], 1, step[k]], potential[node[k], 2, step[k]], 0.0
        for i in range(2):
            change[k] -= weights[k, 1 + i] * (answer[k, i, 1] * on_p + answer[k, i, 2] * on_q)


@kernel
def read_rows(
    rows: Rows, answer: Floats, flow: Floats, potential: Floats, change: Complexes
) -> None:
    """Complete the change of each watched reading."""
    node, above, step, weights = rows
    for k in range(len(node)):
        at, t = node[k], step[k]
        change[k] += weights[k, 0] * potential[above[k], 0, t]
        for i in range(2):
            power = flow[at, 1 + i, t]
            for j in range(4):
                power += answer[k, i, j] * potential[at, j, t]
            change[k] += weights[k, 1 + i] * power
