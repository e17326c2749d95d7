"""Reading and writing the columns of a net's tables, whatever types its user gave them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

# A table that is still being put together: pandas takes up to a millisecond over each step.
Columns = dict[str, np.ndarray]
FEEDER = "opendss"  # a net with this table is an OpenDSS feeder, whose branches its commands define


def numbers(rows: pd.DataFrame, column: str) -> np.ndarray:
    """A fresh float array of a column, NaN where a cell is empty or the column is absent."""
    if column not in rows:
        return np.full(len(rows), np.nan)
    cells = rows[column].values
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiub":
        return cells.astype(float)
    return pd.to_numeric(rows[column], errors="coerce").to_numpy(float, copy=True, na_value=np.nan)


def labels_of(rows: pd.DataFrame, column: str) -> np.ndarray:
    """A column as text, which is empty where a cell is empty or the column is absent."""
    if column not in rows:
        return np.full(len(rows), "", object)
    code, given = pd.factorize(rows[column])
    # A column of whole numbers turns into floats where it has gaps; 1.0 is still the label 1.
    return np.array([*(str(cell).removesuffix(".0").strip() for cell in given), ""], object)[code]


def put(rows: pd.DataFrame, column: str, values: np.ndarray) -> None:
    """Set a column, unless it is that already: pandas is slow to replace one."""
    cells = rows[column].values if column in rows else None
    if cells is None or cells.dtype != values.dtype or not (cells == values).all():
        rows[column] = values


def empty_table(dtypes: Mapping[str, Any]) -> pd.DataFrame:
    """A table without rows. pandas takes several times as long to convert one to these types."""
    columns = {
        name: pd.array([], kind) if isinstance(kind, ExtensionDtype) else np.empty(0, kind)
        for name, kind in dtypes.items()
    }
    return pd.DataFrame(columns, pd.Index([], np.int64), copy=False)


def columns_from(**given: Any) -> Columns:
    """Arrays of one length. A single value stands for a whole column."""
    count = next(len(value) for value in given.values() if np.ndim(value))

    def repeated(value: Any) -> np.ndarray:  # `np.full` would make a new string for each row
        return np.array([value], object if isinstance(value, str) else None).repeat(count)

    return {name: np.asarray(v) if np.ndim(v) else repeated(v) for name, v in given.items()}


def rows_where(table: Columns, which: np.ndarray) -> Columns:
    return {name: column[which] for name, column in table.items()}


def joined_columns(parts: list[Columns]) -> Columns:
    """The rows of all parts."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
