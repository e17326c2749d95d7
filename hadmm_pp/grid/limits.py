"""The limits of a net as rows of a circuit, and the elements that each row stands for."""

import numpy as np
import pandas as pd

from hadmm_pp.circuit.limits import Limits
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.net_columns import Columns, columns_from, joined_columns, numbers, rows_where
from hadmm_pp.grid.nodes import Nodes
from hadmm_pp.grid.phases import NAMES, to_sequences
from hadmm_pp.grid.series import bounds_of, power_tables, rows_of
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.linear import PERCENT, TOLERANCE

POWER_TOLERANCE_MW = 1e-5
# For each quantity: one of its own units on the scale on which `TOLERANCE` is judged.
UNITS = {
    "vm_pu": 1.0,
    "loading_percent": PERCENT,
    "unbalance_percent": 0.01,
    "p_mw": TOLERANCE / POWER_TOLERANCE_MW,
    "q_mvar": TOLERANCE / POWER_TOLERANCE_MW,
}
KEY = ["element", "index", "quantity", "phase"]


Part = tuple[Limits, Columns]  # some rows, and their part of `Network.limited`


def limit_rows(quantity: str, nodes: Ints, form: Complexes, **given: object) -> Limits:
    return Limits.of(nodes, form, **{"quantity": quantity, "unit": UNITS[quantity]} | given)


def on_each_phase(table: Columns, phases: int, conductors: int) -> Columns:
    """Each element once for every phase. Its `row` stands for a row for each conductor."""
    names = enumerate(NAMES if phases > 1 else [""])
    return joined_columns(
        [table | columns_from(phase=name, row=conductors * table["row"] + k) for k, name in names]
    )


def _buses(grid: Nodes, quantity: str, low: Floats, high: Floats) -> Columns:
    node, index = grid.node_of_bus.to_numpy(), grid.net.bus.index
    table = columns_from(element="bus", index=index, quantity=quantity, node=node, branch=-1)
    return rows_where(table | {"low": low, "high": high}, node >= 0)


def voltage_limits(grid: Nodes, across: Floats | None = None) -> Part:
    """A row for each conductor of each node. Only those of the phases that it has are bounded.

    `across[node, row, conductor]` gives the voltages that count, if they are not the node's own.
    """
    table, n = _buses(grid, "vm_pu", *bounds_of(grid.net.bus, "vm_pu")), grid.conductors
    low, high, node = np.full(grid.nodes, -np.inf), np.full(grid.nodes, np.inf), table["node"]
    np.maximum.at(low, node, table["low"])
    np.minimum.at(high, node, table["high"])
    if (clash := (low > high)[node]).any():
        buses = some(table["index"][clash])
        raise InputError(f"closed switches join bus {buses}, whose voltage bands do not overlap")
    middle = np.ones(grid.nodes)
    middle[node] = (low[node] + high[node]) / 2
    judged = np.pad(grid.has_phase, [(0, 0), (0, n - grid.phases)])
    form = np.zeros((grid.nodes, n, 2, 2, 2 * n), complex)
    form[:, :, 0, :, :n] = (np.eye(n) if across is None else across)[..., None, :]
    limits = limit_rows(
        "vm_pu",
        np.arange(grid.nodes).repeat(n)[:, None],
        form.reshape(-1, 2, 2, 2 * n),
        signed=True,
        middle=middle.repeat(n),
        bound=np.where(judged, (high - low)[:, None] / 2, np.inf).ravel(),
    )
    table = on_each_phase(table | {"row": node}, grid.phases, n)
    return limits, rows_where(table, judged.ravel()[table["row"]])


def unbalance_form(count: int, conductors: int) -> Complexes:
    """The `Limits.form` of so many nodes' negative sequence over their positive one."""
    form = np.zeros((count, 2, 2, 2 * conductors), complex)
    form[:, 0, :, :3] = to_sequences(3)[[1, 0]]
    return form


def _unbalances(grid: Nodes) -> Part:
    high = bounds_of(grid.net.bus, "unbalance_percent")[1]
    table = _buses(grid, "unbalance_percent", np.full(len(high), -np.inf), high)
    table = rows_where(
        table, np.isfinite(table["high"]) & grid.has_phase[table["node"]].all(axis=1)
    )
    most = pd.Series(table["high"]).groupby(table["node"]).min()
    form = unbalance_form(len(most), grid.conductors)
    bound = UNITS["unbalance_percent"] * most.to_numpy(float)
    nodes = most.index.to_numpy(np.int64)[:, None]
    limits = limit_rows("unbalance_percent", nodes, form, exponent=0, bound=bound)
    row = most.index.get_indexer(table["node"])
    return limits, table | columns_from(phase="", row=row)


def _source_bounds(grid: Nodes, sources: pd.DataFrame, quantity: str) -> Floats:
    """`[low or high, source]`, infinite where profiles or power flow settle that power."""
    net, bounds = grid.net, np.empty((2, len(sources)))
    for element in ("ext_grid", "gen"):
        chosen = (sources.element == element).to_numpy()
        place = sources.place.to_numpy()[chosen]
        bounds[:, chosen] = np.array(bounds_of(net[element], quantity))[:, place]
        if (rated := numbers(net[element], "sn_mva")[place] > 0).any() and element == "gen":
            rating = np.where(rated, numbers(net.gen, "sn_mva")[place], np.inf)
            bounds[:, chosen] = np.clip(bounds[:, chosen], -rating, rating)
    free = sources.balances | (
        sources.p_share > 0 if quantity == "p_mw" else not net.user_pf_options.get("enforce_q_lims")
    )
    return np.where(free.to_numpy(bool), bounds, [[-np.inf], [np.inf]])


def _exchanges(grid: Nodes, sources: pd.DataFrame, quantity: str) -> Part:
    """The sources' bounds on P or on Q.

    A first-order method cannot meet a bound of megawatts to 0.01 kW. So each row is scaled to a
    wider tolerance, in proportion to its bound, and the bound is moved inwards by the difference.
    The row then counts as violated exactly when the true bound is exceeded by 0.01 kW.
    """
    low, high = _source_bounds(grid, sources, quantity)
    if (crossed := (low > high) & (sources.element == "ext_grid")).any():
        at = some(sources["index"][crossed])
        raise InputError(f"net.ext_grid.min_{quantity} is above max_{quantity} at index {at}")
    stated = np.isfinite(low) | np.isfinite(high)
    grids, low, high = sources[stated], low[stated], high[stated]
    columns = ("p_mw", "max_p_mw", "p_a_mw", "p_b_mw", "p_c_mw")
    tables = [rows_of(grid.net, table) for table in power_tables()]
    installed = sum(np.abs(column_of(rows, name, 0.0)).sum() for rows in tables for name in columns)
    sizes = np.abs([low, high, np.full(len(low), installed or 1.0)])
    size = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    tolerance = np.maximum(np.minimum(2e-4 * size, (high - low) / 4), POWER_TOLERANCE_MW)
    far = 1e3 * (sizes[2] + np.minimum(sizes[0], sizes[1]))  # for a side that has no bound
    bottom, top, unit = np.maximum(low, -far), np.minimum(high, far), TOLERANCE / tolerance
    reactive = int(quantity == "q_mvar")
    limits = limit_rows(
        quantity,
        grids.node.to_numpy(np.int64)[:, None],
        np.zeros((len(grids), 2, 2, 2 * grid.conductors), complex),
        signed=True,
        source=reactive,
        share=unit * grids[("p_share", "q_share")[reactive]].to_numpy(float),
        offset=unit * reactive * grids.q_base.to_numpy(float),
        with_setpoints=(grids.element == "gen").to_numpy(bool),
        unit=unit,
        middle=unit * (bottom + top) / 2,
        bound=unit * ((top - bottom) / 2 - tolerance + POWER_TOLERANCE_MW),
    )
    table = columns_from(
        **grids[["element", "index", "node"]],
        quantity=quantity,
        phase="",
        row=np.arange(len(grids)),
        branch=-1,
        low=low,
        high=high,
    )
    return limits, table


def limits_of(
    grid: Nodes, voltages: Part, loadings: Part, bounded: pd.DataFrame
) -> tuple[Limits, pd.DataFrame]:
    """The rows, and the table that `Network.limited` describes.

    `bounded` are those of the `sources` whose bounds on P and Q are limits.
    """
    parts = [voltages, loadings]
    if grid.phases == 3:
        parts.append(_unbalances(grid))
    if len(bounded):
        parts += [_exchanges(grid, bounded, quantity) for quantity in ("p_mw", "q_mvar")]
    first = np.cumsum([0, *(len(limits) for limits, _ in parts)])
    names = [*KEY, "row", "node", "branch", "low", "high"]
    tables = [
        {name: table[name] for name in names} | {"row": table["row"] + row}
        for (_, table), row in zip(parts, first, strict=False)
    ]
    limited = pd.DataFrame(joined_columns(tables), copy=False)
    return Limits.stack([limits for limits, _ in parts]), limited
