"""The prosumers' side of `sharing` on a grid.

A copy must equal its original, and a meter's own block the sum of its devices. Each is one more
shared sum, held at zero and priced like the grid's, but it never leaves the prosumer.
"""

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Floats
from hadmm_pp.solve.prox.blocks import Blocks, Coupling


def _matrices(coupling: Coupling, inputs: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """From the blocks to the grid's input, and to the sums that are held at zero."""
    count = len(coupling.original)
    block, phase = np.nonzero(coupling.shares * (coupling.flow >= 0)[:, None])
    entries = (coupling.shares[block, phase], (coupling.flow[block] + phase, block))
    summed, each = np.flatnonzero(coupling.meter >= 0), sparse.eye_array(count, format="csr")
    sums = (coupling.sign[summed], (coupling.meter[summed], summed))
    copy = np.flatnonzero(coupling.original != np.arange(count))
    inner = [
        sparse.csr_array(sums, (coupling.meter.max(initial=-1) + 1, count)),
        each[coupling.original[copy]] - each[copy],
    ]
    return sparse.csr_array(entries, (inputs, count)), sparse.vstack(inner, "csr")


class Prosumers:
    """Blocks that step from their own last power, at the price of their reference signals."""

    def __init__(self, blocks: Blocks, input_shape: tuple[int, int, int], rho: float) -> None:
        self.blocks, self._shape = blocks, input_shape
        nodes, flows, steps = input_shape
        self._outer, self._inner = _matrices(blocks.coupling, nodes * flows)
        self._outer_back, self._inner_back = self._outer.T.tocsr(), self._inner.T.tocsr()
        self.node_size = self.by_node(blocks.size_mw * np.ones(steps))
        self._reach = abs(self._inner) @ blocks.size_mw
        self._price, self._marked_price, self._rho = np.zeros((3, len(self._reach), steps))
        self._rho[:] = self._first_rho = rho
        self._marked = blocks.x.copy()

    def by_node(self, values: Floats) -> Floats:
        """Sum the blocks' values into `[node, flow, step]`."""
        return (self._outer @ values).reshape(self._shape)

    def _by_block(self, by_node: Floats) -> Floats:
        return self._outer_back @ by_node.reshape(-1, by_node.shape[2])

    def prox(self, signal: Floats) -> None:
        """Every block's proximal step, at its node's signal and that of the sums it is part of."""
        blocks = self.blocks
        blocks.y[:] = self._by_block(signal)
        if len(self._reach):
            change = self._rho / self._reach * self.mismatch_mw()
            self._price += change
            blocks.y += self._inner_back @ (self._price + change)
        blocks.z[:] = blocks.x
        blocks.prox()

    def mismatch_mw(self) -> Floats:
        """The sums that are to be zero."""
        return self._inner @ self.blocks.x

    def moved(self) -> Floats:
        """Each block's squared movement since `set_rho`, over its size."""
        return (self.blocks.x - self._marked) ** 2 / self.blocks.size_mw

    def inner_movement(self, moved: Floats) -> tuple[Floats, Floats, Floats]:
        """The inner sums' rho, and the squared movements of their prices and of their blocks."""
        price = (self._price - self._marked_price) ** 2
        return self._rho, price, abs(self._inner) @ moved / self._reach

    def set_rho(self, node_rho: Floats) -> None:
        """Set each block's rho from those of its sums, and measure movements from here."""
        blocks = self.blocks
        rho = self._by_block(node_rho) + abs(self._inner_back) @ self._rho
        active, reactive = np.split(rho[blocks.inverters], 2)
        active[:] = reactive[:] = np.maximum(active, reactive)  # their step takes one for both
        blocks.rho[:] = np.where(rho > 0, rho, self._first_rho) / blocks.size_mw
        self._marked[:], self._marked_price[:] = blocks.x, self._price
