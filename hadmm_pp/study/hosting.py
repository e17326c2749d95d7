"""Hosting capacity: the most PV that a grid can take, and the fewest batteries that it needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.levers import solved
from hadmm_pp.engine.methods import solver_for
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.powerflow import PowerFlow
from hadmm_pp.grid.series import Series
from hadmm_pp.io.scenario import shape_kinds
from hadmm_pp.model.arrays import Bools
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import Note, collect, note
from hadmm_pp.model.options import CaseOptions
from hadmm_pp.study.days import by_day

_PRECISION = 1.01  # the ratio at which a search stops
_LEAST, _MOST = 2.0**-10, 2.0**10  # the multiples that are searched
_CONTROLS = ("none", "selfish", "coordinated", "coordinated with reactive power")
_WITH_TAPS = "coordinated with taps"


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
            f"largest multiple of the PV that keeps every AC limit\n{table}\n"
            f"smallest multiple of the batteries that clears the PV as given: {batteries}"
        )


def _steps(start: float, ratio: float) -> Iterator[float]:
    while _LEAST <= (start := start * ratio) <= _MOST:
        yield start


def _boundary(holds: Callable[[float], bool], start: float, harder: float) -> float:
    """Bisect for the extreme multiple that keeps the limits. Times `harder`, one stresses more."""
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


class _Trials:
    """Tries multiples of a case. `scaling` carries them, so ratings grow along with power."""

    def __init__(self, case: Case, pv: Bools, progress: Callable[[str], None] | None) -> None:
        self._case, self._pv, self._progress = case, pv, progress
        self.undecided = False
        self._days = list(by_day(case.profiles).values())

    def _cases(self, control: str, pv: float, batteries: float) -> Iterator[Case]:
        net, settings = pp.pandapowerNet(dict(self._case.net)), self._case.settings
        net["sgen"] = net.sgen.assign(scaling=net.sgen.scaling * np.where(self._pv, pv, 1.0))
        net["storage"] = net.storage.assign(scaling=net.storage.scaling * batteries)
        if "reactive" not in control:
            settings = replace(settings, reactive=False, min_power_factor=None)
        if control != _WITH_TAPS:
            settings = replace(settings, control_taps=False, tap_cost=None)
        powerflow = PowerFlow(self._case.network.varied(net))
        profiles = self._case.profiles
        names = [f"sgen.{index}.scaling" for index in net.sgen.index[self._pv]]
        factor = np.where(profiles.columns.isin(names), pv, 1.0)
        return (Case(net, day * factor, settings, powerflow) for day in self._days)

    def _keeps_limits(self, control: str, case: Case) -> bool:
        try:
            if control == "none":
                return case.keeps_limits(case.fleet.idle)
            if control == "selfish":
                return case.keeps_limits(selfish(case.fleet.market))
            outcome = solved(case, solver_for)
        except PowerFlowError:
            return False
        kept = case.keeps_limits(outcome.dispatch, outcome.after)
        self.undecided |= outcome.status == "not_converged" and not kept
        return kept

    def holds(self, control: str, pv: float = 1.0, batteries: float = 1.0) -> bool:
        if self._progress:
            self._progress(f"{control}: {pv:.3g} times the PV, {batteries:.3g} times the batteries")
        with collect(quiet=True):
            for number, case in enumerate(self._cases(control, pv, batteries)):
                if not self._keeps_limits(control, case):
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

    Each day of the profiles is scheduled alone. All PV grows by one multiple. `curtail` and
    `reactive` cannot be set, and `min_power_factor` applies to the control with reactive power.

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
        sgen, market = case.net.sgen, case.fleet.market
        pv = shape_kinds(sgen, "sgen") == "pv"
        peak_mw = -Series.of(case.net, case.profiles).consumption("sgen").real[pv].sum(axis=0).min()
        if not peak_mw > 0:
            raise InputError(
                "no sgen gives PV power on these days, so there is nothing to multiply"
            )
        if not pv.all():
            note(
                "sgen_not_pv",
                f"sgen {some(sgen.index[~pv])}: its type is not PV, so it is not multiplied",
            )

        trials, multiples = _Trials(case, pv, progress), dict[str, float]()
        for control in (*_CONTROLS, *[_WITH_TAPS] * case.settings.control_taps):
            start = max((m for m in multiples.values() if 0 < m < math.inf), default=1.0)
            multiples[control] = _boundary(partial(trials.holds, control), start, 2.0)
        batteries = 0.0
        if not trials.holds("coordinated", batteries=0.0):
            clears = partial(trials.holds, "coordinated", 1.0)
            batteries = _boundary(clears, 1.0, 0.5) if len(market.stores) else math.nan
        if trials.undecided:
            note(
                "trials_not_converged",
                "some trials did not converge and count as failed, so the figures may be too low",
            )
    table = pd.DataFrame({"multiple": multiples}).rename_axis("control")
    return Hosting(table.assign(peak_mw=table.multiple * peak_mw), batteries, notes)
