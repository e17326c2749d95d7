"""What a user may ask of a schedule, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hadmm_pp.model.agents import Agent
from hadmm_pp.model.keywords import check_values, chosen
from hadmm_pp.model.options import SolverOptions

_INTERIM = ("cuts", "open_ended", "stop_at_proof", "stop_when_kept", "prosumers", "objectives")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The `SolverOptions`, and some settings that the studies make themselves.

    Attributes:
        cyclic: Every store ends exactly on its end condition, so that horizons can be joined.
        cuts: After so many steps, batteries and heat stores meet their end condition too.
        open_ended: A session that the horizon cuts may get outside it all that its charger can give
            there, and gets inside as much as the grid carries.
        stop_at_proof: Where the limits are out of reach, no usable schedule is wanted.
        stop_when_kept: The first schedule that keeps the limits will do, whatever it costs.
        prosumers: The user's own objects, each with its index in `net.load`.
        objectives: The user's own system objective for each island, or for none.
    """

    min_vm_pu: float | None = None
    max_vm_pu: float | None = None
    max_loading_percent: float | None = None
    max_unbalance_percent: float | None = None
    max_import_kw: float | None = None
    max_export_kw: float | None = None
    ext_grid_limits: bool | None = None
    phases: int | None = None
    run_control: bool = True
    currency: str | None = None
    peak_weight: float = 0.0
    loss_price: float = 0.0
    wear: float | None = None
    demand_charge: float | None = None
    least_violating: bool = False
    curtail: bool = False
    curtail_penalty: float = 0.0
    fair_curtailment: bool = False
    reactive: bool = False
    control_taps: bool = False
    tap_cost: float | None = None
    end_soc_percent: float | None = None
    min_power_factor: float | None = None
    method: str = "sweep"
    gap: float = 0.0001
    time_limit_s: float | None = None
    max_iterations: int = 20000
    solver: str | None = None
    own_subtree: bool = False
    trace: bool = False
    cyclic: bool = False
    cuts: tuple[int, ...] = ()
    open_ended: bool = False
    stop_at_proof: bool = False
    stop_when_kept: bool = False
    prosumers: tuple[tuple[int, Agent], ...] = ()
    objectives: tuple[Agent, ...] = ()

    def __post_init__(self) -> None:
        check_values(SolverOptions, vars(self))

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """The settings among some options."""
        return cls(cyclic=options.get("cyclic", False), **chosen(SolverOptions, options))

    def stored(self) -> dict[str, Any]:
        """The settings that a stored result or controller keeps."""
        return {name: value for name, value in vars(self).items() if name not in _INTERIM}
