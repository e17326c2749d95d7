"""Read a call's files and DataFrames as `TimeTable`s, with its options and its `map`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.io import layouts
from hadmm_pp.io.layouts import NamedSeries
from hadmm_pp.io.series.columns import names_element, owners_of
from hadmm_pp.io.series.conversion import LAYOUTS, time_tables
from hadmm_pp.io.series.frames import frame_of
from hadmm_pp.io.series.labels import is_price_unit, is_profile_name, unclaimed
from hadmm_pp.io.series.mapping import NONE, ONLY, Rule, assigned, rules_of
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.io.tabular.files import file_format
from hadmm_pp.io.tabular.tables import read_cells, read_parquet
from hadmm_pp.io.tabular.times import check_zone, in_minutes
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import by_file, chosen, for_file, is_file, named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

_CHOICES = {"times_mark": ("start", "end"), "layout": LAYOUTS}
_BY_FILE = ("unit", *_CHOICES)


def check_reading(options: Reading) -> None:
    """Refuse a reading option that no file could make right."""
    check_zone(options.get("timezone"))
    minutes = options.get("step_minutes")
    if minutes is not None and not (isinstance(minutes, Real) and 0 < minutes <= 1440):
        raise InputError(
            f"{named('step_minutes')} must be above 0 and at most 1440, not {minutes!r}"
        )
    for unit in by_file("unit", options.get("unit")).values():
        if split_unit(f"[{unit}]")[1] is None:
            raise InputError(f"{named('unit')} is {unit!r}: give one like kW, MW, W or kWh")
    for name, choices in _CHOICES.items():
        if wrong := [
            value for value in by_file(name, options.get(name)).values() if value not in choices
        ]:
            raise InputError(f"{named(name)} is {wrong[0]!r}: choose from {', '.join(choices)}")


class _Source(NamedTuple):
    """Named series, the options for them, and those that were given for their file by its name."""

    series: NamedSeries
    options: Reading
    own: set[str]
    is_frame: bool


class Reader:
    """Reads the tables of one call. It knows which rules and options have found a use."""

    def __init__(self, options: Mapping[str, Any], net: pandapowerNet | None = None) -> None:
        self._options, self._net = chosen(Reading, options), net
        check_reading(self._options)
        self._day = options.get("day") if options.get("history") is None else None
        self._has_price_day = options.get("price_day") is not None
        self._has_prices = options.get("prices") is not None
        self._rules, self._used = rules_of(self._options["map"]), set[object]()
        self._headers, self._all_read = list[str](), True

    def profiles(
        self, given: object, source: str = "the profile table", *, alone: bool = True
    ) -> list[TimeTable]:
        """Read anything that `match_profiles` takes.

        An option applies only where a table leaves a doubt. One that all tables contradict is
        refused, unless they are not `alone`: it may then be meant for the profiles beside them.
        """
        rules = [rule for rule in self._rules if not (self._has_prices and rule.is_for_prices)]
        return self._tables(given, source, rules, alone, False if self._has_prices else None)

    def prices(self, given: object, *, alone: bool) -> list[TimeTable]:
        """Read the option `prices`."""
        rules = [
            r for r in self._rules if r.is_for_prices or (r.target == NONE and r.source != ONLY)
        ]
        return self._tables(given, "the price table", rules, alone, True)

    def setpoints(self, given: object, *, alone: bool) -> list[TimeTable]:
        return self._tables(given, "the setpoint table", [], alone, False)

    def check_used(self) -> None:
        """Refuse a rule that fits no series, and an option for a file that is not read."""
        if not self._all_read:
            return
        for rule in self._rules:
            if rule not in self._used and rule != Rule(ONLY, NONE):
                has = (
                    f"there are {some(map(repr, self._headers), 12)}"
                    if self._headers
                    else "no table is given"
                )
                raise InputError(f"{rule} fits no series: {has}")
        for name in _BY_FILE:
            for file in by_file(name, self._options.get(name)):
                if file and (name, file) not in self._used:
                    raise InputError(f"{named(name)} is given for {file}, but no such file is read")

    def _tables(
        self, given: object, source: str, rules: list[Rule], alone: bool, priced: bool | None
    ) -> list[TimeTable]:
        """`priced` says whether the option `unit` is theirs if it is a price's, or if it is not."""
        several = {source: given}
        if isinstance(given, list | tuple) and given:
            several = {f"{source} {number}": each for number, each in enumerate(given, 1)}
        ready = [each for each in several.values() if isinstance(each, TimeTable)]
        self._all_read &= not ready
        sources = [
            read
            for name, each in several.items()
            if not isinstance(each, TimeTable)
            for read in self._sources(each, name, priced, alone)
        ]
        taken = [dict[int, list[Rule]]() for _ in sources]
        if rules:
            taken = assigned([each.series for each in sources], rules, self._is_known)
        tables = []
        for (series, options, own, is_frame), its in zip(sources, taken, strict=True):
            self._used.update(rule for its_rules in its.values() for rule in its_rules)
            self._headers += series.headers
            read = time_tables(series, its, options, is_frame, alone or "times_mark" in own)
            if "times_mark" in own:
                _check_marks(read, cast(str, options["times_mark"]))
            tables += read
        if not (ready or tables):
            raise InputError(f"{named('map')} takes none of {some(map(repr, self._headers), 12)}")
        if alone and not ready:
            self._check_agreement(tables)
        return ready + tables

    def _sources(
        self, given: object, source: str, priced: bool | None, alone: bool
    ) -> list[_Source]:
        path = Path(given) if isinstance(given, str | os.PathLike) else None
        own = {
            (name, file)
            for name in _BY_FILE
            for file in by_file(name, self._options.get(name))
            if path and is_file(file, path)
        }
        self._used |= own
        values = {name: for_file(name, self._options.get(name), path) for name in _BY_FILE}
        names = {name for name, _ in own}
        if "unit" not in names and priced not in (None, is_price_unit(values["unit"])):
            values["unit"] = None
        if "layout" not in names and not alone:
            values["layout"] = None  # it is meant for the profiles beside them
        options = cast(Reading, self._options | values)
        if path is None:
            frame = frame_of(given, source, options, self._net)
            found = [layouts.from_frame(frame, source, options, unclaimed)]
        else:
            found = _from_file(path, options)
        if not (priced and self._has_price_day):
            found = [_on_day(series, self._day) for series in found]
        if priced:
            found = [replace(series, unit=None) for series in found]
        return [_Source(series, options, names, path is None) for series in found]

    @cached_property
    def _owners(self) -> Mapping[str, object]:
        return {} if self._net is None else owners_of(self._net)

    def _is_known(self, name: str) -> bool:
        unit = split_unit(name)[1]
        return (
            is_profile_name(name)
            or bool(unit and unit.currency)
            or names_element(self._owners, name)
        )

    def _check_agreement(self, tables: list[TimeTable]) -> None:
        minutes = self._options["step_minutes"]
        if minutes and all(abs(t.step.total_seconds() - 60 * minutes) > 1e-6 for t in tables):
            raise InputError(
                f"{named('step_minutes')} is {minutes:g}, but the times are "
                f"{in_minutes(tables[0].step)} apart in {tables[0].source}"
            )
        if mark := for_file("times_mark", self._options["times_mark"], None):
            _check_marks(tables, mark)


def _check_marks(tables: list[TimeTable], mark: str) -> None:
    if tables and all(table.ends != (mark == "end") for table in tables):
        raise InputError(
            f"{named('times_mark')} is {mark}, but the times of {tables[0].source} are not: "
            f"leave the option out, or name the column or index of times {mark}"
        )


def _on_day(series: NamedSeries, day: str | date | None) -> NamedSeries:
    """Rows without dates begin on the day that is asked for, unless they reach it as they are."""
    times, days = series.time.times, series.time.undated and day and parse_days(day)
    if not days or times.min().date() <= days[0] <= times.max().date():
        return series
    note("undated_rows", f"{series.source} has no dates, so it is moved to {days[0]}")
    later = pd.Timestamp(days[0], tz=times.tz) - times.min().normalize()
    return replace(series, time=replace(series.time, times=times + later))


def _from_file(path: Path, options: Reading) -> list[NamedSeries]:
    if file_format(path) == "parquet":
        return [layouts.from_frame(read_parquet(path), path.name, options, unclaimed)]
    sheets = read_cells(path, options, is_profile_name)
    try:
        return [layouts.from_cells(cells, options, unclaimed, is_profile_name) for cells in sheets]
    except InputError as error:
        if len(sheets) == 1:
            raise
        raise InputError(f"{error}. To read only some sheets, set {named('sheet')}") from None
