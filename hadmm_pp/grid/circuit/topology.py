"""The islands of a circuit, and an order of its nodes in which parents come first."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.grid.circuit.internals import Circuit
from hadmm_pp.model.arrays import Bools, Ints


@dataclass(frozen=True)
class Topology:
    """A spanning forest from the slack nodes, with the islands that have a tree form first.

    `order` lists the circuit's nodes in that order, and every other field uses the new numbers.
    The first `tree_nodes` belong to islands with no loop and one voltage source. `closes_loop`
    marks the branches that the forest leaves out.
    """

    order: Ints
    parent: Ints
    island: Ints
    tree_nodes: int
    ends: Ints
    closes_loop: Bools


def topology(circuit: Circuit) -> Topology:
    count, (start, end) = len(circuit.slack), circuit.ends.T
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), (count + 1, count + 1))
    island = csgraph.connected_components(graph, directed=False)[1][:count]
    slack = np.flatnonzero(circuit.slack)
    roots = slack[np.unique(island[slack], return_index=True)[1]]

    # One search from an extra node above all roots covers every island.
    graph += sparse.csr_array(
        (np.ones(len(roots)), (np.full(len(roots), count), roots)), graph.shape
    )
    order, parent = csgraph.breadth_first_order(graph, count, directed=False)
    order = order[1:].astype(np.int64)
    closes_loop = (parent[start] != end) & (parent[end] != start) & (start != end)
    loops = np.bincount(island[start], closes_loop, len(roots))
    sources = np.bincount(island, circuit.slack | circuit.holds_voltage)
    general = ((loops > 0) | (sources > 1))[island]

    order = order[np.argsort(general[order], kind="stable")]
    number = np.full(count + 1, -1)
    number[order] = np.arange(count)
    return Topology(
        order=order,
        parent=number[parent[order]],
        island=island[order].astype(np.int64),
        tree_nodes=int((~general).sum()),
        ends=number[circuit.ends],
        closes_loop=closes_loop,
    )
