"""The plot of a solver's history."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hadmm_pp.model.errors import InputError
from hadmm_pp.report import style
from hadmm_pp.report.fitting import fitted
from hadmm_pp.results.record import Record

_FLOOR = 1e-8
_MOST_MARKED, _MOST_ROUNDS = 60, 30
# For each quantity: the title, the unit, and the labels by column. {} stands for the currency.
_CURVES = {
    "gap": ("Convergence", "share, or pu", {"gap": "gap", "excess": "linear violation"}),
    "residuals": (
        "Residuals and gap",
        "",
        {
            "primal_residual_mw": "primal, MW",
            "primal_residual_pu": "primal, pu",
            "dual_residual_eur_per_mwh": "dual, {}/MWh",
            "gap_eur": "gap, {}",
        },
    ),
    "objective": (
        "Objective and lower bound",
        "{}",
        {"objective_eur": "objective", "bound_eur": "lower bound"},
    ),
    "rho": ("ADMM's penalty parameter", "{} per MW² h", {"rho": "geometric mean"}),
}


def plot_convergence(
    result: Record,
    ax: Axes | None = None,
    *,
    quantity: Literal["gap", "residuals", "objective", "rho"] | None = None,
    against: Literal["iteration", "seconds"] = "iteration",
) -> Axes:
    """The solver's `history`, with a dotted line where an AC round ends.

    `gap` comes with the worst linear violation, and the AC violation after each round. The other
    quantities need a run with `trace`, for which `residuals` is the default.
    """
    history = result.history.reset_index()
    is_traced = "rho" in history and history.rho.notna().any()
    quantity = quantity or ("residuals" if is_traced else "gap")
    if quantity not in _CURVES:
        raise InputError(f"quantity is {quantity!r}: choose from {', '.join(_CURVES)}")
    if against not in (known := [x for x in ("iteration", "seconds") if x in history]):
        raise InputError(f"against is {against!r}: choose from {', '.join(known)}")
    if quantity != "gap" and not is_traced:
        raise InputError(f"a plot of {quantity} needs a run of sweep or sharing with trace=True")
    title, unit, labels = _CURVES[quantity]
    ax = style.axes(ax, title, unit.format(result.currency), against)
    if history.empty:
        return style.absent(ax, "No iterations were recorded.")
    for (column, label), colour in zip(labels.items(), style.PARTS, strict=False):
        rows = history[history[column].notna()]
        if "residual" in column:  # at the start, and with no limit yet, there is nothing to compare
            rows = rows[(rows.iteration > 1) & (rows[column] > 0)]
        if rows.empty:
            continue
        marker = "." if len(rows) <= _MOST_MARKED else ""
        (curve,) = ax.plot(rows[against], rows[column], color=colour, marker=marker)
        curve.set(linewidth=1, markersize=3, label=label.format(result.currency))
    ends = np.interp(result.rounds.iterations.cumsum(), history.iteration, history[against])
    if quantity == "gap":
        ax.plot(ends, result.rounds.ac_excess, "D", color=style.LIMIT, ms=3.5, label="AC violation")
    if quantity == "objective":
        _zoom(ax, history[list(labels)])
    else:
        style.log_axis(ax, _FLOOR)
    if 1 < len(ends) <= _MOST_ROUNDS:
        across = ax.get_xaxis_transform()
        ax.vlines(ends[:-1], 0, 1, "0.4", ":", label="AC round", lw=0.8, transform=across)
    ax.grid(False, axis="x")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=against == "iteration"))
    return fitted(ax)


def _zoom(ax: Axes, values: pd.DataFrame) -> None:
    """Leave out the first bounds, where they are so poor that they would flatten all else."""
    low = min(values.objective_eur.min(), values.bound_eur.quantile(0.2))
    if (high := values.max(axis=None)) > low:
        ax.set_ylim(low - 0.3 * (high - low), high + 0.05 * (high - low))
    ax.ticklabel_format(axis="y", useOffset=False)
