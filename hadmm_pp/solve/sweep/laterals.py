"""The part of the projection in subtrees that have no limit in the working set.

Most of a large grid is such laterals. No voltage matters there, so only flows go up and only their
prices come down. With `m` the metered power, a lateral's flows at its own prices are

    (s, m) = (s0, m0) - C (price of s, system price)

where `C` sums its nodes' inverse rho as a covariance would (`tree_factors.covariance_up`). A price
on losses adds `w / 2 * |s| ** 2` at each branch, and so `w s` to the price below it. `C` is then
stored as the node above sees it, and that node gets `(s0, m0) - C (w s0, 0)`.

A node's *anchor* is the nearest node at or above it that is in no lateral. `flow` and `potential`
have a row for each anchor, as in `TreeProjection`. A kernel takes some anchors with all their
laterals as its `nodes`, parents first.
"""

from collections.abc import Callable

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, in_threads, kernel
from hadmm_pp.model.linear import Tree
from hadmm_pp.solve.sweep.tree_factors import covariance_up, packed
from hadmm_pp.solve.sweep.tree_projection import Steps

# Each node's parent, or -1 if it is an anchor; `Tree.transfer`; `w[node, step]`, which has no rows
# without a price on losses; and the packed `C`.
_Branches = tuple[Ints, Floats, Floats, Floats]
_Tables = tuple[Ints, Floats, Floats]  # the anchors, `s` by node, and `flow` or `potential`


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
def _start_covariance(
    first: int, last: int, nodes: Ints, gains: Floats, inverse_rho: Floats, covariance: Floats
) -> None:
    """Fill in the `C` of each node's devices, but for its last entry, which `_add_metered` sums."""
    phases, steps = inverse_rho.shape[2], range(np.uint64(first), np.uint64(last))
    for node in nodes:
        gain, out = gains[node if len(gains) > 1 else 0], covariance[node]
        for k in range(len(out)):
            for t in steps:
                out[k, t] = 0.0
        for kind, i, j in np.ndindex(2, phases, phases):
            a, b, inverse = kind * phases + i, kind * phases + j, inverse_rho[node, kind, i, j]
            with_flow, with_metered = out[packed(a, b)], out[packed(2 * phases, a)]
            for t in steps:
                with_flow[t] = gain[a, t] * gain[b, t] * inverse[t]
            if kind == 0:  # only active power is metered
                for t in steps:
                    with_metered[t] += gain[a, t] * inverse[t]


@kernel
def _add_metered(nodes: Ints, anchor: Ints, values: Floats, totals: Floats) -> None:
    """Add the first half of each node's rows, those of active power, to its anchor's last row."""
    for node in nodes:
        metered = totals[anchor[node], -1]
        for i in range(values.shape[1] // 2):
            for t in range(len(metered)):
                metered[t] += values[node, i, t]


@kernel
def _up(
    first: int, last: int, nodes: Ints, branches: _Branches, tables: _Tables, scratch: Floats
) -> None:
    """Turn the nodes' power, in `s`, into their subtrees' `s0`."""
    (parent, transfer, weight, covariance), (anchor, s, flow) = branches, tables
    n, steps = s.shape[1], range(np.uint64(first), np.uint64(last))
    for node in nodes[::-1]:
        if parent[node] < 0:
            continue
        if len(weight):
            for j in range(n):
                for t in steps:
                    scratch[j, t] = weight[node, t] * s[node, j, t]
            for i, j in np.ndindex(n + 1, n):
                out = s[node, i] if i < n else flow[anchor[node], -1]
                entry = covariance[node, packed(i, j)]
                for t in steps:
                    out[t] -= entry[t] * scratch[j, t]
        _add_product(transfer[node], False, s[node], s[parent[node]], steps)


@kernel
def _down(
    first: int, last: int, nodes: Ints, branches: _Branches, tables: _Tables, scratch: Floats
) -> None:
    """Turn `s0` into the price of `s`, which the anchors' rows already hold."""
    (parent, transfer, weight, covariance), (anchor, s, potential) = branches, tables
    n, steps = s.shape[1], range(np.uint64(first), np.uint64(last))
    for node in nodes:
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
                    entry = covariance[node, packed(i, j)]
                    for t in steps:
                        out[t] -= entry[t] * price[t]
                for t in steps:
                    out[t] = from_above[i, t] + weight[node, t] * out[t]


@kernel
def _add_system_price(nodes: Ints, constrained: Floats, tables: _Tables) -> None:
    """Add it to the price of active power. It is the only price where `constrained` is 0."""
    anchor, price, potential = tables
    for node in nodes:
        system = potential[anchor[node], -1]
        for i in range(price.shape[1]):
            out, active = price[node, i], 2 * i < price.shape[1]
            for t in range(len(out)):
                out[t] = constrained[t] * out[t] + active * system[t]


class Laterals:
    """The `used` nodes of a tree besides those that are `kept`. `anchor` indexes those."""

    def __init__(
        self, tree: Tree, used: Ints, kept: Ints, anchor: Ints, weight: Floats, covariance: Floats
    ) -> None:
        self._tree, self._kept, self._anchor, parent = tree, kept, anchor, tree.parent.copy()
        parent[kept] = -1
        self._branches = (parent, tree.transfer, weight, covariance)
        self._order = used[np.argsort(anchor[used], kind="stable")]
        self._has_gain = np.broadcast_to((tree.gain != 1).any(axis=(1, 2)), len(parent))
        self._starts = anchor[self._order].searchsorted(np.arange(len(kept) + 1))

    def _run(self, cost: int, work: Callable[[Ints, Floats], None]) -> None:
        """Call `work(nodes, scratch)` in threads, each of which takes whole laterals."""
        count, (flows, _, steps) = len(self._order), self._tree.transfer.shape[1:]

        def share(first: int, last: int) -> None:
            start, stop = self._starts[self._starts.searchsorted([first, last])]
            work(self._order[start:stop], np.empty((flows + 2, steps)))

        in_threads(share, count, cost * flows**2 * steps)

    def _scale(self, s: Floats, nodes: Ints) -> None:
        scaled = nodes[self._has_gain[nodes]]
        s[scaled] *= self._tree.gain[scaled]

    def eliminate(self, inverse_rho: Floats, constrained: Steps) -> Floats:
        """Return each anchor's `C`. Call it first, and whenever rho or the steps have changed."""
        self._constrained, covariance = constrained, self._branches[3]

        def work(nodes: Ints, scratch: Floats) -> None:
            for span in constrained.spans:
                _start_covariance(*span, nodes, self._tree.gain, inverse_rho, covariance)
                covariance_up(*span, nodes, self._branches, scratch)

        self._run(3, work)
        at_anchors = constrained.marked * covariance[self._kept]
        by_node = inverse_rho.reshape(len(covariance), -1, covariance.shape[2])
        self._run(1, lambda nodes, _: _add_metered(nodes, self._anchor, by_node, at_anchors))
        return at_anchors

    def up(self, s: Floats, flow: Floats) -> None:
        """Take the nodes' power in `s`, and fill in each anchor's `flow`."""
        tree = self._tree

        def work(nodes: Ints, scratch: Floats) -> None:
            _add_metered(nodes, self._anchor, s, flow)
            self._scale(s, nodes)
            for span in self._constrained.spans:
                _up(*span, nodes, self._branches, (self._anchor, s, flow), scratch)

        flow[:] = 0.0
        self._run(1, work)
        flow[:, tree.voltages : -1] = self._constrained.marked * s[self._kept]

    def down(self, s: Floats, potential: Floats) -> None:
        """Take each anchor's `potential`, and leave the nodes' prices in `s`."""
        tree, tables = self._tree, (self._anchor, s, potential)

        def work(nodes: Ints, scratch: Floats) -> None:
            for span in self._constrained.spans:
                _down(*span, nodes, self._branches, tables, scratch)
            self._scale(s, nodes)
            _add_system_price(nodes, self._constrained.marked.astype(float), tables)

        s[self._kept] = potential[:, tree.voltages : -1]
        self._run(1, work)
