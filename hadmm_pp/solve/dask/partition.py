"""Cutting a problem into subtrees and the trunk above them, and joining their solutions.

Each part is a problem of its own. A part below the trunk has a bare copy of each trunk node that
it hangs from, as a root: what gathers there is its message up, and what is put there its message
down.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.linear import LinearGrid, Losses, Tree
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Duals, Problem, Solution

_TRUNK = -1
_SUBTREES_PER_PART = 3  # at least about this many, so that the parts can be balanced
_SMALLEST_SUBTREE = 0.02  # of the largest; a smaller one is not worth a message


def _owners(problem: Problem, parts: int) -> Ints:
    """For each node, the part that gets it. Roots, and so any mesh, stay in the trunk."""
    market, parent = problem.market, problem.grid.tree.parent
    owner = np.full(len(problem.grid.island), _TRUNK)
    devices = market.meters.node[np.concatenate([market.stores.meter, market.inverters.meter])]
    work = 1 + np.bincount(devices, minlength=len(owner))[: len(parent)]
    total, below = work.sum(), np.flatnonzero(parent >= 0)
    for node in below[::-1]:
        work[parent[node]] += work[node]
    largest = total / (parts * _SUBTREES_PER_PART)
    trunk = (work > largest) | (parent < 0)
    heads = np.flatnonzero(~trunk & trunk[parent] & (work >= _SMALLEST_SUBTREE * largest))
    load = np.zeros(parts)
    for head in heads[np.argsort(-work[heads], kind="stable")]:
        owner[head] = load.argmin()
        load[owner[head]] += work[head]
    for node in below[~trunk[parent[below]]]:
        owner[node] = owner[parent[node]]
    return owner


@dataclass(frozen=True)
class Part:
    """One part's positions in the whole problem. `hangs_from` are the copied trunk nodes."""

    nodes: Ints
    hangs_from: Ints
    tree_rows: Ints
    rows: Ints
    meters: Ints
    stores: Ints
    inverters: Ints

    @classmethod
    def of(cls, problem: Problem, owner: Ints, part: int) -> "Part":
        market, tree, mesh = problem.market, problem.grid.tree, problem.grid.mesh
        mine = owner == part
        above = tree.parent[mine[: len(tree.parent)]]
        hangs_from = np.unique(above[(above >= 0) & ~mine[above]])
        tree_rows, metered = np.flatnonzero(mine[tree.row_node]), mine[market.meters.node]
        mesh_rows = [mesh.rows] if mesh and part == _TRUNK else []
        return cls(
            np.union1d(np.flatnonzero(mine), hangs_from),
            hangs_from,
            tree_rows,
            np.concatenate([tree.rows[tree_rows], *mesh_rows]),
            np.flatnonzero(metered),
            np.flatnonzero(metered[market.stores.meter]),
            np.flatnonzero(metered[market.inverters.meter]),
        )

    def market(self, whole: Market) -> Market:
        meters, stores = whole.meters.take(self.meters), whole.stores.take(self.stores)
        inverters = whole.inverters.take(self.inverters)
        store = np.where(inverters.store < 0, -1, np.searchsorted(self.stores, inverters.store))
        items = {"meter": self.meters, "store": self.stores, "curtailment": self.inverters}
        return replace(
            whole,
            connection=whole.connection.take(self.meters) if whole.connection else None,
            costs=tuple(c.take(items[c.on]) if c.on in items else c for c in whole.costs),
            meters=replace(meters, node=np.searchsorted(self.nodes, meters.node)),
            stores=replace(stores, meter=np.searchsorted(self.meters, stores.meter)),
            inverters=replace(
                inverters, meter=np.searchsorted(self.meters, inverters.meter), store=store
            ),
        )

    def grid(self, whole: LinearGrid) -> LinearGrid:
        tree, split = whole.tree, len(self.tree_rows)
        nodes = self.nodes[self.nodes < len(tree.parent)]
        root = (tree.parent[nodes] < 0) | np.isin(nodes, self.hangs_from)
        own = Tree(
            np.where(root, -1, np.searchsorted(nodes, tree.parent[nodes])),
            tree.voltage_gain[nodes],
            tree.impedance[nodes],
            tree.transfer[nodes],
            tree.gain[nodes] if len(tree.gain) > 1 else tree.gain,
            np.arange(split),
            np.searchsorted(nodes, tree.row_node[self.tree_rows]),
            tree.row_weights[self.tree_rows],
        )
        mesh = None
        if whole.mesh and len(self.rows) > split:
            core = np.searchsorted(nodes, whole.mesh.nodes)
            mesh = replace(whole.mesh, rows=np.arange(split, len(self.rows)), nodes=core)
        losses, rows = whole.losses, self.rows
        if losses:
            constant_mw = 0.0 if len(self.hangs_from) else losses.constant_mw
            in_mesh = losses.in_mesh if mesh else sparse.csr_array((0, 0))
            resistance = losses.resistance[nodes] * ~root[:, None]
            losses = Losses(constant_mw, losses.gradient[nodes], resistance, in_mesh)
        return LinearGrid(
            own, mesh, whole.island[self.nodes], whole.offset[rows], whole.bound[rows], losses
        )


def partition(problem: Problem, parts: int) -> list[Part]:
    """The trunk, then up to this many parts of about equal work."""
    owner = _owners(problem, parts)
    return [Part.of(problem, owner, part) for part in np.unique(owner)]


def joined(problem: Problem, parts: list[Part], solutions: list[Solution]) -> Solution:
    """The whole problem's solution. The trunk's comes first, and speaks for all on convergence."""

    market = problem.market

    def gather(count: int, rows: str, pieces: list[Floats]) -> Floats:
        whole = np.zeros((count, market.steps))
        for part, piece in zip(parts, pieces, strict=True):
            whole[getattr(part, rows)] = piece
        return whole

    dispatches, duals = [s.dispatch for s in solutions], [s.duals for s in solutions]
    inverters = len(market.inverters)
    dispatch = Dispatch(
        gather(len(market.stores), "stores", [d.store_mw for d in dispatches]),
        gather(inverters, "inverters", [d.inverter_mw for d in dispatches]),
        gather(inverters, "inverters", [d.inverter_mvar for d in dispatches]),
    )
    prices = Duals(
        np.concatenate([part.rows[d.row] for part, d in zip(parts, duals, strict=True)]),
        np.concatenate([d.step for d in duals]),
        np.concatenate([d.limit for d in duals]),
        duals[0].system,
        tuple(
            gather(len(market.meters), "meters", list(pieces))
            for pieces in zip(*(d.meter for d in duals), strict=True)
        ),
        gather(inverters, "inverters", [d.inverter for d in duals]),
    )
    return replace(solutions[0], dispatch=dispatch, duals=prices)
