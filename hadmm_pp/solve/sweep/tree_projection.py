"""The projection onto a tree's equations: one pass up and one down (see `tree_factors`)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads
from hadmm_pp.model.linear import Tree
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sweep import tree_factors, tree_passes

_CACHE_LINE = 8  # steps
_Spans = list[tuple[int, int]]


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


def _unpacked(packed: Floats, size: int) -> Floats:
    """`[item, step, row, column]`, from lower triangles `[item, entry, step]`."""
    i, j = np.maximum.outer(range(size), range(size)), np.minimum.outer(range(size), range(size))
    return np.moveaxis(packed[:, i * (i + 1) // 2 + j], -1, 1)


def _spans(marked: Bools, steps: int) -> _Spans:
    """The runs of marked cache lines, as ranges of steps."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)) * _CACHE_LINE
    return [(int(first), int(min(last, steps))) for first, last in edges.reshape(-1, 2)]


def _over(
    first: int, last: int, spans: _Spans, function: Callable[..., None], *arrays: object
) -> None:
    """Run a kernel on the cache lines `first` to `last` of the spans, counted end to end."""
    done = 0
    for start, stop in spans:
        lower = start + max(first - done, 0) * _CACHE_LINE
        upper = min(start + (last - done) * _CACHE_LINE, stop)
        if lower < upper:
            function(lower, upper, *arrays)
        done += -((start - stop) // _CACHE_LINE)


class TreeProjection:
    """`Projection` for the radial islands. `rows` are positions among the tree's rows.

    At steps with no limit in the working set, only the metered power goes up and the system price
    down.
    """

    def __init__(self, tree: Tree, island: Ints, communicator: Communicator) -> None:
        self.tree, self._communicator = tree, communicator
        count, voltages, flows, steps = tree.impedance.shape
        self._roots = np.flatnonzero(tree.parent < 0)
        self._root_island, size = island[self._roots], voltages + flows

        def table(*shape: int) -> Floats:
            return np.zeros((count, *shape, steps))

        self._schur, self._own = table(_triangle(size + 1)), table(_triangle(size))
        self._by_parent = table(size, size + 1)
        self._flow, self._potential = table(size + 1), table(size + 1)
        self._covariance = table(_triangle(flows))
        self._swing = table(_triangle(voltages) + voltages * flows)
        self._busy: _Spans = []
        self._calm: _Spans = []

    def _run(
        self, spans: _Spans, cost: int, function: Callable[..., None], *arrays: object
    ) -> None:
        lines = sum(-((start - stop) // _CACHE_LINE) for start, stop in spans)
        cost *= _CACHE_LINE * len(self.tree.parent) * (self.tree.flows // 2) ** 2
        in_threads(_over, lines, cost, spans, function, *arrays)

    def _pass(
        self, cost: int, busy: tuple[Any, ...], calm: tuple[Any, ...] | None = None
    ) -> Callable[[], None]:
        """A pass, given as a kernel and its arrays for each kind of step."""

        def run() -> None:
            self._run(self._busy, cost, *busy)
            if calm:
                self._run(self._calm, 1, *calm)

        return run

    def row_scales(self, inverse_rho: Floats, rows: Ints, step: Ints) -> Floats:
        tree, covariance, swing = self.tree, self._covariance, self._swing
        node, steps, talk = tree.row_node[rows], swing.shape[2], self._communicator
        weights = np.ascontiguousarray(tree.row_weights[rows, :, step])
        self._rows = (node, np.maximum(tree.parent[node], 0), step, weights)
        lines = np.bincount(step // _CACHE_LINE, minlength=-(-steps // _CACHE_LINE))
        busy = talk.total(np.zeros(0), np.minimum(lines, 1.0))[1] > 0
        self._busy, self._calm = _spans(busy, steps), _spans(~busy, steps)

        self._run(self._busy, 3, tree_factors.load_covariance, tree.gain, inverse_rho, covariance)
        rising = (tree_factors.covariance_up, tree.branches, covariance)
        talk.up("row scale", covariance, self._pass(6, rising))
        falling = (tree_factors.swing_down, tree.branches, covariance, swing)
        talk.down("row scale of voltage", swing, self._pass(10, falling))
        return tree_factors.row_scales(self._rows, tree.transfer, covariance, swing)

    def factor(self, inverse_rho: Floats, row_rho: Floats, system_curvature: float) -> None:
        tree, schur, own = self.tree, self._schur, self._own
        loading = (tree.gain, inverse_rho, schur, own, tree.voltages)
        self._run(self._busy, 10, tree_factors.load_schur, *loading)
        schur[:, -1] = -inverse_rho[:, 0].sum(axis=(1, 2))
        tree_passes.add_row_quadratics(self._rows, row_rho, own)
        busy = (tree_factors.factor, tree.branches, schur, self._by_parent, own)
        calm = (tree_passes.add_up, tree.parent, schur)
        self._communicator.up("curvature", schur, self._pass(80, busy, calm))
        self._by_potential = tree_passes.schur_rows(self._rows, schur, tree.voltages)
        self._row_rho = row_rho

        # A root has no parent. Its `G` holds its own limits and the system objective.
        size = self._flow.shape[1]
        h = _unpacked(schur[self._roots], size)
        g = np.zeros_like(h)
        g[..., :-1, :-1], g[..., -1, -1] = _unpacked(own[self._roots], size - 1), system_curvature
        self._root_by_flow = np.linalg.solve(np.eye(size) - g @ h, g)

    def project(
        self, power: Floats, target: Complexes, imbalance: Floats, price: Floats, system: Floats
    ) -> Complexes:
        tree, flow, potential, roots = self.tree, self._flow, self._potential, self._roots
        rows, change = (self._rows, self._by_potential, tree.voltages), np.empty_like(target)
        phases = tree.flows // 2
        flow[:, -1] = power[:, 0] if phases == 1 else power[:, :phases].sum(axis=1)
        self._run(self._busy, 4, tree_passes.load, tree.gain, power, flow, potential)
        tree_passes.add_row_targets(*rows, self._row_rho * target, flow, potential, change)
        busy = (tree_passes.up, tree.parent, self._by_parent, flow)
        self._communicator.up(
            "flows", flow, self._pass(8, busy, (tree_passes.add_up, tree.parent, flow))
        )

        arriving, potential[roots, -1] = flow[roots], 0.0
        arriving[:, -1] += imbalance[self._root_island]
        potential[roots] += np.einsum("rtij,rjt->rit", self._root_by_flow, arriving)
        falling = (tree_passes.down, tree.parent, self._by_parent, self._own, flow, potential)
        calm = (tree_passes.copy_down, tree.parent, potential)
        self._communicator.down("potentials", potential, self._pass(12, falling, calm))

        system[self._root_island], price[:, :phases] = potential[roots, -1], potential[:, -1:]
        self._run(self._busy, 3, tree_passes.price_nodes, tree.gain, potential, price)
        tree_passes.row_changes(*rows, flow, potential, change)
        return change
