"""A clock that stands still while kernels compile, so that a first run is timed like any other."""

import logging
import math
import time
from typing import Any

from numba.core import event


class _Compiling(event.Listener):
    """Numba compiles under one lock, and a kernel's callees inside it. Loading is no event."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._started, self._told = 0.0, 0, 0.0, False

    def on_start(self, started: Any) -> None:
        if not self._depth:
            self._started = time.monotonic()
        self._depth += 1
        if not self._told and started.data["dispatcher"].__module__.startswith("hadmm_pp"):
            self._told = True
            logging.getLogger("hadmm_pp").warning(
                "compiling: this run takes about a minute longer, and later ones reuse the code"
            )

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.monotonic() - self._started


_compiling = _Compiling()
event.register("numba:compile", _compiling)


def now() -> float:
    """Seconds from an arbitrary start, without those spent compiling."""
    return time.monotonic() - _compiling.seconds


def deadline(time_limit_s: float | None, started: float | None = None) -> float:
    """The `now` at which a time limit is reached, if it counts from `started` or from now."""
    return math.inf if time_limit_s is None else (started or now()) + time_limit_s
