"""Columns such as `load.*.factor`, which drive every element that has no column of its own."""

from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import labels_of, numbers
from hadmm_pp.io.series.labels import SHAPES, accepted, quantities
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note


def is_shape(name: str) -> bool:
    table, _, rest = name.partition(".")
    return "*" in rest and table in quantities()


def spread(net: pandapowerNet, tables: list[TimeTable], taken: set[str]) -> list[TimeTable]:
    """A table for each shape in these, with a column for each cell that it drives.

    Of shapes that fit the same element, that with the longest pattern drives it.
    """
    shapes = [
        (t, i, name)
        for t in tables
        for i, name in enumerate(t.names)
        if "*" in name and is_shape(name)
    ]
    driven, taken = [], set(taken)
    for name in sorted(
        {name for *_, name in shapes}, key=lambda n: (-len(n.rpartition(".")[0]), n)
    ):
        weights = _weights(net, name, taken)
        taken |= weights.keys()
        alike = [(table, column) for table, column, each in shapes if each == name]
        if name.endswith(".peak"):
            peak = max(
                np.nanmax(np.abs(table.values[:, column]), initial=0) for table, column in alike
            )
            weights = {cell: weight / (peak or 1) for cell, weight in weights.items()}
        for table, column in alike:
            copies = table.select([column] * len(weights), list(weights))
            driven.append(replace(copies, values=copies.values * list(weights.values())))
    return driven


def _weights(net: pandapowerNet, name: str, taken: set[str]) -> dict[str, float]:
    """For each cell that a shape drives, what the shape is multiplied by."""
    kind, _, rest = name.partition(".")
    pattern, _, how = rest.rpartition(".")
    if how not in (*SHAPES, *accepted()[kind]):
        raise InputError(
            f"{name} is not understood: end it in {some([*SHAPES, *accepted()[kind]])}"
        )
    powers = [column for column in quantities()[kind] if column.startswith(("p_", "q_"))]
    own = [how]
    if how in (*SHAPES, "scaling"):
        own += [column for column in (*powers, "scaling") if not column.startswith("q_")]
    rows = net.get(kind, pd.DataFrame())
    rows = rows[
        np.array(
            [
                fnmatchcase(label.casefold(), pattern.casefold())
                for label in labels_of(rows, "name")
            ],
            bool,
        )
        & np.array([taken.isdisjoint(f"{kind}.{i}.{c}" for c in own) for i in rows.index], bool)
    ]
    if rows.empty:
        raise InputError(f"{name} fits no {kind} of the net that has no column of its own")
    note("shape_spread", f"{name} drives {kind} {some(rows.index)}", routine=True)
    if how not in SHAPES:
        return {f"{kind}.{index}.{how}": 1.0 for index in rows.index}
    values = {column: np.nan_to_num(numbers(rows, column)) for column in powers}
    active = np.sum([value for column, value in values.items() if column.startswith("p_")], axis=0)
    counted = np.nan_to_num(numbers(rows, "scaling"), nan=1.0) * (numbers(rows, "in_service") != 0)
    total = float(np.sum(active * counted)) if how == "share" else float(np.any(active))
    if not total:
        raise InputError(
            f"{name} is scaled by the power in the net, but {kind} {some(rows.index)} has none"
        )
    return {
        f"{kind}.{index}.{column}": value / total
        for column, by_row in values.items()
        for index, value in zip(rows.index, by_row, strict=True)
        if (value or column.startswith("p_")) and f"{kind}.{index}.{column}" not in taken
    }
