"""A plan for a year against scheduling each of its days, and reinforcement against enumeration.

python -m benchmarks.planning [GRID PROFILES]

The plan is for the grid with its batteries out of service, and the schedules are with them. The
default is a year of LV-rural1 in steps of an hour.
"""

import copy
import logging
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import hadmm_pp as hp
from benchmarks.exhaustive import least_yearly_eur, small_grid
from hadmm_pp.io.scenario import complete

SEEDS = 10


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    result = call()
    return time.process_time() - started, result


def _year() -> tuple[pp.pandapowerNet, pd.DataFrame]:
    if len(sys.argv) > 1:
        return complete(hp.load_grid(sys.argv[1]), sys.argv[2], day="all")
    net, profiles = complete(hp.load_grid("1-LV-rural1--2-sw"), day="all")
    net.pop("profiles")
    return net, profiles.resample("h").mean()


def speed() -> None:
    net, profiles = _year()
    days, bare = [day for _, day in profiles.groupby(profiles.index.date)], copy.deepcopy(net)
    bare.storage["in_service"] = False
    hp.schedule(net, days[len(days) // 2], curtail=True)  # loads kernels
    days_s, _ = _timed(lambda: [hp.schedule(net, day).status for day in days])
    plan_s, plan = _timed(lambda: hp.plan(bare, profiles, day="all"))
    print(plan)
    print(
        f"plan: {plan_s:.1f} s; schedule on each of {len(days)} days: {days_s:.1f} s; "
        f"{plan_s / days_s:.2f} times as long (target: at most 3)"
    )


def optimality() -> None:
    for ring in (False, True):
        ratios = []
        for seed in range(SEEDS):
            net, profiles = small_grid(seed, 4, ring)
            if least_eur := least_yearly_eur(net, profiles):
                plan = hp.plan(net, profiles, remedies="reinforcement")
                ratios.append(plan.remedies.yearly_eur.iloc[0] / least_eur)
        print(
            f"{len(ratios)} {'meshed' if ring else 'radial'} grids: reinforcement costs "
            f"{np.min(ratios):.3f} to {np.max(ratios):.3f} times the least (target: at most 1.05)"
        )


if __name__ == "__main__":
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    speed()
    optimality()
