"""The projection onto a tree's equations: one pass up and one down (see `tree_passes`)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads
from hadmm_pp.model.linear import Tree
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sweep import row_scaling, tree_passes

_CACHE_LINE = 8  # steps
_Spans = list[tuple[int, int]]


def _spans(marked: Bools, steps: int) -> _Spans:
    """The runs of marked cache lines, as ranges of steps."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)) * _CACHE_LINE
    return [(int(first), int(min(last, steps))) for first, last in edges.reshape(-1, 2)]


def _over(
    first: int, last: int, spans: _Spans, function: Callable[..., None], *arrays: object
) -> None:
    """Run a kernel on the cache lines `first` to `last` of the spans, counted end to end."""
    passed = 0
    for start, stop in spans:
        lower = start + max(first - passed, 0) * _CACHE_LINE
        upper = min(start + (last - passed) * _CACHE_LINE, stop)
        if lower < upper:
            function(lower, upper, *arrays)
        passed += -((start - stop) // _CACHE_LINE)


class TreeProjection:
    """Finds the prices, and the changes of the watched quantities, that minimise

        |power - offer|² / (2 give) + weight |change - target|² / 2 + the system objective

    `rows` are positions among the tree's rows, and later calls may only add to them. At steps
    with no watched limit, only the metered power goes up and the system price down.
    """

    def __init__(self, tree: Tree, island: Ints, link: Communicator) -> None:
        self.tree, self._link = tree, link
        count, _, steps = tree.link.shape
        self._roots = np.flatnonzero(tree.parent < 0)
        self._root_island = island[self._roots]
        (
            self._pass_on,
            self._own,
            self._answer,
            self._flow,
            self._potential,
            self._spread,
            self._swing,
        ) = (np.zeros((count, parts, steps)) for parts in (12, 6, 10, 4, 4, 3, 3))
        self._busy: _Spans = []
        self._calm: _Spans = []

    def _run(
        self, spans: _Spans, cost: int, function: Callable[..., None], *arrays: object
    ) -> None:
        lines = sum(-((start - stop) // _CACHE_LINE) for start, stop in spans)
        in_threads(
            _over, lines, cost * _CACHE_LINE * len(self.tree.parent), spans, function, *arrays
        )

    def _pass(
        self, cost: int, busy: tuple[Any, ...], calm: tuple[Any, ...] | None = None
    ) -> Callable[[], None]:
        """A pass, given as a kernel and its arrays for each kind of step."""

        def run() -> None:
            self._run(self._busy, cost, busy[0], self.tree.parent, *busy[1:])
            if calm:
                self._run(self._calm, 1, calm[0], self.tree.parent, *calm[1:])

        return run

    def row_give(self, give: Floats, rows: Ints, step: Ints) -> Floats:
        """How far a unit of its own price moves each row. `factor` then uses these rows."""
        tree, spread, swing, steps = self.tree, self._spread, self._swing, give.shape[2]
        node = tree.row_node[rows]
        weights = np.ascontiguousarray(tree.row_weights[rows, :, step])
        self._rows = (node, np.maximum(tree.parent[node], 0), step, weights)
        lines = np.bincount(step // _CACHE_LINE, minlength=-(-steps // _CACHE_LINE))
        busy = self._link.total(np.zeros(0), np.minimum(lines, 1.0))[1] > 0
        self._busy, self._calm = _spans(busy, steps), _spans(~busy, steps)

        self._run(self._busy, 3, row_scaling.load_spread, tree.gain, give, spread)
        self._link.up("give", spread, self._pass(6, (row_scaling.gather_spread, tree.link, spread)))
        swinging = (row_scaling.spread_swing, tree.link, spread, swing)
        self._link.down("give of voltage", swing, self._pass(10, swinging))
        return row_scaling.row_variance(*self._rows, tree.link, spread, swing)

    def factor(self, give: Floats, weight: Floats) -> None:
        tree, answer, own = self.tree, self._answer, self._own
        self._run(self._busy, 10, tree_passes.load_give, tree.gain, give, answer, own)
        np.negative(give[:, 0], out=answer[:, 9])
        tree_passes.weigh_rows(self._rows, weight, own)
        factoring = (tree_passes.factor, tree.link, answer, self._pass_on, own)
        self._link.up(
            "curvature", answer, self._pass(80, factoring, (tree_passes.add_up, answer, 9))
        )
        self._row_answer, self._weight = tree_passes.answers_at(self._rows, answer), weight

    def project(
        self,
        offer: Floats,
        target: Complexes,
        system: tuple[float, Floats],
        price: Floats,
        system_price: Floats,
    ) -> Complexes:
        """Fill `price[node]` and `system_price[island]`; `system` is its weight and imbalance."""
        flow, potential, roots, gain = self._flow, self._potential, self._roots, self.tree.gain
        rows, change = (self._rows, self._row_answer), np.empty_like(target)
        flow[:, 3] = offer[:, 0]
        self._run(self._busy, 4, tree_passes.load, gain, offer, flow, potential)
        tree_passes.pull_rows(*rows, self._weight, target, flow, potential, change)
        rising = (tree_passes.up, self._pass_on, flow), (tree_passes.add_up, flow, 3)
        self._link.up("flows", flow, self._pass(8, *rising))

        curvature, metered = 2 * system[0], system[1][self._root_island] + flow[roots, 3]
        potential[roots, 3] = curvature * metered / (1 - curvature * self._answer[roots, 9])

        falling = (tree_passes.down, self._pass_on, self._own, flow, potential)
        self._link.down(
            "potentials", potential, self._pass(12, falling, (tree_passes.copy_down, potential))
        )
        system_price[self._root_island], price[:, 0] = potential[roots, 3], potential[:, 3]
        self._run(self._busy, 3, tree_passes.price_nodes, gain, potential, price)
        tree_passes.read_rows(*rows, flow, potential, change)
        return change
