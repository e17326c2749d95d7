"""The days before and after a horizon, as far as charging sessions link them to it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case, filled_in
from hadmm_pp.devices import VEHICLE
from hadmm_pp.grid.series import rows_of
from hadmm_pp.io.profiles import read_series
from hadmm_pp.io.scenario.assumptions import end_of, stays
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect
from hadmm_pp.study.chargers import without_sessions

DAY = timedelta(days=1)
_REACH = 7 * DAY  # the farthest that a plan looks from a cut
_TABLE = VEHICLE.table


def midnights(time: pd.DatetimeIndex) -> list[int]:
    """The steps at which a further day begins."""
    return (np.flatnonzero(np.diff(time.day)) + 1).tolist()


def plugged_at(times: pd.DataFrame, cut: pd.Timestamp) -> pd.DataFrame:
    """The `stays` that begin before this time and end after it."""
    return times[(times.arrival < cut) & (cut < times.departure)]


def linked_days(net: pp.pandapowerNet, profiles: pd.DataFrame) -> list[pd.DataFrame]:
    """Matched profiles cut at each midnight at which no vehicle is plugged in."""
    time = profiles.index
    times = stays(net, time)
    cuts = [step for step in midnights(time) if plugged_at(times, time[step]).empty]
    return [profiles.iloc[a:b] for a, b in zip([0, *cuts], [*cuts, len(time)], strict=True)]


def days_around(times: pd.DataFrame, cut: pd.Timestamp) -> tuple[date, date]:
    """The first and last day of the `stays` at a midnight, and of those at the midnights between.

    So all midnights that one long session spans get the same days, and with them the same plan.
    """
    arrival, departure = (
        column.dt.tz_localize(None).to_numpy("datetime64[D]")
        for column in (times.arrival, times.departure - pd.Timedelta(1))
    )
    day, span = cut.date(), None
    first, last = day - DAY, day
    while span != (first, last):
        span = first, last
        linked = (arrival < departure) & (arrival < last) & (departure > first)
        first = max(arrival[linked].min(initial=first).item(), day - _REACH)
        last = min(departure[linked].max(initial=last).item(), day + _REACH - DAY)
    return first, last


def _days_needed(times: pd.DataFrame, time: pd.DatetimeIndex) -> tuple[date, date]:
    days = [time[0].date(), time[-1].date()]
    for cut in (time[0], end_of(time)):
        days += days_around(times, cut) if len(plugged_at(times, cut)) else ()
    return min(days), max(days)


@dataclass(frozen=True)
class Surroundings:
    """A horizon and the days around it: `profiles`, `sessions` and their `stays` as `times`."""

    profiles: pd.DataFrame
    sessions: pd.DataFrame
    times: pd.DataFrame

    @classmethod
    def alone(cls, case: Case) -> "Surroundings":
        """A case of whose other days nothing is known."""
        sessions, times = rows_of(case.net, _TABLE), stays(case.net, case.profiles.index)
        return cls(without_sessions(case.profiles), sessions, times)

    @classmethod
    def of(
        cls, case: Case, net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]
    ) -> "Surroundings":
        """For a case and the input that it was made of. Days that cannot be read are left out."""
        alone, time = cls.alone(case), case.profiles.index
        frame = alone.profiles
        is_whole = profiles is not None and parse_days(options.get("day") or "all") is None
        if is_whole or alone.times.empty:
            return alone
        times = stays(net, time)
        first, last = _days_needed(times, time)
        with collect(quiet=True), suppress(InputError):
            profiles = read_series(net, profiles, options)[0]
            earlier = list(_adjoining(frame, first, net, profiles, options))
            later = list(_adjoining(frame, last, net, profiles, options))
            if earlier or later:
                frame = pd.concat([*reversed(earlier), frame, *later])
                frame.index = pd.DatetimeIndex(frame.index, freq=time.freq)
                present = (times.departure > frame.index[0]) & (times.arrival < end_of(frame.index))
                rows = net[_TABLE].index.isin([*times.index[present], *alone.sessions.index])
                wider = pp.pandapowerNet(dict(case.net) | {_TABLE: net[_TABLE][rows]})
                checked = Case.checked(wider, frame, {**options, "phases": case.settings.phases})
                return cls(checked.profiles, checked.net[_TABLE], stays(checked.net, time))
        return alone

    def days(self, first: date, last: date) -> "Surroundings":
        """The part on these days."""
        dates = self.profiles.index.tz_localize(None).to_numpy("datetime64[D]")
        steps = np.flatnonzero((first <= dates) & (dates <= last))
        profiles, times = self.profiles.iloc[steps[0] : steps[-1] + 1], self.times
        absent = (times.departure <= profiles.index[0]) | (times.arrival >= end_of(profiles.index))
        return Surroundings(profiles, self.sessions.drop(times.index[absent]), times[~absent])

    def near(self, time: pd.DatetimeIndex, through: date) -> "Surroundings":
        """The part that a horizon on these steps can need, which reaches at least `through`."""
        first, last = _days_needed(self.times, time)
        return self.days(first, max(last, through))

    def net_like(self, net: pp.pandapowerNet) -> pp.pandapowerNet:
        """A net with these sessions in place of its own."""
        return pp.pandapowerNet(dict(net) | ({_TABLE: self.sessions} if _TABLE in net else {}))


def _adjoining(
    frame: pd.DataFrame,
    until: date,
    net: pp.pandapowerNet,
    profiles: object,
    options: Mapping[str, Any],
) -> Iterator[pd.DataFrame]:
    """The profiles of each day from a horizon outwards, as a run of that day alone has them."""
    time, start = frame.index, frame.index[0].date()
    price_days = parse_days(options.get("price_day") or "all", "price_day")
    price_day = price_days[0] if price_days else start
    while not time[0].date() <= until <= time[-1].date():
        day = time[0].date() - DAY if until < start else time[-1].date() + DAY
        # Where separate prices lack the day, those of the horizon do to plan it.
        priced = options.get("prices") is not None
        for prices_of in (price_day + (day - start), price_day) if priced else (None,):
            with suppress(InputError):
                added = filled_in(net, profiles, {**options, "day": day, "price_day": prices_of})[1]
                break
        else:
            return
        adjoins = end_of(added.index) == time[0] or added.index[0] == end_of(time)
        if not (adjoins and added.index.freq == time.freq and {*frame} <= {*added}):
            return
        time = added.index
        yield added[frame.columns]
