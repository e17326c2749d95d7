"""The top of a page, which is also what a notebook shows: the verdict and the headline figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import pandapower as pp
import pandas as pd

from hadmm_pp.report.pages.state import State
from hadmm_pp.report.wording import BRANCHES, counted, moment, noun, phase_name
from hadmm_pp.results.element_values import PHASES
from hadmm_pp.results.episodes import period


@dataclass(frozen=True)
class Figure:
    """A headline figure, with its element, its step in the page's states, and its phase."""

    text: str
    violated: bool = False
    where: tuple[str, int] | None = None
    step: int | None = None
    phase: str = ""


@dataclass(frozen=True, kw_only=True)
class Top:
    """`figures` has a row for each quantity, with an entry for each of the `states`.

    A page without states names the entries by `headers`.
    """

    kind: str
    heading: str
    tone: Literal["good", "bad", "unsure"]
    verdict: str
    sentences: list[str]
    scope: list[str]
    limits: str
    states: Sequence[State] = ()
    headers: Sequence[str] = ()
    figures: dict[str, list[Figure]]
    caption: str = ""
    net: pp.pandapowerNet
    notes: Sequence[str]

    @property
    def columns(self) -> Sequence[str]:
        return self.headers or [state.name for state in self.states]

    def place(self, figure: Figure) -> list[str]:
        """Where and when a figure occurs, in parts."""
        parts = [f"{noun(figure.where[0])} {figure.where[1]}"] if figure.where else []
        parts += [phase_name(figure.phase)] if figure.phase else []
        if figure.step is not None:
            parts.append(moment(self.states[0].steps.index, figure.step))
        return parts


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

    def worst(self, state: State) -> tuple[int, float]:
        """The element with the worst value, and that value."""
        values = state.ranges.loc[self.table][self.side]
        rounded = values.round(7 if self.table == "bus" else 4)  # so that ties fall as on the map
        index = rounded.idxmin() if self.side == "lowest" else rounded.idxmax()
        return int(index), float(values[index])

    def figure(self, state: State) -> Figure:
        index, value = self.worst(state)
        violated = not state.violating(self.table, self.limit).empty
        row = state.ranges.loc[where := (self.table, index)]
        step, phase = (int(row[f"{self.side}_{name}"]) for name in ("step", "phase"))
        return Figure(
            self.form.format(value), violated, where, step, PHASES[phase] * state.by_phase
        )


_LOADING = dict.fromkeys(BRANCHES, "max_loading_percent") | {"switch": "in_ka"}
EXTREMES = (
    Extreme("bus", "max_vm_pu", "highest voltage", "{:.4f} pu"),
    Extreme("bus", "min_vm_pu", "lowest voltage", "{:.4f} pu"),
    *(Extreme(t, limit, f"highest {noun(t)} loading", "{:.1f} %") for t, limit in _LOADING.items()),
)


def extreme_figures(states: Sequence[State]) -> dict[str, list[Figure]]:
    """Each state's count of violations, and its extreme voltages and loadings."""
    figures = {"violations": [Figure(f"{len(s.episodes):,}", len(s.episodes) > 0) for s in states]}
    for extreme in EXTREMES:
        if extreme.table in states[0].ranges.index.unique(0):
            figures[extreme.name] = [extreme.figure(state) for state in states]
    return figures


def scope(state: State, hours: float, time: pd.DatetimeIndex | None = None) -> list[str]:
    """What was studied, in parts. By default the `time` is that of the state."""
    time = state.steps.index if time is None else time
    span = period(time[0], time[-1] + pd.Timedelta(hours=hours))
    zone = time.tz if "/" in str(time.tz) else f"UTC{time[0]:%z}"
    return [
        f"{span} ({zone})" if time.tz else span,
        f"steps of {60 * hours:g} min",
        "power flow by phase" if state.by_phase else "balanced power flow",
        counted(len(state.ranges.loc["bus"]), "bus", "buses"),
    ]
