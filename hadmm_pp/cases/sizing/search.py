"""The sites, power and energy of further batteries, by sequential linear programming.

One programme holds all cases, with the powers of their own devices among its variables. Each round
runs AC power flow on its solution, adds the limits that are violated and linearises again. Sites
are then closed one by one, where that saves more than the others must grow.

A programme's time grows much faster than its horizon. So each day of a long case has its own, which
begins where the day before ended. Sizes then only grow: more power, more room and more energy at
the start all leave the earlier days possible.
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
from hadmm_pp.cases.sizing.days import count_days, days_of
from hadmm_pp.cases.sizing.programme import Midnight, Operating, with_sites
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Bools, Floats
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
        powers: A case's devices times its steps, beyond which they keep their setpoints, and
            its days are sized one after another.
        coefficients: Those of the linear programmes, with the power flows counted in that unit.
        seconds: A backstop, which also ends a call of HiGHS, since Ctrl-C cannot.
    """

    powers: int = 30_000
    coefficients: float = math.inf
    seconds: float = math.inf


# For the advice on a schedule: on request, and as it is saved.
ASKED = Budget(powers=5000)
UNASKED = replace(ASKED, coefficients=2e6, seconds=20.0)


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
    """Sizes are `[kind, site]`, as in `Part`. None may fall below the `_least`.

    `_best` are the cheapest so far under whose power AC power flow keeps the limits. That power
    leaves the last case at its `_end`.
    """

    def __init__(self, prices: BatteryPrices, budget: Budget) -> None:
        self._prices, self._powers, self._left = prices, budget.powers, budget.coefficients
        self._deadline = clock.now() + budget.seconds
        self._best: Floats | None = None
        self._is_last = True

    @property
    def so_far(self) -> pd.DataFrame | None:
        """The best batteries for all steps, if any have been found."""
        return self._batteries(self._best) if self._is_last and self._best is not None else None

    def _spend(self, coefficients: float) -> None:
        self._left -= coefficients
        if self._left < 0 or clock.now() > self._deadline or interrupted():
            raise _Spent

    def _spend_on_flows(self, cases: Sequence[Case]) -> None:
        sizes = (case.network.nodes * case.network.phases * len(case.profiles) for case in cases)
        self._spend(sum(sizes) / _PER_COEFFICIENT)

    def _batteries(self, sizes: Floats | None) -> pd.DataFrame:
        """A row for each site that these sizes use, the largest first."""
        if sizes is None:
            return no_batteries()
        used = sizes[0] > _SMALLEST_MW
        power_mw, room_mwh, start_mwh = sizes[:, used]
        full_mwh = room_mwh + start_mwh
        charge = np.clip(100 * start_mwh / full_mwh.clip(_SMALLEST_MW), 0, 100) + 0.0
        columns = self._sites[used], power_mw, full_mwh, charge
        table = pd.DataFrame(dict(zip(STORAGE_COLUMNS, columns, strict=True)))
        return table.sort_values("max_e_mwh", ascending=False, ignore_index=True)

    def _eur(self, sizes: Floats) -> float:
        return float(self._prices.eur(self._batteries(sizes)).sum())

    def run(self, cases: Sequence[tuple[Case, pd.DataFrame]]) -> pd.DataFrame:
        self._spend_on_flows([case for case, _ in cases])
        sites = self._sites = np.unique([bus for each in cases for bus in _sites(*each)])
        if not len(sites):
            return no_batteries()
        cases = [(with_sites(case, sites), setpoints) for case, setpoints in cases]
        market = cases[0][0].fleet.market
        is_large = (len(market.stores) + len(market.curtailable)) * market.steps > self._powers
        if is_large and len(cases) == 1 and count_days(cases[0][0]) > 1:
            self._by_day(*cases[0])
        # What the last day cannot make up for, the days before may have to store in advance.
        if self._best is None and self._is_last:
            self._least = np.zeros((3, len(sites)))
            self._choose([Operating(*each, sites, self._powers) for each in cases])
        return self._batteries(self._best)

    def _by_day(self, case: Case, setpoints: pd.DataFrame) -> None:
        sites, none = self._sites, pd.DataFrame()
        self._least, self._end = np.zeros((3, len(sites))), Midnight(np.zeros(len(sites)))
        for number, day in enumerate(days_of(case, setpoints, len(sites)), 1):
            gained_mwh, day.control_start = self._end
            self._best, self._is_last = None, number == count_days(case)
            self._choose(
                [Operating(day, none, sites, 0, gained_mwh=gained_mwh, is_last=self._is_last)]
            )
            if self._best is None:
                return
            self._least = self._best

    def _choose(self, operating: Sequence[Operating]) -> None:
        """Find the `_best`, on the sites that the `_least` use if those will do."""
        is_built = self._least[0] > _SMALLEST_MW
        if any(each.is_out_of_reach for each in operating):
            return
        if is_built.any():
            self._improve(operating, is_built)
        if self._best is None:
            self._improve(operating, np.ones(len(self._sites), bool))
        for closing in self._batteries(self._best).bus[::-1]:
            is_open = np.isin(self._sites, self._batteries(self._best).bus)
            others = is_open & (is_built | (self._sites != closing))
            if 0 < others.sum() < is_open.sum():
                with suppress(PowerFlowError):
                    self._improve(operating, others)

    def _improve(self, operating: Sequence[Operating], is_open: Bools) -> None:
        """Take rounds with only these sites open, and keep their sizes if they are cheaper."""
        best_eur = math.inf if self._best is None else self._eur(self._best)
        last_eur = self._eur(self._least)
        for number in range(_MOST_ROUNDS):
            if not (solution := self._solved(operating, is_open)):
                return
            powers, sizes = solution[:-1], solution[-1].reshape(3, -1)
            if (eur := self._eur(sizes)) >= best_eur:
                return
            narrowing = number >= _NARROWING_FROM
            kept = [
                o.follow(x, narrowing=narrowing) for o, x in zip(operating, powers, strict=True)
            ]
            if all(kept):
                self._best, self._end = sizes, operating[-1].end
                if narrowing or abs(eur - last_eur) <= _SETTLED * eur:
                    return
            last_eur = eur

    def _solved(self, operating: Sequence[Operating], is_open: Bools) -> list[Floats] | None:
        """Each part's variables and then the sizes, or None if the programme is infeasible."""
        self._spend_on_flows([each.case for each in operating])
        own, shared, low, high, bounds, cost = zip(*(o.part() for o in operating), strict=True)
        matrix = sparse.hstack([sparse.block_diag(own), sparse.vstack(shared)], "csr")
        least, most = (
            np.where(is_open, end, 0.0).ravel() for end in (self._least, self._least + np.inf)
        )
        prices = [self._prices.eur_per_kw / self._prices.eur_per_kwh, 1.0, 1.0]
        self._spend(matrix.nnz)
        answer = milp(
            np.concatenate([*cost, np.repeat(prices, len(is_open))]),
            bounds=Bounds(*np.hstack([*bounds, [least, most]])),
            constraints=LinearConstraint(matrix, np.concatenate(low), np.concatenate(high)),
            options={"time_limit": max(self._deadline - clock.now(), 0)},
        )
        self._spend(0)
        return np.split(answer.x, np.cumsum([*map(len, cost)])) if answer.success else None


def size_batteries(
    cases: Sequence[tuple[Case, pd.DataFrame]], prices: BatteryPrices, budget: Budget
) -> pd.DataFrame | None:
    """A row for each battery to add to the grid of these cases, the largest first, with no margin.

    Each case comes with the setpoints that the search starts from. The table has no rows if none
    was found that would do, and is None if that was not worked out within the budget.
    """
    search = _Search(prices, budget)
    with collect(quiet=True), suppress(_Spent, PowerFlowError):
        return search.run(cases)
    return search.so_far
