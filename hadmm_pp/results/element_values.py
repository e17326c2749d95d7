"""What a scan keeps of single buses and branches, for its map."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network


def widened(ranges: pd.DataFrame | None, values: pd.DataFrame) -> pd.DataFrame:
    """Each column's `lowest` and `highest` value, together with the `ranges` so far."""
    lowest, highest = values.to_numpy().min(axis=0), values.to_numpy().max(axis=0)
    if ranges is not None:
        lowest = np.minimum(lowest, ranges.lowest.to_numpy())
        highest = np.maximum(highest, ranges.highest.to_numpy())
    return pd.DataFrame({"lowest": lowest, "highest": highest}, values.columns)


@dataclass(frozen=True, repr=False, eq=False)
class ElementValues:
    """Voltages in pu and loadings in percent. The lists have a table for each phase, or one.

    Attributes:
        ranges_by_phase: The `lowest` and `highest` value of each `(element, index)`.
        day: The values on one day, by step and `(element, index)`.
    """

    network: Network
    ranges_by_phase: list[pd.DataFrame]
    day: list[pd.DataFrame]

    @property
    def ranges(self) -> pd.DataFrame:
        """The `lowest` and `highest` value of each `(element, index)`, on any phase."""
        return widened(None, pd.concat(self.ranges_by_phase, axis=1).T)

    def __repr__(self) -> str:
        return repr(self.ranges)
