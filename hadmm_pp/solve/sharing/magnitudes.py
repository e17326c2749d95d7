"""Products with the magnitudes of the grid's sensitivities, which set `sharing`'s step sizes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import Tree
from hadmm_pp.solve.communicator import ByNode, Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator


def parent_voltage(tree: Tree) -> Floats:
    """`[node, voltage, flow, step]`: how a node's subtree alone moves its parent's voltages."""
    moves, at_node = np.zeros((2, *tree.impedance.shape))
    for node in np.flatnonzero(tree.parent >= 0):
        moves[node] = np.einsum("ikt,kjt->ijt", at_node[tree.parent[node]], tree.transfer[node])
        at_node[node] = np.einsum("ikt,kjt->ijt", tree.voltage_gain[node], moves[node])
        at_node[node] += tree.impedance[node]
    return moves


class _Renamed(Communicator):
    def __init__(self, communicator: Communicator) -> None:
        self._communicator = communicator

    def up(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        self._communicator.up(f"{name}, for step sizes", values, run)

    def down(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        self._communicator.down(f"{name}, for step sizes", values, run)


class Magnitudes:
    """A matrix that is nowhere below `|sensitivity|`, and is never formed.

    In a radial island it is the product of the branches' magnitudes. In one with a mesh its rows
    are solved for one after another, all steps at once.
    """

    def __init__(self, sensitivity: SensitivityOperator, communicator: Communicator) -> None:
        grid, tree = sensitivity.grid, sensitivity.grid.tree.weighted()
        weights = np.abs(tree.row_weights).astype(complex)
        factors = ("voltage_gain", "impedance", "transfer", "gain")
        sizes = {name: np.abs(getattr(tree, name)) for name in factors}
        tree = replace(tree, row_weights=weights, **sizes)
        self._tree = SensitivityOperator(
            replace(grid, tree=tree, mesh=None), _Renamed(communicator)
        )
        self._sensitivity = sensitivity
        self._mesh, self._radial = SensitivityOperator(grid), np.zeros(len(grid.bound), bool)
        self._radial[tree.rows] = ~grid.meshed[tree.row_node]

    def _mesh_rows(self, row: Ints, step: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Batches of positions in `row`, at most one for each step, and their magnitudes."""
        left = np.flatnonzero(~self._radial[row])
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
        return parent_voltage(self._sensitivity.grid.tree)

    def nearest(self, row: Ints, step: Ints) -> Floats:
        """How far the power at their own node moves these quantities; on a mesh, at any node."""
        tree, radial = self._sensitivity.grid.tree, self._radial[row]
        k, t, largest = self._sensitivity.position[row[radial]], step[radial], np.empty(len(row))
        weights = tree.weights_at(k, t)
        moves, voltages = self._parent_voltage[tree.row_node[k], :, :, t], tree.voltages
        slopes = np.einsum("ki,kij->kj", weights[:, :voltages], moves) + weights[:, voltages:]
        largest[radial] = abs(slopes).max(axis=1)
        for batch, magnitude in self._mesh_rows(row, step):
            largest[batch] = magnitude.max(axis=(0, 1))
        return largest

    def by_row(self, row: Ints, step: Ints, *powers: Floats) -> Floats:
        """For each `power[node, flow, step]`, its weighted sum at these quantities."""
        sums = np.array([self._tree.change(power)[row, step].real for power in powers])
        for batch, magnitude in self._mesh_rows(row, step):
            sums[:, batch] = [(magnitude * p[:, :, step[batch]]).sum(axis=(0, 1)) for p in powers]
        return sums

    def by_node(self, row: Ints, step: Ints, weight: Floats) -> Floats:
        """The transposed product, `[node, flow, step]`."""
        radial = self._radial[row]
        sums = self._tree.prices(row[radial], step[radial], weight[radial].astype(complex))
        for batch, magnitude in self._mesh_rows(row, step):
            sums[:, :, step[batch]] += magnitude * weight[batch]
        return sums
