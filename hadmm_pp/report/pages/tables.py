"""Descriptions of tables, which `static/tables.js` draws, and the tables that pages share."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hadmm_pp.report.pages.packing import Json, listed
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.wording import at_limit, limit_name


def numbers(title: str, values: ArrayLike, digits: int, violated: ArrayLike = ()) -> Json:
    """A column of numbers, in which the `violated` ones stand out."""
    marked = np.flatnonzero(violated).tolist()
    precise = listed(values, digits + 3)  # so that values which look alike sort rightly
    return {"title": title, "values": precise, "digits": digits, "marked": marked}


def texts(title: str, values: Iterable[object], order: ArrayLike | None = None) -> Json:
    """A column of text, which sorts by `order` if that is given."""
    column: Json = {"title": title, "values": [str(value) for value in values]}
    return column if order is None else column | {"order": listed(order, 6)}


def elements(title: str, table: str | Iterable[str], index: Iterable[int]) -> Json:
    """A column of elements. A click on a row picks the one in its first such column."""
    kinds = table if isinstance(table, str) else list(table)
    return {"title": title, "table": kinds, "values": [int(i) for i in index]}


def phases(rows: pd.DataFrame) -> list[Json]:
    """The column of phases, if these rows have one."""
    return [texts("phase", rows.phase)] if "phase" in rows else []


def steps_of(time: pd.DatetimeIndex, moments: pd.Series | pd.Index) -> list[int]:
    return time.searchsorted(moments).tolist() if len(moments) else []


def times(title: str, steps: ArrayLike, **view: object) -> Json:
    """A column of times, given as steps. A click on one shows it on the map.

    The `view` may have the `state` to show, and each row's `phase` as a number. A row without an
    element shows the worst one at its time, or the worst `of` `voltage` or `loading`.
    """
    return {"title": title, "values": np.asarray(steps).tolist(), "time": "step", **view}


def ends(title: str, steps: ArrayLike) -> Json:
    """A column of the times at which something begins or ends."""
    return times(title, steps) | {"time": "edge"}


def extreme_times(state: State, rows: pd.DataFrame, side: str, /, **view: object) -> Json:
    """When these rows of a state's `ranges` are `lowest` or `highest`."""
    phase = {"phase": rows[f"{side}_phase"].tolist()} if state.by_phase else {}
    return times("at", rows[f"{side}_step"], **phase, **view)


def table(title: str, columns: Iterable[Json], **options: object) -> Json:
    """Options are a `note`, and the `state` that the map shows after a click on a row.

    That click shows the row's time or, if it has several, its element's worst.
    """
    return {"title": title, "columns": list(columns), **options}


def episode_table(title: str, rows: pd.DataFrame, time: pd.DatetimeIndex, state: int = 0) -> Json:
    def amounts(title: str, values: pd.Series) -> Json:
        return texts(title, map(at_limit, values, rows.limit), values)

    columns = [
        elements("element", rows.element, rows["index"]),
        *phases(rows),
        texts("limit", map(limit_name, rows.limit)),
        amounts("allowed", rows.limit_value),
        amounts("worst", rows.worst_value),
        times("at", steps_of(time, rows.worst_time)),
        amounts("violated by", (rows.worst_value - rows.limit_value).abs()),
        ends("from", steps_of(time, rows.start)),
        ends("to", steps_of(time, rows.end)),
    ]
    return table(title, columns, state=state)
