"""A summer week of SimBench LV-rural1: warm against cold re-plans, and closed against open loop.

    python benchmarks/replan.py [--week 2016-07-25] [--seeds 3] [--peak-weight 10]

The data is by the SimBench project (https://simbench.de), under the Open Database License.
"""

import argparse
from datetime import date, timedelta

import numpy as np
import pandas as pd

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect
from hadmm_pp.mpc.forecasts import Forecaster
from hadmm_pp.mpc.planner import Planner
from hadmm_pp.mpc.policy import Policy
from hadmm_pp.study.simulation import run_loop

PV_ERROR = 0.2


def warm_and_cold(truth: Case, pv_error: float) -> dict[str, float]:
    """Mean iterations and milliseconds for the same windows, from the same state."""
    policy, series = Policy(), truth.fleet.series
    forecast = Forecaster(truth, "perfect", pv_error, 0.0).frame(
        policy.correlation(series.hours), 0
    )
    expected = truth.with_profiles(forecast)
    warm = Planner(expected, policy)
    energy, rows = warm.start_energy, []
    for step in range(len(series.time)):
        measured = {key: values[:, step] for key, values in series.cells.items()}
        decision = warm.decide(step, energy, measured)
        if step:
            pair = (
                decision.attempt,
                Planner(expected, policy).decide(step, energy, measured).attempt,
            )
            rows.append([figure for a in pair if a for figure in (a.iterations, 1e3 * a.seconds)])
        energy = decision.energy
    figures = dict(zip(["warm", "warm_ms", "cold", "cold_ms"], np.mean(rows, axis=0), strict=True))
    return figures | {"ratio": figures["warm"] / figures["cold"]}


def violations(truth: Case, policy: Policy, pv_error: float, seed: int) -> tuple[int, float]:
    """The pairs of a limit and a step at which it is violated, and the objective."""
    dispatch, _ = run_loop(truth, Forecaster(truth, "perfect", pv_error, 0.0), policy, seed)
    violated = ~(truth.flows(dispatch).violation <= TOLERANCE)
    return int(violated.sum()), truth.objective_eur(dispatch)


def closed_and_open(truth: Case, seeds: int) -> pd.DataFrame:
    perfect, perfect_eur = violations(truth, Policy(), 0.0, 0)
    idle = (truth.flows(truth.fleet.idle).violation > TOLERANCE).sum()
    print(
        f"violations: {idle} when idle, {perfect} with a perfect forecast ({perfect_eur:.2f} EUR)"
    )
    rows = [
        (
            *violations(truth, Policy(open_loop=True), PV_ERROR, seed),
            *violations(truth, Policy(), PV_ERROR, seed),
        )
        for seed in range(seeds)
    ]
    table = pd.DataFrame(rows, columns=["open", "open_eur", "closed", "closed_eur"])
    table.loc["sum"] = table.sum()
    table["removed_percent"] = 100 * (table.open - table.closed) / (table.open - perfect)
    return table.rename_axis("seed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--week", type=date.fromisoformat, default=date(2016, 7, 25))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peak-weight", type=float, default=10.0)
    given = parser.parse_args()
    options = {
        "day": f"{given.week}..{given.week + timedelta(6)}",
        "peak_weight": given.peak_weight,
    }
    with collect(quiet=True):
        truth = Case.of(hp.load_grid("1-LV-rural1--2-sw"), None, options)
        replans = {error: warm_and_cold(truth, error) for error in (0.0, PV_ERROR)}
        print(pd.DataFrame(replans).T.rename_axis("pv_error").round(2), flush=True)
        if given.seeds:
            print(closed_and_open(truth, given.seeds).round(2).to_string())


if __name__ == "__main__":
    main()
