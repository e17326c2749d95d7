"""Plots of how far to trust a result: linear against AC, convergence, and the bills."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hadmm_pp.report import style
from hadmm_pp.report.layout import distinct_points
from hadmm_pp.report.wording import UNITS, Quantity
from hadmm_pp.results.linear_error import values_table
from hadmm_pp.results.record import Record

_PIXELS = 400


def error_scatter(
    ac: pd.DataFrame, models: Mapping[str, pd.DataFrame], ax: Axes | None, quantity: Quantity
) -> Axes:
    """Each model's error against the AC value, for tables by `(element, index)`."""
    unit = UNITS[quantity]
    title = f"{quantity.capitalize()}: linear against AC"
    ax = style.axes(ax, title, f"linear minus AC, {unit}", f"AC {quantity}, {unit}")
    chosen = (ac.columns.get_level_values(0) == "bus") == (quantity == "voltage")
    if not chosen.any():
        return style.absent(ax, "The grid has no branches.")
    true = ac.to_numpy()[:, chosen].ravel()
    colours = (style.ACCENT, style.AFTER)
    for (label, predicted), colour in zip(models.items(), colours, strict=False):
        error = predicted.to_numpy()[:, chosen].ravel() - true
        shown, size = distinct_points(true, error, _PIXELS), 4 if len(true) < 20_000 else 2
        ax.plot(true[shown], error[shown], ".", color=colour, ms=size, mew=0)
        ax.plot([], ".", color=colour, label=f"{label}: up to {np.abs(error).max():.2g} {unit}")
    ax.ticklabel_format(axis="y", scilimits=(-5, 5))
    return style.with_legend(ax)


def plot_linear_error(
    result: Record, ax: Axes | None = None, *, quantity: Quantity = "voltage"
) -> Axes:
    """What the first and the last linear model make of the schedule, at every element and step."""
    models = {"first model": result.first_predicted}
    if result.predicted is not None:
        models["last model"] = result.predicted
    ac = values_table(result.after.vm_pu, result.after.loading_percent)
    return error_scatter(ac, models, ax, quantity)


def plot_convergence(result: Record, ax: Axes | None = None) -> Axes:
    """The solver's gap and worst linear violation, and the AC violation after each round."""
    ax = style.axes(ax, "Convergence", "share of turnover, or pu", "iteration")
    if result.history.empty:
        return style.absent(ax, "No iterations were recorded.")
    floor, ends = 1e-8, result.rounds.iterations.cumsum()
    for label, values, colour in (
        ("gap", result.history.gap, style.AFTER),
        ("linear violation", result.history.excess, style.ACCENT),
    ):
        values = values[np.isfinite(values)].clip(lower=floor)
        ax.plot(values.index, values, ".-", color=colour, linewidth=1, markersize=3, label=label)
    ac_violation = result.rounds.ac_excess.clip(lower=floor)
    ax.plot(ends, ac_violation, "D", color=style.LIMIT, markersize=4, label="AC violation")
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return style.with_legend(ax)


def plot_bills(result: Record, ax: Axes | None = None) -> Axes:
    """What each prosumer pays beyond its own optimum, the most first."""
    extra = result.bills.extra_eur.sort_values(ascending=False).to_numpy()
    title = "Bill beyond each prosumer's own optimum"
    ax = style.axes(ax, title, result.currency, "prosumers, ranked")
    ax.stairs(extra, np.arange(len(extra) + 1) + 0.5, fill=True, color=style.AFTER, alpha=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return ax
