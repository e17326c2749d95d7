"""Parse a column of times written as text, and the days that a user asks for."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

DEFAULT_DAY = date(2016, 6, 21)

_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?:uhr)?\s*(?P<zone>z|utc|gmt|cest|cet|mesz|mez)?"
    r"\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?"
)
_DATE = r"(?P<a>\d{4}|\d\d?)(?P<mark>[-./ ])\s?(?P<b>\d\d?)[-./ ]\s?(?P<c>\d{4}|\d\d?)"
_STAMP = re.compile(rf"^{_DATE}(?:(?:t|,?\s+|_){_CLOCK})?$")
_INTERVAL = re.compile(
    r"(?P<start>.*?(?P<begin>\d\d?:\d\d)(:00)?)\s*[-\u2013]\s*(\S+ )?(?P<end>\d\d?:\d\d)(:00)?"
)
_ZONE_MINUTES = {"z": 0, "utc": 0, "gmt": 0, "cet": 60, "mez": 60, "cest": 120, "mesz": 120}
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


def is_clock(text: str) -> bool:
    """Tell whether text is a time of day with no date."""
    return ":" in text[:3] and re.fullmatch(_CLOCK, text.lower()) is not None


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
    parts = pd.Series(stamps, dtype=object).str.extract(_STAMP)

    def refuse(bad: pd.Series, fault: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(f"{where(row)}: {text[row]!r} {fault}")

    unread = "is not a time: write times like 2016-05-20 13:45 or 20.05.2016 13:45"
    refuse(parts.a.isna(), unread)
    hour, minute = (parts[name].astype(float).fillna(0) for name in ("hour", "minute"))
    second = parts.second.fillna("0").str.replace(",", ".").astype(float)
    hour = hour.where(parts.half.isna(), hour % 12 + 12 * (parts.half == "pm"))
    seconds = (3600 * hour + 60 * minute + second).round()
    refuse((minute > 59) | (second >= 60) | (seconds > 86400), unread)
    clock = pd.to_timedelta(seconds, unit="s")

    quantities = [days + clock for days in _readings(parts, day_first)]
    quantities.sort(key=lambda times: (times.isna().sum(), times.diff().abs().max()))
    best, other = quantities[0], quantities[-1]
    refuse(best.isna(), "is not a date that exists")
    jumps = steps and other.diff().abs().max() > best.diff().abs().max()
    if other.notna().all() and not jumps:
        refuse(best != other, "can be day-first or month-first: set day_first, or write ISO dates")

    offset = 60 * parts.zone_hour.astype(float) + parts.zone_minute.astype(float).fillna(0)
    offset = offset.where(parts.sign != "-", -offset).fillna(parts.zone.map(_ZONE_MINUTES))
    if offset.isna().all():
        return pd.DatetimeIndex(best), None
    refuse(offset.isna(), "has no UTC offset, though other rows have one")
    refuse(offset.abs() > 14 * 60, "has a UTC offset that does not exist")
    return pd.DatetimeIndex(best), offset.to_numpy(int)


def _starts(text: list[str]) -> list[str]:
    """Keep the start of intervals like 00:00-00:15. Unlike UTC offsets, their ends join up."""
    if len(text) < 2 or not _INTERVAL.fullmatch(text[0]):
        return text
    found = [match for cell in text if (match := _INTERVAL.fullmatch(cell))]
    joined = sum(a["end"] == b["begin"] for a, b in pairwise(found))
    if len(found) == len(text) and joined > (len(text) - 1) / 2:
        return [match["start"] for match in found]
    return text


def _dated(text: list[str]) -> list[str]:
    if not all(map(is_clock, text)):
        return text
    note("default_date", f"the times have no date: using {DEFAULT_DAY}")
    return [f"{DEFAULT_DAY} {cell}" for cell in text]


def _with_numeric_date(text: str) -> str:
    """Rewrite 20160520, 20 May 2016 and May 20, 2016 as 2016-05-20."""
    if text[4:5] == "-" and text[:4].isdigit():
        return text
    if match := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)[t _]?(.*)", text):
        return f"{match[1]}-{match[2]}-{match[3]} {match[4]}".strip()
    month = rf"(?P<month>{_MONTHS})[a-z]*\.?"
    for start in (rf"(?P<day>\d\d?)\.?[- ]{month}", rf"{month} (?P<day>\d\d?),?"):
        if match := re.fullmatch(rf"{start}[- ](?P<year>\d{{4}}|\d\d)(?P<rest>\W.*)?", text):
            year = match["year"] if len(match["year"]) == 4 else f"20{match['year']}"
            number = _MONTHS.split("|").index(match["month"]) + 1
            return f"{year}-{number}-{match['day']}{match['rest'] or ''}"
    return text


def _readings(parts: pd.DataFrame, day_first: bool | None) -> list[pd.Series]:
    """The dates under each order that the text allows. Dotted dates are day-first."""
    a, b, c = (parts[name].astype(int) for name in "abc")
    iso = parts.a.str.len() == 4
    year = a.where(iso, c.where(c > 99, c + 2000))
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


def parse_days(day: str | date) -> tuple[date, date] | None:
    """Give the first and last day of a date or of "FROM..TO", and None for "all"."""
    if isinstance(day, date) and not pd.isna(day):
        single = day.date() if isinstance(day, datetime) else day
        return single, single
    if str(day).strip().lower() == "all":
        return None
    ends = [end.strip() for end in str(day).split("..")]
    times = pd.DatetimeIndex([])
    if not any(map(is_clock, ends)):
        with suppress(InputError):
            times, _ = parse_times(ends, lambda _: "day", None, steps=False)
    if not 1 <= len(times) <= 2:
        raise InputError(f'day must be a date like 2016-05-20, "FROM..TO" or "all", not {day!r}')
    first, last = times[0].date(), times[-1].date()
    if last < first:
        raise InputError(f"the days {day} end before they begin")
    return first, last


def rows_of_days(index: pd.DatetimeIndex, days: tuple[date, date] | None) -> slice:
    """Find the steps of these days, by the index's own clock."""
    if days is None:
        return slice(None)
    first, last = index[0].date(), index[-1].date()
    if days[0] < first or days[1] > last:
        asked = days[0] if days[0] == days[1] else f"{days[0]}..{days[1]}"
        raise InputError(f"the profiles run from {first} to {last}, so they do not cover {asked}")
    wall = index.tz_localize(None)
    start, end = pd.Timestamp(days[0]), pd.Timestamp(days[1] + timedelta(days=1))
    rows = np.flatnonzero((wall >= start) & (wall < end))
    if not len(rows):
        raise InputError(f"no step of the profiles begins on {days[0]}")
    return slice(rows[0], rows[-1] + 1)
