"""Searches against the time of one schedule of the same case, in steps of an hour.

python -m benchmarks.searches
"""

import logging
import time
from functools import partial

import pandapower as pp
import pandas as pd

import hadmm_pp as hp
from benchmarks.cases import scenario
from benchmarks.harness import best_of


def _hourly(size: str, days: str | None = None) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    case = scenario(size, days)
    return case.net, case.profiles.resample("h").mean()


def hosting(name: str, net: pp.pandapowerNet, profiles: pd.DataFrame, target: str = "") -> None:
    plain_s, _ = best_of(partial(hp.schedule, net, profiles), least=4)
    started = time.perf_counter()
    found = hp.hosting(net, profiles)
    seconds = time.perf_counter() - started
    print(
        f"hosting on {name}: {seconds:.1f} s, as long as {seconds / plain_s:.0f} schedules of "
        f"{plain_s:.2f} s{target}. Multiples of the PV: {found.pv.multiple.round(3).tolist()}, "
        f"of the batteries: {found.battery_multiple:.3f}"
    )


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    hosting("a day of LV-rural3", *_hourly("120"), " (target: at most 80)")
    hosting("ten days of LV-rural1", *_hourly("15", "2016-05-16..2016-05-25"))


if __name__ == "__main__":
    main()
