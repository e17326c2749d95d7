"""A draw's AC power flow at each stage, and its schedule wherever a limit is violated."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.verdict import verdict
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.io.scenario.assumptions import within_horizon
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect
from hadmm_pp.study.adoption.draw import Draw
from hadmm_pp.study.adoption.scenario import Scenario
from hadmm_pp.study.findings import worst_violations
from hadmm_pp.study.probes import Probes
from hadmm_pp.study.replay import Replay
from hadmm_pp.study.surroundings import midnights

_LONGEST_DAY_H = 25  # a period up to this is one day, whenever it begins
_PRICES = {"price.buy": 100.0, "price.sell": 100.0}  # any do, to find out whether limits can hold


class Run(NamedTuple):
    """One stage of one draw.

    Attributes:
        figures: Its row of `Adoption.runs`.
        violated: The violation of those of the probes' `limits` that are violated, by their row.
        worst_day: The steps of the day on which a limit is violated by most.
    """

    figures: dict[str, Any]
    violated: dict[int, float]
    worst_day: slice


class _Tally:
    """What a stage's power flow has shown so far, day by day."""

    def __init__(self, probes: Probes) -> None:
        self._probes, self._controls = probes, None
        self._ends = np.tile([np.inf, -np.inf], (len(probes.network.entries), 1))
        self._at_connections = np.full(2 * len(probes.metered), -np.inf)
        self.excess, self.violated_hours, self.failure = list[float](), 0.0, ""

    def add(self, series: NetSeries, steps: slice) -> None:
        probes, powerflow = self._probes, self._probes.powerflow
        try:
            self._controls = powerflow.controls(series, self._controls)
            flows = powerflow.solve(series := series.with_controls(self._controls))
        except PowerFlowError as error:
            self.failure = self.failure or str(error).partition(":")[0]
            self.excess.append(np.inf)
            return
        values = probes.network.by_entry(flows.values)
        np.minimum(self._ends[:, 0], values.min(axis=1), out=self._ends[:, 0])
        np.maximum(self._ends[:, 1], values.max(axis=1), out=self._ends[:, 1])
        metered = probes.at_connections(series, steps)
        self._at_connections = np.maximum(self._at_connections, metered.max(axis=1))
        excess = worst_violations(flows, metered.max(axis=0, initial=-np.inf))["excess"]
        self.excess.append(np.nan_to_num(excess, nan=np.inf).max())
        self.violated_hours += series.hours * np.count_nonzero(~(excess <= TOLERANCE))

    def figures(self) -> dict[str, Any]:
        """Those of `violations`. They are NaN where the power flow has failed."""
        figures = {"min_vm_pu": np.inf, "max_vm_pu": -np.inf}
        for (element, quantity, _), entries in self._probes.network.kinds.items():
            lowest, highest = self._ends[entries, 0].min(), self._ends[entries, 1].max()
            if quantity == "vm_pu":
                figures["min_vm_pu"] = min(figures["min_vm_pu"], lowest)
            if quantity in ("vm_pu", "loading_percent"):
                name = "max_vm_pu" if quantity == "vm_pu" else f"max_{element}_{quantity}"
                figures[name] = max(figures.get(name, -np.inf), highest)
        figures |= {"excess": max(self.excess), "violated_hours": self.violated_hours}
        return dict.fromkeys(figures, np.nan) if self.failure else figures

    def violated(self) -> dict[int, float]:
        if self.failure:
            return {}
        worst = np.append(self._probes.at_grid(self._ends).max(axis=1), self._at_connections)
        return {int(row): float(worst[row]) for row in np.flatnonzero(worst > TOLERANCE)}


@dataclass(frozen=True)
class Judge:
    """All draws share one circuit, in which a probe at each port draws what its devices do."""

    scenario: Scenario
    coordination: bool

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds its own circuit."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _replay(self) -> Replay:
        with collect(quiet=True):  # the notes are those of the scenario
            return Replay(self.scenario.net, self.scenario.profiles, None, self.scenario.grid_model)

    @cached_property
    def probes(self) -> Probes:
        replay, scenario, ports = self._replay, self.scenario, self.scenario.customers.ports
        case = Case(replay.network.net, scenario.profiles, scenario.settings, replay.powerflow)
        return Probes(case, *(ports[name].to_numpy() for name in ("bus", "phase", "type")))

    @cached_property
    def days(self) -> list[tuple[slice, NetSeries]]:
        """Each day's steps, and the grid as it is with no control."""
        time = self.scenario.profiles.index
        cuts = midnights(time) if len(time) * self.scenario.hours > _LONGEST_DAY_H else []
        days = [slice(*ends) for ends in pairwise([0, *cuts, len(time)])]
        return [(steps, self._replay.window(steps)[1]) for steps in days]

    def runs(self, number: int, stages: range) -> list[Run]:
        draw, tallies = Draw(self.scenario, number), {k: _Tally(self.probes) for k in stages}
        with collect(quiet=True):
            for steps, series in self.days:
                power_mw = draw.power_mw(steps)
                for stage, tally in tallies.items():
                    tally.add(self.probes.series(series, power_mw[stage]), steps)
            return [self._run(draw, stage, tally) for stage, tally in tallies.items()]

    def _run(self, draw: Draw, stage: int, tally: _Tally) -> Run:
        excess: Floats = np.array(tally.excess)
        order = np.argsort(-excess, kind="stable")
        violated = [day for day in order if excess[day] > TOLERANCE]
        figures = tally.figures() | {"violated": bool(violated)}
        if self.coordination:
            statuses = (self._coordinated(draw, stage, day) for day in violated)
            status = next((each for each in statuses if each != "feasible"), "feasible")
            figures |= {"violated_coordinated": status != "feasible", "status": status}
        figures["failure"] = tally.failure
        return Run(figures, tally.violated(), self.days[order[0]][0])

    def _coordinated(self, draw: Draw, stage: int, day: int) -> str:
        """A day's status. Charging evenly is a schedule too, and often spares the search."""
        (steps, series), tally = self.days[day], _Tally(self.probes)
        if self.scenario.shares.ev_share[stage]:
            tally.add(self.probes.series(series, draw.power_mw(steps, evenly=True)[stage]), steps)
            if tally.excess[0] <= TOLERANCE:
                return "feasible"
        return self._scheduled(draw, stage, steps)

    def _scheduled(self, draw: Draw, stage: int, steps: slice) -> str:
        """The status of one day's schedule."""
        settings = self.scenario.settings
        has_levers = settings.curtail or settings.reactive or settings.control_taps
        net, profiles = draw.case(stage, steps, pooled=True)
        if len(self.scenario.net.get("ev", ())):
            net, profiles = within_horizon(net, profiles)
        if not (has_levers or any(len(net.get(t, ())) for t in ("storage", "ev", "heat_pump"))):
            return "infeasible"
        net["bus"] = net.bus.drop(columns="tariff", errors="ignore")
        unpriced = profiles.loc[:, ~profiles.columns.str.startswith("price.")]
        profiles = pd.concat([unpriced, pd.DataFrame(_PRICES, profiles.index)], axis=1)
        case = Case(net, profiles, settings, self._replay.case.powerflow.varied(net))
        try:
            return verdict(case).status
        except PowerFlowError:
            return "not_converged"


@dataclass(frozen=True)
class Job:
    judge: Judge
    number: int

    def __str__(self) -> str:
        return f"draw {self.number}"


def judged(job: Job) -> list[Run]:
    """A draw's runs, from stage 1 on."""
    return job.judge.runs(job.number, range(1, len(job.judge.scenario.shares)))
