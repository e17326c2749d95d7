"""A cluster's workers, and waiting on them without hanging on one that has died or stopped.

A `deadline` is the `clock.now` at which a time limit is reached.
"""

import asyncio
import math
import time
from collections.abc import Awaitable
from concurrent.futures import CancelledError, Future, wait
from typing import TYPE_CHECKING, Any

from hadmm_pp.cluster.local import LocalProcesses
from hadmm_pp.model import clock
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.interrupt import interrupted

if TYPE_CHECKING:
    from distributed import Client

POLL_S = 0.2
MOST_LOSSES = 3  # how often one piece of work starts again
_SHORTEST_SILENCE_S, _LONGEST_SILENCE_S = 5.0, 30.0
_PATIENCE_S = 60.0  # how long a cluster may be without any worker


class ClusterError(InputError):
    """The cluster cannot do the work."""


class WorkerLost(ClusterError):
    """A worker that held part of the work has died, or no longer answers."""

    def __init__(self, worker: str) -> None:
        super().__init__(f"the worker {worker} died or stopped answering")


def _seconds_left(deadline: float) -> float:
    return 0.0 if interrupted() else deadline - clock.now()


class Workers:
    """The workers of a Dask client. `local` has their processes, if they were started here."""

    def __init__(self, client: "Client", local: LocalProcesses | None = None) -> None:
        self.client, self._local = client, local
        self._heartbeats: dict[str, float] = {}
        self._silence_s: dict[str, float] = {}
        self._looked = time.monotonic()

    def _listed(self) -> dict[str, dict[str, Any]]:
        client = self.client
        try:
            return client.sync(client.scheduler.identity, callback_timeout=_PATIENCE_S)["workers"]
        except (OSError, AttributeError, RuntimeError) as error:
            raise ClusterError(f"the Dask scheduler is out of reach: {error}") from None

    def answering(self, deadline: float) -> dict[str, int]:
        """The threads of each worker whose heartbeats arrive. Local others are replaced.

        A worker is given up once it has been silent for longer than the time that is left, so that
        the work can still be done elsewhere.
        """
        listed, now = self._listed(), time.monotonic()
        # A longer pause was this process's own, and may have held up its scheduler too.
        passed_s, self._looked = min(now - self._looked, 5 * POLL_S), now
        allowed_s = min(max(_seconds_left(deadline), _SHORTEST_SILENCE_S), _LONGEST_SILENCE_S)
        threads, silent = {}, []
        for worker, state in sorted(listed.items()):
            is_new = state["last_seen"] != self._heartbeats.get(worker)
            self._heartbeats[worker] = state["last_seen"]
            self._silence_s[worker] = 0.0 if is_new else self._silence_s[worker] + passed_s
            if self._silence_s[worker] <= allowed_s:
                threads[worker] = state["nthreads"]
            else:
                self._silence_s[worker] = math.inf  # under any later deadline too
                silent.append(state["name"])
        if self._local:
            self._local.replace(silent)
        return threads

    def living(self, deadline: float) -> dict[str, int]:
        """Wait for workers to start, and give those that are `answering` by then."""
        began, expected = time.monotonic(), self._local.count if self._local else 1
        while len(threads := self.answering(deadline)) < expected:
            waited_s = time.monotonic() - began
            if waited_s > _PATIENCE_S and not (threads or self._local):
                raise ClusterError(f"the Dask cluster has had no worker for {_PATIENCE_S:.0f} s")
            if waited_s > min(_seconds_left(deadline), _PATIENCE_S):
                break
            time.sleep(POLL_S)
        return threads

    def fetching(self, remote: Awaitable[Any]) -> Future[Any]:
        """Fetch the value of one of Dask's futures in the background.

        Waiting for it directly would take for ever, if its worker were lost.
        """

        async def fetch() -> Any:
            return await remote

        return asyncio.run_coroutine_threadsafe(fetch(), self.client.loop.asyncio_loop)

    def result(self, remote: Awaitable[Any], worker: str, deadline: float) -> Any:
        """The value of a future that only this worker can give."""
        fetched = self.fetching(remote)
        try:
            while not wait([fetched], POLL_S).done:
                if worker not in self.answering(deadline):
                    raise WorkerLost(worker)
            if not (is_lost(fetched) or isinstance(fetched.exception(), OSError)):
                return fetched.result()
        finally:
            fetched.cancel()
        began = time.monotonic()  # the scheduler learns of a death after a connection breaks
        while worker in self.answering(deadline):
            if time.monotonic() - began > _LONGEST_SILENCE_S:
                raise ClusterError(f"the worker {worker} is out of reach")
            time.sleep(POLL_S)
        raise WorkerLost(worker)


def is_lost(fetched: Future[Any]) -> bool:
    """Whether Dask has ended a future without any value or error of the work's own."""
    from distributed import KilledWorker

    return fetched.cancelled() or isinstance(fetched.exception(), KilledWorker | CancelledError)
