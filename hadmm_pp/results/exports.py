"""A result for a spreadsheet and for a GIS: each bus's and branch's worst values, with its name."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.io.outputs import GEOJSON, WORKBOOK
from hadmm_pp.io.workbook import write_workbook
from hadmm_pp.results.episodes import names_of

_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "lv_bus"),
    "switch": ("bus", "element"),
}
MOST_CELLS = 100_000  # of a sheet that grows with time: they take about a second to write
_KEY = ["element", "index"]
Json = dict[str, Any]
# The `lowest` and `highest` value by `(element, index)`, and the episodes of violation.
Worst = tuple[pd.DataFrame, pd.DataFrame]


def with_names(table: pd.DataFrame, net: pp.pandapowerNet) -> pd.DataFrame:
    """A name beside each index: `name` after an element's `index`, and `bus_name` after a bus."""
    table = table.drop(columns="name", errors="ignore")
    for column in table.columns.intersection(["index", "bus", "from_bus", "to_bus"]):
        elements = table.element if column == "index" else np.full(len(table), "bus")
        title = "name" if column == "index" else f"{column}_name"
        table.insert(
            table.columns.get_loc(column) + 1, title, names_of(net, elements, table[column])
        )
    return table


def with_named_columns(series: pd.DataFrame, net: pp.pandapowerNet) -> pd.DataFrame:
    """A table over time, with its element's name below each label such as `storage.0.p_mw`."""
    parts = series.columns.str.split(".")
    names = names_of(net, [part[0] for part in parts], [int(part[1]) for part in parts])
    labelled = series.set_axis(pd.MultiIndex.from_arrays([series.columns, names]), axis=1)
    return labelled.rename_axis("time").reset_index()


def violated_hours(episodes: pd.DataFrame) -> pd.Series:
    """For each element, the time in which it violates any limit on any phase."""
    rows = episodes.sort_values("start")
    keys = [rows.element, rows["index"]]
    start, end = (
        pd.Series(pd.DatetimeIndex(rows[k]).as_unit("s").asi8, rows.index) for k in ("start", "end")
    )
    counted_until = end.groupby(keys).cummax().groupby(keys).shift()
    return (end - np.fmax(start, counted_until)).clip(lower=0).groupby(keys).sum() / 3600


def _with_worst(
    table: pd.DataFrame, columns: Mapping[str, str], states: Mapping[str, Worst]
) -> pd.DataFrame:
    rows = pd.MultiIndex.from_frame(table[_KEY])
    for suffix, (ranges, episodes) in states.items():
        for side, title in columns.items():
            table[title + suffix] = ranges[side].reindex(rows).to_numpy()
        hours = violated_hours(episodes).reindex(rows, fill_value=0.0).to_numpy()
        table[f"violated_hours{suffix}"] = np.where(rows.isin(ranges.index), hours, np.nan)
    return table


def _buses(net: pp.pandapowerNet, states: Mapping[str, Worst]) -> pd.DataFrame:
    stated = {name: numbers(net.bus, name) for name in ("vn_kv", "min_vm_pu", "max_vm_pu")}
    table = pd.DataFrame({"element": "bus", "index": net.bus.index} | stated)
    return _with_worst(table, {"lowest": "lowest_vm_pu", "highest": "highest_vm_pu"}, states)


def _branches(net: pp.pandapowerNet, states: Mapping[str, Worst]) -> pd.DataFrame:
    """All lines and transformers, and the switches that have a rating."""
    parts = []
    for element, (start, end) in _ENDS.items():
        rows, ends = net[element], net[element][end]
        most = numbers(rows, "max_loading_percent")
        if element == "switch":
            rows = rows[numbers(rows, "in_ka") > 0]
            ends, most = rows.element.where(rows.et == "b", rows.bus), np.full(len(rows), 100.0)
        columns = {"index": rows.index, "from_bus": rows[start], "to_bus": ends}
        whole = {name: np.asarray(values, np.int64) for name, values in columns.items()}
        parts.append(pd.DataFrame({"element": element, **whole, "max_loading_percent": most}))
    table = pd.concat(parts, ignore_index=True)
    return _with_worst(table, {"highest": "highest_loading_percent"}, states)


def geometry_of(geo: object, kind: str) -> Json | None:
    """A cell of `geo`, if it is such a geometry with finite coordinates."""
    try:
        given: Any = json.loads(geo) if isinstance(geo, str) else geo
        points = np.array(given["coordinates"], float)
    except (ValueError, TypeError, KeyError):
        return None
    is_valid = points.ndim == (1 if kind == "Point" else 2) and min(points.shape) > 1
    return (
        {"type": kind, "coordinates": points.tolist()}
        if is_valid and np.isfinite(points).all()
        else None
    )


def _between(ends: Iterable[Json | None]) -> Json | None:
    """A straight line through some points, or the one point at which they all lie."""
    points = [end and tuple(end["coordinates"][:2]) for end in ends]
    if not all(points):
        return None
    if len(distinct := list(dict.fromkeys(points))) == 1:
        return {"type": "Point", "coordinates": distinct[0]}
    return {"type": "LineString", "coordinates": distinct}


def _features(table: pd.DataFrame, geometries: Iterable[Json | None]) -> list[Json]:
    known = table.notna() & ~table.isin([np.inf, -np.inf])
    rows = table.astype(object).where(known, None).to_dict("records")
    return [
        {"type": "Feature", "geometry": geometry, "properties": row}
        for row, geometry in zip(rows, geometries, strict=True)
    ]


def _write_geojson(
    net: pp.pandapowerNet, buses: pd.DataFrame, branches: pd.DataFrame, path: Path
) -> None:
    """Only for a net that has geodata. An element without any has no geometry."""
    places = {bus: geometry_of(geo, "Point") for bus, geo in net.bus.get("geo", {}).items()}
    routes = {
        ("line", i): geometry_of(geo, "LineString") for i, geo in net.line.get("geo", {}).items()
    }
    if not any([*places.values(), *routes.values()]):
        return
    courses = (
        routes.get((element, index)) or _between(map(places.get, ends))
        for element, index, *ends in branches[[*_KEY, "from_bus", "to_bus"]].itertuples(index=False)
    )
    features = _features(buses, map(places.get, buses["index"])) + _features(branches, courses)
    collection = {"type": "FeatureCollection", "features": features}
    path.write_text(json.dumps(collection, allow_nan=False), encoding="utf-8")


def about(time: pd.DatetimeIndex, notes: Iterable[str]) -> Json:
    """The last lines of a summary. A workbook's times cannot carry their zone."""
    zone = None if time.tz is None else str(time.tz)
    return {
        "first_step": time[0],
        "last_step": time[-1],
        "time_zone": zone,
        "note": [*map(str, notes)],
    }


def write_exports(
    net: pp.pandapowerNet,
    summary: Mapping[str, object],
    states: Mapping[str, Worst],
    sheets: Mapping[str, pd.DataFrame],
    folder: Path,
) -> None:
    """Write the workbook and the GeoJSON file.

    Args:
        summary: The lines of the first sheet. A list gets a line for each entry.
        states: By the suffix of their columns. The episodes of the first get a sheet.
        sheets: Those that follow.
    """
    episodes = with_names(next(iter(states.values()))[1], net)
    if len(episodes) > (most := MOST_CELLS // episodes.shape[1]):
        summary = {**summary, "left out": f"all but the worst {most:,} rows of violations.csv"}
    lines = pd.Series(summary, dtype=object).explode().dropna()
    buses, branches = (with_names(each(net, states), net) for each in (_buses, _branches))
    first = {
        "summary": pd.DataFrame({"what": lines.index, "value": lines.to_numpy()}),
        "violations": episodes[:most],
        "buses": buses.drop(columns="element"),
        "branches": branches,
    }
    write_workbook(first | dict(sheets), folder / WORKBOOK)
    _write_geojson(net, buses, branches, folder / GEOJSON)
