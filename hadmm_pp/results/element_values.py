"""The values of single buses and branches, phase by phase, as the maps show them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import NAMES
from hadmm_pp.results.linear_error import values_table


def phase_values(tables: Mapping[str, Any]) -> list[pd.DataFrame]:
    """For each phase, or once if balanced, a table by step and `(element, index)`.

    `tables` are named as in `GridState`. A neutral conductor counts as a fourth phase, and an
    element has NaN on the phases that it lacks.
    """
    vm_pu, loading = tables.get("vm_pu_by_phase"), tables.get("loading_percent_by_phase")
    if vm_pu is None or loading is None:
        return [values_table(tables["vm_pu"], tables["loading_percent"])]
    parts = {"vm_pu": vm_pu, "loading_percent": loading}
    phases = [*NAMES, "n"][: 3 + ("n" in loading.columns.unique("phase"))]

    def of_phase(name: str, phase: str) -> pd.DataFrame:
        table = parts[name].loc[:, parts[name].columns.get_level_values("phase") == phase]
        return table.droplevel("phase", axis=1).reindex(columns=tables[name].columns)

    return [values_table(*(of_phase(name, phase) for name in parts)) for phase in phases]


def widened(ranges: pd.DataFrame | None, values: pd.DataFrame) -> pd.DataFrame:
    """Each column's `lowest` and `highest` value, together with the `ranges` so far."""
    lowest, highest = np.fmin.reduce(values.to_numpy()), np.fmax.reduce(values.to_numpy())
    if ranges is not None:
        lowest = np.minimum(lowest, ranges.lowest.to_numpy())
        highest = np.maximum(highest, ranges.highest.to_numpy())
    return pd.DataFrame({"lowest": lowest, "highest": highest}, values.columns)


def ranges_of(by_phase: list[pd.DataFrame]) -> pd.DataFrame:
    """Each column's `lowest` and `highest` value in any of these tables."""
    return widened(None, pd.concat([widened(None, table) for table in by_phase], axis=1).T)


@dataclass(frozen=True, repr=False, eq=False)
class ElementValues:
    """What a scan keeps, in pu and percent. The lists have a table for each phase, or one.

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
        return ranges_of([ranges.T for ranges in self.ranges_by_phase])

    def __repr__(self) -> str:
        return repr(self.ranges)
