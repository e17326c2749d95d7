"""Schedule batteries in pandapower grids by hierarchical ADMM, validated by AC power flow.

Consumption is positive. Units are pandapower's (MW, MWh, pu), and prices are in EUR/MWh.
"""

from importlib import import_module
from typing import Any

# Names load on first use, because importing pandapower takes seconds and `--help` must not.
_PUBLIC = {
    "BatteryController": "cosim.controller",
    "InputError": "model.errors",
    "PowerFlowError": "model.errors",
    "Result": "study.result",
    "add_devices": "io.devices",
    "compare_models": "study.comparison",
    "compare_strategies": "study.comparison",
    "hierarchy": "grid.aggregators",
    "hosting": "study.hosting",
    "load_grid": "io.grids",
    "load_result": "study.loading",
    "monte_carlo": "study.risk",
    "read_profiles": "io.profiles",
    "schedule": "study.scheduling",
    "schedule_days": "study.days",
    "sensitivities": "grid.sensitivity",
    "simulate": "study.simulation",
    "validate": "study.validation",
    "violations": "study.scan",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name == "paper":
        return import_module(f"{__name__}.paper")
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_PUBLIC)
