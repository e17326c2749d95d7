"""The share of a network that one process holds: the trunk, or some subtrees below it."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hadmm_pp.grid.circuit.admittances import Sequences
from hadmm_pp.grid.circuit.topology import Topology
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.reduction import Reduction
from hadmm_pp.model.arrays import Bools, Floats, Ints


def _numbers(kept: Ints, count: int) -> Ints:
    """Each item's place among those that are kept, or -1, which the item -1 has too."""
    number = np.full(count + 1, -1)
    number[kept] = np.arange(len(kept))
    return number


class Subnetwork(Network):
    """All that the power flow and the linearisation need of some nodes. It has no pandapower net.

    A node comes with the branch that feeds it. Subtrees hang from bare copies of the trunk's nodes,
    which are their roots: these have no load or shunt, and the rows of their voltages are blank.

    Args:
        own: Marks the part's nodes among the whole's `reduced` ones.
        attachments: The trunk's nodes among those, at which this part meets others.

    Attributes:
        whole_nodes: Where its nodes stand in the whole network.
        whole_places: The same for its `reduced` nodes.
        whole_rows: The same for its `limits`.
        bare: Marks the copies among its nodes.
        attachments: Their places among its own `reduced` nodes.
    """

    def __init__(self, whole: Network, own: Bools, attachments: Ints) -> None:
        reduced, n = whole.reduced, whole.phases
        self.whole_places = np.union1d(np.flatnonzero(own), attachments)
        self.attachments = np.searchsorted(self.whole_places, attachments)
        # An eliminated node goes with the node that holds its limits.
        own_rows = np.full(len(whole.limits), own[0])  # those of a core go with the roots
        own_rows[reduced.rows] = own[reduced.row_node]
        own_nodes = own_rows[: n * whole.nodes : n].copy()
        nodes = self.whole_nodes = np.union1d(np.flatnonzero(own_nodes), reduced.node[attachments])
        own_rows[: n * whole.nodes].reshape(-1, n)[nodes] = True
        self.whole_rows, self.bare = np.flatnonzero(own_rows), ~own_nodes[nodes]

        self.nodes, self.phases, self.islands = len(nodes), n, whole.islands
        self.slack, self.holds_voltage, self.slack_weight, self.loaded = (
            marks[nodes] * ~self.bare
            for marks in (whole.slack, whole.holds_voltage, whole.slack_weight, whole.loaded)
        )
        self.zip_shares = whole.zip_shares[nodes] * ~self.bare[:, None, None]
        self.setpoint_pu = whole.setpoint_pu[nodes]
        self.unloaded_voltage = whole.unloaded_voltage[nodes]

        number, row = _numbers(nodes, whole.nodes), _numbers(self.whole_rows, len(own_rows))
        own_branches = own_nodes[whole.topology.ends.max(axis=1, initial=0)]
        self._take_circuit(whole, own_branches, number)
        blank = np.flatnonzero(self.bare.repeat(n))
        self._take_limits(whole, number, row, blank)
        self._take_reduction(reduced, own, number, row, blank)
        sources = whole.sources[own_nodes[whole.sources.node]]
        self.sources = sources.assign(node=number[sources.node])

    def by_entry(self, values: Floats) -> Floats:
        """It knows no elements, so each row is an entry."""
        return values

    def _take_circuit(self, whole: Network, own: Bools, number: Ints) -> None:
        shape, nodes, branches = whole.topology, self.whole_nodes, np.flatnonzero(own)
        self.topology = Topology(
            order=shape.order[nodes],
            by_level=np.argsort(np.argsort(shape.by_level)[nodes]),
            parent=np.where(self.bare, -1, number[shape.parent[nodes]]),
            island=shape.island[nodes],
            core=shape.core[nodes] & ~self.bare,
            ends=number[shape.ends[own]],
            closes_loop=shape.closes_loop[own],
        )
        rated = whole.ratings[own[whole.ratings.branch.to_numpy(np.int64)]]
        self.ratings = rated.assign(branch=np.searchsorted(branches, rated.branch)).reset_index()
        on_bare, on_own = (sparse.diags_array(1.0 * marks) for marks in (self.bare, ~self.bare))
        ybus = []
        for s, matrix in enumerate(whole.sequences.ybus):
            ours, theirs = (whole.branch_ybus(s, which)[nodes][:, nodes] for which in (own, ~own))
            at_own = matrix[nodes][:, nodes] - theirs
            ybus.append(sparse.csr_array(on_own @ at_own + on_bare @ ours))
        source = whole.sequences.source[nodes] * ~self.bare[:, None]
        self.sequences = Sequences(tuple(ybus), whole.sequences.admittance[own], source)

    def _take_limits(self, whole: Network, number: Ints, row: Ints, blank: Ints) -> None:
        limits = whole.limits.take(self.whole_rows)
        limits.form[blank], limits.middle[blank], limits.bound[blank] = 0.0, 0.0, np.inf
        self.limits, self.bound = replace(limits, nodes=number[limits.nodes]), limits.bound
        bounded = whole.limited[whole.limited.element.isin(["ext_grid", "gen"])]
        self.limited = bounded.assign(row=row[bounded.row]).query("row >= 0")

    def _take_reduction(
        self, whole: Reduction, own: Bools, number: Ints, row: Ints, blank: Ints
    ) -> None:
        places, kept, core = self.whole_places, own[whole.row_node], own[whole.core]
        place = _numbers(places, len(own))
        own_place = place[whole.place[self.whole_nodes]]
        rows = np.append(blank, row[whole.rows[kept]])
        row_node = np.append(own_place[blank // self.phases], place[whole.row_node[kept]])
        row_form = np.concatenate([self.limits.form[blank], whole.row_form[kept]])
        order = np.argsort(row_node, kind="stable")
        self.reduced = Reduction(
            node=number[whole.node[places]],
            place=own_place,
            island=whole.island[places],
            parent=np.where(own[places], place[whole.parent[places]], -1),
            branch=whole.branch[places],
            sources=place[whole.sources[own[whole.sources]]],
            core=place[whole.core[core]],
            core_admittance=whole.core_admittance[core],
            rows=rows[order],
            row_node=row_node[order],
            row_form=row_form[order],
        )
