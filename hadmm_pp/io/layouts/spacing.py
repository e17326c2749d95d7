"""The length of a table's steps, as the spacing of its times shows it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hadmm_pp.io.tabular.dates import DEFAULT_DAY, YEARS
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_HOUR = pd.Timedelta(hours=1)
_FEWEST_IN_A_RUN = 4


def check_times(times: pd.DatetimeIndex, where: Callable[[int], str]) -> None:
    if times.hasnans:
        raise InputError(f"{where(int(times.isna().argmax()))}: the time is missing")
    if (odd := (times.year < YEARS[0]) | (times.year > YEARS[1])).any():
        raise InputError(f"{where(int(odd.argmax()))}: the year {times[odd][0].year} is mistyped")


def step_of(
    times: pd.DatetimeIndex, where: Callable[[int], str], step_minutes: float | None = None
) -> pd.Timedelta:
    """The usual step, or one that divides it and the others that the table has for a while.

    Meters and markets change their step on some date. `step_minutes` is that of a single row.
    """
    if len(times) == 1 and times.freq is not None:
        return times[0] + times.freq - times[0]
    if len(times) == 1 and step_minutes is None:
        raise InputError(
            f"{where(0)}: one row does not show how long a step is: "
            f"set {named('step_minutes')}, or give a DataFrame's index a freq"
        )
    if not len(spacings := _spacings(times)):  # a time that repeats is refused where it is used
        return pd.Timedelta(minutes=step_minutes or 60)
    lengths, counts = np.unique(spacings, return_counts=True)
    usual = lengths[counts.argmax()]
    shorter = (spacings < usual) & (_run_lengths(spacings) >= _FEWEST_IN_A_RUN)
    return pd.Timedelta(int(np.gcd.reduce([usual, *set(spacings[shorter | are_steps(spacings)])])))


def is_irregular(times: pd.DatetimeIndex) -> bool:
    """Whether no spacing is that of a third of the rows."""
    counts = np.unique(_spacings(times), return_counts=True)[1]
    return bool(3 * counts.max(initial=0) < counts.sum())


def are_steps(spacings: np.ndarray) -> np.ndarray:
    """Tell which spacings, in nanoseconds, last for a whole day, and so are steps and no gaps."""
    spacings = np.where(spacings > _HOUR.value, 0, spacings)
    return _run_lengths(spacings) * spacings >= 23 * _HOUR.value


def _spacings(times: pd.DatetimeIndex) -> np.ndarray:
    return np.diff(np.unique(times.as_unit("ns").asi8))


def _run_lengths(spacings: np.ndarray) -> np.ndarray:
    """For each spacing, how many equal ones follow one another there."""
    run = np.cumsum(np.diff(spacings, prepend=-1) != 0)
    return np.bincount(run)[run]


def marks_of_whole_days(times: pd.DatetimeIndex, step: pd.Timedelta) -> str | None:
    """Whether times fill whole days as the "start" or as the "end" of their steps."""
    if len(times := times.unique().sort_values()) < 3:
        return None
    first, last, spacings = times[0], times[-1], _spacings(times)
    steady = np.where(are_steps(spacings), spacings, step.value)
    opening, closing = pd.Timedelta(steady[0]), pd.Timedelta(steady[-1])
    if first == first.normalize() and last + closing == (last + closing).normalize():
        return "start"
    utc_days = first.tz is not None and first.utcoffset() == opening  # these only look like ends
    whole = first - first.normalize() == opening and last == last.normalize()
    return "end" if whole and not utc_days else None


def numbered_steps(
    steps: np.ndarray, step_minutes: float, timezone: str | None = None
) -> pd.DatetimeIndex:
    """Give times to steps that are only numbered, from midnight of the default day."""
    if steps.min() == 1:
        steps = steps - 1
    note(
        "numbered_steps",
        f"the steps have no times: using {step_minutes:g} min each, counted from {DEFAULT_DAY}",
    )
    if not np.abs(steps).max() * step_minutes < 1e8:
        raise InputError("the step numbers are too large: give the steps times")
    midnight = pd.Timestamp(DEFAULT_DAY, tz=timezone)
    times = midnight + pd.to_timedelta(steps * step_minutes, unit="min")
    return pd.DatetimeIndex(
        times, freq=pd.Timedelta(minutes=step_minutes) if len(times) < 2 else None
    )
