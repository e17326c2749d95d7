"""The whole command, warm and with its report, against importing pandapower.

The target is twice that import for 118 batteries, and twice `schedule` plus the import for 5,125.
"""

import json
import logging
import subprocess
import sys
from functools import partial

import pandapower as pp

from benchmarks.cases import scenario
from benchmarks.harness import OUT, best_of, schedule
from hadmm_pp.io.tabular.tables import write_csv


def _seconds(*arguments: object) -> float:
    """The best of three new processes, after one that fills every cache."""
    command = [sys.executable, *map(str, arguments)]
    run = partial(subprocess.run, command, check=True, capture_output=True)
    run()
    return best_of(run, least=3)[0]


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    rows = []
    for size in sys.argv[1:] or ("120", "5000"):
        case, folder = scenario(size), OUT / f"command_{size}"
        folder.mkdir(parents=True, exist_ok=True)
        pp.to_json(case.net, str(folder / "net.json"))
        write_csv(case.profiles, folder / "day.csv")
        command_s = _seconds(
            *("-c", "from hadmm_pp.cli import main; main()", "run", folder / "net.json"),
            *("--profiles", folder / "day.csv", "--peak-weight", case.peak_weight),
            *("--out", folder / "out"),
        )
        import_s = _seconds("-c", "import pandapower")
        schedule_s = best_of(partial(schedule, case), least=2)[0]
        target_s = 2 * import_s if size == "120" else 2 * schedule_s + import_s
        times = {"command_s": command_s, "import_s": import_s, "schedule_s": schedule_s}
        times["share_of_target"] = command_s / target_s
        rounded = {name: round(value, 2) for name, value in times.items()}
        rows.append({"batteries": len(case.net.storage)} | rounded)
        print(rows[-1], flush=True)
    (OUT / "command.json").write_text(json.dumps(rows, indent=2), encoding="utf-8")


if __name__ == "__main__":
    main()
