"""The grid, linearised at each step.

Its input is `power[node, 0 or 1, step]`, the devices' consumption in MW and Mvar. Its outputs are
*quantities* `[row, step]`: a row for each node's voltage, then one for each branch's current.
Readings are complex and every limit is a disc, `|reading| <= radius`. A voltage is measured from
the middle of its band in pu. A current keeps its active and reactive parts, so its curved limit
stays curved, and is scaled so that one tolerance serves both kinds.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Complexes, Floats, Ints, in_threads, kernel

TOLERANCE = 1e-4  # by how much a reading may pass its limit: 1e-4 pu, or 0.1 % loading
PERCENT = 1e-3  # one percent of loading, as a reading


@dataclass(frozen=True)
class Equations:
    """A linear grid in sparse form: `matrix @ state = inject @ power`, `output @ state` read.

    Vectors are flattened `[item, step]` arrays. `rows` are the quantities that `output` gives,
    and `row_node` a node at each, counted within this part of the grid.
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

    Parents come before children, and a root's parent is -1. With `v` a node's change of voltage
    and `s` the P and Q of its whole subtree:

        s = gain * power + sum over children of (transfer @ child's s)
        v = follow * parent's v + drop @ s
        reading = row_weights @ (parent's v, s), at the row's node

    `link[node, :, step]` holds `follow`, `drop` (2) and `transfer` (2 by 2, by rows). `gain` is 1
    except at voltage-dependent loads.
    """

    parent: Ints
    link: Floats
    gain: Floats
    rows: Ints
    row_node: Ints
    row_weights: Complexes

    def equations(self) -> Equations:
        """The same model in sparse form, with the states `(v, P, Q)` at each node."""
        count, _, steps = self.link.shape
        node, state = np.arange(count), np.arange(3 * count)
        child = np.flatnonzero(self.parent >= 0)
        above, link = self.parent[child], -self.link[child]
        matrix = [(state, state, np.ones(1)), (3 * child, 3 * above, link[:, 0])]
        inject = []
        for i in (0, 1):
            inject.append((3 * node + 1 + i, 2 * node + i, self.gain[:, i]))
            matrix.append((3 * child, 3 * child + 1 + i, link[:, 1 + i]))
            for j in (0, 1):
                matrix.append((3 * above + 1 + i, 3 * child + 1 + j, link[:, 3 + 2 * i + j]))
        row, at = np.arange(len(self.rows)), self.row_node
        read = (3 * np.maximum(self.parent[at], 0), 3 * at + 1, 3 * at + 2)
        output = [(row, read[i], self.row_weights[:, i]) for i in range(3)]
        return Equations(
            by_step(list(matrix), (3 * count, 3 * count), steps).tocsc(),
            by_step(list(inject), (3 * count, 2 * count), steps),
            by_step(list(output), (len(row), 3 * count), steps),
            self.rows,
            self.row_node,
        )


@kernel
def _excess(first: int, last: int, quantities: Complexes, radius: Floats, excess: Floats) -> None:
    for row in range(first, last):
        reading, out = quantities[row], excess[row]
        for t in range(len(out)):
            out[t] = np.sqrt(reading[t].real ** 2 + reading[t].imag ** 2) - radius[row]


@dataclass(frozen=True)
class LinearGrid:
    """`quantities = offset + sensitivity(power)`.

    `tree` covers the first nodes. `mesh` covers the rest, whose islands have no tree form.
    `island` gives each node's island.
    """

    tree: Tree
    mesh: Equations | None
    island: Ints
    offset: Complexes
    bound: Floats

    def parts(self) -> list[tuple[slice, Equations]]:
        """The whole grid in sparse form: each part's nodes and equations."""
        split = len(self.tree.parent)
        parts = [(slice(0, split), self.tree.equations())] if split else []
        return parts + ([(slice(split, None), self.mesh)] if self.mesh else [])

    def violation(self, quantities: Complexes, out: Floats | None = None) -> Floats:
        """By how much each reading passes its limit; negative within it."""
        excess = np.empty(quantities.shape) if out is None else out
        in_threads(_excess, len(excess), 2 * excess.shape[1], quantities, self.bound, excess)
        return excess
