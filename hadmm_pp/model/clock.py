"""A clock that stands still while kernels compile or are interpreted.

So a first run is timed like any other, and a time limit gives it the same verdict.
"""

import math
import threading
import time


class _Pause:
    """Inside this context the clock stands still. Several threads may be in it, and many times."""

    def __init__(self) -> None:
        self._lock, self._depth, self._since, self._seconds = threading.Lock(), 0, 0.0, 0.0

    def __enter__(self) -> None:
        with self._lock:
            self._since = self._since if self._depth else time.monotonic()
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            self._seconds += 0.0 if self._depth else time.monotonic() - self._since

    def now(self) -> float:
        with self._lock:
            return (self._since if self._depth else time.monotonic()) - self._seconds


paused = _Pause()


def now() -> float:
    """Seconds from an arbitrary start, without those in which the clock was `paused`."""
    return paused.now()


def deadline(time_limit_s: float | None, started: float | None = None) -> float:
    """The `now` at which a time limit is reached, if it counts from `started` or from now."""
    return math.inf if time_limit_s is None else (started or now()) + time_limit_s
