"""What `adoption` returns."""

import copy
import json
import os
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.special import betaincinv

from hadmm_pp.devices.kind import SESSION_TIMES
from hadmm_pp.io.folders import staged
from hadmm_pp.io.grids.caveats import attach_note
from hadmm_pp.io.outputs import ADOPTION
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import Note, collect, stored
from hadmm_pp.report import wording
from hadmm_pp.report.pages.adoption import RISK, adoption_page, adoption_text, adoption_top
from hadmm_pp.report.pages.rendering import notebook_card, write_page
from hadmm_pp.results.episodes import names_of
from hadmm_pp.study.adoption.draw import Draw
from hadmm_pp.study.adoption.scenario import Scenario
from hadmm_pp.study.probes import LIMIT
from hadmm_pp.study.scan import Scan

PAGE = "adoption.html"
_TAIL = 0.025  # on each side of a confidence interval
_CONTROLS = {"none": "", "coordinated": "_coordinated"}  # with the end of their columns' names


def _interval(count: Floats, draws: int) -> tuple[Floats, Floats]:
    """Clopper and Pearson's, for a probability that was seen so often."""
    low = betaincinv(count, draws - count + 1, _TAIL)
    high = betaincinv(count + 1, draws - count, 1 - _TAIL)
    return np.where(count > 0, low, 0.0), np.where(count < draws, high, 1.0)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Adoption:
    """When a grid fails as its customers adopt devices. Stage 0 is the grid as it is.

    Attributes:
        runs: A row for each `(stage, draw)`, with the figures that `violations` gives for it:
            the extreme voltages and loadings, `excess` and `violated_hours`. It is `violated` with
            no control, and `violated_coordinated` unless the `status` of its schedule is feasible.
            A `failure` says why there is no power flow, which counts as a violation.
        violated: A row for each limit that a run violates with no control, and by what `excess`.
        worst: The `(stage, draw)` that is worst at the last stage which has a power flow.
        scan: What `violations` finds on its worst day.
        limits: The limits that were checked, in words.
    """

    runs: pd.DataFrame
    violated: pd.DataFrame
    worst: tuple[int, int]
    scan: Scan
    limits: str
    scenario: Scenario
    notes: list[Note]

    @property
    def _controls(self) -> dict[str, str]:
        return {name: end for name, end in _CONTROLS.items() if f"violated{end}" in self.runs}

    @property
    def customers(self) -> int:
        """How many the shares are taken of."""
        return len(self.scenario.customers)

    @property
    def time(self) -> pd.DatetimeIndex:
        """The steps that were judged."""
        return self.scenario.profiles.index

    @cached_property
    def draws(self) -> pd.DataFrame:
        """The `runs` of the last stage, each with the first stage at which its draw fails.

        That is `fails_at_stage` or `fails_at_stage_coordinated`, and NaN if it never does.
        """
        table = self.runs.loc[self.scenario.shares.index[-1]].copy()
        for end in self._controls.values():
            violated = self.runs[f"violated{end}"].unstack("draw")
            table[f"fails_at_stage{end}"] = violated.idxmax().where(violated.any()).astype(float)
        return table

    @cached_property
    def stages(self) -> pd.DataFrame:
        """Each stage's shares, and the `probability` of a violation with no control.

        Its 95 % confidence interval is from `low` to `high`. The same three columns with
        coordination end in `_coordinated`.
        """
        table, draws = self.scenario.shares.copy(), len(self.draws)
        for end in self._controls.values():
            count = self.runs[f"violated{end}"].groupby("stage").sum().to_numpy(float)
            figures = np.array([count / draws, *_interval(count, draws)])
            figures[1:, 0] = figures[0, 0]  # nothing is drawn at stage 0
            table[[name + end for name in ("probability", "low", "high")]] = figures.T
        return table

    @cached_property
    def fails_at(self) -> pd.DataFrame:
        """For each control, the first `stage` at which over 5 % of the draws fail, and its shares.

        They are NaN if there is no such stage.
        """
        stages, rows = self.stages, {}
        for control, end in self._controls.items():
            rows[control] = stages.index[stages[f"probability{end}"] > RISK].min()
        table = self.scenario.shares.reindex(rows.values()).reset_index()
        return table.set_axis(pd.Index(rows, name="control")).astype(float)

    @cached_property
    def elements(self) -> pd.DataFrame:
        """A row for each `(element, index, limit)` that is ever violated with no control.

        `fails_first` is the share of draws in which it is violated most when the grid first
        fails. `probability` is that of its violation at the last stage, and `from_stage` the
        earliest at which any draw violates it. Those that fail first most often come first.
        """
        rows = self.violated.sort_values("excess", ascending=False, kind="stable")
        rows = rows.drop_duplicates(["stage", "draw", *LIMIT])
        at_first = rows.stage == rows.draw.map(self.draws.fails_at_stage)
        marked = rows.assign(
            fails_first=at_first & ~rows.duplicated(["stage", "draw"]),
            probability=rows.stage == self.stages.index[-1],
        ).groupby(LIMIT)
        table = marked[["fails_first", "probability"]].sum() / len(self.draws)
        table["from_stage"] = marked.stage.min()
        names = names_of(self.scenario.net, *map(table.index.get_level_values, (0, 1)))
        table.insert(0, "name", pd.Series(names, table.index, object))
        order = ["fails_first", "from_stage", "probability"]
        return table.sort_values(order, ascending=[False, True, False], kind="stable")

    def case(self, draw: int, stage: int | None = None) -> tuple[pp.pandapowerNet, pd.DataFrame]:
        """A draw's `(net, profiles)` for any other call, by default at the last stage.

        The net has the limits of the study. Give that call `phases` and `run_control` again.
        """
        stage = int(self.stages.index[-1]) if stage is None else stage
        for name, number, known in (("draw", draw, self.draws), ("stage", stage, self.stages)):
            if not (isinstance(number, Integral) and 0 <= number < len(known)):
                raise InputError(f"{name} is {number!r}: it must be from 0 to {len(known) - 1}")
        net, profiles = Draw(self.scenario, draw).case(stage, slice(0, len(self.time)))
        net = copy.deepcopy(net)
        if len(net.get("ev", ())):  # `to_json` would turn datetimes into dates of 1970
            net["ev"] = net.ev.astype(dict.fromkeys(SESSION_TIMES, str))
        with collect(quiet=True):
            for each in self.notes:
                if wording.synthetic([each]):
                    attach_note(net, each.code, str(each), each.caveat)
        return net, profiles

    def summary(self) -> dict[str, Any]:
        """What `adoption.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "customers": self.customers,
            "draws": len(self.draws),
            "seed": int(self.scenario.seed),
            "fails_at": json.loads(self.fails_at.to_json(orient="index")),
            **stored(self.notes),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, `adoption.json` and `adoption.html`, whole or not at all."""
        with staged(folder, ADOPTION) as scratch:
            for name in ("stages", "draws", "runs", "elements"):
                write_csv(getattr(self, name), scratch / f"{name}.csv")
            write_json(self.summary(), scratch / "adoption.json")
            write_page(adoption_page(self), scratch / PAGE)

    def _repr_html_(self) -> str:
        return notebook_card(adoption_top(self))

    def __repr__(self) -> str:
        return adoption_text(self)
