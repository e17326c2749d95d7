"""Descriptions of charts, which `static/charts.js` draws, and the charts that pages share.

A curve's `role` names its colour there: `before`, `after`, `violated`, `first` to `fourth`,
or `model`, which is dotted so that the curve below it shows.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import ArrayLike

from hadmm_pp.devices.kind import column_of
from hadmm_pp.model.arrays import Floats
from hadmm_pp.report.layout import distinct_points
from hadmm_pp.report.pages.packing import Json, listed
from hadmm_pp.report.wording import BRANCHES, limited_buses, loading_limit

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
    """Without `x`, a value for each step, or for each step's edge if the `style` is `line`.

    In a chart over time, `x` holds steps.
    The other styles are `dots`, `marks` (large dots), `points` (on a line), and `band`, which
    fills to the curve before it. An `edge` and then a `range` give such a fill without lines.
    """
    return {"name": name, "role": role, "y": listed(y, digits), "x": x, "style": style}


def chart(title: str, unit: str, curves: Iterable[Json], **options: object) -> Json:
    """A chart over time, unless it has an `xTitle`.

    Other options are `limits` and `xLimits` to draw, a `note`, and `log` or `whole` for its y axis.
    """
    return {"title": title, "unit": unit, "curves": list(curves), **options}


def filled(charts: Iterable[Json]) -> list[Json]:
    """The charts that show anything but zeros."""
    return [c for c in charts if "heat" in c or any(any(each["y"]) for each in c["curves"])]


def power_chart(title: str, curves: Mapping[str, tuple[str, Floats]], unit: str = "W") -> Json:
    """From each curve's name to its role and its values in MW or Mvar."""
    largest = max(np.abs(values).max() for _, values in curves.values())
    factor, prefix = (1e3, "k") if largest < 2 else (1.0, "M")
    drawn = (curve(name, role, factor * mw, 2) for name, (role, mw) in curves.items())
    return chart(title, prefix + unit, drawn)


def _commonest(limits: pd.Series) -> list[float]:
    return limits[np.isfinite(limits)].value_counts().index[:2].tolist()


def voltage_limits(net: pp.pandapowerNet) -> list[float]:
    buses = limited_buses(net)
    return _commonest(buses.min_vm_pu) + _commonest(buses.max_vm_pu)


def loading_limits(net: pp.pandapowerNet, tables: Iterable[str] = BRANCHES) -> list[float]:
    return sorted({limit for table in tables for limit in _commonest(loading_limit(net, table))})


def _extreme(name: str, role: str, values: pd.Series, digits: int, style: str = "steps") -> Json:
    """A column of `extremes`, whose name begins with min or max: by step, or by day if long."""
    if len(values) <= _MOST_STEPS:
        return curve(name, role, values, digits, style=style)
    days = values.groupby(values.index.date, sort=False)
    starts = listed(np.append(0, days.size().cumsum()[:-1]), 0)
    return curve(name, role, days.agg(values.name[:3]), digits, x=starts, style=style)


def extreme_charts(
    net: pp.pandapowerNet, states: Mapping[str, tuple[str, pd.DataFrame]]
) -> dict[str, Json]:
    """By table, the extreme voltages or loadings, from each state's role and `extremes`."""
    steps = len(next(iter(states.values()))[1])
    each = " of each day" if steps > _MOST_STEPS else ""
    voltages = [
        _extreme(name, role, values[column], 4, style)
        for name, (role, values) in states.items()
        for column, style in (
            ("min_vm_pu", "steps"),
            ("max_vm_pu", "band" if role == "after" else "steps"),
        )
    ]
    title = f"Lowest and highest voltage{each}"
    found = {"bus": chart(title, "pu", voltages, limits=voltage_limits(net))}
    for table, plural in BRANCHES.items():
        column = f"max_{table}_loading_percent"
        if curves := [_extreme(n, r, s[column], 1) for n, (r, s) in states.items() if column in s]:
            title = f"Highest loading of {plural}{each.replace('of', 'on')}"
            found[table] = chart(title, "%", curves, limits=loading_limits(net, [table]))
    return found


def asymmetry_charts(
    net: pp.pandapowerNet, states: Mapping[str, tuple[str, pd.DataFrame]]
) -> Iterator[Json]:
    """From the same arguments, the highest unbalance and neutral current, if solved by phase."""
    limits = _commonest(pd.Series(column_of(net.bus, "max_unbalance_percent", np.inf)))
    for column, title, unit, factor, own in (
        ("max_unbalance_percent", "Highest voltage unbalance", "%", 1.0, limits),
        ("max_neutral_ka", "Highest neutral current", "A", 1e3, []),
    ):
        present = {name: state for name, state in states.items() if column in state[1]}
        curves = [
            _extreme(name, role, factor * s[column], 2) for name, (role, s) in present.items()
        ]
        yield chart(title, unit, curves, limits=own)


def scatter(name: str, role: str, x: Floats, y: Floats, digits: int, style: str = "dots") -> Json:
    """Points, less those that would hide behind another."""
    shown = distinct_points(x, y, _SPOTS)
    return curve(name, role, y[shown], digits, x=listed(x[shown], digits), style=style)


def error_charts(
    net: pp.pandapowerNet, ac: pd.DataFrame, name: str, predicted: pd.DataFrame
) -> dict[str, Json]:
    """For `voltage` and `loading`, a linear model's error against the AC value."""
    found, buses = {}, ac.columns.get_level_values(0) == "bus"
    for quantity, chosen, unit, limits in (
        ("voltage", buses, "pu", voltage_limits(net)),
        ("loading", ~buses, "%", loading_limits(net)),
    ):
        if not chosen.any():
            continue
        true = ac.to_numpy()[:, chosen].ravel()
        error = predicted.to_numpy()[:, chosen].ravel() - true
        label = f"{name}: up to {np.abs(error).max():.2g} {unit}"
        curves = [scatter(label, "second", true, error, 9 if unit == "pu" else 5)]
        title = f"Error of the linear model in {quantity}"
        options = {"xTitle": f"AC {quantity}, {unit}", "xLimits": limits}
        found[quantity] = chart(title, f"linear minus AC, {unit}", curves, **options)
    return found
