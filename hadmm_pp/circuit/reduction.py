"""The constant part of radial subtrees, factored from the leaves up, without their passive nodes.

Gaussian elimination of the admittance matrix along a tree gives each branch three matrices. With
`I` the current that the loads of a node's subtree draw, referred to that node:

    V = voltage_ratio @ parent's V - impedance @ I      parent's I gains current_ratio @ I

Where no load is connected and the tree does not fork, two such branches are one (Kron reduction).
That is exact, and the voltage of the node between them is linear in those at their outer ends.
"""

from dataclasses import dataclass

import numpy as np

from hadmm_pp.circuit.limits import Limits
from hadmm_pp.circuit.ports import Ports
from hadmm_pp.circuit.wiring import Wiring
from hadmm_pp.model.arrays import Bools, Complexes, Ints, sum_by


@dataclass(frozen=True)
class Reduction:
    """The nodes of a linear grid. Those of a meshed core have no `parent`, like the roots.

    The first bank of ports at a node acts at that node itself, if its ports go to earth. Any other
    bank gets a leaf below the node. Where sources have impedances, each radial island has a further
    root, the ideal source behind its impedance.

    Attributes:
        node: The circuit's node that each stands for.
        place: The inverse of that, without leaves and ideal sources; -1 where it is eliminated.
        branch: `[node, voltage ratio or impedance or current ratio, conductor, conductor]`.
        input_of_bank: For each bank of ports, the node whose input its power is.
        ideal: The ideal sources.
        core: The nodes of the meshed cores.
        admittance: For each node, its own block with the subtrees below it eliminated.
        rows: The constrained quantities outside the cores, sorted by `row_node`.
        row_form: Their `Limits.form`, on the voltages of the parent and of that node.
    """

    node: Ints
    place: Ints
    input_of_bank: Ints
    island: Ints
    parent: Ints
    branch: Complexes
    ideal: Ints
    core: Ints
    admittance: Complexes
    rows: Ints
    row_node: Ints
    row_form: Complexes

    @property
    def roots(self) -> Ints:
        """The roots of the radial islands."""
        return np.setdiff1d(np.flatnonzero(self.parent < 0), self.core)


def _levels(parent: Ints) -> list[Ints]:
    """The nodes below the roots by their depth, which pointer doubling finds."""
    depth, ancestor = (parent >= 0).astype(np.int64), parent.copy()
    while len(open_ := np.flatnonzero(ancestor >= 0)):
        depth[open_] += depth[ancestor[open_]]
        ancestor[open_] = ancestor[ancestor[open_]]
    order = np.argsort(depth, kind="stable")
    return np.split(order, np.cumsum(np.bincount(depth))[:-1])[1:]


class _Elimination:
    """Factors a forest, and joins the branches between the nodes that it keeps.

    Attributes:
        keep: The nodes that were to be kept, and the forks.
        diagonal: Each node's own admittance, with its subtree eliminated.
        branch: As in `Reduction`, from `top`: the kept node above.
        host: The kept node at the lower end of the branch that a node lies on or hangs from.
        mix: `[node, end]`, the matrices that give its voltage from those at that branch's ends.
    """

    def __init__(self, wiring: Wiring, parent: Ints, keep: Bools) -> None:
        count, identity = wiring.nodes, np.eye(wiring.conductors)
        self._parent, self._levels, self.keep = parent, _levels(parent), keep.copy()
        self.branch = np.zeros((count, 3, *identity.shape), complex)
        self.mix = np.zeros((count, 2, *identity.shape), complex)
        self.mix[:, 1] = identity
        self._below = np.where(keep, np.arange(count), -1)  # the next kept node, at or below each
        self._share = self.mix[:, 1].copy()  # of that node's current, which flows through each
        self._factor(*wiring.blocks())
        self.top, self.host = parent.copy(), self._below.copy()
        self._join()
        self._interpolate()

    def _factor(self, row: Ints, column: Ints, blocks: Complexes) -> None:
        parent, below, count = self._parent, self._below, len(self._parent)
        self.diagonal, inward, outward = (
            sum_by(node[chosen], blocks[chosen], count)
            for node, chosen in (
                (row, row == column),
                (row, parent[row] == column),
                (column, parent[column] == row),
            )
        )
        fed_children = np.zeros(count, np.int64)
        for level in self._levels[::-1]:
            impedance = np.linalg.inv(self.diagonal[level])
            current_ratio = -outward[level] @ impedance
            self.branch[level] = np.stack([-impedance @ inward[level], impedance, current_ratio], 1)
            np.add.at(self.diagonal, parent[level], current_ratio @ inward[level])
            fed = level[below[level] >= 0]
            np.add.at(fed_children, above := parent[fed], 1)
            self.keep[above] |= fed_children[above] > 1
            below[above] = np.where(self.keep[above], above, below[fed])
            joined = fed[~self.keep[above]]
            self._share[parent[joined]] = self.branch[joined, 2] @ self._share[joined]

    def _join(self) -> None:
        parent, branch = self._parent, self.branch
        for level in self._levels:
            if len(node := level[(self._below[level] >= 0) & ~self.keep[parent[level]]]):
                lower, upper = branch[node], branch[parent[node]]
                self.top[node] = self.top[parent[node]]
                branch[node, 0] = lower[:, 0] @ upper[:, 0]
                branch[node, 1] += lower[:, 0] @ upper[:, 1] @ lower[:, 2]
                branch[node, 2] = upper[:, 2] @ lower[:, 2]

    def _interpolate(self) -> None:
        parent, branch, mix = self._parent, self.branch, self.mix
        between = np.flatnonzero(~self.keep & (self._below >= 0))
        whole = branch[self._below[between]]
        mix[between, 1] = branch[between, 1] @ self._share[between] @ np.linalg.inv(whole[:, 1])
        mix[between, 0] = branch[between, 0] - mix[between, 1] @ whole[:, 0]
        for level in self._levels:
            if len(dead_end := level[self._below[level] < 0]):
                self.host[dead_end] = self.host[parent[dead_end]]
                mix[dead_end] = branch[dead_end, :1] @ mix[parent[dead_end]]

    def forms(self, limits: Limits) -> tuple[Ints, Complexes]:
        """Each row's host, and its form on the voltages at the two ends of the host's branch."""
        nodes, n = limits.nodes, self.mix.shape[2]
        host, at_top = self.host[nodes.max(axis=1, initial=0)], np.stack([np.eye(n), 0 * np.eye(n)])
        is_top = (self.host[nodes] != host[:, None])[:, :, None, None, None]
        weights = np.where(is_top, at_top, self.mix[nodes]).transpose(0, 1, 3, 2, 4)
        return host, limits.form @ weights.reshape(len(nodes), 1, 2 * n, 2 * n)


def _source_branches(wiring: Wiring, roots: Ints, admittance: Complexes) -> Complexes:
    """The branches from the ideal sources to these roots, which have their own `admittance`."""
    identity, sources = np.eye(wiring.conductors), wiring.sources
    behind = sources.impedance[sources.node.searchsorted(roots)]
    voltage_ratio = np.linalg.inv(identity + behind @ admittance)
    impedance = voltage_ratio @ behind
    return np.stack([voltage_ratio, impedance, identity - admittance @ impedance], axis=1)


def reduction(wiring: Wiring, ports: Ports, limits: Limits, keep: Bools) -> Reduction:
    """Eliminate the radial nodes that have no ports, are no forks, and are not marked to `keep`."""
    core = wiring.topology.core
    parent = np.where(core, -1, wiring.topology.parent)
    keep = keep | (parent < 0) | core[parent.clip(0)]  # a core's nodes host no rows of the tree
    keep[ports.node] = True
    tree = _Elimination(wiring, parent, keep)
    kept, roots = np.flatnonzero(tree.keep), np.flatnonzero((parent < 0) & ~core)
    roots = roots if wiring.sources.impedance.any() else roots[:0]
    tree.branch[roots] = _source_branches(wiring, roots, tree.diagonal[roots])

    # The ideal sources come first, and each kept node is followed by its leaves.
    on_leaf = ~ports.to_earth | (np.diff(ports.node, prepend=-1) == 0)
    unsorted, ideal = np.append(kept, ports.node[on_leaf]), np.arange(len(roots))
    order = np.argsort(unsorted, kind="stable")
    node, number = np.append(roots, unsorted[order]), len(roots) + np.argsort(order)
    place, leaves = np.full(wiring.nodes + 1, -1), number[len(kept) :]
    place[kept] = number[: len(kept)]
    input_of_bank, parents, branch = place[ports.node], place[tree.top[node]], tree.branch[node]
    parents[leaves], parents[place[roots]] = input_of_bank[on_leaf], ideal
    input_of_bank[on_leaf] = leaves
    branch[leaves] = np.array([1, 0, 1])[:, None, None] * np.eye(wiring.conductors)

    rows = np.flatnonzero(~core[limits.nodes].all(axis=1))
    host, form = tree.forms(limits.take(rows))
    row_node = np.where(
        (limits.source[rows] >= 0) & bool(len(roots)), parents[place[host]], place[host]
    )
    by_node = np.argsort(row_node, kind="stable")
    return Reduction(
        node=node,
        place=place[:-1],
        input_of_bank=input_of_bank,
        island=wiring.topology.island[node],
        parent=parents,
        branch=branch,
        ideal=ideal,
        core=place[:-1][core],
        admittance=tree.diagonal[node],
        rows=rows[by_node],
        row_node=row_node[by_node],
        row_form=form[by_node],
    )
