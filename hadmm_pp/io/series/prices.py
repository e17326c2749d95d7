"""Prices: the column of an export, its currency, the steps of the profiles, and what is missing."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.io.series.labels import SPOT, bare_element, is_price, is_profile_name
from hadmm_pp.io.series.timetable import NotCovered, TimeTable, side_by_side
from hadmm_pp.io.tabular.units import currencies_in
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

BUY, SELL = "price.buy", "price.sell"
DEFAULTS = {BUY: 300.0, SELL: 80.0}


def with_spot(table: TimeTable, wanted: str | None = None, *, alone: bool = False) -> TimeTable:
    """The table with its one price of another name as `price.spot`, and no other such price.

    `wanted` is a part of that column's header. In a table of prices `alone`, a column needs no
    unit to be a price, and columns of anything else are left out.
    """
    names, stated = table.names, [name for name in table.currencies if name]
    if not (alone or wanted or any(not is_price(name) for name in stated)):
        return _noted(table)
    free = [i for i, name in enumerate(names) if not (is_profile_name(name) or bare_element(name))]
    offered = [i for i in free if names[i] in stated]
    given = [i for i, name in enumerate(names) if is_price(name)]
    if alone and (lost := [n for n in names if is_profile_name(n) and not is_price(n)]):
        raise InputError(f"{table.source} must hold only prices: found {some(lost)}")
    filled = [i for i in free if np.isfinite(table.values[:, i]).any()]
    if wanted is not None:
        picked = [_column(table, wanted, sorted(filled + given))]
        given = [i for i in given if not alone and i not in picked]
    elif any(names[i] == SPOT for i in given) or {BUY, SELL} <= set(names):
        picked = []
    else:
        picked = [i for i in offered if i in filled] or (filled if alone and not given else [])
    if len(picked) > 1:
        raise InputError(
            f"{table.source} has several prices: {_listed(table, picked)}. "
            f"Choose one with {named('price_column')}, by any part of its header"
        )
    if alone and not (picked or given):
        raise InputError(f"{table.source} holds no prices: {some(names)} has no plain numbers")
    kept = given if alone else [i for i in range(len(names)) if i not in {*offered, *picked}]
    if not picked:
        if ignored := [name for i, name in enumerate(names) if i not in kept]:
            note("column_ignored", f"{table.source}: the column {some(ignored)} is ignored")
        return _noted(table.select(kept))
    header = names[picked[0]]
    unit = table.currencies.get(header) or currencies_in(header)
    guess = "" if header in stated else f", taken to be in {some(unit) or 'EUR'}/MWh"
    note("spot_price", f"{table.source}: the column {header!r} is the spot price{guess}")
    table = table.select([*kept, *picked], [*(names[i] for i in kept), SPOT])
    return _noted(replace(table, currencies=table.currencies | {SPOT: unit}))


def without_spot(table: TimeTable) -> TimeTable:
    """The table without the columns that only their unit shows to be prices."""
    others = {name for name in table.currencies if name and not is_price(name)}
    if others:
        note("column_ignored", f"{table.source}: the column {some(sorted(others))} is ignored")
        table = table.select([i for i, name in enumerate(table.names) if name not in others])
    return _noted(table)


def _prices(table: pd.DataFrame | list[str]) -> list[str]:
    return list(filter(is_price, columns_of(table).others.values()))


def _listed(table: TimeTable, columns: list[int]) -> str:
    return some((repr(table.names[i]) for i in columns), 40)


def _column(table: TimeTable, wanted: str, columns: list[int]) -> int:
    part = " ".join(str(wanted).casefold().split())
    headers = {i: " ".join(table.names[i].casefold().split()) for i in columns}
    found = [i for i in columns if headers[i] == part] or [i for i in columns if part in headers[i]]
    if len(found) != 1:
        fault = "fits several columns" if found else "fits no column with numbers"
        raise InputError(
            f"{named('price_column')} {wanted!r} {fault} of {table.source}: "
            f"choose from {_listed(table, found or columns)}"
        )
    return found[0]


def _noted(table: TimeTable) -> TimeTable:
    """Name a foreign currency, which is not converted."""
    own = [table.currencies.get(name, set()) for name in _prices(table.names)]
    if foreign := sorted(set[str]().union(*own, table.currencies[""] if own else ()) - {"EUR"}):
        note(
            "foreign_currency",
            f"the prices of {table.source} are in {some(foreign)} and are not converted: every "
            "cost that is labelled EUR, options and default prices included, is in that currency",
        )
    return table


def prices_on(
    tables: Sequence[TimeTable], index: pd.DatetimeIndex, day: date | None
) -> pd.DataFrame:
    """Separate prices on the steps of the profiles, whose first day takes those of `day`."""
    days_later = 0 if day is None else (day - index[0].date()).days
    if days_later:
        note(
            "price_day",
            f"the prices from {day} on are used for the profiles from {index[0]:%Y-%m-%d} on, "
            "matched by the time of day",
        )
    try:
        return spot_as_both(side_by_side(tables, index, days_later))
    except NotCovered as error:
        hint = f"to use the prices of another date, set {named('price_day')}"
        raise InputError(f"{error}: {hint}" if day is None else str(error)) from None


def spot_as_both(frame: pd.DataFrame) -> pd.DataFrame:
    """A spot price stands for buying and for selling, where these have no price of their own."""
    if SPOT not in frame:
        return frame
    sides = [name for name in (BUY, SELL) if name not in frame]
    if not sides:
        raise InputError(f"{SPOT} has no effect beside {BUY} and {SELL}: remove one")
    used = " and ".join("buying" if name == BUY else "selling" for name in sides)
    note("spot_for_both", f"the spot price is used for {used}")
    return _with_columns(frame.drop(columns=SPOT), dict.fromkeys(sides, frame[SPOT]))


def completed(frame: pd.DataFrame, buy_surcharge: float, sell_surcharge: float) -> pd.DataFrame:
    """With both of the general prices, made up where they are missing, and their surcharges."""
    tariffs = {name.rpartition(".")[0] for name in _prices(frame)} - {"price"}
    if half := sorted(
        f"{t}.{s}" for t in tariffs for s in ("buy", "sell") if f"{t}.{s}" not in frame
    ):
        raise InputError(f"a tariff needs both of its prices: add the column {some(half)}")
    buy, sell = DEFAULTS.values()
    if BUY not in frame and SELL not in frame:
        whom = " for buses without a tariff" if tariffs else ""
        note(
            "default_prices",
            f"no prices are given{whom}: buying at {buy:g} and selling at {sell:g} EUR/MWh",
        )
    elif BUY not in frame:
        note("default_prices", f"no {BUY} is given: using {buy:g} EUR/MWh, or {SELL} if higher")
        buy = np.maximum(frame[SELL], buy)
    elif SELL not in frame:
        note("default_prices", f"no {SELL} is given: using {sell:g} EUR/MWh, or {BUY} if lower")
        sell = np.minimum(frame[BUY], sell)
    elif not (buy_surcharge or sell_surcharge):
        return frame
    added = {BUY: frame.get(BUY, buy) + buy_surcharge, SELL: frame.get(SELL, sell) + sell_surcharge}
    return _with_columns(frame, added)


def _with_columns(frame: pd.DataFrame, added: dict[str, pd.Series | float]) -> pd.DataFrame:
    """One block of floats, which a wide table needs to stay quick."""
    columns = frame.columns.union(list(added), sort=False).astype(object)
    values = np.empty((len(frame), len(columns)))
    values[:, : frame.shape[1]] = frame.to_numpy()
    for name, column in added.items():
        values[:, columns.get_loc(name)] = column
    return pd.DataFrame(values, frame.index, columns, copy=False)
