"""The column names of profiles and setpoints, parsed once however many readers they have."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from hadmm_pp.model.arrays import Ints

ANNOUNCED = ("price.", "target.", "bus.")  # the columns that are known in advance

# The numbers of prices and targets name tariffs and islands, not elements.
_BY_ELEMENT = re.compile(r"(?!price\.|target\.)(\w+)\.(0|[1-9]\d{0,17})\.(\w+)", re.ASCII)


@dataclass(frozen=True)
class Columns:
    """Column names, sorted by their form. It is shared, so nothing in it may be changed.

    Attributes:
        by_element: For each `(table, quantity)`, the positions of the columns that are named
            `<table>.<index>.<quantity>`, and their indices.
        others: The positions and names of all other columns, prices and targets among them.
    """

    by_element: dict[tuple[str, str], tuple[Ints, Ints]]
    others: dict[int, str]

    def positions(self, table: str, quantity: str, index: pd.Index) -> Ints:
        """The position of each element's column, or -1."""
        if (table, quantity) not in self.by_element:
            return np.full(len(index), -1)
        positions, indices = self.by_element[table, quantity]
        return np.append(positions, -1)[pd.Index(indices).get_indexer(index)]

    def starting(self, prefix: str) -> list[str]:
        """The names in `others` that begin with this."""
        return [name for name in self.others.values() if name.startswith(prefix)]


def columns_of(table: pd.DataFrame | Sequence[str]) -> Columns:
    """For a table whose columns are named by text, or for those names."""
    return _parsed(tuple(table.columns.tolist() if isinstance(table, pd.DataFrame) else table))


@lru_cache(maxsize=4)
def _parsed(names: tuple[str, ...]) -> Columns:
    groups, others = defaultdict(list), {}
    for position, name in enumerate(names):
        if parts := _BY_ELEMENT.fullmatch(name):
            table, index, quantity = parts.groups()
            groups[table, quantity].append((position, int(index)))
        else:
            others[position] = name
    return Columns({key: tuple(np.array(pairs).T) for key, pairs in groups.items()}, others)
