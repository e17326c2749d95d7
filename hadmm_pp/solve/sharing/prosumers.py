"""The prosumers' side of `sharing` on a grid.

Where devices share a meter or an inverter, the term that they feed must equal their sum. That is
one more shared sum, held at zero and priced like the grid's, but it never leaves the prosumer.
"""

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.problem import Market
from hadmm_pp.solve.prox.blocks import Terms


class Sharers(Terms):
    """Terms that step from their own last power, at the price of their reference signals."""

    def __init__(self, market: Market, nodes: int, pace: float) -> None:
        super().__init__(market, nodes)
        (count, steps), slots = self.power.shape, len(self._slot_price)
        feeds = sparse.csr_array((np.ones(count), (self.feeds, np.arange(count))), (slots, count))
        fed = np.unique(self.feeds[self.feeds < self._node_slots.start])
        self._outer = feeds[self._node_slots]
        self._inner = feeds[fed] - sparse.eye_array(count, format="csr")[self.stores.stop + fed]
        self._outer_back, self._inner_back = self._outer.T.tocsr(), self._inner.T.tocsr()
        self.node_size = self.by_node(self.size_mw * np.ones(steps))
        self._reach = abs(self._inner) @ self.size_mw
        self._inner_price, self._inner_marked, self._inner_pace = np.zeros((3, len(fed), steps))
        self._inner_pace[:] = self._first_pace = pace
        self._marked = self.power.copy()

    def by_node(self, values: Floats) -> Floats:
        """Sum the terms' values into `[node, P or Q, step]`."""
        return (self._outer @ values).reshape(self.node_price.shape)

    def _by_term(self, by_node: Floats) -> Floats:
        return self._outer_back @ by_node.reshape(-1, by_node.shape[2])

    def follow(self, signal: Floats) -> None:
        """Every term's proximal step, at its node's signal and that of the sums it is part of."""
        self.price[:] = self._by_term(signal)
        if len(self._reach):
            change = self._inner_pace / self._reach * (self._inner @ self.power)
            self._inner_price += change
            self.price += self._inner_back @ (self._inner_price + change)
        self.agreed[:] = self.power
        self.step()

    def moved(self) -> Floats:
        """Each term's squared movement since `weigh`, over its size."""
        return (self.power - self._marked) ** 2 / self.size_mw

    def inner_movement(self, moved: Floats) -> tuple[Floats, Floats, Floats]:
        """The inner sums' paces, and the squared movements of their prices and of their terms."""
        price = (self._inner_price - self._inner_marked) ** 2
        return self._inner_pace, price, abs(self._inner) @ moved / self._reach

    def weigh(self, node_pace: Floats) -> None:
        """Set each stiffness from the paces of a term's sums, and measure movements from here."""
        pace = self._by_term(node_pace) + abs(self._inner_back) @ self._inner_pace
        active, reactive = np.split(pace[self.inverters], 2)
        active[:] = reactive[:] = np.maximum(active, reactive)  # their step takes one for both
        self.stiffness[:] = np.where(pace > 0, pace, self._first_pace) / self.size_mw
        self._marked[:], self._inner_marked[:] = self.power, self._inner_price
