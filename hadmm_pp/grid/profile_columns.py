"""The column names of profiles and setpoints, parsed once however many readers they have."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hadmm_pp.model.arrays import Ints

_BY_ELEMENT = r"^(?P<table>\w+)\.(?P<index>0|[1-9]\d{0,17})\.(?P<quantity>\w+)$"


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
    pool = {"memory_pool": pa.system_memory_pool()}  # Arrow's own would keep what is freed here
    text = pa.array([name if name.isascii() else "" for name in names], pa.string(), **pool)
    parts = pc.extract_regex(text, _BY_ELEMENT, **pool)
    fits = np.array(pc.is_valid(parts, **pool))
    table, index, quantity = pc.drop_null(parts, **pool).flatten(**pool)
    keys = pc.dictionary_encode(pc.binary_join_element_wise(table, quantity, ".", **pool), **pool)
    positions, indices = np.flatnonzero(fits), np.asarray(pc.cast(index, pa.int64(), **pool))
    group, by_element = np.asarray(keys.indices), {}
    for number, key in enumerate(keys.dictionary.to_pylist()):
        if key.startswith(("price.", "target.")):  # their numbers name tariffs and islands
            fits[positions[group == number]] = False
        else:
            by_element[tuple(key.split("."))] = positions[group == number], indices[group == number]
    return Columns(by_element, {i: names[i] for i in np.flatnonzero(~fits).tolist()})
