"""The whole `schedule` call against Ipopt on the exact multi-period AC problem, through casadi.

    python -m benchmarks.ipopt [15] [120]

Ipopt starts from the power flow with idle batteries. Its schedule is judged as that of `schedule`
is: by its true cost, and by AC power flow.
"""

import argparse
import json
import time

import casadi as ca
import numpy as np
from scipy import sparse

from benchmarks.cases import scenario
from benchmarks.harness import Figures, best_of, cap, isolated, schedule, store, stored
from benchmarks.solvers import case_of
from hadmm_pp.cases.case import Case
from hadmm_pp.engine.physical import physical
from hadmm_pp.grid.pandapower.ratings import ratings
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import Dispatch

CAP_S = 60.0


def _matrix(values: sparse.sparray) -> ca.DM:
    values = sparse.csc_matrix(values)
    values.sort_indices()
    return ca.DM(values)


def _adder(group: Ints, count: int) -> ca.DM:
    entries = np.ones(len(group)), (group, np.arange(len(group)))
    return _matrix(sparse.csr_array(entries, (count, len(group))))


def _keep_grid(opti: ca.Opti, case: Case, device_mw: ca.MX, unit: float) -> None:
    """The power-flow equations in rectangular form, and the limits on voltage and current."""
    network, idle = case.network, case.flows(case.fleet.idle)
    circuit, load = idle.circuit, idle.drawn_mva(np.arange(network.nodes), network.nodes)[:, 0]
    start, free = idle.voltage[:, 0], np.flatnonzero(~circuit.slack)
    fixed, parts = start * circuit.slack[:, None], []
    for part in (np.real, np.imag):
        unknown = opti.variable(len(free), start.shape[1])
        opti.set_initial(unknown, part(start[free]))
        parts.append(_adder(free, network.nodes) @ unknown + part(fixed))
    real, imaginary = parts

    def current(admittance: sparse.sparray) -> tuple[ca.MX, ca.MX]:
        g, b = _matrix(admittance.real), _matrix(admittance.imag)
        return g @ real - b @ imaginary, b @ real + g @ imaginary

    (a, b), rows = current(circuit.ybus), free.tolist()
    active, reactive = real * a + imaginary * b + device_mw, imaginary * a - real * b
    for balance in (active + load.real, reactive + load.imag):
        opti.subject_to(ca.vec(balance[rows, :]) / unit == 0)
    middle, bound = (np.tile(x[free, 0], start.shape[1]) for x in circuit.limits.band)
    square = ca.vec((real**2 + imaginary**2)[rows, :])
    opti.subject_to(opti.bounded((middle - bound) ** 2, square, (middle + bound) ** 2))

    rated = ratings(network, network.model)
    branch = rated["branch"]
    number = np.arange(len(branch)).repeat(2)
    for end, name in enumerate(("from_scale", "to_scale")):
        scale = (rated[name] / rated["high"])[:, None]
        entries = (scale * circuit.admittance[branch, end, :, 0, 0]).ravel()
        places = number, network.topology.ends[branch].ravel()
        a, b = current(sparse.csr_array((entries, places), (len(branch), network.nodes)))
        opti.subject_to(ca.vec(a**2 + b**2) <= 1)


def exact_problem(case: Case) -> tuple[ca.Opti, ca.MX]:
    """The problem of a balanced case with batteries, one tariff and a system objective."""
    market, opti = case.fleet.market, ca.Opti()
    stores, meters, unit = market.stores, market.meters, float(market.stores.max_mw.max())

    def variable(low: Floats, high: Floats) -> ca.MX:
        found = opti.variable(*low.shape)
        opti.subject_to(opti.bounded(ca.vec(low / unit), ca.vec(found), ca.vec(high / unit)))
        return unit * found

    most, gains = (
        np.array([stores.max_mw, -stores.min_mw]),
        (stores.charge_gain, stores.discharge_gain),
    )
    charge, discharge = (variable(0 * high, high) for high in most)
    energy, power = variable(stores.min_sum, stores.max_sum), charge - discharge
    gained = energy - ca.horzcat(ca.DM.zeros(len(stores)), energy[:, :-1])
    opti.subject_to(
        ca.vec(gained - charge * gains[0].copy() + discharge * gains[1].copy()) / unit == 0
    )
    moved = _adder(stores.meter, len(meters)) @ power
    metered = meters.base_mw + moved
    bought = variable(0 * meters.base_mw, np.inf + meters.base_mw)
    opti.subject_to(ca.vec(bought - metered) / unit >= 0)
    node = case.network.circuit.reduced.node[meters.node]
    _keep_grid(opti, case, _adder(node, case.network.nodes) @ moved, unit)

    sell, buy = market.meter_costs[0].pieces.slopes[0]
    cost = ca.sum1(metered) @ sell + ca.sum1(bought) @ (buy - sell)
    if system := market.system_cost:
        cost += system.weight * ca.sumsqr(ca.sum1(metered) - system.target)
    opti.minimize(cost / (market.price_scale * unit))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-6}
    opti.solver(
        "ipopt", {"print_time": False, "record_time": True, "detect_simple_bounds": True}, options
    )
    return opti, power


def by_ipopt(size: str) -> Figures:
    case, started = case_of(size), time.perf_counter()
    cap(CAP_S)
    opti, power = exact_problem(case)
    solution, market = opti.solve(), case.fleet.market
    seconds = time.perf_counter() - started
    dispatch = physical(
        market, Dispatch.of_stores(np.array(solution.value(power), order="C"), market.inverters)
    )
    return {
        "seconds": seconds,
        "solver_s": solution.stats()["t_wall_total"],
        "objective_eur": case.objective_eur(dispatch),
        "keeps_limits": case.keeps_limits(dispatch),
        "turnover_eur": market.turnover_eur,
    }


def by_schedule(size: str) -> Figures:
    case = stored(size)
    seconds, result = best_of(lambda: schedule(case), least=3)
    return {"seconds": seconds, "objective_eur": result.objective_eur, "status": result.status}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=["15", "120"])
    for size in parser.parse_args().sizes:
        store(size, scenario(size))
        ours, theirs = isolated(by_schedule, size), isolated(by_ipopt, size)
        row = {"schedule": ours, "ipopt": theirs}
        row["times_faster"] = theirs.get("seconds", CAP_S) / ours["seconds"]
        if "ended" not in theirs:
            excess_eur = ours["objective_eur"] - theirs["objective_eur"]
            row["excess_over_turnover"] = excess_eur / theirs["turnover_eur"]
        print(size, json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
