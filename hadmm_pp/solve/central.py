"""The whole problem in cvxpy, in sparse form: the method `central`, and the tests' reference."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Bools, Complexes, Ints
from hadmm_pp.model.devices import Dispatch, Inverters, Stores
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.problem import SPREAD, Check, Duals, Problem, Solution, Stop
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.inverter_step import InverterStep
from hadmm_pp.solve.response import Response

_CONIC = {"CLARABEL", "SCS", "ECOS", "MOSEK", "GUROBI", "CPLEX", "COPT", "XPRESS", "QOCO"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 1_000_000, "polishing": True},
    "SCS": {"eps": 1e-6},
}
_TIME_LIMIT = {"CLARABEL": "time_limit", "OSQP": "time_limit", "SCS": "time_limit_secs"}
_READING = 1e-2  # the unit in which the solver sees readings


def _adder(group: Ints, count: int) -> sparse.csr_array:
    return sparse.csr_array(
        (np.ones(len(group)), (group, np.arange(len(group)))), (count, len(group))
    )


def store_power(stores: Stores, unit: float, constraints: list[cp.Constraint]) -> cp.Expression:
    """The stores' power in `unit` MW, with each step relaxed to its convex hull."""
    power, total = cp.Variable(stores.min_mw.shape), cp.Variable(stores.min_mw.shape)
    steps = power.shape[1]
    gain = total @ sparse.csr_array(sparse.eye_array(steps) - sparse.eye_array(steps, k=1))
    low, high, span = stores.min_mw / unit, stores.max_mw / unit, stores.max_mw - stores.min_mw
    least, most = stores.gain(stores.min_mw), stores.gain(stores.max_mw)
    chord = np.divide(most - least, span, out=stores.charge_gain.copy(), where=span > 0)
    constraints += [
        power >= low,
        power <= high,
        total >= stores.min_sum / unit,
        total <= stores.max_sum / unit,
        gain <= cp.multiply(stores.charge_gain, power),
        gain <= cp.multiply(stores.discharge_gain, power),
        gain >= least / unit + cp.multiply(chord, power - low),
    ]
    return power


def inverter_power(
    inverters: Inverters, unit: float, constraints: list[cp.Constraint]
) -> tuple[cp.Expression, cp.Expression]:
    """The inverters' changes of P and Q, in `unit` MW."""
    active, reactive = cp.Variable(inverters.min_mw.shape), cp.Variable(inverters.min_mw.shape)
    constraints += [active >= inverters.min_mw / unit, active <= inverters.max_mw / unit]
    rated = np.isfinite(inverters.rating_mva)
    p, q = inverters.base_mw / unit + active, inverters.base_mvar / unit + reactive
    if (~rated).any():
        constraints.append(reactive[~rated] == 0)
    if rated.any():
        rating = np.repeat(inverters.rating_mva[rated] / unit, active.shape[1])
        constraints.append(cp.SOC(rating, cp.vstack([x[rated].flatten("C") for x in (p, q)])))
    if (bound := rated & np.isfinite(inverters.q_ratio)).any():
        slope = inverters.q_ratio[bound, None] * inverters.side[bound]
        constraints.append(cp.abs(q[bound]) <= cp.multiply(slope, p[bound]))
    return active, reactive


def _within_reach(problem: Problem) -> Bools:
    """The limits worth stating. Placeholder ratings far beyond any flow ruin the scaling."""
    market, grid = problem.market, problem.grid
    stores, inverters = market.stores, market.inverters
    rating = np.where(np.isfinite(inverters.rating_mva), inverters.rating_mva, 0)[:, None]
    most = (
        np.maximum(stores.max_mw, -stores.min_mw),
        inverters.max_mw * (inverters.store < 0)[:, None],
    )
    power = market.node_power(
        Dispatch(*most, rating + np.abs(inverters.base_mvar) * (rating > 0)), len(grid.island)
    )
    reach = np.abs(Response(grid).change(power))
    # On a mesh, or between P and Q, powers can cancel in that sum, hence the wide margin.
    return np.abs(grid.offset) + 20 * reach > grid.radius[:, None]


class _Model:
    """The cvxpy problem, in units near 1, and the way back to a dispatch and its duals."""

    def __init__(self, problem: Problem, conic: bool) -> None:
        self._problem, self._conic = problem, conic
        market, grid = problem.market, problem.grid
        meters, stores, inverters = market.meters, market.stores, market.inverters
        sizes = np.concatenate([(x.max_mw - x.min_mw).max(axis=1) for x in (stores, inverters)])
        self._unit = unit = float(sizes[sizes > 0].mean()) if sizes.any() else 1.0
        self._price = price = market.price_scale
        nodes, steps = len(grid.island), len(market.buy)
        self.constraints: list[cp.Constraint] = []

        moved, node_q = cp.Constant(np.zeros((len(meters), steps))), np.zeros((nodes, steps))
        cost = cp.Constant(0)
        self._store = self._active = self._reactive = self._copies = self._system = None
        if len(stores):
            self._store = store_power(stores, unit, self.constraints)
            moved += _adder(stores.meter, len(meters)) @ self._store
        if len(inverters):
            self._active, self._reactive = inverter_power(inverters, unit, self.constraints)
            battery = inverters.store >= 0
            moved += _adder(inverters.meter, len(meters)).multiply(~battery) @ self._active
            node_q = _adder(meters.node[inverters.meter], nodes) @ self._reactive
            cost += cp.sum(inverters.price / price @ self._active)
            if self._store is not None and battery.any():
                self._copies = self._active[battery] == self._store[inverters.store[battery]]
                self.constraints.append(self._copies)

        metered, bought = meters.base_mw / unit + moved, cp.Variable(moved.shape, nonneg=True)
        self._bought = bought >= metered
        self.constraints.append(self._bought)
        cost += cp.sum(metered @ market.sell + bought @ (market.buy - market.sell)) / price
        if market.peak_weight:
            total = cp.Variable(market.imbalance_mw.shape)
            by_island = _adder(grid.island[meters.node], len(market.imbalance_mw))
            self._system = market.imbalance_mw / unit + by_island @ moved == total
            self.constraints.append(self._system)
            cost += market.peak_weight * unit / price * cp.sum_squares(total)

        power = cp.hstack([_adder(meters.node, nodes) @ moved, node_q])
        self._limits: list[tuple[Ints, Callable[[], Complexes]]] = []
        reach = _within_reach(problem)
        for part, equations in grid.parts():
            position = (equations.rows[:, None] * steps + np.arange(steps)).ravel()
            kept = np.flatnonzero(reach.ravel()[position])
            if len(kept):
                state = cp.Variable(equations.matrix.shape[0])
                self.constraints.append(
                    equations.matrix @ state == equations.inject @ power[part].flatten("C")
                )
                cost += self._limit(position[kept], equations.output[kept] * unit, state)
        self.problem = cp.Problem(cp.Minimize(cost), self.constraints)

    def _limit(self, position: Ints, output: sparse.csr_array, state: cp.Variable) -> cp.Expression:
        """Constrain these flattened readings, and return the cost of passing their limits."""
        grid = self._problem.grid
        offset = grid.offset.ravel()[position] / _READING
        radius = grid.radius[position // grid.offset.shape[1]] / _READING
        output, over = output / _READING, cp.Variable(len(position), nonneg=True)

        def along(rows: Ints, direction: Complexes) -> cp.Expression:
            turned = sparse.diags_array(direction.conj()) @ output[rows]
            return turned.real @ state + (direction.conj() * offset[rows]).real

        curved = (abs(output.imag).sum(axis=1) > 0) | (offset.imag != 0)
        if self._conic and len(rows := np.flatnonzero(curved)):
            parts = cp.vstack([along(rows, np.full(len(rows), way)) for way in (1 + 0j, 1j)])
            cone = cp.SOC(radius[rows] + over[rows], parts)
            self.constraints.append(cone)
            self._limits.append(
                (position[rows], lambda: -np.array([1, 1j]) @ cone.dual_value[1].reshape(2, -1))
            )
        if len(rows := np.flatnonzero(~(curved & self._conic))):
            # Batteries move a current's active part, so the tangents that matter are at its
            # present reactive part. The AC loop moves them along.
            beyond = np.maximum(radius[rows], np.abs(offset[rows]))
            sine = np.divide(offset[rows].imag, beyond, out=np.zeros(len(rows)), where=beyond > 0)
            for side in (1, -1):
                way = side * np.sqrt(1 - sine**2) + 1j * sine
                cut = along(rows, way) <= radius[rows] + over[rows]
                self.constraints.append(cut)
                self._limits.append((position[rows], partial(_cut_dual, cut, way)))
        weight = self._problem.penalty * _READING / (self._price * self._unit)
        return weight * (cp.sum(over) + _READING / (2 * SPREAD) * cp.sum_squares(over))

    def dispatch(self) -> Dispatch:
        market = self._problem.market
        stores, inverters = market.stores, market.inverters
        store, active, reactive = (
            0 * like.min_mw if found is None else self._unit * found.value
            for found, like in (
                (self._store, stores),
                (self._active, inverters),
                (self._reactive, inverters),
            )
        )
        store = np.clip(store, stores.min_mw, stores.max_mw)
        curtailed = (
            np.clip(active, inverters.min_mw, inverters.max_mw) * (inverters.store < 0)[:, None]
        )
        reactive = reactive * np.isfinite(inverters.rating_mva)[:, None]
        return Dispatch(store, curtailed, InverterStep(inverters).fit(store, curtailed, reactive))

    def duals(self) -> Duals:
        market, price = self._problem.market, self._price
        limit = np.zeros(self._problem.grid.offset.shape, complex)
        for position, read in self._limits:
            limit.ravel()[position] += read() * price * self._unit / _READING
        row, step = np.nonzero(limit)
        system = (
            0 * market.imbalance_mw if self._system is None else price * self._system.dual_value
        )
        inverter = np.zeros_like(market.inverters.min_mw)
        if self._copies is not None:
            inverter[market.inverters.store >= 0] = price * self._copies.dual_value
        tariff = market.sell + price * self._bought.dual_value
        return Duals(row, step, limit[row, step], system, tariff, inverter)


def _cut_dual(cut: cp.Constraint, way: Complexes) -> Complexes:
    return way * cut.dual_value


class Central:
    """Solves with an installed cvxpy solver. One without cones gets tangents to current limits.

    `solver_seconds` is the time that the solver itself took last, without model building.
    """

    def __init__(self, solver: str | None = None, *, tangents: bool = False) -> None:
        self._solver = (solver or "CLARABEL").upper()
        if self._solver not in cp.installed_solvers():
            known = ", ".join(cp.installed_solvers())
            raise InputError(f"the solver {solver!r} is not installed: choose from {known}")
        self._conic = self._solver in _CONIC and not tangents
        self.solver_seconds = 0.0

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        market = problem.market
        if not self._conic and np.isfinite(market.inverters.rating_mva).any():
            raise InputError(
                f"reactive power needs a solver for cones, such as CLARABEL, not {self._solver}"
            )
        model, options = _Model(problem, self._conic), dict(_OPTIONS.get(self._solver, {}))
        if self._solver in _TIME_LIMIT and np.isfinite(stop.deadline):
            options[_TIME_LIMIT[self._solver]] = max(stop.deadline - time.monotonic(), 1e-3)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the certificate judges the answer's accuracy
                data, chain, inverse = model.problem.get_problem_data(
                    self._solver, solver_opts=options
                )
                started = time.perf_counter()
                answer = chain.solve_via_data(model.problem, data, solver_opts=options)
                self.solver_seconds = time.perf_counter() - started
                model.problem.unpack_results(answer, chain, inverse)
        except cp.SolverError as error:
            if not stop.overdue():
                raise InputError(f"{self._solver} cannot solve this problem: {error}") from error
        if model.problem.value is None or not np.isfinite(model.problem.value):
            return _unsolved(problem)

        dispatch, duals, certifier = model.dispatch(), model.duals(), Certifier(problem)
        standing = certifier.standing(dispatch, duals, stop)
        gap = certifier.gap(standing, duals, dispatch)
        iterations = int(model.problem.solver_stats.num_iters or 1)
        check = Check(iterations, gap, standing.worst)
        if stop.report:
            stop.report(check)
        solved = model.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        return Solution(dispatch, duals, solved, iterations, gap, [check])


def _unsolved(problem: Problem) -> Solution:
    market, none = problem.market, np.zeros(0, np.int64)
    still = Dispatch(0 * market.stores.min_mw, *np.zeros((2, *market.inverters.min_mw.shape)))
    duals = Duals(none, none, np.zeros(0, complex), 0 * market.imbalance_mw)
    return Solution(still, duals, False, 0, np.inf)
