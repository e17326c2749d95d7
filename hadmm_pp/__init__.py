"""Schedule batteries in pandapower grids by hierarchical ADMM, validated by AC power flow.

Consumption is positive. Units are pandapower's (MW, MWh, pu), and prices are in EUR/MWh.
"""

from importlib import import_module
from typing import TYPE_CHECKING

# Names load on first use, because importing pandapower takes seconds and `--help` must not.
# Editors and type checkers read the imports instead.
_HOMES = {
    "BatteryController": "cosim.controller",
    "InputError": "model.errors",
    "PowerFlowError": "model.errors",
    "Result": "study.result",
    "Simulation": "study.simulation",
    "add_devices": "io.devices",
    "compare_models": "study.comparison",
    "compare_strategies": "study.comparison",
    "envelopes": "study.envelopes",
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

if TYPE_CHECKING:
    from hadmm_pp import paper as paper
    from hadmm_pp.cosim.controller import BatteryController as BatteryController
    from hadmm_pp.grid.aggregators import hierarchy as hierarchy
    from hadmm_pp.grid.sensitivity import sensitivities as sensitivities
    from hadmm_pp.io.devices import add_devices as add_devices
    from hadmm_pp.io.grids import load_grid as load_grid
    from hadmm_pp.io.profiles import read_profiles as read_profiles
    from hadmm_pp.model.errors import InputError as InputError
    from hadmm_pp.model.errors import PowerFlowError as PowerFlowError
    from hadmm_pp.study.comparison import compare_models as compare_models
    from hadmm_pp.study.comparison import compare_strategies as compare_strategies
    from hadmm_pp.study.days import schedule_days as schedule_days
    from hadmm_pp.study.envelopes import envelopes as envelopes
    from hadmm_pp.study.hosting import hosting as hosting
    from hadmm_pp.study.loading import load_result as load_result
    from hadmm_pp.study.result import Result as Result
    from hadmm_pp.study.risk import monte_carlo as monte_carlo
    from hadmm_pp.study.scan import violations as violations
    from hadmm_pp.study.scheduling import schedule as schedule
    from hadmm_pp.study.simulation import Simulation as Simulation
    from hadmm_pp.study.simulation import simulate as simulate
    from hadmm_pp.study.validation import validate as validate
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name == "paper":
            return import_module(f"{__name__}.paper")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted(_HOMES)
