"""The grid, linearised at each step.

Its input is `power[node, flow, step]`: the devices' consumption in MW on each phase, then in Mvar.
A balanced grid has one phase. Its outputs are the constrained quantities `[row, step]`, such as a
node's voltage or a branch's current. They are complex, and every limit is a disc:
`|quantity| <= bound`. A voltage is measured from the middle of its band in pu. A current keeps its
active and reactive parts, so its curved limit stays curved, and is scaled so that one tolerance
serves all kinds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Complexes, Floats, Ints, in_threads, kernel

TOLERANCE = 1e-4  # by how much a limit may be violated: 1e-4 pu, or 0.1 % loading
PERCENT = 1e-3  # one percent of loading, as a constrained quantity


@dataclass(frozen=True)
class Equations:
    """A linear grid in sparse form: `matrix @ state = inject @ power`, with `output @ state`.

    Vectors are flattened `[item, step]` arrays. `rows` are the constrained quantities that
    `output` gives, and `row_node` a node at each, counted within this part of the grid.
    """

    matrix: sparse.csc_array
    inject: sparse.csr_array
    output: sparse.csr_array
    rows: Ints
    row_node: Ints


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
    """The inverse Jacobian of radial islands, factored along their branches.

    Parents come before children, and a root's parent is -1. With `v` the change of a node's
    voltages and `s` that of the flows into its whole subtree:

        s = gain * power + sum over children of (transfer @ child's s)
        v = voltage_gain @ parent's v + impedance @ s
        quantity = row_weights @ (parent's v, s), at the row's node

    Matrices are `[node, row, column, step]`, and their shapes set the sizes of `v` and `s`: 1 and 2
    in a balanced grid. `gain` is 1 except at voltage-dependent loads. A root's `v` is zero.
    """

    parent: Ints
    voltage_gain: Floats
    impedance: Floats
    transfer: Floats
    gain: Floats
    rows: Ints
    row_node: Ints
    row_weights: Complexes

    @property
    def voltages(self) -> int:
        """The size of `v`."""
        return self.impedance.shape[1]

    @property
    def flows(self) -> int:
        """The size of `s`."""
        return self.impedance.shape[2]

    @property
    def branches(self) -> tuple[Ints, Floats, Floats, Floats]:
        """What the kernels need of the branches."""
        return self.parent, self.voltage_gain, self.impedance, self.transfer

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
        above = np.maximum(self.parent[at], 0)
        output = [
            (row, size * (above if i < voltages else at) + i, self.row_weights[:, i])
            for i in range(size)
        ]
        return Equations(
            by_step(list(matrix), (size * count, size * count), steps).tocsc(),
            by_step(list(inject), (size * count, flows * count), steps),
            by_step(list(output), (len(row), size * count), steps),
            self.rows,
            self.row_node,
        )


@kernel
def _violation(first: int, last: int, quantities: Complexes, bound: Floats, out: Floats) -> None:
    for row in range(first, last):
        quantity, violation = quantities[row], out[row]
        for t in range(len(violation)):
            violation[t] = np.sqrt(quantity[t].real ** 2 + quantity[t].imag ** 2) - bound[row]


@dataclass(frozen=True)
class Losses:
    """The losses of all branches in MW, summed over the steps, as a convex function of the power:

        constant_mw + sum(gradient * power) + sum(resistance * |quantities[row] - centre| ** 2)

    Its value and gradient are exact where the grid was linearised, at the quantities `centre`.
    `row` are currents, each with the `resistance` of its branch in MW per squared quantity.
    """

    row: Ints
    resistance: Floats
    centre: Complexes
    gradient: Floats
    constant_mw: float

    @cached_property
    def positions(self) -> tuple[Ints, Ints]:
        """The row and the step of each entry of `centre`, flattened."""
        steps = self.centre.shape[1]
        return self.row.repeat(steps), np.tile(np.arange(steps), len(self.row))


@dataclass(frozen=True)
class LinearGrid:
    """`quantities = offset + sensitivities @ power`.

    `tree` covers the first nodes. `mesh` covers the rest, whose islands have no tree form.
    `island` gives each node's island.
    """

    tree: Tree
    mesh: Equations | None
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
        return cls(tree, None, node, weights[:, 0], np.full(1, np.inf))

    @property
    def phases(self) -> int:
        return self.tree.flows // 2

    @property
    def input_shape(self) -> tuple[int, int, int]:
        return len(self.island), self.tree.flows, self.offset.shape[1]

    def parts(self) -> list[tuple[slice, Equations]]:
        """The whole grid in sparse form: each part's nodes and equations."""
        split = len(self.tree.parent)
        parts = [(slice(0, split), self.tree.equations())] if split else []
        return parts + ([(slice(split, None), self.mesh)] if self.mesh else [])

    def violation(self, quantities: Complexes, out: Floats | None = None) -> Floats:
        """By how much each limit is violated; negative within it."""
        out = np.empty(quantities.shape) if out is None else out
        in_threads(_violation, len(out), 2 * out.shape[1], quantities, self.bound, out)
        return out
