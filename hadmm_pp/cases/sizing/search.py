"""The sites, power and energy of further batteries, by sequential linear programming.

One programme holds all cases, with the powers of their own devices among its variables. Each round
runs AC power flow on its solution, adds the limits that are violated and linearises again. Sites
are then closed one by one, where that saves more than the others must grow.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.sizing.batteries import STORAGE_COLUMNS, BatteryPrices, no_batteries
from hadmm_pp.cases.sizing.programme import Operating
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.notes import collect
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW
from hadmm_pp.solve.sensitivity import SensitivityOperator

_MOST_ROUNDS, _NARROWING_FROM = 25, 3
_SETTLED = 5e-3  # the change in cost, as a share, at which the rounds end
_SMALLEST_MW = 1e-7
_PER_COEFFICIENT = 30  # nodes times phases times steps of a round that take as long as one


@dataclass(frozen=True)
class Budget:
    """The most work in all rounds. The count decides, so that any machine gives the same answer.

    Attributes:
        powers: A case's devices times its steps, beyond which they keep their setpoints.
        coefficients: Those of the linear programmes, with the power flows counted in that unit.
        seconds: A backstop, which also ends a call of HiGHS, since Ctrl-C cannot.
    """

    powers: int = 30_000
    coefficients: float = math.inf
    seconds: float = math.inf


# For the advice on a schedule: on request, and as it is saved.
ASKED = Budget(powers=5000)
UNASKED = replace(ASKED, coefficients=5e5, seconds=10.0)


class _Spent(Exception):
    """The budget has run out."""


def _sites(case: Case, setpoints: pd.DataFrame) -> Iterator[int]:
    """For each violation, the bus that moves that voltage most, or the first behind that branch."""
    fleet, network = case.fleet, case.network
    dispatch = fleet.dispatch_of(fleet.series.overlaid(setpoints).cells)
    flows, node = case.flows(dispatch), network.circuit.reduced.node
    operator, bus = SensitivityOperator(linearize(flows)), network.bus_of_node[node]
    shares = network.has_phase[node] / network.has_phase[node].sum(axis=1, keepdims=True).clip(1)
    for row in np.flatnonzero(flows.circuit.peaks(flows.violation).any(axis=1)):
        step = flows.violation[row].argmax()
        prices = operator.prices(np.array([row]), np.array([step]), np.ones(1, complex))
        slope = (shares * prices[:, : network.phases, step]).sum(axis=1) * (bus >= 0)
        share = 1.0 if network.limits.quantity[row] == "vm_pu" else 0.8
        for strength in (slope, -slope):  # a draw on one phase lifts the voltage of another
            if strength.max() > 0.1 * abs(slope).max():
                yield bus[np.argmax(strength >= share * strength.max())]
    if limits := fleet.market.connection:
        beyond = limits.violation_mw(fleet.market.powers(dispatch)["meter"])
        yield from limits.bus[beyond.max(axis=1) > CONNECTION_TOLERANCE_MW]


class _Search:
    """`best` are the cheapest batteries so far under whose power AC power flow keeps the limits."""

    def __init__(self, prices: BatteryPrices, budget: Budget) -> None:
        self._prices, self._powers, self._left = prices, budget.powers, budget.coefficients
        self._deadline = clock.now() + budget.seconds
        self.best: pd.DataFrame | None = None

    def _spend(self, coefficients: float) -> None:
        self._left -= coefficients
        if self._left < 0 or clock.now() > self._deadline or interrupted():
            raise _Spent

    def _spend_on_flows(self, cases: Sequence[Case]) -> None:
        sizes = (case.network.nodes * case.network.phases * len(case.profiles) for case in cases)
        self._spend(sum(sizes) / _PER_COEFFICIENT)

    def run(self, cases: Sequence[tuple[Case, pd.DataFrame]]) -> None:
        self._spend_on_flows([case for case, _ in cases])
        sites = np.unique([site for each in cases for site in _sites(*each)]).astype(np.int64)
        operating = [Operating(*each, sites, self._powers) for each in cases if len(sites)]
        if operating and not any(each.is_out_of_reach for each in operating):
            self._improve(operating, sites, np.ones(len(sites), bool))
        if self.best is None:
            self.best = no_batteries()
        for closing in self.best.bus[::-1]:
            others = self.best.bus[self.best.bus != closing]
            if 0 < len(others) < len(self.best):
                with suppress(PowerFlowError):
                    self._improve(operating, sites, np.isin(sites, others))

    def _improve(self, operating: list[Operating], sites: Ints, is_open: Bools) -> None:
        """Take rounds with only these sites open, and keep their batteries if they are cheaper."""
        best_eur = math.inf if self.best is None else self._prices.eur(self.best).sum()
        last_eur = math.inf
        for number in range(_MOST_ROUNDS):
            if not (solution := self._solved(operating, is_open)):
                return
            *powers, sizes = solution
            batteries = _batteries(sites, *sizes.reshape(3, -1))
            if (eur := self._prices.eur(batteries).sum()) >= best_eur:
                return
            narrowing = number >= _NARROWING_FROM
            kept = [
                o.follow(x, narrowing=narrowing) for o, x in zip(operating, powers, strict=True)
            ]
            if all(kept):
                self.best = batteries
                if narrowing or abs(eur - last_eur) <= _SETTLED * eur:
                    return
            last_eur = eur

    def _solved(self, operating: list[Operating], is_open: Bools) -> list[Floats] | None:
        """Each part's variables and then the sizes, or None if the programme is infeasible."""
        self._spend_on_flows([each.case for each in operating])
        own, shared, low, high, bounds, cost = zip(*(o.part() for o in operating), strict=True)
        matrix = sparse.hstack([sparse.block_diag(own), sparse.vstack(shared)], "csr")
        most = np.tile(np.where(is_open, np.inf, 0.0), 3)
        prices = [self._prices.eur_per_kw / self._prices.eur_per_kwh, 1.0, 0.0]
        self._spend(matrix.nnz)
        answer = milp(
            np.concatenate([*cost, np.repeat(prices, len(is_open))]),
            bounds=Bounds(*np.hstack([*bounds, [np.zeros(len(most)), most]])),
            constraints=LinearConstraint(matrix, np.concatenate(low), np.concatenate(high)),
            options={"time_limit": max(self._deadline - clock.now(), 0)},
        )
        self._spend(0)
        return np.split(answer.x, np.cumsum([*map(len, cost)])) if answer.success else None


def _batteries(sites: Ints, power_mw: Floats, full_mwh: Floats, start_mwh: Floats) -> pd.DataFrame:
    used = power_mw > _SMALLEST_MW
    charge = np.clip(100 * start_mwh[used] / full_mwh[used].clip(_SMALLEST_MW), 0, 100) + 0.0
    columns = sites[used], power_mw[used], full_mwh[used], charge
    table = pd.DataFrame(dict(zip(STORAGE_COLUMNS, columns, strict=True)))
    return table.sort_values("max_e_mwh", ascending=False, ignore_index=True)


def size_batteries(
    cases: Sequence[tuple[Case, pd.DataFrame]], prices: BatteryPrices, budget: Budget
) -> pd.DataFrame | None:
    """A row for each battery to add to the grid of these cases, the largest first, with no margin.

    Each case comes with the setpoints that the search starts from. The table has no rows if none
    was found that would do, and is None if that was not worked out within the budget.
    """
    search = _Search(prices, budget)
    with collect(quiet=True), suppress(_Spent, PowerFlowError):
        search.run(cases)
    return search.best
