"""Workers on this machine: child processes that read calls from a pipe and answer on another.

Dask and `multiprocessing` would have each import the user's script again, and pandapower with it.
That, and a scheduler beside the caller, take longer than a large part of the AC loop.
"""

import gc
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import IO, Any

import numba
import numpy as np

from hadmm_pp.model.allocator import keep_memory
from hadmm_pp.model.arrays import sum_by
from hadmm_pp.solve.cluster.workers import WorkerLost

# Ctrl-C reaches every process of a terminal, and only the caller is to act on it.
_PROGRAM = (
    "import gc, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); gc.disable(); "
    f"sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"
)
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_BROKEN = (EOFError, OSError, pickle.UnpicklingError)  # the other end of a pipe has died


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, protocol=5)  # which writes arrays without copying them
    pipe.flush()


def _widen(*pipes: IO[bytes]) -> None:
    """Large tables pass a wide pipe faster. Only Linux has them, and only so many for a user."""
    with suppress(AttributeError, ImportError, OSError):
        import fcntl

        for pipe in pipes:
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)


def _load(module: str) -> None:
    """Give way to the caller meanwhile, since all wait for its check of the inputs.

    A priority cannot be raised again. Only on Linux is it a thread's own, and ends with it.
    """
    if sys.platform == "linux":
        os.nice(5)
    import_module(module)
    sum_by(np.zeros(1, np.int64), np.zeros(1), 1)  # numba takes long over its first kernel


def serve(module: str) -> None:
    """A worker's whole life. It ends when the caller's end of the pipe closes, as at its death."""
    answers, actor = os.fdopen(os.dup(1), "wb"), None
    os.dup2(2, 1)  # so that nothing printed gets among the answers
    keep_memory()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(_load, module).result()
    gc.freeze()  # collections among the modules' objects would take a quarter of the start
    gc.enable()
    try:
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            if isinstance(method, type):
                actor = method()
            else:
                _send(getattr(actor, method)(*arguments), answers)
            del arguments
    except _BROKEN:
        os._exit(0)


class _Process:
    """A worker, and the `Actor` for the one object that it holds."""

    def __init__(self, module: str, threads: int) -> None:
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, module, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"NUMBA_NUM_THREADS": str(threads)},
        )
        assert process.stdin and process.stdout
        self._calls, self._answers, self._running = process.stdin, process.stdout, False
        self.name = f"process {process.pid}"
        _widen(self._calls, self._answers)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def _lost(self) -> WorkerLost:
        self.end()
        return WorkerLost(f"the worker {self.name} died")

    def call(self, method: str | type, *arguments: object) -> None:
        """Given a class, the worker drops its object for a new one, and does not answer."""
        try:
            _send((method, arguments), self._calls)
        except _BROKEN:
            raise self._lost() from None
        self._running = isinstance(method, str)

    def answer(self) -> Any:
        running, self._running = self._running, False
        try:
            return pickle.load(self._answers) if running else None
        except _BROKEN:
            raise self._lost() from None

    def release(self) -> None:
        """A call under way may take long, so that process is ended instead."""
        if self._running or not self.alive:
            self.end()
        else:
            with suppress(WorkerLost):
                self.call(object)

    def end(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:  # which closes the pipes, and waits
            pass


class LocalWorkers:
    """A context manager. The processes start at once, and import `module` while the caller works.

    They divide this process's threads among them, and one that has died is replaced.
    """

    def __init__(self, count: int, module: str) -> None:
        self._start = module, max(1, numba.config.NUMBA_NUM_THREADS // count)
        self._processes = [_Process(*self._start) for _ in range(count)]

    def __enter__(self) -> "LocalWorkers":
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.end()

    def living(self) -> list[str]:
        for place, process in enumerate(self._processes):
            if not process.alive:
                process.end()
                self._processes[place] = _Process(*self._start)
        return [process.name for process in self._processes]

    def actor(self, kind: type, worker: str) -> _Process:
        (process,) = (each for each in self._processes if each.name == worker)
        process.call(kind)
        return process
