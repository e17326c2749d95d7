"""The tap changers that may move under load."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.network import Network
from hadmm_pp.model.arrays import Bools
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named

_LOW_VOLTAGE_KV = 1.0
_SECONDARY = {"trafo": "lv", "trafo3w": "mv"}


@dataclass(frozen=True)
class TapChanger:
    """Transformers that move together, by their `columns` of setpoints, and their whole range."""

    columns: list[str]
    lowest: int
    highest: int
    start: int


def movable(net: pp.pandapowerNet, profiles: pd.DataFrame) -> dict[str, Bools]:
    """By table: those marked `oltc`, or if none is, those above LV. Profiles of taps are kept."""
    marked = {table: numbers(net[table], "oltc") == 1 for table in _SECONDARY}
    found = {}
    for table, side in _SECONDARY.items():
        rows = net[table]
        able = numbers(rows, "tap_max") - numbers(rows, "tap_min") >= 1
        able &= np.isfinite(numbers(rows, "tap_neutral") + numbers(rows, "tap_max"))
        able &= (abs(numbers(rows, "tap_step_percent")) > 0) | (
            numbers(rows, "tap_dependency_table") == 1
        )
        able &= rows.reindex(columns=["tap_side"]).tap_side.isin(["hv", "mv", "lv"]).to_numpy()
        if (unable := marked[table] & ~able).any():
            raise InputError(
                f"{table} {some(rows.index[unable])} is marked oltc but has no tap changer: give "
                "it tap_side, tap_neutral, tap_min, tap_max and tap_step_percent"
            )
        wanted = numbers(rows, f"vn_{side}_kv") > _LOW_VOLTAGE_KV
        wanted = marked[table] if any(each.any() for each in marked.values()) else wanted
        given = np.array([f"{table}.{index}.tap_pos" in profiles for index in rows.index], bool)
        found[table] = wanted & able & ~given & rows.in_service.to_numpy(bool)
    if not any(each.any() for each in found.values()):
        raise InputError(
            f"{named('control_taps')} finds no transformer above LV with a tap range and no "
            "profile of its own: set the column oltc to True for those that may move"
        )
    return found


def tap_changers(network: Network, profiles: pd.DataFrame) -> list[TapChanger]:
    """One for each set of `movable` transformers that feed the same node."""
    net, parts = network.net, []
    for table, own in movable(net, profiles).items():
        rows = net[table][own]
        position = np.where(np.isnan(numbers(rows, "tap_pos")), rows.tap_neutral, rows.tap_pos)
        node = network.node_of_bus[rows[f"{_SECONDARY[table]}_bus"]].to_numpy()
        names = [f"{table}.{index}.tap_pos" for index in rows.index]
        limits = {"low": numbers(rows, "tap_min"), "high": numbers(rows, "tap_max")}
        parts.append(pd.DataFrame({"name": names, "node": node, "now": position} | limits))
    table, found = pd.concat([part for part in parts if len(part)]), []
    for _, group in table[table.node >= 0].groupby("node"):
        low, high = int(np.ceil(group.low.max())), int(np.floor(group.high.min()))
        if low > high:
            raise InputError(
                f"{some(group.name)} must move together, but have no position in common"
            )
        start = int(np.clip(round(float(group.now.iloc[0])), low, high))
        found.append(TapChanger(list(group.name), low, high, start))
    return found
