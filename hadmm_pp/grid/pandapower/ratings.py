"""The ratings of lines, transformers and switches, as limits on the currents of branches."""

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.limits import Part, limit_rows, on_each_phase
from hadmm_pp.grid.net_columns import Columns, columns_from, joined_columns, numbers
from hadmm_pp.grid.nodes import Nodes
from hadmm_pp.grid.pandapower.model import SWITCHED, Model
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import PERCENT

_ENDS = {"trafo": ["hv_bus", "lv_bus"], "trafo3w": ["hv_bus", "mv_bus", "lv_bus"]}


def ratings(grid: Nodes, model: Model) -> Columns:
    """A row for each rating: its `element`, `index`, `branch`, and `high`, the limit in percent.

    `from_scale` and `to_scale` turn the three-phase current at an end, in MVA/pu, into percent, or
    its power where `on_power`. The larger counts. A three-winding transformer has three rows. By
    phase a transformer has one for each side, since a delta winding mixes the phases.
    """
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
    return joined_columns(parts + _switches(grid, model))


def _table(
    element: str, index: pd.Index, branch: Ints, scale: Floats, high: Floats | float, on_power: bool
) -> Columns:
    columns = {"element": element, "index": np.asarray(index, np.int64), "branch": branch}
    scales = {"from_scale": scale[:, 0], "to_scale": scale[:, 1]}
    return columns_from(**columns, **scales, high=high, on_power=on_power)


def _switches(grid: Nodes, model: Model) -> list[Columns]:
    """Those of closed switches. As in `res_switch`, one on a line sees its larger current."""
    net, parts = grid.net, []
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


def _resistances(grid: Nodes, model: Model, rated: Columns, scale: Floats) -> Floats:
    """`Limits.resistance` for each rating. Only a branch's last one has it, and never a switch's.

    The series admittance is the geometric mean of both directions, in which a phase shift cancels.
    """
    rows = np.flatnonzero(rated["element"] != "switch")[::-1]
    branch, last = np.unique(rated["branch"][rows], return_index=True)
    rows, series, ends = rows[last], model.admittance[branch], grid.topology.ends[branch]
    ohmic = abs((1 / np.sqrt(series[:, 0, 1, 0] * series[:, 1, 0, 0])).real) / grid.phases
    resistance = np.zeros(len(scale))
    resistance[rows] = ohmic * (ends[:, 0] != ends[:, 1]) / scale[rows] ** 2
    return resistance


def loading_limits(grid: Nodes, model: Model) -> Part:
    """A row for each of the `ratings` and each phase."""
    rated, phases = ratings(grid, model), grid.phases
    branch = rated["branch"]
    # The current at the far end is negated, so that both ends point the same way.
    scale = PERCENT * np.column_stack([rated["from_scale"], -rated["to_scale"]])
    currents = phases * grid.wiring.admittance[branch].transpose(0, 3, 1, 2, 4)
    currents *= scale[:, None, :, None, None]
    form = np.zeros((len(branch), phases, 2, 2, 2, phases), complex)
    form[:, :, :, 0] = currents
    for end in (0, 1):
        form[:, :, end, 1, end] = np.eye(phases) * (scale[:, end] != 0)[:, None, None]
    limits = limit_rows(
        "loading_percent",
        grid.topology.ends[branch].repeat(phases, axis=0),
        form.reshape(-1, 2, 2, 2 * phases),
        exponent=1 + rated["on_power"].astype(np.int64).repeat(phases),
        resistance=_resistances(grid, model, rated, abs(scale).max(axis=1)).repeat(phases),
        bound=PERCENT * rated["high"].repeat(phases),
    )
    table = rated | columns_from(
        quantity="loading_percent", row=np.arange(len(branch)), node=-1, low=-np.inf
    )
    return limits, on_each_phase(table, phases, phases)
