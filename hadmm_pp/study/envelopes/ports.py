"""The ways in which customers can move their power, and the grid's power flow when they do."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.engine.added_storage import AddedStorage
from hadmm_pp.engine.case import Case
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import ALL
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.grid.series import Series
from hadmm_pp.model.arrays import Bools, Floats, Ints, sum_by
from hadmm_pp.model.devices import phase_shares

BATCH = 96  # the columns of one power flow or one adjoint product
_AREA_NODES = 150
_SUN_LEVELS = 4


def _areas(network: Network) -> Ints:
    """A label for each node: its grid between transformers, cut up depth first if that is large."""
    count, shape = network.nodes, network.topology
    start, end = shape.ends[~np.isin(network.circuit.branch_table, ("trafo", "trafo3w"))].T
    lines = sparse.csr_array((np.ones(len(start)), (start, end)), (count, count))
    level = csgraph.connected_components(lines, directed=False)[1]
    below = (np.ones(count), (shape.parent + 1, 1 + np.arange(count)))
    order = csgraph.depth_first_order(sparse.csr_array(below, (count + 1,) * 2), 0)[0][1:] - 1
    rank = pd.Series(order, order).groupby(level[order]).cumcount().sort_index().to_numpy()
    return np.unique(level * count + rank // _AREA_NODES, return_inverse=True)[1]


def _keys(case: Case) -> Ints:
    """For each store and then each inverter: 4 times its meter, plus its phase or 3 for all."""
    stores, inverters = case.fleet.market.stores, case.fleet.market.inverters
    slot = np.append(stores.phase, inverters.phase) % 4 if case.network.phases > 1 else 3
    return 4 * np.append(stores.meter, inverters.meter) + slot


def batches(case: Case) -> list[Ints]:
    """Sets of steps for `Ports`. Where the sun can change a main port, those of like generation."""
    market, keys = case.fleet.market, np.unique(_keys(case))
    steps, count = np.arange(market.steps), -(-market.steps // BATCH)
    if len(np.unique(keys // 4)) < len(keys):
        steps = np.argsort(market.inverters.max_mw.sum(axis=0), kind="stable")
        count = min(max(count, _SUN_LEVELS), market.steps)
    return [np.sort(part) for part in np.array_split(steps, count)]


class Ports:
    """A port is the devices of one meter on one phase, and has one coordinate, in MW.

    A meter's main port is its largest. That coordinate is the meter's power, which its envelope
    bounds. The coordinate of another port moves power there from the main one, within its devices'
    range. That covers all that the customer can do, and a little more. Steps are named by their
    position among those given.

    Attributes:
        buses: Those that get an envelope.
        cap: `[import or export, bus, step]`, flattened to two axes: the most that it could use.
        floors: The same for the least that it needs: with its stores idle, and with their help.
        common: `[corner, port]`, where a port is at its highest in the common corners: all import
            or all export, and by phase also one phase against the other two.
        area: A label for each node, which neighbours share.
        group: A label for each port, which those of one area and the same phases share.
        to_input: Turns coordinates into the flattened `[node, flow]` of a linear grid.
        to_ranges: What the limits add to `ranges`.
    """

    def __init__(self, case: Case, steps: Ints) -> None:
        market, network = case.fleet.market, case.network
        stores, inverters, count = market.stores, market.inverters, len(market.meters)
        keys, port = np.unique(_keys(case), return_inverse=True)
        base = market.meters.base_mw[:, steps]
        lows, highs = (
            [getattr(d, end)[:, steps] for d in (stores, inverters)] for end in ("min_mw", "max_mw")
        )
        meter, slot = np.divmod(keys, 4)
        phase, every = np.where(slot == 3, ALL, slot), np.arange(len(keys))
        low, high = (sum_by(port, np.concatenate(ends), len(keys)) for ends in (lows, highs))
        main_of = pd.Series((high - low).mean(axis=1)).groupby(meter).transform("idxmax").to_numpy()
        main, others = np.flatnonzero(main_of == every), np.flatnonzero(main_of != every)
        low[main] = high[main] = 0.0
        self._own_ranges = np.concatenate([high, -low])
        self._base_mw = base[meter] * (main_of == every)[:, None]
        moved = (np.ones(len(others)), (main_of[others], others))
        self._to_power = sparse.eye_array(len(keys)) - sparse.csr_array(moved, (len(keys),) * 2)

        bus = case.fleet.prosumers.table.bus.to_numpy(np.int64)
        self.buses: Ints = np.unique(bus[meter])
        place = (np.ones(len(main)), (main, np.searchsorted(self.buses, bus[meter[main]])))
        by_bus = sparse.csr_array(place, (len(keys), len(self.buses)))
        self.to_ranges = sparse.csr_array(sparse.block_diag([by_bus, by_bus]))
        least, most = (sum_by(stores.meter, b, count) for b in (lows[0], highs[0]))
        curtailed = base + sum_by(inverters.meter, highs[1], count)

        def as_limits(imports: Floats, exports: Floats) -> Floats:
            """A bus's limits hold for each of its meters."""
            if limits := market.connection:
                imports = np.minimum(imports, limits.max_import_mw[:, steps])
                exports = np.minimum(exports, limits.max_export_mw[:, steps])
            sides = (
                pd.DataFrame(side).groupby(bus).max().loc[self.buses] for side in (imports, exports)
            )
            return np.maximum(np.concatenate(list(sides)), 0.0)

        self.floors = as_limits(base, -curtailed), as_limits(base + least, -curtailed - most)
        self.cap = np.maximum(as_limits(base + most, -base - least), self.floors[0])

        shares = phase_shares(phase, network.phases)
        at, on = np.nonzero(shares)
        flow = 2 * network.phases * market.meters.node[meter[at]] + on
        shape = (2 * network.phases * len(network.reduced.node), len(keys))
        self.to_input = sparse.csr_array((shares[at, on], (flow, at)), shape) @ self._to_power
        with_phase = np.vstack([np.ones(len(keys), bool), shares.T > 0])
        self.common: Bools = np.unique(np.vstack([with_phase, ~with_phase]), axis=0)
        node = network.node_of_bus.loc[bus[meter]].to_numpy(np.int64)
        self.area = _areas(network)
        kind = 16 * self.area[node] + 4 * slot + slot[main_of]
        self.group: Ints = np.unique(kind, return_inverse=True)[1]

        self._idle, self._added = (
            case.fleet.series.window(steps),
            AddedStorage(case, bus[meter], phase),
        )
        self.powerflow = self._added.powerflow

    def ranges(self, limits: Floats, steps: Ints) -> Floats:
        """How far each coordinate can rise from zero, and then how far it can fall."""
        return self.to_ranges @ limits + self._own_ranges[:, steps]

    def series(self, steps: Ints, coordinates: Floats) -> Series:
        """The net at some steps, which may repeat, with a column of coordinates for each."""
        power = self._to_power @ coordinates - self._base_mw[:, steps]
        return self._added.series(self._idle.window(steps), power)

    def flows(self, steps: Ints, coordinates: Floats) -> Flows:
        return self.powerflow.solve(self.series(steps, coordinates))


def corner(upper: Bools, ranges: Floats) -> Floats:
    """The coordinates `[port, column]` at their highest where `upper` is set, else lowest."""
    rise, fall = np.split(ranges, 2)
    return np.where(upper, rise, -fall)
