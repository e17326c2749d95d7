"""Find the times of a table by what its cells hold, whatever the columns are called."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from hadmm_pp.io.layouts.spacing import numbered_steps, step_of
from hadmm_pp.io.tabular.cells import TextTable
from hadmm_pp.io.tabular.dates import (
    DEFAULT_DAY,
    interval_starts,
    is_clock,
    parse_times,
    time_kind,
)
from hadmm_pp.io.tabular.times import localise, with_offsets, zones_in
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

_Where = Callable[[int], str]
_TIME_NAME = re.compile(r"(time(stamp)?|date(time)?|zeit(stempel|punkt)?|datum|uhrzeit)(\W|_|$)")
_START = re.compile(
    r"\b(interval|period)?(start(ing)?|begin(n|ning)?)(time|date|zeit)?\b"
    r"|\b(from|von|van|fra|d[eé]but|inicio)\b"
)
# The Australian market operator stamps an interval with its end, as SETTLEMENTDATE.
_END = re.compile(
    r"\b(interval|period|hour)?end(e|ing)?(time|date|zeit)?\b|\b(bis|to|tot|until|til|fin)\b"
    r"|^(settlement ?date|interval datetime)$"
)
_LOCAL = re.compile(r"\b(lo[ck]al|ortszeit)")
_UTC = re.compile(r"(utc|gmt)(?!\s*[-+/])", re.IGNORECASE)
_ZONE_TITLE = re.compile(r"(?:time[ _]?zone|zeitzone|^tz$|times? (?:are )?in\b)(.*)", re.IGNORECASE)
_HOUR_NAME = re.compile(r"hour|stunde|\b(hr|he|uur|heure|hora|ora)\b")
_PERIOD_NAME = re.compile(r"period|interval|\b(slot|sp)\b")
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class TimeColumn:
    """The times of a table's rows.

    Attributes:
        times: Each row's time.
        header: The name of its columns, which may state a zone.
        marks: "start" or "end" of a step, where the table says which.
        runs_to_24: Whether its days have a 24:00 and no 00:00.
        dates_only: Whether the rows have no time of day.
        undated: Whether they have no date, and so begin on the default day.
    """

    times: pd.DatetimeIndex
    header: str
    marks: str | None = None
    runs_to_24: bool = False
    dates_only: bool = False
    undated: bool = False


def is_time_name(name: object) -> bool:
    return _TIME_NAME.match(str(name).strip().lower()) is not None


def combined(groups: np.ndarray, column: pd.Categorical) -> np.ndarray:
    """Split groups of rows by a `TextTable`'s column. Both count from 0, as they first appear."""
    codes = groups * len(column.categories) + column.codes
    return pd.factorize(codes)[0] if groups.any() else codes


def first_rows(groups: np.ndarray) -> np.ndarray:
    """Where each of the `combined` groups first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))


def find_times(
    cells: TextTable, candidates: list[int], options: Reading
) -> tuple[TimeColumn, list[int]]:
    """The times among some columns, and the positions of all columns that hold times.

    The times are in one column, or are a date and a time of day in two, or a date and the numbers
    of an hour or a period.
    """
    header, first_row = cells.header, cells.row(0) + [""] * len(cells.header)
    kinds = {i: kind for i in candidates if (kind := time_kind(first_row[i]))}
    # Hours that run to 25:00 are counted, and are no times of day.
    kinds = {i: k for i, k in kinds.items() if k != "clock" or "25:00" not in cells.column(i)}
    serial = [i for i in candidates if mark_in(header[i]) and re.match(r"\d{5}", first_row[i])]
    timed = list(kinds) or [i for i in candidates if is_time_name(header[i]) or i in serial]
    if not (timed := timed or candidates[:1]):
        raise InputError(f"{cells.source} has no time column: add one named time")
    # A long table repeats each time for every series, so each is parsed only once.
    columns, codes = {i: cells.column(i) for i in timed}, np.zeros(len(cells), np.int64)
    for column in columns.values():
        codes = combined(codes, column)
    firsts = first_rows(codes)
    texts = {i: list(column[firsts]) for i, column in columns.items()}
    time = _of_distinct_rows(cells.take(firsts), texts, kinds, options)
    time = replace(time, times=time.times[codes])
    if time.dates_only and (counted := _with_numbered_hours(cells, candidates, time, options)):
        return counted[0], timed + counted[1]
    return time, timed


def _of_distinct_rows(
    cells: TextTable, columns: dict[int, list[str]], kinds: dict[int, str], options: Reading
) -> TimeColumn:
    for i in kinds:
        if all(cell.endswith("T00:00:00") for cell in columns[i]):  # a workbook's dates
            kinds[i], columns[i] = "date", [cell.removesuffix("T00:00:00") for cell in columns[i]]
    # A stamp that all rows share, or a day's times, is that of a download or a revision.
    days, times = (
        max((len(set(columns[i])) for i in kinds if kinds[i] == kind), default=0)
        for kind in ("date", "clock")
    )
    few = max(1, days * min(3, times // 2))
    varied = [i for i in kinds if kinds[i] != "stamp" or len(set(columns[i])) > few] or list(kinds)
    stamps, dates, clocks = (
        [i for i in varied if kinds[i] == kind] for kind in ("stamp", "date", "clock")
    )
    chosen, header = stamps or clocks or dates or list(columns)[:1], cells.header
    names, starts = [header[i] for i in chosen], [interval_starts(columns[i]) for i in chosen]
    texts = [start or columns[i] for i, start in zip(chosen, starts, strict=True)]
    marks = [
        "start" if chosen is dates or start else mark_in(name)
        for start, name in zip(starts, names, strict=True)
    ]
    for place, mark in enumerate(marks):
        if chosen is clocks and dates:
            day = next((i for i in dates if mark_in(header[i]) == mark), dates[0])
            texts[place] = list(map(" ".join, zip(columns[day], texts[place], strict=True)))
            names[place] = f"{header[day]} {names[place]}"
        if len(chosen) > 1 and re.search(r"\d ?(Z|UTC|\+00:?00)$", texts[place][0]):
            names[place] += " UTC"

    def parse(place: int) -> pd.DatetimeIndex:  # intervals have one time more than there are rows
        times = from_text(texts[place], lambda row: cells.where(min(row, len(cells) - 1)), options)
        return times[: len(cells)]

    place, times, mark = one_of_several(cells.source, names, marks, parse)
    return TimeColumn(
        times=times,
        header=names[place],
        marks=mark,
        runs_to_24=_runs_to_24(texts[place]),
        dates_only=chosen is dates,
        undated=not (stamps or dates) and times.min().date() == DEFAULT_DAY,
    )


def _with_numbered_hours(
    cells: TextTable, candidates: list[int], days: TimeColumn, options: Reading
) -> tuple[TimeColumn, list[int]] | None:
    """Add to dates the number of an hour, of an hour and its interval, or of a day's period."""
    counts = {}
    for i in (i for i in candidates if cells.cell(0, i).removesuffix(":00").isdecimal()):
        texts = (column := cells.column(i)).categories.str.removesuffix(":00")
        if all(text.isdecimal() and len(text) < 4 for text in texts):
            counts[i] = texts.astype(int).to_numpy()[column.codes]
    words, every = {i: words_of(cells.header[i]) for i in counts}, np.arange(len(cells)) % 24
    hours = [i for i in counts if _HOUR_NAME.search(words[i]) and counts[i].max() <= 25]
    if len(cells) % 24 == 0:
        hours += [i for i in counts if (counts[i] - counts[i][0] == every).all()]
    periods = [i for i in counts if _PERIOD_NAME.search(words[i]) and i not in hours]
    if not (used := hours[:1] or periods[:1]) or not days.times.has_duplicates:
        return None
    number, name = counts[used[0]], cells.header[used[0]]
    in_day = [n for n in (24, 48, 96, 288) if abs(number.max() - n) <= n // 24 or hours]
    mark = "start" if number.min() == 0 else "end" if number.max() >= 24 else mark_in(name)
    if not in_day or not (mark := mark or cast(str | None, options["times_mark"])):
        raise InputError(
            f"{cells.source}: the numbers under {name!r} do not run through a whole day, so they "
            f"do not show their times: give whole days, or for hours set {named('times_mark')}"
        )
    step, place = 24 * _HOUR / in_day[0], number - (mark == "end")
    since = pd.to_timedelta(place.clip(max=in_day[0] - 1) * step.value)
    if options["timezone"] and days.times.tz is None:
        # Some markets count on through a day of 23 or 25 hours, where others follow the clock.
        last = pd.Series(place).groupby(days.times.asi8).transform("max").to_numpy()
        midnights = localise(days.times, options["timezone"], skipped="shift_forward")
        counted = (midnights + pd.to_timedelta(place * step.value)).tz_localize(None) - days.times
        since = since.where(last == in_day[0] - 1, counted)
    if hours and periods and (parts := counts[periods[0]]).max() in (2, 4, 6, 12):
        step, used = step / int(parts.max()), [*used, periods[0]]
        since += pd.to_timedelta((parts - 1) * step.value)
    times = days.times + since + step * int(mark == "end")
    return TimeColumn(times, f"{days.header} {name}", mark), used


def zone_remark(
    source: str, titles: str, columns: Iterable[tuple[object, Iterable[object]]]
) -> str:
    """Find a zone in a title like `Time zone: UTC`, or in a column of that name.

    It is returned in brackets, as `zones_in` expects it in a header.
    """
    for header, cells in columns:
        if _ZONE_TITLE.search(str(header)):
            stated = sorted({f"({cell})" for cell in cells if cell and pd.notna(cell)})
            if len({str(zones_in(zone, needed=False)[:1]) for zone in stated}) > 1:
                raise InputError(
                    f"{source} has several zones in its column {header}: write each time with its "
                    "UTC offset, and remove the column"
                )
            return " ".join(stated)
    title = _ZONE_TITLE.search(titles)
    return f"({title[1].strip(' :;,')})" if title else ""


def words_of(header: str) -> str:
    """Split a header into words, so that `IntervalEnd_UTC` becomes `interval end utc`."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", header))).lower()


def mark_in(header: str) -> str | None:
    """Whether a header names the "start" or the "end" of a step."""
    words = words_of(header)
    return "start" if _START.search(words) else "end" if _END.search(words) else None


def one_of_several(
    source: str,
    names: Sequence[str],
    marks: Sequence[str | None],
    parse: Callable[[int], pd.DatetimeIndex],
) -> tuple[int, pd.DatetimeIndex, str | None]:
    """Choose among columns of times: give the position, the times, and "start", "end" or None.

    Local time is preferred to UTC, and a start to an end. Another column may be the other end of
    each step, which shows what the times mark, or the same times in UTC, which show their zone.
    """
    places = range(len(names))
    local = [i for i in places if _LOCAL.search(words_of(names[i]))]
    in_utc = [i for i in places if _UTC.search(names[i])]
    implied = [
        i
        for i in places
        if local and not (in_utc or i in local or zones_in(names[i], needed=False))
        if marks[i] == marks[local[0]]
    ]
    on_wall = [i for i in places if i not in in_utc + implied] or in_utc
    place, *others = sorted(on_wall, key=lambda i: ("start", None, "end").index(marks[i]))
    times, mark = parse(place), marks[place]

    for other in others if mark is None else ():
        later = _usual_difference(parse(other), times)
        step = step_of(times, lambda _: source) if later else None
        if later is None or zones_in(names[other], needed=False) != zones_in(
            names[place], needed=False
        ):
            continue
        if not later:
            mark = mark or marks[other]
        elif later == step and (marks[other] == "end" or later % _HOUR):
            mark = "start"
        elif -later == step and later % _HOUR:
            return other, parse(other), "start"
        else:
            raise InputError(
                f"{source} has two columns of times that differ, {names[place]!r} and "
                f"{names[other]!r}: name them start and end, or UTC and local, or remove one"
            )

    twins = [i for i in in_utc + implied if i not in on_wall and marks[i] in (mark, None)]
    twins += [i for i in in_utc if i not in on_wall and mark is None]
    if twins and times.tz is None:
        offsets = (times - parse(twins[0]).tz_localize(None)) / pd.Timedelta(minutes=1)
        zoned = (offsets % 15 == 0).all() and np.abs(offsets).max() <= 14 * 60
        if zoned and (in_utc or offsets.to_numpy().any()):
            return place, with_offsets(times, offsets.to_numpy(int)), mark or marks[twins[0]]
    return place, times, mark


def _usual_difference(times: pd.DatetimeIndex, others: pd.DatetimeIndex) -> pd.Timedelta | None:
    """The most frequent difference, if over a third of the rows have it and it is within a day."""
    if times.tz is None or others.tz is None:
        times, others = times.tz_localize(None), others.tz_localize(None)
    shares = (times.as_unit("s") - others.as_unit("s")).value_counts(normalize=True)
    related = len(shares) and shares.iloc[0] > 1 / 3 and abs(shares.index[0]) <= 24 * _HOUR
    return shares.index[0] if related else None


def _runs_to_24(text: list[str]) -> bool:
    matches = (re.search(r"(?:^|[ T])(\d\d?):00(:00)?$", cell) for cell in text)
    hours = {match[1] for match in matches if match}
    return "24" in hours and not hours & {"0", "00"}


def from_text(text: list[str], where: _Where, options: Reading) -> pd.DatetimeIndex:
    """Times from dates, from a time of day or a duration, or from numbers."""
    if all(re.fullmatch(r"\d{1,4} days?( \d\d:\d\d:[\d.]+)?", cell) for cell in text):
        note("default_date", f"the times have no date: counting from {DEFAULT_DAY}")
        return pd.Timestamp(DEFAULT_DAY) + pd.to_timedelta(text)
    if all(map(is_clock, text)):
        note("default_date", f"the times have no date: using {DEFAULT_DAY}")
        text = [f"{DEFAULT_DAY} {cell}" for cell in text]
    numbers = pd.to_numeric(pd.Series(text).str.replace(",", "."), errors="coerce").to_numpy(float)
    if time_kind(text[0]) or not np.isfinite(numbers).all():
        wall, offsets = parse_times(text, where, options["day_first"])
        return wall if offsets is None else with_offsets(wall, offsets)
    if (times := from_serials(numbers)) is not None:
        return times
    if (step_minutes := options["step_minutes"]) is None or (np.diff(numbers) != 1).any():
        raise InputError(
            f"{where(0)}: the time is the number {numbers[0]:g}: write times like "
            "2016-05-20 13:45, give a DataFrame a DatetimeIndex, or, for steps that count "
            f"0, 1, 2, set {named('step_minutes')}"
        )
    return numbered_steps(numbers, step_minutes, options["timezone"])


def from_serials(numbers: np.ndarray, *, whole_days: bool = False) -> pd.DatetimeIndex | None:
    """Times from Unix time or from a spreadsheet's days, if the numbers can be either."""
    low, high = numbers.min(), numbers.max()
    for unit, per_second in (("s", 1), ("ms", 1e3)):
        if low > 1e8 * per_second and high < 5e9 * per_second:
            note("unix_times", f"the times are read as Unix time, in {unit} since 1970 UTC")
            return pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit, utc=True))
    if low > 20_000 and high < 80_000 and (whole_days or (numbers % 1).any()):
        note("spreadsheet_times", "the times are read as a spreadsheet's days since 1899-12-30")
        return pd.DatetimeIndex(pd.to_datetime(numbers, unit="D", origin="1899-12-30")).round("min")
    return None
