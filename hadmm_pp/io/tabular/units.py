"""The unit in a column's header: of power, of energy in a step, or of a price."""

import re
from typing import NamedTuple

import numpy as np

CENT = "cent"
_CODES = (
    "EUR GBP CHF DKK NOK SEK ISK PLN CZK HUF RON BGN RSD MKD TRY UAH RUB ILS ZAR "
    "USD CAD AUD NZD SGD HKD TWD MXN BRL CLP JPY CNY KRW INR THB"
)
_SYMBOLS = {"€": "EUR", "£": "GBP", "$": "$", "¥": "¥", "₹": "INR", "zł": "PLN", "kč": "CZK"}
_WORDS = {"euro": "EUR", "euros": "EUR", "kr": "kr", "ft": "HUF", "lei": "RON", "currency": ""}
_HUNDREDTHS = {"p": "GBP", "pence": "GBP", "rp": "CHF", "gr": "PLN", "snt": "EUR"}
_HUNDREDTHS |= dict.fromkeys(("øre", "öre", "ore"), "kr")
_SIGNS = {code.lower(): code for code in _CODES.split()} | _SYMBOLS | _WORDS | _HUNDREDTHS
_MONEY = "|".join(map(re.escape, _SIGNS))
_CENT = r"cents?|cts?|c|¢"
_PRICE = re.compile(
    rf"(?<![^\W_])(?:(?P<before>{_CENT})?(?P<money>{_MONEY})[- ]?(?P<after>{_CENT})?|{_CENT})\.?"
    r"(?:\s*/\s*|[ _](?:per[ _]|pro[ _])?)(?P<prefix>[km])wh",
    re.IGNORECASE,
)
# In `p_kwh`, `House C / kWh` or `Ron kWh`, what stands before the unit is no currency.
_ENERGY = re.compile(r"[pc](_| / )[km]wh|[^\W_]+ [km]wh", re.IGNORECASE)
_POWER = r"(?:in )?(?P<prefix>[km]?)(?P<kind>w|var)(?P<hours>h?)"
_POWER_FORMS = (
    re.compile(rf"[\[(]\s*{_POWER}\s*[\])]", re.IGNORECASE),
    re.compile(rf"(?:^|(?<=[\s_,/]))(?!(?<=\b[km] )w){_POWER}$", re.IGNORECASE),  # not `k Wh`
)
_PER_ENERGY = re.compile(r"[\[(].*(/| per )\s*[kmg]?wh", re.IGNORECASE)
_MASS = re.compile(r"\b(k?g|t|lbs?)\s*/|co[2₂]", re.IGNORECASE)
_PART_OF_UNIT = re.compile(
    r"[kmg]w[ ·.-]?h|(/|\bper )\s*[kmgкм]?(wh?\b|вт)"
    rf"|[\[(](in )?({_CENT}|{'|'.join(_HUNDREDTHS)})\.?[\])]"
    r"|(?<![^\W_])(cents?|ct|pence|øre|öre)(?![^\W_])",
    re.IGNORECASE,
)
_EXPONENTS = {"": -6, "k": -3, "m": 0}


class Unit(NamedTuple):
    """Values times `10 ** exponent` are in `base`: MW, Mvar or a currency per MWh.

    With `per_step` they are energies, and must also be divided by the hours of a step.
    """

    base: str
    exponent: int = 0
    per_step: bool = False

    @property
    def currency(self) -> str:
        """The currency of a price. A power has an empty one."""
        return self.base.removesuffix("/MWh") if "/" in self.base else ""

    def convert(self, values: np.ndarray, hours: float) -> np.ndarray:
        scale = 10.0 ** abs(self.exponent)  # exact, which 0.001 is not
        values = values * scale if self.exponent > 0 else values / scale
        return values / hours if self.per_step else values


def split_unit(header: str) -> tuple[str, Unit | None]:
    """Split a header like `House 1 [kW]` or `buy_ct_per_kwh` into its name and its unit."""
    if prices := _prices_in(header):
        stem = re.sub(r"([\[(][^\])]*|\bin )$", "", header[: prices[0].start()])
        return stem.rstrip(" _,"), _price_unit(prices[0])
    for form in _POWER_FORMS:
        if match := form.search(header):
            base = "MW" if match["kind"].lower() == "w" else "Mvar"
            unit = Unit(base, _EXPONENTS[match["prefix"].lower()], bool(match["hours"]))
            return header[: match.start()].rstrip(" _,/"), unit
    return header, None


def _price_unit(match: re.Match[str]) -> Unit:
    money = (match["money"] or "").lower()
    hundredths = not money or match["before"] or match["after"] or money in _HUNDREDTHS
    exponent = -_EXPONENTS[match["prefix"].lower()] - 2 * bool(hundredths or "GBp" in match[0])
    return Unit(f"{_SIGNS.get(money) or 'EUR'}/MWh", exponent)


def _prices_in(text: str) -> list[re.Match[str]]:
    return [match for match in _PRICE.finditer(text) if not _ENERGY.fullmatch(match[0])]


def price_units_in(text: str) -> set[Unit]:
    """The units of prices that some text holds."""
    return set(map(_price_unit, _prices_in(text)))


def currencies_in(text: str) -> set[str]:
    """The money that some text names: currencies, signs such as `$` and `kr`, or only a `CENT`."""
    codes = {code for code in _CODES.split() if re.search(rf"(?<![A-Z]){code}(?![A-Z])", text)}
    symbols = {currency for symbol, currency in _SYMBOLS.items() if symbol in text.lower()}
    in_units = {_SIGNS[m["money"].lower()] if m["money"] else CENT for m in _prices_in(text)}
    return (codes | symbols | in_units) - {""}


def is_per_energy(header: str) -> bool:
    """Whether a header has a unit like `[x/kWh]` whose `x` may be money, and is no mass."""
    return bool(_PER_ENERGY.search(header)) and not _MASS.search(header)


def hints_at_unit(header: str) -> bool:
    """Whether a header has a part of a price's unit: an energy, a power or a hundredth."""
    return bool(_PART_OF_UNIT.search(header))
