"""Cases whose limits can barely be kept, or not at all, and the cost of each term of the bills.

python -m benchmarks.hard [feeders] [rows] [large] [--feeders 1000] [--ipopt 40]
"""

import argparse
import copy
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import hadmm_pp as hp
from benchmarks.cases import Scenario, scenario
from benchmarks.exact import finds_schedule
from benchmarks.feeders import feeder
from benchmarks.harness import best_of, schedule

Row = tuple[str, Any, Any, dict[str, Any]]


def hard_rows() -> Iterator[Row]:
    """A name, a net, its profiles and options."""
    rural3 = scenario("120")
    given = rural3.net, rural3.profiles
    yield "LV-rural3", *given, {"peak_weight": 10.0}
    yield "LV-rural3 at 1.045 pu", *given, {"peak_weight": 10.0, "max_vm_pu": 1.045}
    yield "LV-rural3 at 50 %", *given, {"peak_weight": 10.0, "max_loading_percent": 50.0}
    yield "LV-rural3, curtailed at 1.04 pu", *given, {"max_vm_pu": 1.04, "curtail": True}
    yield "MV-rural on 25 July", hp.load_grid("1-MV-rural--2-sw"), None, {"day": "2016-07-25"}


def feeders(count: int, checked: int) -> None:
    """Ipopt tries the first `checked` of those that are called infeasible."""
    rows = {}
    for seed in range(count):
        net, profiles, options = feeder(seed)
        result = hp.schedule(net, profiles, **options)
        tried = result.status == "infeasible" and (checked := checked - 1) >= 0
        rows[seed] = (
            result.termination,
            result.iterations,
            tried,
            tried and finds_schedule(result.case),
        )
        if result.status == "not_converged" or rows[seed][3] or result.iterations > 1000:
            print(f"seed {seed}: {rows[seed]}", flush=True)
    table = pd.DataFrame(rows.values(), columns=["termination", "iterations", "tried", "refuted"])
    print(table.termination.value_counts().to_string())
    print(f"iterations: {table.iterations.quantile([0.5, 0.95, 0.99, 1]).round().to_dict()}")
    print(f"within 300 iterations: {100 * (table.iterations <= 300).mean():.1f} %")
    print(f"Ipopt refutes {table.refuted.sum()} of {table.tried.sum()} infeasible verdicts")


def rows() -> None:
    for name, net, profiles, options in hard_rows():
        result = hp.schedule(net, profiles, **options)
        costs = f"{result.objective_eur:.0f} EUR against {result.before.objective_eur:.0f} idle"
        print(f"{name}: {result.status} in {result.iterations} iterations, {costs}", flush=True)


def with_tariffs(plain: Scenario) -> Scenario:
    """A dynamic tariff at every second bus, wear, and limits at the LV meters."""
    net, hour = copy.deepcopy(plain.net), np.arange(len(plain.profiles)) / 4
    spot = 90 - 60 * np.cos((hour - 13) * np.pi / 12) * (abs(hour - 13) < 6) + 2 * hour
    profiles = plain.profiles.assign(
        **{"price.dynamic.buy": spot + 180, "price.dynamic.sell": spot}
    )
    net.bus["tariff"] = np.where(net.bus.index % 2, "dynamic", None)
    net.storage["wear_eur_per_mwh"] = 30.0
    for table, column, share in (("load", "max_import_mw", 1.0), ("sgen", "max_export_mw", 0.9)):
        peaks = profiles[[f"{table}.{index}.p_mw" for index in net[table].index]].max().to_numpy()
        peak_mw = pd.Series(peaks).groupby(net[table].bus.to_numpy()).sum()
        net.bus[column] = (0.004 + share * peak_mw).reindex(net.storage.bus)
    return Scenario(net, profiles, plain.peak_weight)


def large() -> None:
    plain = scenario("5000")
    priced = with_tariffs(plain)
    schedule(scenario("15"), loss_price=100.0, demand_charge=100.0)  # loads the compiled kernels
    runs: list[tuple[str, Scenario, dict[str, Any]]] = [("at its own 1.08 pu", plain, {})]
    runs += [(f"at {pu} pu", plain, {"max_vm_pu": pu}) for pu in (1.076, 1.075, 1.07)]
    runs.append(("with tariffs, connection limits and wear", priced, {}))
    runs.append(("with every term", priced, {"demand_charge": 300.0, "loss_price": 100.0}))
    first = 0.0
    for name, case, options in runs:
        seconds, result = best_of(lambda c=case, o=options: schedule(c, **o), budget_s=6)
        first = first or seconds
        work = f"{result.iterations} iterations, {len(result.rounds)} rounds"
        print(
            f"{name}: {result.status}, {work}, {seconds:.1f} s, {seconds / first:.2f} times",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["rows", "large", "feeders"])
    parser.add_argument("--feeders", type=int, default=1000)
    parser.add_argument("--ipopt", type=int, default=40)
    given = parser.parse_args()
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    parts = {"rows": rows, "large": large, "feeders": lambda: feeders(given.feeders, given.ipopt)}
    for name in given.parts:
        parts[name]()


if __name__ == "__main__":
    main()
