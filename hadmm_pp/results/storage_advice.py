"""The least further storage that would clear a schedule's violations.

It is a linear programme on the grid linearised at the schedule, whose own devices keep their
setpoints. It is solved by constraint generation: each round adds the worst violated limits, opens
a site that serves each, and sizes all sites again, until no limit is violated. AC power flow then
confirms the batteries' power, or narrows the limits that it violates for further rounds.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from hadmm_pp.cases.added_storage import AddedStorage
from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.half_spaces import HalfSpaces
from hadmm_pp.circuit.limits import Band
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.engine.connections import PER_MW
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.grid.clean.batteries import DEFAULT_EFFICIENCY_PERCENT
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.tariffs import connection_limits
from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, sum_by
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW
from hadmm_pp.solve.sensitivity import SensitivityOperator

STORAGE_COLUMNS = ["bus", "max_p_mw", "max_e_mwh", "soc_percent"]
_MARGIN = 1.1  # on the sizes, so that a schedule has some room
_MOST_ROUNDS = 40
_MOST_PERIODS = 100  # a longer horizon has several steps in each
_SLIGHT = 0.03  # a site with less than this share of a row's strongest influence is left out of it
_NARROWING = 1.5  # times the AC violation that the linear model missed
_PER_POWER_FLOW = 30  # products with the sensitivities that take about as long
# Costs against 1 for a MWh of capacity. At this cost of throughput, burning energy never pays.
_POWER_COST, _THROUGHPUT_COST = 1.0, 0.1


@dataclass(frozen=True)
class Budget:
    """The most work in all rounds. The counts decide, so that any machine gives the same advice.

    Attributes:
        node_steps: Nodes times phases times steps, for each product with the sensitivities.
        coefficients: Those of the linear programmes.
        seconds: A backstop, which also ends a call of HiGHS, since Ctrl-C cannot.
    """

    node_steps: float = math.inf
    coefficients: float = math.inf
    seconds: float = math.inf


UNASKED = Budget(node_steps=3e8, coefficients=2e5, seconds=10.0)


class _Spent(Exception):
    """The budget has run out."""


def _groups(case: Case) -> Ints:
    """A group for each constrained quantity: the voltages, or the currents, of an aggregator."""
    network, shape = case.network, case.network.topology
    owner = aggregators(network, case.fleet.prosumers)[1]
    group = pd.factorize(np.array([id(node) for node in owner]))[0]
    group[shape.core] = network.nodes + np.arange(shape.core.sum())
    limits, kind = network.limits, pd.factorize(network.limits.quantity)[0]
    phase = np.zeros(len(limits), np.int64)
    phase[network.limited.row] = pd.factorize(network.limited.phase)[0]
    return (group[limits.nodes.max(axis=1)] * (kind.max() + 1) + kind) * (phase.max() + 1) + phase


def _periods(violation: Floats) -> tuple[Ints, Floats]:
    """For each step, its period and the shape of a battery's power within that, at most 1.

    The shape follows the steps' worst `violation`, and between its episodes the room that is left.
    So few periods serve a long horizon, and a real battery can still give their power.
    """
    period, tight = np.arange(len(violation)), violation > -TOLERANCE
    if len(period) > _MOST_PERIODS:
        run = pd.Series(period).groupby(np.diff(tight, prepend=False).cumsum())
        pieces = max(_MOST_PERIODS // run.ngroups, 1)
        piece = pieces * run.cumcount() // run.transform("size")
        period = pd.factorize(pieces * run.ngroup() + piece)[0]
    size = pd.Series(np.where(tight, violation.clip(0), -violation) + TOLERANCE / 100)
    return period, (size / size.groupby(period).transform("max")).to_numpy()


class _Sizing:
    """The rounds of the search. A site is a bus that may get a battery; power is `[site, step]`."""

    def __init__(self, case: Case, series: NetSeries, budget: Budget) -> None:
        self._case, self._series, self._budget = case, series, budget
        self._node_steps = self._coefficients = 0
        self._deadline = clock.now() + budget.seconds
        self._spend(products=_PER_POWER_FLOW)
        flows, meters = case.powerflow.solve(series), case.fleet.prosumers
        self._sensitivity = SensitivityOperator(linearize(flows))
        self._operation, self._group = flows.operation, _groups(case)
        self._meter_bus, self._meter_mw = meters.table.bus.to_numpy(), meters.power_mw(series)
        buses = np.unique(self._meter_bus)
        least, most = self._connection_room(buses)
        beyond = PER_MW * np.maximum(least, -most)
        binding = np.flatnonzero((flows.worst > -10 * TOLERANCE) & ~flows.circuit.held_rows)
        violation = np.vstack([flows.violation_of(binding), beyond[beyond.max(axis=1) > TOLERANCE]])
        self._period, self._shape = _periods(violation.max(axis=0, initial=-1.0))
        self._steps = dict[Hashable, Ints]()
        self._sites: Ints = buses[(beyond > TOLERANCE).any(axis=1)]

    def _spend(self, products: int = 0, coefficients: int = 0) -> None:
        """Count some work, and raise `_Spent` if it is beyond the budget."""
        network, budget = self._case.network, self._budget
        self._node_steps += products * network.nodes * network.phases * len(self._series.time)
        self._coefficients += coefficients
        too_much = self._node_steps > budget.node_steps or self._coefficients > budget.coefficients
        if too_much or clock.now() > self._deadline or interrupted():
            raise _Spent

    def _connection_room(self, buses: Ints) -> tuple[Floats, Floats]:
        """`[bus, step]`: the least and the most that a further battery may draw."""
        case = self._case
        limits = connection_limits(case.net, pd.DataFrame({"bus": buses}), case.profiles)
        place = pd.Index(buses).get_indexer(self._meter_bus)
        drawn = sum_by(place + 1, self._meter_mw, len(buses) + 1)[1:]
        exports, imports = (limits.max_export_mw, limits.max_import_mw) if limits else (np.inf,) * 2
        return -exports - drawn, imports - drawn

    def _places(self, buses: Ints) -> Ints:
        """The nodes of some buses in the linear grid."""
        network = self._case.network
        return network.circuit.reduced.place[network.node_of_bus[buses].to_numpy()]

    @cached_property
    def _shares(self) -> Floats:
        """`[node, phase, 1]`: a battery that is added takes all the phases that its bus has."""
        network = self._case.network
        has_phase = network.has_phase[network.circuit.reduced.node, :, None]
        return has_phase / has_phase.sum(axis=1, keepdims=True)

    def _quantities(self, power_mw: Floats) -> Complexes:
        self._spend(products=2)
        grid = self._sensitivity.grid
        power = np.zeros(grid.input_shape)
        by_node = sum_by(self._places(self._sites), power_mw, len(power))
        power[:, : self._shares.shape[1]] = self._shares * by_node[:, None]
        return self._sensitivity.quantities(power)

    def _influence(self, row: int, normal: complex = 1) -> Floats:
        """`[node, step]`: what a MW does to a quantity along a normal."""
        self._spend(products=1)
        step = np.arange(len(self._series.time))
        prices = self._sensitivity.prices(
            np.full(len(step), row), step, np.full(len(step), normal, complex)
        )
        return (self._shares * prices[:, : self._shares.shape[1]]).sum(axis=1)

    def _site(self, row: int) -> int:
        """The bus that moves a voltage most, or the first one behind a branch."""
        network = self._case.network
        bus = network.bus_of_node[network.circuit.reduced.node]
        strength = np.where(bus >= 0, np.abs(self._influence(row)).sum(axis=1), -1.0)
        share = 1.0 if network.limits.quantity[row] == "vm_pu" else 0.8
        return int(bus[np.argmax(strength >= share * strength.max())])

    def _constraints(
        self, rows: list[int], quantities: Complexes, power_mw: Floats
    ) -> Iterator[tuple[Hashable, Floats, Floats, Floats]]:
        """Each constraint's name, `slope`, `low` and `high`: `low <= sum(slope * power) <= high`.

        The sum is over the sites, at each step. It is exact at `power_mw`, which gave `quantities`.
        """
        least, most = self._connection_room(self._sites)
        for site in np.flatnonzero((np.isfinite(least) | np.isfinite(most)).any(axis=1)):
            slope = np.zeros(power_mw.shape)
            slope[site] = 1.0
            yield ("site", site), slope, least[site], most[site]
        places, sides = self._places(self._sites), HalfSpaces.of(self._operation)
        for row in rows:
            of_row = sides.take(np.flatnonzero(sides.row == row))
            # Opposite sides share their slope.
            for normal, ahead, behind in zip(
                of_row.normal, *np.split(of_row.room(quantities), 2), strict=False
            ):
                slope = self._influence(row, normal)[places]
                strongest = np.abs(slope).max() or 1.0
                slope[np.abs(slope).max(axis=1) < _SLIGHT * strongest] = 0.0
                now = (slope * power_mw).sum(axis=0)
                low, high = (now - behind) / strongest, (now + ahead) / strongest
                yield (row, normal), slope / strongest, low, high

    def _limits(
        self, rows: list[int], quantities: Complexes, power_mw: Floats
    ) -> tuple[sparse.csr_array, Floats, Floats]:
        """The constraints on the power by site and period, at the steps that have been tightest."""
        blocks, lows, highs = [], [], []
        period, shape, periods = self._period, self._shape, self._period[-1] + 1
        for name, slope, low, high in self._constraints(rows, quantities, power_mw):
            now = (slope * power_mw).sum(axis=0)
            slack = pd.DataFrame({"low": (now - low) / shape, "high": (high - now) / shape})
            tightest = slack.groupby(period).idxmin().to_numpy(np.int64)
            steps = self._steps[name] = np.union1d(tightest, self._steps.get(name, tightest))
            site, k = np.nonzero(slope[:, steps])
            step = steps[k]
            entries = slope[site, step] * shape[step], (k, site * periods + period[step])
            blocks.append(sparse.csr_array(entries, (len(steps), len(slope) * periods)))
            lows.append(low[steps])
            highs.append(high[steps])
        return sparse.vstack(blocks, "csr"), np.concatenate(lows), np.concatenate(highs)

    def _sized(
        self, slope: sparse.csr_array, low: Floats, high: Floats
    ) -> tuple[Floats, Floats] | None:
        """Solve the programme for each site's power by step, and its energy between the periods."""
        sites, periods = len(self._sites), self._period[-1] + 1
        each, one = sparse.eye_array(sites), sparse.eye_array(sites * periods)
        hours = np.tile(self._series.hours * np.bincount(self._period, self._shape), sites)
        efficiency = DEFAULT_EFFICIENCY_PERCENT / 100
        change = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(periods, periods + 1))
        start_less_end = sparse.csr_array(([1.0, -1.0], ([0, 0], [0, periods])), (1, periods + 1))
        rating, capacity = (-sparse.kron(each, np.ones((n, 1))) for n in (periods, periods + 1))
        charged, given = (sparse.diags_array(hours * x) for x in (efficiency, 1 / efficiency))
        # The variables are charging, discharging, energy, power rating and capacity.
        blocks = [
            [slope, -slope, None, None, None],
            [-charged, given, sparse.kron(each, change), None, None],
            [one, one, None, rating, None],
            [None, None, sparse.eye_array(sites * (periods + 1)), None, capacity],
            [None, None, sparse.kron(each, start_less_end), None, None],
        ]
        matrix, balanced = sparse.block_array(blocks, format="csr"), len(low) + sites * periods
        lower, upper = np.full(matrix.shape[0], -np.inf), np.zeros(matrix.shape[0])
        lower[:balanced], upper[: len(high)] = np.pad(low, (0, sites * periods)), high
        sizes = np.repeat([0.0, _POWER_COST, 1.0], [sites * (periods + 1), sites, sites])
        cost = np.append(np.tile(_THROUGHPUT_COST * hours, 2), sizes)
        self._spend(coefficients=matrix.nnz)
        options = {"time_limit": max(self._deadline - clock.now(), 0)}
        answer = milp(cost, constraints=LinearConstraint(matrix, lower, upper), options=options)
        self._spend()
        if not answer.success:
            return None
        flows, energy, _ = np.split(answer.x, [2 * sites * periods, -2 * sites])
        charging, discharging = flows.reshape(2, sites, periods)
        power_mw = (charging - discharging)[:, self._period] * self._shape
        return power_mw, energy.reshape(sites, periods + 1)

    def _confirmed(self, power_mw: Floats) -> Bools | None:
        """Which sites to keep, if AC power flow keeps the limits under this power.

        Tiny sites are dropped if half of the others' margin can replace them. If a limit is still
        violated, it is narrowed for the next round, and the answer is None.
        """
        added, rating = AddedStorage(self._case, self._sites), np.abs(power_mw).max(axis=1)
        least, most = self._connection_room(self._sites)
        for used, share in ((rating > 0.01 * rating.max(), (1 + _MARGIN) / 2), (rating > 1e-9, 1)):
            self._spend(products=_PER_POWER_FLOW)
            tried = share * power_mw * used[:, None]
            series = added.series(self._series, tried)
            worst = added.powerflow.solve(
                series.with_controls(added.powerflow.controls(series))
            ).worst
            beyond_mw = np.maximum(least - tried, tried - most).max()
            if worst.max() <= TOLERANCE and beyond_mw <= CONNECTION_TOLERANCE_MW:
                return used
        middle, bound = self._operation.band
        bound = bound - _NARROWING * np.where(worst > TOLERANCE, worst, 0.0)[:, None]
        self._operation = replace(self._operation, band=Band(middle, bound))
        return None

    def _worst(self, quantities: Complexes) -> Floats:
        return (np.abs(quantities) - self._operation.band.bound).max(axis=1)

    def batteries(self) -> pd.DataFrame:
        rows, power = list[int](), np.zeros((len(self._sites), len(self._series.time)))
        quantities = self._quantities(power)
        for _ in range(_MOST_ROUNDS):
            violation = pd.Series(self._worst(quantities))
            violated = violation[~(violation <= TOLERANCE)]
            if self._operation.circuit.held_rows[violated.index].any():
                return pd.DataFrame(columns=STORAGE_COLUMNS)
            worst = violated.groupby(self._group[violated.index]).idxmax()
            rows += (new := [row for row in worst if row not in rows])
            self._sites = pd.unique(np.array([*self._sites, *map(self._site, new)], np.int64))
            power = np.pad(power, ((0, len(self._sites) - len(power)), (0, 0)))
            sized = self._sized(*self._limits(rows, quantities, power)) if len(power) else None
            if not sized and len(power) and self._period[-1] + 1 < (steps := len(self._period)):
                self._period, self._shape = np.arange(steps), np.ones(steps)  # they were too coarse
                continue
            if not sized:
                return pd.DataFrame(columns=STORAGE_COLUMNS)
            power, energy = sized
            quantities = self._quantities(power)
            kept = (self._worst(quantities) <= TOLERANCE).all()
            if kept and (used := self._confirmed(power)) is not None:
                return _batteries(self._sites[used], power[used], energy[used])
        raise _Spent


def extra_storage(case: Case, series: NetSeries, budget: Budget) -> pd.DataFrame | None:
    """A row for each battery to add to a schedule's `series`, the largest first.

    It has no rows if none was found that would do, and is None if that was not worked out within
    the budget. By phase, each is a three-phase battery.
    """
    try:
        return _Sizing(case, series, budget).batteries()
    except (_Spent, PowerFlowError):
        return None


def _batteries(buses: Ints, power_mw: Floats, energy_mwh: Floats) -> pd.DataFrame:
    rating, full = np.abs(power_mw).max(axis=1), energy_mwh.max(axis=1)
    start = np.clip(100 * energy_mwh[:, 0] / full, 0, 100) + 0.0
    columns = (buses, _MARGIN * rating, _MARGIN * full, start)
    table = pd.DataFrame(dict(zip(STORAGE_COLUMNS, columns, strict=True)))
    return table.sort_values("max_e_mwh", ascending=False, ignore_index=True)
