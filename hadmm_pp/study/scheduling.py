"""The main call: from a net and its profiles to an AC-validated schedule."""

import time
from collections.abc import Mapping
from datetime import date
from inspect import signature
from typing import TYPE_CHECKING, Any

import pandapower as pp

from hadmm_pp.engine.ac_loop import Progress, ac_loop
from hadmm_pp.engine.case import Case
from hadmm_pp.engine.methods import solver_for
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.notes import collect
from hadmm_pp.solve.dask.cluster import connected
from hadmm_pp.study.result import Result

if TYPE_CHECKING:
    from distributed import Client

_NOT_FOR_THE_CASE = ("net", "profiles", "progress", "workers", "scheduler", "log")


def schedule(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    peak_weight: float = 0.0,
    method: str = "sweep",
    day: str | date | None = None,
    prices: object = None,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    max_loading_percent: float | None = None,
    end_soc_percent: float | None = None,
    curtail: bool = False,
    curtail_penalty: float = 0.0,
    reactive: bool = False,
    min_power_factor: float | None = None,
    pv_kw: float | None = None,
    battery_kw: float | None = None,
    battery_kwh: float | None = None,
    seed: int = 0,
    gap: float = 1e-4,
    time_limit_s: float | None = None,
    max_iterations: int = 20_000,
    solver: str | None = None,
    own_subtree: bool = False,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    progress: Progress | None = None,
    log: MessageLog | None = None,
) -> Result:
    """Schedule a net's batteries, and check the result by full AC power flow at every step.

    Args:
        net: The grid. It is not changed.
        profiles: A DataFrame or file with columns such as `load.3.p_mw` and `price.buy`. Without
            it, the net's SimBench profiles or synthetic ones are used.
        peak_weight: The cost of the squared power under each external grid, or of its squared
            distance from a `target.p_mw` profile, in EUR/(MW² h).
        method: `sweep`, the paper's `sharing`, or `central`.
        day: The date to take from the profiles, or `FROM..TO` for one longer horizon.
        prices: A separate DataFrame or file of prices, which may be hourly.
        min_vm_pu: Overrides the buses' own lower limits.
        max_vm_pu: Overrides their upper limits.
        max_loading_percent: Overrides the limits of lines and transformers.
        end_soc_percent: The least charge at the end. By default, the charge at the start.
        curtail: Lets `sgen` elements be curtailed, at the cost of their lost revenue.
        curtail_penalty: A further cost of curtailment, in EUR/MWh.
        reactive: Lets batteries and `sgen` elements give reactive power within `sn_mva`.
        min_power_factor: Bounds that reactive power by the active power.
        pv_kw: The peak power of synthetic PV at each bus with load.
        battery_kw: The power of each synthetic battery, for a net that has none.
        battery_kwh: Its capacity.
        seed: Seeds all that is synthetic.
        gap: The optimality gap to stop at, as a share of the turnover with idle batteries.
        time_limit_s: After this long, return the best schedule so far as `not_converged`.
        max_iterations: Likewise after this many iterations, over all AC rounds.
        solver: The cvxpy solver for `central`. By default, Clarabel.
        own_subtree: Makes `sharing` ignore the influence between subtrees, as the paper does.
        workers: Solves the subtrees on a new local Dask cluster of this many processes.
        scheduler: Solves them on the cluster at this address, or of this Dask `Client`.
        progress: Called at each of the solver's checks, with the AC round and the check.
        log: A `paper.MessageLog`, to receive every message that crosses an aggregator's boundary.

    Raises:
        InputError: The input cannot be used.
        PowerFlowError: AC power flow diverges at some step.
    """
    options = {name: value for name, value in locals().items() if name not in _NOT_FOR_THE_CASE}
    started = time.monotonic()
    with collect() as notes:
        case = Case.of(net, profiles, options)
        with connected(workers, scheduler) as client:
            solver_of_case = solver_for(case, log, client)
            outcome = ac_loop(case, solver_of_case, started=started, progress=progress)
    return Result.of(case, outcome, time.monotonic() - started, notes)


def checked_case(net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]) -> Case:
    """`Case.of`, for options that no signature has checked yet."""
    known = signature(schedule).parameters.keys() - {"net", "profiles", "progress"}
    if unknown := sorted(options.keys() - known):
        raise InputError(f"there is no option {some(unknown)}")
    return Case.of(net, profiles, options)
