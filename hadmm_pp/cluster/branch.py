"""A worker's side: one job for its subtrees, in a thread of its own, behind an actor."""

import threading
import weakref
from collections.abc import Callable
from copy import deepcopy
from queue import SimpleQueue
from typing import Any

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.solve.communicator import PartCommunicator

TOTAL = "total"
Job = Callable[[PartCommunicator], dict[str, Any]]
Messages = list[tuple[str, Any]]


class _Abandoned(Exception):
    """The trunk has given this job up."""


class _BranchCommunicator(PartCommunicator):
    """Messages up are held until the part needs a reply, so they share one round trip."""

    holds_roots = False

    def __init__(self) -> None:
        self._held: Messages = []
        self.results: dict[str, Any] = {}
        self.inbox: SimpleQueue[Any] = SimpleQueue()
        self.outbox: SimpleQueue[Messages | Exception] = SimpleQueue()

    def work(self, job: Job) -> None:
        try:
            self.results = job(self)
            self.outbox.put(self._held)
        except Exception as error:
            self.outbox.put(error)

    def _reply(self) -> Any:
        held, self._held = self._held, []
        self.outbox.put(held)
        if (reply := self.inbox.get()) is None:
            raise _Abandoned
        return reply

    def send_up(self, name: str, rows: Any) -> Any:
        self._held.append((name, rows))
        return rows

    def send_down(self, name: str, rows: Any) -> Any:
        return self._reply()

    def up(self, name: str, values: Any, run: Callable[[], None]) -> None:
        run()
        self.send_up(name, values[self.boundary])

    def down(self, name: str, values: Any, run: Callable[[], None]) -> None:
        values[self.boundary] = self._reply()
        run()

    def total(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        self._held.append((TOTAL, np.concatenate([sums, maxima])))
        reply = self._reply().copy()
        return reply[: len(sums)], reply[len(sums) :]


class Branch:
    """The actor. Its job ends when its worker drops it, as it also does for a caller that dies.

    It copies what it gets. Dask gives arrays as views into one message, which need not be aligned
    as kernels expect.
    """

    def __init__(self) -> None:
        self._communicator = _BranchCommunicator()
        weakref.finalize(self, self._communicator.inbox.put, None)

    def start(self, job: Job, nodes: Ints) -> Messages | Exception:
        """It returns as `exchange` does. `nodes` are the copies of the trunk's nodes above it."""
        job, self._communicator.boundary = deepcopy((job, nodes))
        threading.Thread(target=self._communicator.work, args=(job,), daemon=True).start()
        return self._communicator.outbox.get()

    def exchange(self, reply: Any) -> Messages | Exception:
        """Take a reply, and return what the job sends before it next waits, ends or fails."""
        self._communicator.inbox.put(deepcopy(reply))
        return self._communicator.outbox.get()

    def take(self, name: str) -> Any:
        """One of the results of a job that has ended."""
        return self._communicator.results.pop(name)
