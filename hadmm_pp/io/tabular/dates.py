"""Parse a column of times written as text, and the days that a user asks for."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named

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
    r"\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?"
    r"(?: \([a-z ]+\))?)?\)?"
)
_MARK, _YEAR = r"[-./ ] ?", r"(?:\d{4}|\d\d)"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_STAMP = re.compile(
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"(?P<date>\d{{4}}{_MARK}\d\d?{_MARK}\d\d?|\d\d?{_MARK}\d\d?{_MARK}{_YEAR}"
    rf"|(?:19|20)\d\d[01]\d[0-3]\d|(?:\d\d?\.?[-/ ]{_MONTH}|{_MONTH} \d\d?,?)[-/ ]{_YEAR})"
    rf"(?:(?:t|,?\s+|_|(?<=\d{{8}}):?){_CLOCK})?$"
)
_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y")
_INTERVAL = re.compile(
    r"(?P<start>.*?(?P<begin>\d\d?:\d\d)(:00)?( ?[ap]m)?( ?\(\w+\))?)"
    r"(?P<dash>\s*[-\u2013]\s*|\s+to\s+)"
    r"(?P<finish>(?P<day>\S+ )?(?P<end>\d\d?:\d\d)(:\d\d)?( ?[ap]m)?)( ?\(\w+\))?",
    re.IGNORECASE,
)


def is_clock(text: str) -> bool:
    """Tell whether text is a time of day with no date."""
    return ":" in text[:3] and re.fullmatch(_CLOCK, text.lower()) is not None


def _interval(text: str) -> re.Match[str] | None:
    hours = r"^([01]?\d|2[0-3])\s*[-\u2013]\s*([01]?\d|2[0-4])$"
    return _INTERVAL.fullmatch(re.sub(hours, r"\1:00 - \2:00", text))


def time_kind(text: str) -> str | None:
    """Whether text is a "stamp" with date and time, a "date", a "clock" alone, or none of them."""
    start = interval["start"] if (interval := _interval(text)) else text
    if is_clock(start):
        return "clock"
    match = _STAMP.match(start.lower())
    if match is None or (text.isdigit() and len(text) not in (8, 12, 14)):
        return None
    return "stamp" if match["hour"] else "date"


def is_date(text: str) -> bool:
    """Tell whether text is surely a date, and no label like 1.2.10."""
    match = None if text.isdigit() else _STAMP.match(text.lower())
    return match is not None and bool(match["minute"] or re.search(r"\d{4}", match["date"]))


def interval_starts(text: list[str]) -> list[str] | None:
    """Cut intervals like 00:00-00:15 to their starts, or give None for anything else.

    An interval differs from a time with a UTC offset in that its end varies as its start does. The
    last end is appended if it has a date, since that can show the order of day and month.
    """
    if not _interval(text[0]) or len(found := list(filter(None, map(_interval, text)))) < len(text):
        return None
    begins, ends = ({match[side] for match in found} for side in ("begin", "end"))
    if not (found[0]["day"] or found[0]["dash"][-1].isspace() or len(ends) >= len(begins) > 1):
        return None
    return [match["start"] for match in found] + [found[-1]["finish"]] * bool(found[-1]["day"])


def parse_times(
    text: list[str], where: Callable[[int], str], day_first: bool | None, *, steps: bool = True
) -> tuple[pd.DatetimeIndex, np.ndarray | None]:
    """Give the wall-clock times and, if the text states them, their UTC offsets in minutes.

    If the times are consecutive `steps`, the order of day and month is the one without jumps.
    """
    parts = pd.Series(text, dtype=object).str.lower().str.extract(_STAMP)

    def refuse(bad: pd.Series, fault: str) -> None:
        if bad.any():
            raise InputError(f"{where(int(np.argmax(bad)))}: {text[np.argmax(bad)]!r} {fault}")

    hour, minute = (parts[name].astype(float).fillna(0) for name in ("hour", "minute"))
    second = parts.second.fillna("0").str.replace(",", ".").astype(float)
    hour = hour.where(parts.half.isna(), hour % 12 + 12 * (parts.half == "pm"))
    seconds = (3600 * hour + 60 * minute + second).round()
    refuse(
        parts.date.isna() | (minute > 59) | (second >= 60) | (seconds > 86400),
        "is not a time: write times like 2016-05-20 13:45 or 20.05.2016 13:45",
    )
    readings = [days + pd.to_timedelta(seconds, unit="s") for days in _days(parts.date, day_first)]
    readings.sort(key=lambda times: (times.isna().sum(), _longest_jump(times)))
    best, other = readings[0], readings[-1]
    refuse(best.isna(), f"is not a date that exists, in the years {YEARS[0]} to {YEARS[1]}")
    if other.notna().all() and not (steps and _longest_jump(other) > _longest_jump(best)):
        option = named("day_first") + " or --month-first" * named("day_first").startswith("-")
        refuse(best != other, f"can be day-first or month-first: set {option}, or write ISO dates")

    if steps and len(text) > 2:
        # Some exports write the midnight that ends a day as 00:00 of that same day.
        stuck = (seconds == 0) & (best.shift() > best + pd.Timedelta(hours=12))
        stuck &= (best.shift().dt.normalize() == best) & (best.shift() > best.shift(2))
        best = best + pd.to_timedelta(stuck.astype(int), unit="D")
    wall = pd.DatetimeIndex(best)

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


def _longest_jump(times: pd.Series) -> int:
    return int(np.diff(np.sort(times.dropna().to_numpy("M8[s]").astype(int))).max(initial=0))


def _days(dates: pd.Series, day_first: bool | None) -> Iterator[pd.Series]:
    """The dates under each order that the text allows. Dotted dates are day-first."""
    codes, written = pd.factorize(dates)
    if day_first is None and not written.str.match(r"\d\d?[-/ ] ?\d").any():
        day_first = True
    words = written.str.replace(r"(?<=[a-z]{3})[a-z]*\W+|\W+", " ", regex=True).to_series()
    for order in {None: ("%d %m", "%m %d"), True: ("%d %m",), False: ("%m %d",)}[day_first]:
        days = pd.Series(pd.NaT, words.index, "M8[ns]")
        for form in (*_FORMATS, f"{order} %Y", f"{order} %y"):
            if days.hasnans:
                days = days.fillna(pd.to_datetime(words, format=form, errors="coerce"))
        yield pd.Series(days.where(days.dt.year.between(*YEARS)).to_numpy()[codes])


def parse_days(day: str | date, option: str = "day") -> tuple[date, date] | None:
    """Give the first and last day of a date or of "FROM..TO", and None for "all"."""
    if isinstance(day, date) and not pd.isna(day):
        single = day.date() if isinstance(day, datetime) else day
        day = single.isoformat()
    if str(day).strip().lower() == "all":
        return None
    ends = [end.strip() for end in str(day).split("..")]
    times = pd.DatetimeIndex([])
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
