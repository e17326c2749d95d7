"""Hosting capacity: the most PV that a grid can take, and the fewest batteries that it needs."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.series import NetSeries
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
from hadmm_pp.results.episodes import KEPT_WITHIN
from hadmm_pp.study.capacity import Capacity, chosen_buses
from hadmm_pp.study.hosting_trials import WITH_TAPS, Holds, Trial, Trials
from hadmm_pp.study.sun import pv_rows
from hadmm_pp.study.surroundings import linked_days, plugged_at

PAGE = "hosting.html"
_PRECISION = 1.01  # the ratio at which a search stops
_LEAST, _MOST = 2.0**-10, 2.0**10  # the multiples that are searched
_CONTROLS = ("none", "selfish", "coordinated", "coordinated with reactive power")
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
        return "\n".join([first + caveat(self.notes), *others, KEPT_WITHIN])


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


def _most_pv(control: str, start: float, holds: Holds) -> float:
    return _boundary(lambda multiple: holds(Trial(control, pv=multiple)), start, 2.0)


def _fewest_batteries(has_any: bool, holds: Holds) -> float:
    def clears(multiple: float) -> bool:
        return holds(Trial("coordinated", batteries=multiple))

    if clears(0.0):
        return 0.0
    return _boundary(clears, 1.0, 0.5) if has_any else math.nan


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
    trials = Trials(case, pv, progress)
    for control in (*_CONTROLS, *[WITH_TAPS] * case.settings.control_taps):
        start = max((m for m in multiples.values() if 0 < m < math.inf), default=1.0)
        multiples[control] = trials.on_every_day(partial(_most_pv, control, start))
        undecided += [control] * (trials.undecided and multiples[control] != math.inf)
    batteries = trials.on_every_day(partial(_fewest_batteries, len(case.fleet.market.stores) > 0))
    undecided += ["the batteries"] * (trials.undecided and batteries != 0)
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
