"""A result's JSON files, and its tables as text."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 2  # from 2 on, the tables in an archive share their labels


def write_json(data: object, path: Path) -> None:
    """Strict JSON: NaN is refused. Numpy's numbers become plain ones."""
    text = json.dumps(data, indent=2, allow_nan=False, default=lambda value: value.item())
    path.write_text(text + "\n", encoding="utf-8")


def as_text(table: "pd.DataFrame") -> str:
    """A table for the terminal, with six significant digits."""
    return table.to_string(float_format=lambda x: f"{x:.6g}" if abs(x) < 1e5 else f"{x:.0f}")
