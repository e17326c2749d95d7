"""Descriptions of charts, which `static/charts.js` draws, and the charts that pages share.

A curve's `role` names its colour there: `before`, `after`, `violated`, `first` to `fourth`,
or `model`, which is dotted so that the curve below it shows.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import ArrayLike

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import STEPPED
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import some
from hadmm_pp.report.layout import distinct_points
from hadmm_pp.report.pages.packing import Json, listed, packed
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.wording import BRANCHES, limited_buses, loading_limit, noun, power_unit
from hadmm_pp.results.element_values import PHASES

PARTS = ("first", "second", "third", "fourth")
_MOST_STEPS = 2000  # beyond this, extremes are drawn by day
_SPOTS = 60  # in each direction of a scatter chart


def curve(
    name: str,
    role: str,
    y: ArrayLike,
    digits: int,
    *,
    x: list[float | None] | None = None,
    style: str = "steps",
) -> Json:
    """Without `x`, there is a value for each step, or for each step's edge in the style `line`.

    In a chart over time, `x` holds the numbers of steps. The other styles are `dots`, `marks`
    (large dots), `points` (dots on a line), and `band`, which fills the area up to the curve before
    it. An `edge` followed by a `range` gives such an area without its lines. A curve in
    steps may gain the `start` from which it moves at the first step.
    """
    return {"name": name, "role": role, "y": listed(y, digits), "x": x, "style": style}


def chart(title: str, unit: str, curves: Iterable[Json], **options: object) -> Json:
    """A chart over time, unless it has an `xTitle`.

    Other options are `limits` and `xLimits` to draw, a `note`, and `log` or `whole` for its y axis.
    """
    return {"title": title, "unit": unit, "curves": list(curves), **options}


def role_of(name: str) -> str:
    """The role of a schedule's curve of this name."""
    if name.endswith(" limit"):
        return "violated"
    return {"available": "before", "delivered": "after", "target": "second"}.get(name, name)


def power_chart(title: str, curves: Mapping[str, Floats], unit: str = "W") -> Json:
    """A schedule's curves in MW or Mvar, by name."""
    factor, prefix = power_unit(max(np.abs(mw).max() for mw in curves.values()))
    drawn = (curve(name, role_of(name), factor * mw, 2) for name, mw in curves.items())
    return chart(title, prefix + unit, drawn)


def _commonest(limits: pd.Series) -> list[float]:
    return limits[np.isfinite(limits)].value_counts().index[:2].tolist()


def voltage_limits(net: pp.pandapowerNet) -> list[float]:
    buses = limited_buses(net)
    return _commonest(buses.min_vm_pu) + _commonest(buses.max_vm_pu)


def loading_limits(net: pp.pandapowerNet, tables: Iterable[str] = BRANCHES) -> list[float]:
    return sorted({limit for table in tables for limit in _commonest(loading_limit(net, table))})


def _extremes(states: Sequence[State], column: str, digits: int, factor: float = 1.0) -> list[Json]:
    """A curve for each state that has this column of `extremes`: by step, or by day if long."""
    curves = []
    for state in states:
        if column in state.steps:
            values, starts = factor * state.steps[column], None
            if len(values) > _MOST_STEPS:
                days = values.groupby(values.index.date, sort=False)
                values = days.min() if column.startswith("min_") else days.max()
                starts = listed(np.append(0, days.size().cumsum()[:-1]), 0)
            style = "band" if (state.role, column) == ("after", "max_vm_pu") else "steps"
            curves.append(curve(state.name, state.role, values, digits, x=starts, style=style))
    return curves


def extreme_charts(net: pp.pandapowerNet, states: Sequence[State]) -> dict[str, Json]:
    """By table, a chart of the extreme voltages or loadings over time."""
    each = " of each day" if len(states[0].steps) > _MOST_STEPS else ""
    voltages = []
    for state in states:  # a band fills up to the curve before it
        voltages += _extremes([state], "min_vm_pu", 4) + _extremes([state], "max_vm_pu", 4)
    title = f"Lowest and highest voltage{each}"
    by_table = {"bus": chart(title, "pu", voltages, limits=voltage_limits(net))}
    for table, plural in BRANCHES.items():
        if curves := _extremes(states, f"max_{table}_loading_percent", 1):
            title = f"Highest loading of {plural}{each.replace('of', 'on')}"
            by_table[table] = chart(title, "%", curves, limits=loading_limits(net, [table]))
    return by_table


def asymmetry_charts(net: pp.pandapowerNet, states: Sequence[State]) -> list[Json]:
    """The highest unbalance and neutral current. They are empty unless solved by phase."""
    limits = _commonest(pd.Series(column_of(net.bus, "max_unbalance_percent", np.inf)))
    unbalance = _extremes(states, "max_unbalance_percent", 2)
    return [
        chart("Highest voltage unbalance", "%", unbalance, limits=limits),
        chart("Highest neutral current", "A", _extremes(states, "max_neutral_ka", 2, 1e3)),
    ]


def named(columns: pd.MultiIndex | pd.DataFrame, rows: Ints, steps: ArrayLike) -> Json:
    """What a curve's points stand for, from these rows of `element`, `index` and any `phase`."""
    labels = columns.to_frame(index=False) if isinstance(columns, pd.Index) else columns
    labels = labels.iloc[rows].reindex(columns=["element", "index", "phase"])
    table, tables = pd.factorize(labels.element)
    phase = pd.Index(PHASES).get_indexer(labels.phase.astype(str))
    points = [table, labels["index"], phase, np.broadcast_to(steps, len(rows))]
    return {"tables": tables.tolist(), "points": packed(points, 0)}


def scatter(
    name: str, role: str, x: Floats, y: Floats, digits: int, labels: Callable[[Ints], Json]
) -> Json:
    """Points, less those that would hide behind another. `labels` makes some of them `named`."""
    shown = distinct_points(x, y, _SPOTS)
    dots = curve(name, role, y[shown], digits, x=listed(x[shown], 5), style="dots")
    return dots | labels(shown)


def _error_curve(name: str, unit: str, ac: pd.DataFrame, predicted: Floats) -> Json:
    true, count = ac.to_numpy().ravel(), ac.shape[1]
    error = predicted.ravel() - true
    largest = np.abs(error).max()
    label, digits = (
        f"{name}: up to {largest:.2g} {unit}",
        4 - int(np.log10(np.fmax(largest, 1e-12))),
    )
    return scatter(
        label, "second", true, error, digits, lambda at: named(ac.columns, at % count, at // count)
    )


def error_charts(
    net: pp.pandapowerNet, ac: pd.DataFrame, name: str, predicted: pd.DataFrame
) -> dict[str, Json]:
    """For `voltage` and `loading`, a linear model's error against the AC value."""
    by_quantity, buses = {}, ac.columns.get_level_values(0) == "bus"
    for quantity, chosen, unit, limits in (
        ("voltage", buses, "pu", voltage_limits(net)),
        ("loading", ~buses, "%", loading_limits(net)),
    ):
        if not chosen.any():
            continue
        curves = [_error_curve(name, unit, ac.loc[:, chosen], predicted.to_numpy()[:, chosen])]
        title = f"Error of the linear model in {quantity}"
        options = {"xTitle": f"AC {quantity}, {unit}", "xLimits": limits}
        by_quantity[quantity] = chart(title, f"linear minus AC, {unit}", curves, **options)
    return by_quantity


def control_charts(states: Mapping[str, pd.DataFrame | None]) -> Iterator[Json]:
    """A chart for each column that the grid's own controls set, from their tables by state.

    Elements that move together share a curve. Many are drawn as their lowest and highest.
    """
    tables = {state: table for state, table in states.items() if table is not None}
    every = pd.Index([name for table in tables.values() for name in table]).unique()
    for (element, column), (places, _) in columns_of(every.tolist()).by_element.items():
        names, curves = every[places], []
        unit = {"mw": "kW", "mvar": "kvar", "pu": "pu"}.get(column.rpartition("_")[2], "")
        for state, table in tables.items():
            values = table.reindex(columns=names) * (1e3 if unit.startswith("k") else 1)
            together: dict[tuple[float, ...], list[str]] = {}
            for name, series in values.items():
                together.setdefault(tuple(series), []).append(str(name).split(".")[1])
            suffix = f", {state}" if len(tables) > 1 else ""
            if len(together) > len(PARTS):
                name = f"lowest and highest{suffix}"
                curves += [
                    curve(name, state, end, 3) for end in (values.min(axis=1), values.max(axis=1))
                ]
                continue
            roles = PARTS if state == "after" and len(together) > 1 else [state] * len(together)
            for (series, indices), role in zip(together.items(), roles, strict=False):
                curves.append(curve(f"{noun(element)} {some(indices)}{suffix}", role, series, 3))
        title = f"Set by the grid's own controls: {element}.{column}"
        yield chart(title, unit, curves, whole=(element, column) in STEPPED)
