"""The fixed-point iteration for a grid with many substations, a few at a time.

Islands are independent, and so are the parts that only a slack node joins. A group of them that
stays in the cache until it has converged takes a third of the time for each node.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow.fixed_point import FixedPoint
from hadmm_pp.grid.powerflow.flows import Powers
from hadmm_pp.model.arrays import Bools, Complexes, Ints

_GROUP_VOLTAGES = 4_000  # a block of steps then takes 6 MB


def _groups(network: Network) -> list[Ints]:
    """Each group's nodes. By phase, a source fixes only one sequence and so parts nothing."""
    ends, shared = network.topology.ends, network.slack & (network.phases == 1)
    ends = ends[~shared[ends].any(axis=1)]
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (network.nodes, network.nodes))
    part = csgraph.connected_components(graph, directed=False)[1]
    sizes = network.phases * np.bincount(part)
    group = ((sizes.cumsum() - sizes) // _GROUP_VOLTAGES)[part]
    return [np.flatnonzero(shared | (group == k)) for k in np.unique(group[~shared])]


class GroupedFixedPoint:
    """A `FixedPoint` for each group."""

    def __init__(self, network: Network, with_delta: bool) -> None:
        groups = _groups(network) if network.phases * network.nodes > _GROUP_VOLTAGES else []
        own: list[Ints | slice] = [*groups] if len(groups) > 1 else [slice(None)]
        self._parts = [FixedPoint(network, with_delta, nodes=nodes) for nodes in own]
        self._source = np.where(network.slack, network.slack.cumsum() - 1, -1)

    def solve(self, slack_voltage: Complexes, powers: Powers) -> tuple[Complexes, Bools]:
        """As `FixedPoint.solve`."""
        if len(self._parts) == 1:
            return self._parts[0].solve(slack_voltage, powers)
        voltage, converged = np.empty_like(powers.load_mva), np.ones(slack_voltage.shape[1], bool)
        for part in self._parts:
            source = self._source[part.nodes]
            voltage[part.nodes], own = part.solve(slack_voltage[source[source >= 0]], powers)
            converged &= own
        return voltage, converged
