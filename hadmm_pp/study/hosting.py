"""Hosting capacity: the most PV that a grid can take, and the fewest batteries that it needs."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stores import controllable
from hadmm_pp.grid.values import GridValues
from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import HOSTING
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.scenario.assumptions import end_of, stays
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.arrays import Bools
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import Note, caveat, collect, note, stored
from hadmm_pp.model.options import CaseOptions
from hadmm_pp.report.pages.hosting import capacity_lines, hosting_page
from hadmm_pp.report.pages.rendering import write_page
from hadmm_pp.report.wording import stated_limits
from hadmm_pp.study.capacity import Capacity, chosen_buses
from hadmm_pp.study.sun import pv_rows
from hadmm_pp.study.surroundings import linked_days, plugged_at

PAGE = "hosting.html"
_PRECISION = 1.01  # the ratio at which a search stops
_LEAST, _MOST = 2.0**-10, 2.0**10  # the multiples that are searched
_CONTROLS = ("none", "selfish", "coordinated", "coordinated with reactive power")
_WITH_TAPS = "coordinated with taps"
_GENERATORS = ("sgen", "asymmetric_sgen", "gen")


@dataclass(frozen=True, repr=False, eq=False)
class Hosting:
    """Multiples that keep every AC limit on every chosen day, each within 1 % of the boundary.

    NaN means that no multiple tried keeps the limits, and infinity that 1024 still does.

    Attributes:
        pv: For each kind of control, the largest `multiple` of the PV, and its `peak_mw`.
        battery_multiple: The smallest multiple of the batteries that clears the PV as given.
        buses: For each bus, the further power that it alone can take with no control: `pv_mw` at
            the sunniest step, or `load_mw` at every step. `pv_element`, `pv_index` and `pv_limit`
            name the limit that sets it, and likewise for load.
        values: The voltages and loadings of the grid as it is, which the map shows.
        limits: The limits that were checked, in words.
        hours: The length of a step.
    """

    pv: pd.DataFrame
    battery_multiple: float
    notes: list[Note]
    buses: pd.DataFrame
    values: GridValues | None
    limits: str
    hours: float

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `hosting.csv`, `hosting.json`, and for the buses `capacity.csv` and their page."""
        batteries = None if math.isnan(self.battery_multiple) else self.battery_multiple
        summary = {"format_version": FORMAT_VERSION, "battery_multiple": batteries}
        with staged(folder, HOSTING) as scratch:
            write_csv(self.pv, scratch / "hosting.csv")
            write_json(summary | stored(self.notes), scratch / "hosting.json")
            if self.values:
                write_csv(self.buses, scratch / "capacity.csv")
                write_page(hosting_page(self, self.values), scratch / PAGE)

    def __repr__(self) -> str:
        table = self.pv.to_string(float_format="{:.4g}".format, na_rep="none")
        batteries = "none" if math.isnan(self.battery_multiple) else f"{self.battery_multiple:.4g}"
        multiples = [
            "largest multiple of the PV that keeps every AC limit",
            table,
            f"smallest multiple of the batteries that clears the PV as given: {batteries}",
        ]
        lines = multiples * (len(self.pv) > 0) + (capacity_lines(self) if self.values else [])
        first, *others = lines or ["the grid has no PV to multiply, and no bus has a capacity"]
        return "\n".join([first + caveat(self.notes), *others])


def _steps(start: float, ratio: float) -> Iterator[float]:
    while _LEAST <= (start := start * ratio) <= _MOST:
        yield start


def _boundary(holds: Callable[[float], bool], start: float, harder: float) -> float:
    """Bisect for the extreme multiple that keeps the limits.

    Multiplying by `harder` stresses the grid more: it is above 1 for PV, and below 1 for batteries.
    """
    good, bad = start, None
    if not holds(start):
        # Usually an easier multiple holds. But PV can also lift a voltage that is too low.
        easiest = [0.0] if harder > 1 else []
        bad, good = start, math.nan
        for multiple in (*_steps(start, harder**-2), *easiest):
            if holds(multiple):
                good = multiple
                break
            bad = multiple
        if math.isnan(good) and harder > 1:
            good, bad = next((m for m in (2 * start, 4 * start) if holds(m)), math.nan), None
        if not good > 0:
            return good
    if bad is None:
        for bad in _steps(good, harder):
            if not holds(bad):
                break
            good = bad
        else:
            return math.inf if harder > 1 else good
    while max(good / bad, bad / good) > _PRECISION:
        middle = math.sqrt(good * bad)
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


def kept_status(case: Case, outcome: Outcome) -> str:
    """Whether a schedule keeps the limits, whatever it costs, as a `status`."""
    if case.after(outcome).plant.keeps_limits(outcome.dispatch, outcome.after):
        return "feasible"
    return "not_converged" if outcome.status == "not_converged" else "infeasible"


class _Trials:
    """Tries multiples of a case. `scaling` carries them, so ratings grow along with power.

    Attributes:
        undecided: Whether the last trial that failed did so only for want of convergence.
    """

    def __init__(
        self, case: Case, pv: dict[str, Bools], progress: Callable[[str], None] | None
    ) -> None:
        self._case, self._pv, self._progress = case, pv, progress
        self.undecided = False
        self._days = linked_days(case.net, case.profiles)

    def _cases(self, control: str, pv: float, batteries: float) -> Iterator[Case]:
        net, settings = pp.pandapowerNet(dict(self._case.net)), self._case.settings
        multiples = {table: np.where(rows, pv, 1.0) for table, rows in self._pv.items()}
        multiples["storage"] = np.where(controllable(net, "storage"), batteries, 1.0)
        for table, multiple in multiples.items():
            net[table] = net[table].assign(scaling=net[table].scaling * multiple)
        settings = replace(settings, open_ended=control.startswith("coordinated"))
        if "reactive" not in control:
            settings = replace(settings, reactive=False, min_power_factor=None)
        if control != _WITH_TAPS:
            settings = replace(settings, control_taps=False, tap_cost=None)
        powerflow = self._case.powerflow.varied(net)
        profiles = self._case.profiles
        names = [f"sgen.{index}.scaling" for index in net.sgen.index[self._pv["sgen"]]]
        factor = np.where(profiles.columns.isin(names), pv, 1.0)
        return (Case(net, day * factor, settings, powerflow) for day in self._days)

    def _status(self, control: str, case: Case) -> str:
        try:
            if control in ("none", "selfish"):
                dispatch = case.fleet.idle if control == "none" else selfish(case.fleet.market)
                return "feasible" if case.keeps_limits(dispatch) else "infeasible"
            return kept_status(case, Scheduler().schedule(case))
        except PowerFlowError:
            return "infeasible"

    def holds(self, control: str, pv: float = 1.0, batteries: float = 1.0) -> bool:
        if self._progress:
            self._progress(f"{control}: {pv:.3g} times the PV, {batteries:.3g} times the batteries")
        with collect(quiet=True):
            for number, case in enumerate(self._cases(control, pv, batteries)):
                if (status := self._status(control, case)) != "feasible":
                    self.undecided = status == "not_converged"
                    self._days.insert(0, self._days.pop(number))  # it is likely to fail next too
                    return False
        return True


def _multiples(
    case: Case, pv: dict[str, Bools], progress: Callable[[str], None] | None
) -> tuple[dict[str, float], float]:
    """The largest multiple of the PV for each control, and the smallest of the batteries."""
    time = case.profiles.index
    if any(len(plugged_at(stays(case.net, time), cut)) for cut in (time[0], end_of(time))):
        note(
            "charging_outside",
            "sessions that reach outside these days may get there all that their chargers give",
            caveat="charging outside these days unchecked",
        )

    if case.has_controls:
        note(
            "controls_move_with_multiple",
            "the grid's own controls act in every trial. They move with the multiple, so a "
            "smaller one may still violate a limit, and a larger one may keep them all",
            caveat="for the multiples that were tried: the grid's controls move with them",
        )
    if case.has_controls and len(linked_days(case.net, case.profiles)) > 1:
        note(
            "controls_start_anew",
            "each day is tried alone, so the grid's controls begin it as the net has them",
            caveat="with the grid's controls reset for each day",
        )

    multiples, undecided = dict[str, float](), list[str]()
    trials = _Trials(case, pv, progress)
    for control in (*_CONTROLS, *[_WITH_TAPS] * case.settings.control_taps):
        start = max((m for m in multiples.values() if 0 < m < math.inf), default=1.0)
        multiples[control] = _boundary(partial(trials.holds, control), start, 2.0)
        undecided += [control] * (trials.undecided and multiples[control] != math.inf)
    batteries = 0.0
    if not trials.holds("coordinated", batteries=0.0):
        clears = partial(trials.holds, "coordinated", 1.0)
        batteries = _boundary(clears, 1.0, 0.5) if len(case.fleet.market.stores) else math.nan
        undecided += ["the batteries"] * trials.undecided
    if undecided:
        note(
            "trials_not_converged",
            f"the trial just beyond the multiple did not converge for {some(undecided)}: the "
            "multiple keeps the limits, but more PV or smaller batteries may too",
            caveat=f"a safe bound only for {some(undecided)}: the next trial did not converge",
        )
    return multiples, batteries


@public
def hosting(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    buses: Iterable[int] | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Unpack[CaseOptions],
) -> Hosting:
    """Find how much PV a grid can host under each kind of control, judged by full AC power flow.

    Each day is scheduled alone, or with those that a charging session links it to. All PV grows by
    one multiple. `curtail` and `reactive` cannot be set, and `min_power_factor` applies to the
    control with reactive power. Each bus also gets its own capacity for more PV and more load.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`.
        buses: The indices of those whose own capacity is wanted. Default: all but those of the
            external grids.
        progress: Called with a description of each trial.

    Returns:
        The largest multiple and peak MW of the PV, the smallest multiple of the batteries, and the
        capacity of the `buses` in MW.
    """
    if clash := [named(name) for name in ("curtail", "reactive") if options.get(name)]:
        raise InputError(
            f"{some(clash)} cannot be given: hosting compares its own kinds of control"
        )
    with collect() as notes:
        case = Case.of(net, profiles, {**options, "reactive": True})
        series = NetSeries.of(case.net, case.profiles)
        pv = {table: pv_rows(series, table) for table in _GENERATORS}
        peak_mw = -np.min(sum(series.active_mw(table)[pv[table]].sum(axis=0) for table in pv))
        chosen, table, values = chosen_buses(case, buses), pd.DataFrame(), None
        multiples, batteries = dict[str, float](), math.nan
        if peak_mw > 0:
            multiples, batteries = _multiples(case, pv, progress)
        else:
            note("no_pv", "no sgen gives PV power on these days, so there is nothing to multiply")
        try:
            if len(chosen):
                capacity = Capacity(case, chosen)
                values = capacity.values
        except PowerFlowError as error:
            if not multiples:
                raise
            note("no_capacity", f"no bus has a capacity, since as the grid is, {error}")
        if values:
            table = capacity.table(options.get("seed", 0), progress)
        limits = stated_limits(case.network, case.fleet.market.connection)
    found = pd.DataFrame({"multiple": multiples}, dtype=float).rename_axis("control")
    return Hosting(
        pv=found.assign(peak_mw=found.multiple * peak_mw),
        battery_multiple=batteries,
        notes=notes,
        buses=table,
        values=values,
        limits=limits,
        hours=series.hours,
    )
