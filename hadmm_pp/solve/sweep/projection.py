"""The grid's side of ADMM, for a grid with radial islands, meshed ones or both."""

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sweep.mesh_projection import MeshProjection
from hadmm_pp.solve.sweep.tree_projection import TreeProjection


class Projection:
    """Hands each part of the grid its own nodes and watched rows."""

    def __init__(self, response: SensitivityOperator, link: Communicator) -> None:
        grid, split = response.grid, response.split
        self._response = response
        self._parts: list[tuple[TreeProjection | MeshProjection, slice, bool]] = []
        if split:
            self._parts.append((TreeProjection(grid.tree, grid.island, link), slice(split), True))
        if grid.mesh:
            nodes = slice(split, None)
            self._parts.append((MeshProjection(grid.mesh, grid.island[nodes]), nodes, False))

    def _own(self, row: Ints, radial: bool) -> Ints | slice:
        if len(self._parts) == 1:
            return slice(None)
        return np.flatnonzero(self._response.in_tree[row] == radial)

    def row_give(self, give: Floats, row: Ints, step: Ints) -> Floats:
        self._rows, found = (
            [self._own(row, radial) for _, _, radial in self._parts],
            np.empty(len(row)),
        )
        for (part, nodes, _), own in zip(self._parts, self._rows, strict=True):
            found[own] = part.row_give(give[nodes], self._response.position[row[own]], step[own])
        return found

    def factor(self, give: Floats, weight: Floats) -> None:
        for (part, nodes, _), own in zip(self._parts, self._rows, strict=True):
            part.factor(give[nodes], weight[own])

    def project(
        self,
        offer: Floats,
        target: Complexes,
        system: tuple[float, Floats],
        price: Floats,
        system_price: Floats,
    ) -> Complexes:
        change = np.empty_like(target)
        for (part, nodes, _), own in zip(self._parts, self._rows, strict=True):
            change[own] = part.project(
                offer[nodes], target[own], system, price[nodes], system_price
            )
        return change
