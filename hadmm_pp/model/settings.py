"""What a user may ask of a schedule, checked once. `schedule` documents each field."""

import math
from dataclasses import dataclass
from numbers import Real

from hadmm_pp.model.errors import InputError

METHODS = ("sweep", "sharing", "central")

# For each number: the least and the most that it may be.
_RANGES = {
    "peak_weight": (0, math.inf),
    "end_soc_percent": (0, 100),
    "curtail_penalty": (0, math.inf),
    "min_power_factor": (0.01, 1),
    "gap": (1e-10, 1),
    "time_limit_s": (0, math.inf),
    "max_iterations": (1, math.inf),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    peak_weight: float = 0.0
    method: str = "sweep"
    min_vm_pu: float | None = None
    max_vm_pu: float | None = None
    max_loading_percent: float | None = None
    end_soc_percent: float | None = None
    curtail: bool = False
    curtail_penalty: float = 0.0
    reactive: bool = False
    min_power_factor: float | None = None
    gap: float = 1e-4
    time_limit_s: float | None = None
    max_iterations: int = 20_000
    solver: str | None = None
    own_subtree: bool = False
    cyclic: bool = False  # every store ends exactly on its end condition, so horizons can be joined

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method is {self.method!r}: choose from {', '.join(METHODS)}")
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if value is None and getattr(Settings, name) is None:
                continue
            if not (
                isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most
            ):
                span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
                raise InputError(f"{name} is {value!r}: it must be a finite number {span}")
        for name, needs, given in (
            ("curtail_penalty", "curtail", self.curtail),
            ("min_power_factor", "reactive", self.reactive),
            ("solver", "the method central", self.method == "central"),
            ("own_subtree", "the method sharing", self.method == "sharing"),
        ):
            if getattr(self, name) and not given:
                raise InputError(f"{name} has no effect without {needs}")
