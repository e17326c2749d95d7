"""The grid's side of ADMM, for a grid with radial islands, meshed ones or both."""

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sweep.mesh_projection import MeshProjection
from hadmm_pp.solve.sweep.tree_projection import TreeProjection


class Projection:
    """Weighted least squares onto the grid's equations.

    It finds the nodes' power `p`, and the changes of the working set's quantities, that minimise

        (p - power)' rho (p - power) / 2 + row_rho |change - target|² / 2 + the system objective

    Each part of the grid gets its own nodes and rows. The three methods are called in this order.
    """

    def __init__(self, sensitivity: SensitivityOperator, communicator: Communicator) -> None:
        grid, split = sensitivity.grid, sensitivity.split
        self._sensitivity = sensitivity
        self._parts: list[tuple[TreeProjection | MeshProjection, slice, bool]] = []
        if split:
            tree = TreeProjection(grid.tree, grid.island, communicator)
            self._parts.append((tree, slice(split), True))
        if grid.mesh:
            nodes = slice(split, None)
            self._parts.append((MeshProjection(grid.mesh, grid.island[nodes]), nodes, False))

    def _own(self, row: Ints, radial: bool) -> Ints | slice:
        if len(self._parts) == 1:
            return slice(None)
        return np.flatnonzero(self._sensitivity.in_tree[row] == radial)

    def row_scales(self, inverse_rho: Floats, row: Ints, step: Ints) -> Floats:
        """Take these rows, and say how far a unit of its own price moves each.

        A later call may only add rows.
        """
        self._rows = [self._own(row, radial) for _, _, radial in self._parts]
        found, position = np.empty(len(row)), self._sensitivity.position
        for (part, nodes, _), own in zip(self._parts, self._rows, strict=True):
            found[own] = part.row_scales(inverse_rho[nodes], position[row[own]], step[own])
        return found

    def factor(self, inverse_rho: Floats, row_rho: Floats, system_curvature: float) -> None:
        for (part, nodes, _), own in zip(self._parts, self._rows, strict=True):
            part.factor(inverse_rho[nodes], row_rho[own], system_curvature)

    def project(
        self, power: Floats, target: Complexes, imbalance: Floats, price: Floats, system: Floats
    ) -> Complexes:
        """Return the changes, and fill the multipliers: each node's `price`, and the `system`'s.

        `imbalance[island, step]` is the distance from the system's target with devices at zero.
        """
        change = np.empty_like(target)
        for (part, nodes, _), own in zip(self._parts, self._rows, strict=True):
            change[own] = part.project(power[nodes], target[own], imbalance, price[nodes], system)
        return change

    def loss_duals(self) -> Complexes | None:
        """`Duals.losses`, as of the last projection."""
        return None
