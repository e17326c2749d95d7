"""Two single-threaded workers against one thread, on copies of the MVLV grid.

    python -m benchmarks.workers [COPIES]

Each has a fresh process, in which the fastest of three `schedule` calls counts. The workers are
started beforehand, and a peak of memory is that of the calling process alone.
"""

import argparse
import math
import os
from typing import Any

from benchmarks.cases import copies, scenario
from benchmarks.harness import Figures, best_of, isolated, schedule, store, stored
from hadmm_pp.cluster import spread
from hadmm_pp.cluster.connection import connected
from hadmm_pp.paper import MessageLog


def timed(name: str, count: int | None) -> Figures:
    case, options = stored(name), dict[str, Any]()
    with connected(count, None, spread.__name__) as workers:
        if workers:
            workers.living(math.inf)
            options["scheduler"] = workers.client
        seconds, result = best_of(lambda: schedule(case, **options), least=3)
    figures = {"seconds": seconds, "status": result.status, "iterations": result.iterations}
    figures["on_workers"] = bool(count) and "no_subtrees" not in [n.code for n in result.notes]
    setpoints = result.setpoints
    del result  # so that storing them does not count as the run's memory
    store(f"{name}-setpoints-{count}", setpoints)
    return figures


def traffic() -> Figures:
    """What the caller and the workers exchange for one copy. It compiles the kernels too."""
    log = MessageLog(values=False)
    result = schedule(stored("5000"), workers=2, log=log)
    sent = [message for message in log if message.direction != "total"]
    return {
        "attachments": sum(message.name == "admittance" for message in sent),
        "iterations": result.iterations,
        "megabytes": 8e-6 * sum(message.size for message in sent),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("copies", nargs="?", type=int, default=10)
    count = parser.parse_args().copies
    os.environ.update(NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    one = scenario("5000")
    store("5000", one)
    name = store(f"5000x{count}", copies(one, count))
    print("one copy on two workers:", isolated(traffic))
    alone, shared = (isolated(timed, name, workers) for workers in (None, 2))
    print(f"{count} copies, one thread: {alone}\n{count} copies, two workers: {shared}")
    if "ended" in alone | shared:
        return
    here, there = (stored(f"{name}-setpoints-{workers}").to_numpy() for workers in (None, 2))
    print(f"times faster: {alone['seconds'] / shared['seconds']:.2f} (target: above 1)")
    print(f"share of the memory: {shared['peak_mb'] / alone['peak_mb']:.2f}")
    print(f"largest difference: {abs(here - there).max():.1e} MW (target: at most 1e-6)")


if __name__ == "__main__":
    main()
