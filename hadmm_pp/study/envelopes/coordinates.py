"""The ways in which customers can move their power, and the grid's power flow when they do."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.cases.added_storage import AddedStorage
from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.limits import Band
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.series import NetSeries, is_stepped
from hadmm_pp.model.arrays import Bools, Floats, Ints, sum_by
from hadmm_pp.model.devices import phase_shares
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.study.envelopes.controls import History
from hadmm_pp.study.envelopes.customers import Customers
from hadmm_pp.study.envelopes.slots import (
    SLOTS,
    device_keys,
    headroom_keys,
    of_devices,
    phase_and_connection,
)

BATCH = 96  # the columns of one power flow or one adjoint product
_AREA_NODES = 150
_SUN_LEVELS = 4
_LEAST_SHARE = 0.01  # of the widest envelopes, at which the controls must converge


def _areas(network: Network) -> Ints:
    """A label for each node: its grid between transformers, cut up depth first if that is large."""
    count, shape = network.nodes, network.topology
    start, end = shape.ends[~np.isin(network.branch_table, ("trafo", "trafo3w"))].T
    lines = sparse.csr_array((np.ones(len(start)), (start, end)), (count, count))
    level = csgraph.connected_components(lines, directed=False)[1]
    below = (np.ones(count), (shape.parent + 1, 1 + np.arange(count)))
    order = csgraph.depth_first_order(sparse.csr_array(below, (count + 1,) * 2), 0)[0][1:] - 1
    rank = pd.Series(order, order).groupby(level[order]).cumcount().sort_index().to_numpy()
    return np.unique(level * count + rank // _AREA_NODES, return_inverse=True)[1]


def batches(case: Case, customers: Customers) -> list[Ints]:
    """The sets of steps that share their `Coordinates`.

    If a customer has several coordinates, the sun can change which is the largest. Then each set
    has steps of similar generation.
    """
    market, keys = case.fleet.market, np.unique(device_keys(case, customers))
    steps, count = np.arange(market.steps), -(-market.steps // BATCH)
    if len(np.unique(keys // SLOTS)) < len(keys) and not customers.headroom:
        steps = np.argsort(market.inverters.max_mw.sum(axis=0), kind="stable")
        count = min(max(count, _SUN_LEVELS), market.steps)
    return [np.sort(part) for part in np.array_split(steps, count)]


class Coordinates:
    """The space of what customers can do at some steps. A point in it is `[coordinate, column]`.

    A customer has one coordinate, in MW, for each phase and connection on which it has devices. The
    one with the widest range is its main coordinate. That is the customer's whole power, which its
    envelope bounds, counted from the power nearest to zero that it can have. Each other coordinate
    moves power from the main one's devices to its own, within their range. So the space covers all
    that the customer can do, and a little more. With headroom, every customer has a main
    coordinate, which is that of its unknown power.

    Without `enveloped` there are no main coordinates, and the space covers exactly what the devices
    can do. The methods name a step by its position among the `steps` given here. With a
    `history`, the grid's own controls act at each point.

    Attributes:
        buses: Those that get an envelope.
        cap: `[limit, step]`, from `Customers`: all import limits, and then all export limits.
        set_by: What sets the `cap`, in the same shape.
        floors: Its two floors, likewise.
        usual: Its usual limits, or None.
        common: `[corner, coordinate]`, True where a coordinate is at its highest in the common
            corners: all import or all export, and by phase also one phase against the other two.
        area: A label for each node, which neighbours share.
        group: A label for each coordinate, which those of one area and the same phases share.
        to_input: Turns a point into the flattened `[node, flow]` of a linear grid.
        to_ranges: Turns limits into what they add to `ranges`.
    """

    def __init__(
        self,
        case: Case,
        customers: Customers,
        steps: Ints,
        enveloped: bool = True,
        history: History | None = None,
    ) -> None:
        known, unknown = device_keys(case, customers), headroom_keys(case, customers)
        keys = np.union1d(known, unknown)
        customer, slot = np.divmod(keys, SLOTS)
        (phase, connection), bus = phase_and_connection(slot), customers.buses[customer]
        self._added = AddedStorage(case, bus, phase, connection)
        self.powerflow = self._added.powerflow
        network, every = self.powerflow.network, np.arange(len(keys))
        low = sum_by(keys.searchsorted(known), of_devices(case, "min_mw", steps), len(keys))
        high = sum_by(keys.searchsorted(known), of_devices(case, "max_mw", steps), len(keys))
        self._device_mw, self._headroom = (low, high), customers.headroom

        size = pd.Series(np.where(np.isin(keys, unknown), np.inf, (high - low).mean(axis=1)))
        main_of = size.groupby(customer).transform("idxmax").to_numpy() if enveloped else every
        is_main, others = (main_of == every) & enveloped, np.flatnonzero(main_of != every)
        moved = (np.ones(len(others)), (main_of[others], others))
        self._to_main = sparse.csr_array(moved, (len(keys),) * 2)
        self._to_power = sparse.eye_array(len(keys)) - self._to_main
        imports, exports = narrowest = customers.nearest_zero[:, customer[:, None], steps]
        self._fixed_ranges = np.concatenate(np.where(is_main[:, None], -narrowest, [high, -low]))
        base_mw = customers.base_mw[customer[:, None], steps]
        self._at_zero_mw = (imports - exports - base_mw) * is_main[:, None]

        limited, place = np.unique(customer, return_inverse=True)
        self.buses: Ints = customers.buses[limited]
        entries = np.ones(is_main.sum()), (every[is_main], place[is_main])
        by_bus = sparse.csr_array(entries, (len(keys), len(limited)))
        self.to_ranges = sparse.csr_array(sparse.block_diag([by_bus, by_bus]))
        self.cap, self.set_by, *self.floors = (
            np.concatenate(table[:, limited[:, None], steps])
            for table in (customers.cap, customers.set_by, *customers.floors)
        )
        usual = customers.usual
        self.usual = None if usual is None else np.concatenate(usual[:, limited[:, None], steps])

        node = network.node_of_bus.loc[bus].to_numpy(np.int64)
        shares = phase_shares(phase, network.conductors)
        at, on = np.nonzero(shares)
        flow = 2 * network.conductors * network.inputs_of("storage")[at - len(keys)] + on
        shape = (2 * network.conductors * len(network.circuit.reduced.node), len(keys))
        self.to_input = sparse.csr_array((shares[at, on], (flow, at)), shape) @ self._to_power
        with_phase = np.vstack([np.ones(len(keys), bool), shares.T[:3] > 0])
        self.common: Bools = np.unique(np.vstack([with_phase, ~with_phase]), axis=0)
        self.area = _areas(network)
        kind = (SLOTS * self.area[node] + slot) * SLOTS + slot[main_of]
        self.group: Ints = np.unique(kind, return_inverse=True)[1]

        self._idle, self._steps, self.history = case.fleet.series.window(steps), steps, history
        self._band = case.plant.operation.band

    def ranges(self, limits: Floats, steps: Ints) -> Floats:
        """How far each coordinate can rise from zero, and then how far it can fall."""
        return self.to_ranges @ limits + self._fixed_ranges[:, steps]

    @property
    def moves_between_phases(self) -> bool:
        return self._to_main.nnz > 0

    def reachable(self, steps: Ints, points: Floats) -> Floats:
        """The points with the same power for each customer, moved into its devices' ranges."""
        if self._headroom:
            return points
        low, high = (end[:, steps] for end in self._device_mw)
        power = self._power_mw(steps, points)
        excess = self._to_main.T @ (power - np.clip(power, low, high))
        room = np.where(excess > 0, high - power, power - low)
        total = self._to_main.T @ (self._to_main @ room)
        return points + excess * room / np.maximum(total, 1e-12)

    def _power_mw(self, steps: Ints, points: Floats) -> Floats:
        return self._to_power @ points + self._at_zero_mw[:, steps]

    def on(self, day: NetSeries, steps: Ints, points: Floats) -> NetSeries:
        """A series of the case, with the power that takes its own profiles to these points."""
        return self._added.series(day, self._power_mw(steps, points))

    def series(self, steps: Ints, points: Floats, held: bool = False) -> NetSeries:
        """The net at some steps, which may repeat, with one of the points at each.

        If its controls are `held`, they stay as the net has them.
        """
        series = self.on(self._idle.window(steps), steps, points)
        if self.history and not held:
            return self.history.acted(self.powerflow, series, self._steps[steps])
        return series

    def flows(self, steps: Ints, points: Floats, held: bool = False) -> Flows:
        """AC power flow at these points, which is judged by the `Band` of the case's plant."""
        flows = self.powerflow.solve(self.series(steps, points, held))
        band = Band(*(at_steps(table, self._steps[steps]) for table in self._band))
        return replace(flows, operation=replace(flows.operation, band=band))


def at_steps(table: Floats, steps: Ints) -> Floats:
    """Some columns of a table that has one for each step, or one for all."""
    return table if table.shape[1] == 1 else table.take(steps, axis=1)


def corner(upper: Bools, ranges: Floats) -> Floats:
    """The points whose coordinates are at their highest where `upper` is set, and else lowest."""
    rise, fall = np.split(ranges, 2)
    return np.where(upper, rise, -fall)


def histories(case: Case, customers: Customers) -> list[History | None]:
    """The states of the grid's own controls from which the corners must be checked."""
    if not case.has_controls:
        return [None]
    every = np.arange(case.fleet.market.steps)
    coordinates = Coordinates(case, customers, every)

    def always(upper: bool, share: float = 1.0) -> pd.DataFrame:
        points = corner(np.array(upper), coordinates.ranges(share * coordinates.cap, every))
        series = replace(coordinates.series(every, points), time=case.profiles.index)
        try:
            return coordinates.powerflow.controls(series)
        except PowerFlowError:  # no envelope is that wide
            if share < _LEAST_SHARE:
                raise
            return always(upper, 0.75 * share)

    imports, exports = always(True), always(False)
    stepped = imports.columns[is_stepped(imports)]
    if imports[stepped].equals(exports.reindex(columns=stepped)):
        return [History(exports)]
    return [History(imports, exports), History(exports, imports)]
