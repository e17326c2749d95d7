"""How `schedule` scales, each figure as a ratio to something measured in the same run."""

import argparse
import json
import time
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import osqp
import pandapower as pp
from scipy import sparse

from benchmarks.cases import copies, scenario, with_rings
from benchmarks.harness import Figures, best_of, isolated, schedule, store, stored
from benchmarks.solvers import case_of
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.grid.pandapower.plain import Snapshot
from hadmm_pp.model import tuning
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Inverters
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Problem, Stop
from hadmm_pp.solve.prox.blocks import Blocks
from hadmm_pp.solve.prox.prosumer import ProsumerStep
from hadmm_pp.solve.sweep.solver import Sweep


def _first_problem(size: str) -> Problem:
    case = case_of(size)
    market = case.fleet.market
    return Problem(
        market,
        linearize(case.flows(case.fleet.idle)),
        tuning.FIRST_PENALTY * market.hourly_turnover_eur,
    )


def _scheduled(name: str, options: dict[str, bool] | None = None, least: int = 2) -> Figures:
    schedule(stored("15"), **(options or {}))
    case = stored(name)
    seconds, result = best_of(lambda: schedule(case, **(options or {})), least=least)
    figures = {"status": result.status, "gap": result.gap, "iterations": result.iterations}
    return figures | {"batteries": len(case.net.storage), "seconds": seconds}


def _runpp_loop(size: str) -> Figures:
    case = case_of(size)
    snapshot, series = Snapshot(case.net), case.fleet.series
    pp.runpp(snapshot.show(series, 0))
    started = time.perf_counter()
    for step in range(len(series.time)):
        pp.runpp(snapshot.show(series, step))
    return {"seconds": time.perf_counter() - started}


def _osqp_step(market: Market, index: int, rho: Floats) -> tuple[osqp.OSQP, Floats]:
    """A battery's step as a QP in charge, discharge, purchase and energy, in units near 1."""
    stores, steps = market.stores, market.steps
    unit, one = stores.max_mw[index].max(), sparse.eye_array(steps)
    gains = (sparse.diags_array(g[index]) for g in (-stores.charge_gain, stores.discharge_gain))
    balance = [*gains, None, one - sparse.eye_array(steps, k=-1)]
    coupling = sparse.block_array([balance, [-one, one, one, None]])
    nothing, endless = np.zeros(steps), np.full(steps, np.inf)
    base = market.meters.base_mw[stores.meter[index]]
    low = [nothing, base, nothing, nothing, nothing, stores.min_sum[index]]
    high = [
        nothing,
        endless,
        stores.max_mw[index],
        -stores.min_mw[index],
        endless,
        stores.max_sum[index],
    ]
    net_power = sparse.hstack([one, -one, 0 * one, 0 * one])
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(
            net_power.T @ sparse.diags_array(rho * unit / market.price_scale) @ net_power
        ),
        np.zeros(4 * steps),
        sparse.csc_matrix(sparse.vstack([coupling, sparse.eye_array(4 * steps)])),
        np.concatenate(low) / unit,
        np.concatenate(high) / unit,
        eps_abs=1e-4,
        eps_rel=1e-4,
        verbose=False,
    )
    return solver, unit * net_power


def kernel() -> Figures:
    """One prosumer's step, on the centres and prices that a real solve sends it, warm in both."""
    problem, signals, step_all = _first_problem("120"), [], Blocks.prox

    def recorded(blocks: Blocks) -> None:
        signals.append([array.copy() for array in (blocks.z, blocks.y, blocks.rho)])
        step_all(blocks)

    with patch.object(Blocks, "prox", recorded):
        Sweep().solve(problem, Stop(gap=1e-12, iterations=40))
    market, theirs, errors = problem.market, [], []
    # The rho stays the first one, so that OSQP never has to factor again.
    stores, rho = market.stores, signals[0][2]
    found = np.empty((len(signals), *rho.shape))

    no_generators, billed = Inverters.none(market.steps), np.ones(len(market.meters), bool)
    sell, buy = market.meter_costs[0].pieces.slopes[0]

    def run(rows: slice) -> None:
        own = stores.take(np.arange(len(stores))[rows])
        step = ProsumerStep(own, no_generators, market.costs, market.meters.base_mw, billed)
        for number, (centre, price, _) in enumerate(signals):
            step(centre[rows], price[rows], rho[rows], found[number, rows])

    with patch("hadmm_pp.model.arrays._THREADS", 1):
        ours = best_of(lambda: run(slice(None)))[0] / (len(stores) * len(signals))
        alone = best_of(lambda: [run(slice(i, i + 1)) for i in range(len(stores))])[0]
    for index in range(len(stores)):
        solver, to_power = _osqp_step(market, index, rho[index])
        for number, (centre, price, _) in enumerate(signals):
            linear = price[index] + sell - rho[index] * centre[index]
            costs = np.concatenate([linear, -linear, buy - sell, 0 * linear])
            solver.update(q=costs / market.price_scale)
            answer = solver.solve(raise_error=False)
            theirs.append(answer.info.solve_time)
            difference = abs(to_power @ answer.x - found[number, index]).max()
            errors.append(difference / stores.max_mw[index].max())
    return {
        "kernel_us": 1e6 * ours,
        "called_alone_from_python_us": 1e6 * alone / (len(stores) * len(signals)),
        "osqp_us": 1e6 * np.mean(theirs),
        "ratio": np.mean(theirs) / ours,
        "median_difference_share": np.median(errors),
    }


def large() -> Figures:
    """5,000 batteries against 96 plain power flows, and ten copies against one."""
    store("ten", copies(stored("5000"), 10))
    one, ten, loop = (
        isolated(_scheduled, "5000", None, 3),
        isolated(_scheduled, "ten", None, 3),
        isolated(_runpp_loop, "5000"),
    )
    return {
        "one": one,
        "ten": ten,
        "runpp_loop_s": loop["seconds"],
        "one_over_runpp_loop": one["seconds"] / loop["seconds"],
        "ten_over_one_time": ten["seconds"] / one["seconds"],
        "ten_over_one_memory": ten["peak_mb"] / one["peak_mb"],
    }


def fifty() -> Figures:
    """Fifty copies, scheduled once."""
    name = store("fifty", copies(stored("5000"), 50))
    return isolated(_scheduled, name, None, 1)


def rings() -> Figures:
    """5,000 batteries with one MV ring closed and with all six, against none."""
    found = {
        count: isolated(_scheduled, store("rings", with_rings(stored("5000"), count)))
        for count in (0, 1, 6)
    }
    ratios = {f"{n}_over_radial": found[n]["seconds"] / found[0]["seconds"] for n in (1, 6)}
    return {f"{count}_closed": figures for count, figures in found.items()} | ratios


def year() -> Figures:
    """A year of LV-rural3 as one horizon, against the month of its sunny day."""
    periods = {"month": "2016-05-01..2016-05-31", "year": "all"}
    found = {
        n: isolated(_scheduled, store(n, scenario("120", days)), None, 1)
        for n, days in periods.items()
    }
    return found | {"ratio": found["year"].get("seconds", np.nan) / found["month"]["seconds"]}


def devices() -> Figures:
    """Curtailment and reactive power against batteries alone, with 120 batteries."""
    alone = isolated(_scheduled, "120")
    both = isolated(_scheduled, "120", {"curtail": True, "reactive": True})
    return {"batteries": alone, "both": both, "ratio": both["seconds"] / alone["seconds"]}


PARTS: list[Callable[[], Figures]] = [kernel, devices, large, rings, year, fifty]


def main() -> None:
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=f"any of {', '.join(parts)}")
    chosen = parser.parse_args().parts
    for size in ("15", "120", *(["5000"] if {"large", "rings", "fifty"} & set(chosen) else [])):
        store(size, scenario(size))
    for name in chosen:
        print(name, json.dumps(parts[name]()), flush=True)


if __name__ == "__main__":
    main()
