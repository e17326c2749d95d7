"""`envelopes.html`: each customer's limits on the map and over time, and what sets them."""

import numpy as np
import pandas as pd

from hadmm_pp.report import wording
from hadmm_pp.report.pages.bands import Bands
from hadmm_pp.report.pages.charts import PARTS, chart, curve
from hadmm_pp.report.pages.explorer import Explorer
from hadmm_pp.report.pages.packing import Json
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.tables import elements, numbers, steps_of, table, texts, times
from hadmm_pp.report.pages.top import Figure, Top, scope
from hadmm_pp.report.studies import Envelopes
from hadmm_pp.report.wording import counted, limit_name

_SIDES = ("import", "export")
_HEADINGS = {
    "feasible": "The envelopes hold",
    "infeasible": "No envelope at some steps",
    "not_converged": "Not sure at some steps",
}
_RULES = {
    "equal": "as one limit for all",
    "proportional": "in proportional fairness",
    "total": "for the largest total",
}
_QUANTITIES = {
    "vm_pu": "voltage",
    "loading_percent": "loading",
    "unbalance_percent": "unbalance",
    "p_mw": "active power",
    "q_mvar": "reactive power",
}
_KINDS = {
    "voltage": wording.VOLTAGE_LIMITS,
    "loading": wording.LOADING_LIMITS,
    "connection or own devices": ("connection", "devices"),
}


def envelopes_page(envelopes: Envelopes) -> str:
    bands, context = Bands(envelopes), envelopes.context
    top = envelopes_top(envelopes, bands)
    explorer = Explorer(context.corners[0].network, context.hours, top.states)
    data = {"grid": explorer.data() | {"bands": bands.data(explorer.held)}}
    sides = range(len(_SIDES))
    figures = {"limits": [each(bands, side) for each in (_spread, _kinds) for side in sides]}
    listings = {
        "failed": _failed(envelopes),
        "causes": [_causes(bands, side) for side in sides],
        "customers": [_customers(bands, side) for side in sides],
    }
    return render_page("envelopes.html", data, figures, listings, top=top)


def _sentence(bands: Bands, side: int) -> str:
    """What sets most of one side's limits."""
    counts = np.bincount(bands.cause[side][bands.by_grid[side]], minlength=1)
    if not counts.any():
        return f"No limit of the grid holds any {_SIDES[side]} back."
    most, every = (100 * count / bands.cause[side].size for count in (counts.max(), counts.sum()))
    cause = bands.causes.iloc[counts.argmax()]
    name = f"{cause.words} at {wording.noun(cause.element)} {cause['index']}"
    others = f", and the grid's other limits set {every - most:.3g} %" * bool(most < every)
    return f"The {name} sets {most:.3g} % of the {_SIDES[side]} limits{others}."


def envelopes_top(envelopes: Envelopes, bands: Bands | None = None) -> Top:
    bands, context = bands or Bands(envelopes), envelopes.context
    network, corners = context.corners[0].network, zip(_SIDES, PARTS, context.corners, strict=False)
    states = [State.of_values(*each, context.hours) for each in corners]

    def extreme(limits: np.ndarray, place: np.intp) -> Figure:
        row, step = divmod(int(place), limits.shape[1])
        return Figure(
            bands.text(limits[row, step]), where=("bus", int(bands.buses[row])), step=step
        )

    figures = {
        "median limit": [Figure(bands.text(np.median(each))) for each in bands.limits],
        "narrowest": [extreme(each, each.argmin()) for each in bands.limits],
        "widest": [extreme(each, each.argmax()) for each in bands.limits],
        "all together, on average": [
            Figure(wording.amount(each.sum(axis=0).mean() / bands.factor)) for each in bands.limits
        ],
    }
    covered = "any power" if envelopes.headroom else "what their known devices can do"
    return Top(
        kind="Envelopes",
        heading=_HEADINGS[envelopes.status],
        tone="good"
        if envelopes.failed.empty
        else "bad"
        if envelopes.status == "infeasible"
        else "unsure",
        verdict=envelopes.verdict,
        sentences=[
            f"The grid's capacity is shared among {counted(len(bands.buses), 'customer')}, "
            f"{_RULES[envelopes.rule]}. The limits are for {covered} within them.",
            *(_sentence(bands, side) for side in range(len(_SIDES))),
        ],
        scope=scope(states[0], context.hours),
        limits=wording.stated_limits(network, context.connection),
        states=states,
        figures=figures,
        caption="The figures are over all customers and steps.",
        net=network.net,
        notes=[each for each in envelopes.notes if each.code != "default_prices"],  # none is used
    )


def _spread(bands: Bands, side: int) -> Json:
    low, median, high = np.quantile(bands.limits[side], [0.1, 0.5, 0.9], axis=0)
    name, role = "the middle 80 % of the customers", PARTS[side]
    curves = [
        curve(name, role, low, 2, style="edge"),
        curve(name, role, high, 2, style="range"),
        curve("median", role, median, 2),
    ]
    return chart(f"{_SIDES[side].capitalize()} limits", bands.unit, curves)


def _kinds(bands: Bands, side: int) -> Json:
    limit = bands.causes.limit.where(bands.causes.element != "", bands.causes.index)
    kinds = {name: limit.isin(limits).to_numpy() for name, limits in _KINDS.items()}
    kinds["other"] = ~np.any(list(kinds.values()), axis=0)
    counts = {name: marks[bands.cause[side]].sum(axis=0) for name, marks in kinds.items()}
    curves = [
        curve(name, role, count, 0)
        for (name, count), role in zip(counts.items(), PARTS, strict=True)
        if count.any()
    ]
    title = f"What sets the {_SIDES[side]} limits"
    return chart(title, "customers", curves, whole=len(bands.buses) < 8)


def _failed(envelopes: Envelopes) -> list[Json]:
    time, diverges = envelopes.limits.index, envelopes.failed.element == ""
    rows = envelopes.failed[~diverges]
    columns = [
        times("step", steps_of(time, rows.index)),
        elements("violated most", rows.element, rows["index"]),
        texts("limit", (_QUANTITIES.get(each, limit_name(each)) for each in rows.quantity)),
    ]
    diverged = [times("step", steps_of(time, diverges.index[diverges]))]
    note = "At these steps customers get the narrowest limits that they can meet."
    return [
        table("A limit can be violated", columns, note=note),
        table("The power flow can diverge", diverged, note=note),
    ]


def _causes(bands: Bands, side: int) -> Json:
    """The grid's limits that set some customer's, each with a step at which it sets the most."""
    steps = bands.cause.shape[2]
    keys = (bands.cause[side] * steps + np.arange(steps))[bands.by_grid[side]]
    keys, counts = np.unique(keys, return_counts=True)
    by_cause = pd.Series(counts, keys % steps).groupby(keys // steps)
    total = by_cause.sum()
    rows = bands.causes.iloc[total.index]
    columns = [
        elements("element", rows.element, rows["index"]),
        texts("limit", rows.words),
        numbers("share, %", 100 * total / bands.cause[side].size, 1),
        numbers("hours", bands.hours * by_cause.size(), 2),
        numbers("most customers", by_cause.max(), 0),
        times("at", by_cause.idxmax()),
    ]
    note = f"The share is that of all customers' {_SIDES[side]} limits, at all steps."
    return table(f"On {_SIDES[side]}", columns, sort=2, state=side, note=note)


def _customers(bands: Bands, side: int) -> Json:
    limits, hours = bands.limits[side], bands.hours_by_cause(side)
    longest = hours.sort_values(ascending=False, kind="stable").groupby("customer").head(1)
    cause = longest.sort_index().index.get_level_values("cause")
    columns = [
        elements("customer", "bus", bands.buses),
        numbers(f"median, {bands.unit}", np.median(limits, axis=1), 2),
        numbers(f"widest, {bands.unit}", limits.max(axis=1), 2),
        numbers(f"narrowest, {bands.unit}", limits.min(axis=1), 2),
        times("at", limits.argmin(axis=1)),
        numbers("set by the grid, h", bands.hours * bands.by_grid[side].sum(axis=1), 2),
        texts("most often set by", bands.causes.text.iloc[cause]),
    ]
    return table(f"{_SIDES[side].capitalize()} limits", columns, state=side)
