"""The caller's side of the AC loop on a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.distributed.gathering import Check, gathered
from hadmm_pp.engine.distributed.part import CasePart, on_worker
from hadmm_pp.engine.distributed.pieces import Pieces
from hadmm_pp.engine.scp import Progress
from hadmm_pp.engine.search import Outcome, Task, search
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.notes import collect, note, repeat
from hadmm_pp.solve.cluster.dask import DaskWorkers, connected
from hadmm_pp.solve.cluster.local import LocalWorkers
from hadmm_pp.solve.cluster.trunk import Trunk
from hadmm_pp.solve.cluster.workers import ClusterError, WorkerLost, Workers, check_cluster
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sweep.solver import Sweep

if TYPE_CHECKING:
    from distributed import Client


_MOST_RECOVERIES = 3


@contextmanager
def workers_for(count: int | None, scheduler: "str | Client | None") -> Iterator[Workers | None]:
    """That many new processes on this machine, a Dask cluster's workers, or none."""
    check_cluster(count, scheduler)
    if count:
        with LocalWorkers(count, on_worker.__module__) as workers:
            yield workers
    else:
        with connected(None, scheduler) as client:
            yield DaskWorkers(client) if client else None


class Distributed(Sweep):
    """Makes `ac_loop` run on a cluster. It is a plain `Sweep` for a case that cannot be split.

    Args:
        communicator: For that solver.
        log: Gets the messages between the trunk and the workers.
    """

    def __init__(
        self, workers: Workers, communicator: Communicator | None, log: MessageLog | None
    ) -> None:
        super().__init__(communicator)
        self._workers, self._log = workers, log

    def spread(
        self, case: Case, task: Task, started: float | None, progress: Progress | None, check: Check
    ) -> Outcome | None:
        """What one process would find, even if workers die. None if they cannot help."""
        if cause := case.network.circuit.needs_runpp:
            _not_split(f"the power flow of a net with {cause} cannot be split among workers")
            return None
        for _ in range(_MOST_RECOVERIES + 1):
            workers = self._workers.living()
            pieces = Pieces(case, task, len(workers))
            if not pieces.branches:
                _not_split("the grid has no radial subtree worth a worker")
                return None
            try:
                return self._run(pieces, workers, started, progress, check)
            except WorkerLost as error:
                note("worker_lost", f"{error}, so the AC loop starts again")
        raise ClusterError(f"{_MOST_RECOVERIES + 1} workers have died: check their memory and logs")

    def _run(
        self,
        pieces: Pieces,
        workers: list[str],
        started: float | None,
        progress: Progress | None,
        check: Check,
    ) -> Outcome | None:
        own = pieces.piece(pieces.trunk)
        with Trunk(self._workers, own.network.attachments, self._log) as trunk:
            for part, worker in zip(pieces.branches, workers, strict=False):
                piece, ids = pieces.piece(part), [] if self._log is None else pieces.ids(part)
                job = partial(on_worker, piece)
                trunk.start(worker, job, piece.network.attachments, pieces.rows(part), ids or [()])
                del piece, job
            try:
                with collect(quiet=True) as notes:
                    found = search(CasePart(own, trunk), own.task, Sweep(trunk), started, progress)
            except PowerFlowError:
                _not_split("the power flow by subtrees does not converge at the start")
                return None
            del pieces.case.network.reduced  # it is large, and made again if it is asked for
            placed = [pieces.placed[part] for part in (*pieces.branches, pieces.trunk)]
            outcome = gathered(pieces.case, pieces.task, found, placed, trunk.results, check)
        repeat(notes)
        return outcome


def _not_split(reason: str) -> None:
    note("no_subtrees", f"{reason}, so the schedule is made in this process")
