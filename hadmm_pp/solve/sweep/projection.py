"""The grid's side of ADMM: weighted least squares onto its equations."""

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Complexes, Floats, Ints, allocating_kernel
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sweep import laterals
from hadmm_pp.solve.sweep.mesh_projection import MeshProjection
from hadmm_pp.solve.sweep.steps import Steps
from hadmm_pp.solve.sweep.tree_projection import TreeProjection


@allocating_kernel
def _anchors(parent: Ints, needed: Ints) -> tuple[Ints, Ints]:
    """The roots and the nodes on paths to those `needed`; and each node's nearest among them."""
    kept, anchor, count = parent < 0, np.empty(len(parent), np.int64), 0
    for node in needed:
        while not kept[node]:
            kept[node], node = True, parent[node]
    found = np.empty(len(parent), np.int64)
    for node in range(len(parent)):
        anchor[node], found[count] = count if kept[node] else anchor[parent[node]], node
        count += kept[node]
    return found[:count], anchor


class Projection:
    """It finds the nodes' power `p`, and the changes of the working set's quantities, that minimise

        (p - power)' rho (p - power) / 2 + row_rho |change - target|² / 2

    plus the system objective and the price of the losses. The grid is eliminated in three stages:
    the `laterals`, the paths that lead to the working set (`TreeProjection`), and any mesh
    (`MeshProjection`). At steps with no limit in the working set and no price on losses, only the
    metered power goes up and the system price down. The three methods are called in this order.
    """

    def __init__(
        self, sensitivity: SensitivityOperator, communicator: Communicator, loss_price: float = 0.0
    ) -> None:
        self._sensitivity, self._communicator = sensitivity, communicator
        grid = self._grid = sensitivity.grid
        _, flows, steps = grid.input_shape
        weight, self._given, in_mesh = np.zeros((0, steps)), np.zeros((0, flows, steps)), None
        if losses := grid.losses:
            weight, self._given = 2 * loss_price * losses.resistance, loss_price * losses.gradient
            in_mesh = sparse.csr_array(2 * loss_price * losses.in_mesh.T @ losses.in_mesh)
        self._curvature = weight, np.empty((len(weight), flows + 1, flows, steps))
        self._mesh = MeshProjection(grid.mesh, grid.island, in_mesh) if grid.mesh else None
        self._all, self._kept = Steps(np.ones(steps, bool)), np.zeros(0, np.int64)
        self._cost = len(grid.island) * grid.phases**2

    def _select(self, row: Ints, step: Ints) -> None:
        """Find the paths to these rows of the tree, and the steps at which any limit matters."""
        tree, weight, talk = self._grid.tree, self._curvature[0], self._communicator
        kept, anchor = _anchors(tree.parent, np.append(tree.row_node[row], talk.boundary))
        if not np.array_equal(kept, self._kept):
            self._kept, self._anchor = kept, anchor
            nodes = np.setdiff1d(np.arange(len(anchor)), kept, assume_unique=True)
            self._links = (nodes, tree.parent, anchor, tree.transfer)
            own = weight[kept] if len(weight) else weight
            self._paths = TreeProjection(self._grid, kept, own, self._mesh, talk)
        used = np.bincount(step, minlength=weight.shape[1]) + len(weight)
        self._busy = Steps(talk.total(np.zeros(0), np.minimum(used, 1.0))[1] > 0)

    def row_scales(self, inverse_rho: Floats, row: Ints, step: Ints) -> Floats:
        """Take the nodes' inverse rho and these rows. Say how far its own price moves each row."""
        tree, (count, flows, steps) = self._grid.tree, self._grid.input_shape
        radial, position = self._sensitivity.in_tree[row], self._sensitivity.position[row]
        self._select(position[radial], step)
        self._inverse_rho, anchor = inverse_rho, self._anchor
        covariance = np.zeros((len(self._kept), (flows + 1) * (flows + 2) // 2, steps))
        entries = inverse_rho.reshape(count, -1, steps), self._grid.phases**2
        self._all.run(self._cost, laterals.gather, anchor, *entries, covariance)
        data = (self._links, self._kept, (tree.gain, inverse_rho), self._curvature, covariance)
        self._busy.run(30 * self._cost, laterals.eliminate, *data)
        return self._paths.row_scales(covariance, self._busy, radial, position, step)

    def factor(self, row_rho: Floats, system_curvature: float) -> None:
        self._paths.factor(row_rho, system_curvature)

    def project(
        self, by_node: Floats, target: Complexes, imbalance: Floats, system: Floats
    ) -> Complexes:
        """Return the changes. `by_node` turns from power into price, and `system` gets its price.

        `imbalance[island, step]` is the distance from the system's target with devices at zero.
        """
        tree, paths, kept, anchor = self._grid.tree, self._paths, self._kept, self._anchor
        cost, flows = self._cost, slice(tree.voltages, -1)
        paths.flow[:] = 0.0
        if len(self._given):
            self._all.run(4 * cost, laterals.pay, self._inverse_rho, self._given, by_node)
        self._all.run(cost, laterals.gather, anchor, by_node, self._grid.phases, paths.flow)
        if tree.has_gains:
            by_node *= tree.gain
        self._busy.run(8 * cost, laterals.up, self._links, self._curvature, by_node, paths.flow)
        paths.flow[:, flows] = by_node[kept]

        change = paths.project(target, imbalance, system)

        by_node[kept] = paths.potential[:, flows]
        data = (self._links, self._curvature, by_node, paths.potential)
        self._busy.run(8 * cost, laterals.down, *data)

        if tree.has_gains:
            by_node *= tree.gain
        further = 1.0 * self._busy.marked, self._given
        self._all.run(2 * cost, laterals.price_nodes, anchor, paths.potential, further, by_node)
        return change
