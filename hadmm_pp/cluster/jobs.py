"""Independent jobs, such as days, shared among workers."""

import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any, NamedTuple, TypeVar

from hadmm_pp.cluster.workers import (
    MOST_LOSSES,
    POLL_S,
    ClusterError,
    WorkerLost,
    Workers,
    is_lost,
)
from hadmm_pp.model import clock
from hadmm_pp.model.notes import note

_Job = TypeVar("_Job")
_Output = TypeVar("_Output")


class _Attempt(NamedTuple):
    job: Any
    worker: str
    deadline: float


def shared_out(
    function: Callable[[_Job], _Output],
    waiting: deque[_Job],
    workers: Workers | None,
    time_limit_s: float | None,
) -> Iterator[tuple[_Job, _Output]]:
    """Each job with the function's output, as it finishes. The caller may add jobs meanwhile.

    A job whose worker is lost starts again on another, and its `str` names it in the note. If no
    worker is ready in time, it is done in this process. `time_limit_s` is that of one job.
    """
    running, losses = dict[Future[_Output], _Attempt](), Counter[str]()
    try:
        while waiting or running:
            deadline = clock.deadline(time_limit_s)
            if not workers or not (running or workers.living(deadline)):
                job = waiting.popleft()
                yield job, function(job)
                continue
            threads = workers.answering(min([deadline, *(a.deadline for a in running.values())]))
            finished = []
            for output, (job, worker, _) in list(running.items()):
                if output.done() and not is_lost(output):
                    finished.append((running.pop(output).job, output))
                elif output.done() or worker not in threads:
                    output.cancel()
                    waiting.appendleft(running.pop(output).job)
                    losses[str(job)] += 1
                    if losses[str(job)] > MOST_LOSSES:
                        raise ClusterError(f"{job} keeps losing its worker: check their memory")
                    note("worker_lost", f"{WorkerLost(worker)}, so {job} starts again")
            free = Counter(threads) - Counter(attempt.worker for attempt in running.values())
            for worker in list(free.elements())[: len(waiting)]:
                job = waiting.popleft()
                call = partial(function, job)  # Dask would search an argument for its own futures
                with warnings.catch_warnings():  # a job carries its input, so that it can restart
                    warnings.filterwarnings("ignore", "Sending large graph")
                    output = workers.fetching(
                        workers.client.submit(call, workers=[worker], pure=False)
                    )
                running[output] = _Attempt(job, worker, clock.deadline(time_limit_s))
            for job, output in finished:
                yield job, output.result()
            if not finished:
                wait(running, POLL_S, FIRST_COMPLETED)
    finally:
        for output in running:
            output.cancel()
