"""Times in their zone and in equal steps, across the days on which clocks change."""

import re
import zoneinfo
from collections.abc import Callable, Sequence
from datetime import timedelta
from datetime import timezone as fixed_zone

import numpy as np
import pandas as pd

from hadmm_pp.io.tabular.dates import DEFAULT_DAY, YEARS, ZONE_TAGS
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

# Tried first for UTC offsets that change: any zone that changes alike gives the same times.
_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Australia/Sydney",
    "Pacific/Auckland",
)


def check_zone(timezone: str | None) -> None:
    """Refuse a name that is no time zone."""
    try:
        pd.Timestamp(DEFAULT_DAY, tz=timezone)
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"{named('timezone')} {timezone!r} is not a time zone: use a name like Europe/Berlin"
        ) from None


def is_utc(zone: object) -> bool:
    return str(zone) in ("UTC", "Etc/UTC", "UTC+00:00", "tzutc()")


def zones_in(header: str, *, needed: bool = True) -> list[object]:
    """The zones that a time column's header may mean, the likeliest first.

    Exports write CET or GMT+1 both for times with summer time and for times without. A zone that
    is unknown is an error if it is `needed`.
    """
    if match := re.search(r"(?:UTC|GMT) ?([-+]\d\d?)(?::?(\d\d))?", header, re.IGNORECASE):
        minutes = 60 * int(match[1]) + int(match[1][0] + (match[2] or "0"))
        local = [zone for winter, zone in ZONE_TAGS.values() if winter == minutes][-1:]
        if abs(minutes) <= 14 * 60:
            return [fixed_zone(timedelta(minutes=minutes)), *local]
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z]\w+)+", header):
        if name in zoneinfo.available_timezones():
            return [name]
    for word in re.findall(r"[A-Z]{3,4}(?![a-z])|\b[A-Z]?[a-z]+|[a-z]+", header):
        if word == "GMT" and "BST" in header:
            continue
        if len(word) > 1 and word.lower() in ZONE_TAGS and word not in ("west", "West"):
            minutes, zone = ZONE_TAGS[word.lower()]
            return [zone, fixed_zone(timedelta(minutes=minutes))]
    unknown = r"[\[(]([A-Z]{2,3}T(/[A-Z]+T)?|(Africa|America|Asia|Australia|Europe)/\w+)[\])]"
    if needed and (match := match or re.search(unknown, header)):
        raise InputError(
            f"the time zone {match[0].strip('[]()')} in the header {header!r} is unknown: "
            f"set {named('timezone')} to a name like Europe/Berlin"
        )
    return []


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
    for zone in _ZONES:  # real exports have a few rows with a stray offset
        if (utc.tz_convert(zone).tz_localize(None) == wall).mean() > 0.9:
            return utc.tz_convert(zone)
    return utc


def localise(wall: pd.DatetimeIndex, zone: object, skipped: object = "NaT") -> pd.DatetimeIndex:
    """Read times on a zone's clock: a repeated time is summer time first.

    A time that the clocks skip is NaT, or is moved by `skipped`.
    """
    return wall.tz_localize(zone, ambiguous=~wall.duplicated(), nonexistent=skipped)


def is_night_of_change(times: pd.DatetimeIndex) -> np.ndarray:
    """Tell which times lie early on a Sunday in spring or autumn, when clocks may change."""
    return np.asarray(times.month.isin((3, 4, 9, 10, 11)) & (times.weekday == 6) & (times.hour < 5))


def step_of(
    times: pd.DatetimeIndex, where: Callable[[int], str], step_minutes: float | None = None
) -> pd.Timedelta:
    """The length of a table's steps. `step_minutes` is that of a single row."""
    if times.hasnans:
        raise InputError(f"{where(int(times.isna().argmax()))}: the time is missing")
    if (odd := (times.year < YEARS[0]) | (times.year > YEARS[1])).any():
        raise InputError(f"{where(int(odd.argmax()))}: the year {times[odd][0].year} is mistyped")
    if len(times) > 1:
        return _common_step(times.as_unit("ns"))
    if times.freq is not None:
        return times[0] + times.freq - times[0]
    if step_minutes is None:
        raise InputError(
            f"{where(0)}: one row does not show how long a step is: "
            f"set {named('step_minutes')}, or give a DataFrame's index a freq"
        )
    return pd.Timedelta(minutes=step_minutes)


def marks_of_whole_days(times: pd.DatetimeIndex, step: pd.Timedelta) -> str | None:
    """Whether times fill whole days as the "start" or as the "end" of their steps."""
    first, last = times.min(), times.max()
    if len(times) > 2 and first == first.normalize() and last + step == (last + step).normalize():
        return "start"
    utc_days = first.tz is not None and first.utcoffset() == step  # these only look like ends
    whole = first - first.normalize() == step and last == last.normalize()
    return "end" if whole and len(times) > 2 and not utc_days else None


def steps_from(start: pd.Timestamp, step: pd.Timedelta, count: int) -> pd.DatetimeIndex:
    """A regular index with its `freq`."""
    freq = pd.offsets.Hour(24) if step == pd.Timedelta(days=1) else step
    return pd.date_range(start, periods=count, freq=freq, name="time", unit="ns")


def _common_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The most frequent step, or a shorter one that recurs and divides all the others.

    Markets, for example, went from hourly to quarter-hourly prices on some date.
    """
    lengths, counts = np.unique(np.diff(np.unique(times.asi8)), return_counts=True)
    if not len(lengths):
        return pd.Timedelta(hours=1)  # all times are the same, which is refused where they are used
    shortest = counts[0] > 3 and not (lengths % lengths[0]).any()
    return pd.Timedelta(int(lengths[0 if shortest else counts.argmax()]))


def starts_in_zone(
    times: pd.DatetimeIndex,
    back: pd.Timedelta,
    where: Callable[[int], str],
    zones: Sequence[object],
) -> pd.DatetimeIndex:
    """The starts of the steps, which lie `back` before the wall-clock `times`.

    Of several `zones`, the one is taken in which fewest times are skipped, repeated or uneven.
    """
    readings = [localise(times, zone) - back for zone in zones]
    if back:  # when the clocks change, a step's end is written on the new clock or on the old
        readings = [
            each
            for zone, on_new in zip(zones, readings, strict=True)
            for each in (on_new, localise(times - back, zone))
        ]
    local = min(readings, key=_faults)
    if local.hasnans:
        row = int(local.isna().argmax())
        raise InputError(
            f"{where(row)}: clocks in {local.tz} skip {times[row]}. If the times ignore summer "
            f"time, set {named('timezone')} to a zone that has none, such as UTC, or Etc/GMT-1 "
            "for an hour ahead of it"
        )
    return local


def _faults(times: pd.DatetimeIndex) -> tuple[int, ...]:
    """The counts of times that do not exist, of repeated ones and of odd steps."""
    steps = np.diff(np.sort(times.dropna().asi8))
    odd = (steps != np.median(steps)).sum() if len(steps) else 0
    return int(times.isna().sum()), int((steps == 0).sum()), int(odd)


def check_steps(times: pd.DatetimeIndex, step: pd.Timedelta, where: Callable[[int], str]) -> None:
    """Refuse sorted times that do not lie whole steps apart."""
    steps = np.diff(times.asi8)
    if not pd.Timedelta(seconds=1) <= step <= pd.Timedelta(days=1):
        raise InputError(f"{where(0)}: a step is {in_minutes(step)}: the limit is 1 s to 24 h")
    if (uneven := steps % step.value != 0).any():
        row = int(uneven.argmax()) + 1
        fault = "a gap" if steps[row - 1] > step.value else "a short step"
        raise InputError(
            f"{where(row)}: there is {fault} from {times[row - 1]} to {times[row]}, "
            f"where other steps are {in_minutes(step)}: give every step one row"
        )


def in_minutes(step: pd.Timedelta) -> str:
    return f"{step.total_seconds() / 60:g} min"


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
