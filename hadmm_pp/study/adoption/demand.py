"""Made-up charging sessions and heat demand. They reproduce no measured data."""

from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Self

import numpy as np
import pandas as pd

from hadmm_pp.devices.sessions import Sessions
from hadmm_pp.model.arrays import Floats, Ints

# The mean, the standard deviation, the earliest and the latest, in hours after a day's noon.
_ARRIVAL, _DEPARTURE = (6.0, 2.5, 0.0, 11.75), (19.5, 1.0, 17.0, 22.0)
DAILY_MWH = 0.008
DESIGN_C, _NO_HEATING_C, _SUPPLY_C = -10.0, 15.0, 45.0
_HOT_WATER = 0.04  # as a share of the heat at `DESIGN_C`
_OF_CARNOT, _BEST_COP = 0.45, 6.0


@dataclass(frozen=True)
class Stays:
    """Charging sessions at home. Times are whole minutes from the first step of a period."""

    customer: Ints
    arrival: Floats
    departure: Floats
    energy_mwh: Floats

    @classmethod
    def of_night(
        cls, random: np.random.Generator, day: date, start: pd.Timestamp, max_mw: Floats
    ) -> Self:
        """A session for each charger, from that day to the next."""
        noon = (pd.Timestamp(datetime.combine(day, time(12)), tz=start.tz) - start).total_seconds()
        arrival, departure = (
            noon / 60 + np.round(60 * random.normal(mean, deviation, len(max_mw)).clip(early, late))
            for mean, deviation, early, late in (_ARRIVAL, _DEPARTURE)
        )
        wanted_mwh = random.gamma(2.0, DAILY_MWH / 2, len(max_mw)).round(5)
        most_mwh = 0.9 * max_mw * (departure - arrival) / 60
        return cls(np.arange(len(max_mw)), arrival, departure, np.minimum(wanted_mwh, most_mwh))

    def sessions(self, first_minute: float, max_mw: Floats) -> Sessions:
        """In a horizon that begins at this minute."""
        none = np.zeros(len(self.customer))
        return Sessions(
            arrival_h=(self.arrival - first_minute) / 60,
            departure_h=(self.departure - first_minute) / 60,
            arrival_mwh=none,
            departure_mwh=self.energy_mwh,
            empty_mwh=none,
            full_mwh=self.energy_mwh,
            min_mw=none,
            max_mw=max_mw,
            charging=none + 1,
            discharging=none + 1,
        )


def outdoor_c(middles: pd.DatetimeIndex, mean_c: float | None) -> Floats:
    """The temperature at these times. By default each day is a cold one for its season."""
    seasonal = 6 - 11 * np.cos(2 * np.pi * (middles.dayofyear.to_numpy() - 20) / 365)
    hour = (middles.hour + middles.minute / 60).to_numpy()
    return (seasonal if mean_c is None else mean_c) + 3 * np.cos(2 * np.pi * (hour - 15) / 24)


def heat_share(celsius: Floats) -> Floats:
    """The demand for heat, as a share of that at `DESIGN_C`."""
    heating = np.maximum(_NO_HEATING_C - celsius, 0) / (_NO_HEATING_C - DESIGN_C)
    return _HOT_WATER + (1 - _HOT_WATER) * heating


def cop(celsius: Floats) -> Floats:
    lift = np.maximum(_SUPPLY_C - celsius, 1)
    return np.minimum(_OF_CARNOT * (_SUPPLY_C + 273.15) / lift, _BEST_COP)
