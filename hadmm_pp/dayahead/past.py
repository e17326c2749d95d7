"""The days before a day: reading them, their forecast of it, and each as a scenario of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, Self

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case, filled_in
from hadmm_pp.dayahead.calibration import RECENT_DAYS, is_extrapolated
from hadmm_pp.dayahead.days import own_days, whole_days
from hadmm_pp.dayahead.replay import Days
from hadmm_pp.grid.profile_columns import ANNOUNCED, columns_of
from hadmm_pp.grid.stated import within_stated
from hadmm_pp.io.profiles import match_profiles, read_tables
from hadmm_pp.io.series.price_units import currency_of, marked, price_columns
from hadmm_pp.io.series.prices import has_prices, with_spots, without_spot
from hadmm_pp.io.series.reading import Reader
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.io.tabular.times import localise, steps_from
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import check_values, named
from hadmm_pp.model.notes import collect, note
from hadmm_pp.model.options import CONFIDENCE, History

FEWEST_DAYS, MOST_DAYS = 14, 365
_MOST_VALUES = 100_000_000  # of the past days together, on a large grid
_DAY = timedelta(days=1)
_AMOUNTS = ("_mw", "_mvar", "_pu", ".scaling")  # the columns whose errors can be added


def _rows(time: pd.DatetimeIndex, days: Sequence[date], like: pd.DatetimeIndex) -> Ints:
    """`[day, step]`: the rows of `time` that are at the same time of day as the steps `like`."""
    clock = (like if like.tz is None else like.tz_convert(time.tz or like.tz)).tz_localize(None)
    wanted = np.array(days, "datetime64[ns]")[:, None] + (clock - clock.normalize()).to_numpy()
    wall = np.maximum.accumulate(time.tz_localize(None).to_numpy())
    return np.searchsorted(wall, wanted, "right") - 1


def _asked_day(net: pp.pandapowerNet, given: list[TimeTable], asked: object) -> date | None:
    """The option `day`, or else the day of the given profiles."""
    if asked is None and not given:
        return None
    if asked is None:
        with collect(quiet=True):
            time = match_profiles(net, given, spot=False).index
        asked = f"{time[0].date()}..{time[-1].date()}"
    days = parse_days(asked)  # type: ignore[arg-type]
    if not days or days[0] != days[1]:
        raise InputError(
            f"a plan from history is for one day, not for {asked}: set {named('day')} to a date. "
            "backtest plans each day of a period"
        )
    return days[0]


def _check_length(days: list[date], day: date | None) -> None:
    before = f" before {day}" if day else ""
    if len(days) < FEWEST_DAYS:
        raise InputError(
            f"a plan needs at least {FEWEST_DAYS} days of history{before} on which each column has "
            f"every step, and has {len(days)}: give more, or a later {named('day')}"
        )
    if day and len(days) < FEWEST_DAYS + 2 * ((day - days[-1]).days - 1):
        raise InputError(
            f"the history's last whole day is {days[-1]}, and its {len(days)} days are too few to "
            f"show how well they foresee a day so long after: give the days up to {day}"
        )


def _mean_day(frame: pd.DataFrame, days: list[date], day: date) -> pd.DataFrame:
    """The mean of some days, on the steps of another. A connection limit is the lowest."""
    step, zone = pd.Timedelta(frame.index.freq), frame.index.tz
    if pd.Timedelta(_DAY) % step:
        raise InputError(f"the history's steps of {step} do not divide a day")
    ends = pd.DatetimeIndex([day, day + _DAY]).as_unit("ns")
    ends = localise(ends, zone, skipped="shift_forward") if zone else ends
    start = ends[0] + (frame.index[0] - ends[0]) % step
    time = steps_from(start, step, -((start - ends[1]) // step))
    values = frame.to_numpy()[_rows(frame.index, days, time)]
    mean, limits = values.mean(axis=0), frame.columns.str.startswith("bus.")
    mean[:, limits] = values[..., limits].min(axis=0)
    return pd.DataFrame(mean, time, frame.columns)


@dataclass(frozen=True)
class Past:
    """The whole `days` before the day of a `case`, whose profiles are their forecast of it.

    Attributes:
        values: The past profiles by row, in the order of `columns`.
        columns: Those of the forecast that a past day stands in for.
        time: The time of each row.
        rows: `[day, step]`, the row at the same time of day as each step of the case.
        given: The columns that the user forecasts.
    """

    case: Case
    confidence: float
    days: list[date]
    values: Floats
    columns: pd.Index
    time: pd.DatetimeIndex
    rows: Ints
    given: pd.Index

    @classmethod
    def asked(
        cls, net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]
    ) -> Self | None:
        """From a call's input, if that asks for it. `profiles` are what is known of the day."""
        check_values(History, options)
        history, confidence = options.get("history"), options.get("confidence")
        if history is None and confidence is None:
            return None
        reader, tables = Reader(options, net), list[TimeTable]()
        given = [] if profiles is None else reader.profiles(profiles, alone=False)
        day = _asked_day(net, given, options.get("day"))
        if history is None:
            days = own_days(net, day, options)
        else:
            tables, days = whole_days(reader.profiles(history, "the history"), day)
        if options.get("prices") is not None:
            with collect(quiet=True):
                reader.prices(options["prices"], alone=False)
        reader.check_used()
        _check_length(days, day)
        if day is None:
            day = days[-1] + _DAY
            note("default_day", f"no day is given: planning {day}, the day after the history")
        size = 96 * (len(net.bus) + len(net.load) + len(net.sgen))
        days = days[-min(max(_MOST_VALUES // size, 2 * RECENT_DAYS), MOST_DAYS) :]

        given, tables, options = _with_one_spot(given, tables, options)
        span = {"day": f"{days[0]}..{days[-1]}", "battery_kw": None, "battery_kwh": None}
        span |= dict.fromkeys(("prices", "price_day", "price_column", "map", "unit"))
        frame = filled_in(net, tables or None, {**options, **span}, add_prices=False)[1]
        mean = marked(
            _mean_day(frame, days[-RECENT_DAYS:], day), currency_of(price_columns(tables))
        )

        with collect(quiet=True):
            known = match_profiles(net, given, day).columns if given else mean.columns[:0]
        if len(rest := mean.columns.difference(known, sort=False)):
            given += read_tables(mean[rest], {}, source="the forecast from the history")
        case = Case.of(net, given, {**options, "day": day})
        with collect(quiet=True):
            levers = {"curtail": case.settings.curtail, "reactive": case.settings.reactive}
            controlled = case.powerflow.controlled.get(("sgen", "p_mw"), ())
            frame = within_stated(case.network, frame, **levers, controlled=controlled)
        used = frame.columns.isin(case.profiles.columns)
        used &= ~frame.columns.str.startswith(ANNOUNCED)
        _note_forecast(case, rest, known.difference(frame.columns, sort=False), options)
        return cls(
            case=case,
            confidence=CONFIDENCE if confidence is None else float(confidence),
            days=days,
            values=frame.to_numpy()[:, used],
            columns=frame.columns[used],
            time=frame.index,
            rows=_rows(frame.index, days, case.profiles.index),
            given=known,
        )

    @property
    def settings(self) -> dict[str, Any]:
        """What a result keeps of it."""
        span = f"{self.days[0]}..{self.days[-1]}"
        return {"confidence": self.confidence, "history": span, "history_days": len(self.days)}

    def basis(self, scores: int) -> str:
        """What a verdict rests on, if so many of the days were measured against the others."""
        how = "extrapolated from" if is_extrapolated(self.confidence, scores) else "calibrated on"
        days = f"the {len(self.days)} days from {self.days[0]} to {self.days[-1]}"
        return f"for a confidence of {self.confidence:g}, {how} {days}"

    @property
    def lead(self) -> int:
        """By how many days the last of the `days` lies before the case's."""
        return (self.case.profiles.index[0].date() - self.days[-1]).days

    def measured(self, days: slice = slice(None)) -> Days:
        """Some days as they were."""
        rows = self.rows[days]
        return Days(self.columns, self.values[rows], self.time[rows.ravel()])

    def recent(self) -> Days:
        """The recent days as scenarios. Their errors are added to a forecast of the user's.

        That turns no power round, and takes no generator above what it gave or is forecast to give.
        """
        recent = self.measured(slice(-RECENT_DAYS, None))
        days = recent.values
        if (own := self.columns.isin(self.given)).any():
            names, seen = self.columns[own], days[..., own]
            forecast = self.case.profiles[names].to_numpy()
            low, high = (
                np.minimum(seen.min(axis=0), forecast),
                np.maximum(seen.max(axis=0), forecast),
            )
            low = np.where(low >= 0, 0.0, -np.inf)
            high = np.where(names.str.match(r"(asymmetric_)?s?gen\.\d+\.p_"), high, np.inf)
            shifted = np.clip(seen - seen.mean(axis=0) + forecast, low, high)
            days[..., own] = np.where(names.str.endswith(_AMOUNTS), shifted, forecast)
        return recent


def _with_one_spot(
    given: list[TimeTable], history: list[TimeTable], options: Mapping[str, Any]
) -> tuple[list[TimeTable], list[TimeTable], Mapping[str, Any]]:
    """Only one gives a market's price: the option `prices`, the profiles, or else the history."""
    if options.get("prices") is not None or not (given or history):
        return list(map(without_spot, given)), list(map(without_spot, history)), options
    wanted, options = options.get("price_column"), {**options, "price_column": None}
    if any(map(has_prices, given)) or not history:
        return with_spots(given, wanted), list(map(without_spot, history)), options
    return given, with_spots(history, wanted), options


def _note_forecast(
    case: Case, from_history: pd.Index, unseen: pd.Index, options: Mapping[str, Any]
) -> None:
    """Say what is taken to be known, although it is not."""
    if options.get("prices") is None and (prices := columns_of(from_history).starting("price.")):
        note(
            "prices_from_history",
            f"the day has no {some(prices)}: using the mean of the recent days",
        )
    if limits := columns_of(from_history).starting("bus."):
        note(
            "limits_from_history",
            f"the day has no {some(limits)}: using the lowest of the recent days",
            caveat="with connection limits from the history",
        )
    if exact := [name for name in unseen if not name.startswith(ANNOUNCED)]:
        note(
            "forecast_taken_as_exact",
            f"the history has no {some(exact)}, so its forecast is taken to be exact",
            caveat=f"with {some(exact, 3)} taken as known",
        )
    if demand := [name for name in case.profiles if name.endswith(".heat_mw")]:
        note(
            "heat_as_forecast",
            f"heat pumps are planned for the forecast of {some(demand)}: on a colder or warmer day "
            "the plan may empty or overfill their stores",
            caveat="with the demand for heat as forecast",
        )
