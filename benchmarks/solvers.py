"""Every method on the same problems, at the same accuracy, judged by the same checks.

The linear problem is the last one of an AC loop, solved from a cold start. An answer passes if it
keeps the linear limits within the tolerance and is within 1e-4 of turnover of a proven bound.
A central solver gets ever tighter tolerances until it passes, and only that last try is counted.
A method that gives no answer within the time cap is not tried on the larger cases.
"""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.cases import SIZES, scenario
from benchmarks.harness import (
    OUT,
    Crashed,
    Figures,
    best_of,
    cap,
    isolated,
    schedule,
    store,
    stored,
)
from hadmm_pp.cases.case import Case
from hadmm_pp.cases.methods import sharing_for
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.problem import Problem, Solution, Stop
from hadmm_pp.solve.central.solver import Central
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.sweep.solver import Sweep

STOP = Stop(gap=1e-4, violation=TOLERANCE, iterations=10**6)
CAP_RATIO, LEAST_CAP_S = 55, 60.0  # the time cap, as a multiple of the time that sweep took
TOLERANCES: dict[str, tuple[str, ...]] = {
    "PIQP": ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"),
    "CLARABEL": ("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    "OSQP": ("eps_abs", "eps_rel"),
}


class CappedCentral(Central):
    """The cap counts the solver's own time, and not model building."""

    cap_s = 0.0

    def _timed(self, solve: Callable[[], object]) -> object:
        cap(max(self.cap_s - self.solver_seconds, 1e-3))
        answer = super()._timed(solve)
        cap(0)
        return answer


def case_of(size: str, **options: Any) -> Case:
    given = stored(size)
    return Case.of(given.net, given.profiles, {"peak_weight": given.peak_weight} | options)


class Remembering(Sweep):
    def solve(self, problem: Problem, stop: Stop) -> Solution:
        self.last = problem, super().solve(problem, stop)
        return self.last[1]


def prepare(size: str) -> Figures:
    store(size, scenario(size))
    case = case_of(size, gap=2e-5)
    schedule_devices(case.plant, solver := Remembering(), case.settings)
    problem, solution = solver.last
    store(
        f"{size}-linear", (problem, Certifier(problem).bound_eur(solution.duals, solution.dispatch))
    )
    binding = np.count_nonzero(solution.duals.limit)
    return {"buses": len(case.net.bus), "batteries": len(case.net.storage), "binding": int(binding)}


def judged(problem: Problem, bound_eur: float, solution: Solution) -> Figures:
    market, power = problem.market, solution.dispatch.store_mw
    primal = Certifier(problem).evaluate(solution.dispatch, solution.duals, STOP)
    gap = (primal.cost_eur - bound_eur) / market.turnover_eur
    stores = market.stores
    lack = (stores.min_sum - stores.gain(power).cumsum(axis=1)).max(axis=1)
    drained = (lack / (stores.max_sum - stores.min_sum).max(axis=1)).max()
    accepted = abs(gap) <= STOP.gap and primal.worst <= STOP.violation and drained <= 1e-4
    return {"iterations": solution.iterations, "gap": gap, "accepted": bool(accepted)}


def linear(size: str, method: str, cap_s: float) -> Figures:
    problem, bound_eur = stored(f"{size}-linear")
    if method in TOLERANCES:
        for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8):
            solver = CappedCentral(method, dict.fromkeys(TOLERANCES[method], tolerance))
            solver.cap_s, started = cap_s, time.perf_counter()
            solution = solver.solve(problem, STOP)
            building = time.perf_counter() - started - solver.solver_seconds
            if (figures := judged(problem, bound_eur, solution))["accepted"]:
                break
        return figures | {"solver_s": solver.solver_seconds, "building_s": building}
    case = None if method == "sweep" else case_of(size, method=method)

    def fresh() -> Any:
        return Sweep() if case is None else sharing_for(case)

    fresh().solve(problem, Stop(iterations=10))  # loads the compiled kernels
    cap(cap_s)
    seconds, solution = best_of(lambda: fresh().solve(problem, STOP))
    cap(0)
    return judged(problem, bound_eur, solution) | {"solver_s": seconds}


def whole(size: str, method: str, cap_s: float) -> Figures:
    options = (
        {"method": "central", "solver": method} if method in TOLERANCES else {"method": method}
    )
    schedule(stored("15"), **options)
    case = stored(size)
    cap(cap_s)
    seconds, result = best_of(lambda: schedule(case, **options))
    cap(0)
    return {"schedule_s": seconds, "status": result.status}


def plot(table: pd.DataFrame) -> None:
    figure = Figure((7, 4.5), layout="constrained")
    ax = figure.subplots()
    for method, rows in table.groupby("method", sort=False):
        done, capped = rows[rows.solver_s.notna()], rows[rows.solver_s.isna()]
        (line,) = ax.loglog(done.batteries, done.solver_s, "o-", label=method)
        shift = 1 + 0.08 * (list(table.method.unique()).index(method) - 2)
        ax.loglog(
            capped.batteries * shift, capped.cap_s, "^", color=line.get_color(), fillstyle="none"
        )
    ax.set(
        xlabel="batteries",
        ylabel="solver time, s",
        title="One linearised solve (△: no answer by then)",
    )
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(OUT / "scaling.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES, help=f"any of {', '.join(SIZES)}")
    rows, capped = [], set[str]()
    for size in dict.fromkeys(["15", *parser.parse_args().sizes]):
        about, cap_s = isolated(prepare, size), 0.0
        for method in (name for name in ("sweep", "sharing", *TOLERANCES) if name not in capped):
            try:
                row = about | {"method": method} | isolated(linear, size, method, cap_s)
            except Crashed:
                if method not in TOLERANCES:  # another project's crash is a finding, not a failure
                    raise
                print(f"{method} crashed with {about['batteries']} batteries", flush=True)
                continue
            cap_s = cap_s or max(LEAST_CAP_S, CAP_RATIO * row["solver_s"])
            # An AC loop is at least three such solves, so it is not tried where one nearly capped.
            if row.get("solver_s", cap_s) < cap_s / 3:
                entire = isolated(whole, size, method, cap_s)
                row |= entire | {"peak_mb": max(row["peak_mb"], entire["peak_mb"])}
            if "solver_s" not in row:
                capped.add(method)
            rows.append(row | {"cap_s": cap_s})
            print(json.dumps(rows[-1]), flush=True)
    table = pd.DataFrame(rows)
    sweep = table[table.method == "sweep"].set_index("batteries").solver_s
    table["times_sweep"] = table.solver_s.fillna(table.cap_s) / table.batteries.map(sweep)
    table.to_csv(OUT / "solvers.csv", index=False)
    print(table.to_string(index=False, float_format="{:.3g}".format, na_rep=""))
    plot(table)


if __name__ == "__main__":
    main()
