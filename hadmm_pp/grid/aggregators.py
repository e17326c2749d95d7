"""The hierarchy of a net: aggregators at external grids, transformers and feeder heads."""

from collections import defaultdict

import numpy as np
import pandapower as pp

from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.meters import Prosumers, prosumers
from hadmm_pp.grid.network import Network
from hadmm_pp.model.arrays import Ints
from hadmm_pp.model.hierarchy import Hierarchy, Node
from hadmm_pp.model.keywords import public
from hadmm_pp.model.notes import note


@public
def hierarchy(net: pp.pandapowerNet) -> Hierarchy:
    """The net's aggregators and prosumers, one tree for each external grid. It prints as a tree.

    Switches and `in_service` are respected, fused buses are one node, and parallel branches one
    branch. Loops, further sources and the paths to them belong to their island's root, and the
    radial grids below them have aggregators as usual.

    Args:
        net: The grid. It is not changed.

    Returns:
        The trees, whose nodes have an `id`, a `kind`, a `bus` and their `elements`.
    """
    network = power_flow(working_copy(net)).network
    for obstacle in network.obstacles():
        note(
            "not_radial",
            f"{obstacle}, so that meshed part belongs to the aggregator at the root",
            routine=True,
        )
    return aggregators(network, prosumers(network))[0]


def _feeding(network: Network) -> dict[int, dict[str, list[int]]]:
    """For each node, the elements that feed it in the spanning forest."""
    net, ends = network.net, network.topology.ends
    feeding: dict[int, dict[str, list[int]]] = defaultdict(dict)
    branches = (ends, network.topology.closes_loop, network.branch_table, network.branch_row)
    indices = {table: net[table].index.tolist() for table in set(network.branch_table)}
    for (a, b), closes_loop, table, row in zip(*(each.tolist() for each in branches), strict=True):
        if a != b and not closes_loop:
            feeding[max(a, b)].setdefault(table, []).append(indices[table][row])
    for table, sources in (
        ("ext_grid", net.ext_grid),
        ("gen", net.gen[net.gen.slack.astype(bool)]),
    ):
        for index, bus in sources.bus[sources.in_service].items():
            if (node := network.node_of_bus[bus]) >= 0:
                root = network.roots[network.topology.island[node]]
                feeding[root].setdefault(table, []).append(int(index))
    return feeding


def aggregators(network: Network, meters: Prosumers) -> tuple[Hierarchy, list[Node], Ints]:
    """The hierarchy, the aggregator that each node belongs to, and the nodes that head one."""
    parent, feeding = network.topology.parent, _feeding(network)
    served = np.bincount(meters.table.node, minlength=network.nodes) > 0
    for node in np.flatnonzero(parent >= 0)[::-1]:
        served[parent[node]] |= served[node]

    roots = [
        Node((island + 1,), "root", int(network.root_buses[island]), feeding[node])
        for island, node in enumerate(network.roots)
    ]
    owner = [roots[island] for island in network.topology.island]
    busbar, heads = parent < 0, list(network.roots)
    for node in network.topology.by_level.tolist():  # the nearer aggregator gets the lower id
        if (above := parent[node]) < 0:
            continue
        bus, fed_by = int(network.bus_of_node[node]), feeding[node]
        kind = None
        if fed_by.keys() & {"trafo", "trafo3w"}:
            busbar[node] = network.has_phase[node].all()
            kind = "transformer" if busbar[node] else None
        elif "line" in fed_by and busbar[above]:
            kind = "feeder"
        else:
            busbar[node] = busbar[above] and bool(fed_by)
        if kind and served[node] and bus >= 0 and not network.topology.core[node]:
            heads.append(node)
            owner[node] = owner[above].add(kind, bus, fed_by)
        else:
            owner[node] = owner[above]

    behind: list[dict[str, list[int]]] = [{} for _ in range(len(meters.table))]
    for table, share in meters.share.items():
        meter, row = share.nonzero()
        indices = network.net[table].index[row].tolist() if len(row) else []
        for number, index in zip(meter.tolist(), indices, strict=True):
            behind[number].setdefault(table, []).append(index)
    for bus, node, elements in zip(meters.table.bus, meters.table.node, behind, strict=True):
        owner[node].add("prosumer", int(bus), elements)
    return Hierarchy(roots), owner, np.array(heads)
