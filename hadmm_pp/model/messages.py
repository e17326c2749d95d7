"""A record of what aggregators tell each other, so that privacy can be checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Message:
    """What crosses the boundary between one aggregator and its parent.

    Attributes:
        aggregator: The id of the lower of the two; empty for a total.
        direction: `up`, `down`, or `total` for sums and maxima over all aggregators.
        name: What the numbers are.
        size: How many there are.
        values: A copy of them, if the log keeps values.
    """

    aggregator: tuple[int, ...]
    direction: str
    name: str
    size: int
    values: Floats | None


class MessageLog:
    """Pass one as `log` to `schedule` or `solve`. Iterating gives the messages in their order.

    Values take 8 bytes each, so use `values=False` on a large grid.
    """

    def __init__(self, *, values: bool = True) -> None:
        self._keeps_values = values
        self._messages: list[Message] = []

    def add(self, aggregator: tuple[int, ...], direction: str, name: str, values: Floats) -> None:
        kept = np.array(values) if self._keeps_values else None
        self._messages.append(Message(aggregator, direction, name, values.size, kept))

    def __iter__(self) -> Iterator[Message]:
        return iter(self._messages)

    def __len__(self) -> int:
        return len(self._messages)

    def table(self) -> "pd.DataFrame":
        """The `count` of messages of each aggregator, direction, name and size."""
        import pandas as pd

        columns = ["aggregator", "direction", "name", "size"]
        rows = [(m.aggregator, m.direction, m.name, m.size) for m in self]
        counts = pd.DataFrame(rows, columns=columns).groupby(columns).size()
        return counts.reset_index(name="count")

    def __repr__(self) -> str:
        return f"{len(self)} messages of {sum(m.size for m in self)} numbers in all"


def check_log(log: object) -> None:
    if log is not None and not isinstance(log, MessageLog):
        raise InputError(f"log is {log!r}: it must be a hadmm_pp.paper.MessageLog")
