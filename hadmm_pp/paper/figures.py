"""The three figures of the paper's experiment."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from hadmm_pp.model.arrays import Floats
from hadmm_pp.paper.scenarios import HOURS, STEPS, TOLERANCE, Scenario
from hadmm_pp.report.style import AFTER, BEFORE, LIMIT, axes, line, new_figure

_DASHED: dict[str, Any] = {"color": LIMIT, "linewidth": 0.9, "linestyle": "--"}


def _example(example: Scenario, figure: Figure) -> Figure:
    """A row for each aggregator: its power, its voltage, and the charge of its own prosumers."""
    tree, solution, edges = (
        example.tree,
        example.solution,
        np.linspace(0.0, HOURS * STEPS, STEPS + 1),
    )
    nodes = tree.branching()
    for node, row in zip(nodes, figure.subplots(len(nodes), 3, sharex=True), strict=True):
        level, hour = len(node.id), "hour" if node is nodes[-1] else ""
        idle = np.array([example.homes[leaf].base for leaf in tree.leaves(node)])
        limits = [limit for limit in tree.limits if limit.node is node]
        kinds = (("Power", "kW", 0.0), ("Voltage", "pu", 1.0))
        for ax, limit, (name, unit, zero) in zip(row[:2], limits, kinds, strict=True):
            axes(ax, f"{name} at level {level}", unit, hour)
            line(ax, edges, zero + tree.weights(node, limit.weights) @ idle, BEFORE, "idle")
            line(ax, edges, zero + solution.sums[limit], AFTER, "optimised")
            ax.axhline(zero + limit.low[0], label="limits", **_DASHED)
            ax.axhline(zero + limit.high[0], **_DASHED)
        ax = axes(row[2], f"State of charge at level {level + 1}", "%", hour)
        for leaf in (child for child in node.children if child in example.homes):
            home = example.homes[leaf]
            ax.plot(edges[1:], 100 * home.energy(solution.power[leaf]) / home.capacity, lw=1)
        ax.set(xlim=(0, edges[-1]), ylim=(-3, 103), xticks=range(0, 25, 6))
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _residuals(scenarios: pd.DataFrame, residuals: list[Floats], figure: Figure) -> Figure:
    ax = axes(figure.add_subplot(), "Convergence", "primal residual, kW", "iteration")
    prosumers = scenarios.prosumers.to_numpy()
    order = np.argsort(prosumers)
    curves = [
        np.column_stack([np.arange(1, len(residual) + 1), residual])
        for residual in (residuals[k] for k in order)
    ]
    lines = LineCollection(curves, array=prosumers[order], cmap="viridis", lw=0.6, alpha=0.7)
    ax.set(xscale="log", yscale="log")
    ax.add_collection(lines)
    ax.axhline(TOLERANCE, label="tolerance", **_DASHED)
    ax.set_xlim(1, scenarios.iterations.max() + 1)
    ax.set_ylim(TOLERANCE / 100, 2 * max(TOLERANCE, *map(np.max, residuals)))
    ax.legend(frameon=False)
    figure.colorbar(lines, label="prosumers").solids.set_alpha(1)  # type: ignore[union-attr]
    return figure


def _times(scenarios: pd.DataFrame, figure: Figure) -> Figure:
    ax = axes(figure.add_subplot(), "Processor time per prosumer", "ms", "levels")
    groups = scenarios.groupby("levels").ms_per_prosumer
    for level, times in groups:
        if times.nunique() > 1:
            violin = ax.violinplot([times], [level], widths=0.8, showextrema=False)
            violin["bodies"][0].set(facecolor=AFTER, alpha=0.3)  # type: ignore[index]
    quartiles = groups.quantile(np.array([0.25, 0.5, 0.75])).unstack()
    levels, (low, median, high) = quartiles.index.to_numpy(), quartiles.to_numpy().T
    ax.vlines(levels, low, high, color=AFTER, lw=4, label="interquartile range")
    ax.hlines(median, levels - 0.2, levels + 0.2, color="black", label="median")
    ax.set(xticks=levels, ylim=(0, None))
    ax.legend(frameon=False, loc="upper left")
    return figure


def figures(
    example: Scenario, scenarios: pd.DataFrame, residuals: list[Floats], shown: bool
) -> dict[str, Figure]:
    return {
        "example": _example(example, new_figure(11, 7.5, shown=shown)),
        "residuals": _residuals(scenarios, residuals, new_figure(7, 4.5, shown=shown)),
        "times": _times(scenarios, new_figure(7, 4.5, shown=shown)),
    }
