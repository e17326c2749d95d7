"""Violations as episodes: runs of consecutive steps in which one element violates one limit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hadmm_pp.grid.net_columns import Columns, columns_from, joined_columns, rows_where
from hadmm_pp.grid.pandapower.values import GridValues
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW, ConnectionLimits

COLUMNS = ["element", "index", "limit", "start", "end", "worst_value", "limit_value"]
_KEY = ["element", "index", "limit"]
_UNITS = {"pu": ".4f pu", "percent": ".1f %", "mw": ".4g MW", "mwh": ".4g MWh"}
_UNITS |= {"mva": ".4g MVA", "mvar": ".4g Mvar", "ka": ".4g kA"}


class Runs(NamedTuple):
    """Episodes before they are `ranked`. `table` has their other columns, and their `violation`."""

    table: Columns
    start: pd.DatetimeIndex
    end: pd.DatetimeIndex
    by_phase: bool
    by_step: Floats  # the largest violation at each step, negative within the limit


def runs(
    element: str,
    limit: str,
    found: Floats,
    index: Ints,
    time: pd.DatetimeIndex,
    bound: Floats,
    unit: float | Floats,
    hours: float,
    phase: str | None = None,
) -> Runs:
    """The episodes in which `(found - bound) * unit`, their `violation`, is above the tolerance.

    `found` is `[element of the index, step]`, and `bound` and `unit` broadcast to that.
    """
    violation = (found - bound) * unit
    row, step = np.nonzero(~(violation <= TOLERANCE))
    begins = (np.diff(row, prepend=-1) != 0) | (np.diff(step, prepend=-2) != 1)
    first, last = np.flatnonzero(begins), np.flatnonzero(np.roll(begins, -1))
    over = np.nan_to_num(violation[row, step], nan=np.inf)
    most = np.maximum.reduceat(over, first)
    peaks = np.flatnonzero(over == most[np.cumsum(begins) - 1])
    peak = peaks[np.searchsorted(peaks, first)]
    worst = row[peak], step[peak]
    table = columns_from(element=element, index=index[row[first]], limit=limit, phase=phase or "")
    table |= {
        "worst_value": found[worst],
        "limit_value": np.broadcast_to(bound, found.shape)[worst],
    }
    start, end = time[step[first]], time[step[last]] + pd.Timedelta(hours=hours)
    return Runs(
        table | {"violation": most},
        start,
        end,
        phase is not None,
        violation.max(axis=0, initial=-np.inf),
    )


def ranked(parts: list[Runs]) -> pd.DataFrame:
    """All their episodes, the worst first. Those that touch are joined."""
    phase = ["phase"] * parts[0].by_phase
    parts = [part for part in parts if len(part.start)] or parts[:1]
    table = joined_columns([part.table for part in parts])
    start = parts[0].start.append([part.start for part in parts[1:]]).array
    end = parts[0].end.append([part.end for part in parts[1:]]).array
    keys = np.array([pd.factorize(table[name], sort=True)[0] for name in _KEY + phase])
    order, violation = np.lexsort((start.asi8, *keys[::-1])), table["violation"]
    begins = np.ones(len(order), bool)
    begins[1:] = np.diff(keys[:, order]).any(axis=0) | (start[order[1:]] != end[order[:-1]])
    worst = order[np.lexsort((-violation[order], np.cumsum(begins)))[begins]]
    rank = np.argsort(-violation[worst], kind="stable")
    first, last = order[begins][rank], order[np.roll(begins, -1)][rank]
    found = rows_where(table, worst[rank]) | {"start": start[first], "end": end[last]}
    return pd.DataFrame({name: found[name] for name in COLUMNS + phase})


def grid_runs(values: GridValues, hours: float) -> list[Runs]:
    """The `runs` of every limit of the grid."""
    network, time, found = values.network, values.time, list[Runs]()
    violated = ~(values.worst <= TOLERANCE)
    for (element, quantity, phase), entries in network.kinds.items():
        if found and not violated[entries].any():
            continue
        own = entries[violated[entries]]
        data, index = values.data[own], network.entries["index"].to_numpy()[own]
        low, high, unit = network.entry_bounds[:, own]
        checks = [(f"max_{quantity}", data, high, unit)]
        if element == "switch":
            ka = network.net.switch.in_ka[index].to_numpy(float)[:, None] / 100
            checks = [("in_ka", data * ka, high * ka, unit / ka)]
        elif np.isfinite(low).any():
            checks.append((f"min_{quantity}", data, low, -unit))
        named = phase if network.phases > 1 else None
        found += [
            runs(element, limit, table, index, time, bound, scale, hours, named)
            for limit, table, bound, scale in checks
        ]
    return found


def connection_runs(
    limits: ConnectionLimits | None,
    meters: pd.DataFrame,
    power_mw: Floats,
    time: pd.DatetimeIndex,
    hours: float,
) -> list[Runs]:
    """The `runs` of the buses' limits on import and export, from the power of their meters."""
    if not limits:
        return []
    power_mw, bus = limits.bus_mw(power_mw), meters.bus.to_numpy()[limits.first]
    limits, unit = limits.take(limits.first), TOLERANCE / CONNECTION_TOLERANCE_MW
    return [
        runs("bus", "max_import_mw", power_mw, bus, time, limits.max_import_mw, unit, hours),
        runs("bus", "max_export_mw", -power_mw, bus, time, limits.max_export_mw, unit, hours),
    ]


def episodes(values: GridValues, hours: float) -> pd.DataFrame:
    """A row for each episode, the worst first. `end` is the end of its last step."""
    return ranked(grid_runs(values, hours))


def with_unit(value: float, limit: str) -> str:
    """A value in the unit that ends its limit's name."""
    if limit == "max_unbalance_percent":
        return f"{value:.2f} %"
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
    lines = []
    for row in leading(table, most).to_dict("records"):
        phase = f", phase {row['phase']}" if row.get("phase") else ""
        worst = with_unit(row["worst_value"], row["limit"])
        lines.append(
            f"{row['element']} {row['index']}{phase}: {worst} "
            f"against {row['limit']} {row['limit_value']:g}, {period(row['start'], row['end'])}"
        )
    return lines + ([f"and {len(table) - most} more episodes"] if len(table) > most else [])
