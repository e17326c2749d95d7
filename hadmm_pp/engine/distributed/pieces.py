"""Cutting a case into pieces that the AC loop can run on."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.distributed.part import Piece
from hadmm_pp.engine.search import Task
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.grid.phases import in_delta
from hadmm_pp.grid.powerflow.flows import Powers
from hadmm_pp.grid.subnetwork import Subnetwork
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.solve.cluster.partition import TRUNK, MarketPart, owners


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
