"""Plots over time."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hadmm_pp.devices import BATTERY, KINDS
from hadmm_pp.model.arrays import Floats
from hadmm_pp.report import style
from hadmm_pp.report.fitting import fitted
from hadmm_pp.report.grid_plots import NO_PRICES
from hadmm_pp.report.pages.charts import loading_limits, voltage_limits
from hadmm_pp.report.wording import BRANCHES, UNLOADED, is_loaded, power_unit, prices
from hadmm_pp.results.record import Record
from hadmm_pp.results.state import GridState, extremes

_MOST_CURVES = 15


def _over_time(result: Record, ax: Axes | None, title: str, unit: str) -> tuple[Axes, Floats]:
    ax = style.axes(ax, title, unit)
    return ax, style.time_axis(ax, result.setpoints.index, result.hours)


def _states(result: Record) -> list[tuple[str, GridState, str]]:
    return [("before", result.before, style.BEFORE), ("after", result.after, style.AFTER)]


def plot_voltage(result: Record, ax: Axes | None = None) -> Axes:
    """The lowest and the highest voltage, before and after."""
    ax, edges = _over_time(result, ax, "Lowest and highest voltage", "pu")
    for label, state, colour in _states(result):
        style.voltage_range(ax, edges, extremes(vars(state)), colour, label)
    style.limit_lines(ax, voltage_limits(result.net))
    return fitted(ax)


def plot_loading(result: Record, ax: Axes | None = None, *, element: str | None = None) -> Axes:
    """The highest loading of all branches, or of `line`, `trafo` or `trafo3w`, before and after."""
    title = f"Highest loading of {BRANCHES.get(element or '', 'branches')}"
    ax, edges = _over_time(result, ax, title, "%")
    present = result.after.loading_percent.columns.unique("element")
    if not (chosen := [name for name in present if element in (None, name)]):
        return style.absent(ax, "The grid has none.")
    if not any(is_loaded(state.loading_percent[chosen]) for _, state, _ in _states(result)):
        return style.absent(ax, UNLOADED)
    for label, state, colour in _states(result):
        style.line(ax, edges, state.loading_percent[chosen].max(axis=1), colour, label)
    style.limit_lines(ax, loading_limits(result.net, chosen))
    ax.set_ylim(bottom=0)
    return fitted(ax)


def _powers(
    result: Record, ax: Axes | None, title: str, curves: dict[str, Any], unit: str = "W"
) -> Axes:
    """Curves in MW or Mvar, by label. The first is the uncontrolled one."""
    factor, prefix = power_unit(max(np.abs(values).max() for values in curves.values()))
    ax, edges = _over_time(result, ax, title, prefix + unit)
    for (label, values), colour in zip(curves.items(), (style.BEFORE, *style.PARTS), strict=False):
        style.line(ax, edges, factor * values, colour, label)
    return fitted(ax)


def plot_power(result: Record, ax: Axes | None = None) -> Axes:
    """The sum of all meters, before and after, with its target if it has one."""
    curves = {label: state.p_mw.sum(axis=1) for label, state, _ in _states(result)}
    if (target := result.profiles.filter(regex=r"^target\.")).shape[1]:
        curves["target"] = target.sum(axis=1)
    return _powers(result, ax, "Net consumption of all meters", curves)


def plot_devices(result: Record, ax: Axes | None = None, *, element: str = "storage") -> Axes:
    """The total power of `storage`, `ev`, `heat_pump`, `load` or `sgen`, before and after."""
    before, after = (series.consumption(element).real.sum(axis=0) for series in result.series)
    if element == "sgen":
        title = f"Generation: {result.curtailed_mwh:.3g} MWh curtailed"
        return _powers(result, ax, title, {"available": -before, "delivered": -after})
    name = KINDS[element].plural.capitalize() if element in KINDS else f"{element.capitalize()}s"
    return _powers(result, ax, f"{name}: consumption", {"before": before, "after": after})


def plot_reactive(result: Record, ax: Axes | None = None) -> Axes:
    """The reactive power that the inverters of generators and batteries draw."""
    before, after = (
        [series.consumption(table).imag.sum(axis=0) for table in ("sgen", "storage")]
        for series in result.series
    )
    curves = {"before": sum(before), "generators": after[0], "batteries": after[1]}
    return _powers(result, ax, "Reactive power drawn", curves, "var")


def plot_charge(result: Record, ax: Axes | None = None, *, element: str = "storage") -> Axes:
    """The state of charge of `storage` or `heat_pump`, or the energy in `ev`."""
    kind = KINDS.get(element, BATTERY)
    what, unit = ("stored energy", "kWh") if kind.sessions else ("state of charge", "%")
    ax, edges = _over_time(result, ax, f"{kind.plural.capitalize()}: {what}", unit)
    if element not in result.energy_mwh.columns.unique("element"):
        return style.absent(ax, "The grid has none.")
    energy, rows = result.energy_mwh[element], result.net[element]
    size = pd.Series(1e-3, rows.index) if kind.sessions else rows.max_e_mwh / 100
    start = result.case.fleet.physics[element].start_mwh
    energy, size = np.vstack([start, energy])[:, size > 0], size[size > 0].to_numpy(float)
    if not len(size):
        return fitted(ax)
    if len(size) > _MOST_CURVES:
        for share, label in ((0, "all"), (25, "middle half")):
            low, high = np.percentile(energy / size, [share, 100 - share], axis=1)
            alpha = 0.12 + share / 150
            ax.fill_between(edges, low, high, label=label, color=style.AFTER, alpha=alpha, lw=0)
    else:
        ax.plot(edges, energy / size, color=style.AFTER, alpha=0.35, lw=0.8)[0].set_label("each")
    ax.plot(edges, energy.sum(axis=1) / size.sum(), color=style.AFTER, lw=1.8, label="mean")
    return fitted(ax)


def plot_prices(result: Record, ax: Axes | None = None, *, bus: int | None = None) -> Axes:
    """The parts of one bus's nodal price: by default where the limits weigh most."""
    if (nodal := result.prices) is None:
        return style.absent(style.axes(ax, "Nodal price"), NO_PRICES)
    if bus is None:
        bus = (nodal.congestion.abs() + nodal.voltage.abs()).sum().idxmax()
    ax, edges = _over_time(result, ax, f"Nodal price at bus {bus}", f"{result.currency}/MWh")
    parts = ("system", "congestion", "voltage", *(() if nodal.losses is None else ("losses",)))
    for part, colour in zip(parts, cycle(style.PARTS)):
        style.line(ax, edges, getattr(nodal, part)[bus], colour, part)
    return fitted(ax)


def plot_tariff(result: Record, ax: Axes | None = None) -> Axes:
    """What a meter pays to buy, and gets to sell, under each tariff."""
    ax, edges = _over_time(result, ax, "Tariff", f"{result.currency}/MWh")
    for place, (name, values) in enumerate(prices(result.profiles).items()):
        again, colour = divmod(place, len(style.PARTS))
        label = name.replace("$", r"\$")  # a name is no formula
        style.line(ax, edges, values, style.PARTS[colour], label)
        ax.lines[-1].set_linestyle(":" if again % 2 else "-")
    return fitted(ax)
