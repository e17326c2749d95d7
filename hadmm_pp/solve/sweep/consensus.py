"""The part of the `z` update that stays inside each prosumer.

The update minimises `sum of rho / 2 * (z - target) ** 2` while copies are equal, each meter's sum
holds, and the grid's equations hold. The first two kinds of constraint are eliminated here. What
is left of a node is `power = target power - inverse_rho @ price`, which the projection takes.
"""

from collections.abc import Callable

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, in_threads, kernel
from hadmm_pp.solve.prox.blocks import Blocks

# The fields of `Coupling`; the blocks in the order of their nodes; and where each node's begin.
_Coupling = tuple[Ints, Ints, Floats, Ints, Floats, Ints, Ints]
# For each original, the inverse of its copies' summed rho; for each meter sum, the sum of those,
# and scratch space for each phase.
_Weights = tuple[Floats, Floats, Floats]
_State = tuple[Floats, Floats, Floats, Floats]

# A kernel finishes one node before the next, while that node's rows are in the cache.


@kernel
def _eliminate(
    first: int, last: int, coupling: _Coupling, weights: _Weights, rho: Floats, by_node: Floats
) -> None:
    """Fill the weights, and `by_node[node and P or Q, phase, phase, step]`."""
    original, meter, _, flow, shares, order, starts = coupling
    (inverse, by_meter, by_phase), steps, phases = weights, range(rho.shape[1]), shares.shape[1]
    for node in range(first, last):
        blocks = order[starts[node] : starts[node + 1]]
        by_node[2 * node : 2 * node + 2].fill(0.0)
        for k in blocks:
            o = original[k]
            for t in steps:
                inverse[o, t] = rho[k, t] + (inverse[o, t] if o < k else 0)
            if meter[k] >= 0:
                by_meter[meter[k]].fill(0.0)
                by_phase[meter[k]].fill(0.0)
        for k in blocks:
            if original[k] == k:
                for t in steps:
                    inverse[k, t] = 1 / inverse[k, t]
            if meter[k] >= 0:
                for t in steps:
                    by_meter[meter[k], t] += inverse[k, t]
            if meter[k] >= 0 and flow[k] >= 0:
                for i in range(phases):
                    for t in steps:
                        by_phase[meter[k], i, t] += shares[k, i] * inverse[k, t]
        for k in blocks:
            for i, j in np.ndindex(phases, phases):
                if flow[k] >= 0 and shares[k, i]:
                    out, m = by_node[flow[k] // phases, i, j], meter[k]
                    one, other = shares[k, i], shares[k, j]
                    for t in steps:
                        taken = by_phase[m, j, t] / by_meter[m, t] if m >= 0 else 0.0
                        out[t] += one * inverse[k, t] * (other - taken)


@kernel
def _balance(blocks: Ints, coupling: _Coupling, weights: _Weights, z: Floats) -> None:
    """Move these originals as little as makes each meter's sum zero."""
    (inverse, by_meter, residual), meter, sign = weights, coupling[1], coupling[2]
    for k in blocks:
        if meter[k] >= 0:
            residual[meter[k], 0].fill(0.0)
    for k in blocks:
        m, way = meter[k], sign[k]
        if m >= 0:
            for t in range(z.shape[1]):
                residual[m, 0, t] += way * z[k, t]
    for k in blocks:
        m, way = meter[k], sign[k]
        if m >= 0:
            for t in range(z.shape[1]):
                z[k, t] -= way * inverse[k, t] * residual[m, 0, t] / by_meter[m, t]


@kernel
def _relax(
    first: int,
    last: int,
    coupling: _Coupling,
    weights: _Weights,
    state: _State,
    relaxation: float,
    node_power: Floats,
) -> None:
    """Leave `rho * target` in `y` and the originals' unpriced `z` in `z`, and sum that by node."""
    original, _, _, flow, shares, order, starts = coupling
    inverse, (x, z, y, rho), phases = weights[0], state, shares.shape[1]
    steps = range(x.shape[1])
    for node in range(first, last):
        blocks = order[starts[node] : starts[node + 1]]
        for k in blocks:
            o = original[k]
            for t in steps:
                y[k, t] += rho[k, t] * (z[k, t] + relaxation * (x[k, t] - z[k, t]))
            if o == k:
                for t in steps:
                    z[k, t] = y[k, t] * inverse[k, t]
            else:
                for t in steps:
                    z[o, t] += y[k, t] * inverse[o, t]
        _balance(blocks, coupling, weights, z)
        node_power[2 * phases * node : 2 * phases * (node + 1)].fill(0.0)
        for k in blocks:
            if flow[k] >= 0:
                for i in range(phases):
                    share, out = shares[k, i], node_power[flow[k] + i]
                    for t in steps:
                        out[t] += share * z[k, t]


@kernel
def _update(
    first: int, last: int, coupling: _Coupling, weights: _Weights, state: _State, node_price: Floats
) -> None:
    original, _, _, flow, shares, order, starts = coupling
    inverse, (_, z, y, rho), steps = weights[0], state, range(node_price.shape[1])
    for node in range(first, last):
        blocks = order[starts[node] : starts[node + 1]]
        for k in blocks:
            if flow[k] >= 0:
                for i in range(shares.shape[1]):
                    share, price = shares[k, i], node_price[flow[k] + i]
                    for t in steps:
                        z[k, t] -= share * price[t] * inverse[k, t]
        _balance(blocks, coupling, weights, z)
        for k in blocks:
            o = original[k]
            if o != k:
                for t in steps:
                    z[k, t] = z[o, t]
            for t in steps:
                y[k, t] -= rho[k, t] * z[k, t]


class Consensus:
    """Gathers the blocks into their nodes before the projection, and updates them after it."""

    def __init__(self, blocks: Blocks, nodes: int) -> None:
        c, steps = blocks.coupling, blocks.x.shape[1]
        sums, phases = int(c.meter.max(initial=-1)) + 1, c.shares.shape[1]
        order = np.argsort(c.node, kind="stable")
        starts = c.node[order].searchsorted(np.arange(nodes + 1))
        self._coupling = (c.original, c.meter, c.sign, c.flow, c.shares, order, starts)
        self._state = (blocks.x, blocks.z, blocks.y, blocks.rho)
        self._weights = (
            np.empty_like(blocks.x),
            np.empty((sums, steps)),
            np.empty((sums, phases, steps)),
        )
        self._inverse_rho = np.empty((nodes, 2, phases, phases, steps))
        self.node_power = np.zeros((nodes, 2 * phases, steps))  # free from `update` to `relax`

    def _run(self, function: Callable[..., None], *arguments: object, by_node: Floats) -> None:
        cost = 5 * self._state[0].size // len(by_node)
        flat = by_node.reshape(-1, *by_node.shape[2:])
        in_threads(function, len(by_node), cost, self._coupling, self._weights, *arguments, flat)

    def inverse_rho(self) -> Floats:
        """`[node, P or Q, phase, phase, step]`. Call it whenever the blocks' rho has changed."""
        self._run(_eliminate, self._state[3], by_node=self._inverse_rho)
        return self._inverse_rho

    def relax(self, relaxation: float) -> Floats:
        """Over-relax `x`, and return the power that each node would take at a price of zero."""
        self._run(_relax, self._state, relaxation, by_node=self.node_power)
        return self.node_power

    def update(self, node_price: Floats) -> None:
        """Update `z` and the duals from the projected prices, after `relax`."""
        self._run(_update, self._state, by_node=node_price)
