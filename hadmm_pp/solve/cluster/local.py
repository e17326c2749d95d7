"""Workers on this machine: child processes that read calls from a pipe and answer on another.

Dask and `multiprocessing` would have each import the user's script again, and pandapower with it.
That, and a scheduler beside the caller, take longer than a large part of the AC loop.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import IO, Any

import numba

from hadmm_pp.solve.cluster.serve import BROKEN, send, serve
from hadmm_pp.solve.cluster.workers import WorkerLost

# Ctrl-C reaches every process of a terminal, and only the caller is to act on it.
_PROGRAM = (
    "import gc, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); gc.disable(); "
    f"sys.path[:] = sys.argv[3:]; from {serve.__module__} import serve; "
    "serve(sys.argv[1], int(sys.argv[2]))"
)
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_RESERVE = 2**29  # the bytes that all workers together may fault in while they wait for a job


def _widen(*pipes: IO[bytes]) -> None:
    """Large tables pass a wide pipe faster. Only Linux has them, and only so many for a user."""
    with suppress(AttributeError, ImportError, OSError):
        import fcntl

        for pipe in pipes:
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)


class _Process:
    """A worker, and the `Actor` for the one object that it holds."""

    def __init__(self, module: str, threads: int, reserve: int) -> None:
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, module, str(reserve), *map(str, sys.path)],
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
            send((method, arguments), self._calls)
        except BROKEN:
            raise self._lost() from None
        self._running = isinstance(method, str)

    def answer(self) -> Any:
        running, self._running = self._running, False
        try:
            return pickle.load(self._answers) if running else None
        except BROKEN:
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
        self._start = module, max(1, numba.config.NUMBA_NUM_THREADS // count), _RESERVE // count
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
