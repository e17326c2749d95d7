"""The program of a local worker. It imports nothing slow before it has lowered its priority."""

import gc
import os
import pickle
import select
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import IO

from hadmm_pp.model.allocator import keep_memory, reserve_memory

BROKEN = (EOFError, OSError, pickle.UnpicklingError)  # the other end of a pipe has died


def send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, protocol=5)  # which writes arrays without copying them
    pipe.flush()


def _called() -> bool:
    return bool(select.select([sys.stdin], [], [], 0)[0])


def _get_ready(module: str, reserve: int) -> None:
    """Give way to the caller meanwhile, since all wait for its check of the inputs.

    A priority cannot be raised again. Only on Linux is it a thread's own, and ends with it.
    """
    if linux := sys.platform == "linux":
        os.nice(5)
    import numpy as np

    from hadmm_pp.model.arrays import sum_by

    import_module(module)
    sum_by(np.zeros(1, np.int64), np.zeros(1), 1)  # numba takes long over its first kernel
    if linux:  # or else the caller would wait for this worker's page faults as it sends the job
        reserve_memory(reserve, _called)


def serve(module: str, reserve: int) -> None:
    """A worker's whole life. It ends when the caller's end of the pipe closes, as at its death."""
    answers, actor = os.fdopen(os.dup(1), "wb"), None
    os.dup2(2, 1)  # so that nothing printed gets among the answers
    keep_memory()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(_get_ready, module, reserve).result()
    gc.freeze()  # collections among the modules' objects would take a quarter of the start
    gc.enable()
    try:
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            if isinstance(method, type):
                actor = method()
            else:
                send(getattr(actor, method)(*arguments), answers)
            del arguments
    except BROKEN:
        os._exit(0)
