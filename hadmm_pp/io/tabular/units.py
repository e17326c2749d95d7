"""The unit in a column's header: of power, of energy in a step, or of a price."""

import re
from typing import NamedTuple

import numpy as np

_CODES = "EUR GBP CHF DKK NOK SEK PLN CZK HUF RON BGN RSD TRY UAH USD CAD AUD NZD JPY CNY INR"
_SYMBOLS = {"€": "EUR", "euro": "EUR", "£": "GBP", "$": "$", "kr": "kr", "zł": "PLN"}
_HUNDREDTHS = {"p": "GBP", "pence": "GBP", "rp": "CHF", "gr": "PLN", "øre": "kr", "öre": "kr"}
_MONEY = "|".join(map(re.escape, [*_CODES.lower().split(), *_SYMBOLS, *_HUNDREDTHS, "currency"]))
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
    re.compile(rf"(?:^|(?<=[\s_,/])){_POWER}$", re.IGNORECASE),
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
        """Empty for a power."""
        return self.base.removesuffix("/MWh") if "/" in self.base else ""

    def convert(self, values: np.ndarray, hours: float) -> np.ndarray:
        scale = 10.0 ** abs(self.exponent)  # exact, which 0.001 is not
        values = values * scale if self.exponent > 0 else values / scale
        return values / hours if self.per_step else values


def split_unit(header: str) -> tuple[str, Unit | None]:
    """What stands before the unit, and the unit, as in `House 1 [kW]` or `buy_ct_per_kwh`."""
    if (found := _PRICE.search(header)) and not _ENERGY.fullmatch(found[0]):
        money = (found["money"] or "eur").lower()
        small = not found["money"] or found["before"] or found["after"] or money in _HUNDREDTHS
        currency = (_SYMBOLS | _HUNDREDTHS | {"currency": "EUR"}).get(money, money.upper())
        exponent = -_EXPONENTS[found["prefix"].lower()] - 2 * bool(small)
        stem = re.sub(r"([\[(][^\])]*|\bin )$", "", header[: found.start()])
        return stem.rstrip(" _,"), Unit(f"{currency}/MWh", exponent)
    for form in _POWER_FORMS:
        if found := form.search(header):
            base = "MW" if found["kind"].lower() == "w" else "Mvar"
            unit = Unit(base, _EXPONENTS[found["prefix"].lower()], bool(found["hours"]))
            return header[: found.start()].rstrip(" _,/"), unit
    return header, None


def currencies_in(text: str) -> set[str]:
    """The ISO codes of currencies that some text holds."""
    return {code for code in _CODES.split() if re.search(rf"(?<![A-Z]){code}(?![A-Z])", text)}
