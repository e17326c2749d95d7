"""The projection on the paths to the working set: one pass up and one down (see `tree_factors`)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.solve.communicator import Communicator, SomeNodes
from hadmm_pp.solve.sensitivity import add_up
from hadmm_pp.solve.sweep import tree_factors, tree_passes
from hadmm_pp.solve.sweep.mesh_projection import MeshProjection

_WIDEST = 96  # the most steps that a kernel takes at once, so that its work stays in the cache


def triangle(size: int) -> int:
    return size * (size + 1) // 2


def _packed(size: int) -> Ints:
    """`[row, column]`: where each entry of a symmetric matrix stands in its lower triangle."""
    i, j = np.maximum.outer(range(size), range(size)), np.minimum.outer(range(size), range(size))
    return i * (i + 1) // 2 + j


def _shifted(first: int, last: int, by: int, kernel: Callable[..., None], *arrays: object) -> None:
    kernel(first + by, last + by, *arrays)


class Steps:
    """Runs kernels at the steps that are `marked`."""

    def __init__(self, marked: Bools) -> None:
        self.marked = marked
        edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
        self.spans = [
            (first, min(first + _WIDEST, stop))
            for start, stop in edges.reshape(-1, 2).tolist()
            for first in range(start, stop, _WIDEST)
        ]

    def run(self, cost: int, kernel: Callable[..., None], *arrays: object) -> None:
        """Call `kernel(first, last, *arrays)` in threads. `cost` is as there, for one step."""
        for first, last in self.spans:
            in_threads(_shifted, last - first, cost, first, kernel, *arrays)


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

        self._schur, self._by_flow = table(triangle(size + 1)), table(triangle(size))
        self._by_parent = table(size, size + 1)
        self.flow, self.potential = table(size + 1), table(size + 1)
        self._voltage_scale = table(triangle(tree.voltages) + tree.voltages * tree.flows)

    def _pass(
        self,
        way: Callable[[str, SomeNodes, Callable[[], None]], None],
        message: tuple[str, Floats],
        cost: int,
        constrained: tuple[Any, ...],
        unconstrained: tuple[Any, ...] | None = None,
    ) -> None:
        """A pass, given as a kernel and its arrays for each kind of step."""

        def run() -> None:
            per_step = cost * len(self._nodes) * (self._tree.flows // 2) ** 2
            self._constrained.run(per_step, *constrained)
            if unconstrained:
                self._unconstrained.run(len(self._nodes), *unconstrained)

        way(message[0], SomeNodes(message[1], self._nodes), run)

    def row_scales(
        self, covariance: Floats, constrained: Steps, radial: Bools, position: Ints, step: Ints
    ) -> Floats:
        """`covariance` is that of `laterals`. Rows are the tree's if `radial`, else the mesh's."""
        tree, voltages, transfer = self._tree, self._tree.voltages, self._branches[3]
        self._constrained, self._unconstrained = constrained, Steps(~constrained.marked)
        self._radial, scales = radial, np.empty(len(step))
        node = self._nodes.searchsorted(tree.row_node[position[radial]])
        weights = tree.weights_at(position[radial], step[radial])
        self._rows = (node, np.maximum(self._parent[node], 0), step[radial], weights)
        of_flows = self._packed[voltages:, voltages:][np.tril_indices(tree.flows + 1)]
        self._schur[:] = 0.0
        self._schur[:, of_flows] = -covariance

        def covariance_up(first: int, last: int) -> None:
            branches = self._parent, transfer, self._weight, covariance
            nodes, scratch = np.arange(len(transfer)), np.empty((tree.flows + 2, transfer.shape[3]))
            tree_factors.covariance_up(first, last, nodes, branches, scratch)

        message = ("row scale", covariance[:, : triangle(tree.flows)])
        self._pass(self._communicator.up, message, 6, (covariance_up,))
        scale = self._voltage_scale
        if self._mesh:
            variance = covariance[self._core][:, _packed(tree.flows).diagonal()]
            rows = position[~radial], step[~radial]
            scales[~radial], at_core = self._mesh.row_scales(variance, constrained.marked, *rows)
            scale[self._core, : triangle(voltages)] = at_core[:, *np.tril_indices(voltages)]
        falling = (tree_factors.voltage_scale_down, self._branches, covariance, scale)
        self._pass(self._communicator.down, ("row scale of voltage", scale), 10, falling)
        scales[radial] = tree_factors.row_scales(self._rows, transfer, covariance, scale)
        return scales

    def factor(self, row_rho: Floats, system_curvature: float) -> None:
        schur, by_flow, packed = self._schur, self._by_flow, self._packed
        voltages, self._row_rho, by_flow[:] = self._tree.voltages, row_rho[self._radial], 0.0
        if len(self._weight):
            by_flow[:, packed.diagonal()[voltages:-1]] = self._weight[:, None]
        tree_passes.add_row_quadratics(self._rows, self._row_rho, by_flow)
        rising = (tree_factors.factor, self._branches, schur, self._by_parent, by_flow)
        metered = (add_up, self._parent, schur)
        self._pass(self._communicator.up, ("curvature", schur), 80, rising, metered)
        self._by_potential = tree_passes.schur_rows(self._rows, schur, voltages)

        # A root has no parent. Its `G` holds its own limits and the system objective.
        h = np.moveaxis(schur[self._roots][:, packed], -1, 1)
        g = np.zeros_like(h)
        g[..., :-1, :-1] = np.moveaxis(by_flow[self._roots][:, packed[:-1, :-1]], -1, 1)
        g[..., -1, -1] = system_curvature
        self._root_by_flow = np.linalg.solve(np.eye(len(packed)) - g @ h, g)
        if self._mesh:
            at_core = schur[self._core][:, packed]
            self._mesh.factor(at_core, row_rho[~self._radial], system_curvature)

    def project(self, target: Complexes, imbalance: Floats, system: Floats) -> Complexes:
        flow, potential, roots, radial = self.flow, self.potential, self._roots, self._radial
        rows, parent = (self._rows, self._by_potential, self._tree.voltages), self._parent
        potential[:], change, in_tree = 0.0, np.empty_like(target), target[radial]
        tree_passes.add_row_targets(*rows, self._row_rho * in_tree, flow, potential, in_tree)
        rising = (tree_passes.up, parent, self._by_parent, flow)
        self._pass(self._communicator.up, ("flows", flow), 8, rising, (add_up, parent, flow))

        arriving = flow[roots]
        arriving[:, -1] += imbalance[self._root_island]
        potential[roots] += np.einsum("rtij,rjt->rit", self._root_by_flow, arriving)
        if self._mesh:
            given = flow[self._core], target[~radial], imbalance, system
            potential[self._core], change[~radial] = self._mesh.project(*given)
        falling = (tree_passes.down, parent, self._by_parent, self._by_flow, flow, potential)
        system_only = (tree_passes.copy_down, parent, potential)
        self._pass(self._communicator.down, ("potentials", potential), 12, falling, system_only)

        system[self._root_island] = potential[roots, -1]
        tree_passes.row_changes(*rows, flow, potential, in_tree)
        change[radial] = in_tree
        return change
