"""Ctrl-C as a request to stop at the next check, with the best schedule so far."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_requested = threading.Event()


def interrupted() -> bool:
    return _requested.is_set()


@contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Give a function to call once there is work worth keeping. Until then Ctrl-C raises as ever.

    From then on, a first Ctrl-C only sets `interrupted`, which ends the AC loop as `not_converged`
    and skips all advice. A second one raises.
    """
    if threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return

    def request(*_: object) -> None:
        _requested.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def defer() -> None:
        if not interrupted():
            signal.signal(signal.SIGINT, request)

    earlier = signal.getsignal(signal.SIGINT)
    try:
        yield defer
    finally:
        signal.signal(signal.SIGINT, earlier)
        _requested.clear()
