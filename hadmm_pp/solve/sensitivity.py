"""Products with the grid's sensitivity matrix and with its transpose, never forming it."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from hadmm_pp.model.arrays import Complexes, Floats, Ints, in_threads, kernel
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.solve.communicator import Communicator


@kernel
def _gather(first: int, last: int, parent: Ints, link: Floats, power: Floats) -> None:
    for node in range(len(parent) - 1, -1, -1):
        above = parent[node]
        if above >= 0:
            for i in range(2):
                by_p, by_q = link[node, 3 + 2 * i, first:last], link[node, 4 + 2 * i, first:last]
                p, q = power[node, 0, first:last], power[node, 1, first:last]
                total = power[above, i, first:last]
                for t in range(last - first):
                    total[t] += by_p[t] * p[t] + by_q[t] * q[t]


@kernel
def _spread(first: int, last: int, parent: Ints, link: Floats, power: Floats, v: Floats) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            for t in range(first, last):
                v[node, t] = (
                    link[node, 0, t] * v[parent[node], t]
                    + link[node, 1, t] * power[node, 0, t]
                    + link[node, 2, t] * power[node, 1, t]
                )


@kernel
def _read(
    first: int,
    last: int,
    rows: tuple[Ints, Ints, Ints, Complexes],
    power: Floats,
    v: Floats,
    quantities: Complexes,
) -> None:
    parent, row, row_node, weights = rows
    for k in range(first, last):
        node, above = row_node[k], max(parent[row_node[k]], 0)
        for t in range(quantities.shape[1]):
            quantities[row[k], t] = (
                weights[k, 0, t] * v[above, t]
                + weights[k, 1, t] * power[node, 0, t]
                + weights[k, 2, t] * power[node, 1, t]
            )


@kernel
def _gather_value(first: int, last: int, parent: Ints, link: Floats, value: Floats) -> None:
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            for t in range(first, last):
                value[parent[node], t] += link[node, 0, t] * value[node, t]


@kernel
def _spread_price(
    first: int, last: int, parent: Ints, link: Floats, value: Floats, price: Floats
) -> None:
    for node in range(len(parent)):
        above = parent[node]
        if above >= 0:
            for j in range(2):
                for t in range(first, last):
                    price[node, j, t] += (
                        link[node, 1 + j, t] * value[node, t]
                        + link[node, 3 + j, t] * price[above, 0, t]
                        + link[node, 5 + j, t] * price[above, 1, t]
                    )


class SensitivityOperator:
    """On a tree each product is one pass up and one down; on a mesh, one sparse solve."""

    def __init__(self, grid: LinearGrid, link: Communicator | None = None) -> None:
        self.grid, self._link = grid, link or Communicator()
        self.split = len(grid.tree.parent)
        # Where each row of the quantities stands among its own part's rows.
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
        steps = tree.link.shape[2]
        return partial(in_threads, function, steps, 3 * self.split, tree.parent, tree.link, *arrays)

    @cached_property
    def _scratch(self) -> tuple[Floats, Floats]:
        gain = self.grid.tree.gain
        return np.empty_like(gain), np.zeros((self.split, gain.shape[2]))

    def quantities(self, power: Floats, out: Complexes | None = None) -> Complexes:
        """The quantities when devices draw `power[node, P or Q, step]`."""
        quantities = self.change(power, out)
        quantities += self.grid.offset
        return quantities

    def change(self, power: Floats, out: Complexes | None = None) -> Complexes:
        """How much that power moves the quantities."""
        tree, mesh, steps = self.grid.tree, self.grid.mesh, power.shape[2]
        change = np.empty_like(self.grid.offset) if out is None else out
        subtree, v = self._scratch
        np.multiply(tree.gain, power[: self.split], out=subtree)
        self._link.up("power", subtree, self._pass(_gather, subtree))
        self._link.down("voltage", v, self._pass(_spread, subtree, v))
        rows = (tree.parent, tree.rows, tree.row_node, tree.row_weights)
        in_threads(_read, len(tree.rows), 5 * steps, rows, subtree, v, change)
        if mesh:
            state = self._jacobian.solve(mesh.inject @ power[self.split :].ravel())
            change[mesh.rows] = (mesh.output @ state).reshape(-1, steps)
        return change

    def prices(self, row: Ints, step: Ints, dual: Complexes) -> Floats:
        """The gradient of `sum(real(conj(dual) * quantities[row, step]))` by the power."""
        tree, mesh, steps = self.grid.tree, self.grid.mesh, self.grid.offset.shape[1]
        prices = np.zeros((len(self.grid.island), 2, steps))
        value, price = np.zeros((self.split, steps)), prices[: self.split]
        radial = self.in_tree[row]
        k, t = self.position[row[radial]], step[radial]
        node, pull = tree.row_node[k], (dual[radial, None].conj() * tree.row_weights[k, :, t]).real
        np.add.at(value, (np.maximum(tree.parent[node], 0), t), pull[:, 0])
        np.add.at(price, (node[:, None], np.arange(2), t[:, None]), pull[:, 1:])
        self._link.up("value of voltage", value, self._pass(_gather_value, value))
        self._link.down("price", price, self._pass(_spread_price, value, price))
        price *= tree.gain
        if mesh:
            output = mesh.output[self.position[row[~radial]] * steps + step[~radial]]
            adjoint = self._jacobian.solve((dual[~radial].conj() @ output).real.copy(), "T")
            prices[self.split :] = (adjoint @ mesh.inject).reshape(-1, 2, steps)
        return prices
