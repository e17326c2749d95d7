"""Running each measurement in a fresh process, so that its peak memory is its own."""

import faulthandler
import logging
import multiprocessing
import pickle
import resource
import signal
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from benchmarks.cases import Scenario

OUT = Path("out/bench")
Figures = dict[str, Any]


class Crashed(RuntimeError):
    """A measurement died in compiled code. Where is printed above."""


def store(name: str, content: object) -> str:
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.pickle").write_bytes(pickle.dumps(content))
    return name


def stored(name: str) -> Any:
    return pickle.loads((OUT / f"{name}.pickle").read_bytes())


def cap(seconds: float) -> None:
    """End this process after that long, even inside a solver; 0 lifts the cap."""
    signal.setitimer(signal.ITIMER_REAL, seconds)


def best_of(call: Callable[[], Any], budget_s: float = 3.0, least: int = 1) -> tuple[float, Any]:
    """The shortest time of up to five calls that fit the budget, and the last call's result."""
    times: list[float] = []
    while len(times) < least or (len(times) < 5 and sum(times) < budget_s):
        result = None  # so that the last one's memory does not count twice
        started = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - started)
    return min(times), result


def schedule(case: Scenario, **options: Any) -> Any:
    import hadmm_pp as hp

    return hp.schedule(case.net, case.profiles, peak_weight=case.peak_weight, **options)


def _child(pipe: Connection, function: Callable[..., Figures], arguments: tuple[Any, ...]) -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    faulthandler.enable()
    figures = function(*arguments)
    # Linux carries a parent's high-water mark into `ru_maxrss`, but not into this one.
    status = Path("/proc/self/status")
    if status.exists():
        peak_kb = int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    pipe.send(figures | {"peak_mb": round(peak_kb / 1024)})


def isolated(function: Callable[..., Figures], *arguments: Any) -> Figures:
    """The function's figures and peak memory, or the cap on time or memory that ended it."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, function, arguments))
    process.start()
    watched, peak, room = psutil.Process(process.pid), 0, 0.8 * psutil.virtual_memory().available
    while not ours.poll(0.5) and process.is_alive():
        peak = max(peak, watched.memory_info().rss)
        if peak > room:
            process.kill()
    figures = ours.recv() if ours.poll() else None
    process.join()
    if figures:
        return figures
    endings = {-signal.SIGALRM: "time cap", -signal.SIGKILL: "out of memory"}
    if process.exitcode not in endings:
        kind = Crashed if process.exitcode == -signal.SIGSEGV else RuntimeError
        raise kind(f"{function.__name__} failed with exit code {process.exitcode}")
    return {"ended": endings[process.exitcode], "peak_mb": peak >> 20}
