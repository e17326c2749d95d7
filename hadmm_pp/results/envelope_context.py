"""What the page of some envelopes shows beside their limits."""

from dataclasses import dataclass

import pandas as pd

from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.tariffs import ConnectionLimits


@dataclass(frozen=True, repr=False, eq=False)
class EnvelopeContext:
    """Customers are in the order of the limits' columns.

    Attributes:
        buses: Each customer's.
        uncontrolled_mw: `[customer, step]`, its power with the devices left to themselves.
        causes: For each name in `set_by`, the `element`, `index`, `limit` and `phase` of the grid's
            limit that it stands for. Other causes have "" as their element.
        corners: AC power flow with every customer at its import limit, and at its export limit.
            It is NaN at a step where that diverges.
    """

    buses: Ints
    uncontrolled_mw: Floats
    causes: pd.DataFrame
    corners: list[GridValues]
    hours: float
    connection: ConnectionLimits | None
