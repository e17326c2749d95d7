"""Find the prices in tables, put them on the profiles' steps, and fill in missing ones."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.net_columns import labels_of, numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import CONSTANT, power_tables
from hadmm_pp.grid.tariffs import DEMAND_CHARGE, WEAR
from hadmm_pp.io.layouts.columns import note_ignored
from hadmm_pp.io.layouts.words import is_export, is_import
from hadmm_pp.io.series.joining import side_by_side
from hadmm_pp.io.series.labels import SPOT, is_price, is_profile_name, is_quantity
from hadmm_pp.io.series.mapping import Headers
from hadmm_pp.io.series.price_units import (
    EUR,
    currency_of,
    in_remarked_unit,
    marked,
    price_columns,
)
from hadmm_pp.io.series.timetable import NotCovered, TimeTable
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.io.tabular.units import is_per_energy, price_units_in
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Prices

BUY, SELL = "price.buy", "price.sell"
DEFAULTS = {BUY: 300.0, SELL: 80.0}


def _unclaimed(table: TimeTable) -> list[int]:
    """The columns whose names say neither that they are an element's nor that they are prices."""
    return [i for i, name in columns_of(table.names).others.items() if not is_quantity(name)]


def _offered(table: TimeTable) -> list[int]:
    """The columns that have a price's unit, but not a price's name."""
    return [i for i in _unclaimed(table) if table.units[i] or is_per_energy(table.names[i])]


def has_prices(table: TimeTable) -> bool:
    return bool(_offered(table) or price_columns([table]))


def with_spots(tables: Sequence[TimeTable], wanted: str | None = None) -> list[TimeTable]:
    """Name each table's market price `price.spot`. `wanted` is the option `price_column`."""
    asked = []
    if wanted is not None:
        asked = [t for t in tables if _offered(t)] or [t for t in tables if price_columns([t])]
        asked = asked or [tables[0]]
    return [_with_spot(t, wanted if any(t is each for each in asked) else None) for t in tables]


def _with_spot(table: TimeTable, wanted: str | None = None, *, alone: bool = False) -> TimeTable:
    """Rename a market's price to `price.spot`, and drop the columns of other markets.

    `wanted` is a part of that column's header. If the table holds prices `alone`, a column needs no
    unit to be a price, and columns of anything else are left out.
    """
    table = table if wanted else _with_sides(table)
    names, offered = table.names, _offered(table)
    # Where a title gives the unit of the chosen price, the other bare columns are prices too.
    if wanted and not offered and price_units_in(table.remarks):
        offered = _unclaimed(table)
    if not (alone or wanted or offered):
        return in_remarked_unit(table)
    if alone and (lost := [n for n in names if is_profile_name(n) and not is_price(n)]):
        raise InputError(f"{table.source} must hold only prices: found {some(lost)}")
    given = [price.column for price in price_columns([table])]
    picked = _spot_column(table, wanted, offered, given, alone=alone)
    if alone and picked is None and not given:
        raise InputError(f"{table.source} holds no prices: {some(names)} has no plain numbers")
    kept = given if alone else [i for i in range(len(names)) if i not in offered]
    if picked is None:
        return _without(table, set(range(len(names))) - set(kept))
    # The chosen price replaces another spot price, and a pair that would leave it unused.
    rivals = {SPOT, BUY, SELL} if alone and {BUY, SELL} <= set(names) else {SPOT}
    kept = [i for i in kept if i != picked and names[i] not in rivals]
    header = names[picked]
    table = in_remarked_unit(table.select([*kept, picked], [*(names[i] for i in kept), SPOT]))
    guess = "" if table.units[-1] else ", taken to be per MWh"
    note("spot_price", f"{table.source}: the column {header!r} is the spot price{guess}")
    return table


def _with_sides(table: TimeTable) -> TimeTable:
    """Name a pair of prices, one for import and one for export, as those for buying and selling."""
    offered = _offered(table)
    buying = [i for i in offered if is_import(table.headers[i]) and not is_export(table.headers[i])]
    selling = [i for i in offered if is_export(table.headers[i]) and i not in buying]
    if (len(offered), len(buying), len(selling)) != (2, 1, 1) or price_columns([table]):
        return table
    sides = {buying[0]: BUY, selling[0]: SELL}
    note("price_sides", f"{table.source}: {_listed(table, list(sides))} are {BUY} and {SELL}")
    return replace(table, names=[sides.get(i, name) for i, name in enumerate(table.names)])


def _spot_column(
    table: TimeTable, wanted: str | None, offered: list[int], given: list[int], *, alone: bool
) -> int | None:
    """The column to take as the spot price, beside those that are `given` as prices by name."""
    filled = [i for i in _unclaimed(table) if np.isfinite(table.values[:, i]).any()]
    if wanted is not None:
        return _column(table, wanted, sorted(filled + given))
    names = {table.names[i] for i in given}
    is_mapped = any(table.sources[i] for i in given)
    if is_mapped or names >= {BUY, SELL} or (SPOT in names and names & {BUY, SELL}):
        return None
    candidates = [i for i in offered if i in filled]
    if alone and not candidates and SPOT not in names:
        if names & {BUY, SELL} and filled:
            raise InputError(
                f"{table.source} has {_listed(table, filled)} beside {some(sorted(names))}: if "
                f"that is a price, name it {SELL if BUY in names else BUY}, and else remove it"
            )
        candidates = [] if given else filled
    if len(several := [i for i in given if table.names[i] == SPOT] + candidates) > 1:
        raise InputError(
            f"{table.source} has several prices: {_listed(table, several)}. Choose one with "
            f"{named('price_column')}, by any part of its header, or {named('map')} two to {BUY} "
            f"and {SELL}"
        )
    return candidates[0] if candidates else None


def without_spot(table: TimeTable) -> TimeTable:
    """Drop the columns that have a price's unit, but not a price's name."""
    return _without(table, set(_offered(table)))


def _without(table: TimeTable, ignored: set[int]) -> TimeTable:
    if ignored:
        note_ignored(table.source, [table.names[i] for i in sorted(ignored)])
        table = table.select([i for i in range(len(table.names)) if i not in ignored])
    return in_remarked_unit(table)


def _listed(table: TimeTable, columns: list[int]) -> str:
    return some((repr(table.headers[i]) for i in columns), 40)


def _column(table: TimeTable, wanted: str, columns: list[int]) -> int:
    found = Headers([table.headers[i] for i in columns]).having(str(wanted))
    matches = [i for i in columns if table.names[i] == wanted] or [columns[i] for i in found]
    if not matches and len(columns) == 1 and Headers(table.remarks.split("\n")).having(str(wanted)):
        matches = columns  # by its market's or node's name, which all rows have
    if len(matches) != 1:
        fault = "fits several columns" if matches else "fits no column with numbers"
        raise InputError(
            f"{named('price_column')} {wanted!r} {fault} of {table.source}: "
            f"choose from {_listed(table, matches or columns)}"
        )
    return matches[0]


def spot_as_both(frame: pd.DataFrame, given: Sequence[str] = ()) -> pd.DataFrame:
    """Use the spot price for buying and for selling, where the frame has no such price.

    A price that another table has `given` is not replaced, unless the spot price were then unused.
    """
    if SPOT not in frame:
        return frame
    sides = [name for name in (BUY, SELL) if name not in frame]
    if not sides:
        raise InputError(f"{SPOT} has no effect beside {BUY} and {SELL}: remove one")
    sides = [name for name in sides if name not in given] or sides
    used = " and ".join("buying" if name == BUY else "selling" for name in sides)
    note("spot_for_both", f"the spot price is used for {used}")
    return _with_columns(frame.drop(columns=SPOT), dict.fromkeys(sides, frame[SPOT]))


def priced(
    net: pandapowerNet,
    frame: pd.DataFrame,
    tables: Sequence[TimeTable],
    separate: Sequence[TimeTable],
    options: Prices,
    currency: str | None,
) -> pd.DataFrame:
    """Complete matched profiles with both prices, in one currency that `currency_in` gives.

    Args:
        tables: The tables that the profiles were matched from.
        separate: The tables of the option `prices`.
        currency: The option `currency`.
    """
    used = price_columns(tables)
    if separate:
        separate = [_with_spot(table, options["price_column"], alone=True) for table in separate]
        added = _on_steps(separate, frame.index, options["price_day"])
        added = spot_as_both(added, columns_of(frame).starting("price."))
        if replaced := [name for name in added if name in frame]:
            note("prices_replaced", f"the separate prices replace {some(replaced)} of the profiles")
        frame = _with_columns(frame, dict(added.items()))
        from_spot = {BUY, SELL} - {price.name for price in used}
        unused = {*replaced, SPOT} if from_spot <= set(replaced) else replaced
        used = [price for price in used if price.name not in unused] + price_columns(separate)
    stated = currency_of(used, currency)
    if stated and stated != EUR and currency is None:
        _refuse_costs_in_eur(net, stated)
    prices = _general_prices(net, frame, stated or EUR)
    surcharges = {BUY: options["buy_surcharge"], SELL: options["sell_surcharge"]}
    if any(surcharges.values()) or not (BUY in frame and SELL in frame):
        frame = _with_columns(frame, {name: prices[name] + surcharges[name] for name in prices})
    return marked(frame, stated)


def _on_steps(
    tables: Sequence[TimeTable], index: pd.DatetimeIndex, price_day: str | date | None
) -> pd.DataFrame:
    """Separate prices on the steps of the profiles, whose first day takes those of `price_day`."""
    days = None if price_day is None else parse_days(price_day, "price_day")
    days_later = (days[0] - index[0].date()).days if days else 0
    if days and days_later:
        note(
            "price_day",
            f"the prices from {days[0]} on are used for the profiles from {index[0]:%Y-%m-%d} on, "
            "matched by the time of day",
            routine=True,
        )
    try:
        return side_by_side(tables, index, days_later)
    except NotCovered as error:
        hint = f"to use the prices of another date, set {named('price_day')}"
        raise InputError(str(error) if days else f"{error}: {hint}") from None


def _refuse_costs_in_eur(net: pandapowerNet, currency: str) -> None:
    for table, column in (("bus", DEMAND_CHARGE), *((table, WEAR) for table in KINDS)):
        if table in net and (numbers(net[table], column) > 0).any():
            raise InputError(
                f"the prices are in {currency}, and {table}.{column} is in {EUR}, which is not "
                f"converted: give it in {currency}, and set {named('currency')} to {currency}"
            )


def tariffs_of(net: pandapowerNet) -> list[str]:
    """The tariffs of the buses that have something to meter. An empty one is the general tariff."""
    elements = (net[table] for table in (*power_tables(), *CONSTANT) if len(net.get(table, ())))
    buses = [numbers(rows, "bus")[numbers(rows, "in_service") != 0] for rows in elements]
    metered = net.bus.index.isin(np.concatenate([[], *buses]))
    return sorted(set(labels_of(net.bus, "tariff")[metered]))


def _general_prices(
    net: pandapowerNet, frame: pd.DataFrame, currency: str
) -> dict[str, pd.Series | float]:
    """The buying and selling price at a bus without a tariff. A missing one gets its default."""
    tariffs = {name.rpartition(".")[0] for name in columns_of(frame).starting("price.")} - {"price"}
    if half := sorted(
        f"{t}.{s}" for t in tariffs for s in ("buy", "sell") if f"{t}.{s}" not in frame
    ):
        raise InputError(f"a tariff needs both of its prices: add the column {some(half)}")
    missing, (buy, sell) = [name for name in DEFAULTS if name not in frame], DEFAULTS.values()
    if not missing:
        return {BUY: frame[BUY], SELL: frame[SELL]}
    if tariffs and "" not in tariffs_of(net):  # nobody pays them, so nothing is made up
        return {n: frame.get(n, frame[n.replace("price", min(tariffs))]) for n in DEFAULTS}
    if currency != EUR:
        raise InputError(
            f"the prices are in {currency}, but {' and '.join(missing)} is not given, and its "
            f"default is in {EUR}: add a column like '{missing[0]} [{currency}/MWh]'"
        )
    if BUY in frame:
        note("default_prices", f"no {SELL} is given: using {sell:g} EUR/MWh, or {BUY} if lower")
        return {BUY: frame[BUY], SELL: np.minimum(frame[BUY], sell)}
    if SELL in frame:
        note("default_prices", f"no {BUY} is given: using {buy:g} EUR/MWh, or {SELL} if higher")
        return {BUY: np.maximum(frame[SELL], buy), SELL: frame[SELL]}
    whom = " for buses without a tariff" if tariffs else ""
    note(
        "default_prices",
        f"no prices are given{whom}: buying at {buy:g} and selling at {sell:g} EUR/MWh",
    )
    return {BUY: buy, SELL: sell}


def _with_columns(frame: pd.DataFrame, added: dict[str, pd.Series | float]) -> pd.DataFrame:
    """Set columns and keep the frame one block of floats, as a wide one is slow otherwise."""
    columns = frame.columns.union(list(added), sort=False).astype(object)
    values = np.empty((len(frame), len(columns)))
    values[:, : frame.shape[1]] = frame.to_numpy()
    for name, column in added.items():
        values[:, columns.get_loc(name)] = column
    return pd.DataFrame(values, frame.index, columns, copy=False)
