"""Seeded shapes of household demand, PV and wind, as shares of a peak.

They make a plausible test case and reproduce no measured data. Each day has its own random stream,
so a day is the same alone as within a longer period.
"""

from collections.abc import Callable
from datetime import date, timedelta

import numpy as np
import pandas as pd

from hadmm_pp.io.generator_kinds import generator_kinds

_LATITUDE = np.radians(50.0)

_Shape = Callable[[np.random.Generator, pd.DatetimeIndex, int], np.ndarray]


def quarter_hours(first: date, last: date) -> pd.DatetimeIndex:
    """The quarter hours of these days on the Central European clock."""
    end = last + timedelta(days=1)
    return pd.date_range(first, end, freq="15min", tz="Europe/Berlin", name="time")[:-1]


def shape_kinds(rows: pd.DataFrame, table: str) -> np.ndarray:
    """Loads are "household". Generators have their `generator_kinds`, with "pv" for none."""
    if table.endswith("load"):
        return np.full(len(rows), "household")
    kinds = generator_kinds(rows)
    return np.where(kinds == "unstated", "pv", kinds)


def shapes(kind: str, index: pd.DatetimeIndex, count: int, seed: int) -> np.ndarray:
    """Draw `count` shapes of one of the `shape_kinds`: steps by elements, from 0 to 1."""
    if kind in ("steady", "other"):
        return np.ones((len(index), count))
    kind = "pv" if kind == "unknown" else kind
    stream = list(_KINDS).index(kind)
    values = np.empty((len(index), count))
    for day, rows in pd.Series(index.date).groupby(index.date).indices.items():
        random = np.random.default_rng([seed, stream, day.toordinal()])
        values[rows] = _KINDS[kind](random, index[rows], count)
    return values.clip(0.0, 1.0)


def _noise(random: np.random.Generator, steps: int, count: int, memory: float) -> np.ndarray:
    """First-order autoregressive noise of unit variance."""
    draws = random.standard_normal((steps, count))
    draws[1:] *= np.sqrt(1 - memory**2)
    for step in range(1, steps):
        draws[step] += memory * draws[step - 1]
    return draws


def _hours(times: pd.DatetimeIndex) -> np.ndarray:
    return (times.hour + times.minute / 60).to_numpy()[:, None]


def _household(random: np.random.Generator, times: pd.DatetimeIndex, count: int) -> np.ndarray:
    """A base load with peaks at morning, noon and evening, which each home has at its own time."""
    hour = _hours(times) + random.normal(0.0, 0.6, count)
    peaks = ((7.5, 1.2, 0.28), (12.5, 2.0, 0.2), (19.5, 2.0, 0.7))
    demand = 0.2 + sum(
        size * np.exp(-0.5 * ((hour - at) / width) ** 2) for at, width, size in peaks
    )
    winter = np.cos(2 * np.pi * (times[0].dayofyear - 15) / 365)
    return demand * (0.95 + 0.05 * winter) * np.exp(0.15 * _noise(random, len(times), count, 0.7))


def _pv(random: np.random.Generator, times: pd.DatetimeIndex, count: int) -> np.ndarray:
    """The sun's height at 50 degrees north, under light clouds that all plants share."""
    declination = np.radians(23.45) * np.sin(2 * np.pi * (284 + times[0].dayofyear) / 365)
    clouds = 1 - 0.08 * np.abs(_noise(random, len(times), 1, 0.9))
    solar_hour = _hours(times.tz_convert("UTC")) + 2 / 3 + random.normal(0.0, 0.3, count)
    height = np.sin(_LATITUDE) * np.sin(declination) + np.cos(_LATITUDE) * np.cos(
        declination
    ) * np.cos(np.radians(15 * (solar_hour - 12)))
    return height.clip(0.0) ** 1.2 * clouds


def _wind(random: np.random.Generator, times: pd.DatetimeIndex, count: int) -> np.ndarray:
    """A slowly changing wind that all turbines share, with local gusts."""
    weather = _noise(random, len(times), 1, 0.98)
    return 0.45 + 0.2 * weather + 0.04 * _noise(random, len(times), count, 0.6)


_KINDS: dict[str, _Shape] = {"household": _household, "pv": _pv, "wind": _wind}
