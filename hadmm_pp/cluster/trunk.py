"""The caller's side: it holds the trunk, and exchanges messages with a `Branch` on each worker."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from hadmm_pp.cluster.branch import TOTAL, Branch, Job, Messages
from hadmm_pp.cluster.workers import WorkerLost, Workers
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.solve.communicator import PartCommunicator, write_down


class _Peer:
    """A `Branch` as a Dask actor, whose calls take a fraction of the time of a task.

    `rows` are its attachments among the trunk's, and `ids` name them in the log.
    """

    def __init__(
        self, workers: Workers, worker: str, deadline: float, rows: Ints, ids: list[tuple[int, ...]]
    ) -> None:
        from distributed import Actor

        self.rows, self.ids, self._worker = rows, ids, worker
        self._result = partial(workers.result, worker=worker, deadline=deadline)
        self.handle = workers.client.submit(Branch, actor=True, workers=[worker], pure=False)
        self._result(self.handle)
        with workers.client.as_current():  # or else it would talk through the default client
            self._actor = Actor(Branch, worker, self.handle.key)
        self._running: Any = None
        self._mail: Messages = []

    def _collect(self) -> None:
        if self._running:
            if isinstance(sent := self.answer(), Exception):
                raise sent
            self._mail += sent

    def call(self, method: str, *arguments: object) -> None:
        """Start a method, once the last has ended. The caller works on while it runs."""
        self._collect()
        try:
            self._running = getattr(self._actor, method)(*arguments)
        except RuntimeError:
            raise WorkerLost(self._worker) from None

    def answer(self) -> Any:
        running, self._running = self._running, None
        return self._result(running)

    def received(self, name: str) -> Any:
        self._collect()
        return self._mail.pop([each for each, _ in self._mail].index(name))[1]


class Trunk(PartCommunicator):
    """Use it as a context manager, which ends the branches' jobs."""

    def __init__(
        self, workers: Workers, nodes: Ints, deadline: float, log: MessageLog | None = None
    ) -> None:
        self._workers, self.boundary, self._deadline, self._log = workers, nodes, deadline, log
        self._peers: list[_Peer] = []

    def __enter__(self) -> "Trunk":
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError, RuntimeError):  # the scheduler may be gone
            self._workers.client.cancel([peer.handle for peer in self._peers])

    def start(
        self, worker: str, job: Job, nodes: Ints, rows: Ints, ids: list[tuple[int, ...]]
    ) -> None:
        """Begin a branch's job. Its `boundary` are copies of these `rows` of the trunk's."""
        self._peers.append(peer := _Peer(self._workers, worker, self._deadline, rows, ids))
        peer.call("start", job, nodes)

    def _note(self, ids: list[tuple[int, ...]], direction: str, name: str, rows: Any) -> None:
        if self._log is not None:
            for aggregator, row in zip(ids, rows, strict=False):
                write_down(self._log, aggregator, direction, name, row)

    def send_up(self, name: str, rows: Any) -> Any:
        for peer in self._peers:
            message = peer.received(name)
            self._note(peer.ids, "up", name, message)
            rows[peer.rows] += message
        return rows

    def send_down(self, name: str, rows: Any) -> Any:
        for peer in self._peers:
            peer.call("exchange", rows[peer.rows])
            self._note(peer.ids, "down", name, rows[peer.rows])
        return rows

    def up(self, name: str, values: Any, run: Callable[[], None]) -> None:
        values[self.boundary] = self.send_up(name, values[self.boundary])
        run()

    def down(self, name: str, values: Any, run: Callable[[], None]) -> None:
        run()
        self.send_down(name, values[self.boundary])

    def total(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        shares = np.array([peer.received(TOTAL) for peer in self._peers])
        their_sums, their_maxima = np.split(shares, [len(sums)], axis=1)
        sums, maxima = sums + their_sums.sum(axis=0), np.maximum(maxima, their_maxima.max(axis=0))
        for peer in self._peers:
            peer.call("exchange", np.concatenate([sums, maxima]))
        for name, theirs, whole in (("sums", their_sums, sums), ("maxima", their_maxima, maxima)):
            self._note([peer.ids[0] for peer in self._peers], "up", name, theirs)
            self._note([()], "total", name, [whole])
        return sums, maxima

    def results(self, name: str) -> Iterator[Any]:
        """One result of each branch's job. Each is fetched when it is needed, to save memory."""
        for peer in self._peers:
            peer.call("take", name)
            yield peer.answer()
