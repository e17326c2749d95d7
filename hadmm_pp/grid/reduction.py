"""The constant part of radial subtrees, factored from the leaves up, without their passive nodes.

Gaussian elimination of the admittance matrix along a tree gives each branch three numbers for each
sequence. With `I` the current that the loads of a node's subtree draw, referred to that node:

    V = voltage_ratio * parent's V - impedance * I      parent's I gains current_ratio * I

Where no load is connected and the tree does not fork, two such branches are one (Kron reduction).
That is exact, and the voltage of the node between them is linear in those at their outer ends.
"""

from dataclasses import dataclass

import numpy as np

from hadmm_pp.grid.circuit.wiring import Wiring
from hadmm_pp.grid.limits import Limits
from hadmm_pp.grid.phases import phase_matrices
from hadmm_pp.model.arrays import Bools, Complexes, Ints, allocating_kernel


@dataclass(frozen=True)
class Reduction:
    """The nodes of a linear grid. Those of a meshed core have no `parent`, like the roots.

    By phase an external grid holds only its positive sequence. So each radial island then has a
    further root, the ideal source behind the external grid's impedance.

    Attributes:
        node: The network's node that each stands for.
        place: The inverse of that, or -1 for a node that is eliminated.
        branch: `[node, voltage ratio or impedance or current ratio, phase, phase]`.
        sources: The roots of the radial islands.
        core: The nodes of the meshed cores.
        core_admittance: `[such a node, sequence]`, its own with the subtrees below it eliminated.
        rows: The constrained quantities outside the cores, sorted by `row_node`.
        row_form: Their `Limits.form`, on the voltages of the parent and of that node.
    """

    node: Ints
    place: Ints
    island: Ints
    parent: Ints
    branch: Complexes
    sources: Ints
    core: Ints
    core_admittance: Complexes
    rows: Ints
    row_node: Ints
    row_form: Complexes


@allocating_kernel
def _factor(parent: Ints, keep: Bools, admittance: Complexes, branch: Complexes) -> Ints:
    """Fill `branch[node, 3, sequence]` from `admittance[node, (own, from parent, to parent)]`.

    Returns the next kept node at or below each node, or -1. Forks are marked in `keep`.
    """
    below = np.full(len(parent), -1)
    for node in range(len(parent) - 1, -1, -1):
        above = parent[node]
        if keep[node]:
            below[node] = node
        if above < 0:
            continue
        for s in range(branch.shape[2]):
            own, inward, outward = admittance[node, :, s]
            impedance = 1 / own if own != 0 else 0j
            branch[node, 0, s], branch[node, 1, s] = -inward * impedance, impedance
            branch[node, 2, s] = -outward * impedance
            admittance[above, 0, s] -= outward * impedance * inward
        if below[node] >= 0:
            keep[above] |= below[above] >= 0
            below[above] = below[node]
    return below


@allocating_kernel
def _join(parent: Ints, below: Ints, branch: Complexes, mix: Complexes) -> tuple[Ints, Ints]:
    """Join the branches between kept nodes, in `branch`.

    Returns for each node the kept one above it, and its host: the kept node at the lower end of
    the joined branch that it lies on or hangs from. `mix[node, 2, sequence]` gets the weights of
    its voltage on those at the upper and lower ends.
    """
    top, host, sequences = parent.copy(), below.copy(), branch.shape[2]
    share = np.ones((len(parent), sequences), np.complex128)  # of the host's current, at each node
    for node in range(len(parent) - 1, -1, -1):
        above = parent[node]
        if above >= 0 and below[above] != above and below[node] >= 0:
            for s in range(sequences):
                share[above, s] = branch[node, 2, s] * share[node, s]
    for node in range(len(parent)):
        above = parent[node]
        if above >= 0 and below[above] != above and below[node] >= 0:
            top[node] = top[above]
            for s in range(sequences):
                voltage_ratio, current_ratio = branch[node, 0, s], branch[node, 2, s]
                branch[node, 0, s] *= branch[above, 0, s]
                branch[node, 1, s] += voltage_ratio * branch[above, 1, s] * current_ratio
                branch[node, 2, s] *= branch[above, 2, s]
    for node in range(len(parent)):
        above, kept = parent[node], below[node]
        for s in range(sequences):
            if kept == node:
                mix[node, 0, s], mix[node, 1, s] = 0.0, 1.0
            elif kept >= 0:
                mix[node, 1, s] = branch[node, 1, s] * share[node, s] / branch[kept, 1, s]
                mix[node, 0, s] = branch[node, 0, s] - mix[node, 1, s] * branch[kept, 0, s]
            else:  # a dead end
                host[node] = host[above]
                for end in range(2):
                    mix[node, end, s] = branch[node, 0, s] * mix[above, end, s]
    return top, host


def _row_forms(limits: Limits, rows: Ints, host: Ints, mix: Complexes) -> tuple[Ints, Complexes]:
    """Each row's host, and its form on the voltages at the two ends of the host's branch."""
    nodes, form, phases = limits.nodes[rows], limits.form[rows], mix.shape[2]
    at = host[nodes.max(axis=1, initial=0)]
    is_top = (host[nodes] != at[:, None])[:, :, None, None]
    weights = phase_matrices(np.where(is_top, np.array([[1], [0]]), mix[nodes]))
    weights = weights.transpose(0, 1, 3, 2, 4).reshape(len(rows), 1, 2 * phases, 2 * phases)
    weights[np.abs(weights) < 1e-15] = 0.0  # the transforms' rounding, which would cost time
    return at, form @ weights


def reduction(wiring: Wiring, limits: Limits, keep: Bools) -> Reduction:
    """Eliminate the radial nodes that are not marked to `keep`, and are no forks."""
    count, phases, core = wiring.nodes, wiring.phases, wiring.topology.core
    parent, node = np.where(core, -1, wiring.topology.parent), np.arange(count)
    roots, above = np.flatnonzero((parent < 0) & ~core), np.maximum(parent, 0)
    admittance, branch, mix = (np.zeros((count, n, phases), complex) for n in (3, 3, 2))
    for s, ybus in enumerate(wiring.sequences.earthed()):
        admittance[:, :, s] = np.column_stack(
            [ybus[node, node], ybus[node, above], ybus[above, node]]
        )
    keep = keep | (parent < 0) | core[above]  # a core's nodes host no rows of the tree
    below = _factor(parent, keep, admittance, branch)
    branch[roots, 0, 0] = branch[roots, 2, 0] = 1.0
    branch[roots, 1, 1:] = 1 / admittance[roots, 0, 1:]
    top, host = _join(parent, below, branch, mix)

    branch[:, 1] *= phases  # the admittances are for the power of all phases together
    kept, sources = np.flatnonzero(keep), roots if phases > 1 else roots[:0]
    nodes = np.concatenate([sources, kept])
    place = np.full(wiring.nodes, -1)
    place[nodes[len(sources) :]] = np.arange(len(sources), len(nodes))
    parents = np.concatenate([np.full(len(sources), -1), np.append(place, -1)[top[kept]]])
    parents[place[sources]] = np.arange(len(sources))

    rows = np.flatnonzero(~core[limits.nodes].all(axis=1))
    at, form = _row_forms(limits, rows, host, mix)
    row_node = place[at]
    if phases > 1:
        row_node = np.where(limits.source[rows] < 0, row_node, parents[row_node])
    order = np.argsort(row_node, kind="stable")
    return Reduction(
        node=nodes,
        place=place,
        island=wiring.topology.island[nodes],
        parent=parents,
        branch=np.ascontiguousarray(phase_matrices(branch[nodes])),
        sources=np.setdiff1d(np.flatnonzero(parents < 0), place[core]),
        core=place[core],
        core_admittance=admittance[core, 0],
        rows=rows[order],
        row_node=row_node[order],
        row_form=form[order],
    )
