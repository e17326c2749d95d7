"""Violations as episodes: runs of consecutive steps in which one element violates one limit."""

from collections.abc import Iterable

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.engine.connections import PER_MW
from hadmm_pp.grid.net_columns import FEEDER
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import PERCENT, TOLERANCE
from hadmm_pp.model.tariffs import ConnectionLimits

KEPT_WITHIN = (
    f"a limit counts as kept within {TOLERANCE:g} pu, {TOLERANCE / PERCENT:g} % of loading, or "
    f"{1e3 * TOLERANCE / PER_MW:g} kW at a connection"
)
_UNITS = {"pu": ".4f pu", "percent": ".1f %", "mw": ".4g MW", "mwh": ".4g MWh"}
_UNITS |= {"mva": ".4g MVA", "mvar": ".4g Mvar", "ka": ".4g kA"}


def runs(
    element: str,
    limit: str,
    values: Floats,
    index: Ints,
    time: pd.DatetimeIndex,
    bound: Floats,
    unit: float | Floats,
    hours: float,
) -> pd.DataFrame:
    """The episodes of one limit, with the `violation` by which they are later `ranked`.

    `values` are `[element of the index, step]`. Their violation is `(values - bound) * unit`, and
    counts if it is above the tolerance or NaN.
    """
    violation = (values - bound) * unit
    row, step = np.nonzero(~(violation <= TOLERANCE))
    begins = (np.diff(row, prepend=-1) != 0) | (np.diff(step, prepend=-2) != 1)
    first, last = np.flatnonzero(begins), np.flatnonzero(np.roll(begins, -1))
    size = np.nan_to_num(violation[row, step], nan=np.inf)
    peak = np.lexsort((-size, np.cumsum(begins)))[first]
    columns = {
        "element": element,
        "index": index[row[first]].astype(np.int64),
        "limit": limit,
        "start": time[step[first]],
        "end": time[step[last]] + pd.Timedelta(hours=hours),
        "worst_value": values[row[peak], step[peak]],
        "limit_value": np.broadcast_to(bound, values.shape)[row[peak], step[peak]],
        "worst_time": time[step[peak]],
        "violation": size[peak],
    }
    return pd.DataFrame(columns)


def names_of(net: pp.pandapowerNet, elements: Iterable[str], indices: Iterable[int]) -> list[str]:
    """Each element's name as text. It is empty if there is none, or if it repeats the index."""
    keys = list(zip(elements, indices, strict=True))
    named = {table for table, _ in keys if "name" in net.get(table, ())}
    names = {table: net[table]["name"].dropna().to_dict() for table in named}
    texts = ((str(names.get(table, {}).get(index, "")), str(index)) for table, index in keys)
    return ["" if name.strip() in ("", index) else name for name, index in texts]


def ranked(parts: list[pd.DataFrame], net: pp.pandapowerNet) -> pd.DataFrame:
    """The episodes of several `runs`, the worst first. Those that touch in time are joined."""
    table = pd.concat(parts).fillna({"phase": ""})
    table["worst_time"] = table.pop("worst_time")  # after any phase
    table["name"] = np.array(names_of(net, table.element, table["index"]), object)
    if table.empty:
        return table.drop(columns="violation").reset_index(drop=True)
    key = table.columns.intersection(["element", "index", "limit", "phase"]).tolist()
    table = table.sort_values([*key, "start"], ignore_index=True)
    continues = table.duplicated(key) & (table.start == table.end.shift())
    joined = table.groupby((~continues).cumsum())
    table = table.loc[joined.violation.idxmax()]
    table = table.assign(start=joined.start.first().array, end=joined.end.last().array)
    table = table.sort_values("violation", ascending=False, kind="stable", ignore_index=True)
    return table.drop(columns="violation")


def grid_runs(values: GridValues, hours: float) -> list[pd.DataFrame]:
    """The `runs` of every limit of the grid. By phase, they also name their `phase`."""
    network, parts = values.network, list[pd.DataFrame]()
    is_violated = ~(values.worst <= TOLERANCE)
    for (element, quantity, phase), entries in network.kinds.items():
        violated = entries[is_violated[entries]]
        if parts and not len(violated):  # one empty table is enough to give the columns
            continue
        data, index = values.data[violated], network.entries["index"].to_numpy()[violated]
        low, high, unit = network.entry_bounds[:, violated]
        checks = [(f"max_{quantity}", data, high, unit)]
        if element == "switch":
            ka = network.net.switch.in_ka[index].to_numpy(float)[:, None] / 100
            checks = [("in_ka", data * ka, high * ka, unit / ka)]
        elif np.isfinite(low).any():
            checks.append((f"min_{quantity}", data, low, -unit))
        for limit, table, bound, scale in checks:
            part = runs(element, limit, table, index, values.time, bound, scale, hours)
            parts.append(part.assign(phase=phase) if network.phases > 1 else part)
    return parts


def connection_runs(
    limits: ConnectionLimits, meter_mw: Floats, time: pd.DatetimeIndex, hours: float
) -> list[pd.DataFrame]:
    """The `runs` of the buses' limits on import and export, from the power of their meters."""
    power, limits = limits.bus_mw(meter_mw), limits.take(limits.first)
    return [
        runs("bus", "max_import_mw", power, limits.bus, time, limits.max_import_mw, PER_MW, hours),
        runs("bus", "max_export_mw", -power, limits.bus, time, limits.max_export_mw, PER_MW, hours),
    ]


def episodes(values: GridValues, hours: float) -> pd.DataFrame:
    """A row for each episode, the worst first. `end` is the end of its last step."""
    return ranked(grid_runs(values, hours), values.network.net)


def total_hours(table: pd.DataFrame) -> float:
    """The lengths of these episodes, added up."""
    return float((table.end - table.start).sum() / pd.Timedelta(hours=1)) if len(table) else 0.0


def with_unit(value: float, limit: str) -> str:
    """A value in the unit that ends its limit's name."""
    if limit == "max_unbalance_percent":
        return f"{value:.2f} %"
    form, unit = _UNITS[limit.rpartition("_")[2]].split()
    return f"{value:{form}} {unit}"


def period(start: pd.Timestamp, end: pd.Timestamp) -> str:
    until = f"{end:%H:%M}" if end.date() == start.date() else f"{end:%Y-%m-%d %H:%M}"
    return f"{start:%Y-%m-%d %H:%M} to {until}"


def describe(table: pd.DataFrame, net: pp.pandapowerNet | None = None, most: int = 8) -> list[str]:
    """The worst episodes in words. The worst of each kind of limit is always among them.

    The elements of an OpenDSS feeder get their names too, by which alone its script knows them.
    """
    heads = table.drop_duplicates(["element", "limit"]).index
    shown = heads.append(table.index.difference(heads))[:most].sort_values()
    lines = []
    for row in table.loc[shown].to_dict("records"):
        where = f"{row['element']} {row['index']}"
        if net is not None and FEEDER in net and "name" in (rows := net[row["element"]]):
            where += f" ({rows.name.get(row['index'])})"
        where += f", phase {row['phase']}" if row.get("phase") else ""
        worst = with_unit(row["worst_value"], row["limit"])
        lines.append(
            f"{where}: {worst} "
            f"against {row['limit']} {row['limit_value']:g}, {period(row['start'], row['end'])}"
        )
    return lines + ([f"and {len(table) - most} more episodes"] if len(table) > most else [])
