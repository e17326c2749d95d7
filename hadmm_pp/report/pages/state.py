"""A state of the grid that a page shows, such as before or after scheduling."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from hadmm_pp.grid.values import GridValues
from hadmm_pp.results.element_values import ElementValues, phase_values, ranges_in, widest
from hadmm_pp.results.episodes import episodes
from hadmm_pp.results.state import extremes


@dataclass(frozen=True)
class State:
    """The sequences have a table for each phase, or one if the grid is balanced.

    Attributes:
        role: The colour of its curves.
        episodes: What is violated. The map rings limits other than voltage and loading.
        steps: The `extremes` of each step.
        values: By step and `(element, index)`. They may cover only some of the steps.
        ranges_by_phase: The `ranges_in` all steps.
    """

    name: str
    role: str
    episodes: pd.DataFrame
    steps: pd.DataFrame
    values: Sequence[pd.DataFrame]
    ranges_by_phase: Sequence[pd.DataFrame]

    @classmethod
    def of(cls, name: str, role: str, episodes: pd.DataFrame, tables: Mapping[str, Any]) -> "State":
        """From tables that are named as in `GridState`."""
        values = phase_values(tables)
        return cls(name, role, episodes, extremes(tables), values, ranges_in(values))

    @classmethod
    def of_period(
        cls, name: str, role: str, episodes: pd.DataFrame, steps: pd.DataFrame, kept: ElementValues
    ) -> "State":
        return cls(name, role, episodes, steps, kept.held, kept.ranges_by_phase)

    @classmethod
    def of_values(cls, name: str, role: str, values: GridValues, hours: float) -> "State":
        tables = {"vm_pu": values.vm_pu, "loading_percent": values.loading_percent}
        return cls.of(name, role, episodes(values, hours), tables | values.by_phase())

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """Each element's `lowest` and `highest` value on any phase, with its step and phase."""
        return widest(self.ranges_by_phase)

    @property
    def by_phase(self) -> bool:
        return len(self.values) > 1

    def violating(self, table: str, *limits: str) -> pd.Series:
        """The indices of a table's elements that violate one of these limits, the worst first."""
        rows = self.episodes
        return rows["index"][(rows.element == table) & rows.limit.isin(limits)]
