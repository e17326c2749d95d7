"""Violations as episodes: runs of consecutive steps in which one element violates one limit."""

import numpy as np
import pandas as pd

from hadmm_pp.grid.values import Values
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW, ConnectionLimits

COLUMNS = ["element", "index", "limit", "start", "end", "worst_value", "limit_value"]
_KEY = ["element", "index", "limit"]
_UNITS = {"pu": ".4f pu", "percent": ".1f %", "mw": ".4g MW", "mwh": ".4g MWh"}
_UNITS |= {"mva": ".4g MVA", "mvar": ".4g Mvar", "ka": ".4g kA"}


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
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True), violation=most))


def ranked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Tables of `runs` as one, the worst first. Episodes that touch are joined."""
    table = pd.concat([part for part in parts if len(part)] or parts[:1])
    phase = ["phase"] if "phase" in parts[0] else []
    if not len(table):
        return table[COLUMNS + phase].reset_index(drop=True)
    table, key = table.assign(**{name: table.get(name, "") for name in phase}), _KEY + phase
    table = table.fillna(dict.fromkeys(phase, "")) if phase else table
    keys = np.array([pd.factorize(table[name].to_numpy(), sort=True)[0] for name in key])
    start, end, violation = table.start.array, table.end.array, table.violation.to_numpy()
    order = np.lexsort((start.asi8, *keys[::-1]))
    goes_on = ~np.diff(keys[:, order]).any(axis=0) & (start[order[1:]] == end[order[:-1]])
    begins = np.append(True, ~goes_on)
    worst = order[np.lexsort((-violation[order], np.cumsum(begins)))[begins]]
    rank = np.argsort(-violation[worst], kind="stable")
    first, last = order[begins][rank], order[np.roll(begins, -1)][rank]
    found = {
        name: table[name].to_numpy()[worst[rank]]
        for name in COLUMNS + phase
        if name not in ("start", "end")
    }
    return pd.DataFrame(found | {"start": start[first], "end": end[last]})[COLUMNS + phase]


def grid_runs(values: Values, hours: float) -> list[pd.DataFrame]:
    """The `runs` of every limit of the grid. By phase they have a column `phase` too."""
    network, found = values.network, list[pd.DataFrame]()
    violated = ~(values.worst <= TOLERANCE)
    for (element, quantity, phase), own in network.kinds.items():
        if found and not violated[own].any():
            continue
        entries = network.entries.iloc[own[violated[own]]]
        frame = pd.DataFrame(values.data[entries.index].T, values.time, entries["index"].array)
        low, high, unit = entries[["low", "high", "unit"]].to_numpy(float).T[..., None]
        checks = [(f"max_{quantity}", frame, high, unit)]
        if element == "switch":
            ka = network.net.switch.in_ka[frame.columns].to_numpy(float)[:, None] / 100
            checks = [("in_ka", frame * ka.T, high * ka, unit / ka)]
        elif np.isfinite(low).any():
            checks.append((f"min_{quantity}", frame, low, -unit))
        named = {"phase": phase} if network.phases > 1 else {}
        found += [runs(element, *check, hours).assign(**named) for check in checks]
    return found


def connection_runs(
    limits: ConnectionLimits | None,
    meters: pd.DataFrame,
    power_mw: Floats,
    time: pd.DatetimeIndex,
    hours: float,
) -> list[pd.DataFrame]:
    """The `runs` of the meters' limits on import and export, each named by its bus."""
    if not limits:
        return []
    frame, unit = (
        pd.DataFrame(power_mw.T, time, meters.bus.array),
        TOLERANCE / CONNECTION_TOLERANCE_MW,
    )
    return [
        runs("bus", "max_import_mw", frame, limits.max_import_mw, unit, hours),
        runs("bus", "max_export_mw", -frame, limits.max_export_mw, unit, hours),
    ]


def episodes(values: Values, hours: float) -> pd.DataFrame:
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
