"""The ways in which customers can move their power, and the grid's power flow when they do."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.cases.added_storage import AddedStorage
from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.pandapower.network import Network
from hadmm_pp.grid.phases import ALL
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.arrays import Bools, Floats, Ints, sum_by
from hadmm_pp.model.devices import phase_shares
from hadmm_pp.study.envelopes.customers import Customers

BATCH = 96  # the columns of one power flow or one adjoint product
_AREA_NODES = 150
_SUN_LEVELS = 4
_SLOTS = 8


def _areas(network: Network) -> Ints:
    """A label for each node: its grid between transformers, cut up depth first if that is large."""
    count, shape = network.nodes, network.topology
    start, end = shape.ends[~np.isin(network.model.branch_table, ("trafo", "trafo3w"))].T
    lines = sparse.csr_array((np.ones(len(start)), (start, end)), (count, count))
    level = csgraph.connected_components(lines, directed=False)[1]
    below = (np.ones(count), (shape.parent + 1, 1 + np.arange(count)))
    order = csgraph.depth_first_order(sparse.csr_array(below, (count + 1,) * 2), 0)[0][1:] - 1
    rank = pd.Series(order, order).groupby(level[order]).cumcount().sort_index().to_numpy()
    return np.unique(level * count + rank // _AREA_NODES, return_inverse=True)[1]


def _keys(case: Case, customers: Customers) -> Ints:
    """For each store and then each inverter: `_SLOTS` times its customer, plus its slot.

    That is its phase or 3 for all, and 4 more in delta, where it acts at a leaf of the linear grid.
    """
    market, (meter, node, phase) = case.fleet.market, _of_devices(case, "meter", "node", "phase")
    slot = phase % 4 + 4 * (node != market.meters.node[meter]) if case.network.phases > 1 else 3
    return _SLOTS * customers.of_meter[meter] + slot


def _of_devices(case: Case, *fields: str) -> list[Ints]:
    market = case.fleet.market
    return [np.append(getattr(market.stores, f), getattr(market.inverters, f)) for f in fields]


def batches(case: Case, customers: Customers) -> list[Ints]:
    """Sets of steps. Where the sun can change a main port, each has steps of like generation."""
    market, keys = case.fleet.market, np.unique(_keys(case, customers))
    steps, count = np.arange(market.steps), -(-market.steps // BATCH)
    if len(np.unique(keys // _SLOTS)) < len(keys):
        steps = np.argsort(market.inverters.max_mw.sum(axis=0), kind="stable")
        count = min(max(count, _SUN_LEVELS), market.steps)
    return [np.sort(part) for part in np.array_split(steps, count)]


class Coordinates:
    """A port is the devices of one customer on one phase, and has one coordinate, in MW.

    A customer's main port is its largest. That coordinate is the customer's power, which its
    envelope bounds, from the power nearest to zero that it can have. The coordinate of another port
    moves power there from the main one, within its devices' range. That covers all that the
    customer can do, and a little more. Without `enveloped` no port is a main one, which covers
    exactly what the devices can do by themselves. Steps are named by their position among those
    given.

    Attributes:
        buses: Those that get an envelope.
        cap: That of their `Customers`, flattened to two axes, like the `floors`.
        common: `[corner, port]`, where a port is at its highest in the common corners: all import
            or all export, and by phase also one phase against the other two.
        area: A label for each node, which neighbours share.
        group: A label for each port, which those of one area and the same phases share.
        to_input: Turns coordinates into the flattened `[node, flow]` of a linear grid.
        to_ranges: What the limits add to `ranges`.
    """

    def __init__(
        self, case: Case, customers: Customers, steps: Ints, enveloped: bool = True
    ) -> None:
        market, network = case.fleet.market, case.network
        keys, device, port = np.unique(_keys(case, customers), True, True)
        customer, slot = np.divmod(keys, _SLOTS)
        phase, every, bus = (
            np.where(slot % 4 == 3, ALL, slot % 4),
            np.arange(len(keys)),
            customers.buses[customer],
        )
        low, high = self._device_mw = [
            sum_by(
                port,
                np.vstack([getattr(d, end)[:, steps] for d in (market.stores, market.inverters)]),
                len(keys),
            )
            for end in ("min_mw", "max_mw")
        ]
        size = pd.Series((high - low).mean(axis=1))
        main_of = size.groupby(customer).transform("idxmax").to_numpy() if enveloped else every
        is_main, others = (main_of == every) & enveloped, np.flatnonzero(main_of != every)
        moved = (np.ones(len(others)), (main_of[others], others))
        self._to_main = sparse.csr_array(moved, (len(keys),) * 2)
        self._to_power = sparse.eye_array(len(keys)) - self._to_main
        imports, exports = narrowest = customers.nearest_zero[:, customer[:, None], steps]
        self._own_ranges = np.concatenate(np.where(is_main[:, None], -narrowest, [high, -low]))
        self._at_zero_mw = (
            imports - exports - customers.base_mw[customer[:, None], steps]
        ) * is_main[:, None]

        limited, place = np.unique(customer, return_inverse=True)
        self.buses: Ints = customers.buses[limited]
        entries = np.ones(is_main.sum()), (every[is_main], place[is_main])
        by_bus = sparse.csr_array(entries, (len(keys), len(limited)))
        self.to_ranges = sparse.csr_array(sparse.block_diag([by_bus, by_bus]))
        self.cap, *self.floors = (
            np.concatenate(table[:, limited[:, None], steps])
            for table in (customers.cap, *customers.floors)
        )

        node = network.node_of_bus.loc[bus].to_numpy(np.int64)
        shares = phase_shares(phase, network.phases)
        at, on = np.nonzero(shares)
        flow = 2 * network.phases * _of_devices(case, "node")[0][device[at]] + on
        shape = (2 * network.phases * len(network.circuit.reduced.node), len(keys))
        self.to_input = sparse.csr_array((shares[at, on], (flow, at)), shape) @ self._to_power
        with_phase = np.vstack([np.ones(len(keys), bool), shares.T > 0])
        self.common: Bools = np.unique(np.vstack([with_phase, ~with_phase]), axis=0)
        self.area = _areas(network)
        kind = (_SLOTS * self.area[node] + slot) * _SLOTS + slot[main_of]
        self.group: Ints = np.unique(kind, return_inverse=True)[1]

        self._idle, self._added = (
            case.fleet.series.window(steps),
            AddedStorage(case, bus, phase, delta=slot > 3),
        )
        self.powerflow = self._added.powerflow

    def ranges(self, limits: Floats, steps: Ints) -> Floats:
        """How far each coordinate can rise from zero, and then how far it can fall."""
        return self.to_ranges @ limits + self._own_ranges[:, steps]

    @property
    def moves_between_phases(self) -> bool:
        return self._to_main.nnz > 0

    def reachable(self, steps: Ints, coordinates: Floats) -> Floats:
        """These, with other ports taking what a main one cannot. A customer's power stays."""
        low, high = (end[:, steps] for end in self._device_mw)
        power = self._power_mw(steps, coordinates)
        excess = self._to_main.T @ (power - np.clip(power, low, high))
        room = np.where(excess > 0, high - power, power - low)
        total = self._to_main.T @ (self._to_main @ room)
        return coordinates + excess * room / np.maximum(total, 1e-12)

    def _power_mw(self, steps: Ints, coordinates: Floats) -> Floats:
        return self._to_power @ coordinates + self._at_zero_mw[:, steps]

    def series(self, steps: Ints, coordinates: Floats) -> NetSeries:
        """The net at some steps, which may repeat, with a column of coordinates for each."""
        return self._added.series(self._idle.window(steps), self._power_mw(steps, coordinates))

    def flows(self, steps: Ints, coordinates: Floats) -> Flows:
        return self.powerflow.solve(self.series(steps, coordinates))


def corner(upper: Bools, ranges: Floats) -> Floats:
    """The coordinates `[port, column]` at their highest where `upper` is set, else lowest."""
    rise, fall = np.split(ranges, 2)
    return np.where(upper, rise, -fall)
