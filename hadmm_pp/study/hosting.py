"""Hosting capacity: the most PV that a grid can take, and the fewest batteries that it needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stores import controllable
from hadmm_pp.io.generator_kinds import generator_kinds
from hadmm_pp.io.scenario.assumptions import end_of, stays
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import Note, caveat, collect, note
from hadmm_pp.model.options import CaseOptions
from hadmm_pp.study.surroundings import linked_days, plugged_at

_PRECISION = 1.01  # the ratio at which a search stops
_LEAST, _MOST = 2.0**-10, 2.0**10  # the multiples that are searched
_CONTROLS = ("none", "selfish", "coordinated", "coordinated with reactive power")
_WITH_TAPS = "coordinated with taps"
_GENERATORS = ("sgen", "asymmetric_sgen", "gen")
_NIGHT_HOURS, _DARK = 3, 0.01  # in any 24 hours, PV stays so long below this share of its peak


@dataclass(frozen=True, repr=False, eq=False)
class Hosting:
    """Multiples that keep every AC limit on every chosen day, each within 1 % of the boundary.

    NaN means that no multiple tried keeps the limits, and infinity that 1024 still does.

    Attributes:
        pv: For each kind of control, the largest `multiple` of the PV, and its `peak_mw`.
        battery_multiple: The smallest multiple of the batteries that clears the PV as given.
    """

    pv: pd.DataFrame
    battery_multiple: float
    notes: list[Note]

    def __repr__(self) -> str:
        table = self.pv.to_string(float_format="{:.4g}".format, na_rep="none")
        batteries = "none" if math.isnan(self.battery_multiple) else f"{self.battery_multiple:.4g}"
        return (
            f"largest multiple of the PV that keeps every AC limit{caveat(self.notes)}\n{table}\n"
            f"smallest multiple of the batteries that clears the PV as given: {batteries}"
        )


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


def _runs_all_night(power_mw: Floats, hours: float) -> Bools:
    """Whether each generator has some 24 hours without the dark hours of a night, so is no PV."""
    steps = math.ceil(24 / hours)
    days = power_mw.shape[1] // steps
    dark = power_mw <= _DARK * power_mw.max(axis=1, keepdims=True)
    dark_steps = dark[:, : days * steps].reshape(len(dark), days, steps).sum(axis=2)
    return (dark_steps < _NIGHT_HOURS // hours).any(axis=1)


def _pv_rows(series: NetSeries, table: str) -> Bools:
    """The generators to multiply. Where the type leaves a doubt, the profile may settle it."""
    rows, power_mw = series.net[table], -series.active_mw(table)
    kinds, generates = generator_kinds(rows), (power_mw > 0).any(axis=1)
    if table == "gen":  # one that holds its voltage is a power plant, unless it says otherwise
        kinds[kinds != "pv"] = "other"
    at_night = _runs_all_night(power_mw, series.hours)
    for doubtful, cause in (
        ((kinds == "unknown") & ~at_night, "its type and name do not show whether it is PV"),
        ((kinds == "unstated") & at_night, "it has no type, and generates day and night"),
    ):
        if (doubtful := doubtful & generates).any():
            raise InputError(
                f"{table} {some(rows.index[doubtful])}: {cause}. Set its type or technology in "
                f'net.{table} to "PV" to have it multiplied, or to "other"'
            )
    if (assumed := generates & (kinds == "unstated")).any():
        note(
            "taken_as_pv",
            f"{table} {some(rows.index[assumed])} has no type, and is multiplied as PV",
            caveat="with generators that have no type taken as PV",
        )
    pv = assumed | (kinds == "pv")
    if (fixed := generates & ~pv).any():
        note("sgen_not_pv", f"{table} {some(rows.index[fixed])} is no PV, so it is not multiplied")
    return pv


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
            outcome = Scheduler().schedule(case)
        except PowerFlowError:
            return "infeasible"
        if case.after(outcome).plant.keeps_limits(outcome.dispatch, outcome.after):
            return "feasible"
        return "not_converged" if outcome.status == "not_converged" else "infeasible"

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


@public
def hosting(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    progress: Callable[[str], None] | None = None,
    **options: Unpack[CaseOptions],
) -> Hosting:
    """Find how much PV a grid can host under each kind of control, judged by full AC power flow.

    Each day is scheduled alone, or with those that a charging session links it to. All PV grows by
    one multiple. `curtail` and `reactive` cannot be set, and `min_power_factor` applies to the
    control with reactive power.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`.
        progress: Called with a description of each trial.

    Returns:
        The largest multiple and peak MW of the PV, and the smallest multiple of the batteries.
    """
    if clash := [named(name) for name in ("curtail", "reactive") if options.get(name)]:
        raise InputError(
            f"{some(clash)} cannot be given: hosting compares its own kinds of control"
        )
    with collect() as notes:
        case = Case.of(net, profiles, {**options, "reactive": True})
        series = NetSeries.of(case.net, case.profiles)
        pv = {table: _pv_rows(series, table) for table in _GENERATORS}
        peak_mw = -np.min(sum(series.active_mw(table)[pv[table]].sum(axis=0) for table in pv))
        if not peak_mw > 0:
            raise InputError(
                "no sgen gives PV power on these days, so there is nothing to multiply"
            )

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
    table = pd.DataFrame({"multiple": multiples}).rename_axis("control")
    return Hosting(table.assign(peak_mw=table.multiple * peak_mw), batteries, notes)
