"""The whole command with its report: its first run, and a warm one against importing pandapower.

python -m benchmarks.command [first] [120] [5000]

A first run may take 3 times a later one. The target for a warm one is 2.5 times that import. For
5,125 batteries, twice `schedule` is added.
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import pandapower as pp

from benchmarks.cases import scenario
from benchmarks.harness import OUT, schedule
from hadmm_pp.io.tabular.tables import write_csv

_ROUNDS = 2
_MAIN = ("-c", "from hadmm_pp.cli import main; main()")
_SMALL = {
    "case33bw": ("case33bw",),
    "demo": ("1-LV-rural1--2-sw", "--day", "2016-05-20", "--max-vm-pu", "1.05"),
}
# For each size: what the command is held against, and the weights of `schedule` and the import.
_TARGETS = {"120": ("2.5 x import", 0, 2.5), "5000": ("2 x schedule + 2.5 x import", 2, 2.5)}


def _process(*arguments: object) -> Callable[..., object]:
    command = [sys.executable, *map(str, arguments)]
    return partial(subprocess.run, command, check=True, capture_output=True)


def _best_seconds(
    calls: dict[str, Callable[[], object]], rounds: int = _ROUNDS
) -> dict[str, float]:
    """The calls take turns, so that all meet the same load. A first round fills every cache."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(1 + rounds):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - started)
    return {name: min(own[1:]) for name, own in times.items()}


def first_run(name: str) -> dict[str, object]:
    """With neither kernels nor SimBench's grid in a cache, against a run with all compiled."""
    later = _process(*_MAIN, "run", *_SMALL[name], "--out", OUT / f"command_{name}")

    def first() -> None:
        with tempfile.TemporaryDirectory() as empty:
            caches = dict.fromkeys(("NUMBA_CACHE_DIR", "HADMM_PP_CACHE_DIR"), empty)
            later(env=os.environ | caches | {"HADMM_PP_ALWAYS_COMPILE": "0"})

    times = _best_seconds({"first_s": first, "later_s": later}, rounds=1)
    times["ratio"] = times["first_s"] / times["later_s"]
    return {"case": name, "target": 3, **{key: round(value, 2) for key, value in times.items()}}


def measure(size: str) -> dict[str, object]:
    case, folder = scenario(size), OUT / f"command_{size}"
    folder.mkdir(parents=True, exist_ok=True)
    pp.to_json(case.net, str(folder / "net.json"))
    write_csv(case.profiles, folder / "day.csv")
    command = _process(
        *(*_MAIN, "run", folder / "net.json"),
        *("--profiles", folder / "day.csv", "--peak-weight", case.peak_weight),
        *("--out", folder / "out"),
    )
    times = _best_seconds(
        {
            "command_s": command,
            "import_s": _process("-c", "import pandapower"),
            "schedule_s": partial(schedule, case),
        }
    )
    target, schedules, imports = _TARGETS[size]
    target_s = schedules * times["schedule_s"] + imports * times["import_s"]
    times["share_of_target"] = times["command_s"] / target_s
    rounded = {name: round(value, 2) for name, value in times.items()}
    return {"batteries": len(case.net.storage), "target": target, **rounded}


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    rows = []
    OUT.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[1:] or ("first", *_TARGETS):
        for row in map(first_run, _SMALL) if part == "first" else [measure(part)]:
            rows.append(row)
            print(row, flush=True)
    (OUT / "command.json").write_text(json.dumps(rows, indent=2), encoding="utf-8")


if __name__ == "__main__":
    main()
