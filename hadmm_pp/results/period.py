"""The days of a period as one result, read back from their folders."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hadmm_pp.grid.limits import UNITS
from hadmm_pp.grid.network import Network
from hadmm_pp.io.archive import read_archive
from hadmm_pp.model.notes import Note, caveat
from hadmm_pp.results.element_values import ElementCollector, ElementValues, phase_values
from hadmm_pp.results.exports import about, write_exports
from hadmm_pp.results.saving import TABLES
from hadmm_pp.results.state import extremes, overall

_VERDICTS = {  # from the best status to the worst
    "feasible": "AC power flow keeps every limit at every step",
    "infeasible": "the limits cannot be kept",
    "not_converged": "the solver did not converge",
}
_STATES = ("after", "before")
_WANTED = r"(before|after)/(violations|vm_pu|loading_percent|unbalance_percent|neutral_ka).*"


def worst_status(statuses: pd.Series) -> str:
    return next(status for status in reversed(_VERDICTS) if (statuses == status).any())


@dataclass(frozen=True)
class PeriodState:
    """The grid over a period, with or without the schedules. The fields are as in a scan."""

    episodes: pd.DataFrame
    steps: pd.DataFrame
    elements: ElementValues


@dataclass(frozen=True, kw_only=True)
class Period:
    """What the page and the workbook of a period show.

    Attributes:
        days: The table that `schedule_days` returns.
        idle_days: Each day's figures without its schedule.
        limits: Those that were checked, in words.
    """

    days: pd.DataFrame
    idle_days: pd.DataFrame
    before: PeriodState
    after: PeriodState
    hours: float
    currency: str
    limits: str
    notes: list[Note]

    @property
    def verdict(self) -> str:
        counts = self.days.status.value_counts()
        parts = [
            f"{words} on {counts[status]} day{'s' * int(counts[status] > 1)}"
            for status, words in _VERDICTS.items()
            if status in counts
        ]
        return "; ".join(parts) + caveat(self.notes)

    def write_exports(self, folder: Path) -> None:
        states = {"": self.after, "_before": self.before}
        summary = {"status": worst_status(self.days.status), "verdict": self.verdict}
        figures = {
            k + end: v for end, each in states.items() for k, v in overall(each.steps).items()
        }
        write_exports(
            self.after.elements.network.net,
            summary
            | {"currency": self.currency}
            | figures
            | about(self.after.steps.index, self.notes),
            {end: (each.elements.ranges, each.episodes) for end, each in states.items()},
            {"days": self.days.reset_index()},
            folder,
        )


def read_states(network: Network, folders: Iterable[Path]) -> dict[str, PeriodState]:
    """`before` and `after`, from one day at a time. Both hold the values of the same days."""
    collectors = {name: ElementCollector(network) for name in _STATES}
    episodes, steps = ({name: list[pd.DataFrame]() for name in _STATES} for _ in range(2))
    for folder in folders:
        stored = read_archive(folder / TABLES, _WANTED)
        tables = {name: _below(stored, f"{name}/") for name in _STATES}
        for name in _STATES:
            episodes[name].append(tables[name]["violations"])
            steps[name].append(extremes(tables[name]))
        figures = pd.concat([steps[name][-1] for name in _STATES], axis=1)
        figures["violated"] = len(episodes["after"][-1]) > 0
        for name in _STATES:
            collectors[name].add(phase_values(tables[name]), figures)
    return {
        name: PeriodState(
            _ranked(episodes[name]), pd.concat(steps[name]), collectors[name].values()
        )
        for name in _STATES
    }


def _below(tables: Mapping[str, pd.DataFrame], prefix: str) -> dict[str, pd.DataFrame]:
    return {path.removeprefix(prefix): t for path, t in tables.items() if path.startswith(prefix)}


def _ranked(days: list[pd.DataFrame]) -> pd.DataFrame:
    """The episodes of all days, the worst first. One that passes midnight counts on both days."""
    if not (violated := [day for day in days if len(day)]):
        return days[0]
    table = pd.concat(violated, ignore_index=True)
    unit = table.limit.str[4:].map(UNITS).fillna(UNITS["p_mw"])
    unit = unit.mask(table.limit == "in_ka", 100 * UNITS["loading_percent"] / table.limit_value)
    size = (table.worst_value - table.limit_value).abs() * unit
    return table.loc[size.sort_values(ascending=False, kind="stable").index].reset_index(drop=True)
