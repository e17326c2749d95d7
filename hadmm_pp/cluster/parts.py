"""Cutting a plant into subtrees and the trunk above them. Each part is a plant of its own."""

from dataclasses import dataclass, replace

import numpy as np

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.limits import Band
from hadmm_pp.circuit.operation import Operation
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.circuit.topology import Topology
from hadmm_pp.circuit.wiring import Sources, Subtrees
from hadmm_pp.model.arrays import Bools, Ints, take_rows
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.market import Market

TRUNK = -1
_SUBTREES_PER_PART = 3  # at least about this many, so that the parts can be balanced
# A subtree is worth its messages from this share of the largest, or this many nodes and devices.
_SMALLEST_SHARE, _ALWAYS_WORTH = 0.02, 20


def owners(plant: Plant, count: int) -> Ints:
    """For each `reduced` node, one of `count` parts of about equal work, or `TRUNK`.

    Sources and meshed cores stay in the trunk, and a leaf of ports stays with its node.
    """
    circuit, market = plant.operation.circuit, plant.market
    reduced, parent = circuit.reduced, circuit.reduced.parent
    owner, below = np.full(len(parent), TRUNK), np.flatnonzero(parent >= 0)
    devices = np.append(market.stores.node, market.inverters.node)
    work = 1 + np.bincount(devices, minlength=len(parent))
    largest = work.sum() / (count * _SUBTREES_PER_PART)
    for node in below[::-1]:
        work[parent[node]] += work[node]
    trunk = (work > largest) | (parent < 0) | circuit.slack[reduced.node]
    worthwhile = work >= min(_SMALLEST_SHARE * largest, _ALWAYS_WORTH)
    worthwhile &= reduced.node != reduced.node[parent]
    heads, load = np.flatnonzero(~trunk & trunk[parent] & worthwhile), np.zeros(count)
    for head in heads[np.argsort(-work[heads], kind="stable")]:
        owner[head] = load.argmin()
        load[owner[head]] += work[head]
    for node in below[~trunk[parent[below]]]:
        owner[node] = owner[parent[node]]
    return owner


def _numbers(kept: Ints, count: int) -> Ints:
    """Each item's place among those that are kept, or -1, which the item -1 has too."""
    number = np.full(count + 1, -1)
    number[kept] = np.arange(len(kept))
    return number


@dataclass(frozen=True, kw_only=True)
class Part:
    """Where the items of one part stand in the whole plant.

    A node comes with the branch that feeds it. Subtrees hang from copies of the trunk's nodes,
    which are their ideal sources, and have no ports, shunts or limits.

    Attributes:
        attachments: The trunk's `reduced` nodes at which this part meets others.
        heads: The node that heads a subtree below each of those.
        places: Its `reduced` nodes.
        copied: Marks the copies among its `nodes`.
        rows: Its limits.
    """

    attachments: Ints
    heads: Ints
    places: Ints
    nodes: Ints
    copied: Bools
    rows: Ints
    banks: Ints
    meters: Ints
    stores: Ints
    inverters: Ints

    @classmethod
    def of(cls, plant: Plant, owner: Ints, number: int) -> "Part":
        circuit, market, held = plant.operation.circuit, plant.market, owner == number
        reduced, n = circuit.reduced, circuit.conductors
        heads = np.flatnonzero((owner != TRUNK) & (owner[reduced.parent] == TRUNK))
        heads = heads[held[heads] | (number == TRUNK)]
        attachments, first = np.unique(reduced.parent[heads], return_index=True)
        # An eliminated node goes with the node that holds its limits.
        rows = np.full(len(circuit.limits), number == TRUNK)
        rows[reduced.rows] = held[reduced.row_node]
        voltages = rows[: n * circuit.nodes].reshape(-1, n)
        nodes = np.union1d(np.flatnonzero(voltages[:, 0]), reduced.node[attachments])
        copied, voltages[nodes] = ~voltages[nodes, 0], True
        meters = held[market.meters.node]
        return cls(
            attachments=attachments,
            heads=reduced.node[heads[first]],
            places=np.union1d(np.flatnonzero(held), attachments),
            nodes=nodes,
            copied=copied,
            rows=np.flatnonzero(rows),
            banks=np.flatnonzero(held[reduced.input_of_bank]),
            meters=np.flatnonzero(meters),
            stores=np.flatnonzero(meters[market.stores.meter]),
            inverters=np.flatnonzero(meters[market.inverters.meter]),
        )

    @property
    def boundary(self) -> Ints:
        """The `attachments` among its own `reduced` nodes."""
        return self.places.searchsorted(self.attachments)

    def plant(self, whole: Plant) -> Plant:
        operation, market = self._operation(whole.operation), self._market(whole.market)
        return Plant(operation, market, self.dispatch(whole.idle))

    def _circuit(self, whole: Circuit, kept: Bools, attachments: Ints) -> Circuit:
        """`kept` marks the nodes of the whole's linear grid, and `attachments` are nodes too."""
        nodes, copied, n = self.nodes, self.copied, whole.conductors
        number, shape = _numbers(nodes, whole.nodes), whole.topology
        is_held = np.zeros(whole.nodes, bool)
        is_held[nodes[~copied]] = True
        branches = is_held[shape.ends.max(axis=1, initial=0)]
        ports, limits = whole.ports.take(self.banks), whole.limits.take(self.rows)
        sources, below = replace(whole.sources, node=number[whole.sources.node]), attachments
        if copied.any():
            ideal = Subtrees.at(number[attachments], n)
            nominal = whole.sources.voltage[:1].repeat(len(ideal), axis=0)
            sources, below = Sources(ideal.node, nominal, ideal.admittance), attachments[:0]
        return Circuit(
            topology=Topology(
                order=shape.order[nodes],
                by_level=np.argsort(np.argsort(shape.by_level)[nodes]),
                parent=np.where(copied, -1, number[shape.parent[nodes]]),
                island=shape.island[nodes],
                core=shape.core[nodes] & ~copied,
                ends=number[shape.ends[branches]],
                closes_loop=shape.closes_loop[branches],
            ),
            admittance=whole.admittance[branches],
            shunt=whole.shunt[nodes] * ~copied[:, None, None],
            sources=sources,
            subtrees=Subtrees.at(number[below], n),
            setpoint_pu=np.where(copied, np.nan, whole.setpoint_pu[nodes]),
            slack_weight=whole.slack_weight[nodes] * ~copied,
            ports=replace(ports, node=number[ports.node]),
            limits=replace(limits, nodes=number[limits.nodes]),
            keep=kept[nodes],
        )

    def _operation(self, whole: Operation) -> Operation:
        reduced, n = whole.circuit.reduced, whole.circuit.conductors
        kept, attachments = reduced.place >= 0, reduced.node[self.attachments]
        circuits = tuple(self._circuit(each, kept, attachments) for each in whole.circuits)
        middle, bound = (table[self.rows] for table in whole.band)
        bound[np.flatnonzero(self.copied.repeat(n))] = np.inf
        at_boundary = np.zeros((len(attachments), n, whole.steps), complex)
        is_branch = self.copied.any()
        return Operation(
            circuits=circuits,
            position=whole.position,
            port_mva=whole.port_mva[self.banks],
            generation_mw=whole.generation_mw[self.nodes] * ~self.copied[:, None],
            source_pu=at_boundary if is_branch else whole.source_pu,
            subtree_current=at_boundary[:0] if is_branch else at_boundary,
            band=Band(middle, bound),
        )

    def _market(self, whole: Market) -> Market:
        """The scales and the islands' power stay the whole's."""
        meters = whole.meters.take(self.meters)
        stores, inverters = whole.stores.take(self.stores), whole.inverters.take(self.inverters)
        meter, place = self.meters.searchsorted, self.places.searchsorted
        store = np.where(inverters.store < 0, -1, self.stores.searchsorted(inverters.store))
        items = {"meter": self.meters, "store": self.stores, "curtailment": self.inverters}
        return replace(
            whole,
            connection=whole.connection.take(self.meters) if whole.connection else None,
            premium=whole.premium.take(self.meters) if whole.premium else None,
            costs=tuple(c.take(items[c.on]) if c.on in items else c for c in whole.costs),
            meters=replace(meters, node=place(meters.node)),
            stores=replace(stores, meter=meter(stores.meter), node=place(stores.node)),
            inverters=replace(
                inverters, meter=meter(inverters.meter), node=place(inverters.node), store=store
            ),
        )

    def dispatch(self, whole: Dispatch) -> Dispatch:
        stores, rows = take_rows(whole.store_mw, self.stores), self.inverters
        return Dispatch(stores, whole.inverter_mw[rows], whole.inverter_mvar[rows])

    def put(self, dispatch: Dispatch, whole: Dispatch) -> None:
        """The inverse of `dispatch`."""
        whole.store_mw[self.stores] = dispatch.store_mw
        whole.inverter_mw[self.inverters] = dispatch.inverter_mw
        whole.inverter_mvar[self.inverters] = dispatch.inverter_mvar
