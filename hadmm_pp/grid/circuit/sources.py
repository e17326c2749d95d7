"""The external grids and generators that balance a node's power or hold its voltage."""

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.circuit.wiring import Wiring
from hadmm_pp.grid.series import bounds_of


def sources(wiring: Wiring) -> pd.DataFrame:
    """A row for each one in service, with its `element`, `index`, `place` in its table and `node`.

    As in pandapower's results, those at one node share what it supplies beyond the setpoints of
    its generators: `p_share` by slack weight, and `q_share` above `q_base` by reactive range.
    """
    parts, distributed = [], wiring.slack_weight.any()
    for element in ("ext_grid", "gen"):
        rows = wiring.net[element]
        weight, (low, high) = column_of(rows, "slack_weight", 0.0), bounds_of(rows, "q_mvar")
        balances = column_of(rows, "slack", float(element == "ext_grid")) > 0
        ranged = np.isfinite(high - low) & (element == "gen")
        columns = {
            "element": element,
            "index": rows.index,
            "place": np.arange(len(rows)),
            "node": wiring.node_of(element),
            "p_share": weight if distributed else balances * (weight + 1e-12),
            "q_share": np.where(ranged, high - low + 1e-12, 1e9),
            "q_base": np.where(ranged, low, 0.0),
        }
        parts.append(pd.DataFrame(columns)[rows.in_service.to_numpy(bool) & (columns["node"] >= 0)])
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    totals = table.groupby("node")[["p_share", "q_share", "q_base"]].transform("sum")
    table["p_share"] /= totals.p_share.where(totals.p_share > 0, 1.0)
    table["q_share"] /= totals.q_share
    table["q_base"] -= table.q_share * totals.q_base
    return table
