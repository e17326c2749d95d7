"""Cutting a tree into subtrees and the trunk above them, and dividing the devices likewise."""

from dataclasses import dataclass, replace

import numpy as np

from hadmm_pp.model.arrays import Bools, Ints, take_rows
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.market import Market

TRUNK = -1
_SUBTREES_PER_PART = 3  # at least about this many, so that the parts can be balanced
# A subtree is worth its messages from this share of the largest, or this many nodes and devices.
_SMALLEST_SHARE, _ALWAYS_WORTH = 0.02, 20


def owners(parent: Ints, pinned: Bools, market: Market, parts: int) -> Ints:
    """For each node, the part that gets it, or `TRUNK`. The parts have about equal work.

    Roots stay in the trunk, and so do the `pinned` nodes, whose parents must be roots. A device's
    node goes where its meter's goes.
    """
    owner = np.full(len(parent), TRUNK)
    devices = np.append(market.stores.node, market.inverters.node)
    meters = market.meters.node[np.append(market.stores.meter, market.inverters.meter)]
    work = 1 + np.bincount(devices, minlength=len(parent))
    total, below = work.sum(), np.flatnonzero(parent >= 0)
    for node in below[::-1]:
        work[parent[node]] += work[node]
    largest = total / (parts * _SUBTREES_PER_PART)
    trunk = (work > largest) | (parent < 0) | pinned
    worthwhile = work >= min(_SMALLEST_SHARE * largest, _ALWAYS_WORTH)
    worthwhile[devices[devices != meters]] = False
    heads, load = np.flatnonzero(~trunk & trunk[parent] & worthwhile), np.zeros(parts)
    for head in heads[np.argsort(-work[heads], kind="stable")]:
        owner[head] = load.argmin()
        load[owner[head]] += work[head]
    for node in below[~trunk[parent[below]]]:
        owner[node] = owner[parent[node]]
    return owner


@dataclass(frozen=True)
class MarketPart:
    """The positions of one part's meters and devices in the whole market."""

    meters: Ints
    stores: Ints
    inverters: Ints

    @classmethod
    def of(cls, market: Market, own_nodes: Bools) -> "MarketPart":
        own = own_nodes[market.meters.node]
        return cls(
            *map(np.flatnonzero, (own, own[market.stores.meter], own[market.inverters.meter]))
        )

    def market(self, whole: Market, nodes: Ints) -> Market:
        """With its meters on these nodes. The scales and the islands' power stay the whole's."""
        meters, stores = whole.meters.take(self.meters), whole.stores.take(self.stores)
        inverters = whole.inverters.take(self.inverters)
        store = np.where(inverters.store < 0, -1, np.searchsorted(self.stores, inverters.store))
        items = {"meter": self.meters, "store": self.stores, "curtailment": self.inverters}
        return replace(
            whole,
            connection=whole.connection.take(self.meters) if whole.connection else None,
            premium=whole.premium.take(self.meters) if whole.premium else None,
            costs=tuple(c.take(items[c.on]) if c.on in items else c for c in whole.costs),
            meters=replace(meters, node=np.searchsorted(nodes, meters.node)),
            stores=replace(
                stores,
                meter=self.meters.searchsorted(stores.meter),
                node=nodes.searchsorted(stores.node),
            ),
            inverters=replace(
                inverters,
                meter=self.meters.searchsorted(inverters.meter),
                node=nodes.searchsorted(inverters.node),
                store=store,
            ),
        )

    def dispatch(self, whole: Dispatch) -> Dispatch:
        own = self.inverters
        stores = take_rows(whole.store_mw, self.stores)
        return Dispatch(stores, whole.inverter_mw[own], whole.inverter_mvar[own])

    def put(self, own: Dispatch, whole: Dispatch) -> None:
        """The inverse of `dispatch`."""
        whole.store_mw[self.stores] = own.store_mw
        whole.inverter_mw[self.inverters] = own.inverter_mw
        whole.inverter_mvar[self.inverters] = own.inverter_mvar
