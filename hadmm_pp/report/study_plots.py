"""Plots of the study tools' tables."""

from functools import partial
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hadmm_pp.model.errors import InputError, some
from hadmm_pp.report import style
from hadmm_pp.report.check_plots import error_scatter
from hadmm_pp.report.fitting import fitted
from hadmm_pp.report.pages.charts import loading_limits, voltage_limits
from hadmm_pp.report.studies import Scan, Validation
from hadmm_pp.report.wording import (
    BRANCHES,
    NEGLIGIBLE,
    TOLERANCES,
    UNITS,
    UNLOADED,
    Quantity,
    is_loaded,
)

_MOST_DAYS = 14  # a longer scan is drawn by day
_TITLES = {
    "objective_eur": "Objective",
    "bills_eur": "Sum of the bills",
    "peak_mw": "Peak power, MW",
    "violations": "Episodes of violation",
    "violation_hours": "Hours of violation, summed",
    "worst_excess_pu": "Worst violation, pu",
    "dimmed_hours": "Hours of dimming",
    "rebound_mw": "Rebound, MW",
    "undelivered_mwh": "Unmet charging, MWh",
    "undelivered_heat_mwh": "Unmet heat, MWh",
}
_UNDELIVERED = {"undelivered_mwh": "charging", "undelivered_heat_mwh": "heat"}


def plot_scan(scan: Scan, ax: Axes | None = None, *, quantity: Quantity = "voltage") -> Axes:
    """A scan's extreme voltages or loadings, by step, or by day if it is long."""
    table, hours, each = scan.steps, scan.hours, "step"
    if len(scan.days) > _MOST_DAYS:
        table, hours, each = scan.days.sort_index(), 24.0, "day"
    title = "Voltage range" if quantity == "voltage" else "Highest loading"
    ax = style.axes(ax, f"{title} of each {each}", UNITS[quantity])
    edges = style.time_axis(ax, pd.DatetimeIndex(table.index), hours)
    if quantity == "voltage":
        style.voltage_range(ax, edges, table, style.AFTER)
        style.limit_lines(ax, voltage_limits(scan.net))
    else:
        present = [name for name in BRANCHES if f"max_{name}_loading_percent" in table]
        if not is_loaded(table.filter(like="_loading_percent")):
            return style.absent(ax, UNLOADED)
        for name, colour in zip(present, style.PARTS, strict=False):
            style.line(ax, edges, table[f"max_{name}_loading_percent"], colour, BRANCHES[name])
        style.limit_lines(ax, loading_limits(scan.net, present))
    return fitted(ax)


def plot_validation(
    validation: Validation, ax: Axes | None = None, *, quantity: Quantity = "voltage"
) -> Axes:
    """The linear model's error against the AC value, at every element and step."""
    return error_scatter(validation.ac, {"linearised at idle": validation.predicted}, ax, quantity)


def plot_models(
    models: pd.DataFrame, ax: Axes | None = None, *, quantity: Quantity = "voltage"
) -> Axes:
    """From `compare_models`: each model's largest error against the devices' power."""
    unit, floor = UNITS[quantity], NEGLIGIBLE[quantity]
    ax = style.axes(ax, f"Largest {quantity} error", unit, "multiple of the scheduled power")
    errors = models["max_vm_error_pu" if quantity == "voltage" else "max_loading_error_percent"]
    if (errors < floor).all():
        why = "The devices hardly move"
        why += ", or the branches have no rating." if quantity == "loading" else "."
        return style.absent(ax, f"Every error is below {floor:g} {unit}. {why}")
    # Two models often coincide. Hollow markers of different shapes let both be seen.
    looks = cycle(zip(style.PARTS, "os^Dv*", strict=True))
    for model, (colour, marker) in zip(errors.index.unique(0), looks, strict=False):
        by_scale = errors[model]
        dashes = "-" if len(by_scale) > 1 else "none"
        (curve,) = ax.plot(by_scale, marker=marker, ls=dashes, color=colour, label=model)
        curve.set(markersize=4.5, markerfacecolor="none", linewidth=1.1)
    ax.axhline(TOLERANCES[quantity], color=style.LIMIT, lw=0.9, dashes=(4, 3), label="tolerance")
    style.log_axis(ax, floor)
    ax.locator_params("x", nbins=5)
    return fitted(ax)


def plot_strategies(
    strategies: pd.DataFrame, ax: Axes | None = None, *, column: str = "objective_eur"
) -> Axes:
    """From `compare_strategies`: one column as bars, red where limits are violated."""
    ax, values = style.axes(ax, _TITLES.get(column, column)), strategies[column]
    kept, known = strategies.violations == 0, values.notna()
    unmet = kept & (strategies.filter(items=_UNDELIVERED) > 0).any(axis=1)
    colours = np.select([unmet, kept], [style.ACCENT, style.AFTER], style.LIMIT)
    labels = {
        style.AFTER: "limits kept",
        style.LIMIT: "limits violated",
        style.ACCENT: "demand unmet",
    }
    for colour, label in labels.items():
        if len(places := np.flatnonzero((colours == colour) & known)):
            ax.barh(places, values.iloc[places], 0.6, color=colour, label=label)
    ax.set_yticks(range(len(values)), values.index)
    ax.set_ylim(len(values) - 0.5, -0.5)
    ax.grid(False, axis="y")
    ax.locator_params("x", nbins=3)
    figures = [f"{value:.5g}" if pd.notna(value) else "none" for value in values]
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(range(len(values)), figures)
    beside.tick_params(length=0, labelsize=8)
    for text, colour in zip(beside.get_yticklabels(), colours, strict=True):
        text.set_color(colour)  # a bar may be too short to see
    beside.spines["right"].set_visible(False)
    return fitted(ax)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def plot_dimming(
    dimming: pd.DataFrame, ax: Axes | None = None, *, strategy: str = "dimming"
) -> Axes:
    """From `compare_dimming`: the devices' power with and without it, and what is not delivered."""
    if strategy not in (known := dimming.index.unique("strategy")):
        raise InputError(f"strategy is {strategy!r}: choose from {some(known)}")
    steps = dimming.loc[strategy]
    lacking = [
        f"{words} {_rounded(1e3 * mwh)}"
        for column, words in _UNDELIVERED.items()
        if (mwh := steps[column].sum()) > 0
    ]
    below = f"unmet kWh: {', '.join(lacking)}" if lacking else "all demand is met"
    ax = style.axes(ax, f"Devices under {strategy}", "kW", below)
    time = pd.DatetimeIndex(steps.index)
    hours = (time[1] - time[0]) / pd.Timedelta(hours=1) if len(time) > 1 else 1.0
    edges, held = style.time_axis(ax, time, hours), steps.iloc[[*range(len(steps)), -1]]
    without, under = 1e3 * held.undimmed_mw.to_numpy(), 1e3 * held.p_mw.to_numpy()
    style.line(ax, edges, without[:-1], style.BEFORE, "undimmed")
    style.line(ax, edges, under[:-1], style.AFTER, "dimmed")
    ax.update_datalim([(edges[0], 0)])
    ax.autoscale(axis="y")
    fill = partial(ax.fill_between, edges, step="post", linewidth=0)
    if steps.dimmed_devices.any():
        is_on, whole_height = held.dimmed_devices.to_numpy() > 0, ax.get_xaxis_transform()
        fill(is_on, color=style.AFTER, alpha=0.1, transform=whole_height, label="held back")
    if (rebound := (under - without).max()) > 1e-6:
        label = f"rebound, {_rounded(rebound)} kW"
        fill(without, np.maximum(under, without), color=style.ACCENT, alpha=0.7, label=label)
    return fitted(ax)


def scan_figure(scan: Scan, *, shown: bool = True) -> Figure:
    figure = style.new_figure(9, 6, shown=shown)
    for ax, quantity in zip(figure.subplots(2), UNITS, strict=True):
        plot_scan(scan, ax, quantity=quantity)
    return figure


def validation_figure(validation: Validation, *, shown: bool = True) -> Figure:
    """Loading is left out if it rounds to 0.0 % everywhere, as with ratings that mean no limit."""
    figure, ac = style.new_figure(10, 4, shown=shown), validation.ac
    loaded = is_loaded(ac.loc[:, ac.columns.get_level_values(0) != "bus"])
    quantities = [quantity for quantity in UNITS if loaded or quantity == "voltage"]
    for place, quantity in enumerate(quantities, 1):
        plot_validation(
            validation, figure.add_subplot(1, len(quantities), place), quantity=quantity
        )
    return figure


def comparison_figure(
    models: pd.DataFrame, strategies: pd.DataFrame, dimming: pd.DataFrame | None = None
) -> Figure:
    rows = 2 if dimming is None else 3
    figure = style.new_figure(11, 3.5 * rows, shown=False)
    above, below, *last = figure.subfigures(rows, squeeze=False)[:, 0]
    if dimming is not None:
        panels = last[0].subplots(1, 2, sharey=True)
        for ax, strategy in zip(panels, dimming.index.unique("strategy"), strict=True):
            plot_dimming(dimming, ax, strategy=strategy)
    for ax, quantity in zip(above.subplots(1, 2), UNITS, strict=True):
        plot_models(models, ax, quantity=quantity)
    columns = ("objective_eur", "peak_mw", "violation_hours")
    for ax, column in zip(below.subplots(1, 3, gridspec_kw={"wspace": 0.08}), columns, strict=True):
        plot_strategies(strategies, ax, column=column)
    return figure
