"""Monte Carlo over forecast errors: how often limits are violated, and what a margin costs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Unpack

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.engine.connections import connection_violation
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import public, whole_number
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import Note, collect, note
from hadmm_pp.model.options import ControlOptions
from hadmm_pp.mpc.forecasts import Forecaster
from hadmm_pp.mpc.policy import Policy
from hadmm_pp.study.horizon import with_vehicles_settled
from hadmm_pp.study.simulation import Progress, run_loop

_SETTING = ["loop", "margin_pu", "margin_percent"]


@dataclass(frozen=True, repr=False, eq=False)
class Risk:
    """A Monte Carlo study. Tables have a row for each `(loop, margin_pu, margin_percent)`.

    Attributes:
        by_bus: The share of runs in which a bus leaves its voltage band at some step.
        by_branch: Likewise for the loading of each `(element, index)`.
        runs: A row for each run besides: `objective_eur`, `violating_steps`, `failed_windows`.
        notes: The assumptions that were made.
    """

    by_bus: pd.DataFrame
    by_branch: pd.DataFrame
    runs: pd.DataFrame
    notes: list[Note]

    @property
    def summary(self) -> pd.DataFrame:
        """Means over the runs, with the `probability` of any violation in a run.

        `margin_cost_eur` is the objective above that of the same loop without a margin.
        """
        runs = self.runs.assign(probability=self.runs.violating_steps > 0)
        table = runs.groupby(level=_SETTING, sort=False).mean()
        without = table.objective_eur.groupby(level="loop", sort=False).transform("first")
        table["margin_cost_eur"] = table.objective_eur - without
        return table[
            ["probability", "violating_steps", "objective_eur", "margin_cost_eur", "failed_windows"]
        ]

    def __repr__(self) -> str:
        return self.summary.to_string(float_format=lambda value: f"{value:.4g}")


@public
def monte_carlo(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    runs: int = 20,
    margins: Iterable[tuple[float, float]] = (),
    forecast: object = "perfect",
    pv_error: float = 0.2,
    load_error: float = 0.0,
    progress: Progress | None = None,
    **options: Unpack[ControlOptions],
) -> Risk:
    """Simulate the open and the closed loop under many forecast errors, with and without margins.

    Run `i` draws its errors with `seed + i`, the same for both loops and every margin. `replan`
    holds for the closed loop; the open one plans once for each horizon. The study itself varies
    `open_loop`, `margin_pu` and `margin_percent`.

    Args:
        net: The grid. It is not changed.
        profiles: What really happens, as for `schedule`.
        runs: The number of forecasts to draw.
        margins: Pairs of `(margin_pu, margin_percent)`, to try beside no margin at all.
        forecast: The forecast that the errors are added to, as for `simulate`.
        pv_error: The standard deviation of the relative error for generators.
        load_error: The same for each load.
        progress: Called after each simulation, with the number done and their total.

    Returns:
        For each loop and margin, the share of runs that violate each limit, and the cost in EUR.
    """
    whole_number("runs", runs)
    if pv_error == 0 and load_error == 0:
        raise InputError("pv_error and load_error are both 0, so all runs would be the same")
    policies, seed = _policies(margins, options), options.get("seed", 0)
    with collect() as notes:
        truth = with_vehicles_settled(net, profiles, options)
        forecaster = Forecaster(truth, forecast, pv_error, load_error, options)
        truth.flows(truth.fleet.idle)  # refuses profiles that the grid cannot carry
        trials = list(product(policies, range(runs)))
        figures, violated = [], []
        for done, (setting, run) in enumerate(trials, start=1):
            row, violates = _trial(truth, forecaster, policies[setting], seed + run)
            figures.append(row)
            violated.append(violates)
            if progress:
                progress(done, len(trials))
        labels = [(*setting, run) for setting, run in trials]
        table = pd.DataFrame(figures, pd.MultiIndex.from_tuples(labels, names=[*_SETTING, "run"]))
        if failed := table.failed_windows.sum():
            note(
                "window_failed",
                f"{failed} plans failed, so the one before was followed: see runs.failed_windows",
            )
    shares = GridValues.of_rows(truth.network, table.index, np.column_stack(violated))
    by_bus, by_branch = (
        part.groupby(level=_SETTING, sort=False).mean()
        for part in (shares.highest("vm_pu", ["bus"]), shares.loading_percent)
    )
    return Risk(by_bus, by_branch, table, notes)


def _policies(
    margins: Iterable[tuple[float, float]], options: Mapping[str, Any]
) -> dict[tuple[str, float, float], Policy]:
    if varied := sorted(options.keys() & {"open_loop", "margin_pu", "margin_percent"}):
        raise InputError(f"the study itself varies {', '.join(varied)}: give margins instead")
    try:
        pairs = [(0.0, 0.0), *((float(pu), float(percent)) for pu, percent in margins)]
    except (TypeError, ValueError) as error:
        raise InputError("margins must be pairs of pu and percent, like [(0.002, 5)]") from error
    closed = Policy.split(options)[0]
    loops = {"open": replace(closed, open_loop=True, replan=None), "closed": closed}
    return {
        (loop, pu, percent): replace(policy, margin_pu=pu, margin_percent=percent)
        for (loop, policy), (pu, percent) in product(loops.items(), pairs)
    }


def _trial(
    truth: Case, forecaster: Forecaster, policy: Policy, seed: int
) -> tuple[dict[str, float], np.ndarray]:
    """One simulation's figures, and for each limit 1 if it is ever violated."""
    dispatch, decisions = run_loop(truth, forecaster, policy, seed)
    violates = ~(truth.flows(dispatch).violation <= TOLERANCE)
    at_meters = ~(connection_violation(truth.settled(dispatch).fleet.market, dispatch) <= TOLERANCE)
    figures = {
        "objective_eur": truth.objective_eur(dispatch),
        "violating_steps": int((violates.any(axis=0) | at_meters).sum()),
        "failed_windows": sum(bool(d.attempt and d.attempt.failure) for d in decisions),
    }
    return figures, violates.any(axis=1).astype(float)
