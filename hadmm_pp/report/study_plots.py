"""Plots of the study tools' tables."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hadmm_pp.report import style
from hadmm_pp.report.check_plots import error_scatter
from hadmm_pp.report.studies import Scan, Validation
from hadmm_pp.report.wording import BRANCHES, UNITS, Quantity

_MOST_DAYS = 14  # a longer scan is drawn by day


def plot_scan(scan: Scan, ax: Axes | None = None, *, quantity: Quantity = "voltage") -> Axes:
    """A scan's extreme voltages or loadings, by step, or by day if it is long."""
    table, hours, each = scan.steps, scan.hours, "step"
    if len(scan.days) > _MOST_DAYS:
        table, hours, each = scan.days.sort_index(), 24.0, "day"
    title = "Lowest and highest voltage" if quantity == "voltage" else "Highest loading"
    ax = style.axes(ax, f"{title} of each {each}", UNITS[quantity])
    edges = style.time_axis(ax, pd.DatetimeIndex(table.index), hours)
    if quantity == "voltage":
        style.voltage_range(ax, edges, table, style.AFTER)
        style.limit_lines(ax, style.voltage_limits(scan.net))
    else:
        present = [name for name in BRANCHES if f"max_{name}_loading_percent" in table]
        for name, colour in zip(present, style.PARTS, strict=False):
            style.line(ax, edges, table[f"max_{name}_loading_percent"], colour, BRANCHES[name])
        style.limit_lines(ax, style.loading_limits(scan.net, present))
    return style.with_legend(ax)


def plot_validation(
    validation: Validation, ax: Axes | None = None, *, quantity: Quantity = "voltage"
) -> Axes:
    """The linear model's error against the AC value, at every element and step."""
    return error_scatter(validation.ac, {"linearised at idle": validation.predicted}, ax, quantity)


def plot_models(
    models: pd.DataFrame, ax: Axes | None = None, *, quantity: Quantity = "voltage"
) -> Axes:
    """From `compare_models`: each model's largest error against the devices' power."""
    title = f"Largest {quantity} error"
    ax = style.axes(ax, title, UNITS[quantity], "device power, as a multiple of the schedule")
    errors = models["max_vm_error_pu" if quantity == "voltage" else "max_loading_error_percent"]
    for model, colour, marker in zip(errors.index.unique(0), style.PARTS, "os^D", strict=False):
        by_scale = errors[model].clip(lower=1e-12)
        ax.plot(by_scale.index, by_scale, marker=marker, markersize=4, color=colour, label=model)
    ax.set_yscale("log")
    return style.with_legend(ax)


def plot_strategies(
    strategies: pd.DataFrame, ax: Axes | None = None, *, column: str = "objective_eur"
) -> Axes:
    """From `compare_strategies`: one column as bars, red where limits are violated."""
    ax, values = style.axes(ax, column.removesuffix("_eur")), strategies[column]
    kept = strategies.violations == 0
    for chosen, colour, label in ((kept, style.AFTER, "kept"), (~kept, style.LIMIT, "violated")):
        if chosen.any():
            places = chosen.to_numpy().nonzero()[0]
            bars = ax.barh(places, values[chosen], 0.6, color=colour, label=f"limits {label}")
            ax.bar_label(bars, fmt="{:.5g}", padding=3, fontsize=8.5, color=colour)
    ax.set_yticks(range(len(values)), values.index)
    ax.invert_yaxis()
    ax.margins(x=0.2)
    return style.with_legend(ax)


def scan_figure(scan: Scan, *, shown: bool = True) -> Figure:
    figure = style.new_figure(9, 6, shown=shown)
    for ax, quantity in zip(figure.subplots(2), UNITS, strict=True):
        plot_scan(scan, ax, quantity=quantity)
    return figure


def validation_figure(validation: Validation, *, shown: bool = True) -> Figure:
    """Loading is left out if it rounds to 0.0 % everywhere, as with ratings that mean no limit."""
    figure, ac = style.new_figure(10, 4, shown=shown), validation.ac
    loaded = ac.to_numpy()[:, ac.columns.get_level_values(0) != "bus"].max(initial=0) >= 0.05
    quantities = [quantity for quantity in UNITS if loaded or quantity == "voltage"]
    for place, quantity in enumerate(quantities, 1):
        plot_validation(
            validation, figure.add_subplot(1, len(quantities), place), quantity=quantity
        )
    return figure


def comparison_figure(models: pd.DataFrame, strategies: pd.DataFrame) -> Figure:
    figure = style.new_figure(11, 7, shown=False)
    (voltage, loading), (cost, peak) = figure.subplots(2, 2)
    plot_models(models, voltage)
    plot_models(models, loading, quantity="loading")
    plot_strategies(strategies, cost)
    plot_strategies(strategies, peak, column="peak_mw")
    return figure
