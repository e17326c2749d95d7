"""How one part of the tree exchanges messages with the others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.messages import MessageLog


class SomeNodes:
    """A table with a row for only some `nodes`, which are sorted. It is indexed by node."""

    def __init__(self, rows: Floats, nodes: Ints) -> None:
        self._rows, self._nodes = rows, nodes

    def __getitem__(self, node: Ints | int) -> Floats:
        return self._rows[self._nodes.searchsorted(node)]

    def __setitem__(self, node: Ints | int, values: Floats) -> None:
        self._rows[self._nodes.searchsorted(node)] = values


ByNode = Floats | SomeNodes


class Communicator:
    """Every pass over the tree, and every global sum, goes through `up`, `down` and `total`.

    `values[node]` is what a node exchanges with its parent, and `run` does the local part of the
    pass in place. This class serves a single process. Subclasses log the messages, or carry them
    between processes.
    """

    holds_roots = True  # whether this part's roots are the islands' own
    boundary: Ints = np.zeros(0, np.int64)  # the nodes, besides roots, whose values it touches

    def up(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        """A pass from the leaves, in which each node adds to its parent's values."""
        run()

    def down(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        """A pass from the roots, in which each node reads its parent's values."""
        run()

    def total(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        """Sums and maxima over all parts."""
        return sums, maxima

    def sums(self, *values: float) -> list[float]:
        return self.total(np.array(values, float), np.zeros(0))[0].tolist()

    def maxima(self, *values: float) -> list[float]:
        return self.total(np.zeros(0), np.array(values, float))[1].tolist()

    def any(self, marked: Bools | np.bool_ | bool) -> Bools:
        """Whether any part marks each entry."""
        maxima = self.total(np.zeros(0), np.ravel(marked).astype(float))[1]
        return maxima.reshape(np.shape(marked)) > 0


ALONE = Communicator()


class PartCommunicator(Communicator, ABC):
    """Joins the trunk and the subtrees that other processes hold.

    `boundary` are the trunk's nodes that subtrees hang from, or a subtree's copies of them.
    `rows` have one entry for each of those.
    """

    @abstractmethod
    def send_up(self, name: str, rows: NDArray[Any]) -> NDArray[Any]:
        """Subtrees send their rows, and the trunk adds them to its own, which it returns."""

    @abstractmethod
    def send_down(self, name: str, rows: NDArray[Any] | None) -> NDArray[Any]:
        """Returns the trunk's rows, in every part. Only the trunk needs to give any."""


def write_down(
    log: MessageLog, aggregator: tuple[int, ...], direction: str, name: str, values: NDArray[Any]
) -> None:
    """Log a message, unless it is empty. A complex number counts as two."""
    if values.size:
        numbers = np.ascontiguousarray(values).view(float) if np.iscomplexobj(values) else values
        log.add(aggregator, direction, name, numbers)


class AtHeads(Communicator):
    """Serves a single process, and makes the solver form a message at each of these nodes.

    A log needs those messages. Forming them always means that keeping a log changes no result, not
    even by rounding.
    """

    def __init__(self, nodes: Ints) -> None:
        self.boundary = nodes


class LoggedCommunicator(AtHeads):
    """Writes down what crosses each aggregator's boundary.

    `heads` maps the node at which each aggregator begins to the aggregator's id. They are
    among `nodes`.

    The branch that feeds a head, and the limits there, belong to the aggregator above. So the
    head's row after a pass is all that goes up, or all that comes down.
    """

    def __init__(self, log: MessageLog, heads: Mapping[int, tuple[int, ...]], nodes: Ints) -> None:
        super().__init__(nodes)
        self._log, self._heads = log, sorted(heads.items())

    def up(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        run()
        for node, aggregator in reversed(self._heads):
            write_down(self._log, aggregator, "up", name, values[node])

    def down(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        run()
        for node, aggregator in self._heads:
            write_down(self._log, aggregator, "down", name, values[node])

    def total(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        for name, values in (("sums", sums), ("maxima", maxima)):
            write_down(self._log, (), "total", name, np.asarray(values))
        return sums, maxima
