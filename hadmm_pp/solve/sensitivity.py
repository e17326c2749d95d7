"""Products with the grid's sensitivity matrix and with its transpose, never forming it.

They are a backward/forward sweep of the linearised power flow, and its adjoint. Between the pass up
and the pass down, a mesh takes one sparse solve.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hadmm_pp.model.arrays import (
    Complexes,
    Floats,
    Ints,
    allocating_kernel,
    in_threads,
    kernel,
    narrow,
)
from hadmm_pp.model.linear import LinearGrid, State
from hadmm_pp.solve.communicator import ALONE, Communicator

# The tree's parents and its fields for rows; and the offsets of all rows, or none.
_Rows = tuple[Ints, Ints, Ints, Complexes, Floats, Ints, Complexes]


@kernel
def _add_product(
    matrix: Floats, transposed: bool, vector: Floats, out: Floats, first: int, last: int
) -> None:
    """`out += matrix @ vector` at the steps from `first` to `last`, which come last in each."""
    for i in range(len(out)):
        for j in range(len(vector)):
            row, column = (j, i) if transposed else (i, j)
            for t in range(np.uint64(first), np.uint64(last)):
                out[i, t] += matrix[row, column, t] * vector[j, t]


@kernel
def _up(first: int, last: int, parent: Ints, matrix: Floats, transposed: bool, x: Floats) -> None:
    """From the leaves, `parent's x += matrix @ x`."""
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            _add_product(matrix[node], transposed, x[node], x[parent[node]], first, last)


@kernel
def _down(
    first: int,
    last: int,
    parent: Ints,
    matrices: tuple[Floats, Floats],
    transposed: bool,
    x: Floats,
    y: Floats,
) -> None:
    """From the roots, `y += matrices[0] @ parent's y + matrices[1] @ x`."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            _add_product(matrices[0][node], transposed, y[parent[node]], y[node], first, last)
            _add_product(matrices[1][node], transposed, x[node], y[node], first, last)


@kernel
def add_up(first: int, last: int, parent: Ints, values: Floats) -> None:
    """Sum the last row of each node's `values`, such as its metered power, over its subtree."""
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            for t in range(np.uint64(first), np.uint64(last)):
                values[parent[node], -1, t] += values[node, -1, t]


@kernel
def _quantity(rows: _Rows, k: int, s: Floats, v: Floats, out: Complexes) -> None:
    parent, row, row_node, weights, magnitude, magnitude_of, offset = rows
    node, above, voltages = row_node[k], max(parent[row_node[k]], 0), v.shape[1]
    for t in range(len(out)):
        out[t] = offset[row[k], t] if len(offset) else 0j
    if k >= len(weights):
        scale, share = magnitude[k - len(weights)], v[node, magnitude_of[k - len(weights)]]
        for t in range(len(out)):
            out[t] += scale[t] * share[t]
        return
    for i in range(weights.shape[1]):
        state = v[above, i] if i < voltages else s[node, i - voltages]
        for t in range(len(out)):
            weight = weights[k, i, t]
            out[t] += complex(weight.real * state[t], weight.imag * state[t])


@kernel
def _quantities(
    first: int, last: int, rows: _Rows, position: Ints, s: Floats, v: Floats, out: Complexes
) -> None:
    for i in range(first, last):
        if position[i] >= 0:
            _quantity(rows, position[i], s, v, out[i])


@allocating_kernel
def _worst(
    first: int, last: int, rows: _Rows, bound: Floats, s: Floats, v: Floats, worst: Floats
) -> None:
    """Under a bound that is the same at all steps, one square root for each row is enough."""
    quantity, by_step = np.empty(s.shape[2], np.complex128), bound.shape[1] > 1
    for k in range(first, last):
        _quantity(rows, k, s, v, quantity)
        row, most, total = rows[1][k], -np.inf, 0.0
        for t in range(len(quantity)):
            size = quantity[t].real ** 2 + quantity[t].imag ** 2
            if by_step:
                size = np.sqrt(size) - bound[row, t]
            most, total = max(most, size), total + size
        most = most if by_step else np.sqrt(most) - bound[row, 0]
        worst[row] = np.nan if np.isnan(total) else most


class SensitivityOperator:
    """`position` says where each row stands among the tree's rows, or else among the mesh's."""

    def __init__(self, grid: LinearGrid, communicator: Communicator | None = None) -> None:
        self.grid, self._communicator = grid, communicator or ALONE
        self.position = np.empty(len(grid.bound), np.int64)
        self.in_tree = np.zeros(len(grid.bound), bool)
        self.in_tree[grid.tree.rows] = True
        for part in (grid.tree, grid.mesh or grid.tree):
            self.position[part.rows] = np.arange(len(part.rows))

    def _pass(self, function: Callable[..., None], *arrays: object) -> Callable[[], None]:
        tree = self.grid.tree
        steps, cost = tree.transfer.shape[3], tree.flows**2 * len(tree.parent)
        return partial(in_threads, function, steps, cost, tree.parent, *arrays)

    def _rows(self, offset: Complexes) -> _Rows:
        tree = self.grid.tree
        weights = tree.row_weights, tree.magnitude, tree.magnitude_of
        return tree.parent, tree.rows, tree.row_node, *weights, offset

    def state(self, power: Floats, *, overwrite: bool = False) -> State:
        """The state when devices draw `power[node, flow, step]`."""
        tree, mesh, steps = self.grid.tree, self.grid.mesh, power.shape[2]
        s = power if overwrite else np.array(power, float, order="C")
        if tree.has_gains:
            s *= tree.gain
        v, x = np.zeros((len(s), tree.voltages, steps)), np.zeros(0)
        self._communicator.up("power", s, self._pass(_up, tree.transfer, False, s))
        if mesh:
            x = mesh.factors.solve(mesh.inject @ s[mesh.nodes].ravel())
            v[mesh.nodes] = (mesh.voltage @ x).reshape(-1, *v.shape[1:])
        falling = self._pass(_down, (tree.voltage_gain, tree.impedance), False, s, v)
        self._communicator.down("voltage", v, falling)
        return State(s, v, x)

    def _read(self, state: State, rows: Ints | slice, offset: Complexes) -> Complexes:
        mesh, (_, flows, steps) = self.grid.mesh, state.flows.shape
        radial, position = self.in_tree[rows], self.position[rows]
        out = np.empty((len(radial), steps), complex)
        data = self._rows(offset), np.where(radial, position, -1), *state[:2], out
        in_threads(_quantities, len(out), 3 * flows * steps, *data)
        if mesh:
            change = (mesh.output @ state.mesh).reshape(-1, steps)[position[~radial]]
            out[~radial] = change + offset[mesh.rows[position[~radial]]] if len(offset) else change
        return out

    def quantities_in(self, state: State, rows: Ints | slice = slice(None)) -> Complexes:
        """The constrained quantities of some rows, at every step."""
        return self._read(state, rows, self.grid.offset)

    def quantities(self, power: Floats) -> Complexes:
        """All constrained quantities when devices draw `power[node, flow, step]`."""
        return self.quantities_in(self.state(power))

    def change(self, power: Floats) -> Complexes:
        """How much that power moves the constrained quantities."""
        return self._read(self.state(power), slice(None), self.grid.offset[:0])

    def worst(self, state: State) -> Floats:
        """Each row's largest violation at any step."""
        grid, worst = self.grid, np.empty(len(self.grid.bound))
        data = self._rows(grid.offset), narrow(grid.bound), *state[:2], worst
        in_threads(_worst, len(grid.tree.rows), 3 * state.flows[0].size, *data)
        if grid.mesh:
            rows = grid.mesh.rows
            worst[rows] = (abs(self.quantities_in(state, rows)) - grid.bound[rows]).max(axis=1)
        return worst

    def prices(
        self,
        row: Ints,
        step: Ints,
        dual: Complexes,
        slopes: tuple[Floats, Floats | float] | None = None,
    ) -> Floats:
        """The gradient of `sum(real(conj(dual) * quantities[row, step]))` by the power.

        `slopes` are those of a further term, by the tree's flows and by the mesh's state. They are
        overwritten.
        """
        tree, mesh, radial = self.grid.tree, self.grid.mesh, self.in_tree[row]
        price, by_mesh = slopes or (np.zeros(self.grid.input_shape), 0.0)
        steps = price.shape[2]
        value = np.zeros((len(price), tree.voltages, steps))
        position, at = self.position[row[radial]], step[radial]
        node = tree.row_node[position]
        seeds = (dual[radial, None].conj() * tree.weights_at(position, at)).real
        np.add.at(
            value.transpose(0, 2, 1), (tree.parent[node].clip(0), at), seeds[:, : tree.voltages]
        )
        np.add.at(price.transpose(0, 2, 1), (node, at), seeds[:, tree.voltages :])
        rising = self._pass(_up, tree.voltage_gain, True, value)
        self._communicator.up("value of voltage", value, rising)
        if mesh:
            output = mesh.output[self.position[row[~radial]] * steps + step[~radial]]
            by_mesh += (dual[~radial].conj() @ output).real
            adjoint = mesh.factors.solve(by_mesh + value[mesh.nodes].ravel() @ mesh.voltage, "T")
            price[mesh.nodes] += (adjoint @ mesh.inject).reshape(-1, *price.shape[1:])
        falling = self._pass(_down, (tree.transfer, tree.impedance), True, value, price)
        self._communicator.down("price", price, falling)
        if tree.has_gains:
            price *= tree.gain
        return price
