"""Profiles, prices and setpoints: read them, match them to a net, and join them."""

import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.batteries import is_simbench_storage
from hadmm_pp.io.columns import PRICES, resolve
from hadmm_pp.io.plausible import check_prices, check_values
from hadmm_pp.io.series import from_file, from_frame
from hadmm_pp.io.simbench_year import has_year, year_index
from hadmm_pp.io.tabular.times import check_zone, localise, numbered_steps
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import chosen, public
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading


@public
def read_profiles(path: str | os.PathLike[str], **options: Unpack[Reading]) -> pd.DataFrame:
    """Read a CSV, Excel or Parquet file into float columns on a regular index named "time".

    The options are needed only where the file leaves a doubt.

    Args:
        path: The file.

    Returns:
        A row for each step. Columns in kW come back in MW.
    """
    check_zone(options.get("timezone"))
    step_minutes = options.get("step_minutes")
    if step_minutes is not None and not (
        isinstance(step_minutes, Real) and 0 < step_minutes <= 1440
    ):
        raise InputError(f"step_minutes must be above 0 and at most 1440, not {step_minutes!r}")
    frame = from_file(Path(path), **chosen(Reading, options))
    check_prices(frame)
    return frame


def match_profiles(net: pandapowerNet, profiles: object) -> pd.DataFrame:
    """Check profiles against a net, and name their columns `<table>.<index>.<column>`.

    `profiles` is a DataFrame, a path, a `DFData`, or a dict such as SimBench's absolute values:
    keys like `("load", "p_mw")` or `"load.p_mw"`, and tables with a column for each element.
    """
    frame = _as_frame(profiles, "the profile table", net)
    names, groups = resolve(net, frame.columns.tolist())
    frame.columns = pd.Index(names, dtype=object)
    check_values(net, frame, groups)
    check_prices(frame)
    return frame


def join_prices(profiles: pd.DataFrame, prices: object) -> pd.DataFrame:
    """Add prices from a separate file or DataFrame, which may have other steps.

    A price holds for its whole step, and shorter price steps are averaged.
    """
    frame, tariff = _as_frame(profiles, "the profile table"), _as_frame(prices, "the price table")
    if tariff.columns.empty or not tariff.columns.isin(PRICES).all():
        raise InputError(
            "the prices need the columns price.buy or price.sell, in EUR/MWh, and no others: "
            f"found {some(tariff.columns) or 'none'}"
        )
    if replaced := [name for name in tariff if name in frame]:
        note("prices_replaced", f"the separate prices replace {some(replaced)} of the profiles")
    joined = pd.concat([frame.drop(columns=replaced), _on_steps(tariff, frame.index)], axis=1)
    joined.index = frame.index
    check_prices(joined)
    return joined


def _on_steps(tariff: pd.DataFrame, index: pd.DatetimeIndex) -> pd.DataFrame:
    step, price_step = pd.Timedelta(index.freq).value, pd.Timedelta(tariff.index.freq).value
    starts, price_starts = index, tariff.index
    if (starts.tz is None) != (price_starts.tz is None):
        zone = starts.tz or price_starts.tz
        note(
            "shared_time_zone",
            f"only one of profiles and prices has a time zone: both are read as {zone} time",
        )
        starts = starts.tz_localize(None) if price_starts.tz is None else localise(starts, zone)
    offset = starts.asi8 - price_starts.asi8[0]
    uncovered = starts.isna() | (offset < 0) | (offset + step > len(tariff) * price_step)
    if uncovered.any():
        raise InputError(
            f"the prices run from {price_starts[0]} to {price_starts[-1]}, "
            f"so the profiles' step at {index[uncovered][0]} has none"
        )
    first, last = offset // price_step, (offset + step - 1) // price_step
    if (first == last).all():
        return tariff.iloc[first].set_axis(index)
    edges = np.arange(len(tariff) + 1)
    means = {}
    for name, price in tariff.items():
        total = np.r_[0.0, price.cumsum()]
        before, after = (np.interp(t / price_step, edges, total) for t in (offset, offset + step))
        means[name] = ((after - before) * price_step / step).round(6)
    note("prices_averaged", "the prices are averaged over each step of the profiles")
    return pd.DataFrame(means, index)


def _as_frame(given: object, source: str, net: pandapowerNet | None = None) -> pd.DataFrame:
    if isinstance(given, str | os.PathLike):
        return read_profiles(given)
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
