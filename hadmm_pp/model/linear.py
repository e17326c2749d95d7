"""The grid, linearised at each step.

Its input is `power[node, flow, step]`: the devices' consumption in MW on each phase, then in Mvar.
A balanced grid has one phase. Its outputs are the constrained quantities `[row, step]`, such as a
node's voltage or a branch's current. They are complex, and every limit is a disc:
`|quantity| <= bound`. A voltage is measured from the middle of its band in pu. A current keeps its
active and reactive parts, so its curved limit stays curved, and is scaled so that one tolerance
serves all kinds.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints

TOLERANCE = 1e-4  # by how much a limit may be violated: 1e-4 pu, or 0.1 % loading
PERCENT = 1e-3  # one percent of loading, as a constrained quantity


@dataclass(frozen=True)
class Equations:
    """A linear grid in sparse form: `matrix @ state = inject @ power`, with `output @ state`.

    Vectors are flattened `[item, step]` arrays. `rows` are the constrained quantities that
    `output` gives.
    """

    matrix: sparse.csc_array
    inject: sparse.csr_array
    output: sparse.csr_array
    rows: Ints


@dataclass(frozen=True)
class Mesh(Equations):
    """The meshed cores of islands: their loops, their sources, and the paths between those.

    Their `nodes` are roots of the `Tree`. The input is those nodes' `s`, and `voltage @ state`
    is their `v`. `supply @ state` is the active power that all sources put into the branches.
    """

    nodes: Ints
    voltage: sparse.csr_array
    supply: sparse.csr_array

    @cached_property
    def factors(self) -> SuperLU:
        return splu(self.matrix)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "factors"}


def by_step(
    entries: list[tuple[Ints, Ints, Floats | Complexes]], shape: tuple[int, int], steps: int
) -> sparse.csr_array:
    """A sparse matrix that acts on each step alone, from `(rows, columns, values[:, step])`."""
    step = np.arange(steps)
    rows, columns = (
        np.concatenate([(entry[axis][:, None] * steps + step).ravel() for entry in entries])
        for axis in (0, 1)
    )
    values = np.concatenate([np.broadcast_to(v, (len(r), steps)).ravel() for r, _, v in entries])
    matrix = sparse.csr_array((values, (rows, columns)), (shape[0] * steps, shape[1] * steps))
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class Tree:
    """The inverse Jacobian of all that is radial, factored along its branches.

    Parents come before children, and a root's parent is -1. With `v` the change of a node's
    voltages and `s` that of the flows into its whole subtree:

        s = gain * power + sum over children of (transfer @ child's s)
        v = voltage_gain @ parent's v + impedance @ s
        quantity = row_weights @ (parent's v, s), at the row's node

    Matrices are `[node, row, column, step]`, and their shapes set the sizes of `v` and `s`: 1 and 2
    in a balanced grid. `gain` is 1 except at voltage-dependent loads; without any, it has one row
    for all nodes. A root's `v` is zero, unless a `Mesh` gives it.

    The last rows are the magnitudes of a node's own voltages. They have no weights, but are
    `magnitude[row, step]` times the entry `magnitude_of[row]` of that node's `v`.
    """

    parent: Ints
    voltage_gain: Floats
    impedance: Floats
    transfer: Floats
    gain: Floats
    rows: Ints
    row_node: Ints
    row_weights: Complexes
    magnitude: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    magnitude_of: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def voltages(self) -> int:
        """The size of `v`."""
        return self.impedance.shape[1]

    @property
    def flows(self) -> int:
        """The size of `s`."""
        return self.impedance.shape[2]

    @cached_property
    def has_gains(self) -> bool:
        return bool((self.gain != 1).any())

    @property
    def branches(self) -> tuple[Ints, Floats, Floats, Floats]:
        """What the kernels need of the branches."""
        return self.parent, self.voltage_gain, self.impedance, self.transfer

    def weights_at(self, position: Ints, step: Ints) -> Complexes:
        """`[item, entry of (parent's v, s)]`: the weights of some of its rows, each at one step."""
        weights = np.empty((len(position), self.voltages + self.flows), complex)
        unweighted = position >= len(self.row_weights)
        weights[~unweighted] = self.row_weights[position[~unweighted], :, step[~unweighted]]
        k, t = position[unweighted] - len(self.row_weights), step[unweighted]
        at = self.row_node[position[unweighted]], self.magnitude_of[k], slice(None), t
        weights[unweighted] = self.magnitude[k, t, None] * np.hstack(
            [self.voltage_gain[at], self.impedance[at]]
        )
        return weights

    def weighted(self) -> "Tree":
        """The same model with weights for all rows."""
        if not len(self.magnitude):
            return self
        at = self.row_node[len(self.row_weights) :], self.magnitude_of
        added = self.magnitude[:, None] * np.hstack([self.voltage_gain[at], self.impedance[at]])
        weights, none = np.concatenate([self.row_weights, added], dtype=complex), slice(0)
        return replace(
            self,
            row_weights=weights,
            magnitude=self.magnitude[none],
            magnitude_of=self.magnitude_of[none],
        )

    def equations(self) -> Equations:
        """The same model in sparse form, with the states `(v, s)` at each node."""
        count, voltages, flows, steps = self.impedance.shape
        size, node = voltages + flows, np.arange(count)
        child, state = np.flatnonzero(self.parent >= 0), np.arange(size * count)
        v, parent_v = size * child, size * self.parent[child]
        matrix = [(state, state, np.ones(1))]
        for first_row, first_column, block in (
            (v, parent_v, self.voltage_gain),
            (v, v + voltages, self.impedance),
            (parent_v + voltages, v + voltages, self.transfer),
        ):
            for i, j in np.ndindex(block.shape[1:3]):
                matrix.append((first_row + i, first_column + j, -block[child, i, j]))
        inject = [
            (size * node + voltages + i, flows * node + i, self.gain[:, i]) for i in range(flows)
        ]
        row, at = np.arange(len(self.rows)), self.row_node
        above, weights = np.maximum(self.parent[at], 0), self.weighted().row_weights
        output = [
            (row, size * (above if i < voltages else at) + i, weights[:, i]) for i in range(size)
        ]
        return Equations(
            by_step(list(matrix), (size * count, size * count), steps).tocsc(),
            by_step(list(inject), (size * count, flows * count), steps),
            by_step(list(output), (len(row), size * count), steps),
            self.rows,
        )


class State(NamedTuple):
    """A linear grid under some power: the tree's `s` and `v`, and the mesh's state, if any."""

    flows: Floats
    voltages: Floats
    mesh: Floats


@dataclass(frozen=True)
class Losses:
    """The losses of all branches in MW, summed over the steps, as a convex function of the power:

        constant_mw + sum(gradient * power) + sum(resistance * s ** 2) + |in_mesh @ its state| ** 2

    `resistance[node, step]` is that of the branch above a node, in MW per squared MVA.
    """

    constant_mw: float
    gradient: Floats
    resistance: Floats
    in_mesh: sparse.csr_array

    def quadratic_mw(self, state: State) -> float:
        in_tree = np.einsum("nt,nft,nft->", self.resistance, state.flows, state.flows)
        return float(in_tree + np.square(self.in_mesh @ state.mesh).sum())

    def slopes(self, state: State) -> tuple[Floats, Floats]:
        """The gradient of `quadratic_mw` by the tree's flows, and by the mesh's state."""
        in_tree = 2 * self.resistance[:, None] * state.flows
        return in_tree, 2 * (self.in_mesh @ state.mesh) @ self.in_mesh

    def mw(self, power: Floats, state: State) -> float:
        return (
            self.constant_mw
            + float(np.einsum("nft,nft->", self.gradient, power))
            + self.quadratic_mw(state)
        )


@dataclass(frozen=True)
class LinearGrid:
    """`quantities = offset + sensitivities @ power`. `island` gives each node's island.

    `bound[row, step]` is usually `steady`, and is infinite where a limit does not apply.
    """

    tree: Tree
    mesh: Mesh | None
    island: Ints
    offset: Complexes
    bound: Floats
    losses: Losses | None = None

    @classmethod
    def without_limits(cls, steps: int) -> "LinearGrid":
        """One node, on which any power may flow."""
        node, weights = np.zeros(1, np.int64), np.zeros((1, 3, steps), complex)
        gain, impedance, transfer = (np.zeros((1, *n, steps)) for n in ((1, 1), (1, 2), (2, 2)))
        tree = Tree(
            node - 1, gain, impedance, transfer, np.ones((1, 2, steps)), node, node, weights
        )
        return cls(tree, None, node, weights[:, 0], np.full((1, steps), np.inf))

    @property
    def phases(self) -> int:
        return self.tree.flows // 2

    @property
    def input_shape(self) -> tuple[int, int, int]:
        return len(self.island), self.tree.flows, self.offset.shape[1]

    @property
    def meshed(self) -> Bools:
        """Marks the nodes of islands that have a mesh."""
        return np.isin(self.island, self.island[self.mesh.nodes] if self.mesh else [])

    def flows_of(self, nodes: Ints) -> sparse.csr_array:
        """The matrix that takes these nodes' `s` from the tree's states in `equations`."""
        return self._states_of(nodes, self.tree.voltages + np.arange(self.tree.flows))

    def _states_of(self, nodes: Ints, states: Ints) -> sparse.csr_array:
        size, steps = self.tree.voltages + self.tree.flows, self.offset.shape[1]
        taken = (size * nodes[:, None] + states).ravel()
        entries = [(np.arange(len(taken)), taken, np.ones(1))]
        return by_step(list(entries), (len(taken), size * len(self.island)), steps)

    def equations(self) -> Equations:
        """The whole grid in sparse form: the tree's states and rows, and then the mesh's."""
        tree, mesh = self.tree.equations(), self.mesh
        if not mesh:
            return tree
        voltages = self._states_of(mesh.nodes, np.arange(self.tree.voltages))
        blocks = [
            [tree.matrix, -voltages.T @ mesh.voltage],
            [-mesh.inject @ self.flows_of(mesh.nodes), mesh.matrix],
        ]
        unmoved = sparse.csr_array((mesh.matrix.shape[0], tree.inject.shape[1]))
        return Equations(
            sparse.block_array(blocks, format="csc"),
            sparse.vstack([tree.inject, unmoved], format="csr"),
            sparse.csr_array(sparse.block_diag([tree.output, mesh.output])),
            np.append(tree.rows, mesh.rows),
        )

    def violation(self, quantities: Complexes) -> Floats:
        """By how much each limit is violated; negative within it."""
        return abs(quantities) - self.bound
