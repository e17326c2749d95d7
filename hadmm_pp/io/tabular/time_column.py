"""Find the times of a table by what its cells hold, whatever the columns are called."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.io.tabular.cells import Cells
from hadmm_pp.io.tabular.dates import parse_times, time_kind
from hadmm_pp.io.tabular.times import numbered_steps, with_offsets
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_Where = Callable[[int], str]
_TIME_NAME = re.compile(r"(time(stamp)?|date(time)?|zeit(stempel|punkt)?|datum|uhrzeit)(\W|_|$)")
_END = re.compile(r"(?<![a-z])(end|ending|ende|bis|to|tot|until|fin)(?![a-z])")
_UTC = re.compile(r"utc(?!\s*[-+])", re.IGNORECASE)


@dataclass(frozen=True)
class TimeColumn:
    """The times of a table's rows, as written.

    Attributes:
        text: Each row's time.
        header: The name of its columns, which may state a zone.
        positions: All columns that hold times, used or not.
        marks: "start" or "end" of a step, where the table shows which.
        utc: Each row's time in UTC, if another column has that.
    """

    text: list[str]
    header: str
    positions: list[int]
    marks: str | None = None
    utc: list[str] | None = None

    def times(
        self, where: _Where, day_first: bool | None, step_minutes: float | None
    ) -> pd.DatetimeIndex:
        times = from_text(self.text, where, day_first, step_minutes)
        if self.utc is None or times.tz is not None:
            return times
        utc = from_text(self.utc, where, day_first, step_minutes).tz_localize(None)
        offsets = ((times - utc) // pd.Timedelta(minutes=1)).to_numpy()
        return with_offsets(times, offsets) if np.abs(offsets).max() <= 14 * 60 else times


def is_time_name(name: object) -> bool:
    return _TIME_NAME.match(str(name).strip().lower()) is not None


def find_times(cells: Cells, candidates: list[int]) -> TimeColumn:
    """The times among some columns: in one, or as a date and a time of day in two."""
    first_row = cells.text[: len(cells.header)].to_pylist()
    kinds = {i: kind for i in candidates if (kind := time_kind(first_row[i]))}
    columns = {i: cells.column(i) for i in kinds}
    for i, text in columns.items():
        if all(cell.endswith("T00:00:00") for cell in text):  # a workbook's dates
            kinds[i], columns[i] = "date", [cell.removesuffix("T00:00:00") for cell in text]
    stamps, dates, clocks = (
        [i for i in kinds if kinds[i] == kind] for kind in ("stamp", "date", "clock")
    )
    stamps.sort(key=lambda i: (len(set(columns[i])) == 1, bool(_UTC.search(cells.header[i]))))
    if dates and not (stamps or clocks):
        for i in (i for i in candidates if i not in kinds and _counts_hours(cells.column(i))):
            clocks, columns[i] = [i], [f"{hour}:00" for hour in cells.column(i)]
    if not (chosen := stamps or clocks or dates):
        numeric = [i for i in candidates if is_time_name(cells.header[i])] or candidates[:1]
        if not numeric:
            raise InputError(f"{cells.source} has no time column: add one named time")
        return TimeColumn(cells.column(numeric[0]), cells.header[numeric[0]], numeric)

    own, marks = chosen[0], None
    for other in chosen[1:]:
        if _ends(columns[other], columns[own]):
            own, marks = other, "start"
        elif _ends(columns[own], columns[other]):
            marks = "start"
    text, header = columns[own], cells.header[own]
    if re.search(r":\d\d\D*\s[-\u2013]\s", text[0]):
        marks = "start"
    elif marks is None and (_END.search(header.lower()) or _runs_to_24(text)):
        marks = "end"
    if own in clocks and dates:
        text = [f"{day} {clock}" for day, clock in zip(columns[dates[0]], text, strict=True)]
        header = f"{cells.header[dates[0]]} {header}"
    in_utc = [i for i in stamps if _UTC.search(cells.header[i]) and not _UTC.search(header)]
    return TimeColumn(text, header, list(columns), marks, columns[in_utc[0]] if in_utc else None)


def _counts_hours(text: list[str]) -> bool:
    days = ([str(first + row % 24) for row in range(len(text))] for first in (0, 1))
    return len(text) % 24 == 0 and text in days


def _ends(starts: list[str], ends: list[str]) -> bool:
    """Whether most rows of `ends` are the next row of `starts`."""
    joined = sum(end == start for end, start in zip(ends, starts[1:], strict=False))
    return starts != ends and 2 * joined >= len(starts) - 1


def _runs_to_24(text: list[str]) -> bool:
    hours = {
        found[1] for cell in text if (found := re.search(r"(?:^|[ T])(\d\d?):00(:00)?$", cell))
    }
    return "24" in hours and not hours & {"0", "00"}


def from_text(
    text: list[str], where: _Where, day_first: bool | None, step_minutes: float | None
) -> pd.DatetimeIndex:
    """Times from dates, from a spreadsheet's or Unix numbers, or from numbered steps."""
    numbers = pd.to_numeric(pd.Series(text).str.replace(",", "."), errors="coerce").to_numpy(float)
    if time_kind(text[0]) or not np.isfinite(numbers).all():
        wall, offsets = parse_times(text, where, day_first)
        return wall if offsets is None else with_offsets(wall, offsets)
    if (times := from_serials(numbers)) is not None:
        return times
    if step_minutes is None or (np.diff(numbers) != 1).any():
        raise InputError(
            f"{where(0)}: the time is the number {numbers[0]:g}: write times like "
            "2016-05-20 13:45, give a DataFrame a DatetimeIndex, or read a file whose steps "
            f"count 0, 1, 2 with {named('step_minutes')}"
        )
    return numbered_steps(numbers, step_minutes)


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
