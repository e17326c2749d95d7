"""The whole problem as one sparse cvxpy model."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from hadmm_pp.model.agents import Agents, Choices, OwnLoads
from hadmm_pp.model.arrays import Bools, Complexes, Ints
from hadmm_pp.model.costs import Power
from hadmm_pp.model.devices import Dispatch, Inverters, Stores, phase_shares
from hadmm_pp.model.problem import SPREAD, Duals, Problem
from hadmm_pp.solve.prox.inverter import InverterStep

_QUANTITY = 1e-2  # the unit in which the solver sees constrained quantities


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
        for sign, most in ((-1, -inverters.min_mvar), (1, inverters.max_mvar)):
            if (bounded := np.isfinite(most) & rated[:, None]).any():
                constraints.append(sign * reactive[bounded] <= most[bounded] / unit)
    if (sided := (rated & np.isfinite(inverters.q_ratio))[:, None] & (inverters.side != 0)).any():
        slope = inverters.q_ratio[np.nonzero(sided)[0]] * inverters.side[sided]
        constraints.append(cp.abs(q[sided]) <= cp.multiply(slope, p[sided]))
    return active, reactive


class _AgentModels:
    """The agents' cvxpy models. Their `power` and `cost` are scaled as in `Cost.expression`."""

    def __init__(self, agents: Agents, unit: float, constraints: list[cp.Constraint]) -> None:
        self._agents, models = agents, [agent.given.cvxpy_model() for agent in agents.each]
        self.power, self._given = cp.Variable(agents.origin_mw.shape), [m.power for m in models]
        self._copies = self.power == cp.vstack(self._given) / unit
        constraints += [self._copies, *(each for model in models for each in model.constraints)]
        self.cost = sum(model.cost for model in models) / (agents.hours * unit)

    def choices(self) -> Choices:
        power = np.array([each.value for each in self._given])
        return self._agents.choices(power, self._agents.price * self._copies.dual_value)


class Model:
    """The cvxpy problem, in units near 1, and the way back to a dispatch and its duals.

    It has the limits that `stated[row, step]` marks, and the grid's equations at their steps.
    """

    def __init__(self, problem: Problem, stated: Bools, conic: bool) -> None:
        self._problem, self._conic = problem, conic
        market, grid = problem.market, problem.grid
        meters, stores, inverters = market.meters, market.stores, market.inverters
        sizes = np.concatenate([(x.max_mw - x.min_mw).max(axis=1) for x in (stores, inverters)])
        sizes = np.append(sizes, market.own.size_mw) if market.own else sizes
        self._unit = unit = float(sizes[sizes > 0].mean()) if sizes.any() else 1.0
        self._price = price = market.price_scale
        (nodes, flows, steps), self.constraints = grid.input_shape, list[cp.Constraint]()
        moved, power = (cp.Constant(np.zeros((n, steps))) for n in (len(meters), nodes * flows))

        def to_grid(devices: Stores | Inverters | OwnLoads, first_flow: int) -> sparse.csr_array:
            shares = phase_shares(devices.phase, grid.phases)
            device, phase = np.nonzero(shares)
            flow = flows * devices.node[device] + first_flow + phase
            return sparse.csr_array(
                (shares[device, phase], (flow, device)), (nodes * flows, len(devices))
            )

        powers: dict[Power, cp.Expression] = {}
        self._store = self._active = self._reactive = self._copies = self._system = None
        if len(stores):
            self._store = powers["store"] = store_power(stores, unit, self.constraints)
            moved += _adder(stores.meter, len(meters)) @ self._store
            power += to_grid(stores, 0) @ self._store
        if len(inverters):
            self._active, self._reactive = inverter_power(inverters, unit, self.constraints)
            # The inverter's P is a copy of its device's, so that holding the two equal has a dual.
            device, generator = cp.Variable(self._active.shape), inverters.store < 0
            self._copies = self._active == device
            self.constraints.append(self._copies)
            if self._store is not None and not generator.all():
                stored = self._store[inverters.store[~generator]]
                self.constraints.append(device[~generator] == stored)
            curtailed = powers["curtailment"] = sparse.diags_array(1.0 * generator) @ device
            moved += _adder(inverters.meter, len(meters)) @ curtailed
            power += to_grid(inverters, 0) @ curtailed
            power += to_grid(inverters, grid.phases) @ self._reactive

        terms = [
            cost.expression(powers[cost.on], unit) for cost in market.costs if cost.on in powers
        ]
        self._own, self._objective = (
            _AgentModels(agents, unit, self.constraints) if agents else None
            for agents in (market.own, market.objective)
        )
        terms += [models.cost for models in (self._own, self._objective) if models]
        if market.own and self._own:
            moved += _adder(market.own.meter, len(meters)) @ self._own.power
            power += to_grid(market.own, 0) @ self._own.power
            curvature, target = market.own.pull
            if np.any(curvature):
                away = cp.multiply(np.sqrt(curvature), self._own.power - target / unit)
                terms.append(unit / 2 * cp.sum_squares(away))
        self._metered = []
        for meter_cost in market.meter_costs:
            metered = cp.Variable(moved.shape)
            self._metered.append(meters.base_mw / unit + moved == metered)
            terms.append(meter_cost.expression(metered, unit))
        self.constraints += self._metered
        if market.system_cost or self._objective:
            total = (
                self._objective.power if self._objective else cp.Variable(market.island_mw.shape)
            )
            by_island = _adder(meters.island, len(market.island_mw))
            self._system = market.island_mw / unit + by_island @ moved == total
            self.constraints.append(self._system)
            terms += [market.system_cost.expression(total, unit)] if market.system_cost else []
        cost = sum(terms, cp.Constant(0)) / price

        self._limits: list[tuple[Ints, Callable[[], Complexes]]] = []
        if grid.losses or stated.any():
            cost += self._grid(power, stated)
        self.problem = cp.Problem(cp.Minimize(cost), self.constraints)

    def _grid(self, power: cp.Expression, stated: Bools) -> cp.Expression:
        """State the grid at the steps that matter, and return the cost of violations and losses."""
        grid, market, steps = self._problem.grid, self._problem.market, stated.shape[1]
        equations = grid.equations()
        position = (equations.rows[:, None] * steps + np.arange(steps)).ravel()
        kept = np.flatnonzero(stated.ravel()[position])
        used = np.resize(stated.any(axis=0) | bool(grid.losses), equations.matrix.shape[0])
        state, cost = cp.Variable(used.sum()), cp.Constant(0)
        injected = equations.inject[used] @ power.flatten("C")
        self.constraints.append(equations.matrix[used][:, used] @ state == injected)
        if len(kept):
            cost += self._limit(position[kept], equations.output[kept][:, used] * self._unit, state)
        if losses := grid.losses:
            nodes = np.flatnonzero(losses.resistance.any(axis=1))
            root = np.sqrt(losses.resistance[nodes]).repeat(grid.tree.flows, axis=0).ravel()
            in_tree = sparse.diags_array(root) @ grid.flows_of(nodes)
            lost = cp.sum(cp.multiply(losses.gradient.reshape(-1, steps), power))
            if (curvature := sparse.block_diag([in_tree, losses.in_mesh], "csr")).nnz:
                lost += self._unit * cp.sum_squares(curvature @ state)
            cost += market.loss_price / self._price * lost
        return cost

    def _limit(self, position: Ints, output: sparse.csr_array, state: cp.Variable) -> cp.Expression:
        """Constrain these flattened quantities, and return the cost of violating their limits."""
        grid = self._problem.grid
        offset = grid.offset.ravel()[position] / _QUANTITY
        bound = grid.bound.flat[position] / _QUANTITY
        output, over = output / _QUANTITY, cp.Variable(len(position), nonneg=True)

        def along(rows: Ints, direction: Complexes) -> cp.Expression:
            turned = sparse.diags_array(direction.conj()) @ output[rows]
            return turned.real @ state + (direction.conj() * offset[rows]).real

        curved = (abs(output.imag).sum(axis=1) > 0) | (offset.imag != 0)
        if self._conic and len(rows := np.flatnonzero(curved)):
            parts = cp.vstack([along(rows, np.full(len(rows), way)) for way in (1 + 0j, 1j)])
            cone = cp.SOC(bound[rows] + over[rows], parts)
            self.constraints.append(cone)
            self._limits.append(
                (position[rows], lambda: -np.array([1, 1j]) @ cone.dual_value[1].reshape(2, -1))
            )
        if len(rows := np.flatnonzero(~(curved & self._conic))):
            # Batteries move a current's active part, so the tangents that matter are at its
            # present reactive part. The AC loop moves them along.
            beyond = np.maximum(bound[rows], np.abs(offset[rows]))
            sine = np.divide(offset[rows].imag, beyond, out=np.zeros(len(rows)), where=beyond > 0)
            for side in (1, -1):
                way = side * np.sqrt(1 - sine**2) + 1j * sine
                cut = along(rows, way) <= bound[rows] + over[rows]
                self.constraints.append(cut)
                self._limits.append((position[rows], partial(_cut_dual, cut, way)))
        weight = self._problem.penalty * _QUANTITY / (self._price * self._unit)
        return weight * (cp.sum(over) + _QUANTITY / (2 * SPREAD) * cp.sum_squares(over))

    def dispatch(self) -> Dispatch:
        market = self._problem.market
        stores, inverters = market.stores, market.inverters
        store, active, reactive = (
            0 * like.min_mw if power is None else self._unit * power.value
            for power, like in (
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
        reactive = InverterStep(inverters).fit(store, curtailed, reactive)
        own, objective = (x.choices() if x else None for x in (self._own, self._objective))
        return Dispatch(store, curtailed, reactive, own, objective)

    def duals(self) -> Duals:
        market, price = self._problem.market, self._price
        limit = np.zeros(self._problem.grid.offset.shape, complex)
        for position, read in self._limits:
            limit.ravel()[position] += read() * price * self._unit / _QUANTITY
        row, step = np.nonzero(limit)
        system = 0 * market.island_mw if self._system is None else price * self._system.dual_value
        inverter = np.zeros_like(market.inverters.min_mw)
        if self._copies is not None:
            inverter = price * self._copies.dual_value
        meter = tuple(price * copy.dual_value for copy in self._metered)
        return Duals(row, step, limit[row, step], system, meter, inverter)


def _cut_dual(cut: cp.Constraint, way: Complexes) -> Complexes:
    return way * cut.dual_value
