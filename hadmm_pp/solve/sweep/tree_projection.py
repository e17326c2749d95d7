"""The projection on the paths to the working set: one pass up and one down (see `tree_factors`)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.solve.communicator import Communicator, SomeNodes
from hadmm_pp.solve.sweep import tree_factors, tree_passes
from hadmm_pp.solve.sweep.mesh_projection import MeshProjection
from hadmm_pp.solve.sweep.steps import Steps


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


def _packed(size: int) -> Ints:
    """`[row, column]`: where each entry of a symmetric matrix stands in its lower triangle."""
    i, j = np.maximum.outer(range(size), range(size)), np.minimum.outer(range(size), range(size))
    return i * (i + 1) // 2 + j


class TreeProjection:
    """The part of `Projection` on some `nodes` of a tree, among which are all their ancestors.

    Its tables have a row for each of those. `flow` takes `f0` before `project`, and `potential`
    holds `u` after it. `weight` is the curvature of the losses by each node's flows, if any.
    """

    def __init__(
        self,
        grid: LinearGrid,
        nodes: Ints,
        weight: Floats,
        mesh: MeshProjection | None,
        communicator: Communicator,
    ) -> None:
        tree, self._nodes, self._communicator = grid.tree, nodes, communicator
        self._tree, self._weight, self._mesh = tree, weight, mesh
        self._parent = np.where(tree.parent[nodes] < 0, -1, nodes.searchsorted(tree.parent[nodes]))
        self._branches = (self._parent, *(table[nodes] for table in tree.branches[1:]))
        self._roots = np.flatnonzero((self._parent < 0) & ~grid.meshed[nodes])
        self._core = np.flatnonzero((self._parent < 0) & grid.meshed[nodes])
        self._root_island, size = grid.island[nodes[self._roots]], tree.voltages + tree.flows
        self._packed = _packed(size + 1)

        def table(*shape: int) -> Floats:
            return np.zeros((len(nodes), *shape, grid.offset.shape[1]))

        self._schur, self._own = table(_triangle(size + 1)), table(_triangle(size))
        self._by_parent = table(size, size + 1)
        self.flow, self.potential = table(size + 1), table(size + 1)
        self._swing = table(_triangle(tree.voltages) + tree.voltages * tree.flows)

    def _pass(
        self,
        way: Callable[[str, SomeNodes, Callable[[], None]], None],
        message: tuple[str, Floats],
        cost: int,
        busy: tuple[Any, ...],
        calm: tuple[Any, ...] | None = None,
    ) -> None:
        """A pass, given as a kernel and its arrays for each kind of step."""

        def run() -> None:
            self._busy.run(cost * len(self._nodes) * (self._tree.flows // 2) ** 2, *busy)
            if calm:
                self._calm.run(len(self._nodes), *calm)

        way(message[0], SomeNodes(message[1], self._nodes), run)

    def row_scales(
        self, covariance: Floats, busy: Steps, radial: Bools, position: Ints, step: Ints
    ) -> Floats:
        """`covariance` is that of `laterals`. Rows are the tree's if `radial`, else the mesh's."""
        tree, talk, swing, voltages = (
            self._tree,
            self._communicator,
            self._swing,
            self._tree.voltages,
        )
        self._busy, self._calm, self._radial = busy, Steps(~busy.marked), radial
        node = self._nodes.searchsorted(tree.row_node[position[radial]])
        weights = tree.weights_at(position[radial], step[radial])
        self._rows = (node, np.maximum(self._parent[node], 0), step[radial], weights)
        self._schur[:] = 0.0
        self._schur[
            :, self._packed[voltages:, voltages:][np.tril_indices(tree.flows + 1)]
        ] = -covariance

        covariance, scales = covariance[:, : _triangle(tree.flows)].copy(), np.empty(len(step))
        rising = (tree_factors.covariance_up, self._branches, self._weight, covariance)
        self._pass(talk.up, ("row scale", covariance), 6, rising)
        if self._mesh:
            variance = covariance[self._core][:, _packed(tree.flows).diagonal()]
            rows = position[~radial], step[~radial]
            scales[~radial], of_voltages = self._mesh.row_scales(variance, busy.marked, *rows)
            swing[self._core, : _triangle(voltages)] = of_voltages[:, *np.tril_indices(voltages)]
        falling = (tree_factors.swing_down, self._branches, covariance, swing)
        self._pass(talk.down, ("row scale of voltage", swing), 10, falling)
        scales[radial] = tree_factors.row_scales(self._rows, self._branches[3], covariance, swing)
        return scales

    def factor(self, row_rho: Floats, system_curvature: float) -> None:
        schur, own, voltages, packed = self._schur, self._own, self._tree.voltages, self._packed
        self._row_rho, own[:] = row_rho[self._radial], 0.0
        if len(self._weight):
            own[:, packed.diagonal()[voltages:-1]] = self._weight[:, None]
        tree_passes.add_row_quadratics(self._rows, self._row_rho, own)
        busy = (tree_factors.factor, self._branches, schur, self._by_parent, own)
        calm = (tree_passes.add_up, self._parent, schur)
        self._pass(self._communicator.up, ("curvature", schur), 80, busy, calm)
        self._by_potential = tree_passes.schur_rows(self._rows, schur, voltages)

        # A root has no parent. Its `G` holds its own limits and the system objective.
        h = np.moveaxis(schur[self._roots][:, packed], -1, 1)
        g = np.zeros_like(h)
        g[..., :-1, :-1] = np.moveaxis(own[self._roots][:, packed[:-1, :-1]], -1, 1)
        g[..., -1, -1] = system_curvature
        self._root_by_flow = np.linalg.solve(np.eye(len(packed)) - g @ h, g)
        if self._mesh:
            at_core = schur[self._core][:, packed]
            self._mesh.factor(at_core, row_rho[~self._radial], system_curvature)

    def project(self, target: Complexes, imbalance: Floats, system: Floats) -> Complexes:
        flow, potential, roots, radial = self.flow, self.potential, self._roots, self._radial
        rows, talk = (self._rows, self._by_potential, self._tree.voltages), self._communicator
        potential[:], change, own = 0.0, np.empty_like(target), target[radial]
        tree_passes.add_row_targets(*rows, self._row_rho * own, flow, potential, own)
        busy = (tree_passes.up, self._parent, self._by_parent, flow)
        self._pass(talk.up, ("flows", flow), 8, busy, (tree_passes.add_up, self._parent, flow))

        arriving = flow[roots]
        arriving[:, -1] += imbalance[self._root_island]
        potential[roots] += np.einsum("rtij,rjt->rit", self._root_by_flow, arriving)
        if self._mesh:
            given = flow[self._core], target[~radial], imbalance, system
            potential[self._core], change[~radial] = self._mesh.project(*given)
        falling = (tree_passes.down, self._parent, self._by_parent, self._own, flow, potential)
        calm = (tree_passes.copy_down, self._parent, potential)
        self._pass(talk.down, ("potentials", potential), 12, falling, calm)

        system[self._root_island] = potential[roots, -1]
        tree_passes.row_changes(*rows, flow, potential, own)
        change[radial] = own
        return change
