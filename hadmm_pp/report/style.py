"""What all plots share: colours, axes and curves."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from hadmm_pp.model.arrays import Floats
from hadmm_pp.report.fitting import fitted

BEFORE, AFTER, LIMIT, ACCENT, FAINT = "#9aa0a8", "#1667b1", "#c9302c", "#e08a1e", "#e6e8eb"
PARTS = (AFTER, ACCENT, "#2e9469", "#8558b0", "#8a5a3c", "#3c424a")
_INK = "#3c424a"


def new_figure(width: float, height: float, *, shown: bool = True) -> Figure:
    """A figure. One that is only written to a file leaves pyplot and its backend alone."""
    if not shown:
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, title: str, ylabel: str = "", xlabel: str = "") -> Axes:
    """These axes, or new ones, in the common style."""
    ax = ax or new_figure(7, 3.6).add_subplot()
    ax.set_title(title, loc="left", fontsize=9.5, fontweight="bold", color=_INK)
    ax.set_xlabel(xlabel, fontsize=8.5, labelpad=3, color=_INK)
    ax.set_ylabel(ylabel, fontsize=8.5, labelpad=3, color=_INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(BEFORE)
    ax.tick_params(which="both", labelsize=8, color=BEFORE, labelcolor=_INK)
    ax.grid(color=FAINT, linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def log_axis(ax: Axes, floor: float) -> None:
    """A logarithmic y axis. Values at or below the floor are drawn on it, and its tick says so."""
    for curve in ax.lines:
        curve.set_ydata(np.maximum(np.asarray(curve.get_ydata(), float), floor))
    values = np.concatenate([[np.nan], *(curve.get_ydata() for curve in ax.lines)])
    powers = np.log10(values[np.isfinite(values)] if np.isfinite(values).any() else [floor])
    low = int(np.floor(powers.min() + 1e-9))
    high = max(int(np.ceil(powers.max())), low + 1)
    exponents = np.arange(low, high + 1, -(-(high - low) // 5))
    labels = [f"$10^{{{exponent}}}$" for exponent in exponents]
    labels[0] = "≤" * bool((values <= floor).any()) + labels[0]
    margin = 0.05 * (high - low)
    ax.set(yscale="log", ylim=(10 ** (low - margin), 10 ** (high + margin)))
    ax.set_yticks(10.0**exponents, labels)
    ax.yaxis.set_minor_locator(NullLocator())


def time_axis(ax: Axes, time: pd.DatetimeIndex, hours: float) -> Floats:
    """Make the x axis show these steps, on their own clock, and give their edges."""
    starts = date2num(time.to_numpy("datetime64[ns]"))
    edges = np.append(starts, starts[-1] + hours / 24)
    locator = AutoDateLocator(time.tz, minticks=2, maxticks=6)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, time.tz, show_offset=False))
    ax.set_xlim(edges[0], edges[-1])
    return edges


def line(ax: Axes, edges: Floats, values: object, colour: str, label: str = "") -> None:
    """Values that hold for a step each."""
    ax.plot(edges, _held(values), drawstyle="steps-post", color=colour, linewidth=1.3, label=label)


def voltage_range(
    ax: Axes, edges: Floats, extremes: pd.DataFrame, colour: str, label: str = ""
) -> None:
    """The band from `min_vm_pu` to `max_vm_pu` at each step."""
    low, high = _held(extremes.min_vm_pu), _held(extremes.max_vm_pu)
    ax.fill_between(edges, low, high, step="post", color=colour, alpha=0.22, lw=0)
    line(ax, edges, extremes.max_vm_pu, colour, label)
    line(ax, edges, extremes.min_vm_pu, colour)


def _held(values: object) -> Floats:
    return np.pad(np.asarray(values, float), (0, 1), "edge")


def limit_lines(ax: Axes, limits: list[float]) -> None:
    """Mark those limits that are near what is already drawn."""
    low, high = ax.get_ylim()
    reach = 0.6 * (high - low)
    for count, limit in enumerate(each for each in limits if low - reach < each < high + reach):
        ax.axhline(limit, color=LIMIT, linewidth=0.9, dashes=(4, 3), label="" if count else "limit")
    ax.autoscale(axis="y")


def absent(ax: Axes, text: str) -> Axes:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color=_INK, size=9, transform=ax.transAxes)
    ax.set_axis_off()
    return fitted(ax)
