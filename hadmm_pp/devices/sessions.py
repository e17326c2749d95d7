"""Charging sessions in continuous time, so that nothing about them depends on a horizon."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import SESSION_TIMES, Table
from hadmm_pp.devices.physics import ROUNDING_MWH
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import InputError, some

OFFSET = r"[T ]\d[\d:.]* ?(?:Z|[-+][\d:]+)$"
_UNKNOWN_STAY = pd.Timedelta(days=2)


def session_times(cells: pd.Series, zone: tzinfo | None, *, roughly: bool = False) -> pd.Series:
    """Arrivals or departures in the profiles' zone. One that cannot be read is NaT.

    A local time in an hour that the clocks repeat or skip is NaT too. With `roughly`, it is taken
    as the first of the two, or as the end of the gap.
    """
    if not pd.api.types.is_datetime64_any_dtype(cells):
        text = cells.astype(str)
        times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        has_offset = text.str.contains(OFFSET)
        local = session_times(times.dt.tz_localize(None).mask(has_offset), zone, roughly=roughly)
        return local.mask(has_offset, session_times(times, zone))
    if cells.dt.tz is not None:
        return cells.dt.tz_convert(zone) if zone else pd.Series(pd.NaT, cells.index, "M8[ns]")
    if roughly:
        return cells.dt.tz_localize(zone, np.ones(len(cells), bool), "shift_forward")
    return cells.dt.tz_localize(zone, "NaT", "NaT")


def stay_of(arrival: pd.Series, departure: pd.Series) -> tuple[pd.Series, pd.Series]:
    """When sessions are there. One with a single time that makes sense may stay for two days."""
    arrival = arrival.fillna(departure - _UNKNOWN_STAY)
    return arrival, departure.where(departure > arrival, arrival + _UNKNOWN_STAY)


def _stays(table: Table) -> tuple[Floats, Floats, np.ndarray]:
    """The hours of arrival and departure, and which sessions are flawed but outside the horizon."""
    cells = table.rows.reindex(columns=SESSION_TIMES)
    times = [session_times(cells[column], table.time.tz) for column in SESSION_TIMES]
    arrival, departure = (
        ((time - table.time[0]) / pd.Timedelta(hours=1)).to_numpy(float) for time in stay_of(*times)
    )
    away = (departure <= 0) | (arrival >= table.hours * len(table.time))
    for column, time in zip(SESSION_TIMES, times, strict=True):
        if len(unread := cells[column][time.isna() & ~away]):
            raise InputError(
                f"{table.name} {unread.index[0]}: {column} is {unread.iloc[0]!r}. Give a time such "
                "as 2016-05-20 18:00, with a UTC offset only if the profiles have one, and always "
                "in an hour that repeats"
            )
    in_order = (times[0] < times[1]).to_numpy()
    table.require(in_order | away, "departure must come after arrival")
    return arrival, departure, away & ~(in_order & np.isfinite(table.column("energy_mwh", np.nan)))


@dataclass(frozen=True, kw_only=True)
class Sessions:
    """A value for each session. Times are in hours from the first step of a horizon.

    `charging` and `discharging` are what a MWh at the socket adds to the vehicle or takes from it.
    """

    arrival_h: Floats
    departure_h: Floats
    arrival_mwh: Floats
    departure_mwh: Floats
    empty_mwh: Floats
    full_mwh: Floats
    min_mw: Floats
    max_mw: Floats
    charging: Floats
    discharging: Floats

    @classmethod
    def of(cls, table: Table) -> "Sessions":
        """Check a table of sessions."""
        arrival, departure, unused = _stays(table)
        needed = np.where(unused, 0.0, table.column("energy_mwh", np.nan))
        most = table.amount("max_p_mw")
        least, start = table.column("min_p_mw", 0.0), table.column("arrival_e_mwh", 0.0)
        empty, highest = table.column("min_e_mwh", 0.0), start + np.maximum(needed, 0)
        full = table.column("max_e_mwh", highest)
        table.require(np.isfinite(needed), "energy_mwh must be a number")
        table.require(np.isfinite(least) & (least <= 0), "min_p_mw must be 0 or less")
        table.require(
            (empty - ROUNDING_MWH <= start) & (highest <= full + ROUNDING_MWH) & np.isfinite(full),
            "arrival_e_mwh, and it plus energy_mwh, must lie within min_e_mwh..max_e_mwh",
        )
        charging, discharging = (gain[:, 0] / table.hours for gain in table.gains_h(100.0))
        lack = needed - (departure - arrival) * most * charging
        present = (departure > 0) & (arrival < table.hours * len(table.time))
        if (short := (lack > ROUNDING_MWH) & present & (table.column("in_service", 1.0) > 0)).any():
            pairs = zip(table.rows.index[short], lack[short], strict=True)
            lacking = some(f"{table.name} {i} lacks {1e3 * mwh:.3g} kWh" for i, mwh in pairs)
            raise InputError(f"a charging session cannot be met even at full power: {lacking}")
        return cls(
            arrival_h=arrival,
            departure_h=departure,
            arrival_mwh=start,
            departure_mwh=start + needed,
            empty_mwh=empty,
            full_mwh=full,
            min_mw=least,
            max_mw=most,
            charging=charging,
            discharging=discharging,
        )

    def plugged_h(self, hour: float) -> Floats:
        """How long each has been plugged in by this time."""
        return np.clip(hour, self.arrival_h, self.departure_h) - self.arrival_h

    def reachable_mwh(self, start_mwh: Floats, plugged_h: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each can hold, from `start_mwh` and after `plugged_h`."""
        return (
            np.maximum(start_mwh + plugged_h * self.min_mw * self.discharging, self.empty_mwh),
            np.minimum(start_mwh + plugged_h * self.max_mw * self.charging, self.full_mwh),
        )

    def possible_mwh(self, hour: float) -> tuple[Floats, Floats]:
        """The least and the most that each can hold at a time, and still leave with its energy."""
        low, high = self.reachable_mwh(self.arrival_mwh, self.plugged_h(hour))
        left_h = self.plugged_h(np.inf) - self.plugged_h(hour)
        return np.clip(self.departure_mwh - left_h * self.max_mw * self.charging, low, high), high

    def pro_rata_mwh(self, hour: float) -> Floats:
        """What each holds at a time, if it is charged evenly."""
        share = self.plugged_h(hour) / self.plugged_h(np.inf)
        return self.arrival_mwh + share * (self.departure_mwh - self.arrival_mwh)

    def on_arrival_mw(self, hours: float, steps: int, group: Ints, groups: int) -> Floats:
        """Uncontrolled charging, summed by `[group, step]`. A session of group -1 is left out."""
        needed = np.maximum(self.departure_mwh - self.arrival_mwh, 0) / self.charging
        lasting_h = np.divide(needed, self.max_mw, out=0 * needed, where=self.max_mw > 0)
        begin, end = (
            np.clip(hour / hours, 0, steps)
            for hour in (self.arrival_h, np.minimum(self.arrival_h + lasting_h, self.departure_h))
        )
        first = np.floor(begin).astype(np.int64)
        count = (np.ceil(end).astype(np.int64) - first) * (group >= 0)
        # An entry for each session and each step in which it charges.
        row = np.repeat(np.arange(len(count)), count)
        step = np.arange(len(row)) + (first - np.cumsum(count) + count)[row]
        share = np.minimum(end[row], step + 1) - np.maximum(begin[row], step)
        power = np.zeros((groups, steps))
        np.add.at(power, (group[row], step), share * self.max_mw[row])
        return power
