"""What can be built or set at each line and transformer, and what that costs."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.clean.limits import UNRATED
from hadmm_pp.grid.network import Network
from hadmm_pp.io.grids import lacks_tap_changer_type
from hadmm_pp.study.planning.costs import LOW_VOLTAGE_KV, Costs, Price

_MOST_PARALLEL = 4  # new cables or transformers at one place
_ALUMINIUM = 30.0  # ohm mm²/km, which gives the cross-section of a line whose type states none
_RATED_KV = re.compile(r"([\d.]+) ?kV$")
_OF_TYPE = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka"),
    "trafo": ("sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
}
_ZERO_SEQUENCE = {
    **{f"{part}_ohm_per_km": f"{part}0_ohm_per_km" for part in "rx"},
    "c_nf_per_km": "c0_nf_per_km",
    **{f"{part}_percent": f"{part}0_percent" for part in ("vk", "vkr")},
}
Row = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Measure:
    """One way to leave or change a place. A place's first measure is to leave it.

    Attributes:
        cells: The new values in `table`, by index. Parallel transformers share their tap's place.
        impedance: The branch's series impedance, over that which it has now. Likewise `rating`.
        charging_mvar: What a line then gives at its nominal voltage.
        taps: The steps by which a tap moves.
    """

    table: str
    cells: dict[int, dict[str, Any]] = field(default_factory=dict)
    text: str = ""
    price: Price = field(default=Price(0.0, 0.0))
    impedance: complex = 1.0
    rating: float = 1.0
    charging_mvar: float = 0.0
    taps: int = 0


@dataclass(frozen=True)
class Place:
    """Measures that exclude each other. `branch` is that of the network, or -1 for a tap."""

    branch: int
    measures: list[Measure]


def built(net: pp.pandapowerNet, measures: Iterable[Measure]) -> dict[str, pd.DataFrame]:
    """The tables of a net that these measures change."""
    changes = dict[tuple[str, str], dict[int, Any]]()
    for measure in measures:
        for index, cells in measure.cells.items():
            for column, value in cells.items():
                changes.setdefault((measure.table, column), {})[index] = value
    tables = {table: net[table].copy() for table, _ in changes}
    for (table, column), values in changes.items():
        rows = tables[table]
        if column in ("std_type", "type", "tap_changer_type"):
            rows[column] = rows.reindex(columns=[column])[column].astype(object)
        elif column != "parallel":
            rows[column] = rows[column].astype(float)
        rows.loc[list(values), column] = np.array(list(values.values()), rows[column].dtype)
    return tables


def _number(row: Row, column: str) -> float:
    return math.nan if pd.isna(row.get(column)) else float(row[column])


def _electrical(table: str, row: Row) -> tuple[complex, float]:
    """A branch's series impedance and its rating, in any fixed unit."""
    if table == "line":
        impedance, rating = complex(row["r_ohm_per_km"], row["x_ohm_per_km"]), row["max_i_ka"]
    else:
        reactance = math.sqrt(max(row["vk_percent"] ** 2 - row["vkr_percent"] ** 2, 0))
        impedance, rating = complex(row["vkr_percent"], reactance) / row["sn_mva"], row["sn_mva"]
    return impedance / row["parallel"], rating * row["parallel"]


def _cable_types(net: pp.pandapowerNet, kv: float) -> dict[str, Row]:
    """The cables of the lowest voltage class that suits a level, and those that it already has."""
    rated = {}
    for name, data in net.std_types["line"].items():
        if data.get("type") == "cs":
            stated, is_low = _RATED_KV.search(name), data.get("voltage_rating") == "LV"
            rated[name] = float(stated[1]) if stated else LOW_VOLTAGE_KV if is_low else math.nan
    most_kv = LOW_VOLTAGE_KV if kv <= LOW_VOLTAGE_KV else 3 * kv
    lowest = min((each for each in rated.values() if kv / 1.2 <= each <= most_kv), default=0)
    on_level = net.line[net.bus.vn_kv[net.line.from_bus].to_numpy() == kv]
    in_use = {*on_level.get("std_type", ())}
    return {n: net.std_types["line"][n] for n in rated if rated[n] == lowest or n in in_use}


def _transformer_types(net: pp.pandapowerNet, row: Row) -> dict[str, Row]:
    return {
        name: data
        for name, data in net.std_types["trafo"].items()
        if all(abs(data[kv] / row[kv] - 1) <= 0.12 for kv in ("vn_hv_kv", "vn_lv_kv"))
    }


def _replacing(table: str, row: Row, name: str, data: Row) -> dict[str, Any]:
    """The cells of a standard type. The zero sequence keeps its ratio to the positive one."""
    cells: dict[str, Any] = {column: float(data[column]) for column in _OF_TYPE[table]}
    for column in cells.keys() & _ZERO_SEQUENCE:
        if math.isfinite(zero := _number(row, _ZERO_SEQUENCE[column])) and row[column] > 0:
            cells[_ZERO_SEQUENCE[column]] = zero * cells[column] / row[column]
    return cells | {"std_type": name} | ({"type": "cs"} if table == "line" else {})


def _upgrades(
    net: pp.pandapowerNet, table: str, index: int, row: Row, types: dict[str, tuple[Row, Price]]
) -> list[Measure]:
    """More of the same in parallel, or one or more of a type in its place.

    `types` has the price of one of each, with "" for the present one. Left out is what lowers the
    rating, and what a cheaper measure matches in rating and impedance.
    """
    (impedance, rating), is_rated = _electrical(table, row), row.get("max_i_ka", 0) < UNRATED
    extent, mvar_per_nf = "", 0.0
    if table == "line":
        km, kv = row["length_km"], net.bus.vn_kv[row["from_bus"]]
        extent, mvar_per_nf = f" along {1e3 * km:,.0f} m", 2e-9 * math.pi * net.f_hz * km * kv**2

    def measure(cells: dict[str, Any], text: str, price: Price) -> Measure:
        new = {**row, **cells}
        z, rated = _electrical(table, new)
        charging = mvar_per_nf * new.get("c_nf_per_km", 0.0) * new["parallel"]
        changed = {index: cells} if cells else {}
        return Measure(table, changed, text, price, z / impedance, rated / rating, charging)

    measures, kept = list[Measure](), [measure({}, "", Price(0.0, 0.0))]
    for (name, (data, price)), count in product(types.items(), range(1, _MOST_PARALLEL + 1)):
        if name:
            cells = _replacing(table, row, name, data) | {"parallel": count}
            text = f"replace by {count} x {name}"
        else:
            cells = {"parallel": int(row["parallel"]) + count}
            text = f"add {count} of the same in parallel"
        measures.append(measure(cells, text + extent, Price(*(count * eur for eur in price))))
    for each in sorted(measures, key=lambda measure: measure.price.yearly_eur):
        if (each.rating >= 1 or not is_rated) and not any(
            other.rating >= each.rating and lower.real >= 0 and lower.imag >= 0
            for other in kept
            for lower in [(each.impedance - other.impedance) * impedance]
        ):
            kept.append(each)
    return kept


def _cross_section(data: Row) -> float:
    stated = _number(data, "q_mm2")
    return stated if stated > 0 else min(_ALUMINIUM / max(data["r_ohm_per_km"], 1e-9), 1000.0)


def _tap_settings(rows: pd.DataFrame, costs: Costs) -> list[Measure]:
    """Each position to which transformers in parallel can move together."""
    taps = rows.reindex(columns=["tap_pos", "tap_neutral", "tap_min", "tap_max"]).astype(float)
    acts = pd.Series(~lacks_tap_changer_type(rows), rows.index)
    now = taps.tap_pos.where(acts).fillna(taps.tap_neutral)
    price = costs.price("transformer", len(rows) * costs["transformer.tap_setting_eur"])
    least, most = math.ceil((taps.tap_min - now).max()), math.floor((taps.tap_max - now).min())
    measures = [Measure("trafo")]
    for move in sorted({*range(least, most + 1)} - {0}, key=abs):
        cells = {
            int(index): {"tap_pos": at + move}
            | ({} if acts[index] else {"tap_changer_type": "Ratio"})
            for index, at in now.items()
        }
        text = f"set the tap from {now.iloc[0]:g} to {now.iloc[0] + move:g}"
        measures.append(Measure("trafo", cells, text, price, taps=move))
    return measures


def _has_free_tap(row: Row) -> bool:
    span = _number(row, "tap_max") - _number(row, "tap_min") + 0 * _number(row, "tap_neutral")
    is_ratio = abs(_number(row, "tap_step_percent")) > 0 and row.get("tap_changer_type") != "Ideal"
    is_tabular = _number(row, "tap_dependency_table") == 1
    return span >= 1 and is_ratio and not is_tabular and str(row.get("tap_side")) in ("hv", "lv")


def places(network: Network, costs: Costs, varying: Iterable[str]) -> Iterator[Place]:
    """Of the supplied lines and two-winding transformers.

    `varying` names the cells that a profile or a control sets. Such a tap is left alone, and an
    element with any other, or with a characteristic, gets only more of the same.
    """
    net, names = network.net, [name.split(".") for name in varying]
    set_taps = {int(n[1]) for n in names if n[0] == "trafo" and n[-1] == "tap_pos"}
    fixed = {(n[0], int(n[1])) for n in names if n[0] in _OF_TYPE and n[-1] != "tap_pos"}
    rows = {table: net[table].to_dict("records") for table in _OF_TYPE}
    cables = {kv: _cable_types(net, kv) for kv in net.bus.vn_kv.unique()}
    side_by_side = dict[tuple[int, ...], list[int]]()
    for branch in np.flatnonzero(np.isin(network.branch_table, list(_OF_TYPE))):
        table, position = network.branch_table[branch], network.branch_row[branch]
        index, row = int(net[table].index[position]), rows[table][position]
        if table == "line":
            kv = net.bus.vn_kv[row["from_bus"]]
            present = net.std_types["line"].get(row.get("std_type"), row)
            types = {
                name: (data, costs.cable(kv, row["length_km"], _cross_section(data)))
                for name, data in ({"": present} | cables[kv]).items()
            }
        else:
            types = {
                name: (data, costs.transformer(row["vn_lv_kv"], data["sn_mva"]))
                for name, data in ({"": row} | _transformer_types(net, row)).items()
            }
            side_by_side.setdefault(tuple(network.topology.ends[branch]), []).append(position)
        if (table, index) in fixed or _number(row, "tap_dependency_table") == 1:
            types = {"": types[""]}
        yield Place(int(branch), _upgrades(net, table, index, row, types))
    for positions in side_by_side.values():
        group = net.trafo.iloc[positions]
        if all(_has_free_tap(rows["trafo"][at]) for at in positions) and not set_taps & {
            *group.index
        }:
            yield Place(-1, _tap_settings(group, costs))
