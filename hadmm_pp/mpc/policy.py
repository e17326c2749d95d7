"""How a loop plans over time, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import check_values, chosen, declared, named, require_number
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Loop

# In co-simulation the profiles are a forecast, and a generator that lacks one is measured.
MEASURED = {"missing_generation": "constant", "run_control": False}


@dataclass(frozen=True, kw_only=True)
class Policy:
    """The `Loop` options."""

    horizon: float = 24.0
    replan: float | None = None
    open_loop: bool = False
    margin_pu: float = 0.0
    margin_percent: float = 0.0
    correlation_hours: float = 3.0

    def __post_init__(self) -> None:
        check_values(Loop, vars(self))
        if self.replan is not None:
            require_number("replan", self.replan, 0, self.horizon)

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple["Policy", dict[str, Any]]:
        """The policy among some options, and the other options."""
        others = {name: value for name, value in options.items() if name not in declared(Loop)}
        return cls(**chosen(Loop, options)), others

    def steps(self, hours: float, period: int) -> tuple[int, int]:
        """The steps in a window and between two plans, for a period of steps that last `hours`."""

        def count(name: str, span: float) -> int:
            exact = min(span / hours, period)
            whole = math.floor(exact + 1e-9)
            if whole < 1:
                raise InputError(
                    f"{named(name)} is {span:g} h, which is less than a step of {hours:g} h"
                )
            if exact - whole > 1e-9:
                note(
                    "cut_to_whole_steps",
                    f"{named(name)} is cut to whole steps: {whole * hours:g} h",
                )
            return whole

        window = count("horizon", self.horizon)
        if self.replan is None:
            return window, window if self.open_loop else 1
        return window, count("replan", self.replan)

    def correlation(self, hours: float) -> float:
        """The share of a forecast's error that is left after a step."""
        return math.exp(-hours / self.correlation_hours) if self.correlation_hours else 0.0
