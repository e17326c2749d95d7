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

from hadmm_pp.io.series.columns import resolve, with_tables
from hadmm_pp.io.series.joining import joined, on_one_clock, share_clock
from hadmm_pp.io.series.plausible import check_values
from hadmm_pp.io.series.price_units import currency_of, marked, price_columns
from hadmm_pp.io.series.prices import spot_as_both, with_spots, without_spot
from hadmm_pp.io.series.reading import Reader
from hadmm_pp.io.series.timetable import Rank, TimeTable
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.io.tabular.times import localise
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.options import Reading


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
    reader = Reader({**options, "day": day})
    tables = reader.profiles(Path(path))
    reader.check_used()
    tables = with_spots(tables, price_column)
    if not any(table.names for table in tables):
        raise InputError(f"{path} has no column of plain numbers")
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
    reader, tables, prices = Reader(options, net), None, None
    if options.get("prices") is not None:
        prices = reader.prices(options["prices"], alone=profiles is None)
    if profiles is not None:
        tables = reader.profiles(profiles)
    reader.check_used()
    if tables and prices and options.get("price_day") is None:
        placed = on_one_clock(tables, prices)
        offsets = (t.times.tz_localize(None).asi8 - t.times.asi8 for t in placed)
        tables = placed if any(map(np.ptp, offsets)) else tables
    return tables, prices


def read_setpoints(setpoints: object, options: Mapping[str, Any], *, alone: bool) -> pd.DataFrame:
    """Read setpoints without matching them to a net. They are `alone` if no profiles are given."""
    return joined(Reader(options).setpoints(setpoints, alone=alone))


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
    """Read the tables in anything that `match_profiles` takes, as `Reader.profiles` does."""
    return Reader(options, net).profiles(given, source, alone=alone)
