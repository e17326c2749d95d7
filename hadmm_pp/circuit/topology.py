"""The islands of a circuit, and an order of its nodes in which parents come first."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.model.arrays import Bools, Ints


@dataclass(frozen=True)
class Topology:
    """A spanning forest from the slack nodes.

    Attributes:
        order: The given nodes, depth first, so that a pass over the tree finds each node's parent
            in the cache. The other fields number the nodes by their place in this.
        by_level: The nodes, breadth first.
        core: In an island with a loop or several sources, marks the nodes on those and on their
            paths to the root. All other nodes are in radial subtrees.
        closes_loop: Marks the branches that the forest leaves out.
    """

    order: Ints
    by_level: Ints
    parent: Ints
    island: Ints
    core: Bools
    ends: Ints
    closes_loop: Bools


def topology(ends: Ints, is_slack: Bools, holds_voltage: Bools, shares_slack: Bools) -> Topology:
    """From each branch's two nodes, and the nodes that sources and generators act at."""
    count, (start, end) = len(is_slack), ends.T
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), (count + 1, count + 1))
    island = csgraph.connected_components(graph, directed=False)[1][:count]
    slack = np.flatnonzero(is_slack)
    roots = slack[np.unique(island[slack], return_index=True)[1]]

    # One search from an extra node above all roots covers every island.
    graph += sparse.csr_array(
        (np.ones(len(roots)), (np.full(len(roots), count), roots)), graph.shape
    )
    by_level, parent = csgraph.breadth_first_order(graph, count, directed=False)
    rank = np.argsort(by_level)
    branches = rank[parent[by_level[1:]]], np.arange(1, count + 1)
    forest = sparse.csr_array((np.ones(count), branches), graph.shape)
    order = by_level[csgraph.depth_first_order(forest, 0)[0][1:]].astype(np.int64)
    closes_loop = (parent[start] != end) & (parent[end] != start) & (start != end)
    holds = is_slack | holds_voltage
    loops = np.bincount(island[start], closes_loop, len(roots))
    meshed = ((loops > 0) | (np.bincount(island, holds) > 1))[island]
    core = np.append(meshed & (holds | shares_slack), True)
    core[ends[closes_loop]] = True
    reached = np.flatnonzero(core[:count])
    while len(reached := parent[reached][~core[parent[reached]]]):
        core[reached] = True

    number = np.full(count + 1, -1)
    number[order] = np.arange(count)
    return Topology(
        order=order,
        by_level=number[by_level[1:]],
        parent=number[parent[order]],
        island=island[order].astype(np.int64),
        core=core[order],
        ends=number[ends],
        closes_loop=closes_loop,
    )
