"""Products with the magnitudes of the grid's sensitivities, which set `sharing`'s step sizes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import Tree
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator


def parent_voltage(tree: Tree) -> Floats:
    """`[node, P or Q, step]`: how a node's subtree alone moves the voltage of its parent."""
    count, _, steps = tree.link.shape
    moves, own = np.zeros((2, count, 2, steps))
    for node in np.flatnonzero(tree.parent >= 0):
        link = tree.link[node]
        transfer = link[3:].reshape(2, 2, steps)
        moves[node] = np.einsum("it,ijt->jt", own[tree.parent[node]], transfer)
        own[node] = link[0] * moves[node] + link[1:3]
    return moves


class _Renamed(Communicator):
    def __init__(self, link: Communicator) -> None:
        self._link = link

    def up(self, name: str, values: Floats, run: Callable[[], None]) -> None:
        self._link.up(f"{name}, for step sizes", values, run)

    def down(self, name: str, values: Floats, run: Callable[[], None]) -> None:
        self._link.down(f"{name}, for step sizes", values, run)


class Magnitudes:
    """A matrix that is nowhere below `|sensitivity|`, and is never formed.

    On a tree it is the product of the branches' magnitudes. On a mesh its rows are solved for one
    after another, all steps at once.
    """

    def __init__(self, response: SensitivityOperator, link: Communicator) -> None:
        grid, tree = response.grid, response.grid.tree
        weights = np.abs(tree.row_weights).astype(complex)
        tree = replace(tree, link=np.abs(tree.link), gain=np.abs(tree.gain), row_weights=weights)
        self._tree = SensitivityOperator(replace(grid, tree=tree, mesh=None), _Renamed(link))
        self._response = response
        self._mesh = SensitivityOperator(grid) if grid.mesh else response

    def _mesh_rows(self, row: Ints, step: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Batches of positions in `row`, at most one for each step, and their magnitudes."""
        left = np.flatnonzero(~self._response.in_tree[row])
        while len(left):
            first = np.unique(step[left], return_index=True)[1]
            batch, left = left[first], np.delete(left, first)
            real, imaginary = (
                self._mesh.prices(row[batch], step[batch], np.full(len(batch), way))
                for way in (1 + 0j, 1j)
            )
            yield batch, np.hypot(real, imaginary)[:, :, step[batch]]

    @cached_property
    def _parent_voltage(self) -> Floats:
        return parent_voltage(self._response.grid.tree)

    def nearest(self, row: Ints, step: Ints) -> Floats:
        """How far the power at their own node moves these quantities; on a mesh, at any node."""
        tree, radial = self._response.grid.tree, self._response.in_tree[row]
        k, t, found = self._response.position[row[radial]], step[radial], np.empty(len(row))
        weights = tree.row_weights[k, :, t]
        own = weights[:, :1] * self._parent_voltage[tree.row_node[k], :, t] + weights[:, 1:]
        found[radial] = abs(own).max(axis=1)
        for batch, magnitude in self._mesh_rows(row, step):
            found[batch] = magnitude.max(axis=(0, 1))
        return found

    def by_row(self, row: Ints, step: Ints, *powers: Floats) -> Floats:
        """For each `power[node, P or Q, step]`, its weighted sum at these quantities."""
        sums = np.array([self._tree.change(power)[row, step].real for power in powers])
        for batch, magnitude in self._mesh_rows(row, step):
            sums[:, batch] = [(magnitude * p[:, :, step[batch]]).sum(axis=(0, 1)) for p in powers]
        return sums

    def by_node(self, row: Ints, step: Ints, weight: Floats) -> Floats:
        """The transposed product, `[node, P or Q, step]`."""
        radial = self._response.in_tree[row]
        sums = self._tree.prices(row[radial], step[radial], weight[radial].astype(complex))
        for batch, magnitude in self._mesh_rows(row, step):
            sums[:, :, step[batch]] += magnitude * weight[batch]
        return sums
