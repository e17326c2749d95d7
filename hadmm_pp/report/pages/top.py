"""The top of a page, which is also what a notebook shows: the verdict and the headline figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import pandapower as pp
import pandas as pd

from hadmm_pp.report.wording import BRANCHES, LOADING_LIMITS, noun
from hadmm_pp.results.element_values import widened


@dataclass(frozen=True)
class Figure:
    """A headline figure, and the element that it belongs to."""

    text: str
    violated: bool = False
    where: tuple[str, int] | None = None


@dataclass(frozen=True, kw_only=True)
class Top:
    """`figures` has a row for each quantity, with an entry for each of the `states`."""

    kind: str
    heading: str
    tone: Literal["good", "bad", "unsure"]
    verdict: str
    sentences: list[str]
    scope: list[str]
    limits: str
    states: list[str]
    figures: dict[str, list[Figure]]
    caption: str
    net: pp.pandapowerNet
    notes: Sequence[str]


@dataclass(frozen=True)
class Extreme:
    """A quantity whose worst value is a headline figure."""

    table: str
    limit: str
    name: str
    form: str

    @property
    def side(self) -> str:
        return "lowest" if self.limit.startswith("min_") else "highest"

    def worst(self, ranges: pd.DataFrame) -> tuple[int, float]:
        """The element with the worst value, and that value."""
        values = ranges.loc[self.table][self.side]
        alike = values.round(7 if self.table == "bus" else 4)  # so that ties fall as on the map
        index = alike.idxmin() if self.side == "lowest" else alike.idxmax()
        return int(index), float(values[index])

    def figure(self, ranges: pd.DataFrame, episodes: pd.DataFrame) -> Figure:
        index, value = self.worst(ranges)
        violated = ((episodes.element == self.table) & (episodes.limit == self.limit)).any()
        return Figure(self.form.format(value), bool(violated), (self.table, index))


EXTREMES = (
    Extreme("bus", "max_vm_pu", "highest voltage", "{:.4f} pu"),
    Extreme("bus", "min_vm_pu", "lowest voltage", "{:.4f} pu"),
    *(
        Extreme(
            table, LOADING_LIMITS[table == "switch"], f"highest {noun(table)} loading", "{:.1f} %"
        )
        for table in BRANCHES
    ),
)


def ranges_of(phases: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each element's `lowest` and `highest` value, in tables by step and `(element, index)`."""
    return reduce(widened, phases[1:], widened(None, phases[0]))


def extreme_figures(states: Sequence[tuple[pd.DataFrame, pd.DataFrame]]) -> dict[str, list[Figure]]:
    """The count of violations and the extremes, from each state's ranges and episodes."""
    present = states[0][0].index.unique(0)
    found = {"violations": [Figure(f"{len(rows):,}", len(rows) > 0) for _, rows in states]}
    return found | {
        extreme.name: [extreme.figure(*state) for state in states]
        for extreme in EXTREMES
        if extreme.table in present
    }
