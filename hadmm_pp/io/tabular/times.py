"""A regular time index, across the days on which clocks change."""

import zoneinfo
from collections.abc import Callable
from datetime import timedelta
from datetime import timezone as fixed_zone

import numpy as np
import pandas as pd

from hadmm_pp.io.tabular.dates import DEFAULT_DAY
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

# One zone for each widespread rule of changing the clocks, the likeliest first.
_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)


def check_zone(timezone: str | None) -> None:
    """Refuse a name that is no time zone."""
    try:
        pd.Timestamp(DEFAULT_DAY, tz=timezone)
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"{timezone!r} is not a time zone: use a name like Europe/Berlin"
        ) from None


def with_offsets(wall: pd.DatetimeIndex, offset_minutes: np.ndarray) -> pd.DatetimeIndex:
    """Attach UTC offsets. If they change, use a zone that changes alike, so days stay local."""
    utc = (wall - pd.to_timedelta(offset_minutes, unit="min")).tz_localize("UTC")
    if (offset_minutes == offset_minutes[0]).all():
        return utc.tz_convert(fixed_zone(timedelta(minutes=int(offset_minutes[0]))))
    changes = np.flatnonzero(np.diff(offset_minutes))
    probes = np.r_[0, changes, changes + 1, -1]
    for zone in (*_ZONES, *sorted(zoneinfo.available_timezones() - {"localtime", "Factory"})):
        try:
            if utc[probes].tz_convert(zone).tz_localize(None).equals(wall[probes]):
                return utc.tz_convert(zone)
        except KeyError:  # pandas may know fewer zones than the system
            continue
    return utc


def localise(wall: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """Read times on a zone's clock: a repeated time is summer time first, a skipped one NaT."""
    backwards = len(wall) > 1 and wall[0] > wall[-1] and wall[0] > wall[1]
    summer = ~wall.duplicated(keep="last" if backwards else "first")
    return wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT")


def regular_index(
    times: pd.DatetimeIndex,
    where: Callable[[int], str],
    timezone: str | None = None,
    step_minutes: float | None = None,
) -> tuple[pd.DatetimeIndex, np.ndarray | None]:
    """Give the sorted index with its `freq`, and the order of the rows if they need sorting."""
    if times.hasnans:
        raise InputError(f"{where(int(times.isna().argmax()))}: the time is missing")
    step = _given_step(times, step_minutes)
    times = _zoned(times.as_unit("ns"), where, timezone)
    order = None if times.is_monotonic_increasing else np.argsort(times.asi8, kind="stable")
    rows = np.arange(len(times)) if order is None else order
    times = times[rows]
    if len(times) > 1:
        step = _common_step(times, lambda position: where(int(rows[position])))
    if step is None:
        raise InputError(
            f"{where(0)}: one row does not show how long a step is: "
            "set step_minutes for a file, or give a DataFrame's index a freq"
        )
    if step_minutes is not None and step != pd.Timedelta(minutes=step_minutes):
        raise InputError(
            f"step_minutes is {step_minutes:g}, but the times are {_length(step)} apart"
        )
    if not pd.Timedelta(seconds=1) <= step <= pd.Timedelta(days=1):
        raise InputError(f"{where(0)}: a step is {_length(step)}: the limit is 1 s to 24 h")
    freq = pd.offsets.Hour(24) if step == pd.Timedelta(days=1) else step
    return pd.date_range(times[0], periods=len(times), freq=freq, name="time"), order


def _given_step(times: pd.DatetimeIndex, step_minutes: float | None) -> pd.Timedelta | None:
    if step_minutes is not None:
        return pd.Timedelta(minutes=step_minutes)
    return None if times.freq is None else times[0] + times.freq - times[0]


def _is_regular(times: pd.DatetimeIndex) -> bool:
    steps = np.diff(np.sort(times.asi8))
    return not times.hasnans and bool((steps == steps[:1]).all() and steps.all())


def _zoned(
    times: pd.DatetimeIndex, where: Callable[[int], str], timezone: str | None
) -> pd.DatetimeIndex:
    if times.tz is not None:
        return times if timezone is None else times.tz_convert(timezone)
    if timezone is not None:
        local = localise(times, timezone)
        if local.hasnans:
            row = int(local.isna().argmax())
            raise InputError(
                f"{where(row)}: clocks in {timezone} skip {times[row]}: "
                "if the times ignore summer time, leave the time zone out"
            )
        return local
    if _is_regular(times):
        return times
    for zone in _ZONES:
        if _is_regular(local := localise(times, zone)):
            note(
                "inferred_time_zone",
                f"the times follow a change of the clocks, so they are read as {zone} time",
            )
            return local
    # Blame the real fault, not the change of the clocks that comes before it.
    local = localise(times, _ZONES[0])
    return local if not local.hasnans and _faults(local) < _faults(times) else times


def _faults(times: pd.DatetimeIndex) -> int:
    steps = np.diff(np.sort(times.asi8))
    return int((steps != np.median(steps)).sum())


def _common_step(times: pd.DatetimeIndex, where: Callable[[int], str]) -> pd.Timedelta:
    steps = np.diff(times.asi8)
    if not steps.all():
        row = int(np.argmin(steps)) + 1
        raise InputError(f"{where(row)}: the time {times[row]} appears twice: remove one row")
    lengths, counts = np.unique(steps, return_counts=True)
    step = pd.Timedelta(int(lengths[counts.argmax()]))
    if len(lengths) > 1:
        row = int(np.argmax(steps != step.value)) + 1
        fault = "a gap" if steps[row - 1] > step.value else "a short step"
        raise InputError(
            f"{where(row)}: there is {fault} from {times[row - 1]} to {times[row]}, "
            f"where other steps are {_length(step)}: give every step one row"
        )
    return step


def _length(step: pd.Timedelta) -> str:
    return f"{step.total_seconds() / 60:g} min"


def numbered_steps(steps: np.ndarray, step_minutes: float) -> pd.DatetimeIndex:
    """Give times to steps that are only numbered, from midnight of the default day."""
    if steps.min() == 1:
        steps = steps - 1
    note(
        "numbered_steps",
        f"the steps have no times: using {step_minutes:g} min each, counted from {DEFAULT_DAY}",
    )
    if not np.abs(steps).max() * step_minutes < 1e8:
        raise InputError("the step numbers are too large: give the steps times")
    times = pd.Timestamp(DEFAULT_DAY) + pd.to_timedelta(steps * step_minutes, unit="min")
    return pd.DatetimeIndex(
        times, freq=pd.Timedelta(minutes=step_minutes) if len(times) < 2 else None
    )
