"""The grid's side of ADMM: weighted least squares onto its equations."""

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Complexes, Floats, Ints, allocating_kernel
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sweep.laterals import Laterals
from hadmm_pp.solve.sweep.mesh_projection import MeshProjection
from hadmm_pp.solve.sweep.tree_projection import Steps, TreeProjection, triangle

_CACHE_LINE = 8  # steps


@allocating_kernel
def _anchors(parent: Ints, needed: Ints) -> tuple[Ints, Ints]:
    """The roots and the nodes on paths to those `needed`; and each node's nearest among them."""
    kept, anchor, count = parent < 0, np.empty(len(parent), np.int64), 0
    for node in needed:
        while not kept[node]:
            kept[node], node = True, parent[node]
    nodes = np.empty(len(parent), np.int64)
    for node in range(len(parent)):
        anchor[node], nodes[count] = count if kept[node] else anchor[parent[node]], node
        count += kept[node]
    return nodes[:count], anchor


class Projection:
    """It finds the nodes' power `p`, and the changes of the working set's quantities, that minimise

        (p - power)' rho (p - power) / 2 + row_rho |change - target|² / 2

    plus the system objective and the price of the losses. The grid is eliminated in three stages:
    the `laterals`, the paths that lead to the working set (`TreeProjection`), and any mesh
    (`MeshProjection`). A step is *constrained* if it has a limit in the working set, or a price on
    losses. At the others, only the metered power goes up and the system price down.

    The three methods are called in their order. If `driven` names the nodes that have devices, the
    laterals without any are left out, and get no price.
    """

    def __init__(
        self,
        sensitivity: SensitivityOperator,
        communicator: Communicator,
        loss_price: float = 0.0,
        driven: Ints | None = None,
    ) -> None:
        self._sensitivity, self._communicator = sensitivity, communicator
        grid = self._grid = sensitivity.grid
        nodes, flows, steps = grid.input_shape
        self._weight, in_mesh = np.zeros((0, steps)), None
        if losses := grid.losses:
            self._weight = 2 * loss_price * losses.resistance
            self._marginal_loss = loss_price * losses.gradient
            in_mesh = sparse.csr_array(2 * loss_price * losses.in_mesh.T @ losses.in_mesh)
        self._mesh = MeshProjection(grid.mesh, grid.island, in_mesh) if grid.mesh else None
        self._covariance = np.zeros((nodes, triangle(flows + 1), steps))
        self._kept = np.zeros(0, np.int64)
        self._used = np.arange(nodes) if driven is None else _anchors(grid.tree.parent, driven)[0]

    def _select(self, row: Ints, step: Ints) -> Steps:
        """Find the paths to these rows of the tree, and return the constrained steps."""
        tree, weight, communicator = self._grid.tree, self._weight, self._communicator
        needed = np.append(tree.row_node[row], communicator.boundary)
        kept, anchor = _anchors(tree.parent, needed)
        if not np.array_equal(kept, self._kept):
            self._kept = kept
            used = np.union1d(self._used, kept)
            self._laterals = Laterals(tree, used, kept, anchor, weight, self._covariance)
            on_paths = weight[kept] if len(weight) else weight
            self._paths = TreeProjection(self._grid, kept, on_paths, self._mesh, communicator)
        steps = weight.shape[1]
        marked = communicator.any(np.bincount(step, minlength=steps) + len(weight) > 0)
        # The rest of a cache line costs no more time, and leaves fewer and longer runs of steps.
        lines = np.logical_or.reduceat(marked, np.arange(0, steps, _CACHE_LINE))
        return Steps(lines.repeat(_CACHE_LINE)[:steps])

    def row_scales(self, inverse_rho: Floats, row: Ints, step: Ints) -> Floats:
        """Take the nodes' inverse rho and these rows. Say how far its own price moves each row."""
        radial, position = self._sensitivity.in_tree[row], self._sensitivity.position[row]
        constrained = self._select(position[radial], step)
        if self._grid.losses:
            nodes, flows, steps = self._grid.input_shape
            price = self._marginal_loss.reshape(nodes, 2, -1, steps)
            response = np.einsum("nkijt,nkjt->nkit", inverse_rho, price)
            self._loss_response = response.reshape(nodes, flows, steps)
        covariance = self._laterals.eliminate(inverse_rho, constrained)
        return self._paths.row_scales(covariance, constrained, radial, position, step)

    def factor(self, row_rho: Floats, system_curvature: float) -> None:
        self._paths.factor(row_rho, system_curvature)

    def project(
        self, by_node: Floats, target: Complexes, imbalance: Floats, system: Floats
    ) -> Complexes:
        """Return the changes. `by_node` turns from power into price, and `system` gets its price.

        `imbalance[island, step]` is the distance from the system's target with devices at zero.
        """
        if self._grid.losses:
            by_node -= self._loss_response
        self._laterals.up(by_node, self._paths.flow)
        change = self._paths.project(target, imbalance, system)
        self._laterals.down(by_node, self._paths.potential)
        if self._grid.losses:
            by_node += self._marginal_loss
        return change
