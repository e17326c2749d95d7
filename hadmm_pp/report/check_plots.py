"""Plots of how far to trust a result: linear against AC, and the bills."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hadmm_pp.report import style
from hadmm_pp.report.fitting import fitted
from hadmm_pp.report.layout import distinct_points
from hadmm_pp.report.wording import NEGLIGIBLE, UNITS, UNLOADED, Quantity, error_text, is_loaded
from hadmm_pp.results.linear_error import values_table
from hadmm_pp.results.record import Record

_PIXELS = 400


def error_scatter(
    ac: pd.DataFrame, models: Mapping[str, pd.DataFrame], ax: Axes | None, quantity: Quantity
) -> Axes:
    """Each model's error against the AC value, for tables by `(element, index)`."""
    unit = UNITS[quantity]
    title = f"{quantity.capitalize()}: linear against AC"
    ax = style.axes(ax, title, f"linear - AC, {unit}", f"AC {quantity}, {unit}")
    chosen = (ac.columns.get_level_values(0) == "bus") == (quantity == "voltage")
    if not chosen.any():
        return style.absent(ax, "The grid has no branches.")
    if not is_loaded(ac.loc[:, chosen]):
        return style.absent(ax, UNLOADED)
    true = ac.to_numpy()[:, chosen].ravel()
    colours = (style.ACCENT, style.AFTER)
    for (label, predicted), colour in zip(models.items(), colours, strict=False):
        error = predicted.to_numpy()[:, chosen].ravel() - true
        shown, size = distinct_points(true, error, _PIXELS), 4 if len(true) < 20_000 else 2
        ax.plot(true[shown], error[shown], ".", color=colour, ms=size, mew=0)
        largest = error_text(np.abs(error).max(), quantity)
        largest = largest if largest.startswith("<") else f"up to {largest}"
        ax.plot([], ".", color=colour, label=f"{label}: {largest} {unit}")
    low, high = ax.get_ylim()  # never so narrow that rounding fills the plot
    ax.set_ylim(min(low, -10 * NEGLIGIBLE[quantity]), max(high, 10 * NEGLIGIBLE[quantity]))
    ax.ticklabel_format(axis="y", scilimits=(-5, 5))
    ax.locator_params("x", nbins=5)
    return fitted(ax)


def plot_linear_error(
    result: Record, ax: Axes | None = None, *, quantity: Quantity = "voltage"
) -> Axes:
    """What the first and the last linear model make of the schedule, at every element and step."""
    models = {"first model": result.first_predicted}
    if result.predicted is not None:
        models["last model"] = result.predicted
    ac = values_table(result.after.vm_pu, result.after.loading_percent)
    return error_scatter(ac, models, ax, quantity)


def plot_bills(result: Record, ax: Axes | None = None) -> Axes:
    """What each prosumer pays beyond its own optimum, the most first."""
    extra = result.bills.extra_eur.sort_values(ascending=False).to_numpy()
    title = "Bills beyond the selfish optimum"
    ax = style.axes(ax, title, result.currency, "prosumers, ranked")
    if (np.abs(extra) < 0.005).all():
        return style.absent(ax, f"No bill differs from it by 0.005 {result.currency}.")
    ax.stairs(extra, np.arange(len(extra) + 1) + 0.5, fill=True, color=style.AFTER, alpha=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return fitted(ax)
