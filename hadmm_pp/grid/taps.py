"""The tap changers that may move under load."""

from collections.abc import Container, Iterable

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.engine.taps import TapChanger, Taps
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.network import Network
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named

_LOW_VOLTAGE_KV = 1.0
_SECONDARY = {"trafo": "lv", "trafo3w": "mv"}


def movable(net: pp.pandapowerNet, given: Container[str]) -> dict[str, Bools]:
    """Marks, by table, the transformers whose taps may be scheduled.

    They are those marked `oltc` or, if none is, those whose secondary side is above low voltage.
    One whose tap position is among the `given` columns follows its profile or control instead.
    """
    marked = {table: numbers(net[table], "oltc") == 1 for table in _SECONDARY}
    moving = {}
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
        is_set = np.array([f"{table}.{index}.tap_pos" in given for index in rows.index], bool)
        moving[table] = wanted & able & ~is_set & rows.in_service.to_numpy(bool)
    if not any(each.any() for each in moving.values()):
        raise InputError(
            f"{named('control_taps')} finds no transformer above LV with a tap range and no "
            "profile or control of its own: set the column oltc to True for those that may move, "
            "and take their controls out of service"
        )
    return moving


def _ratios(net: pp.pandapowerNet, table: str, row: pd.Series) -> pd.Series:
    """By position, the logarithm of the voltage that a transformer gives for 1 pu.

    That compares taps whose numbers, steps and sides differ. A position that its characteristic
    does not list is left out.
    """
    positions = np.arange(np.ceil(row.tap_min), np.floor(row.tap_max) + 1).astype(np.int64)
    if pd.notna(tabulated := row.get("tap_dependency_table")) and tabulated:
        listed = net.trafo_characteristic_table
        listed = listed[listed.id_characteristic == row.id_characteristic_table].sort_values("step")
        listed = listed[listed.step.isin(positions)].drop_duplicates("step")
        positions, winding = listed.step.to_numpy(np.int64), numbers(listed, "voltage_ratio")
    else:
        winding = 1 + row.tap_step_percent / 100 * (positions - row.tap_neutral)
    high, low = (
        row[f"vn_{side}_kv"] / net.bus.vn_kv[row[f"{side}_bus"]]
        for side in ("hv", _SECONDARY[table])
    )
    ratios = low / high * winding ** (-1.0 if row.tap_side == "hv" else 1.0)
    return pd.Series(np.log(ratios), positions)


def _zones(network: Network, moving: dict[str, Bools]) -> Ints:
    """Each node's zone: the parts that the grid falls into without its moving transformers."""
    ends = network.topology.ends
    fixed = np.ones(len(ends), bool)
    for table, marked in moving.items():
        fixed &= ~((network.branch_table == table) & np.isin(network.branch_row, marked.nonzero()))
    graph = sparse.csr_array((np.ones(fixed.sum()), ends[fixed].T), (network.nodes,) * 2)
    return csgraph.connected_components(graph, directed=False)[1]


def taps_of(network: Network, profiles: pd.DataFrame, controlled: Iterable[str] = ()) -> Taps:
    """The `movable` transformers that have supply.

    Those that feed the same node move together. Where several nodes feed one zone, all of its
    transformers are first moved together, since moving one alone only circulates reactive power.
    """
    net, moving = network.net, movable(network.net, {*profiles, *controlled})
    columns, ratios, nodes, given = list[str](), list[pd.Series](), [], []
    for table, marked in moving.items():
        for index, row in net[table][marked].iterrows():
            if (node := network.node_of_bus[row[f"{_SECONDARY[table]}_bus"]]) >= 0:
                columns.append(f"{table}.{index}.tap_pos")
                ratios.append(_ratios(net, table, row))
                nodes.append(node)
                given.append(row.tap_neutral if pd.isna(row.tap_pos) else row.tap_pos)
    lowest, highest = (np.array([r.index[end] for r in ratios], np.int64) for end in (0, -1))
    start: Ints = np.clip(np.round(given), lowest, highest).astype(np.int64)
    zone, fed = _zones(network, moving), np.array(nodes, np.int64)
    zone_of_limit = zone[network.limits.nodes.max(axis=1)]
    groups = {
        tuple(np.flatnonzero(together)): zone[node]
        for node in np.unique(fed)
        for together in (zone[fed] == zone[node], fed == node)
    }
    changers = [
        _changer(np.array(members), ratios, start, zone_of_limit == label)
        for members, label in groups.items()
    ]
    return Taps(
        columns=columns,
        time=profiles.index,
        start=start,
        lowest=lowest,
        highest=highest,
        changers=changers,
    )


def _changer(members: Ints, ratios: list[pd.Series], start: Ints, limits: Bools) -> TapChanger:
    """For each ratio that all members can reach, each takes its nearest position."""
    ratios, start = [ratios[k] for k in members], start[members]
    common = max(each.min() for each in ratios), min(each.max() for each in ratios)
    wanted: Floats = np.clip(np.concatenate(ratios), *common)
    nearest = [r.index[abs(r.to_numpy() - wanted[:, None]).argmin(axis=1)] for r in ratios]
    stages = np.unique(np.vstack([np.column_stack(nearest), start]), axis=0)
    level = sum(r.loc[at].to_numpy() for r, at in zip(ratios, stages.T, strict=True))
    stages = stages[np.argsort(level)]
    return TapChanger(members, stages, int((stages == start).all(axis=1).argmax()), limits)
