"""`report.html`: one file that opens offline, with the verdict first."""

from collections import Counter
from functools import partial

import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.model.hierarchy import Node
from hadmm_pp.report import plots
from hadmm_pp.report.markup import Html, aside, document, figures, joined, section, table, tag
from hadmm_pp.results.episodes import COLUMNS, leading, period, with_unit
from hadmm_pp.results.record import Record

_ROWS = 10
_MOST_IN_TREE = 3000  # lines of the hierarchy that name prosumers
_FIGURES = {
    "objective_eur": ("Objective", "{:,.2f} EUR"),
    "bills_eur": ("Sum of bills", "{:,.2f} EUR"),
    "peak_mw": ("Peak at an external grid", "{:.4g} MW"),
    "losses_mwh": ("Losses", "{:.4g} MWh"),
    "min_vm_pu": ("Lowest voltage", "{:.4f} pu"),
    "max_vm_pu": ("Highest voltage", "{:.4f} pu"),
    "max_line_loading_percent": ("Highest line loading", "{:.1f} %"),
    "max_trafo_loading_percent": ("Highest transformer loading", "{:.1f} %"),
    "max_trafo3w_loading_percent": ("Highest three-winding loading", "{:.1f} %"),
    "violations": ("Episodes of violation", "{:,}"),
}


def page(result: Record) -> str:
    name = str(result.net.get("name") or "").strip()
    parts = (_violations, _grid, _devices, _accuracy, _prices, _bills, _hierarchy, _assumptions)
    title = f"{name or 'Schedule'}: {result.status}"
    return document(title, _verdict(result, name), *(part(result) for part in parts))


def _named(result: Record, element: str, index: int | None) -> str:
    name = result.net[element].get("name", {}).get(index)
    plain = pd.isna(name) is True or str(name).strip() in ("", str(index))
    return f"{element} {index}" + ("" if plain else f" ({str(name)[:80]})")


def _verdict(result: Record, name: str) -> Html:
    time, kept = result.setpoints.index, result.violations.empty
    heading, verdict = result.status.replace("_", " ").capitalize(), result.verdict
    if result.prices is None and not kept:
        heading = "Limits violated"
    elif result.status == "not_converged":
        verdict += ". It keeps every limit" if kept else ". It violates some limits"
    counts = {"buses": result.after.vm_pu.shape[1], "prosumers": len(result.after.meters)}
    counts |= {kind.plural: len(result.net.get(table, ())) for table, kind in KINDS.items()}
    scope = [
        name,
        period(time[0], time[-1] + pd.Timedelta(hours=result.hours)),
        f"steps of {60 * result.hours:g} min",
        ", ".join(f"{noun}: {count:,}" for noun, count in counts.items() if count),
    ]
    before, after = result.before.figures(), result.after.figures()
    rows = [
        (label, form.format(before[key]), form.format(after[key]))
        for key, (label, form) in _FIGURES.items()
        if key in after
    ]
    if result.settings.get("curtail"):
        rows.append(("Curtailed energy", "0 MWh", f"{result.curtailed_mwh:.4g} MWh"))
    return tag(
        "header",
        tag("h1", heading),
        tag("p", f"{verdict[0].upper()}{verdict[1:]}."),
        aside(" · ".join(filter(None, scope))),
        table(("", "before", "after"), rows),
        aside("Before: idle batteries, and no control of any other device. After: the schedule."),
        kind=result.status,
    )


def _episodes(result: Record, episodes: pd.DataFrame) -> Html:
    shown = leading(episodes, _ROWS)[COLUMNS].to_numpy()
    rows = [
        (
            _named(result, element, index),
            limit,
            *(with_unit(value, limit) for value in (bound, worst, abs(worst - bound))),
            period(start, end),
        )
        for element, index, limit, start, end, worst, bound in shown
    ]
    return table(
        ("element", "limit", "allowed", "worst", "violated by", "when"), rows, len(episodes)
    )


def _remedy(result: Record) -> Html:
    if not result.suggests_storage:
        return aside("At this size it is computed only on request: see Result.extra_storage.")
    if (extra := result.extra_storage).empty:
        return tag("p", "No further batteries were found that would clear these violations.")
    rows = [
        (_named(result, "bus", bus), f"{1e3 * p:,.2f} kW", f"{1e3 * e:,.2f} kWh", f"{soc:.0f} %")
        for bus, p, e, soc in extra.head(_ROWS).itertuples(index=False)
    ]
    total = f"{1e3 * extra.max_p_mw.sum():,.1f} kW and {1e3 * extra.max_e_mwh.sum():,.1f} kWh"
    return joined(
        [
            tag("p", f"About {total} in all, estimated on the linearised grid with a margin."),
            table(("where", "power", "capacity", "charge at the start"), rows, len(extra)),
        ]
    )


def _violations(result: Record) -> Html:
    parts = []
    if len(result.violations):
        parts += [tag("h3", "What remains"), _episodes(result, result.violations)]
    if result.status == "infeasible" and result.prices is not None:
        parts += [tag("h3", "Storage that would clear it"), _remedy(result)]
    if len(before := result.before.violations):
        parts += [tag("h3", "Before scheduling"), _episodes(result, before)]
    return section("Violations", *parts or [tag("p", "No limit is violated, before or after.")])


def _grid(result: Record) -> Html:
    maps, heat = (
        [partial(plot, result, when=when) for when in ("before", "after")]
        for plot in (plots.plot_grid, plots.plot_heat_map)
    )
    branches = result.after.loading_percent.columns.unique("element")
    voltage = section(
        "Voltage",
        figures(*maps, height=4.4),
        figures(*heat, partial(plots.plot_voltage, result), partial(plots.plot_feeder, result)),
    )
    loadings = [partial(plots.plot_loading, result, element=element) for element in branches]
    return joined([voltage, section("Loading", figures(*loadings)) if loadings else ""])


def _devices(result: Record) -> Html:
    draws = []
    for element in result.energy_mwh.columns.unique("element"):
        draws += [
            partial(p, result, element=element) for p in (plots.plot_devices, plots.plot_charge)
        ]
    if result.settings.get("curtail"):
        draws.append(partial(plots.plot_devices, result, element="sgen"))
    if result.settings.get("reactive"):
        draws.append(partial(plots.plot_reactive, result))
    draws += [partial(plots.plot_power, result), partial(plots.plot_tariff, result)]
    return section("Schedule", figures(*draws))


def _accuracy(result: Record) -> Html:
    errors = [partial(plots.plot_linear_error, result, quantity=q) for q in ("voltage", "loading")]
    rounds = [
        (
            r.Index,
            f"{r.iterations:,}",
            f"{r.gap:.1e}",
            f"{r.vm_error_pu:.1e}",
            f"{r.loading_error_percent:.3f}",
        )
        for r in result.rounds.tail(_ROWS).itertuples()
    ]
    header = ("AC round", "iterations", "gap", "voltage error, pu", "loading error, %")
    return section(
        "Accuracy and convergence",
        aside(
            f"{result.settings.get('method')}: {result.iterations:,} iterations in "
            f"{len(result.rounds):,} AC rounds and {result.seconds:.1f} s. In a violation, 1 % of "
            "loading counts as 0.001 pu, and none is drawn as 1e-8."
        ),
        aside("The first model is linearised with no control, and the last near the schedule."),
        figures(*errors, height=3.5),
        tag(
            "div",
            figures(partial(plots.plot_convergence, result)),
            tag("div", table(header, rounds)),
            kind="figures",
        ),
    )


def _prices(result: Record) -> Html:
    if (limits := result.binding_limits) is None:
        text = "A closed-loop simulation solves no single problem, so it has no nodal prices and"
        return section("Prices", tag("p", f"{text} no shadow prices."))
    caution = {
        "infeasible": "The limits cannot be kept, so these prices reflect the penalty on "
        "violations. They show where and when the grid is short, and are no costs.",
        "not_converged": "The solver stopped early, so these prices are provisional.",
    }.get(result.status)
    rows = []
    for element, index, limit, bound, steps, first, last, price in limits.head(_ROWS).to_numpy():
        worth = (
            f"{price / 1000:,.3f} EUR per 0.001 pu"
            if element == "bus"
            else f"{price:,.3f} EUR per %"
        )
        when = period(first, last + pd.Timedelta(hours=result.hours))
        rows.append(
            (_named(result, element, index), limit, with_unit(bound, limit), steps, when, worth)
        )
    header = ("element", "limit", "allowed", "steps", "when", "easing it saves")
    return section(
        "Prices",
        aside("What one more MWh drawn at a bus costs everyone else, on top of the tariff."),
        tag("p", caution, kind="warning") if caution else "",
        figures(partial(plots.plot_price_map, result), partial(plots.plot_prices, result)),
        tag("h3", "Binding limits"),
        table(header, rows, len(limits)) if rows else tag("p", "No limit binds."),
    )


def _bills(result: Record) -> Html:
    bills = result.bills.drop(columns="bus")
    shown = [("all", *bills.sum()), *bills.nlargest(_ROWS - 1, "extra_eur").itertuples()]
    rows = [
        (name, *(f"{round(float(value), 2) + 0.0:,.2f}" for value in eur)) for name, *eur in shown
    ]
    listed = table(("EUR", "idle", "alone", "scheduled", "extra"), rows, len(bills) + 1)
    return section(
        "Bills",
        aside("Alone, each prosumer minimises its own bill with no regard for the grid."),
        tag("div", figures(partial(plots.plot_bills, result)), tag("div", listed), kind="figures"),
    )


def _branch(result: Record, node: Node, most: int, opened: bool) -> Html:
    """An aggregator, with at most this many of its own prosumers."""

    def label(node: Node) -> list[object]:
        held = [
            _named(result, kind, rows[0]) if len(rows) == 1 else f"{len(rows)} {kind}"
            for kind, rows in node.elements.items()
        ]
        where = f" {node.kind} at {_named(result, 'bus', node.bus)} "
        return [
            tag("b", ".".join(map(str, node.id))),
            where,
            tag("span", ", ".join(held), kind="aside"),
        ]

    leaves = [child for child in node.children if child.kind == "prosumer"]
    below = [child for child in node.children if child.kind != "prosumer"]
    count = Counter(member.kind for member in node)["prosumer"]
    lines = [_branch(result, child, most, opened and len(below) == 1) for child in below]
    lines += [tag("div", *label(leaf)) for leaf in leaves[:most]]
    if len(leaves) > most:
        lines.append(tag("div", f"prosumers not listed: {len(leaves) - most:,}", kind="aside"))
    summary = tag("summary", *label(node), f" · prosumers: {count:,}")
    return tag("details", summary, *lines, **({"open": ""} if opened else {}))


def _hierarchy(result: Record) -> Html:
    tree, _, heads = aggregators(result.case.network, result.case.fleet.prosumers)
    roots = [_branch(result, root, _MOST_IN_TREE // len(heads), True) for root in tree.roots]
    return section("Hierarchy", tag("div", *roots, kind="tree"))


def _assumptions(result: Record) -> Html:
    chosen = (f"{k} = {v}" for k, v in result.settings.items() if v is not None and v is not False)
    notes = tag("ul", *(tag("li", text) for text in result.notes))
    return section(
        "Assumptions",
        notes if result.notes else tag("p", "None were needed."),
        aside("Settings: ", ", ".join(chosen)),
    )
