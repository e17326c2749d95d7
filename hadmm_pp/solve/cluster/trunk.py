"""The caller's side: it holds the trunk, and exchanges messages with a `Branch` on each worker."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.solve.cluster.branch import TOTAL, Branch, Job, Messages
from hadmm_pp.solve.cluster.workers import Actor, Workers
from hadmm_pp.solve.communicator import PartCommunicator, write_down


@dataclass
class _Peer:
    """A branch. `rows` are its attachments among the trunk's, and `ids` name them in the log."""

    actor: Actor
    rows: Ints
    ids: list[tuple[int, ...]]
    mail: Messages = field(default_factory=list)

    def collect(self) -> None:
        if isinstance(sent := self.actor.answer(), Exception):
            raise sent
        self.mail += sent or []

    def send(self, reply: Any) -> None:
        self.collect()
        self.actor.call("exchange", reply)

    def received(self, name: str) -> Any:
        self.collect()
        return self.mail.pop([each for each, _ in self.mail].index(name))[1]


class Trunk(PartCommunicator):
    """Use it as a context manager, which ends the branches' jobs."""

    def __init__(self, workers: Workers, nodes: Ints, log: MessageLog | None = None) -> None:
        self._workers, self.boundary, self._log = workers, nodes, log
        self._peers: list[_Peer] = []

    def __enter__(self) -> "Trunk":
        return self

    def __exit__(self, *_: object) -> None:
        for peer in self._peers:
            peer.actor.release()

    def start(
        self, worker: str, job: Job, nodes: Ints, rows: Ints, ids: list[tuple[int, ...]]
    ) -> None:
        """Begin a branch's job. Its `boundary` are copies of these `rows` of the trunk's."""
        self._peers.append(peer := _Peer(self._workers.actor(Branch, worker), rows, ids))
        peer.actor.call("start", job, nodes)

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
            peer.send(rows[peer.rows])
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
            peer.send(np.concatenate([sums, maxima]))
        for name, theirs, found in (("sums", their_sums, sums), ("maxima", their_maxima, maxima)):
            self._note([peer.ids[0] for peer in self._peers], "up", name, theirs)
            self._note([()], "total", name, [found])
        return sums, maxima

    def results(self, name: str, steps: Ints | None) -> Iterator[Any]:
        """One result of each branch's job. Each is fetched when it is needed, to save memory."""
        for peer in self._peers:
            peer.collect()
            peer.actor.call("take", name, steps)
            yield peer.actor.answer()
