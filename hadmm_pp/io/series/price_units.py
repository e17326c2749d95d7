"""The currency of prices, and the checks that they are per MWh and all in one currency."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.io.series.labels import is_price
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.units import CENT, Unit, currencies_in, hints_at_unit, price_units_in
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named

EUR = "EUR"
_HIGHEST_PER_KWH = 5.0  # above the exchanges' highest price, and below any usual one per MWh
_DOLLARS = {"USD", "CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN", "CLP"}
# The signs that several currencies share.
_SHARED = {
    CENT: {EUR, "ZAR", "$", *_DOLLARS},
    "$": _DOLLARS,
    "kr": {"DKK", "NOK", "SEK", "ISK"},
    "¥": {"JPY", "CNY"},
}


@dataclass(frozen=True)
class PriceColumn:
    """A column of prices, and what its source says of it."""

    table: TimeTable
    column: int

    @property
    def name(self) -> str:
        return self.table.names[self.column]

    @property
    def header(self) -> str:
        return self.table.headers[self.column]

    @property
    def unit(self) -> Unit | None:
        return self.table.units[self.column]

    @property
    def highest(self) -> float:
        return float(np.nanmax(np.abs(self.table.values[:, self.column]), initial=0))

    @property
    def signs(self) -> set[str]:
        """The currencies in the header and, if that leaves a doubt, in the text around it."""
        signs = currencies_in(self.header.removeprefix(self.name))
        if self.unit and not price_units_in(f"{self.header}\n{self.table.remarks}"):
            signs.add(self.unit.currency)  # by the option `unit`
        return signs if signs - _SHARED.keys() else signs | currencies_in(self.table.remarks)

    def __str__(self) -> str:
        return f"{self.header!r} of {self.table.source}"


def price_columns(tables: Sequence[TimeTable]) -> list[PriceColumn]:
    return [
        PriceColumn(table, column)
        for table in tables
        for column, name in columns_of(table.names).others.items()
        if is_price(name)
    ]


def in_remarked_unit(table: TimeTable) -> TimeTable:
    """Convert the prices whose unit stands only in a title, or in a column of words."""
    columns = [p.column for p in price_columns([table]) if not (p.unit or hints_at_unit(p.header))]
    if not columns or len(remarked := price_units_in(table.remarks)) != 1:
        return table
    unit, values = remarked.pop(), table.values
    if unit.exponent:
        values = values.copy()
        values[:, columns] = unit.convert(values[:, columns], 1.0)
    units = [unit if i in columns else stated for i, stated in enumerate(table.units)]
    return replace(table, values=values, units=units)


def currency_of(prices: Sequence[PriceColumn], asked: str | None = None) -> str | None:
    """Give the prices' currency, or None if neither they nor the option `currency` name one.

    Prices in several currencies are refused, and so is a price that may not be per MWh.
    """
    for price in prices:
        if not price.unit:
            _check_per_mwh(price, [other for other in prices if other.table is price.table])
    sources = {} if asked is None else {_asked(asked): f"the case's {named('currency')}"}
    for price in prices:
        sources = dict.fromkeys(price.signs, str(price)) | sources
    if not sources:
        return None
    if asked is None and (unsigned := [p for p in prices if p.highest and not p.signs]):
        sources.setdefault(EUR, f"{unsigned[0]}, which names no currency")
    exact = [sign for sign in sources if not _SHARED.get(sign, set()) & sources.keys()]
    if len(exact) > 1:
        listed = "; ".join(f"{sign} in {sources[sign]}" for sign in sorted(exact))
        raise InputError(
            f"the prices are in several currencies, which are not converted: {listed}. "
            "Give them all in one, and write it in each header"
        )
    return EUR if exact == [CENT] else exact[0]


def _asked(currency: str) -> str:
    code = currency.strip().upper() if isinstance(currency, str) else ""
    if len(code) == 3 and code.isascii() and code.isalpha():
        return code
    if code and currency in _SHARED.keys() - {CENT}:
        return currency
    raise InputError(f"{named('currency')} is {currency!r}: give a code like EUR, GBP or HUF")


def _check_per_mwh(price: PriceColumn, neighbours: list[PriceColumn]) -> None:
    """Refuse a price with no known unit, if anything suggests that it is not per MWh."""
    alike = [p for p in neighbours if not p.unit and _tariff(p.name) == _tariff(price.name)]
    highest = max(each.highest for each in alike)
    if hints_at_unit(price.header.removeprefix(price.name)):
        doubt = "has a unit that is not understood"
        if not price.header.isascii():
            doubt += f" (if its letters are garbled, set {named('encoding')})"
    elif not price.highest:
        return
    elif _looks_per_kwh(highest):
        doubt = f"has no unit, and its values of at most {price.highest:g} look like prices per kWh"
    elif per_kwh := [other.header for other in neighbours if other.unit and other.unit.exponent]:
        doubt = f"has no unit, and stands beside {some(map(repr, per_kwh))}, which is not per MWh"
    elif any(unit.exponent for unit in price_units_in(price.table.remarks)):
        doubt = "has no unit, and the text around it names several"
    else:
        return
    raise InputError(
        f"the price {price} {doubt}: write its unit in the header, like '{price.name} [EUR/kWh]', "
        "[ct/kWh] or [EUR/MWh], with any currency's code"
    )


def _tariff(name: str) -> str:
    return name.rpartition(".")[0]


def _looks_per_kwh(highest: float | Floats) -> bool:
    return bool(np.any((highest > 0) & (highest < _HIGHEST_PER_KWH)))


def _has_low_day(frame: pd.DataFrame) -> bool:
    """Whether some tariff's prices on some day could be taken for prices per kWh."""
    midnights = np.unique(frame.index.tz_localize(None).normalize(), return_index=True)[1]
    highest: dict[str, Floats] = {}
    for name in columns_of(frame).starting("price."):
        tariff, by_day = _tariff(name), np.maximum.reduceat(abs(frame[name].to_numpy()), midnights)
        highest[tariff] = np.maximum(highest.get(tariff, 0.0), by_day)
    return any(map(_looks_per_kwh, highest.values()))


def marked(frame: pd.DataFrame, currency: str | None) -> pd.DataFrame:
    """Store the prices' currency in the frame's `attrs`, so that it can be read again.

    Prices so low that they look like prices per kWh are also marked as per MWh. Others are not,
    since a user may later assign prices in another unit to the same columns.
    """
    if _has_low_day(frame):
        frame.attrs["prices_in"] = f"{currency or EUR}/MWh"
    elif currency:
        frame.attrs["prices_in"] = currency
    return frame


def currency_in(frame: pd.DataFrame) -> str:
    """Give the currency that `marked` stored in a frame, or else EUR."""
    return str(frame.attrs.get("prices_in", EUR)).removesuffix("/MWh")


def with_units(frame: pd.DataFrame, currency: str | None) -> pd.DataFrame:
    """Add the unit to the prices' headers, unless they would be read as EUR/MWh without it."""
    if (currency or EUR) == EUR and not _has_low_day(frame):
        return frame
    prices = columns_of(frame).starting("price.")
    return frame.rename(columns={name: f"{name} [{currency or EUR}/MWh]" for name in prices})
