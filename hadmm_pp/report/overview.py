"""A result in one figure."""

from matplotlib.figure import Figure

from hadmm_pp.report import plots, style
from hadmm_pp.results.record import Record


def overview(result: Record) -> Figure:
    figure = style.new_figure(12, 6.6)
    rows = figure.add_gridspec(2, 1)
    above, below = (figure.add_subfigure(rows[row]).subplots(1, 3) for row in (0, 1))
    plots.plot_grid(result, above[0], when="before")
    plots.plot_grid(result, above[1])
    plots.plot_feeder(result, above[2])
    plots.plot_voltage(result, below[0])
    plots.plot_loading(result, below[1])
    plots.plot_charge(result, below[2])
    return figure
