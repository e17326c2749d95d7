"""A period's days, scheduled in jobs that workers can share."""

from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.cases.sizing.batteries import GRID_BATTERY
from hadmm_pp.cluster.jobs import shared_out
from hadmm_pp.cluster.workers import Workers
from hadmm_pp.devices import KINDS, VEHICLE
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.powerflow import START, PowerFlow
from hadmm_pp.grid.series import NetSeries, rows_of
from hadmm_pp.grid.tariffs import prices
from hadmm_pp.io.scenario.assumptions import within_horizon
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect
from hadmm_pp.model.settings import Settings
from hadmm_pp.report.wording import reached
from hadmm_pp.results.state import GridState
from hadmm_pp.study.horizon import Horizon
from hadmm_pp.study.surroundings import Surroundings

_DAYS_IN_A_JOB = 16


class Devices(Enum):
    """What the batteries, vehicles and heat pumps do."""

    ALONE = "each owner minimises its own bill, with no regard for the grid"
    COORDINATED = "they are scheduled for the grid"
    GIVEN = "they follow the profiles"


@dataclass(frozen=True)
class Day:
    """`is_linked` if it starts from the end of the day before. `is_last` of its period."""

    profiles: pd.DataFrame
    around: Surroundings
    is_linked: bool
    is_last: bool

    def __str__(self) -> str:
        return f"{self.profiles.index[0]:%Y-%m-%d}"


@dataclass(frozen=True, kw_only=True)
class Done:
    """A scheduled day.

    Attributes:
        cost_eur: What the owners pay, and the energy that the grid's own batteries lose.
        idle_eur: The same with uncontrolled devices and no curtailment.
        power_mw: By table, for owners on their own: each device's power, with a column a step.
        failure: In words, if the schedule violates a limit. The day's `net` and `setpoints` then
            say how it does.
        end: The vehicles' energy and the controls' positions.
    """

    day: Day
    cost_eur: float
    idle_eur: float
    curtailed_mwh: float
    power_mw: dict[str, pd.DataFrame]
    failure: str
    net: pp.pandapowerNet | None
    setpoints: pd.DataFrame | None
    end: tuple[pd.Series | None, pd.DataFrame | None]


@dataclass(frozen=True)
class Job:
    """`end` is that of the day before the first."""

    net: pp.pandapowerNet
    settings: Settings
    devices: Devices
    days: list[Day]
    end: tuple[pd.Series | None, pd.DataFrame | None] = (None, None)

    def __str__(self) -> str:
        return str(self.days[0])


class _Unconfirmed(Scheduler):
    def schedule(self, case: Case) -> Outcome:
        return self.unconfirmed(case)


class _Alone(Scheduler):
    def schedule(self, case: Case) -> Outcome:
        dispatch = selfish(case.fleet.market)
        flows = case.plant.flows(case.fleet.idle)  # the grid is judged later, for the whole period
        return Outcome(
            status="feasible", dispatch=dispatch, before=flows, after=flows, rounds=[], history=[]
        )


def _cost_eur(case: Case, dispatch: Dispatch) -> float:
    """The objective, without gains that have nothing to do with the grid.

    Curtailment at a negative price earns nothing. A grid battery does not trade, and pays only for
    its losses, at the mean price to buy.
    """
    market, meters = case.fleet.market, case.fleet.prosumers.table
    cost_eur, bills = market.objective_eur(dispatch), market.bills_eur(dispatch)
    if dispatch.inverter_mw.any():
        uncurtailed = market.bills_eur(replace(dispatch, inverter_mw=0 * dispatch.inverter_mw))
        cost_eur += (uncurtailed - bills).clip(0).sum()
    if (own := (meters.label == GRID_BATTERY).to_numpy()).any():
        lost_mwh = market.hours * market.device_mw(dispatch)[own].sum(axis=1)
        price = prices(case.net, meters[own], case.profiles)[0].mean(axis=1).clip(0)
        cost_eur += (price * lost_mwh).sum() - bills[own].sum()
    return float(cost_eur)


def _failure(case: Case, outcome: Outcome) -> str:
    state = GridState.of(case, outcome.dispatch, outcome.after)
    worst = f"on {case.profiles.index[0].date()}, {reached(state.violations)[0]}"
    is_proven = outcome.status == "infeasible"
    return f"{'the limits cannot be kept' if is_proven else 'no schedule was found'}: {worst}"


def _scheduled(job: Job, day: Day, powerflow: PowerFlow) -> tuple[Case, Outcome]:
    start_mwh, controls = job.end if day.is_linked else (None, None)
    net = pp.pandapowerNet(dict(job.net) | ({} if controls is None else {START: controls}))
    if job.devices is Devices.GIVEN:
        series, network = NetSeries.of(net, day.profiles), powerflow.network
        meters, overridden = prosumers(network), powerflow.overridden
        fleet = Fleet(
            network, meters, series, day.profiles, {}, job.settings, overridden=overridden
        )
        case = Case(net, day.profiles, job.settings, powerflow, fleet)
        return case, _Unconfirmed().schedule(case)
    net, profiles = within_horizon(day.around.net_like(net), day.profiles)
    if len(rows_of(job.net, VEHICLE.table)) or controls is not None:
        powerflow = powerflow.varied(net)
    scheduler = _Alone() if job.devices is Devices.ALONE else _Unconfirmed()
    horizon = Horizon(
        Case(net, profiles, job.settings, powerflow), day.around, scheduler, start_mwh
    )
    return horizon.scheduled() if day.is_last else horizon.continued()


def _done(job: Job, day: Day, case: Case, outcome: Outcome) -> Done:
    fleet, dispatch = case.fleet, outcome.dispatch
    cells, is_alone = fleet.cells(dispatch), job.devices is Devices.ALONE
    power = {
        table: pd.DataFrame(cells[table, "p_mw"], case.net[table].index)
        for table in KINDS.keys() & fleet.physics
    }
    end_mwh = None
    if model := fleet.physics.get(VEHICLE.table):
        charged = power[VEHICLE.table]
        energy = model.started_for(charged.to_numpy()).energy_mwh(charged.to_numpy())
        end_mwh = pd.Series(energy[:, -1], charged.index)
    fails = not (is_alone or case.after(outcome).plant.keeps_limits(dispatch, outcome.after))
    return Done(
        day=day,
        cost_eur=_cost_eur(case, dispatch),
        idle_eur=_cost_eur(case, fleet.idle),
        curtailed_mwh=fleet.market.hours * float(np.sum(dispatch.inverter_mw)),
        power_mw=power if is_alone else {},
        failure=_failure(case.after(outcome), outcome) if fails else "",
        net=case.net if fails else None,
        setpoints=fleet.setpoints(cells) if fails else None,
        end=(end_mwh, outcome.controls and outcome.controls[1].iloc[-1:].reset_index(drop=True)),
    )


def worked(job: Job) -> list[Done]:
    """A job's days, up to the first that fails. The grid's own tool confirms its first."""
    days = list[Done]()
    with collect(quiet=True):
        powerflow = Case(job.net, job.days[0].profiles, job.settings).powerflow
        for day in job.days:
            try:
                case, outcome = _scheduled(job, day, powerflow)
            except InputError as error:
                raise type(error)(f"{day}: {error}") from None
            if not days and job.devices is not Devices.ALONE:
                case.after(outcome).confirm(outcome.dispatch, outcome.after)
            days.append(_done(job, day, case, outcome))
            if days[-1].failure:
                break
            job = replace(job, end=days[-1].end)
    return days


def scheduled(
    job: Job, workers: Workers | None, progress: Callable[[float], None]
) -> Generator[Done, None, None]:
    """A job's days in their order, by smaller jobs. Linked days wait for each other."""
    firsts = range(0, len(job.days), _DAYS_IN_A_JOB)
    parts = [replace(job, days=job.days[first : first + _DAYS_IN_A_JOB]) for first in firsts]
    numbers = {str(part): number for number, part in enumerate(parts)}
    waiting = deque(part for part in parts if not part.days[0].is_linked)
    finished, count = dict[int, list[Done]](), 0
    for part, days in shared_out(worked, waiting, workers, None):
        finished[number := numbers[str(part)]] = days
        for following in parts[number + 1 : number + 2]:
            if following.days[0].is_linked and not days[-1].failure:
                waiting.appendleft(replace(following, end=days[-1].end))
        while count in finished:
            yield from finished.pop(count)
            count += 1
        progress((count + len(finished)) / len(parts))
