"""`plan.html`: one sheet with the problem, the remedies and their costs, and a map."""

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.model.notes import caveat
from hadmm_pp.report.layout import positions
from hadmm_pp.report.pages.packing import Json
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.top import Figure, Top
from hadmm_pp.report.studies import Plan, Scan
from hadmm_pp.report.wording import counted, joined, reached

_BEHAVIOURS = ("With uncontrolled devices", "If each owner minimises its own bill")
_TITLES = {"grid_battery": "Grid battery", "cheapest": "Cheapest mix"}
_WIDTH, _HEIGHT, _BORDER = 420, 250, 20
# What fits on the sheet.
_MOST_KINDS, _MOST_MEASURES, _MOST_NOTE_LETTERS = 3, 7, 1000


def _violated(scan: Scan) -> str:
    if scan.episodes.empty:
        return "the grid keeps every limit"
    hours, days = scan.days.violated_hours, counted(len(scan.days), "day")
    return (
        f"limits are violated for {hours.sum():,g} h on {(hours > 0).sum()} of {days}: "
        + joined(reached(scan.episodes)[:_MOST_KINDS])
    )


def problem(plan: Plan) -> list[str]:
    """A sentence for each behaviour of the devices."""
    leads = _BEHAVIOURS if len(plan.before) > 1 else ["As it is"]
    return [f"{lead}, {_violated(scan)}." for lead, scan in zip(leads, plan.before, strict=True)]


def _title(remedy: str) -> str:
    return _TITLES.get(remedy, remedy.capitalize())


def _whole(eur: float) -> str:
    return "-" if pd.isna(eur) else f"{eur:,.0f}"


def _best(remedies: pd.DataFrame) -> str:
    """The name of the one that costs least. Of equal ones, the last."""
    return str(remedies.yearly_eur.fillna(np.inf)[::-1].idxmin())


def plan_top(plan: Plan) -> Top:
    remedies, scan, unit = plan.remedies, plan.before[0], plan.currency
    best, time = remedies.loc[_best(remedies)], scan.steps.index
    title = "The cheapest remedy" if "cheapest" in remedies.index else _title(best.name)
    heading = f"{title} costs {_whole(best.yearly_eur)} {unit} a year"
    verdict = f"{best.description}. AC power flow then keeps every limit at every step"
    if not best.keeps_limits:
        heading, verdict = "No remedy was found", "each one that was tried violates a limit"
    elif all(each.episodes.empty for each in plan.before):
        heading, verdict = "No remedy is needed", "AC power flow keeps every limit at every step"
    return Top(
        kind="Plan",
        heading=heading,
        tone="good" if best.keeps_limits else "bad",
        verdict=verdict + caveat(plan.notes),
        sentences=problem(plan),
        scope=[
            " to ".join(dict.fromkeys(map(str, time[[0, -1]].date))),
            f"steps of {60 * scan.hours:g} min",
            "power flow by phase" if scan.elements.network.phases > 1 else "balanced power flow",
        ],
        limits=plan.limits,
        headers=["keeps the limits", f"investment, {unit}", f"{unit} a year"],
        figures={
            _title(name): [
                Figure("yes" if row.keeps_limits else "no", not row.keeps_limits),
                *(Figure(_whole(eur)) for eur in (row.investment_eur, row.yearly_eur)),
            ]
            for name, row in remedies.iterrows()
        },
        net=scan.net,
        notes=plan.notes,
    )


def _located(network: Network, elements: pd.DataFrame) -> pd.DataFrame:
    """Some rows with an `element` and an `index`, with their `node` or `branch`, or else -1."""
    known = network.limited[["element", "index", "node", "branch"]]
    return elements.merge(known.drop_duplicates(["element", "index"]), on=["element", "index"])


def _map(plan: Plan, measures: pd.DataFrame, listed: pd.DataFrame) -> Json:
    """Points and segments on the sheet. The `listed` measures have their numbers."""
    network = plan.before[0].elements.network
    places, to_scale = positions(network)
    room, span = np.array([_WIDTH, _HEIGHT]) - 2 * _BORDER, np.ptp(places, axis=0)
    scale = np.divide(room, span, out=np.full(2, 1e12), where=span > 0)
    centred = (places - places.min(axis=0) - span / 2) * (scale.min() if to_scale else scale)
    points = (centred * [1, -1] + [_WIDTH / 2, _HEIGHT / 2]).round(1)
    segments = points[network.topology.ends].reshape(-1, 4)
    episodes = pd.concat([scan.episodes[["element", "index"]] for scan in plan.before])
    violated = _located(network, episodes.drop_duplicates())
    built = _located(network, measures)
    labels = dict[tuple[float, ...], list[str]]()
    for row in _located(network, listed).itertuples():
        at = points[row.node] if row.node >= 0 else segments[row.branch].reshape(2, 2).mean(axis=0)
        labels.setdefault(tuple(at.round(1).tolist()), []).append(str(row.number))
    return {
        "size": (_WIDTH, _HEIGHT),
        "radius": float(np.clip(20 / network.nodes**0.5, 0.8, 3.5)),
        "branches": segments.tolist(),
        "buses": points[network.bus_of_node >= 0].tolist(),
        "sources": points[network.roots].tolist(),
        "overloaded": segments[violated.branch[violated.branch >= 0]].tolist(),
        "violated": points[violated.node[violated.node >= 0]].tolist(),
        "reinforced": segments[built.branch[built.branch >= 0]].tolist(),
        "batteries": points[built.node[built.node >= 0]].tolist(),
        "labels": [(*at, ", ".join(numbers)) for at, numbers in labels.items()],
    }


def plan_page(plan: Plan) -> str:
    """It shows what the cheapest option builds or, if that is nothing, what the others would.

    The dearest measures are listed, and the notes that fit, those with a caveat first.
    """
    remedies, is_cheapest = plan.remedies, plan.measures.remedy == _best(plan.remedies)
    measures = plan.measures[is_cheapest == is_cheapest.any()]
    listed = measures.sort_values("yearly_eur", ascending=False, kind="stable")[:_MOST_MEASURES]
    notes = sorted(plan.notes, key=lambda each: not each.caveat)
    printed = int(np.searchsorted(np.cumsum([max(len(n), 140) for n in notes]), _MOST_NOTE_LETTERS))
    return render_page(
        "plan.html",
        {},
        {},
        {},
        top=plan_top(plan),
        currency=plan.currency,
        remedies=remedies.assign(share=remedies.yearly_eur / (remedies.yearly_eur.max() or 1.0))
        .rename(_title)
        .to_dict("index"),
        measures=listed.to_dict("records"),
        best=_title(_best(remedies)),
        is_cheapest=is_cheapest.any(),
        more_measures=len(measures) - len(listed),
        map=_map(plan, measures, listed.assign(number=range(1, len(listed) + 1))),
        notes=(notes[:printed], notes[printed:]),
        whole=_whole,
    )
