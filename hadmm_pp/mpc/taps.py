"""Tap positions that are chosen while a loop runs, for a forecast that only time brings."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.grid.powerflow import cell_names
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.taps import taps_of
from hadmm_pp.model.notes import collect
from hadmm_pp.mpc.corrected_forecast import Measurements, has_column
from hadmm_pp.mpc.persistence import Persistence
from hadmm_pp.mpc.planner import Decision, Planner
from hadmm_pp.mpc.window import Energy, Period


def standing_at(net: pp.pandapowerNet, positions: pd.Series) -> pp.pandapowerNet:
    """A shallow copy of a net whose taps start at one row of setpoints."""
    net = pp.pandapowerNet(dict(net))
    for name, position in positions.items():
        table, index, column = name.split(".")
        net[table] = net[table].copy()
        net[table].loc[int(index), column] = position
    return net


class TapPlanner:
    """Chooses the next 24 hours' positions at each midnight. They are expected to repeat.

    A closed loop also chooses anew where its devices cannot keep the limits. If that moves no tap
    at once, it waits twice as long before the next try, since a search takes many solves.
    """

    def __init__(self, truth: Case, persistence: Persistence) -> None:
        self._settings, self._persistence = truth.settings, persistence
        controlled = cell_names(truth.net, truth.powerflow.controlled)
        self._taps = taps_of(truth.network, truth.profiles, controlled)
        self._positions = np.repeat(self._taps.start[:, None], len(truth.profiles), axis=1)
        self._eur, self._next, self._wait = np.zeros(len(truth.profiles)), 0, 1

    @property
    def positions(self) -> pd.DataFrame:
        return self._taps.table(self._positions)

    @property
    def cost_eur(self) -> float:
        return float(self._eur.sum())

    def decide(self, planner: Planner, step: int, energy: Energy, seen: Measurements) -> Decision:
        """`Planner.decide`, with the taps chosen where that is due."""
        time, is_open = self._taps.time, planner.policy.open_loop
        if step == 0 or time[step].date() != time[step - 1].date():
            self._choose(planner, step, energy, {} if is_open else seen)
            self._next, self._wait = step + 1, 1
        decision = planner.decide(step, energy, self._shown(planner, step, seen))
        if is_open or decision.keeps_limits or step < self._next:
            return decision
        before = self._positions[:, step].copy()
        self._choose(planner, step, energy, seen)
        self._wait = 2 * self._wait if (self._positions[:, step] == before).all() else 1
        self._next = step + self._wait
        return planner.decide(step, energy, self._shown(planner, step, seen))

    def _shown(self, planner: Planner, step: int, measured: Measurements) -> Measurements:
        """Tell a planner the positions ahead, and put the present ones among its measurements."""
        net, ahead = planner.case.net, self.positions.iloc[step : step + planner.steps]
        measured = dict(measured)
        for key, values in NetSeries.of(net, ahead).cells.items():
            rows = has_column(net, ahead, key)
            planner.expected.revise(key, np.flatnonzero(rows), step, values[rows])
            if key in measured:
                measured[key] = np.where(rows, values[:, 0], measured[key])
        return measured

    def _choose(self, planner: Planner, step: int, energy: Energy, measured: Measurements) -> None:
        persistence, policy, taps = self._persistence, planner.policy, self._taps
        steps, start = slice(step, step + persistence.day), self._positions[:, max(step - 1, 0)]
        held = pd.DataFrame(
            dict(zip(taps.columns, start, strict=True)), taps.time[steps], dtype=float
        )
        persistence.update(planner.expected, step, persistence.day)
        with collect(quiet=True):
            net = standing_at(planner.case.net, held.iloc[0])
            day = Case(net, planner.case.profiles.iloc[steps], self._settings)
            series = replace(planner.expected.given(steps, measured), net=net).overlaid(held)
            day = day.over(Period(day).ahead(0, series, energy, None))
            outcome = Scheduler().schedule(
                day.with_margins(policy.margin_pu, policy.margin_percent)
            )
        assert outcome.taps is not None
        chosen = outcome.taps.to_numpy(np.int64).T
        later = chosen[:, np.arange(len(taps.time) - step) % len(held)]
        moves = abs(np.diff(later, prepend=start[:, None])).sum(axis=0)
        self._eur[step:] = moves * outcome.taps_eur / max(moves[: len(held)].sum(), 1)
        self._positions[:, step:] = later
        planner.expire()
