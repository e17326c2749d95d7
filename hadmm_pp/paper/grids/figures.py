"""The figures of the study on grids, each of the size of a journal's column."""

import pandas as pd
from matplotlib.figure import Figure

from hadmm_pp.report import style
from hadmm_pp.report.fitting import COLUMN_INCHES, fitted
from hadmm_pp.report.wording import NEGLIGIBLE, TOLERANCES

# By name: the title, the column of the runs and its unit, and the column of the grids.
_FIGURES = {
    "iterations": ("Iterations", "iterations", "", "prosumers"),
    "times": ("Processor time per prosumer", "ms_per_prosumer", "ms", "prosumers"),
    "times_by_level": ("Processor time per prosumer", "ms_per_prosumer", "ms", "levels"),
    "errors": ("Largest error of the linear model", "vm_error_pu", "pu", "prosumers"),
    "violations": ("Worst violation in AC power flow", "worst_excess_pu", "pu", "prosumers"),
}


def figures(grids: pd.DataFrame, runs: pd.DataFrame, shown: bool) -> dict[str, Figure]:
    """A point for each grid and run."""
    drawn, table = {}, runs.join(grids)
    for name, (title, column, unit, against) in _FIGURES.items():
        drawn[name] = style.new_figure(*COLUMN_INCHES, shown=shown)
        ax = style.axes(drawn[name].add_subplot(), title, unit, against)
        looks = zip(table.groupby("run", sort=False), style.PARTS, "os^D", strict=False)
        for (run, rows), colour, marker in looks:
            ax.plot(rows[against], rows[column], marker, color=colour, mfc="none", ms=4, label=run)
        if unit == "pu":
            tolerance = TOLERANCES["voltage"]
            ax.axhline(tolerance, color=style.LIMIT, lw=0.9, dashes=(4, 3), label="tolerance")
        style.log_axis(ax, NEGLIGIBLE["voltage"])
        if against == "levels":
            ax.set_xticks(grids.levels.unique())
        else:
            ax.set_xscale("log")
            ax.tick_params("x", which="minor", labelbottom=False)
            ax.set_xlim(grids.prosumers.min() / 3.2, grids.prosumers.max() * 3.2)
        fitted(ax)
    return drawn
