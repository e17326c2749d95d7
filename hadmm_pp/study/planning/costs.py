"""The costs of equipment: their file, their defaults, and the yearly cost of an investment."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import NamedTuple, Self

from hadmm_pp.cases.sizing.batteries import BatteryPrices
from hadmm_pp.io.series.price_units import EUR
from hadmm_pp.io.study_file import read_toml
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named, suggestion

LOW_VOLTAGE_KV, _HIGH_VOLTAGE_KV = 1.0, 60.0
_BATTERY = BatteryPrices()
# By section of the file. They are round figures, and no quotation.
DEFAULTS = {
    "interest_percent": 5.0,
    "cable.lv_eur_per_km": 60_000.0,
    "cable.mv_eur_per_km": 120_000.0,
    "cable.hv_eur_per_km": 1_000_000.0,
    "cable.eur_per_km_and_mm2": 100.0,
    "cable.lifetime_years": 40.0,
    "cable.upkeep_percent": 1.0,
    "transformer.lv_eur": 8000.0,
    "transformer.mv_eur": 500_000.0,
    "transformer.hv_eur": 2_000_000.0,
    "transformer.eur_per_kva": 15.0,
    "transformer.tap_setting_eur": 500.0,
    "transformer.lifetime_years": 35.0,
    "transformer.upkeep_percent": 1.0,
    **{f"battery.{name}": value for name, value in vars(_BATTERY).items()},
    "battery.lifetime_years": 15.0,
    "battery.upkeep_percent": 2.0,
    "control.eur_per_device": 0.0,
    "control.lifetime_years": 15.0,
    "control.upkeep_percent": 0.0,
}
_ABOVE_ZERO = ("lifetime_years", "eur_per_kw", "eur_per_kwh")


class Price(NamedTuple):
    """An investment, and its annuity with the upkeep."""

    investment_eur: float
    yearly_eur: float


def level(kv: float) -> str:
    return "lv" if kv <= LOW_VOLTAGE_KV else "mv" if kv < _HIGH_VOLTAGE_KV else "hv"


def _flat(entries: Mapping[str, object]) -> list[tuple[str, object]]:
    pairs = list[tuple[str, object]]()
    for key, value in entries.items():
        inner = _flat(value) if isinstance(value, Mapping) else [("", value)]
        name = str(key).strip().lower()
        pairs += [(f"{name}.{part}".removesuffix("."), each) for part, each in inner]
    return pairs


@dataclass(frozen=True)
class Costs:
    """The entries that the user has `given`, by names such as `cable.lifetime_years`."""

    given: dict[str, float]

    @classmethod
    def read(cls, source: object) -> Self:
        """From nothing, a TOML file, or a mapping like one."""
        where = os.fspath(source) if isinstance(source, str | os.PathLike) else named("costs")
        entries = read_toml(Path(source)) if isinstance(source, str | os.PathLike) else source
        if not isinstance(entries, Mapping | None):
            raise InputError(f"{where} must be a TOML file or a dict, not {type(source).__name__}")
        given = dict[str, float]()
        for name, value in _flat(entries or {}):
            if name not in DEFAULTS:
                raise InputError(f"{where}: {name!r} is unknown; {suggestion(name, DEFAULTS)}")
            if name in given:
                raise InputError(f"{where}: {name} is given twice")
            may_be_zero = not name.endswith(_ABOVE_ZERO)
            number = math.nan
            if isinstance(value, Real) and not isinstance(value, bool):
                number = float(value)
            if not (0 < number < math.inf or (number == 0 and may_be_zero)):
                least = "from 0 up" if may_be_zero else "above 0"
                raise InputError(f"{where}: {name} is {value!r}, but must be a number {least}")
            given[name] = number
        return cls(given)

    def __getitem__(self, name: str) -> float:
        return self.given.get(name, DEFAULTS[name])

    def indicative(self, levels: set[str]) -> list[str]:
        """The entries that are left at their default, and apply to a grid with these levels."""
        others = tuple(f".{each}_" for each in {"lv", "mv", "hv"} - levels)
        return [n for n in DEFAULTS if n not in self.given and not any(o in n for o in others)]

    def check_currency(self, currency: str, levels: set[str]) -> None:
        amounts = [name for name in self.indicative(levels) if "eur" in name and DEFAULTS[name]]
        if amounts and currency != EUR:
            raise InputError(
                f"the prices are in {currency}, but the default costs in EUR: give "
                f"{some(amounts, len(amounts))} in {currency} in {named('costs')}"
            )

    @property
    def battery(self) -> BatteryPrices:
        return BatteryPrices(**{name: self[f"battery.{name}"] for name in vars(_BATTERY)})

    def price(self, section: str, investment_eur: float) -> Price:
        rate, years = self["interest_percent"] / 100, self[f"{section}.lifetime_years"]
        annuity = rate / -math.expm1(-years * math.log1p(rate)) if rate else 1 / years
        upkeep = self[f"{section}.upkeep_percent"] / 100
        return Price(investment_eur, investment_eur * (annuity + upkeep))

    def cable(self, kv: float, km: float, q_mm2: float) -> Price:
        by_size = q_mm2 * self["cable.eur_per_km_and_mm2"]
        return self.price("cable", km * (self[f"cable.{level(kv)}_eur_per_km"] + by_size))

    def transformer(self, secondary_kv: float, sn_mva: float) -> Price:
        by_size = 1e3 * sn_mva * self["transformer.eur_per_kva"]
        return self.price("transformer", self[f"transformer.{level(secondary_kv)}_eur"] + by_size)

    def as_toml(self) -> str:
        """Every entry. A default is a comment, so that it stays one when the file is read."""
        lines = ["# Lines behind a # are indicative defaults in EUR. Remove it to set your own."]
        for name in DEFAULTS:
            section, _, key = name.rpartition(".")
            if section and (header := f"\n[{section}]") not in lines:
                lines.append(header)
            lines.append(f"{'# ' * (name not in self.given)}{key} = {self[name]:.12g}")
        return "\n".join(lines) + "\n"
