"""Profiles, prices and setpoints: read them, match them to a net, and join them."""

import os
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.batteries import is_simbench_storage
from hadmm_pp.io.series.columns import resolve, with_tables
from hadmm_pp.io.series.labels import is_price_unit
from hadmm_pp.io.series.plausible import check_values
from hadmm_pp.io.series.price_units import currency_of, marked, price_columns
from hadmm_pp.io.series.prices import spot_as_both, with_spots, without_spot
from hadmm_pp.io.series.reading import check_reading, from_file, from_frame
from hadmm_pp.io.series.simbench_year import has_year, year_index
from hadmm_pp.io.series.timetable import Rank, TimeTable, joined, on_one_clock, share_clock
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.io.tabular.times import in_minutes, localise, numbered_steps
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import chosen, named, public
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

# The minutes of a step, where numbered rows are just a day or a year of them.
_MINUTES_BY_COUNT = {24: 60, 8760: 60, 8784: 60, 96: 15, 35040: 15, 35136: 15}


@public
def read_profiles(
    path: str | os.PathLike[str],
    *,
    day: str | date | None = None,
    price_column: str | None = None,
    **options: Unpack[Reading],
) -> pd.DataFrame:
    """Read a CSV, Excel or Parquet file into float columns on a regular index named "time".

    The options are needed only where the file leaves a doubt.

    Args:
        path: The file. The tables of a workbook are joined.
        day: The date to read, or `FROM..TO`. A gap on another day does not matter.
        price_column: The price to read from several, by any unique part of its header.

    Returns:
        A row for each step, with power in MW and prices per MWh. A price export has the column
        `price.spot`, and a column that names only an element is like `House 1 [MW]`. A currency
        that the file names is in `attrs["prices_in"]`.
    """
    tables = with_spots(read_tables(Path(path), options), price_column)
    return marked(joined(tables, _days(day)), currency_of(price_columns(tables)))


def match_profiles(
    net: pandapowerNet,
    profiles: object,
    day: str | date | None = None,
    *,
    spot: bool = True,
) -> pd.DataFrame:
    """Check profiles against a net, and name their columns `<table>.<index>.<column>`.

    `profiles` is a DataFrame, a path, a `DFData`, or a dict such as SimBench's absolute values:
    keys like `("load", "p_mw")` or `"load.p_mw"`, and tables with a column for each element. A
    list of them is joined. Without `spot`, a market's prices among the columns are left out.
    """
    tables = read_tables(profiles, {}, net)
    tables = with_spots(tables) if spot else list(map(without_spot, tables))
    frame = spot_as_both(joined(with_tables(net, tables), _days(day)))
    names, groups = resolve(net, frame.columns.tolist())
    frame.columns = pd.Index(names, dtype=object)
    check_values(net, frame, groups)
    return frame


def read_series(
    net: pandapowerNet, profiles: object, options: Mapping[str, Any]
) -> tuple[list[TimeTable] | None, list[TimeTable] | None]:
    """Read a call's profiles and its option `prices`. Either is None if it is not given.

    Profiles with no zone take that of the prices if they run through a change of the clocks.
    """
    if options.get("prices") is None:
        return None if profiles is None else read_tables(profiles, options, net), None
    no_unit, of_prices = {**options, "unit": None}, is_price_unit(options.get("unit"))
    prices = read_tables(
        options["prices"],
        options if of_prices else no_unit,
        source="the price table",
        alone=profiles is None,
    )
    if profiles is None:
        return None, prices
    tables = read_tables(profiles, no_unit if of_prices else options, net)
    if options.get("price_day") is None:
        placed = on_one_clock(tables, prices)
        offsets = (t.times.tz_localize(None).asi8 - t.times.asi8 for t in placed)
        tables = placed if any(map(np.ptp, offsets)) else tables
    return tables, prices


def read_setpoints(setpoints: object, options: Mapping[str, Any], *, alone: bool) -> pd.DataFrame:
    """Read setpoints without matching them to a net. They are `alone` if no profiles are given."""
    if is_price_unit(options.get("unit")):
        options = {**options, "unit": None}
    return joined(read_tables(setpoints, options, source="the setpoint table", alone=alone))


def on_clock_of(frame: pd.DataFrame, time: pd.DatetimeIndex, source: str) -> pd.DataFrame:
    """Put a table on the clock of the profiles' `time`, if only one of the two has a zone."""
    index = frame.index
    if (index.tz is None) == (time.tz is None):
        return frame
    if index.tz is None:
        share_clock(time.tz, source, "the profiles")
        index = localise(index, time.tz)
    else:
        share_clock(index.tz, "the profiles", source)
        index = index.tz_localize(None)
    if index.hasnans or (index[1:] - index[:-1] != pd.Timedelta(frame.index.freq)).any():
        raise InputError(
            f"the clocks change within {source}, and only one of that and the profiles has a "
            f"zone: set {named('timezone')} to that of the other"
        )
    return frame.set_axis(pd.DatetimeIndex(index, freq=frame.index.freq))


def with_net_profiles(given: pd.DataFrame, from_net: pd.DataFrame) -> pd.DataFrame:
    """Join matched profiles with the net's own or made-up ones, over the period of the first."""
    (table,) = read_tables(from_net, {}, source="the net's own profile table")
    return joined([*read_tables(given, {}), replace(table, rank=Rank.FROM_NET)])


def _days(day: str | date | None) -> tuple[date, date] | None:
    return None if day is None else parse_days(day)


def read_tables(
    given: object,
    options: Mapping[str, Any],
    net: pandapowerNet | None = None,
    *,
    source: str = "the profile table",
    alone: bool = True,
) -> list[TimeTable]:
    """Read the tables in anything that `match_profiles` takes, with the `Reading` in `options`.

    An option applies only where a table leaves a doubt. One that all tables contradict is refused,
    unless they are not `alone`: it may then be meant for the user's profiles beside them.
    """
    reading = chosen(Reading, options)
    check_reading(reading)
    sources = {source: given}
    if isinstance(given, list | tuple) and given:
        sources = {f"{source} {number}": each for number, each in enumerate(given, 1)}
    tables = [t for name, each in sources.items() for t in _tables(each, name, reading, net, alone)]
    minutes, mark = reading["step_minutes"], reading["times_mark"]
    if alone and minutes and all(t.step != pd.Timedelta(minutes=minutes) for t in tables):
        raise InputError(
            f"{named('step_minutes')} is {minutes:g}, but the times are "
            f"{in_minutes(tables[0].step)} apart in {tables[0].source}"
        )
    if alone and mark and all(table.ends != (mark == "end") for table in tables):
        raise InputError(
            f"{named('times_mark')} is {mark}, but the times of {tables[0].source} are not: "
            f"leave the option out, or name the column or index of times {mark}"
        )
    return tables


def _tables(
    given: object, source: str, reading: Reading, net: pandapowerNet | None, alone: bool
) -> list[TimeTable]:
    if isinstance(given, TimeTable):
        return [given]
    if isinstance(given, str | os.PathLike):
        return from_file(Path(given), reading, alone=alone)
    table = _from_mapping(given, net) if isinstance(given, Mapping) else _unwrap(given)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{source} must be a DataFrame, a path, a DFData or a dict of tables, "
            f"not {type(given).__name__}"
        )
    # pandapower's data sources and SimBench's tables count their steps.
    counted = table.index.dtype.kind in "iu" and len(table) and table.index.name is None
    if counted and not isinstance(given, pd.DataFrame | pd.Series):
        table = table.set_axis(_step_times(table.index.to_numpy(), reading, net))
    return [from_frame(table, source, reading, alone=alone)]


def _unwrap(table: object) -> object:
    """Take the table out of a `DFData`."""
    return table if isinstance(table, pd.DataFrame | pd.Series) else getattr(table, "df", table)


def _step_times(steps: np.ndarray, reading: Reading, net: pandapowerNet | None) -> pd.DatetimeIndex:
    minutes, usual = reading["step_minutes"], _MINUTES_BY_COUNT.get(len(steps))
    if net is not None and has_year(net) and minutes in (None, 15):
        if usual == 60 and not minutes and steps.min() == 0:
            raise InputError(
                f"the {len(steps)} numbered steps can be hours, or quarter hours of the net's "
                f"SimBench profiles: set {named('step_minutes')} to 60 or 15"
            )
        year = year_index(net)
        if steps.min() >= 0 and steps.max() < len(year):
            note(
                "simbench_steps",
                "the numbered steps are read as rows of the net's SimBench profiles",
            )
            return year[steps] if len(steps) > 1 else year[steps[0] : steps[0] + 1]
    if minutes is None:
        if usual is None:
            raise InputError(
                f"the profiles have {len(steps)} numbered steps, which do not show how long a "
                f"step is: set {named('step_minutes')}"
            )
        minutes = usual
        note(
            "default_step",
            f"{len(steps)} numbered steps are taken for a whole day or year: if a step is not "
            f"{usual} min, set {named('step_minutes')}",
            caveat=f"with steps taken to be {usual} min",
        )
    return numbered_steps(steps, minutes, reading["timezone"])


def _from_mapping(tables: Mapping[object, object], net: pandapowerNet | None) -> pd.DataFrame:
    parts: dict[str, pd.DataFrame] = {}
    names = [".".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in tables]
    for name, value in zip(names, tables.values(), strict=True):
        part = _unwrap(value)
        if isinstance(part, pd.Series):
            part = part.to_frame(name)
        elif not isinstance(part, pd.DataFrame):
            raise InputError(f"the profile {name} must be a DataFrame, a Series or a DFData")
        else:
            # Beside loads they are SimBench's absolute values, and alone a user's setpoints.
            if name == "storage.p_mw" and "load.p_mw" in names and net is not None:
                scheduled = part.columns.isin(net.storage.index[is_simbench_storage(net.storage)])
                if scheduled.any():
                    note(
                        "simbench_storage_profiles",
                        "SimBench's storage profiles are dropped: the batteries are scheduled",
                    )
                    part = part.loc[:, ~scheduled]
            table, _, quantity = name.rpartition(".")
            part = part.set_axis([f"{table}.{element}.{quantity}" for element in part], axis=1)
        if part.shape[1]:
            parts[name] = part
    if not parts:
        raise InputError("the dict of profiles holds no column")
    first, *others = parts
    if differing := [name for name in others if not parts[name].index.equals(parts[first].index)]:
        raise InputError(f"the profile {some(differing)} has other steps than {first}")
    return pd.concat(parts.values(), axis=1)
