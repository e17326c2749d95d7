"""Ctrl-C as a request to stop at the next check, with the best schedule so far."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_requested = threading.Event()


def interrupted() -> bool:
    return _requested.is_set()


@contextmanager
def interruptible() -> Iterator[None]:
    """Inside the block, a first Ctrl-C ends the AC loop as `not_converged`. A second one raises."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def request(*_: object) -> None:
        _requested.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    earlier = signal.signal(signal.SIGINT, request)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)
        _requested.clear()
