"""Tables as the sheets of an Excel workbook, in which text stays text."""

import math
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.utils import get_column_letter

_WIDEST = 40  # characters


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A row for each level of the columns' labels, and no index. Times are as on the clock."""
    book = Workbook(write_only=True)
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        header = [table.columns.get_level_values(k).tolist() for k in range(table.columns.nlevels)]
        rows = [*header, *table.astype(object).to_numpy().tolist()]
        for number, cells in enumerate(zip(*rows[:20], strict=True), 1):
            width = max(
                len(f"{cell:.6g}" if isinstance(cell, float) else str(cell)) for cell in cells
            )
            sheet.column_dimensions[get_column_letter(number)].width = min(width, _WIDEST) + 3
        sheet.freeze_panes = f"A{len(header) + 1}"
        for row in rows:
            sheet.append([_cell(sheet, value) for value in row])
    book.save(path)


def _cell(sheet: Any, value: object) -> object:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        text = ILLEGAL_CHARACTERS_RE.sub("\ufffd", value)
        if not text.startswith(("=", "#")):  # which openpyxl takes for a formula or an error
            return text or None
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"
        return cell
    if pd.isna(value):
        return None
    return value.replace(tzinfo=None) if isinstance(value, datetime) else value
