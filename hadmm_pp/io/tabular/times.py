"""Times in their zone and in equal steps, across the days on which clocks change."""

import re
import zoneinfo
from collections.abc import Callable, Sequence
from datetime import timedelta
from datetime import timezone as fixed_zone

import numpy as np
import pandas as pd

from hadmm_pp.io.tabular.dates import DEFAULT_DAY, ZONE_TAGS
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named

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


def steps_from(start: pd.Timestamp, step: pd.Timedelta, count: int) -> pd.DatetimeIndex:
    """A regular index with its `freq`."""
    freq = pd.offsets.Hour(24) if step == pd.Timedelta(days=1) else step
    return pd.date_range(start, periods=count, freq=freq, name="time", unit="ns")


def starts_in_zone(
    times: pd.DatetimeIndex,
    back: pd.Timedelta,
    where: Callable[[int], str],
    zones: Sequence[object],
) -> pd.DatetimeIndex:
    """The starts of the steps, which lie `back` before the wall-clock `times`.

    Of several `zones`, the one is taken in which fewest times are skipped, repeated or uneven.
    """
    local = min((each for zone in zones for each in _readings(times, back, zone)), key=_faults)
    if local.hasnans:
        row = int(local.isna().argmax())
        raise InputError(
            f"{where(row)}: clocks in {local.tz} skip {times[row]}. If the times ignore summer "
            f"time, set {named('timezone')} to a zone that has none, such as UTC, or Etc/GMT-1 "
            "for an hour ahead of it"
        )
    return local


def _readings(times: pd.DatetimeIndex, back: pd.Timedelta, zone: object) -> list[pd.DatetimeIndex]:
    """The instant at which the clocks change is written on the new clock or on the old."""
    on_new, before = localise(times, zone) - back, back or pd.Timedelta(seconds=1)
    on_old = localise(times - before, zone) + (before - back)
    return [on_new, on_old if back else on_old.where(on_old.notna() & on_new.notna(), on_new)]


def _faults(times: pd.DatetimeIndex) -> tuple[int, ...]:
    """The counts of times that do not exist, of repeated ones and of odd steps."""
    steps = np.diff(np.sort(times.dropna().asi8))
    odd = (steps != np.median(steps)).sum() if len(steps) else 0
    return int(times.isna().sum()), int((steps == 0).sum()), int(odd)


def in_minutes(step: pd.Timedelta) -> str:
    return f"{step.total_seconds() / 60:g} min"
