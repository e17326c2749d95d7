"""How a loop plans over time, checked once. `simulate` documents each field."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note


def require_number(name: str, value: object, least: float, most: float) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most):
        span = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} is {value!r}: it must be a finite number {span}")


@dataclass(frozen=True, kw_only=True)
class Policy:
    horizon: float = 24.0
    replan: float | None = None
    open_loop: bool = False
    margin_pu: float = 0.0
    margin_percent: float = 0.0
    correlation_hours: float = 3.0

    def __post_init__(self) -> None:
        require_number("horizon", self.horizon, 0, math.inf)
        require_number("margin_pu", self.margin_pu, 0, 0.1)
        require_number("margin_percent", self.margin_percent, 0, 99)
        require_number("correlation_hours", self.correlation_hours, 0, math.inf)
        if self.replan is not None:
            require_number("replan", self.replan, 0, self.horizon)

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple["Policy", dict[str, Any]]:
        """The policy among some options, and the other options."""
        own = {field.name for field in fields(cls)}
        policy = cls(**{name: value for name, value in options.items() if name in own})
        return policy, {name: value for name, value in options.items() if name not in own}

    def steps(self, hours: float, period: int) -> tuple[int, int]:
        """The steps in a window and between two plans, for a period of steps that last `hours`."""

        def count(name: str, span: float) -> int:
            exact = min(span / hours, period)
            whole = math.floor(exact + 1e-9)
            if whole < 1:
                raise InputError(f"{name} is {span:g} h, which is less than a step of {hours:g} h")
            if exact - whole > 1e-9:
                note("cut_to_whole_steps", f"{name} is cut to whole steps: {whole * hours:g} h")
            return whole

        window = count("horizon", self.horizon)
        if self.replan is None:
            return window, window if self.open_loop else 1
        return window, count("replan", self.replan)

    def correlation(self, hours: float) -> float:
        """The share of a forecast's error that is left after a step."""
        return math.exp(-hours / self.correlation_hours) if self.correlation_hours else 0.0
