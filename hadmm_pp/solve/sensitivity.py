"""Products with the grid's sensitivity matrix and with its transpose, never forming it.

On a tree they are a backward/forward sweep of the linearised power flow, and its adjoint.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from hadmm_pp.model.arrays import Complexes, Floats, Ints, in_threads, kernel
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.solve.communicator import Communicator

_Branches = tuple[Ints, Floats, Floats, Floats]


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
def _flows_up(first: int, last: int, branches: _Branches, s: Floats) -> None:
    parent, _, _, transfer = branches
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            _add_product(transfer[node], False, s[node], s[parent[node]], first, last)


@kernel
def _voltages_down(first: int, last: int, branches: _Branches, s: Floats, v: Floats) -> None:
    parent, voltage_gain, impedance, _ = branches
    for node in range(len(parent)):
        if parent[node] >= 0:
            v[node, :, first:last] = 0.0
            _add_product(voltage_gain[node], False, v[parent[node]], v[node], first, last)
            _add_product(impedance[node], False, s[node], v[node], first, last)


@kernel
def _quantities(
    first: int,
    last: int,
    rows: tuple[Ints, Ints, Ints, Complexes],
    s: Floats,
    v: Floats,
    change: Complexes,
) -> None:
    parent, row, row_node, weights = rows
    voltages = v.shape[1]
    for k in range(first, last):
        node, above, out = row_node[k], max(parent[row_node[k]], 0), change[row[k]]
        out[:] = 0.0
        for i in range(weights.shape[1]):
            state = v[above, i] if i < voltages else s[node, i - voltages]
            for t in range(len(out)):
                weight = weights[k, i, t]
                out[t] += complex(weight.real * state[t], weight.imag * state[t])


@kernel
def _seed_adjoint(
    rows: tuple[Ints, Ints, Complexes],
    duals: tuple[Ints, Ints, Complexes],
    value: Floats,
    price: Floats,
) -> None:
    """Add the gradient of each dual's quantity, by the parent's voltages and by the flows."""
    (parent, row_node, weights), (position, step, dual), voltages = rows, duals, value.shape[1]
    for k in range(len(dual)):
        node, t = row_node[position[k]], step[k]
        for i in range(weights.shape[1]):
            gradient = (dual[k].conjugate() * weights[position[k], i, t]).real
            if i < voltages:
                value[max(parent[node], 0), i, t] += gradient
            else:
                price[node, i - voltages, t] += gradient


@kernel
def _values_up(first: int, last: int, branches: _Branches, value: Floats) -> None:
    parent, voltage_gain, _, _ = branches
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            _add_product(voltage_gain[node], True, value[node], value[parent[node]], first, last)


@kernel
def _prices_down(first: int, last: int, branches: _Branches, value: Floats, price: Floats) -> None:
    parent, _, impedance, transfer = branches
    for node in range(len(parent)):
        if parent[node] >= 0:
            _add_product(impedance[node], True, value[node], price[node], first, last)
            _add_product(transfer[node], True, price[parent[node]], price[node], first, last)


class SensitivityOperator:
    """On a tree each product is one pass up and one down; on a mesh, one sparse solve."""

    def __init__(self, grid: LinearGrid, communicator: Communicator | None = None) -> None:
        self.grid, self._communicator = grid, communicator or Communicator()
        self.split = len(grid.tree.parent)
        # Where each row of the constrained quantities stands among its own part's rows.
        self.position = np.empty(len(grid.bound), np.int64)
        self.in_tree = np.zeros(len(grid.bound), bool)
        self.in_tree[grid.tree.rows] = True
        for part in (grid.tree, grid.mesh or grid.tree):
            self.position[part.rows] = np.arange(len(part.rows))

    @cached_property
    def _jacobian(self) -> SuperLU:
        assert self.grid.mesh
        return splu(self.grid.mesh.matrix)

    def _pass(self, function: Callable[..., None], *arrays: Floats) -> Callable[[], None]:
        tree = self.grid.tree
        steps, cost = tree.gain.shape[2], tree.flows**2 * self.split
        return partial(in_threads, function, steps, cost, tree.branches, *arrays)

    @cached_property
    def _scratch(self) -> tuple[Floats, Floats]:
        tree = self.grid.tree
        return np.empty_like(tree.gain), np.zeros((self.split, tree.voltages, tree.gain.shape[2]))

    def quantities(self, power: Floats, out: Complexes | None = None) -> Complexes:
        """The constrained quantities when devices draw `power[node, flow, step]`."""
        quantities = self.change(power, out)
        quantities += self.grid.offset
        return quantities

    def change(self, power: Floats, out: Complexes | None = None) -> Complexes:
        """How much that power moves the constrained quantities."""
        tree, mesh, steps = self.grid.tree, self.grid.mesh, power.shape[2]
        change = np.empty_like(self.grid.offset) if out is None else out
        s, v = self._scratch
        np.multiply(tree.gain, power[: self.split], out=s)
        self._communicator.up("power", s, self._pass(_flows_up, s))
        self._communicator.down("voltage", v, self._pass(_voltages_down, s, v))
        rows = (tree.parent, tree.rows, tree.row_node, tree.row_weights)
        in_threads(_quantities, len(tree.rows), 3 * tree.flows * steps, rows, s, v, change)
        if mesh:
            state = self._jacobian.solve(mesh.inject @ power[self.split :].ravel())
            change[mesh.rows] = (mesh.output @ state).reshape(-1, steps)
        return change

    def prices(self, row: Ints, step: Ints, dual: Complexes) -> Floats:
        """The gradient of `sum(real(conj(dual) * quantities[row, step]))` by the power."""
        tree, mesh, prices = self.grid.tree, self.grid.mesh, np.zeros(self.grid.input_shape)
        steps, radial = prices.shape[2], self.in_tree[row]
        value, price = np.zeros((self.split, tree.voltages, steps)), prices[: self.split]
        duals = (self.position[row[radial]], step[radial].astype(np.int64), dual[radial] + 0j)
        _seed_adjoint((tree.parent, tree.row_node, tree.row_weights), duals, value, price)
        self._communicator.up("value of voltage", value, self._pass(_values_up, value))
        self._communicator.down("price", price, self._pass(_prices_down, value, price))
        price *= tree.gain
        if mesh:
            output = mesh.output[self.position[row[~radial]] * steps + step[~radial]]
            adjoint = self._jacobian.solve((dual[~radial].conj() @ output).real.copy(), "T")
            prices[self.split :] = (adjoint @ mesh.inject).reshape(-1, tree.flows, steps)
        return prices
