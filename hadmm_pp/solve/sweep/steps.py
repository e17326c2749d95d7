"""Running a kernel on only some of the steps."""

from collections.abc import Callable

import numpy as np

from hadmm_pp.model.arrays import Bools, Ints, in_threads

_CACHE_LINE = 8  # steps


def _over(
    first: int,
    last: int,
    spans: list[tuple[int, int]],
    function: Callable[..., None],
    *arrays: object,
) -> None:
    """Run a kernel on the cache lines `first` to `last` of the spans, counted end to end."""
    done = 0
    for start, stop in spans:
        lower = start + max(first - done, 0) * _CACHE_LINE
        upper = min(start + (last - done) * _CACHE_LINE, stop)
        if lower < upper:
            function(lower, upper, *arrays)
        done += -((start - stop) // _CACHE_LINE)


class Steps:
    """The steps that are `marked`, after each mark has been widened to its whole cache line."""

    def __init__(self, marked: Bools) -> None:
        lines = np.logical_or.reduceat(marked, np.arange(0, len(marked), _CACHE_LINE))
        self.marked: Bools = lines.repeat(_CACHE_LINE)[: len(marked)]
        edges = np.flatnonzero(np.diff(self.marked, prepend=False, append=False))
        self._spans = [(first, last) for first, last in edges.reshape(-1, 2).tolist()]
        self._lines = int(lines.sum())

    def spans(self, widest: int) -> Ints:
        """`[span, first and last]`: their runs, cut to this width."""
        cut = [
            (t, min(t + widest, last))
            for first, last in self._spans
            for t in range(first, last, widest)
        ]
        return np.array(cut, np.int64).reshape(-1, 2)

    def run(self, cost: int, function: Callable[..., None], *arrays: object) -> None:
        """Call `function(first, last, *arrays)` in threads. `cost` is as there, for one step."""
        in_threads(_over, self._lines, _CACHE_LINE * cost, self._spans, function, *arrays)
