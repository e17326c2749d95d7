"""`hosting.html`: each bus's capacity on the map, and the multiples of all PV together."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.notes import caveat, codes_of
from hadmm_pp.report.pages.bands import shade_edges
from hadmm_pp.report.pages.explorer import Explorer
from hadmm_pp.report.pages.packing import Json, packed
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.tables import elements, numbers, table, texts
from hadmm_pp.report.pages.top import Figure, Top, scope
from hadmm_pp.report.studies import Hosting
from hadmm_pp.report.wording import amount, limit_name, noun, power_unit

_SIDES = {"pv": "more PV", "load": "more load"}
_NO_ELEMENT = {"power flow": "power flow that diverges", "": "nothing"}


def _sides(hosting: Hosting) -> dict[str, str]:
    """In a period without sun, no bus has a capacity for PV."""
    return {
        side: name for side, name in _SIDES.items() if hosting.buses[f"{side}_mw"].notna().any()
    }


def _power(mw: float) -> str:
    return amount(mw) if np.isfinite(mw) else "unlimited" if mw > 0 else "-"


def _causes(buses: pd.DataFrame, side: str) -> pd.DataFrame:
    """What sets each bus's capacity, as `static/bands.js` takes it."""
    element, index, limit = (buses[f"{side}_{name}"] for name in ("element", "index", "limit"))
    words = limit.map(lambda name: _NO_ELEMENT.get(name, limit_name(name)))
    where = (element.map(noun) + " " + index.astype(str) + ", ").where(element != "", "")
    return pd.DataFrame({"element": element, "index": index, "words": words, "text": where + words})


def _meaning(hosting: Hosting) -> str:
    if "violated_as_given" in codes_of(hosting.notes):
        return "what each bus alone can take with no control, and make no violation worse"
    return "what each bus alone can take with no control, and keep every AC limit"


def capacity_lines(hosting: Hosting) -> list[str]:
    """What the command prints of the buses."""
    lines = [f"{_meaning(hosting)}:"]
    for side, name in _sides(hosting).items():
        mw = hosting.buses[f"{side}_mw"]
        lines.append(
            f"  {name}: {_power(mw.median())} at the median bus, and {_power(mw.min())} at bus "
            f"{mw.idxmin()}, set by {_causes(hosting.buses, side).text[mw.idxmin()]}"
        )
    return lines


def _top(hosting: Hosting, state: State, net: pp.pandapowerNet) -> Top:
    sides = [hosting.buses[f"{side}_mw"] for side in _sides(hosting)]

    def extreme(mw: pd.Series, place: int) -> Figure:
        if not len(mw := mw[np.isfinite(mw)].sort_values(kind="stable")):
            return Figure("-")
        return Figure(_power(mw.iloc[place]), where=("bus", int(mw.index[place])))

    is_violated = len(state.episodes) > 0
    return Top(
        kind="Hosting capacity",
        heading="Limits are violated already" if is_violated else "Room for more",
        tone="bad" if is_violated else "good",
        verdict=f"the map shows {_meaning(hosting)}{caveat(hosting.notes)}",
        sentences=[
            "PV counts by its power at the sunniest step, and load is the same at every step. "
            "Capacities do not add up: what one bus takes is lost to its neighbours."
        ],
        scope=scope(state, hosting.hours),
        limits=hosting.limits,
        headers=list(_sides(hosting).values()),
        figures={
            "median bus": [Figure(_power(mw.median())) for mw in sides],
            "smallest": [extreme(mw, 0) for mw in sides],
            "largest with a limit": [extreme(mw, -1) for mw in sides],
        },
        net=net,
        notes=hosting.notes,
    )


def hosting_page(hosting: Hosting, values: GridValues) -> str:
    buses, sides = hosting.buses, _sides(hosting)
    state = State.of_values("", "after", values, hosting.hours)
    states = [replace(state, name=name) for name in sides.values()]
    mw = buses[[f"{side}_mw" for side in sides]].to_numpy().T
    factor, prefix = power_unit(np.median(mw[np.isfinite(mw)]) if np.isfinite(mw).any() else 0)
    causes = pd.concat([_causes(buses, side) for side in sides])
    cause = pd.factorize(causes.text)[0].reshape(mw.shape)
    bands = {
        "buses": buses.index.tolist(),
        "unit": prefix + "W",
        "capacities": True,
        "limits": [packed(factor * each[:, None], 2) for each in mw],
        "setBy": [packed(each[:, None], 0) for each in cause],
        "causes": causes.drop_duplicates("text").to_dict("records"),
        "edges": shade_edges(factor * mw[np.isfinite(mw)]),
        "first": {"state": 0, "step": None, "bus": int(buses.index[mw[0].argmin()])},
    }
    data = {"grid": Explorer(values.network, hosting.hours, states).data() | {"bands": bands}}
    columns = [elements("bus", "bus", buses.index)]
    for (side, name), each in zip(sides.items(), mw, strict=True):
        columns.append(numbers(f"{name}, {prefix}W", factor * each, 2))
        columns.append(texts(f"{name} is set by", _causes(buses, side).text))
    listings = {"buses": [table("Capacity", columns)], "together": [_multiples(hosting)]}
    top = _top(hosting, state, values.network.net)
    return render_page("hosting.html", data, {}, listings, top=top)


def _multiples(hosting: Hosting) -> Json:
    rows = hosting.pv
    columns = [
        texts("control", rows.index),
        texts("multiple", (f"{each:.4g}".replace("nan", "none") for each in rows.multiple)),
        texts("peak", map(_power, rows.peak_mw)),
    ]
    batteries = f"{hosting.battery_multiple:.4g}".replace("nan", "none")
    note = f"The smallest multiple of the batteries that clears the PV as given is {batteries}."
    return table("The largest multiple of the PV that keeps every limit", columns, note=note)
