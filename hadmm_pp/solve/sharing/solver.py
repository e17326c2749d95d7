"""The paper's parallel ADMM on a grid: the method `sharing`.

Prosumers are coupled only by *shared sums*: each island's metered power, each quantity in the
working set, and the sums behind a meter (`prosumers`). An iteration has three parts:

1. every prosumer takes its proximal step from its last power, at the sum of its reference signals;
2. the sums are gathered, and each takes its own step: the system objective's proximal step at a
   root, a projection at a limit. What that step cuts off is the sum's new price;
3. each sum's reference signal, its price plus that price's last change, is summed down the tree.

This is the scheme of Nespoli and Medici, which `docs/method.md` derives from the sharing problem of
Boyd et al. (2011), "Distributed optimization and statistical learning via the alternating direction
method of multipliers", section 7.3. The module `rho` adapts the penalty parameters.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, sum_by
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.problem import (
    SPREAD,
    Check,
    Duals,
    Iteration,
    Problem,
    Residuals,
    Solution,
    Stop,
)
from hadmm_pp.solve.certificate import Certifier, Farkas
from hadmm_pp.solve.communicator import ALONE, Communicator
from hadmm_pp.solve.prox.blocks import Blocks
from hadmm_pp.solve.prox.limits import WorkingSet
from hadmm_pp.solve.residuals import residuals
from hadmm_pp.solve.sensitivity import SensitivityOperator, add_up
from hadmm_pp.solve.sharing.magnitudes import Magnitudes
from hadmm_pp.solve.sharing.prosumers import Prosumers
from hadmm_pp.solve.sharing.rho import adapted, next_check

# As shares of a typical price: the first rho, the least, and the rho of a prosumer in no sum.
_FIRST, _LEAST, _ALONE = 0.1, 1e-4, 1e-3
_TINY = 1e-100  # stands for the reach of a sum that no device moves


class _Roots:
    """Each island's metered power at each step, priced by the system objective.

    `mismatch_mw` is that power less the one that the objective's last step chose.
    """

    def __init__(self, problem: Problem, communicator: Communicator) -> None:
        self._communicator = communicator
        self.price, self.marked, self.mismatch_mw = np.zeros((3, *problem.market.island_mw.shape))
        self.rho = np.full_like(self.price, _FIRST * problem.market.price_scale)

    def load(self, problem: Problem, size: Floats) -> None:
        self._market, grid = problem.market, problem.grid
        self._active = slice(grid.phases)
        self._parent, self._island = grid.tree.parent, grid.island
        self._tops = np.flatnonzero(self._parent < 0)
        self.reach = self.total("size", size) + _TINY

    def total(self, name: str, power: Floats) -> Floats:
        """The active part of `power[node, flow, step]`, summed by island."""
        active = power[:, self._active].sum(axis=1, keepdims=True)
        rising = partial(add_up, 0, active.shape[2], self._parent, active)
        self._communicator.up(name, active[:, 0], rising)
        return sum_by(self._island[self._tops], active[self._tops, 0], len(self.price))

    def announce(self, name: str, values: Floats, by_node: Floats) -> None:
        """Add each island's values to the active part of its nodes'."""
        sent = np.empty_like(by_node[:, 0])
        self._communicator.down(name, sent, partial(np.copyto, sent, values[self._island]))
        by_node[:, self._active] += sent[:, None]

    def step(
        self, objective: Callable[[Floats, Floats], Floats], power: Floats, signal: Floats
    ) -> None:
        """Take the proximal step of the system objective, and add its reference to `signal`."""
        market, rate, before = self._market, self.rho / self.reach, self.price
        centre = market.island_mw + self.total("metered power", power) + before / rate
        self.price = rate * (centre - objective(centre, rate))
        self.mismatch_mw = (self.price - before) / rate
        self.announce("system price", 2 * self.price - before, signal)


class _Limits(WorkingSet):
    """The working set. `sum_rho` is the penalty of a limit's sum, from which its `rho` follows.

    `scale` is a limit's largest sensitivity, by which its row is divided.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sum_rho, self.scale = np.zeros((2, 0))
        self.marked: Complexes = np.zeros(0, complex)

    def start_new(self, magnitudes: Magnitudes, rho: float) -> None:
        """Give the limits that were just added their scale and their first rho."""
        row, step = self.row[len(self.sum_rho) :], self.step[len(self.sum_rho) :]
        if len(row):
            self.scale = np.append(self.scale, magnitudes.nearest(row, step) + _TINY)
            self.sum_rho = np.append(self.sum_rho, np.full(len(row), rho))
            self.marked = np.append(self.marked, np.zeros(len(row)))

    def signal(self, sensitivity: SensitivityOperator, power: Floats) -> Floats:
        """Project each quantity, and return the references summed for each node."""
        if not len(self.row):
            return np.zeros_like(power)
        self.z = sensitivity.quantities(power)[self.row, self.step]
        self.y = self.price
        self.prox()
        return sensitivity.prices(self.row, self.step, 2 * self.price - self.y)


class Sharing:
    """The solver. It keeps its state, so each `solve` starts from the last one's solution."""

    _prosumers: Prosumers
    _roots: _Roots

    def __init__(self, communicator: Communicator | None = None) -> None:
        self._communicator, self._limits, self._started = communicator or ALONE, _Limits(), False

    def _load(self, problem: Problem) -> Certifier:
        market = problem.market
        if self._started:
            self._prosumers.blocks.load(market)
        else:
            blocks, first = Blocks(market, problem.grid.phases), _FIRST * market.price_scale
            self._prosumers = Prosumers(blocks, problem.grid.input_shape, first)
            self._roots, self._started = _Roots(problem, self._communicator), True
        quadratic = market.system_cost.prox if market.system_cost else None
        self._price_scale = market.price_scale
        self._objective = self._prosumers.blocks.objective or quadratic
        # Far beyond the penalty's own curvature, a rate gains nothing and magnifies rounding.
        self._most_rate = 1e3 * problem.penalty / SPREAD
        self._roots.load(problem, self._prosumers.node_size)
        self._limits.load(problem)
        certifier = Certifier(problem, self._prosumers.blocks, self._communicator)
        self._sensitivity = certifier.sensitivity
        self._magnitudes = Magnitudes(self._sensitivity, self._communicator)
        self._set_rho(None)
        return certifier

    def _set_rho(self, checks: int | None) -> None:
        """Adapt the penalties, unless `checks` is None, and set the step sizes that they imply."""
        prosumers, roots, limits = self._prosumers, self._roots, self._limits
        rows, old, moved = (limits.row, limits.step), len(limits.sum_rho), prosumers.moved()
        reach, shifted = self._magnitudes.by_row(
            *rows, prosumers.node_size, prosumers.by_node(moved)
        )
        reach += _TINY
        if checks is not None:
            self._adapt(moved, (shifted / reach)[:old], checks)
        limits.start_new(self._magnitudes, _FIRST * self._price_scale)
        limits.rho = np.minimum(limits.sum_rho / (limits.scale * reach), self._most_rate)
        rho = self._magnitudes.by_node(*rows, limits.sum_rho / limits.scale)
        if self._objective:
            roots.announce("system rho", roots.rho, rho)
        prosumers.set_rho(rho + _ALONE * self._price_scale)
        roots.marked, limits.marked = roots.price, limits.price

    def _adapt(self, moved: Floats, below_limits: Floats, checks: int) -> None:
        prosumers, roots, limits = self._prosumers, self._roots, self._limits
        by_limit = abs(limits.price[: len(limits.sum_rho)] - limits.marked) * limits.scale
        sums = [(limits.sum_rho, by_limit**2, below_limits), prosumers.inner_movement(moved)]
        if self._objective:
            below_roots = roots.total("movement", prosumers.by_node(moved)) / roots.reach
            sums.append((roots.rho, (roots.price - roots.marked) ** 2, below_roots))
        shares = [(price.sum(), power.sum(), rho.size) for rho, price, power in sums]
        totals, _ = self._communicator.total(np.sum(shares, axis=0), np.zeros(0))
        average = totals[:2] / max(totals[2], 1)
        for rho, price, power in sums:
            wanted = adapted(rho, price, power, average, checks)
            rho[:] = np.maximum(wanted, _LEAST * self._price_scale)

    def _iterate(self) -> None:
        """The aggregators' half of an iteration, then the prosumers'."""
        prosumers = self._prosumers
        power = prosumers.by_node(prosumers.blocks.x)
        signal = self._limits.signal(self._sensitivity, power)
        if self._objective:
            self._roots.step(self._objective, power, signal)
        prosumers.prox(signal)

    def _duals(self) -> Duals:
        limits, blocks = self._limits, self._prosumers.blocks
        return Duals(limits.row, limits.step, limits.price, self._roots.price, *blocks.duals())

    def _residuals(self) -> Residuals:
        mismatch_mw = np.vstack([self._roots.mismatch_mw, self._prosumers.mismatch_mw()])
        return residuals(self._prosumers.blocks, self._limits, mismatch_mw, self._communicator)

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        if not stop.warm:
            self._limits, self._started = _Limits(), False
        certifier, limits = self._load(problem), self._limits
        farkas = Farkas(problem, self._communicator)
        history: list[Check] = []
        iteration, due = 0, 3
        while True:
            iteration += 1
            self._iterate()
            if stop.trace:
                state = self._prosumers.blocks.dispatch(), self._duals(), self._residuals()
                stop.trace(problem, Iteration(iteration, *state))
            if iteration < min(due, stop.iterations) and not stop.overdue():
                continue
            dispatch, duals = self._prosumers.blocks.dispatch(), self._duals()
            primal = certifier.evaluate(dispatch, duals, stop)
            within = primal.worst <= stop.violation or primal.saturated
            last = primal.overdue or iteration >= stop.iterations
            gap = certifier.gap(primal, duals, dispatch) if within or last else math.nan
            history.append(primal.check(iteration, gap))
            if stop.report:
                stop.report(history[-1])
            converged = bool(within and gap <= stop.gap)
            if converged or last:
                return Solution(dispatch, duals, converged, iteration, gap, history)
            suspect = iteration >= stop.proof_from and primal.weighted > TOLERANCE
            if suspect and farkas.least_violation(duals, dispatch) > TOLERANCE:
                return Solution(dispatch, duals, False, iteration, gap, history, True)
            limits.add(problem, primal.rows, primal.quantities, stop.violation / 2)
            self._set_rho(len(history) if len(history) > 1 else None)
            due = next_check(iteration)
