"""Parse a column of times written as text, and the days that a user asks for."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

DEFAULT_DAY = date(2016, 6, 21)
YEARS = (1900, 2199)
# For each abbreviation: its minutes east of UTC, and a zone that uses it.
ZONE_TAGS = {
    tag: (minutes + 60 * summer, zone)
    for minutes, zone, *seasons in (
        (0, "UTC", "z utc gmt", ""),
        (0, "Europe/London", "wet", "west bst"),
        (60, "Europe/Berlin", "cet mez", "cest mesz"),
        (120, "Europe/Helsinki", "eet", "eest"),
    )
    for summer, tags in enumerate(seasons)
    for tag in tags.split()
}

_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    rf"\s*(?P<half>[ap]m)?\s*(?:uhr)?\s*\(?(?P<zone>{'|'.join(ZONE_TAGS)})?"
    r"\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?\)?"
)
_DATE = r"(?P<a>\d{4}|\d\d?)(?P<mark>[-./ ])\s?(?P<b>\d\d?)[-./ ]\s?(?P<c>\d{4}|\d\d?)"
_STAMP = re.compile(rf"^{_DATE}(?:(?:t|,?\s+|_){_CLOCK})?$")
_INTERVAL = re.compile(
    r"(?P<start>.*?(?P<begin>\d\d?:\d\d)(:00)?( ?[ap]m)?( ?\(\w+\))?)(?P<dash>\s*[-\u2013]\s*)"
    r"(?P<finish>(?P<day>\S+ )?(?P<end>\d\d?:\d\d)(:00)?( ?[ap]m)?)( ?\(\w+\))?",
    re.IGNORECASE,
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


def is_clock(text: str) -> bool:
    """Tell whether text is a time of day with no date."""
    return ":" in text[:3] and re.fullmatch(_CLOCK, text.lower()) is not None


def time_kind(text: str) -> str | None:
    """Whether text is a "stamp" with date and time, a "date", a "clock" alone, or none of them."""
    interval = _INTERVAL.fullmatch(text)
    start = interval["start"] if interval else text
    if is_clock(start):
        return "clock"
    match = _STAMP.match(_with_numeric_date(start.lower()))
    if match is None or (text.isdigit() and len(text) not in (8, 12, 14)):
        return None
    return "stamp" if match["hour"] else "date"


def is_date(text: str) -> bool:
    """Tell whether text is surely a date, and no label like 1.2.10."""
    match = _STAMP.match(_with_numeric_date(text.lower())) if not text.isdigit() else None
    return match is not None and bool(match["minute"] or 4 in (len(match["a"]), len(match["c"])))


def parse_times(
    text: list[str], where: Callable[[int], str], day_first: bool | None, *, steps: bool = True
) -> tuple[pd.DatetimeIndex, np.ndarray | None]:
    """Give the wall-clock times and, if the text states them, their UTC offsets in minutes.

    If the times are consecutive `steps`, the order of day and month is the one without jumps.
    """
    stamps = [_with_numeric_date(cell.lower()) for cell in _dated(_starts(text))]
    count = len(text)
    parts = pd.Series(stamps, dtype=object).str.extract(_STAMP)

    def refuse(bad: pd.Series, fault: str) -> None:
        if bad.any():
            row = min(int(np.argmax(bad)), count - 1)
            raise InputError(f"{where(row)}: {text[row]!r} {fault}")

    unread = "is not a time: write times like 2016-05-20 13:45 or 20.05.2016 13:45"
    refuse(parts.a.isna(), unread)
    hour, minute = (parts[name].astype(float).fillna(0) for name in ("hour", "minute"))
    second = parts.second.fillna("0").str.replace(",", ".").astype(float)
    hour = hour.where(parts.half.isna(), hour % 12 + 12 * (parts.half == "pm"))
    seconds = (3600 * hour + 60 * minute + second).round()
    refuse((minute > 59) | (second >= 60) | (seconds > 86400), unread)
    clock = pd.to_timedelta(seconds, unit="s")
    last = parts.c.astype(int) + 2000 * (parts.c.str.len() < 4)
    year = parts.a.astype(int).where(parts.a.str.len() == 4, last)
    refuse(~year.between(*YEARS), f"has a year outside {YEARS[0]} to {YEARS[1]}")

    readings = [days + clock for days in _readings(parts, year, day_first)]
    readings.sort(key=lambda times: (times.isna().sum(), _longest_jump(times)))
    best, other = readings[0], readings[-1]
    refuse(best.isna(), "is not a date that exists")
    jumps = steps and _longest_jump(other) > _longest_jump(best)
    if other.notna().all() and not jumps:
        refuse(
            best != other, f"can be day-first or month-first: set {_order()}, or write ISO dates"
        )

    if steps and count > 2:
        # Some exports write the midnight that ends a day as 00:00 of that same day.
        stuck = (seconds == 0) & (best.shift() > best + pd.Timedelta(hours=12))
        stuck &= (best.shift().dt.date == best.dt.date) & (best.shift() > best.shift(2))
        best = best + pd.to_timedelta(stuck.astype(int), unit="D")
    wall, parts = pd.DatetimeIndex(best[:count]), parts[:count]

    tags = parts.zone.map(lambda tag: ZONE_TAGS[tag][0], na_action="ignore").astype(float)
    offset = 60 * parts.zone_hour.astype(float) + parts.zone_minute.astype(float).fillna(0)
    offset = offset.where(parts.sign != "-", -offset).fillna(tags)
    if offset.isna().all():
        return wall, None
    if offset.isna().any() and parts.sign.isna().all():  # tags only around a change of the clocks
        zone = ZONE_TAGS[parts.zone.dropna().iloc[0]][1]
        local = wall.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        offset = offset.fillna(pd.Series((wall - local.tz_convert(None)) / pd.Timedelta("1min")))
    refuse(offset.isna(), "has no UTC offset, though other rows have one")
    refuse(offset.abs() > 14 * 60, "has a UTC offset that does not exist")
    return wall, offset.to_numpy(int)


def _longest_jump(times: pd.Series) -> pd.Timedelta:
    return times.dt.as_unit("s").diff().abs().max()  # nanoseconds span only 292 years


def _order() -> str:
    option = named("day_first")
    return f"{option} or --month-first" if option.startswith("-") else option


def are_intervals(text: list[str]) -> bool:
    return _starts(text) is not text


def _starts(text: list[str]) -> list[str]:
    """Cut intervals like 00:00-00:15 to their starts. Any other list is returned itself.

    An interval differs from a time with a UTC offset in that its end is the next row's start. The
    last end is appended if it has a date, since that can show the order of day and month.
    """
    if not _INTERVAL.fullmatch(text[0]):
        return text
    intervals = [match for cell in text if (match := _INTERVAL.fullmatch(cell))]
    joined = sum(a["end"] == b["begin"] for a, b in pairwise(intervals))
    spaced = intervals[0]["day"] or intervals[0]["dash"][-1].isspace()
    if len(intervals) < len(text) or not (spaced or joined > (len(text) - 1) / 2):
        return text
    last = [intervals[-1]["finish"]] if intervals[-1]["day"] else []
    return [match["start"] for match in intervals] + last


def _dated(text: list[str]) -> list[str]:
    if not all(map(is_clock, text)):
        return text
    note("default_date", f"the times have no date: using {DEFAULT_DAY}")
    return [f"{DEFAULT_DAY} {cell}" for cell in text]


def _with_numeric_date(text: str) -> str:
    """Rewrite 20160520, 20 May 2016 and May 20, 2016 as 2016-05-20."""
    if text[4:5] == "-" and text[:4].isdigit():
        return text
    if match := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)[t _:]?(.*)", text):
        return f"{match[1]}-{match[2]}-{match[3]} {match[4]}".strip()
    month = rf"(?P<month>{_MONTHS})[a-z]*\.?"
    for start in (rf"(?P<day>\d\d?)\.?[- ]{month}", rf"{month} (?P<day>\d\d?),?"):
        if match := re.fullmatch(rf"{start}[- ](?P<year>\d{{4}}|\d\d)(?P<rest>\W.*)?", text):
            year = match["year"] if len(match["year"]) == 4 else f"20{match['year']}"
            number = _MONTHS.split("|").index(match["month"]) + 1
            return f"{year}-{number}-{match['day']}{match['rest'] or ''}"
    return text


def _readings(parts: pd.DataFrame, year: pd.Series, day_first: bool | None) -> list[pd.Series]:
    """The dates under each order that the text allows. Dotted dates are day-first."""
    a, b, c = (parts[name].astype(int) for name in "abc")
    iso = parts.a.str.len() == 4
    if day_first is None and (iso | (parts.mark == ".")).all():
        day_first = True
    orders = [(a, b), (b, a)] if day_first is None else [(a, b) if day_first else (b, a)]
    return [
        pd.to_datetime(
            pd.DataFrame({"year": year, "month": b.where(iso, month), "day": c.where(iso, day)}),
            errors="coerce",
        )
        for day, month in orders
    ]


def parse_days(day: str | date, option: str = "day") -> tuple[date, date] | None:
    """Give the first and last day of a date or of "FROM..TO", and None for "all"."""
    if isinstance(day, date) and not pd.isna(day):
        single = day.date() if isinstance(day, datetime) else day
        day = single.isoformat()
    if str(day).strip().lower() == "all":
        return None
    ends = [end.strip() for end in str(day).split("..")]
    times = pd.DatetimeIndex([])
    if not any(map(is_clock, ends)):
        with suppress(InputError):
            times, _ = parse_times(ends, lambda _: "day", None, steps=False)
    if not 1 <= len(times) <= 2:
        raise InputError(
            f'{named(option)} must be a date like 2016-05-20, "FROM..TO" or "all", in the years '
            f"{YEARS[0]} to {YEARS[1]}, not {day!r}"
        )
    first, last = times[0].date(), times[-1].date()
    if last < first:
        raise InputError(f"the days {day} end before they begin")
    return first, last


def check_covered(first: date, last: date, days: tuple[date, date]) -> None:
    if days[0] < first or days[1] > last:
        asked = days[0] if days[0] == days[1] else f"{days[0]}..{days[1]}"
        raise InputError(f"the profiles run from {first} to {last}, so they do not cover {asked}")


def rows_of_days(index: pd.DatetimeIndex, days: tuple[date, date] | None) -> slice:
    """Find the steps of these days, by the index's own clock."""
    if days is None:
        return slice(None)
    check_covered(index[0].date(), index[-1].date(), days)
    wall = index.tz_localize(None)
    start, end = pd.Timestamp(days[0]), pd.Timestamp(days[1] + timedelta(days=1))
    rows = np.flatnonzero((wall >= start) & (wall < end))
    if not len(rows):
        raise InputError(f"no step of the profiles begins on {days[0]}")
    return slice(rows[0], rows[-1] + 1)
