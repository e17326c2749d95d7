"""Schedule catalogue grids, and confirm each verdict with a loop of plain `runpp` calls.

Exits 1 if a grid ends neither feasible nor infeasible, or if the loop disagrees.
"""

import argparse
import copy
import logging
import sys
import time
from collections import defaultdict

import numpy as np
import pandapower as pp
import pandas as pd

import hadmm_pp as hp
from hadmm_pp.io.catalogue import catalogue


def runpp_keeps_limits(net: pp.pandapowerNet, *frames: pd.DataFrame) -> bool:
    """Later frames override earlier ones. This uses nothing of the package."""
    net, cells = copy.deepcopy(net), defaultdict(dict)
    for frame in frames:
        for name, values in frame.items():
            table, *place = name.split(".")
            if table in net:
                cells[table, place[1]][int(place[0])] = values
    tables = {key: pd.DataFrame(columns) for key, columns in cells.items()}
    worst = -np.inf
    for step in range(len(frames[0])):
        for (table, column), values in tables.items():
            net[table].loc[values.columns, column] = values.iloc[step].to_numpy()
        pp.runpp(net, numba=False)
        vm = net.res_bus.vm_pu
        worst = max(
            worst, (vm - net.bus.max_vm_pu).max() / 1e-4, (net.bus.min_vm_pu - vm).max() / 1e-4
        )
        for table in ("line", "trafo", "trafo3w"):
            if len(net[table]):
                over = net[f"res_{table}"].loading_percent - net[table].max_loading_percent
                worst = max(worst, over.max() / 0.1)
    return bool(worst <= 1)


def confirmed(name: str) -> bool:
    started = time.perf_counter()
    result = hp.schedule(hp.load_grid(name))
    seconds = time.perf_counter() - started
    kept = runpp_keeps_limits(result.net, result.profiles, result.setpoints)
    agrees = result.status == ("feasible" if kept else "infeasible")
    size = f"{len(result.net.bus):6} buses {len(result.net.storage):5} batteries"
    effort = f"{result.iterations:5} iterations {seconds:6.1f} s"
    verdict = f"{result.status:13} {'confirmed' if agrees else 'NOT CONFIRMED'}"
    print(f"{name:40} {size} {effort} {verdict}", flush=True)
    return agrees


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: the whole catalogue")
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    verdicts = [confirmed(name) for name in parser.parse_args().names or catalogue().index]
    print(f"{sum(verdicts)} of {len(verdicts)} confirmed")
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
