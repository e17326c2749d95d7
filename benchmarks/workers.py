"""Two single-threaded workers against one thread, on copies of the MVLV grid.

    python -m benchmarks.workers [COPIES]

Each measurement has a fresh process, and the fastest of three counts. A time is that of the whole
`schedule` call, with the start and the end of the workers, and a peak of memory is that of the
calling process alone. What the machine allows at best is shown by two processes that each schedule
half of the copies at the same time, and share nothing.
"""

import argparse
import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.cases import copies, scenario
from benchmarks.harness import Figures, isolated, schedule, store, stored
from hadmm_pp.paper import MessageLog


def timed(name: str, options: dict[str, Any]) -> Figures:
    case, started = stored(name), time.perf_counter()
    result = schedule(case, **options)
    seconds = time.perf_counter() - started
    figures = {"seconds": seconds, "status": result.status, "iterations": result.iterations}
    figures["spread"] = not any(text.code == "no_subtrees" for text in result.notes)
    setpoints = result.setpoints
    del result  # so that storing them does not count as the run's memory
    store(f"{name}-setpoints-{len(options)}", setpoints)
    return figures


def side_by_side(*names: str) -> float:
    """The seconds of the slowest of these cases, each in a process of its own."""
    with ThreadPoolExecutor(len(names)) as pool:
        runs = pool.map(lambda name: isolated(timed, name, {}), names)
        return max(run.get("seconds", float("inf")) for run in runs)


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
    isolated(timed, "5000", {})  # compiles the kernels that only one process uses
    halves = [store(f"half{k}", copies(one, max(1, (count + k) // 2))) for k in (0, 1)]
    runs, apart = [], []
    for _ in range(3):
        runs += [isolated(timed, name, options) for options in ({}, {"workers": 2})]
        apart.append(side_by_side(*halves))
    alone, spread = (min(runs[k::2], key=lambda run: run.get("seconds", 0)) for k in (0, 1))
    print(f"{count} copies, one thread: {alone}\n{count} copies, two workers: {spread}")
    if "ended" in alone | spread:
        return
    here, there = (stored(f"{name}-setpoints-{k}").to_numpy() for k in (0, 1))
    print(f"times faster: {alone['seconds'] / spread['seconds']:.2f} (target: at least 1.4)")
    print(f"two halves side by side: {min(apart):.1f} s, {alone['seconds'] / min(apart):.2f} times")
    print(f"share of the memory: {spread['peak_mb'] / alone['peak_mb']:.2f} (target: under 0.5)")
    print(f"largest difference: {abs(here - there).max():.1e} MW (target: at most 1e-6)")


if __name__ == "__main__":
    main()
