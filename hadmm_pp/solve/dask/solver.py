"""`sweep` on a Dask cluster: subtrees on workers, and the trunk in this process.

Every part runs the same solver in step with the others. Only the communicator differs: an
iteration is one round trip, with one message each way for each trunk node that a worker's subtrees
hang from. Prosumers' data travel once, the linear grid and the setpoints once an AC round.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Problem, Solution, Stop
from hadmm_pp.solve.communicator import ByNode, Communicator
from hadmm_pp.solve.dask.cluster import ClusterError, WorkerLost, living_workers, results_of
from hadmm_pp.solve.dask.partition import joined, partition
from hadmm_pp.solve.dask.worker import Branch
from hadmm_pp.solve.sweep.solver import Sweep

if TYPE_CHECKING:
    from distributed import Client, Future

_MOST_RECOVERIES = 3


@dataclass
class Traffic:
    """What iterations and checks have sent, in both directions and to all workers together."""

    round_trips: int = 0
    bytes: int = 0


class _TrunkCommunicator(Communicator):
    """`hangs_from[i]` are the trunk's nodes at which the part on `workers[i]` is attached."""

    def __init__(
        self, client: "Client", workers: list[str], hangs_from: list[Any], traffic: Traffic
    ) -> None:
        self._client, self._workers, self._hangs_from, self._traffic = (
            client,
            workers,
            hangs_from,
            traffic,
        )
        self._branches = [client.submit(Branch, workers=[w], pure=False) for w in workers]
        self._mail: list[deque[Any]] = [deque() for _ in workers]
        self._running: list[Future] = []
        self.boundary = np.concatenate([self.boundary, *hangs_from])

    def call(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> None:
        """Start a method of every branch. The trunk works on while they run."""
        self._collect()
        self._running = [
            self._client.submit(method, branch, *own, workers=[worker], pure=False)
            for branch, own, worker in zip(self._branches, arguments, self._workers, strict=True)
        ]

    def _collect(self) -> None:
        if running := self._running:
            self._running = []
            for mail, sent in zip(
                self._mail, results_of(self._client, running, self._workers), strict=True
            ):
                mail.extend(sent or ())

    def receive(self) -> list[Any]:
        """Every branch's next message."""
        self._collect()
        messages = [mail.popleft() for mail in self._mail]
        self._traffic.bytes += sum(getattr(message, "nbytes", 0) for message in messages)
        return messages

    def _reply(self, replies: list[Floats]) -> None:
        self._traffic.round_trips += 1
        self._traffic.bytes += sum(reply.nbytes for reply in replies)
        self.call(Branch.resume, [(reply,) for reply in replies])

    def up(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        for nodes, message in zip(self._hangs_from, self.receive(), strict=True):
            values[nodes] += message
        run()

    def down(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        run()
        self._reply([values[nodes] for nodes in self._hangs_from])

    def total(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        parts = np.array([np.concatenate([sums, maxima]), *self.receive()])
        sums, maxima = parts[:, : len(sums)].sum(axis=0), parts[:, len(sums) :].max(axis=0)
        self._reply([np.concatenate([sums, maxima])] * len(self._workers))
        return sums, maxima

    def abandon(self) -> None:
        """End the solves that still wait for a reply."""
        with suppress(ClusterError, OSError):
            alive = living_workers(self._client)
            kept = {w: b for w, b in zip(self._workers, self._branches, strict=True) if w in alive}
            ending = [
                self._client.submit(Branch.abandon, b, workers=[w], pure=False)
                for w, b in kept.items()
            ]
            results_of(self._client, ending, list(kept))


class DistributedSweep:
    """Gives the solution of `Sweep`. If a worker dies, the solve starts again on the others."""

    def __init__(self, client: "Client") -> None:
        self._client, self.traffic = client, Traffic()
        self._communicator: _TrunkCommunicator | None = None
        self._losses = 0

    def _spread(self, problem: Problem) -> _TrunkCommunicator:
        workers = living_workers(self._client)
        trunk, *branches = self.parts = partition(problem, len(workers))
        if not branches:
            note(
                "no_subtrees",
                "the grid has no radial subtree worth a worker, so it is solved in this process",
            )
        hangs_from = [np.searchsorted(trunk.nodes, part.hangs_from) for part in branches]
        communicator = _TrunkCommunicator(
            self._client, workers[: len(branches)], hangs_from, self.traffic
        )
        self._trunk = Sweep(communicator)
        self._market: Market | None = None
        return communicator

    def _solve(self, communicator: _TrunkCommunicator, problem: Problem, stop: Stop) -> Solution:
        trunk, *branches = self.parts
        sent, self._market = problem.market is self._market, problem.market
        # Clocks differ between machines. The trunk tells the others when time is up.
        remote = replace(stop, deadline=math.inf, report=None)
        starts = [
            (
                None if sent else part.market(problem.market),
                part.grid(problem.grid),
                problem.penalty,
                remote,
            )
            for part in branches
        ]
        communicator.call(_start, [(_Parcel(start),) for start in starts])
        own = Problem(trunk.market(problem.market), trunk.grid(problem.grid), problem.penalty)
        solution = self._trunk.solve(own, stop)
        return joined(problem, self.parts, [solution, *communicator.receive()])

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        while True:
            communicator = self._communicator = self._communicator or self._spread(problem)
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    return self._solve(communicator, problem, stop)
            except BaseException as error:
                self._communicator = None
                if not isinstance(error, ClusterError) or isinstance(error, WorkerLost):
                    communicator.abandon()
                if not isinstance(error, WorkerLost):
                    raise
                self._losses += 1
                if self._losses > _MOST_RECOVERIES:
                    raise ClusterError(
                        f"{self._losses} workers have died: check their memory and logs"
                    ) from error
                note(
                    "worker_lost",
                    f"{error}, so this AC round starts again on the workers that remain",
                )


class _Parcel:
    """Arguments that Dask sends as they are, without searching them for futures."""

    def __init__(self, content: tuple[Any, ...]) -> None:
        self.content = content


def _start(branch: Branch, parcel: _Parcel) -> list[Any]:
    return branch.start(*parcel.content)
