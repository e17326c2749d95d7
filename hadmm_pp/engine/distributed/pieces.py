"""Cutting a case into pieces that the AC loop can run on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.search import Task
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.grid.phases import in_delta
from hadmm_pp.grid.powerflow.flows import Flows, Powers, SteppedFlows
from hadmm_pp.grid.powerflow.split import SplitPowerFlow
from hadmm_pp.grid.subnetwork import Subnetwork
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.solve.communicator import PartCommunicator
from hadmm_pp.solve.dask.partition import TRUNK, MarketPart, owners


@dataclass(frozen=True)
class Piece:
    """All the data of one part.

    Attributes:
        positions: For each position of the taps and shunts, its steps and its network.
        slack_voltage: By slack node and step.
        powers: With every device at zero.
        in_delta: 1 for the devices that are connected between phases, and 0 for the others.
    """

    task: Task
    network: Subnetwork
    positions: list[tuple[Ints, Subnetwork]]
    time: pd.DatetimeIndex
    slack_voltage: Complexes
    powers: Powers
    in_delta: Dispatch


class CasePart:
    """A piece as a `Part`."""

    def __init__(self, piece: Piece, communicator: PartCommunicator) -> None:
        self._piece, self.communicator = piece, communicator
        with_delta = piece.powers.delta_mva is not None
        self._powerflows = [
            SplitPowerFlow(own, with_delta, communicator) for _, own in piece.positions
        ]

    def node_power(self, dispatch: Dispatch) -> Floats:
        network, market = self._piece.network, self._piece.task.market
        return market.node_power(dispatch, len(network.reduced.node), network.phases)

    def _with_devices(self, base_mva: Complexes, dispatch: Dispatch, delta: bool) -> Complexes:
        piece, n = self._piece, self._piece.network.phases
        if piece.powers.delta_mva is not None:
            pairs = zip(vars(dispatch).values(), vars(piece.in_delta).values(), strict=True)
            dispatch = Dispatch(*(power * (marks == delta) for power, marks in pairs))
        metered, total = np.unique(piece.task.market.meters.node), base_mva.copy()
        power, node = self.node_power(dispatch)[metered], piece.network.reduced.node[metered]
        total.real[node] += power[:, :n]
        total.imag[node] += power[:, n:]
        return total

    def _by_position(
        self,
        dispatch: Dispatch,
        given: Complexes,
        flows_of: Callable[[SplitPowerFlow, pd.DatetimeIndex, Complexes, Powers], Flows],
    ) -> Flows:
        piece = self._piece
        wye, delta, generation = piece.powers
        powers = Powers(
            self._with_devices(wye, dispatch, False),
            None if delta is None else self._with_devices(delta, dispatch, True),
            generation,
        )
        if piece.positions[0][1] is piece.network:
            return flows_of(self._powerflows[0], piece.time, given, powers)
        parts = [
            (steps, flows_of(own, piece.time[steps], given.take(steps, -1), powers.at(steps)))
            for (steps, _), own in zip(piece.positions, self._powerflows, strict=True)
        ]
        return SteppedFlows.of(piece.network, piece.time, parts)

    def flows(self, dispatch: Dispatch) -> Flows:
        return self._by_position(dispatch, self._piece.slack_voltage, SplitPowerFlow.solve)

    def with_voltages(self, dispatch: Dispatch, voltage: Complexes) -> Flows:
        return self._by_position(dispatch, voltage, SplitPowerFlow.with_voltages)


class Placed(NamedTuple):
    """Where a piece's devices, nodes and limits stand in the whole case."""

    devices: MarketPart
    nodes: Ints
    rows: Ints


class Pieces:
    """A case's `trunk` and up to `count` `branches`, which are numbers of parts.

    `placed` has an entry for each piece that was made.
    """

    trunk = TRUNK

    def __init__(self, case: Case, task: Task, count: int) -> None:
        self.case, self.task, network = case, task, case.network
        reduced = network.reduced
        parent = self._parent = reduced.parent
        self._owner = owners(parent, network.slack[reduced.node], task.market, count)
        self._heads = np.flatnonzero((self._owner != TRUNK) & (self._owner[parent] == TRUNK))
        self.branches: list[int] = np.unique(self._owner[self._heads]).tolist()
        self.placed: dict[int, Placed] = {}

    def _attachments(self, part: int) -> tuple[Ints, Ints]:
        """The trunk's nodes at which a part meets others, and the first subtree's head at each."""
        heads = self._heads if part == TRUNK else self._heads[self._owner[self._heads] == part]
        nodes, first = np.unique(self._parent[heads], return_index=True)
        return nodes, heads[first]

    def rows(self, part: int) -> Ints:
        """A branch's attachments among the trunk's."""
        return np.searchsorted(self._attachments(TRUNK)[0], self._attachments(part)[0])

    @cached_property
    def _ids(self) -> list[tuple[int, ...]]:
        return [each.id for each in aggregators(self.case.network, self.case.fleet.prosumers)[1]]

    def ids(self, part: int) -> list[tuple[int, ...]]:
        """For each of a branch's attachments, the aggregator of the first subtree there."""
        heads = self.case.network.reduced.node[self._attachments(part)[1]]
        return [self._ids[node] for node in heads]

    def _in_delta(self) -> Dispatch:
        fleet, net = self.case.fleet, self.case.net

        def marks(tables: Iterable[tuple[str, Ints]]) -> Floats:
            found = (in_delta(net[table])[rows] for table, rows in tables)
            return np.concatenate([np.zeros(0, bool), *found]).astype(float)[:, None]

        inverters = marks((table, rows) for (table, _), rows in fleet.inverter_rows.items())
        return Dispatch(marks(fleet.store_rows.items()), inverters, inverters)

    def piece(self, part: int) -> Piece:
        case, task, own = self.case, self.task, self._owner == part
        series, powerflow, attachments = (
            case.fleet.series,
            case.powerflow,
            self._attachments(part)[0],
        )
        network, devices = (
            Subnetwork(case.network, own, attachments),
            MarketPart.of(task.market, own),
        )
        self.placed[part] = Placed(devices, network.whole_nodes, network.whole_rows)
        positions = [
            (steps, network if at is powerflow else Subnetwork(at.network, own, attachments))
            for steps, at in powerflow.positions(series)
        ]
        slack_voltage = powerflow.slack_voltage(series)[: network.slack.sum()]
        node = np.full(case.network.nodes + 1, -1)
        node[network.whole_nodes[~network.bare]] = np.flatnonzero(~network.bare)
        powers = Powers.of(
            series, lambda table: node[case.network.node_of(table)], network.nodes, network.phases
        )
        task = Task(
            devices.market(task.market, network.whole_places),
            task.settings,
            devices.dispatch(task.idle),
            task.start and devices.dispatch(task.start),
        )
        marks = devices.dispatch(self._in_delta())
        return Piece(task, network, positions, series.time, slack_voltage, powers, marks)
