"""The tables of a `NetSeries`, which share the memory of the profiles where they can."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, row_blocks

Key = tuple[str, str]
Cells = dict[Key, Floats]


def view_of(values: Floats, rows: Ints) -> Floats | None:
    """These rows as a view that cannot be written, if they are evenly spaced."""
    stride = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    if stride < 1 or (np.diff(rows) != stride).any():
        return None
    view = values[rows[0] : rows[-1] + 1 : stride]
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Scattered:
    """A table that is `base`, with its `rows` taken from these `positions` of `values`."""

    base: Floats
    rows: Ints
    values: Floats
    positions: Ints

    @cached_property
    def table(self) -> Floats:
        return self.at(slice(None))

    def parts(self) -> list[tuple[Floats, Ints]]:
        """`values` and `base`, each with every row's place in it, or -1."""
        place = np.full(len(self.base), -1)
        place[self.rows] = self.positions
        return [(self.values, place), (self.base, np.where(place < 0, np.arange(len(place)), -1))]

    def at(self, steps: slice | Ints) -> Floats:
        table = np.array(self.base[:, steps], order="C")
        for block in row_blocks(len(self.rows), self.values.shape[1]):
            own = self.positions[block]
            table[self.rows[block]] = self.values[
                own if isinstance(steps, slice) else own[:, None], steps
            ]
        return table


class LazyCells(Mapping[Key, Floats]):
    """A `Scattered` table is copied together when it is first asked for."""

    def __init__(self, *parts: Mapping[Key, Floats | Scattered]) -> None:
        self.tables: dict[Key, Floats | Scattered] = {}
        for part in parts:
            self.tables |= part.tables if isinstance(part, LazyCells) else part

    def __getitem__(self, key: Key) -> Floats:
        found = self.tables[key]
        return found.table if isinstance(found, Scattered) else found

    def __contains__(self, key: object) -> bool:
        return key in self.tables

    def __iter__(self) -> Iterator[Key]:
        return iter(self.tables)

    def __len__(self) -> int:
        return len(self.tables)

    def at(self, steps: slice | Ints) -> Cells:
        return {
            key: each.at(steps) if isinstance(each, Scattered) else each[:, steps]
            for key, each in self.tables.items()
        }
