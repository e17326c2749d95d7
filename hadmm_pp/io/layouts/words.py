"""The words by which exports name their columns and registers, and what some leave unsaid."""

import re
from itertools import pairwise
from typing import NamedTuple

from hadmm_pp.io.layouts.time_column import words_of
from hadmm_pp.io.tabular.units import split_unit


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({'|'.join(words.split())})\b")


_METER = _any_of(
    "id lclid dataid meter customer household entity account serial ean nmi mpan mprn pod prm "
    "esiid cups contador compteur zählpunkt messlokation"
)
_REGISTER = _any_of("register channel direction obis")
_UNIT = _any_of("units? uom unit[eé] unità unidad einheit eenheid")
_PLAIN_VALUE = _any_of(
    "value valeur wert waarde volume quantity state read(ing)? usage consumption energy power p q "
    "[km]?wh hh per half hour"
)
_TARIFF = _any_of(
    r"day night dag nacht tag jour nuit off peak offpeak shoulder low high normal tariff rate dal "
    r"laag normaal "
    r"piek ht nt hp hc [tf]?\d"
)
_EXPORT = _any_of(
    r"export(ed)? inject\w* returned received generat\w* produc\w* feed pv solar einspeis\w* "
    r"erzeugung teruglever\w* immess\w* gg b\d 2\s(8|29)\s\d"
)
_IMPORT = _any_of("import buy buying")
NO_USE = ("no consumption", "geen verbruik")  # a row's status, beside an empty cell
_POWER = r"[km]?wh|[km]w|[km]?varh?"


class Export(NamedTuple):
    """What a publisher's files do not state. `sign` is a `squeezed` header that only they have.

    Attributes:
        unit: That of the column `value`, which is then their only one of values, or else of all.
        holds: As in `NamedSeries`, like `needs_mark`.
        repeat_flag: The column that is Y or true in the second of the hours that the clocks repeat.
    """

    sign: str
    value: str = ""
    unit: str = ""
    holds: str | None = None
    needs_mark: bool = False
    repeat_flag: str = ""


_EXPORTS = {
    "AEMO": Export("periodtype", "rrp", "AUD/MWh"),
    "Ausgrid": Export("consumptioncategory", unit="kWh"),
    "CAISO": Export("lmptype", "mw|value|prc|lmpprc", "USD/MWh"),
    "Enedis": Export("horodate", needs_mark=True),
    "ERCOT": Export(
        "settlementpointprice",
        "settlementpointprice",
        "USD/MWh",
        repeat_flag="(dst|repeatedhour)flag",
    ),
    "Home Assistant": Export("lastchanged", "state", holds="changes"),
}


def squeezed(header: str) -> str:
    return words_of(header).replace(" ", "")


def export_of(header: list[str]) -> Export:
    names = set(map(squeezed, header[:40]))
    return next((export for export in _EXPORTS.values() if export.sign in names), Export(""))


def names_meter(header: str) -> bool:
    return bool(_METER.search(words_of(header))) and not re.search(r"\d", header)


def names_register(header: str) -> bool:
    return bool(_REGISTER.search(words_of(header)))


def names_unit(header: str) -> bool:
    return bool(_UNIT.search(words_of(header)))


def names_price(header: str) -> bool:
    return bool(re.search(r"pri(ce|s|x|js)|preis|pre[cz]+i?o|/\s*[km]wh", header, re.IGNORECASE))


def is_plain_value(header: str) -> bool:
    """Whether a header says no more than that its column holds the values."""
    return not _PLAIN_VALUE.sub("", words_of(split_unit(header)[0].lower())).strip()


def is_export(header: str) -> bool:
    """Whether a header names what is generated or given to the grid."""
    return bool(_EXPORT.search(words_of(header)))


def is_import(header: str) -> bool:
    return bool(_IMPORT.search(words_of(header)))


def kind_of(header: str) -> tuple[str, bool]:
    """A series' name without its numbers and its tariff, and its direction."""
    return " ".join(re.sub(r"\d", "", _TARIFF.sub("", words_of(header))).split()), is_export(header)


def without_tariff(header: str) -> str | None:
    """The name of a tariff's register without that tariff. Any other header gives None."""
    words = words_of(header).split()
    rest = [word for word in words if word.isdigit() or not _TARIFF.fullmatch(word)]
    return None if names_price(header) or rest == words else " ".join(rest)


def is_power_unit(text: str) -> bool:
    return bool(re.fullmatch(f"{_POWER}|w", text, re.IGNORECASE))


def unit_in(header: str) -> str | None:
    """A unit of power or energy anywhere in a header, as in `KWH/hh` or `Energy Wh (A)`."""
    text = re.sub(r"kilowatt[- ]?hours?", "kwh", header.lower())
    found = re.findall(
        rf"(?<![^\W_]|/)(?<!\d )(?<!\bper )(?<!\b[km] )({_POWER})(?![^\W_]|\s*/(?!hh\b))", text
    )
    return _spelled(found[0]) if len(set(found)) == 1 else None


def unit_in_titles(titles: str) -> str | None:
    """The one unit that titles state as such: as in `energy in kWh`, or beside or under `Unit`."""
    text = titles.lower().replace('"', "")
    found = set(re.findall(rf"(?m)\bin ({_POWER}|w) *(?:$|[;,\t|](?![;,\t| ]*\d))", text))
    lines = [list(map(str.strip, re.split(r"[;,\t|]|: ", line))) for line in text.split("\n")]
    for above, cells in pairwise([[], *lines]):
        for key, cell in (*pairwise(cells), *zip(above, cells, strict=False)):
            if _UNIT.fullmatch(key.strip("# :")) and is_power_unit(cell):
                found.add(cell)
    return _spelled(found.pop()) if len(found) == 1 else None


def _spelled(unit: str) -> str:
    return unit.replace("w", "W").replace("m", "M")
