"""The forecast that each step repeats the latest one at the same time of day."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case, filled_in
from hadmm_pp.devices import KINDS, added_tables
from hadmm_pp.grid.profile_columns import ANNOUNCED
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stated import within_stated
from hadmm_pp.grid.stores import controllable
from hadmm_pp.io.profiles import read_series
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import codes_of, collect, note
from hadmm_pp.mpc.corrected_forecast import CorrectedForecast

_MOST_DAYS = 7  # that are searched for one without a gap


def _steps_of_a_day(case: Case) -> int:
    hours = case.fleet.series.hours
    if abs((steps := round(24 / hours)) * hours - 24) > 1e-9:
        raise InputError("persistence needs steps that divide a day")
    return steps


def _read_day(
    case: Case, net: pp.pandapowerNet, tables: object, options: Mapping[str, Any], day: date
) -> pd.DataFrame | None:
    """An earlier day as a run of it has it, unless it is absent, flawed or made up."""
    settings = case.settings
    with collect(quiet=True) as notes, suppress(InputError):
        frame = filled_in(net, tables, {**options, "day": day}, add_prices=False)[1]
        if "synthetic_profiles" not in codes_of(notes):
            return within_stated(
                case.network,
                frame.filter(items=case.profiles.columns),
                curtail=settings.curtail,
                reactive=settings.reactive,
                controlled=case.powerflow.controlled.get(("sgen", "p_mw"), ()),
            )
    return None


def day_before(
    case: Case, net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]
) -> pd.DataFrame:
    """The 24 hours before a case, from the input that it was made of. NaN is unknown.

    A step that the input lacks has the values of the latest earlier day that has it.
    """
    time, steps = case.profiles.index, _steps_of_a_day(case)
    wanted = pd.date_range(end=time[0], periods=steps + 1, freq=pd.Timedelta(days=1) / steps)[:-1]
    known = pd.DataFrame(np.nan, wanted, case.profiles.columns)
    if profiles is not None and parse_days(options.get("day") or "all") is None:
        return known
    with collect(quiet=True):
        tables = read_series(net, profiles, options)[0]
    unknown, used = np.ones(steps, bool), list[date]()
    for back in range(1, _MOST_DAYS + 1):
        day = time[0].date() - timedelta(days=back)
        if (frame := _read_day(case, net, tables, options, day)) is None:
            continue
        # Where the clocks change, a day also has a step of the 24 hours beside it.
        for lag in range(max(back - 2, 0), back + 1):
            rows = frame.index.get_indexer(wanted - pd.Timedelta(days=lag))
            if (found := unknown & (rows >= 0)).any():
                known.loc[found, frame.columns] = frame.to_numpy()[rows[found]]
                unknown, used = unknown & ~found, [day, *used]
        if not unknown.any():
            break
    if used:
        note(
            "persistence_history",
            f"persistence starts from {some(dict.fromkeys(used))}",
            routine=True,
        )
    return known


class Persistence:
    """Forecasts of a case's cells, which never rest on a step after the present one.

    Args:
        before: From `day_before`. Where that is unknown, the present value is expected to last.

    Attributes:
        day: The steps of 24 hours.
        frame: Profiles for a planner to start from. They give it no more than the scale of its
            costs. A store's demand is zero in them, since a guess might be one that it cannot meet.
    """

    def __init__(self, truth: Case, before: pd.DataFrame | None) -> None:
        self._series, self.day = truth.fleet.series, _steps_of_a_day(truth)
        profiles = truth.profiles
        if before is None:
            before = profiles.iloc[[0] * self.day] * np.nan
        if before.isna().all(axis=1).any():
            note(
                "persistence_first_day",
                "the profiles have no whole day before the first: where a step has no earlier one "
                "at its time of day, persistence holds the present values",
            )
        self._before = NetSeries.of(truth.net, before).cells
        for table in KINDS:  # the power of a scheduled store is no forecast
            if (key := (table, "p_mw")) in self._series.cells:
                power = self._before.get(key, np.full((1, self.day), np.nan))
                self._before[key] = power * ~controllable(truth.net, table)[:, None]

        unseen = [name for name in profiles if not name.startswith(ANNOUNCED)]
        devices = tuple(f"{table}." for table in added_tables())
        guess = before[unseen].fillna(profiles.iloc[0][unseen])
        guess[[name for name in unseen if name.startswith(devices) and name.endswith("_mw")]] = 0.0
        self.frame = profiles.copy()
        self.frame[unseen] = guess.to_numpy()[np.arange(len(profiles)) % self.day]

    def update(self, expected: CorrectedForecast, step: int, steps: int) -> None:
        """Give a planner what is expected at a step, of it and of those after it."""
        source = step - self.day + np.arange(steps) % self.day
        early = source < 0
        for key, values in self._series.cells.items():
            ahead = values[:, np.where(early, step, source)]
            if key in self._before:
                earlier = self._before[key][:, source[early]]
                ahead[:, early] = np.where(np.isnan(earlier), values[:, [step]], earlier)
            expected.revise(key, range(len(values)), step, ahead)
