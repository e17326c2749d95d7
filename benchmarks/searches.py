"""Searches against the time of one schedule of the same case.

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


def further_storage() -> None:
    """For a month in quarter hours, with batteries that are a tenth the size."""
    case = scenario("15", "2016-05-01..2016-05-30")
    case.net.storage["scaling"] = 0.1
    plain_s, result = best_of(partial(hp.schedule, case.net, case.profiles))
    started = time.perf_counter()
    batteries = result.extra_storage
    seconds = time.perf_counter() - started
    print(
        f"extra_storage for a month of LV-rural1: {seconds:.1f} s, as long as "
        f"{seconds / plain_s:.1f} schedules of {plain_s:.2f} s. "
        f"{1e3 * batteries.max_e_mwh.sum():.0f} kWh at {len(batteries)} sites"
    )


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    hosting("24 hourly steps of LV-rural3", *_hourly("120"), " (target: at most 80)")
    hosting("ten such days of LV-rural1", *_hourly("15", "2016-05-16..2016-05-25"))
    further_storage()


if __name__ == "__main__":
    main()
