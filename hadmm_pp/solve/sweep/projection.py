"""The grid's side of ADMM: weighted least squares onto its equations."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Complexes, Floats, Ints, allocating_kernel, in_threads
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
        self._kept = np.zeros(0, np.int64)

    def _run(self, cost: int, function: Callable[..., None], *arrays: object) -> None:
        count, flows, steps = self._grid.input_shape
        in_threads(function, count, cost * flows**2 * steps, self._groups, *arrays)

    def _select(self, row: Ints, step: Ints) -> None:
        """Find the paths to these rows of the tree, and the steps at which any limit matters."""
        tree, weight, talk = self._grid.tree, self._curvature[0], self._communicator
        kept, anchor = _anchors(tree.parent, np.append(tree.row_node[row], talk.boundary))
        if not np.array_equal(kept, self._kept):
            self._kept, order = kept, np.argsort(anchor, kind="stable")
            starts = anchor[order].searchsorted(np.arange(len(kept) + 1))
            place = np.argsort(order) - starts[anchor]
            self._groups = (order, starts, place[tree.parent[order]], tree.transfer)
            own = weight[kept] if len(weight) else weight
            self._paths = TreeProjection(self._grid, kept, own, self._mesh, talk)
        used = np.bincount(step, minlength=weight.shape[1]) + len(weight)
        self._busy = Steps(talk.total(np.zeros(0), np.minimum(used, 1.0))[1] > 0)
        self._spans = self._busy.spans(laterals.WIDTH)

    def row_scales(self, inverse_rho: Floats, row: Ints, step: Ints) -> Floats:
        """Take the nodes' inverse rho and these rows. Say how far its own price moves each row."""
        _, flows, steps = self._grid.input_shape
        radial, position = self._sensitivity.in_tree[row], self._sensitivity.position[row]
        self._select(position[radial], step)
        self._nodes = self._grid.tree.gain, inverse_rho, self._given
        covariance = np.zeros((len(self._kept), (flows + 1) * (flows + 2) // 2, steps))
        self._run(3, laterals.eliminate, self._spans, self._nodes, self._curvature, covariance)
        return self._paths.row_scales(covariance, self._busy, radial, position, step)

    def factor(self, row_rho: Floats, system_curvature: float) -> None:
        self._paths.factor(row_rho, system_curvature)

    def project(
        self, by_node: Floats, target: Complexes, imbalance: Floats, system: Floats
    ) -> Complexes:
        """Return the changes. `by_node` turns from power into price, and `system` gets its price.

        `imbalance[island, step]` is the distance from the system's target with devices at zero.
        """
        paths, data = self._paths, (self._nodes, self._curvature, by_node)
        self._run(1, laterals.up, self._spans, *data, paths.flow)
        change = paths.project(target, imbalance, system)
        self._run(1, laterals.down, (self._spans, 1.0 * self._busy.marked), *data, paths.potential)
        return change
