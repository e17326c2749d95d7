"""Violations as episodes: runs of consecutive steps in which one element passes one limit."""

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.model.linear import PERCENT, TOLERANCE

COLUMNS = ["element", "index", "limit", "start", "end", "worst_value", "limit_value"]


def episodes(
    net: pp.pandapowerNet, vm_pu: pd.DataFrame, loading_percent: pd.DataFrame, hours: float
) -> pd.DataFrame:
    """A row for each episode, the worst first. `end` is the end of its last step."""
    checks = [("bus", "max_vm_pu", vm_pu, 1.0), ("bus", "min_vm_pu", vm_pu, -1.0)]
    for table in loading_percent.columns.unique("element"):
        checks.append((table, "max_loading_percent", loading_percent[table], PERCENT))
    time, found = vm_pu.index, []
    for element, limit, table, unit in checks:
        bound = net[element][limit].loc[table.columns].to_numpy(float)
        excess = (table.to_numpy().T - bound[:, None]) * unit
        broken = np.pad(~(excess <= TOLERANCE), ((0, 0), (1, 1)))
        row, first = np.nonzero(broken[:, 1:] & ~broken[:, :-1])
        after = np.nonzero(broken[:, :-1] & ~broken[:, 1:])[1]
        spans = (np.column_stack([first, after]) + row[:, None] * len(time)).ravel()
        worst = np.maximum.reduceat(np.append(excess, 0), spans)[::2]
        end = time[after - 1] + pd.Timedelta(hours=hours)
        values = (
            element,
            table.columns[row],
            limit,
            time[first],
            end,
            bound[row] + worst / unit,
            bound[row],
        )
        found.append(pd.DataFrame(dict(zip(COLUMNS, values, strict=True))).assign(excess=worst))
    table = pd.concat([part for part in found if len(part)] or found[:1])
    return table.sort_values("excess", ascending=False, kind="stable", ignore_index=True)[COLUMNS]


def describe(table: pd.DataFrame, most: int = 8) -> list[str]:
    """The worst episodes in words, with the worst of each kind of limit among them."""
    leading = table.drop_duplicates(["element", "limit"]).index
    shown = table.loc[leading.append(table.index.difference(leading))[:most].sort_values()]
    lines = []
    for element, index, limit, start, end, worst, bound in shown[COLUMNS].to_numpy():
        value = f"{worst:.4f} pu" if element == "bus" else f"{worst:.1f} %"
        until = f"{end:%H:%M}" if end.date() == start.date() else f"{end:%Y-%m-%d %H:%M}"
        when = f"{start:%Y-%m-%d %H:%M} to {until}"
        lines.append(f"{element} {index}: {value} against {limit} {bound:g}, {when}")
    return lines + ([f"and {len(table) - most} more episodes"] if len(table) > most else [])
