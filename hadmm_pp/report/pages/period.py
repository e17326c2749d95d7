"""A period's `report.html`: which days failed, when and where, and the way to each day's page."""

import numpy as np
import pandas as pd

from hadmm_pp.model.errors import some
from hadmm_pp.report import wording
from hadmm_pp.report.pages import charts
from hadmm_pp.report.pages.charts import chart, curve
from hadmm_pp.report.pages.explorer import Explorer
from hadmm_pp.report.pages.packing import Json, listed
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.tables import episode_table, numbers, table, texts
from hadmm_pp.report.pages.top import Figure, Top, extreme_figures, scope
from hadmm_pp.report.wording import at_limit, counted, money
from hadmm_pp.results.period import Period
from hadmm_pp.results.saving import REPORT

_MARKS = {"feasible": "held", "infeasible": "violated", "not_converged": "failed"}
_KEYS = {
    "held": "every limit is kept",
    "violated": "a limit is violated",
    "failed": "not converged",
}


def _top(period: Period) -> Top:
    days, idle = period.days, period.idle_days
    states = [
        State.of_period(name, name, each.episodes, each.steps, each.elements)
        for name, each in (("before", period.before), ("after", period.after))
    ]
    failed, sentences = days.index[days.status != "feasible"], []
    if len(failed):
        sentences.append(f"Not feasible: {some(failed, 5)}.")
    for lead, figures, state in (("With", days, states[1]), ("Without", idle, states[0])):
        if count := (figures.violations > 0).sum():
            sentences.append(
                f"{lead} the schedules, limits are violated on {counted(count, 'day')}. The worst "
                f"is {wording.worst_episode(state.episodes)}."
            )
    counts = [(each.violations > 0).sum() for each in (idle, days)]
    totals = {"days with a violation": [Figure(f"{count:,}", count > 0) for count in counts]}
    bills = [Figure(money(each.bills_eur.sum(), period.currency)) for each in (idle, days)]
    heading = f"Not feasible on {len(failed)} of {counted(len(days), 'day')}"
    return Top(
        kind="Period",
        heading=heading if len(failed) else "Feasible on every day",
        tone="bad" if (days.status == "infeasible").any() else "unsure" if len(failed) else "good",
        verdict=period.verdict,
        sentences=sentences or ["No limit is violated, with or without the schedules."],
        scope=scope(states[0], period.hours),
        limits=period.limits,
        states=states,
        figures=totals | extreme_figures(states) | {"sum of the bills": bills},
        caption="Before: with no device scheduled. After: with each day's schedule.",
        net=period.after.elements.network.net,
        notes=period.notes,
    )


def period_page(period: Period) -> str:
    top, days, time = _top(period), period.days, period.after.steps.index
    grid = Explorer(period.after.elements.network, period.hours, top.states).data(first_state=1)
    grid["dayPage"] = REPORT
    strips = {
        "before": np.where(period.idle_days.violations > 0, "violated", "held").tolist(),
        "after": days.status.map(_MARKS).tolist(),
    }
    figures = {
        "grid": [
            *charts.extreme_charts(top.net, top.states).values(),
            *charts.asymmetry_charts(top.net, top.states),
            _bills(period),
        ]
    }
    listings = {
        "days": [
            _days("Days that are not feasible", period, days[days.status != "feasible"]),
            _days("All days", period, days),
        ],
        "violations": [
            episode_table("Still violated", period.after.episodes, time, 1),
            episode_table("Before scheduling", period.before.episodes, time, 0),
        ],
    }
    return render_page(
        "period.html",
        {"grid": grid},
        figures,
        listings,
        top=top,
        dates=days.index.tolist(),
        links=_links(days),
        strips=strips,
        keys={key: words for key, words in _KEYS.items() if any(key in s for s in strips.values())},
    )


def _links(days: pd.DataFrame) -> list[str]:
    return [f"{day}/{REPORT}" for day in days.index]


def _bills(period: Period) -> Json:
    time = period.after.steps.index
    starts = np.unique(time.date, return_index=True)[1]
    curves = [
        curve(name, name, days.bills_eur, 2, x=listed(starts, 0))
        for name, days in (("before", period.idle_days), ("after", period.days))
    ]
    return chart("Bills of each day", period.currency, curves)


def _days(title: str, period: Period, days: pd.DataFrame) -> Json:
    episodes = period.after.episodes
    dates = pd.DatetimeIndex(episodes.worst_time).strftime("%Y-%m-%d")
    worst = {
        day: f"{at_limit(row.worst_value, row.limit)} at {wording.where(row)}, "
        f"{row.worst_time:%H:%M}"
        for day, row in episodes.set_axis(dates)[~dates.duplicated()].iterrows()
    }
    columns = [
        texts("day", days.index) | {"links": _links(days)},
        texts("status", days.status.str.replace("_", " ")),
        numbers("violations before", period.idle_days.violations[days.index], 0),
        numbers("violations after", days.violations, 0, days.violations > 0),
    ]
    if worst:
        columns.append(texts("worst violation after", (worst.get(day, "") for day in days.index)))
    columns += [
        numbers("lowest, pu", days.min_vm_pu, 4),
        numbers("highest, pu", days.max_vm_pu, 4),
        numbers("highest loading, %", days.filter(like="loading_percent").max(axis=1), 1),
        numbers(f"bills, {period.currency}", days.bills_eur, 2),
    ]
    return table(title, columns, note="A click on a day opens its own report.")
