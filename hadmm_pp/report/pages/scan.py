"""`scan.html`: where and when a grid violates its limits, with voltage and loading apart."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.model.linear import PERCENT, TOLERANCE
from hadmm_pp.model.notes import caveat
from hadmm_pp.report import wording
from hadmm_pp.report.pages import charts, tables
from hadmm_pp.report.pages.charts import PARTS, chart, curve
from hadmm_pp.report.pages.explorer import Explorer, State
from hadmm_pp.report.pages.packing import Json, listed, packed
from hadmm_pp.report.pages.rendering import render
from hadmm_pp.report.pages.tables import elements, numbers, table, texts
from hadmm_pp.report.pages.top import Figure, Top, extreme_figures
from hadmm_pp.report.wording import (
    BRANCHES,
    LOADING_LIMITS,
    VOLTAGE_LIMITS,
    at_limit,
    counted,
    noun,
)
from hadmm_pp.results.element_values import ElementValues

_DURATION_POINTS = 400
_MARGIN = "A negative value in the last column is the margin that remains."
_UNBALANCE = "unbalance_week_percent"


class Scan(Protocol):
    """What is shown of the result of `violations`."""

    @property
    def episodes(self) -> pd.DataFrame: ...
    @property
    def steps(self) -> pd.DataFrame: ...
    @property
    def days(self) -> pd.DataFrame: ...
    @property
    def en50160(self) -> pd.DataFrame: ...
    @property
    def elements(self) -> ElementValues: ...
    @property
    def hours(self) -> float: ...
    @property
    def notes(self) -> Sequence[str]: ...
    @property
    def net(self) -> pp.pandapowerNet: ...
    def summary(self) -> Json: ...


def scan_page(scan: Scan) -> str:
    time, values = scan.steps.index, scan.elements
    state = State("AC power flow", "after", values.day, scan.episodes, values.ranges_by_phase)
    steps = {state.name: (state.role, scan.steps)}
    over_time = charts.extreme_charts(scan.net, steps)
    on_voltage = scan.episodes.limit.isin(VOLTAGE_LIMITS)
    on_loading = scan.episodes.limit.isin(LOADING_LIMITS)
    listings = {
        "voltage": [
            _worst_buses(scan),
            _days(scan, "voltage"),
            tables.episode_table("Voltage violations", scan.episodes[on_voltage], time),
        ],
        "loading": [
            _worst_branches(scan),
            _days(scan, "loading"),
            tables.episode_table("Overloads", scan.episodes[on_loading], time),
        ],
        "other": [
            tables.episode_table("Violations", scan.episodes[~on_voltage & ~on_loading], time)
        ],
        "quality": [_en50160(scan)],
    }
    figures = {
        "voltage": [_heat_map(scan, "voltage"), over_time.pop("bus"), _voltage_duration(scan)]
    }
    figures["voltage"] += charts.asymmetry_charts(scan.net, steps)
    if over_time:
        figures["loading"] = [
            _heat_map(scan, "loading"),
            *over_time.values(),
            _loading_duration(scan),
        ]
    data = {
        "grid": Explorer(values.network, time, scan.hours, [state]).data(),
        "charts": {name: charts.filled(found) for name, found in figures.items()},
        "tables": {name: tables.filled(found) for name, found in listings.items()},
    }
    return render("scan.html", top=scan_top(scan), data=data, rules=scan.summary()["en50160_rules"])


def _hours_by_day(scan: Scan, quantity: str) -> pd.Series:
    violated = scan.steps[f"{quantity}_excess"] > TOLERANCE
    return scan.hours * violated.groupby(violated.index.date).sum()


def _sentence(scan: Scan, quantity: str, limits: Sequence[str]) -> str:
    own = scan.episodes[scan.episodes.limit.isin(limits)]
    if own.empty:
        return f"Every {quantity} keeps its limit."
    hours, worst = _hours_by_day(scan, quantity), own.iloc[0]
    excess = scan.steps[f"{quantity}_excess"]
    worst_time = excess[(excess.index >= worst.start) & (excess.index < worst.end)].idxmax()
    counts = own.groupby("element")["index"].nunique().items()
    where = wording.joined([counted(n, noun(t), BRANCHES.get(t, "buses")) for t, n in counts])
    days = f" on {counted((hours > 0).sum(), 'day')} of {len(hours):,}" if len(hours) > 1 else ""
    return (
        f"{quantity.capitalize()} limits are violated at {where}, for {hours.sum():,g} h{days}. "
        f"The worst is {at_limit(worst.worst_value, worst.limit)} at {noun(worst.element)} "
        f"{worst['index']}, on {worst_time:%Y-%m-%d} at {worst_time:%H:%M}."
    )


def scan_top(scan: Scan) -> Top:
    kept, standard = scan.episodes.empty, bool(scan.en50160.kept.all())
    sentences = [_sentence(scan, "voltage", VOLTAGE_LIMITS)]
    if _shown(scan.steps, "loading"):
        sentences.append(_sentence(scan, "loading", LOADING_LIMITS))
    if others := set(scan.episodes.limit) - {*VOLTAGE_LIMITS, *LOADING_LIMITS}:
        sentences.append(
            f"Also violated: {wording.joined(sorted(map(wording.limit_name, others)))}."
        )
    figures = extreme_figures([(scan.elements.ranges, scan.episodes)])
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
        scope=wording.scope(
            scan.steps.index, scan.hours, len(scan.en50160), len(scan.elements.day)
        ),
        limits=wording.stated_limits(scan.elements.network),
        states=["AC power flow"],
        figures=figures,
        caption="",
        net=scan.net,
        notes=scan.notes,
    )


def _hours_by_element(episodes: pd.DataFrame, keys: pd.MultiIndex, *limits: str) -> np.ndarray:
    """For each `(element, index)`, the hours in which it violates one of these limits."""
    own = episodes[episodes.limit.isin(limits)]
    if own.empty:
        return np.zeros(len(keys))
    # Episodes on different phases overlap, so each counts from where those before it ended.
    own = own.sort_values("start")
    key = [own.element, own["index"]]
    start, end = (
        (own[side] - own.start.iloc[0]) / pd.Timedelta(hours=1) for side in ("start", "end")
    )
    covered = end.groupby(key).cummax().groupby(key).shift(fill_value=0.0)
    hours = (end - np.maximum(start, covered)).clip(lower=0).groupby(key).sum()
    return hours.reindex(keys, fill_value=0.0).to_numpy()


def _worst_buses(scan: Scan) -> Json:
    ranges = scan.elements.ranges.loc["bus"]
    keys, rows = pd.MultiIndex.from_product([["bus"], ranges.index]), scan.net.bus.loc[ranges.index]
    above, below = (_hours_by_element(scan.episodes, keys, limit) for limit in VOLTAGE_LIMITS)
    beyond = np.maximum(ranges.highest - rows.max_vm_pu, rows.min_vm_pu - ranges.lowest)
    columns = [
        elements("bus", "bus", ranges.index),
        numbers("highest, pu", ranges.highest, 4, above > 0),
        numbers("hours above the limit", above, 2),
        numbers("lowest, pu", ranges.lowest, 4, below > 0),
        numbers("hours below the limit", below, 2),
        numbers("beyond the limit, pu", beyond, 4, above + below > 0),
    ]
    return table("Worst buses", columns, sort=5, note=_MARGIN)


def _worst_branches(scan: Scan) -> Json:
    ranges = scan.elements.ranges
    ranges = ranges[ranges.index.get_level_values(0).isin(BRANCHES)]
    limit = pd.concat({name: wording.loading_limit(scan.net, name) for name in BRANCHES})
    limit = limit.reindex(ranges.index)
    hours = _hours_by_element(scan.episodes, ranges.index, *LOADING_LIMITS)
    columns = [
        elements("element", *(ranges.index.get_level_values(level) for level in (0, 1))),
        numbers("limit, %", limit, 0),
        numbers("highest, %", ranges.highest, 1, hours > 0),
        numbers("hours above the limit", hours, 2),
        numbers("beyond the limit, %", ranges.highest - limit, 1, hours > 0),
    ]
    return table("Worst lines and transformers", columns, sort=4, note=_MARGIN)


def _shown(steps: pd.DataFrame, quantity: str) -> dict[str, str]:
    """The columns of a scan's tables that hold a quantity, with their names."""
    if quantity == "voltage":
        return {"max_vm_pu": "highest", "min_vm_pu": "lowest"}
    named = {f"max_{t}_loading_percent": plural for t, plural in BRANCHES.items()}
    return {column: name for column, name in named.items() if column in steps}


def _days(scan: Scan, quantity: str) -> Json:
    days = scan.days.sort_values(f"{quantity}_excess", ascending=False, kind="stable")
    if len(days) == 1 or not _shown(days, quantity):
        days = days.head(0)
    hours = _hours_by_day(scan, quantity).loc[days.index]
    unit, digits = ("pu", 4) if quantity == "voltage" else ("%", 1)
    columns = [texts("day", days.index), numbers("hours violated", hours, 2, hours > 0)]
    columns += [numbers(f"{n}, {unit}", days[c], digits) for c, n in _shown(days, quantity).items()]
    return table(f"Worst days by {quantity}", columns)


def _en50160(scan: Scan) -> Json:
    rows = scan.en50160.sort_values(["kept", "worst_week_percent"], kind="stable")
    failed = ~rows.kept
    columns = [
        elements("bus", "bus", rows.index),
        texts("EN 50160", np.where(rows.kept, "kept", "not kept")),
        texts("rule", rows.rule),
        numbers("lowest, pu", rows.min_vm_pu, 4),
        numbers("highest, pu", rows.max_vm_pu, 4),
        numbers("share of time within ±10 %, %", rows.within_percent, 2),
        numbers(
            "in the worst week, %",
            rows.worst_week_percent,
            2,
            failed & (rows.worst_week_percent < 100),
        ),
    ]
    if _UNBALANCE in rows:
        columns.append(numbers("unbalance within 2 % in the worst week, %", rows[_UNBALANCE], 2))
    return table("Buses", columns)


def _heat_map(scan: Scan, quantity: str) -> Json:
    """Each hour of each day, by how far its worst element is beyond its limit."""
    steps, shown = scan.steps, _shown(scan.steps, quantity)
    excess = f"{quantity}_excess"
    rules = {column: column[:3] for column in shown} | {excess: "max"}
    cells = steps.groupby([steps.index.hour, steps.index.date]).agg(rules)

    def by_hour(column: str) -> pd.DataFrame:
        held = int(np.ceil(scan.hours)) - 1  # a long step also fills the hours that it covers
        hourly = cells[column].unstack().reindex(range(24))
        return hourly.ffill(limit=held) if held else hourly

    unit, digits, scale = ("pu", 4, 1.0) if quantity == "voltage" else ("%", 1, 1 / PERCENT)
    beyond = scale * (by_hour(excess) - TOLERANCE)
    reach = float(f"{max(beyond.max(axis=None), 0.02 * scale):.1g}")
    heat = {
        "days": [str(day) for day in beyond.columns],
        "beyond": packed(beyond, digits + 3),
        "reach": reach,
        "labels": [f"{reach:g} {unit} inside", "limit", f"{reach:g} {unit} beyond"],
        "shown": [{"name": n, "values": packed(by_hour(c), digits)} for c, n in shown.items()],
    }
    return {
        "title": f"{quantity.capitalize()} by day and hour",
        "unit": unit,
        "heat": heat,
        "wide": True,
    }


def _duration(scan: Scan, column: str, name: str, role: str, digits: int) -> Json:
    """A column sorted from its worst value on, with the most points near that end."""
    ordered = np.sort(scan.steps[column].to_numpy())[:: 1 if column.startswith("min") else -1]
    count = len(ordered)
    chosen = np.unique((np.linspace(0, 1, _DURATION_POINTS) ** 2 * (count - 1)).round().astype(int))
    hours = listed(scan.hours * np.append(0, chosen + 1), 3)
    return curve(name, role, ordered[np.append(0, chosen)], digits, x=hours, style="line")


def _voltage_duration(scan: Scan) -> Json:
    shown = zip(_shown(scan.steps, "voltage").items(), PARTS, strict=False)
    curves = (_duration(scan, column, name, role, 4) for (column, name), role in shown)
    options = {"limits": charts.voltage_limits(scan.net), "xTitle": "hours at this value or worse"}
    return chart("Duration curve of the extreme voltages", "pu", curves, **options)


def _loading_duration(scan: Scan) -> Json:
    shown = zip(_shown(scan.steps, "loading").items(), PARTS, strict=False)
    curves = (_duration(scan, column, name, role, 1) for (column, name), role in shown)
    options = {"limits": charts.loading_limits(scan.net), "xTitle": "hours at this value or worse"}
    return chart("Duration curve of the highest loading", "%", curves, **options)
