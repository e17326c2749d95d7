"""The ratings of lines, transformers and switches, as factors on the currents of branches."""

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.net_columns import Columns, columns_from, joined_columns, numbers
from hadmm_pp.grid.pandapower.model import SWITCHED
from hadmm_pp.grid.pandapower.nodes import Nodes
from hadmm_pp.model.arrays import Floats, Ints

_ENDS = {"trafo": ["hv_bus", "lv_bus"], "trafo3w": ["hv_bus", "mv_bus", "lv_bus"]}


def ratings(grid: Nodes) -> Columns:
    """A row for each rating: its `element`, `index`, `branch`, and `high`, the limit in percent.

    `from_scale` and `to_scale` turn the three-phase current at an end, in MVA/pu, into percent, or
    its power where `on_power`. The larger counts. A three-winding transformer has three rows. By
    phase a transformer has one for each side, since a delta winding mixes the phases.
    """
    model = grid.model
    parts: list[Columns] = []
    for table in ("line", "trafo", "trafo3w"):
        branch = np.flatnonzero(model.branch_table == table)
        if parts and not len(branch):
            continue
        rows, winding = grid.net[table].iloc[model.branch_row[branch]], model.winding[branch]
        on_power = table != "line" and model.trafo_loading_on_power
        kv = _rated_kv(table, rows, winding) if on_power else model.base_kv[model.ends[branch]]
        scale = 100 / (np.sqrt(3) * kv * _rated_ka(table, rows, winding))
        sides = np.eye(2) if table == "trafo" and grid.phases == 3 else np.ones((1, 2))
        high = rows.max_loading_percent.to_numpy(float)
        parts += [_table(table, rows.index, branch, scale * side, high, on_power) for side in sides]
    return joined_columns(parts + _switches(grid))


def _table(
    element: str, index: pd.Index, branch: Ints, scale: Floats, high: Floats | float, on_power: bool
) -> Columns:
    columns = {"element": element, "index": np.asarray(index, np.int64), "branch": branch}
    scales = {"from_scale": scale[:, 0], "to_scale": scale[:, 1]}
    return columns_from(**columns, **scales, high=high, on_power=on_power)


def _switches(grid: Nodes) -> list[Columns]:
    """Those of closed switches. As in `res_switch`, one on a line sees its larger current."""
    net, model, parts = grid.net, grid.model, []
    rated = net.switch.closed.to_numpy(bool) & np.isfinite(column_of(net.switch, "in_ka", np.inf))
    for kind, rows in net.switch[rated].groupby("et") if rated.any() else ():
        table = SWITCHED[kind]
        place = net[table].index.get_indexer(rows.index if kind == "b" else rows.element)
        winding, ends = np.zeros(len(rows), np.int64), np.ones((len(rows), 2), bool)
        if table in _ENDS:
            at = net[table][_ENDS[table]].to_numpy()[place] == rows.bus.to_numpy()[:, None]
            winding = at.argmax(axis=1) * (table == "trafo3w")
            ends = np.column_stack([at[:, 0], ~at[:, 0]])
        of_table = np.flatnonzero(model.branch_table == table)
        keys = pd.Index(3 * model.branch_row[of_table] + model.winding[of_table])
        match = keys.get_indexer(3 * place + winding)
        live, branch = match >= 0, of_table[match[match >= 0]]
        rated_ka = rows.in_ka.to_numpy(float)[live, None]
        scale = 100 * ends[live] / (np.sqrt(3) * model.base_kv[model.ends[branch]] * rated_ka)
        parts.append(_table("switch", rows.index[live], branch, scale, 100.0, False))
    return parts


def _across(rows: pd.DataFrame, *columns: str) -> Floats:
    return np.column_stack([numbers(rows, column) for column in columns])


def _rated_kv(table: str, rows: pd.DataFrame, winding: Ints) -> Floats:
    """A transformer's rated voltage at both ends of each branch."""
    if table == "trafo":
        return _across(rows, "vn_hv_kv", "vn_lv_kv")
    rated = _across(rows, "vn_hv_kv", "vn_mv_kv", "vn_lv_kv")
    return np.repeat(rated[np.arange(len(rows)), winding, None], 2, axis=1)


def _rated_ka(table: str, rows: pd.DataFrame, winding: Ints) -> Floats:
    """The current that is 100 % at both ends of each branch; infinite at a star point."""
    if table == "line":
        return _across(rows, "max_i_ka", "df", "parallel").prod(axis=1, keepdims=True)
    if table == "trafo":
        rated_mva = _across(rows, "sn_mva", "df", "parallel").prod(axis=1, keepdims=True)
    else:
        windings = _across(rows, "sn_hv_mva", "sn_mv_mva", "sn_lv_mva")
        outer = np.column_stack([winding == 0, winding > 0])
        rated_mva = np.where(outer, windings[np.arange(len(rows)), winding, None], np.inf)
    return rated_mva / (np.sqrt(3) * _rated_kv(table, rows, winding))
