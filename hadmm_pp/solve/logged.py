"""A link that writes down what crosses each aggregator's boundary on a grid."""

from collections.abc import Callable, Mapping

import numpy as np

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.solve.communicator import Communicator


class LoggedCommunicator(Communicator):
    """`heads` maps the node at which each aggregator begins to the aggregator's id.

    The branch that feeds a head, and the limits read there, belong to the aggregator above. So the
    head's row after a pass is all that goes up, or all that comes down.
    """

    def __init__(self, log: MessageLog, heads: Mapping[int, tuple[int, ...]]) -> None:
        self._log, self._heads = log, sorted(heads.items())

    def up(self, name: str, values: Floats, run: Callable[[], None]) -> None:
        run()
        for node, aggregator in reversed(self._heads):
            self._log.add(aggregator, "up", name, values[node])

    def down(self, name: str, values: Floats, run: Callable[[], None]) -> None:
        run()
        for node, aggregator in self._heads:
            self._log.add(aggregator, "down", name, values[node])

    def total(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        for name, values in (("sums", sums), ("maxima", maxima)):
            if np.size(values):
                self._log.add((), "total", name, values)
        return sums, maxima
