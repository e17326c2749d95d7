"""Reaching a Dask cluster, and waiting on it without ever hanging on a worker that has died."""

import copy
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

import numba

from hadmm_pp.model.errors import InputError
from hadmm_pp.solve.cluster.workers import ClusterError, WorkerLost, check_cluster

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_S, _POLL_S = 10.0, 1.0
_PATIENCE_S = 60.0  # how long a cluster may be without any worker
# Dask's own settings for a local cluster. Nobody reads its profiles, and handing each freed array
# back to the system makes the next one fault its pages in again.
_LOCAL = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextmanager
def connected(workers: int | None, scheduler: "str | Client | None") -> Iterator["Client | None"]:
    """A new local cluster on loopback, the cluster at an address, a user's own client, or none."""
    if workers is None and scheduler is None:
        yield None
        return
    check_cluster(workers, scheduler)
    try:
        import distributed
    except ImportError:
        raise InputError('a cluster needs Dask: pip install "dask[distributed]"') from None

    if isinstance(scheduler, distributed.Client):
        yield scheduler
    elif isinstance(scheduler, str):
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClusterError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        with client:
            yield client
    elif scheduler is not None:
        raise InputError(f"scheduler must be an address or a Dask Client, not {scheduler!r}")
    else:
        import dask

        assert workers
        with dask.config.set(_LOCAL):
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.ERROR,
                env={
                    "NUMBA_NUM_THREADS": str(max(1, numba.config.NUMBA_NUM_THREADS // int(workers)))
                },
            )
        with (
            cluster,
            distributed.Client(cluster, set_as_default=False, direct_to_workers=True) as client,
        ):
            yield client


def _workers(client: "Client") -> list[str]:
    try:
        return sorted(client.nthreads())
    except (OSError, AttributeError, RuntimeError) as error:
        raise ClusterError(f"the Dask scheduler is out of reach: {error}") from None


def living_workers(client: "Client") -> list[str]:
    """The workers' addresses, after waiting a while if there is none."""
    deadline = time.monotonic() + _PATIENCE_S
    while not (workers := _workers(client)):
        if time.monotonic() > deadline:
            raise ClusterError(f"the Dask cluster has had no worker for {_PATIENCE_S:.0f} s")
        time.sleep(_POLL_S / 5)
    return workers


def results_of(client: "Client", futures: list["Future"], needs: list[str]) -> list[Any]:
    """Wait for tasks that only the workers `needs` can finish, or any worker if that is empty.

    Dask would wait for a dead worker to return, so the waiting is done aside, under watch.
    """
    from distributed import KilledWorker

    outcome: SimpleQueue[list[Any] | BaseException] = SimpleQueue()

    def gather() -> None:
        try:
            with client.as_current():  # an actor's handle looks for its client
                outcome.put(client.gather(futures))
        except BaseException as error:
            outcome.put(error)

    threading.Thread(target=gather, daemon=True).start()
    while True:
        try:
            found = outcome.get(timeout=_POLL_S)
        except Empty:
            if lost := set(needs) - set(_workers(client) if needs else living_workers(client)):
                client.cancel(futures)
                raise WorkerLost(f"the worker {min(lost)} died") from None
            continue
        if isinstance(found, KilledWorker | CancelledError):
            raise WorkerLost(f"a worker died: {found}")
        if isinstance(found, BaseException):
            raise found
        return found


class _Remote:
    """Dask gives arrays as views into one message, which need not be aligned as kernels expect."""

    def __init__(self, kind: type) -> None:
        self._object = kind()

    def call(self, method: str, arguments: tuple[object, ...]) -> Any:
        return getattr(self._object, method)(*copy.deepcopy(arguments))


class _Actor:
    """A Dask actor, whose calls take a fraction of the time of a task."""

    def __init__(self, client: "Client", kind: type, worker: str) -> None:
        self._client, self._worker = client, worker
        self._future = client.submit(_Remote, kind, actor=True, workers=[worker], pure=False)
        (self._actor,) = results_of(client, [self._future], [worker])
        self._running: Any = None

    def _lost(self) -> WorkerLost:
        return WorkerLost(f"the worker {self._worker} died")

    def call(self, method: str, *arguments: object) -> None:
        try:
            self._running = self._actor.call(method, arguments)
        except RuntimeError:
            raise self._lost() from None

    def answer(self) -> Any:
        running, self._running = self._running, None
        while running:
            try:
                return running.result(timeout=_POLL_S)
            except TimeoutError:
                if self._worker not in _workers(self._client):
                    raise self._lost() from None
            except OSError:
                deadline = time.monotonic() + _CONNECT_S  # the scheduler learns of a death later
                while self._worker in _workers(self._client):
                    if time.monotonic() > deadline:
                        raise ClusterError(f"the worker {self._worker} is out of reach") from None
                    time.sleep(_POLL_S / 20)
                raise self._lost() from None
        return None

    def release(self) -> None:
        with suppress(OSError, RuntimeError):  # the scheduler may be gone
            self._client.cancel([self._future])


class DaskWorkers:
    def __init__(self, client: "Client") -> None:
        self._client = client

    def living(self) -> list[str]:
        return living_workers(self._client)

    def actor(self, kind: type, worker: str) -> _Actor:
        return _Actor(self._client, kind, worker)
