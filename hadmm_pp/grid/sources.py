"""The external grids and generators that balance a node's power or hold its voltage."""

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.net_columns import joined_columns, rows_where
from hadmm_pp.grid.nodes import Nodes
from hadmm_pp.grid.series import bounds_of


def sources(grid: Nodes) -> pd.DataFrame:
    """A row for each one in service, with its `element`, `index`, `place` in its table and `node`.

    As in pandapower's results, those at one node share what it supplies beyond the setpoints of
    its generators: `p_share` by slack weight, and `q_share` above `q_base` by reactive range.
    `balances` marks those that are a slack.
    """
    parts, distributed = [], grid.wiring.slack_weight.any()
    for element in ("ext_grid", "gen"):
        rows = grid.net[element]
        weight, (low, high) = column_of(rows, "slack_weight", 0.0), bounds_of(rows, "q_mvar")
        balances = column_of(rows, "slack", float(element == "ext_grid")) > 0
        ranged = np.isfinite(high - low) & (element == "gen")
        columns = {
            "element": np.full(len(rows), element, object),
            "index": rows.index.to_numpy(np.int64),
            "place": np.arange(len(rows)),
            "node": grid.node_of(element),
            "balances": balances,
            "p_share": weight if distributed else balances * (weight + 1e-12),
            "q_share": np.where(ranged, high - low + 1e-12, 1e9),
            "q_base": np.where(ranged, low, 0.0),
        }
        live = rows.in_service.to_numpy(bool) & (columns["node"] >= 0)
        parts.append(rows_where(columns, live))
    table = joined_columns(parts)
    p_total, q_total, q_base = (
        np.bincount(table["node"], table[name])[table["node"]]
        for name in ("p_share", "q_share", "q_base")
    )
    table["p_share"] /= np.where(p_total > 0, p_total, 1.0)
    table["q_share"] /= q_total
    table["q_base"] -= table["q_share"] * q_base
    return pd.DataFrame(table)
