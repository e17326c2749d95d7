"""The paper's parallel ADMM on a grid: the method `sharing`.

Prosumers are coupled only by *shared sums*: each island's metered power, each watched reading, and
the sums behind a meter (`sharers`). An iteration has three parts:

1. every prosumer takes its proximal step from its last power, at the sum of its reference signals;
2. the sums are gathered, and each takes its own step: the system objective's proximal step at a
   root, a projection at a limit. What that step cuts off is the sum's new price;
3. each sum's reference signal, its price plus that price's last change, is summed down the tree.

`docs/method.md` derives this from the sharing problem. `pace` adapts the penalty parameters.
"""

import math
from functools import partial

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints, kernel, sum_by
from hadmm_pp.model.problem import SPREAD, Check, Duals, Problem, Solution, Stop
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.prox.limits import Watched
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.magnitudes import Magnitudes
from hadmm_pp.solve.sharing.prosumers import Sharers
from hadmm_pp.solve.sharing.rho import adapted, next_check

# As shares of a typical price: the first pace, the least, and the pace of a prosumer in no sum.
_FIRST, _LEAST, _ALONE = 0.1, 1e-4, 1e-3
_TINY = 1e-100  # stands for the reach of a sum that no device moves


@kernel
def _add_up(parent: Ints, values: Floats) -> None:
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            for t in range(values.shape[1]):
                values[parent[node], t] += values[node, t]


class _Roots:
    """Each island's metered power at each step, priced by the system objective."""

    def __init__(self, problem: Problem, link: Communicator) -> None:
        self._link = link
        self.price, self.marked = np.zeros((2, *problem.market.imbalance_mw.shape))
        self.pace = np.full_like(self.price, _FIRST * problem.market.price_scale)

    def load(self, problem: Problem, size: Floats) -> None:
        self._market, grid = problem.market, problem.grid
        self._parent, self._island = grid.tree.parent, grid.island
        self._tops = np.flatnonzero(self._parent < 0)
        self.reach = self.total("size", size) + _TINY

    def total(self, name: str, power: Floats) -> Floats:
        """The active part of `power[node, P or Q, step]`, summed by island."""
        split, active = len(self._parent), power[:, 0].copy()
        self._link.up(name, active, partial(_add_up, self._parent, active))
        total = np.zeros_like(self.price)
        if split < len(active):
            total += sum_by(self._island[split:], active[split:], len(total))
        total[self._island[self._tops]] = active[self._tops]
        return total

    def announce(self, name: str, values: Floats, by_node: Floats) -> None:
        """Add each island's values to the active part of its nodes'."""
        sent = np.empty_like(by_node[:, 0])
        self._link.down(name, sent, partial(np.copyto, sent, values[self._island]))
        by_node[:, 0] += sent

    def step(self, power: Floats, signal: Floats) -> None:
        """Take the proximal step of the system objective, and add its reference to `signal`."""
        market, rate, before = self._market, self.pace / self.reach, self.price
        curvature = 2 * market.peak_weight
        wanted = market.imbalance_mw + self.total("metered power", power)
        self.price = (before + rate * wanted) * (curvature / (curvature + rate))
        self.announce("system price", 2 * self.price - before, signal)


class _Limits(Watched):
    """The watched limits. `scale` is a limit's largest sensitivity, by which its row is divided."""

    def __init__(self) -> None:
        super().__init__()
        self.pace, self.scale = np.zeros((2, 0))
        self.marked: Complexes = np.zeros(0, complex)

    def start_new(self, magnitudes: Magnitudes, pace: float) -> None:
        """Give the limits that were just added their scale and their first pace."""
        row, step = self.row[len(self.pace) :], self.step[len(self.pace) :]
        if len(row):
            self.scale = np.append(self.scale, magnitudes.nearest(row, step) + _TINY)
            self.pace = np.append(self.pace, np.full(len(row), pace))
            self.marked = np.append(self.marked, np.zeros(len(row)))

    def signal(self, response: SensitivityOperator, power: Floats) -> Floats:
        """Project each reading, and return the references summed for each node."""
        if not len(self.row):
            return np.zeros_like(power)
        self.agreed = response.quantities(power)[self.row, self.step]
        self.dual = self.force.copy()
        self.take_step()
        return response.prices(self.row, self.step, 2 * self.force - self.dual)


class Sharing:
    """The solver. It keeps its state, so each `solve` starts from the last one's answer."""

    _terms: Sharers
    _roots: _Roots

    def __init__(self, link: Communicator | None = None) -> None:
        self._link, self._limits, self._started = link or Communicator(), _Limits(), False

    def _load(self, problem: Problem) -> Certifier:
        market = problem.market
        if self._started:
            self._terms.load(market)
        else:
            self._terms = Sharers(market, len(problem.grid.island), _FIRST * market.price_scale)
            self._roots, self._started = _Roots(problem, self._link), True
        self._price_scale, self._has_objective = market.price_scale, market.peak_weight > 0
        # Far beyond the penalty's own curvature, a rate gains nothing and magnifies rounding.
        self._most_rate = 1e3 * problem.penalty / SPREAD
        self._roots.load(problem, self._terms.node_size)
        self._limits.load(problem)
        certifier = Certifier(problem, self._terms, self._link)
        self._response = certifier.response
        self._magnitudes = Magnitudes(self._response, self._link)
        self._reweigh(None)
        return certifier

    def _reweigh(self, checks: int | None) -> None:
        """Adapt the paces, unless `checks` is None, and set the step sizes that they imply."""
        terms, roots, limits = self._terms, self._roots, self._limits
        rows, old, moved = (limits.row, limits.step), len(limits.pace), terms.moved()
        reach, shifted = self._magnitudes.by_row(*rows, terms.node_size, terms.by_node(moved))
        reach += _TINY
        if checks is not None:
            self._adapt(moved, (shifted / reach)[:old], checks)
        limits.start_new(self._magnitudes, _FIRST * self._price_scale)
        limits.weight = np.minimum(limits.pace / (limits.scale * reach), self._most_rate)
        pace = self._magnitudes.by_node(*rows, limits.pace / limits.scale)
        if self._has_objective:
            roots.announce("system pace", roots.pace, pace)
        terms.weigh(pace + _ALONE * self._price_scale)
        roots.marked, limits.marked = roots.price, limits.force.copy()

    def _adapt(self, moved: Floats, below_limits: Floats, checks: int) -> None:
        terms, roots, limits = self._terms, self._roots, self._limits
        by_limit = abs(limits.force[: len(limits.pace)] - limits.marked) * limits.scale
        sums = [(limits.pace, by_limit**2, below_limits), terms.inner_movement(moved)]
        if self._has_objective:
            below_roots = roots.total("movement", terms.by_node(moved)) / roots.reach
            sums.append((roots.pace, (roots.price - roots.marked) ** 2, below_roots))
        own = [(price.sum(), power.sum(), pace.size) for pace, price, power in sums]
        totals, _ = self._link.total(np.sum(own, axis=0), np.zeros(0))
        average = totals[:2] / max(totals[2], 1)
        for pace, price, power in sums:
            found = adapted(pace, price, power, average, checks)
            pace[:] = np.maximum(found, _LEAST * self._price_scale)

    def _iterate(self) -> None:
        """The aggregators' half of an iteration, then the prosumers'."""
        terms = self._terms
        power = terms.by_node(terms.power)
        signal = self._limits.signal(self._response, power)
        if self._has_objective:
            self._roots.step(power, signal)
        terms.follow(signal)

    def solve(self, problem: Problem, stop: Stop) -> Solution:
        certifier, limits = self._load(problem), self._limits
        history: list[Check] = []
        iteration, due = 0, 3
        while True:
            iteration += 1
            self._iterate()
            if iteration < min(due, stop.iterations) and not stop.overdue():
                continue
            dispatch = self._terms.dispatch()
            prices = (limits.row, limits.step, limits.force.copy(), self._roots.price)
            duals = Duals(*prices, *self._terms.inner_prices())
            standing = certifier.standing(dispatch, duals, stop)
            within = standing.worst <= stop.excess or standing.saturated
            last = standing.overdue or iteration >= stop.iterations
            gap = certifier.gap(standing, duals, dispatch) if within or last else math.nan
            history.append(Check(iteration, gap, standing.worst))
            if stop.report:
                stop.report(history[-1])
            converged = bool(within and gap <= stop.gap)
            if converged or last:
                return Solution(dispatch, duals, converged, iteration, gap, history)
            limits.add(standing.excess > stop.excess / 2, standing.quantities)
            self._reweigh(len(history) if len(history) > 1 else None)
            due = next_check(iteration)
