"""`backtest.html`: on which days each strategy held, and what it cost."""

import numpy as np
import pandas as pd

from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import caveat
from hadmm_pp.report.pages.charts import chart, curve
from hadmm_pp.report.pages.packing import Json, listed
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.tables import numbers, table, texts
from hadmm_pp.report.pages.top import Figure, Top
from hadmm_pp.report.studies import Backtest
from hadmm_pp.report.wording import SMALLEST_MWH, amount, at_limit, counted, joined, money

_ROLES = {
    "idle": "before",
    "mean forecast": "second",
    "plan": "first",
    "envelopes": "third",
    "closed loop": "fourth",
    "perfect foresight": "ink",
}
_MEANINGS = {
    "idle": "No control: batteries rest, and vehicles charge on arrival.",
    "mean forecast": "Fixed setpoints, scheduled on the mean of the recent days.",
    "plan": "Fixed setpoints, with margins for the confidence.",
    "envelopes": "Each customer gets limits for the confidence, knows its own day, and minimises "
    "its bill within them.",
    "closed loop": "Planned again as the day goes on, from measurements and the mean forecast.",
    "perfect foresight": "Scheduled on the true day, which no operator knows. It shows what is "
    "possible.",
}
_KEYS = {"held": "held", "violated": "a limit was violated", "failed": "no result"}
_HEADLINE = ("plan", "envelopes", "closed loop", "mean forecast", "perfect foresight", "idle")
_EXCESS = "In pu, with 1 % of loading as 0.001."


def shown_totals(backtest: Backtest) -> pd.DataFrame:
    """The headline figures of each strategy, as text."""
    totals = backtest.totals
    largest_mwh = totals.curtailed_mwh.max()
    cells = {
        name: {
            "held": f"{row.held} of {counted(row.days, 'day')}",
            "worst": at_limit(row.worst_value, row.worst_limit) if row.worst_limit else "",
            "bills": money(row.bills_eur, backtest.currency) if pd.notna(row.bills_eur) else "",
            "curtailed": amount(row.curtailed_mwh, "Wh", like=largest_mwh)
            if pd.notna(row.curtailed_mwh)
            else "",
        }
        for name, row in totals.iterrows()
    }
    return pd.DataFrame.from_dict(cells, orient="index").replace("", "-")


def remarks(backtest: Backtest) -> list[str]:
    """What must be read beside the headline figures."""
    days, totals, lines = backtest.days, backtest.totals, list[str]()
    failed = days.failure[days.failure != ""]
    alike = dict[tuple[object, ...], list[str]]()
    for name, causes in failed.groupby("strategy", sort=False):
        alike.setdefault((causes.iloc[0], *causes.index.unique("day")), []).append(name)
    for (cause, *dates), names in alike.items():
        lines.append(
            f"There is no result for {joined(names)} on {counted(len(dates), 'day')}, which counts "
            f"as not held: {some(dates, 3)}. On the first, {cause}."
        )
    if 0 < (compared := len(backtest.compared.index.unique("day"))) < totals.days.max():
        lines.append(f"Bills and energy are those of the {counted(compared, 'day')} that all have.")
    for (name, status), held in days.held.groupby(["strategy", days.status], sort=False):
        is_news = held.any() or len(held) < totals.days[name] - totals.held[name]
        if status == "not_converged" or (status == "infeasible" and is_news):
            lines.append(
                f"The strategy {name} had the status {status} on {counted(len(held), 'day')}, "
                f"and held on {held.sum()} of them."
            )
    for name, mwh in totals.end_charge_mwh[totals.end_charge_mwh.abs() > SMALLEST_MWH].items():
        lines.append(
            f"Under {name} the stores took in {amount(abs(mwh), 'Wh')} "
            f"{'more' if mwh > 0 else 'less'} than the days' ends ask for, which the bills include."
        )
    return lines


def backtest_top(backtest: Backtest) -> Top:
    totals, shown = backtest.totals, shown_totals(backtest)
    dates, first = backtest.days.index.unique("day"), min(totals.index, key=_HEADLINE.index)
    if not totals.curtailed_mwh.any():
        shown = shown.drop(columns="curtailed")
    heading = f"{first.capitalize()}: held on {shown.held[first]}"
    sentences = remarks(backtest)
    if aiming := [name for name in ("plan", "envelopes") if name in totals.index]:
        sentences.insert(
            0,
            f"The {joined(aiming)} aimed to hold on {100 * backtest.confidence:g} % of the days.",
        )
    shown["held"] = totals.held.astype(str)
    shown["bills"] = shown.bills.str.removesuffix(f" {backtest.currency}")
    titles = {"held": f"days held of {len(dates)}", "bills": f"bills, {backtest.currency}"}
    return Top(
        kind="Backtest",
        heading=heading,
        tone="good" if totals.held[first] >= backtest.confidence * len(dates) else "unsure",
        verdict="a day holds if AC power flow on its true profiles keeps every limit at every step"
        + caveat(backtest.notes),
        sentences=sentences,
        scope=[
            f"{counted(len(dates), 'day')} from {dates[0]} to {dates[-1]}",
            f"steps of {60 * backtest.hours:g} min",
            "power flow by phase" if backtest.phases > 1 else "balanced power flow",
        ],
        limits=backtest.limits,
        headers=list(shown.rename(columns=titles)),
        figures={
            name: [Figure(text, column == "worst" and text != "-") for column, text in row.items()]
            for name, row in shown.iterrows()
        },
        caption="The worst value is that of the largest violation on any day.",
        net=backtest.net,
        notes=backtest.notes,
    )


def backtest_page(backtest: Backtest) -> str:
    days, names = backtest.days, backtest.totals.index
    dates = days.index.unique("day")

    def by_day(values: pd.Series) -> pd.DataFrame:
        return values.unstack("strategy").reindex(index=dates, columns=names)

    marks = days.held.map({True: "held", False: "violated"}).mask(days.failure != "", "failed")
    bills, curtailed = (
        by_day(backtest.compared[name]).dropna(axis=1, how="all")
        for name in ("bills_eur", "curtailed_mwh")
    )
    title = "Bills so far"
    if "idle" in bills and bills.shape[1] > 1:
        title, bills = (
            "Saved against idle so far",
            bills.drop(columns="idle").rsub(bills.idle, axis=0),
        )
    excess = by_day(days.worst_excess_pu.mask(days.held)).dropna(axis=1, how="all")
    charts = {
        "held": [
            _so_far("Days that did not hold so far", "", by_day(~days.held), 0)
            | {"whole": len(dates) < 10},
            chart("Worst violation of a day", "pu", _curves(excess, 5, "marks"), note=_EXCESS),
        ],
        "costs": [
            _so_far(title, backtest.currency, bills, 2) | {"wide": not curtailed.any(axis=None)},
            _so_far("Curtailed so far", "kWh", 1e3 * curtailed, 1),
        ],
    }
    listings = {
        "held": [_worst(backtest.totals)],
        "days": [_days(name, days.xs(name, level=1), backtest.currency) for name in names],
    }
    edges = pd.DatetimeIndex([*dates, pd.Timestamp(dates[-1]) + pd.Timedelta(days=1)])
    return render_page(
        "backtest.html",
        {"times": edges.strftime("%Y-%m-%d").tolist()},
        charts,
        listings,
        top=backtest_top(backtest),
        dates=dates.tolist(),
        strips=by_day(marks).to_dict("list"),
        keys={key: words for key, words in _KEYS.items() if (marks == key).any()},
        meanings=_MEANINGS,
    )


def _curves(values: pd.DataFrame, digits: int, style: str = "steps") -> list[Json]:
    x = listed(range(len(values)), 0) if style == "marks" else None
    return [curve(n, _ROLES[n], each, digits, x=x, style=style) for n, each in values.items()]


def _so_far(title: str, unit: str, values: pd.DataFrame, digits: int) -> Json:
    return chart(title, unit, _curves(values.astype(float).fillna(0.0).cumsum(), digits))


def _worst(totals: pd.DataFrame) -> Json:
    rows = totals[totals.worst_violation != ""]
    columns = [texts("strategy", rows.index), texts("violation", rows.worst_violation)]
    return table("Worst violations", columns)


def _days(name: str, rows: pd.DataFrame, currency: str) -> Json:
    columns = [
        texts("day", rows.index),
        texts("held", np.where(rows.held, "yes", "no")),
        *([texts("own status", rows.status)] if rows.status.any() else []),
        numbers(f"bills, {currency}", rows.bills_eur, 2),
        numbers("curtailed, kWh", 1e3 * rows.curtailed_mwh, 1),
        numbers("beyond a limit, pu", rows.worst_excess_pu.mask(rows.held), 4, ~rows.held),
        texts("worst violation, or why there is no result", rows.worst_violation + rows.failure),
    ]
    return table(name.capitalize(), columns)
