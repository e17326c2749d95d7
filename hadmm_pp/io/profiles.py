"""Profiles, prices and setpoints: read them, match them to a net, and join them."""

import os
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.batteries import is_simbench_storage
from hadmm_pp.io.series.columns import resolve, with_tables
from hadmm_pp.io.series.plausible import check_prices, check_values
from hadmm_pp.io.series.prices import prices_on, spot_as_both, with_spot, without_spot
from hadmm_pp.io.series.reading import from_file, from_frame
from hadmm_pp.io.series.simbench_year import has_year, year_index
from hadmm_pp.io.series.timetable import TimeTable, joined
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.io.tabular.times import numbered_steps
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import public
from hadmm_pp.model.notes import note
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
        path: The file.
        day: The date to read, or `FROM..TO`. A gap on another day does not matter.
        price_column: The price to read from several, by any unique part of its header.

    Returns:
        A row for each step, with power in MW and prices in EUR/MWh. A price export has the column
        `price.spot`, and a column that names only an element is like `House 1 [MW]`.
    """
    frame = joined([with_spot(from_file(Path(path), options), price_column)], _days(day))
    check_prices(frame)
    return frame


def match_profiles(
    net: pandapowerNet,
    profiles: object,
    day: str | date | None = None,
    price_column: str | None = None,
    *,
    spot: bool = True,
) -> pd.DataFrame:
    """Check profiles against a net, and name their columns `<table>.<index>.<column>`.

    `profiles` is a DataFrame, a path, a `DFData`, or a dict such as SimBench's absolute values:
    keys like `("load", "p_mw")` or `"load.p_mw"`, and tables with a column for each element. A
    list of them is joined. Without `spot`, a market's prices among the columns are left out.
    """
    tables = _tables(profiles, "the profile table", net)
    if spot:
        priced = [table for table in tables if any(table.currencies)] or tables[:1]
        tables = [
            with_spot(t, price_column if any(t is p for p in priced) else None) for t in tables
        ]
    else:
        tables = [without_spot(table) for table in tables]
    frame = spot_as_both(joined(with_tables(net, tables), _days(day)))
    names, groups = resolve(net, frame.columns.tolist())
    frame.columns = pd.Index(names, dtype=object)
    check_values(net, frame, groups)
    check_prices(frame)
    return frame


def as_frame(given: object, source: str) -> pd.DataFrame:
    """A table that is not yet matched to a net."""
    return joined(_tables(given, source))


def join_prices(
    frame: pd.DataFrame,
    prices: object,
    price_column: str | None = None,
    price_day: str | date | None = None,
) -> pd.DataFrame:
    """Matched profiles with prices from separate tables, which may have other steps."""
    days = None if price_day is None else parse_days(price_day, "price_day")
    tables = [with_spot(t, price_column, alone=True) for t in _tables(prices, "the price table")]
    added = prices_on(tables, frame.index, days[0] if days else None)
    if replaced := [name for name in added if name in frame]:
        note("prices_replaced", f"the separate prices replace {some(replaced)} of the profiles")
    both = pd.concat([frame.drop(columns=replaced), added], axis=1).set_axis(frame.index)
    check_prices(both)
    return both


def _days(day: str | date | None) -> tuple[date, date] | None:
    return None if day is None else parse_days(day)


def _tables(given: object, source: str, net: pandapowerNet | None = None) -> list[TimeTable]:
    if not (isinstance(given, list | tuple) and given):
        return [_table(given, source, net)]
    return [_table(each, f"{source} {number}", net) for number, each in enumerate(given, 1)]


def _table(given: object, source: str, net: pandapowerNet | None) -> TimeTable:
    if isinstance(given, TimeTable):
        return given
    if isinstance(given, str | os.PathLike):
        return from_file(Path(given), {})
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
        table = table.set_axis(_step_times(table.index.to_numpy(), net))
    return from_frame(table, source)


def _unwrap(table: object) -> object:
    """Take the table out of a `DFData`."""
    return table if isinstance(table, pd.DataFrame | pd.Series) else getattr(table, "df", table)


def _step_times(steps: np.ndarray, net: pandapowerNet | None) -> pd.DatetimeIndex:
    if net is not None and has_year(net):
        year = year_index(net)
        if steps.min() >= 0 and steps.max() < len(year):
            note(
                "simbench_steps",
                "the numbered steps are read as rows of the net's SimBench profiles",
            )
            return year[steps] if len(steps) > 1 else year[steps[0] : steps[0] + 1]
    return numbered_steps(steps, 60 if len(steps) in (24, 8760, 8784) else 15)


def _from_mapping(tables: Mapping[object, object], net: pandapowerNet | None) -> pd.DataFrame:
    parts: dict[str, pd.DataFrame] = {}
    for key, value in tables.items():
        name = ".".join(map(str, key)) if isinstance(key, tuple) else str(key)
        part = _unwrap(value)
        if isinstance(part, pd.Series):
            part = part.to_frame(name)
        elif not isinstance(part, pd.DataFrame):
            raise InputError(f"the profile {name} must be a DataFrame, a Series or a DFData")
        else:
            if (
                name == "storage.p_mw"
                and net is not None
                and is_simbench_storage(net.storage).any()
            ):
                note(
                    "simbench_storage_profiles",
                    "SimBench's storage profiles are dropped: the batteries are scheduled instead",
                )
                continue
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
