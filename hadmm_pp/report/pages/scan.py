"""`scan.html`: where and when a grid violates its limits, with voltage and loading apart."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hadmm_pp.model.linear import PERCENT, TOLERANCE
from hadmm_pp.model.notes import caveat
from hadmm_pp.report import wording
from hadmm_pp.report.pages import charts
from hadmm_pp.report.pages.charts import PARTS, chart, curve
from hadmm_pp.report.pages.explorer import Explorer
from hadmm_pp.report.pages.packing import Json, listed, packed
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.tables import (
    elements,
    episode_table,
    extreme_times,
    numbers,
    table,
    texts,
    times,
)
from hadmm_pp.report.pages.top import Figure, Top, extreme_figures, scope
from hadmm_pp.report.studies import Scan
from hadmm_pp.report.wording import BRANCHES, UNITS, Quantity, at_limit, counted, joined, noun
from hadmm_pp.results.exports import violated_hours

_LIMITS = {"voltage": wording.VOLTAGE_LIMITS, "loading": wording.LOADING_LIMITS}
_DIGITS = {"voltage": 4, "loading": 1}
_DURATION_POINTS = 400
_MARGIN = "A negative value in the last column is the margin that remains."
_UNBALANCE = "unbalance_week_percent"


def scan_page(scan: Scan) -> str:
    top, time = scan_top(scan), scan.steps.index
    voltage, loading = (_episodes(scan, quantity) for quantity in UNITS)
    others = scan.episodes[~scan.episodes.limit.isin({*voltage.limit, *loading.limit})]
    listings = {
        "voltage": [
            _worst_buses(scan, top.states[0]),
            _days(scan, "voltage"),
            episode_table("Voltage violations", voltage, time),
        ],
        "loading": [
            _worst_branches(scan, top.states[0]),
            _days(scan, "loading"),
            episode_table("Overloads", loading, time),
        ],
        "other": [episode_table("Violations", others, time)],
        "quality": [_en50160(scan)],
    }
    buses, *branches = charts.extreme_charts(scan.net, top.states).values()
    figures = {"voltage": [_heat_map(scan, "voltage"), buses, _durations(scan, "voltage")]}
    figures["voltage"] += charts.asymmetry_charts(scan.net, top.states)
    figures["voltage"] += charts.control_charts({"after": scan.controls})
    if branches:
        figures["loading"] = [_heat_map(scan, "loading"), *branches, _durations(scan, "loading")]
    data = {"grid": Explorer(scan.elements.network, scan.hours, top.states).data()}
    rules = scan.summary()["en50160_rules"]
    return render_page("scan.html", data, figures, listings, top=top, rules=rules)


def _episodes(scan: Scan, quantity: Quantity) -> pd.DataFrame:
    return scan.episodes[scan.episodes.limit.isin(_LIMITS[quantity])]


def _hours_by_day(scan: Scan, quantity: Quantity) -> pd.Series:
    violated = scan.steps[f"{quantity}_excess"] > TOLERANCE
    return scan.hours * violated.groupby(violated.index.date).sum()


def _sentence(scan: Scan, quantity: Quantity) -> str:
    episodes = _episodes(scan, quantity)
    if episodes.empty:
        return f"Every {quantity} keeps its limit."
    hours, worst = _hours_by_day(scan, quantity), episodes.iloc[0]
    counts = episodes.groupby("element")["index"].nunique().items()
    where = joined([counted(n, noun(t), BRANCHES.get(t, "buses")) for t, n in counts])
    days = f" on {counted((hours > 0).sum(), 'day')} of {len(hours):,}" if len(hours) > 1 else ""
    return (
        f"{quantity.capitalize()} limits are violated at {where}, for {hours.sum():,g} h{days}. "
        f"The worst is {at_limit(worst.worst_value, worst.limit)} "
        f"{wording.where_and_when(worst, worst.worst_time)}."
    )


def scan_top(scan: Scan) -> Top:
    kept, standard = scan.episodes.empty, bool(scan.en50160.kept.all())
    sentences = [_sentence(scan, quantity) for quantity in UNITS if _shown(scan.steps, quantity)]
    if others := set(scan.episodes.limit).difference(*_LIMITS.values()):
        sentences.append(f"Also violated: {joined(sorted(map(wording.limit_name, others)))}.")
    state = State.of_period("AC power flow", "after", scan.episodes, scan.steps, scan.elements)
    figures = extreme_figures([state])
    checked = "voltage band" + " and unbalance" * (_UNBALANCE in scan.en50160)
    figures[f"EN 50160 {checked}"] = [Figure("kept" if standard else "not kept", not standard)]
    hours, total = scan.days.violated_hours.sum(), scan.hours * len(scan.steps)
    verdict = f"AC power flow violates a limit for {hours:,g} of {total:,g} h"
    if kept:
        verdict = "AC power flow keeps every limit at every step"
    return Top(
        kind="Violations",
        heading="No violation" if kept else "Limits violated",
        tone="good" if kept else "bad",
        verdict=verdict + caveat(scan.notes),
        sentences=sentences,
        scope=scope(state, scan.hours),
        limits=wording.stated_limits(scan.elements.network),
        states=[state],
        figures=figures,
        net=scan.net,
        notes=scan.notes,
    )


def _hours_by_element(episodes: pd.DataFrame, keys: pd.MultiIndex, *limits: str) -> np.ndarray:
    """For each `(element, index)`, the hours in which it violates one of these limits."""
    rows = episodes[episodes.limit.isin(limits)]
    return violated_hours(rows).reindex(keys, fill_value=0.0).to_numpy()


def _worst_buses(scan: Scan, state: State) -> Json:
    ranges = state.ranges.loc["bus"]
    keys, rows = pd.MultiIndex.from_product([["bus"], ranges.index]), scan.net.bus.loc[ranges.index]
    above, below = (_hours_by_element(scan.episodes, keys, limit) for limit in _LIMITS["voltage"])
    beyond = np.maximum(ranges.highest - rows.max_vm_pu, rows.min_vm_pu - ranges.lowest)
    columns = [
        elements("bus", "bus", ranges.index),
        numbers("highest, pu", ranges.highest, 4, above > 0),
        extreme_times(state, ranges, "highest"),
        numbers("hours above the limit", above, 2),
        numbers("lowest, pu", ranges.lowest, 4, below > 0),
        extreme_times(state, ranges, "lowest"),
        numbers("hours below the limit", below, 2),
        numbers("beyond the limit, pu", beyond, 4, above + below > 0),
    ]
    return table("Worst buses", columns, sort=7, note=_MARGIN)


def _worst_branches(scan: Scan, state: State) -> Json:
    ranges = state.ranges[state.ranges.index.get_level_values(0).isin(BRANCHES)]
    limit = pd.concat({name: wording.loading_limit(scan.net, name) for name in BRANCHES})
    limit = limit.reindex(ranges.index)
    hours = _hours_by_element(scan.episodes, ranges.index, *_LIMITS["loading"])
    columns = [
        elements("element", *(ranges.index.get_level_values(level) for level in (0, 1))),
        numbers("limit, %", limit, 0),
        numbers("highest, %", ranges.highest, 1, hours > 0),
        extreme_times(state, ranges, "highest"),
        numbers("hours above the limit", hours, 2),
        numbers("beyond the limit, %", ranges.highest - limit, 1, hours > 0),
    ]
    return table("Worst lines and transformers", columns, sort=5, note=_MARGIN)


def _shown(steps: pd.DataFrame, quantity: Quantity) -> dict[str, str]:
    """The columns of a scan's tables that hold a quantity, with their names."""
    if quantity == "voltage":
        return {"max_vm_pu": "highest", "min_vm_pu": "lowest"}
    named = {f"max_{t}_loading_percent": plural for t, plural in BRANCHES.items()}
    return {column: name for column, name in named.items() if column in steps}


def _days(scan: Scan, quantity: Quantity) -> Json:
    days = scan.days.sort_values(f"{quantity}_excess", ascending=False, kind="stable")
    if len(days) == 1 or not _shown(days, quantity):
        days = days.head(0)
    hours = _hours_by_day(scan, quantity).loc[days.index]
    unit, digits = UNITS[quantity], _DIGITS[quantity]
    columns = [texts("day", days.index), numbers("hours violated", hours, 2, hours > 0)]
    columns += [numbers(f"{n}, {unit}", days[c], digits) for c, n in _shown(days, quantity).items()]
    worst = _worst_steps(scan, quantity, [scan.steps.index.date]).loc[days.index]
    return table(f"Worst days by {quantity}", [*columns, times("worst at", worst, of=quantity)])


def _worst_steps(scan: Scan, quantity: Quantity, groups: list[ArrayLike]) -> pd.Series:
    return pd.Series(scan.steps[f"{quantity}_excess"].to_numpy()).groupby(groups).idxmax()


def _en50160(scan: Scan) -> Json:
    rows = scan.en50160.sort_values(["kept", "worst_week_percent"], kind="stable")
    failed = ~rows.kept & (rows.worst_week_percent < 100)
    columns = [
        elements("bus", "bus", rows.index),
        texts("EN 50160", np.where(rows.kept, "kept", "not kept")),
        texts("rule", rows.rule),
        numbers("lowest, pu", rows.min_vm_pu, 4),
        numbers("highest, pu", rows.max_vm_pu, 4),
        numbers("share of time within ±10 %, %", rows.within_percent, 2),
        numbers("in the worst week, %", rows.worst_week_percent, 2, failed),
    ]
    if _UNBALANCE in rows:
        columns.append(numbers("unbalance within 2 % in the worst week, %", rows[_UNBALANCE], 2))
    return table("Buses", columns)


def _heat_map(scan: Scan, quantity: Quantity) -> Json:
    """Each hour of each day, by how far its worst element is beyond its limit."""
    steps, shown = scan.steps, _shown(scan.steps, quantity)
    excess = f"{quantity}_excess"
    rules = {column: column[:3] for column in shown} | {excess: "max"}
    groups = [steps.index.hour, steps.index.date]
    cells = steps.groupby(groups).agg(rules).assign(step=_worst_steps(scan, quantity, groups))

    def by_hour(column: str) -> pd.DataFrame:
        held = int(np.ceil(scan.hours)) - 1  # a long step also fills the hours that it covers
        hourly = cells[column].unstack().reindex(range(24))
        return hourly.ffill(limit=held) if held else hourly

    unit, digits = UNITS[quantity], _DIGITS[quantity]
    scale = 1.0 if quantity == "voltage" else 1 / PERCENT
    beyond = scale * (by_hour(excess) - TOLERANCE)
    reach = float(f"{max(beyond.max(axis=None), 0.02 * scale):.1g}")
    heat = {
        "days": [str(day) for day in beyond.columns],
        "beyond": packed(beyond, digits + 3),
        "reach": reach,
        "near": bool(beyond.max(axis=None) > -reach),  # otherwise no cell has a colour
        "steps": packed(by_hour("step"), 0),
        "of": quantity,
        "shown": [{"name": n, "values": packed(by_hour(c), digits)} for c, n in shown.items()],
    }
    title = f"{quantity.capitalize()} by day and hour"
    return {"title": title, "unit": unit, "heat": heat, "wide": True}


def _durations(scan: Scan, quantity: Quantity) -> Json:
    """Each column sorted from its worst value on, with the most points near that end."""
    spread = np.linspace(0, 1, _DURATION_POINTS) ** 2 * (len(scan.steps) - 1)
    ranks = np.unique(spread.round().astype(int))
    hours, curves = listed(scan.hours * np.append(0, ranks + 1), 3), []
    for (column, name), role in zip(_shown(scan.steps, quantity).items(), PARTS, strict=False):
        ordered = scan.steps[column].sort_values(ascending=column.startswith("min")).to_numpy()
        values = ordered[np.append(0, ranks)]
        curves.append(curve(name, role, values, _DIGITS[quantity], x=hours, style="line"))
    if quantity == "voltage":
        title, limits = "Duration curve of the extreme voltages", charts.voltage_limits(scan.net)
    else:
        title, limits = "Duration curve of the highest loading", charts.loading_limits(scan.net)
    x_title = "hours at this value or worse"
    return chart(title, UNITS[quantity], curves, limits=limits, xTitle=x_title)
