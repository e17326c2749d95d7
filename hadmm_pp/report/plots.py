"""Every plot. Each takes its data and an optional `ax`, and returns the axes that it drew on."""

from hadmm_pp.report.check_plots import plot_bills, plot_linear_error
from hadmm_pp.report.convergence import plot_convergence
from hadmm_pp.report.grid_plots import plot_feeder, plot_grid, plot_heat_map, plot_price_map
from hadmm_pp.report.study_plots import (
    plot_dimming,
    plot_models,
    plot_scan,
    plot_strategies,
    plot_validation,
)
from hadmm_pp.report.time_plots import (
    plot_charge,
    plot_devices,
    plot_loading,
    plot_power,
    plot_prices,
    plot_reactive,
    plot_tariff,
    plot_voltage,
)

__all__ = [
    "plot_bills",
    "plot_charge",
    "plot_convergence",
    "plot_devices",
    "plot_dimming",
    "plot_feeder",
    "plot_grid",
    "plot_heat_map",
    "plot_linear_error",
    "plot_loading",
    "plot_models",
    "plot_power",
    "plot_price_map",
    "plot_prices",
    "plot_reactive",
    "plot_scan",
    "plot_strategies",
    "plot_tariff",
    "plot_validation",
    "plot_voltage",
]
