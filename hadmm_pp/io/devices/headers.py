"""Which column of a device's table each header names, and in which unit."""

import difflib
import re

from hadmm_pp.devices.kind import COMMON_COLUMNS, Kind
from hadmm_pp.io.series.labels import snake_case
from hadmm_pp.io.tabular.tables import Rows
from hadmm_pp.io.tabular.times import zones_in
from hadmm_pp.io.tabular.units import Unit, split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

BUS = ("bus_index", "bus_name", "bus")
LABELS = ("name", "prosumer", "phase", *BUS)
CLOCK = r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?"
_RULES = {"bus": '"STATION=bus.7" for each station, or "*=bus.7"', "max_p_mw": '"*=11 kW"'}


def parsed(header: str) -> tuple[str, Unit | None, str]:
    """Split a header into the column that it names, its unit, and any other text in brackets."""
    stem, unit = split_unit(header.strip())
    if bracket := re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", stem):
        stem = bracket[1]
    shorter, in_name = split_unit(stem)
    remark = bracket[2].strip() if bracket else ""
    if in_name and (remark or in_name != unit):
        raise InputError(f"{stem} has one unit in its name and another beside it: remove one")
    stem = snake_case(shorter)
    if stem == "bus" and f"bus_{remark.lower()}" in BUS:
        return f"bus_{remark.lower()}", None, ""
    time = re.fullmatch(r"(arrival|departure)(?:_?time)?(?:_(?:in_)?(.+))?", stem)
    if time and not unit and (time[2] in (None, "local") or zones_in(header, needed=False)):
        stem = time[1]
    return f"{stem}_percent" if remark == "%" and "percent" not in stem else stem, unit, remark


def known_columns(kind: Kind) -> dict[str, str]:
    """The columns that a kind takes, by their names without a unit."""
    takes = (*kind.required, *kind.profiles, *kind.optional, *COMMON_COLUMNS, "phase", *BUS)
    return {parsed(column)[0]: column for column in takes}


def _remedy(kind: Kind, columns: list[str]) -> str:
    rules = (_RULES.get(c, f'"HEADER=ev.{c.replace("_mw", "_kw")}"') for c in columns)
    return f". For a charging log, give {named('map')} {', and '.join(rules)}" * kind.sessions


def columns_of(kind: Kind, rows: Rows) -> dict[str, tuple[int, Unit | None]]:
    """For each column that the kind takes, its position and the unit to convert it from."""
    known = known_columns(kind)
    columns, unknown = dict[str, tuple[int, Unit | None]](), {}
    for position, header in enumerate(map(str, rows.frame.columns)):
        stem, unit, _ = parsed(header)
        if stem not in known:
            unknown[header] = stem
            continue
        column, wanted = known[stem], split_unit(known[stem])[1]
        if column in columns:
            raise InputError(f"{rows.source}: {column} is given twice")
        if wanted != (unit and unit._replace(exponent=0)):
            raise InputError(
                f"{rows.source}: the unit of {header!r} is missing or does not fit: write it like "
                f"{column.replace('_mw', '_kw')}"
                + f", or {named('map')} its header to ev.{column.replace('_mw', '_kw')}"
                * kind.sessions
            )
        columns[column] = position, unit
    absent = {s.removesuffix("_percent"): c for s, c in known.items() if c not in (*columns, *BUS)}
    for header, stem in unknown.items():
        if close := difflib.get_close_matches(stem.removesuffix("_percent"), absent, 1, 0.87):
            raise InputError(
                f"{rows.source}: the column {header!r} is not understood: name it "
                f"{absent[close[0]]}, or remove it"
            )
    given = {*columns, *(["bus"] if columns.keys() & BUS else [])}
    if missing := [column for column in kind.required if column not in given]:
        raise InputError(
            f"{rows.source}: the column {some(missing)} is missing{_remedy(kind, missing)}"
        )
    if unknown:
        note(
            "column_ignored",
            f"{rows.source}: the column {some(unknown)} is ignored. It takes "
            f"{', '.join(known.values())}",
        )
    return columns
