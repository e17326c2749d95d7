"""What sets a customer's limit, as a number: one of the grid's limits, or one of the `OTHERS`."""

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.model.arrays import Bools, Ints

OTHERS = ("devices", "connection", "switchgear", "power flow")
DEVICES, CONNECTION, SWITCHGEAR, POWER_FLOW = range(len(OTHERS))


def of_grid(network: Network, row: Ints, lower: Bools) -> Ints:
    """The causes that stand for the upper or the `lower` side of some rows of `Limits`."""
    return len(OTHERS) + 2 * row + (lower & network.limits.signed[row])


def described(network: Network, causes: Ints) -> pd.DataFrame:
    """A row for each cause, by its `name`. Those of the grid have an `element`, and the others "".

    Of the elements that share a row, the one with the tightest bound is named.
    """
    limited = network.limited[["row", "element", "index", "quantity", "phase", "low", "high"]]
    sides = []
    for lower, (side, bound) in enumerate((("max_", "high"), ("min_", "low"))):
        rows = limited.sort_values(bound, ascending=not lower, kind="stable").drop_duplicates("row")
        rows = rows.set_axis(len(OTHERS) + 2 * rows.row + lower)
        rows = rows[rows.index.isin(causes)]
        sides.append(
            rows.assign(limit=(side + rows.quantity).mask(rows.element == "switch", "in_ka"))
        )
    table = pd.concat(sides)[["element", "index", "quantity", "limit", "phase"]]
    parts = table[["element", "index", "limit", "phase"]].itertuples(index=False)
    table["name"] = [".".join(map(str, each)).rstrip(".") for each in parts]
    others = pd.DataFrame("", np.arange(len(OTHERS)), table.columns).assign(index=-1, name=OTHERS)
    return pd.concat([others, table]).loc[causes].set_index("name")
