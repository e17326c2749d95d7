"""A backtest's input, which is read once, and what is true and what is known on each day."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self, TypeVar

import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.dayahead.days import own_days, whole_days
from hadmm_pp.dayahead.past import FEWEST_DAYS, Past
from hadmm_pp.grid.clean.checks import check_net
from hadmm_pp.grid.profile_columns import ANNOUNCED
from hadmm_pp.io.layouts import Cell
from hadmm_pp.io.profiles import read_series, read_tables
from hadmm_pp.io.scenario import net_profiles
from hadmm_pp.io.series.price_units import marked
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import chosen, named
from hadmm_pp.model.notes import Note, codes_of, collect, note, repeat
from hadmm_pp.model.options import Prices
from hadmm_pp.study.horizon import with_vehicles_pro_rata
from hadmm_pp.study.memory import check_memory
from hadmm_pp.study.resuming import refuse_end_charges

_DAY = timedelta(days=1)
_T = TypeVar("_T")


def _span(days: tuple[date, date]) -> list[date]:
    return list(pd.date_range(*days).date)


def chosen_days(days: object, every: object, whole: list[date]) -> list[date]:
    """The days that the arguments of `backtest` name, in profiles that have these `whole` days."""
    if not isinstance(every, Integral) or every < 1:
        raise InputError(f"{named('every')} must be a whole number from 1 up, not {every!r}")
    if len(whole) <= FEWEST_DAYS:
        raise InputError(
            f"the profiles have {len(whole)} whole days, and a backtest needs {FEWEST_DAYS} before "
            "its first: give a longer period"
        )
    first, last = whole[FEWEST_DAYS - 1] + _DAY, whole[-1]
    listed: list[Any] = ["all" if days is None else days]
    if isinstance(days, Iterable) and not isinstance(days, str):
        listed = list(days)
    spans = (parse_days(each, "days") or (first, last) for each in listed)
    asked = sorted({day for span in spans for day in _span(span)})
    if not asked:
        raise InputError(f"{named('days')} is empty: name at least one day")
    if outside := [day for day in asked if not first <= day <= last]:
        raise InputError(
            f"{some(outside, 3)} cannot be replayed: a day needs profiles for all its steps, and "
            f"for {FEWEST_DAYS} days before it. Choose {named('days')} within {first}..{last}"
        )
    return asked[:: int(every)]


def _saying(source: str, *_: int) -> Cell:
    return Cell(source)


def _detached(table: TimeTable) -> TimeTable:
    """A table without the text of its file, which would travel to each worker with it."""
    return replace(table, cell=partial(_saying, table.source))


@dataclass(frozen=True)
class Period:
    """The `days` to replay. `tables` are the profiles, unless they are the net's own.

    The option `prices` has been read too, and `confidence` is set.
    """

    net: pp.pandapowerNet
    tables: list[TimeTable] | None
    options: dict[str, Any]
    days: list[date]

    @classmethod
    def read(
        cls,
        net: pp.pandapowerNet,
        profiles: object,
        options: Mapping[str, Any],
        days: object,
        every: object,
    ) -> Self:
        check_net(net)
        refuse_end_charges(net)
        if profiles is None and not net_profiles.exist(net):
            raise InputError(
                "a backtest needs the profiles of many days, and the net has none of its own: "
                f"give them as {named('profiles')}"
            )
        tables, prices = (
            each and list(map(_detached, each)) for each in read_series(net, profiles, options)
        )
        with collect(quiet=True):  # the days say what a gap means for them
            whole = whole_days(tables, None)[1] if tables else own_days(net, None, options)
        return cls(net, tables, {**options, "prices": prices}, chosen_days(days, every, whole))

    @cached_property
    def _price_days(self) -> tuple[date, date] | None:
        return parse_days(self.options.get("price_day") or "all", "price_day")

    def price_day(self, day: date) -> date | None:
        """The date whose prices a day takes, if the option of that name moves them."""
        return self._price_days[0] + (day - self.days[0]) if self._price_days else None

    def checked(self) -> tuple[Self, Case]:
        """Refuse a fault that no single day is to blame for. Give a true day that has none.

        Batteries that are made up join the net, so that all days and strategies have the same.
        """
        faults = list[InputError]()
        for each in dict.fromkeys([self.days[0], self.days[-1], *self.days]):
            day = Day(self, each)
            try:
                with collect(quiet=True) as notes:
                    truth = day.truth
                if "synthetic_batteries" not in codes_of(notes):
                    return self, truth
                with collect(quiet=True) as notes:
                    # Without their names, they do not count as those of an earlier run.
                    storage = day.past.case.net.storage.assign(name=None)
            except InputError as error:
                faults.append(error)
                if len(faults) == 2 and str(error) == str(faults[0]):  # so it spans all days
                    break
                continue
            repeat([each for each in notes if each.code == "synthetic_batteries"][-1:])
            net = pp.pandapowerNet(dict(self.net) | {"storage": storage})
            sizes = {"battery_kw": None, "battery_kwh": None}
            return replace(self, net=net, options=self.options | sizes), truth
        raise faults[0]


class Day:
    """One day of a period. Its stores end with the charge that they began with."""

    def __init__(self, period: Period, day: date) -> None:
        self.net, self._period, self._day = period.net, period, day
        self.options = period.options | {"day": day, "cyclic": True}
        self._made: dict[object, tuple[Any, list[Note]]] = {}

    def _once(self, make: Callable[[], _T]) -> _T:
        """What all strategies share. Each that uses it gets its notes."""
        if make not in self._made:
            with collect(quiet=True) as notes:
                self._made[make] = make(), notes
        made, notes = self._made[make]
        repeat(notes)
        return made

    @property
    def truth(self) -> Case:
        return self._once(self._read_truth)

    @property
    def past(self) -> Past:
        return self._once(self._read_past)

    def _read_truth(self) -> Case:
        options = self.options | {"price_day": self._period.price_day(self._day)}
        case = with_vehicles_pro_rata(self.net, self._period.tables, options)
        check_memory(case.net, len(case.profiles), case.settings.phases)
        if any(model.drain_mwh.any() for model in case.fleet.physics.values()):
            note(
                "stores_meet_demand",
                "a store that serves a demand, such as for heat, departs from a fixed schedule as "
                "far as it must to meet the true day's, and to end with its charge",
                caveat="with stores that follow their true demand where they must",
            )
        return case

    def known(self, currency: str) -> tuple[list[TimeTable], dict[str, Any]]:
        """The profiles and options of a call that may know only what is announced, and the past."""
        profiles = self.truth.profiles
        announced = profiles.loc[:, profiles.columns.str.startswith(ANNOUNCED)]
        final = chosen(Prices, {})  # the day's prices have their surcharges by now
        options = self.options | final | {"history": self._period.tables}
        return read_tables(marked(announced, currency), {}), options

    def _read_past(self) -> Past:
        past = Past.asked(self.net, *self.known(self.truth.currency))
        assert past
        return past
