"""What `backtest` returns."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, Self

import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.io.folders import Folder, held
from hadmm_pp.io.outputs import BACKTEST
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.notes import Note, caveat, caveat_clauses, restored, stored
from hadmm_pp.report import wording
from hadmm_pp.report.pages.backtest import backtest_page, backtest_top, remarks, shown_totals
from hadmm_pp.report.pages.rendering import notebook_card, write_page
from hadmm_pp.results.episodes import KEPT_WITHIN
from hadmm_pp.study.backtest.judging import Row

PAGE = "backtest.html"
_SUMMED = ["bills_eur", "objective_eur", "curtailed_mwh", "end_charge_mwh"]
_WORST = ["worst_excess_pu", "worst_limit", "worst_value", "worst_violation"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Backtest:
    """What each strategy did on the true days.

    Attributes:
        days: A row for each `(day, strategy)`. It `held` if AC power flow kept every limit.
            `status` is the strategy's own, or `failed` where a `failure` left no result.
        confidence: That of the plans and envelopes.
        currency: That of every cost, also where a name ends in `_eur`.
        limits: The limits that were checked, in words.
        hours: The length of a step.
        phases: 1 for a balanced power flow, and else 3.
    """

    days: pd.DataFrame
    confidence: float
    currency: str
    limits: str
    hours: float
    phases: int
    net: pp.pandapowerNet
    notes: list[Note]

    @classmethod
    def of(
        cls,
        rows: Mapping[date, Mapping[str, Row]],
        case: Case,
        confidence: float,
        notes: list[Note],
    ) -> Self:
        """`case` is that of any true day."""
        flat = {(day, name): row for day, of_day in rows.items() for name, row in of_day.items()}
        table = pd.DataFrame(
            list(flat.values()), pd.MultiIndex.from_tuples(flat, names=["day", "strategy"])
        )
        table = table.drop(columns=list(stored([])))
        table["failure"] = table.pop("failure")
        table["caveat"] = [caveat_clauses(restored(row)) for row in flat.values()]
        return cls(
            days=table,
            confidence=float(confidence),
            currency=case.currency,
            limits=wording.stated_limits(case.network, case.fleet.market.connection),
            hours=case.fleet.series.hours,
            phases=case.settings.phases or 1,
            net=case.net,
            notes=list(notes),
        )

    @cached_property
    def compared(self) -> pd.DataFrame:
        """The rows of the days on which all strategies have a result, if they ever have one."""
        rows = self.days[self.days.failure == ""]
        count = rows.held.groupby("day").transform("size")
        return rows[count == len(rows.index.unique("strategy"))]

    @cached_property
    def totals(self) -> pd.DataFrame:
        """For each strategy, on how many `days` it `held` or `failed`, and its worst violation.

        Costs and energies are added up over the `compared` days.
        """
        days, names = self.days, self.days.index.unique("strategy")
        counts = {"days": True, "held": days.held, "failed": days.failure != ""}
        counts |= {name: days.status == name for name in ("infeasible", "not_converged")}
        worst = days.sort_values("worst_excess_pu", ascending=False, kind="stable")
        parts = [
            pd.DataFrame(counts).groupby("strategy").sum(),
            self.compared[_SUMMED].groupby("strategy").sum(),
            worst[_WORST].groupby("strategy").head(1).droplevel("day"),
        ]
        return pd.concat(parts, axis=1).reindex(names)

    def summary(self) -> dict[str, Any]:
        """What `backtest.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "confidence": self.confidence,
            "currency": self.currency,
            "days": [str(day) for day in self.days.index.unique("day")],
            "compared_days": len(self.compared.index.unique("day")),
            "strategies": json.loads(self.totals.to_json(orient="index", double_precision=15)),
            **stored(self.notes),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `backtest.csv`, `totals.csv`, `backtest.json` and `backtest.html`, or nothing."""
        with held(folder, BACKTEST) as target:
            self.write(target)

    def write(self, target: Folder) -> None:
        """:meta private:"""
        with target.staged() as scratch:
            write_csv(self.days, scratch / "backtest.csv")
            write_csv(self.totals, scratch / "totals.csv")
            write_json(self.summary(), scratch / "backtest.json")
            write_page(backtest_page(self), scratch / PAGE)

    def _repr_html_(self) -> str:
        return notebook_card(backtest_top(self))

    def __repr__(self) -> str:
        dates, shown = self.days.index.unique("day"), shown_totals(self)
        lines = [
            f"{wording.counted(len(dates), 'day')} from {dates[0]} to {dates[-1]}, by AC power "
            f"flow on the true profiles{caveat(self.notes)}",
            shown.assign(held="held on " + shown.held).rename(columns={"held": ""}).to_string(),
            KEPT_WITHIN,
            *remarks(self),
        ]
        if len(worst := self.totals.worst_violation[self.totals.worst_violation != ""]):
            lines += ["worst violations:", *(f"  {name}: {text}" for name, text in worst.items())]
        return "\n".join(lines)
