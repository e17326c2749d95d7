"""Violations as episodes: runs of consecutive steps in which one element violates one limit."""

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import PERCENT, TOLERANCE

COLUMNS = ["element", "index", "limit", "start", "end", "worst_value", "limit_value"]
_KEY = ["element", "index", "limit"]
_UNITS = {"pu": ".4f pu", "percent": ".1f %", "mw": ".4g MW", "mwh": ".4g MWh"}
_UNITS |= {"mva": ".4g MVA", "mvar": ".4g Mvar"}


def runs(
    element: str,
    limit: str,
    values: pd.DataFrame,
    bound: Floats,
    unit: float | Floats,
    hours: float,
) -> pd.DataFrame:
    """The episodes in which `(values - bound) * unit`, their `violation`, is above the tolerance.

    `values` has a row for each step. `bound` and `unit` broadcast to `[element, step]`.
    """
    found, time = values.to_numpy().T, values.index
    violation = (found - bound) * unit
    row, step = np.nonzero(~(violation <= TOLERANCE))
    begins = (np.diff(row, prepend=-1) != 0) | (np.diff(step, prepend=-2) != 1)
    first, last = np.flatnonzero(begins), np.flatnonzero(np.roll(begins, -1))
    over = np.nan_to_num(violation[row, step], nan=np.inf)
    most = np.maximum.reduceat(over, first)
    peaks = np.flatnonzero(over == most[np.cumsum(begins) - 1])
    peak = peaks[np.searchsorted(peaks, first)]
    worst = row[peak], step[peak]
    columns = (
        element,
        values.columns[row[first]],
        limit,
        time[step[first]],
        time[step[last]] + pd.Timedelta(hours=hours),
        found[worst],
        np.broadcast_to(bound, found.shape)[worst],
    )
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))).assign(violation=most)


def ranked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Tables of `runs` as one, the worst first. Episodes that touch are joined."""
    table = pd.concat([part for part in parts if len(part)] or parts[:1])
    table = table.sort_values([*_KEY, "start"], ignore_index=True)
    earlier = table.shift()
    episode = ((table[_KEY] != earlier[_KEY]).any(axis=1) | (table.start != earlier.end)).cumsum()
    pieces = table.groupby(episode)
    table = table.assign(start=pieces.start.transform("first"), end=pieces.end.transform("last"))
    table = table.loc[pieces.violation.idxmax()]
    return table.sort_values("violation", ascending=False, kind="stable", ignore_index=True)[
        COLUMNS
    ]


def grid_runs(
    net: pp.pandapowerNet, vm_pu: pd.DataFrame, loading_percent: pd.DataFrame, hours: float
) -> list[pd.DataFrame]:
    """The `runs` of every limit of the grid."""
    checks = [("bus", "max_vm_pu", vm_pu, 1.0), ("bus", "min_vm_pu", vm_pu, -1.0)]
    for table in loading_percent.columns.unique("element"):
        checks.append((table, "max_loading_percent", loading_percent[table], PERCENT))
    found = []
    for element, limit, values, unit in checks:
        bound = net[element][limit].loc[values.columns].to_numpy(float)[:, None]
        found.append(runs(element, limit, values, bound, unit, hours))
    return found


def episodes(
    net: pp.pandapowerNet, vm_pu: pd.DataFrame, loading_percent: pd.DataFrame, hours: float
) -> pd.DataFrame:
    """A row for each episode, the worst first. `end` is the end of its last step."""
    return ranked(grid_runs(net, vm_pu, loading_percent, hours))


def with_unit(value: float, limit: str) -> str:
    """A value in the unit that ends its limit's name."""
    form, unit = _UNITS[limit.rpartition("_")[2]].split()
    return f"{value:{form}} {unit}"


def period(start: pd.Timestamp, end: pd.Timestamp) -> str:
    until = f"{end:%H:%M}" if end.date() == start.date() else f"{end:%Y-%m-%d %H:%M}"
    return f"{start:%Y-%m-%d %H:%M} to {until}"


def leading(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """The worst episodes, with the worst of each kind of limit among them."""
    heads = table.drop_duplicates(["element", "limit"]).index
    return table.loc[heads.append(table.index.difference(heads))[:most].sort_values()]


def describe(table: pd.DataFrame, most: int = 8) -> list[str]:
    """The leading episodes in words."""
    lines = [
        f"{element} {index}: {with_unit(worst, limit)} against {limit} {bound:g}, {period(*span)}"
        for element, index, limit, *span, worst, bound in leading(table, most)[COLUMNS].to_numpy()
    ]
    return lines + ([f"and {len(table) - most} more episodes"] if len(table) > most else [])
