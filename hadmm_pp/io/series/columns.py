"""The elements of a net that the columns of a table stand for."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.io.layouts.columns import note_ignored
from hadmm_pp.io.series import pvgis, shapes
from hadmm_pp.io.series.labels import (
    PHASES,
    accepted,
    element_and_quantity,
    irregular,
    is_price,
    is_profile_name,
    quantities,
)
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.header import TOTALS
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named

Groups = dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]
_Owners = dict[str, list[tuple[str, int]]]
NO_ROW, SEVERAL_ROWS = -1, -2
# Units of weather, of a grid's or a store's state, and of money. Such a column holds no power.
_OTHER_UNIT = re.compile(
    r"[\[(]\s*(°.?|deg ?[cf]?|[ck%-]|k?[vw]h?/m.*|[km]?m(/[sh])?|h?pa|k?v|p\.?u\.?|hz"
    r"|[€$£]|eur|usd|gbp)\s*[\])]$",
    re.IGNORECASE,
)


def with_tables(net: pandapowerNet, tables: list[TimeTable]) -> list[TimeTable]:
    """The tables with their columns named `<table>.<element>.<quantity>`.

    Where there are several, elements go by their index, so that equal columns have equal names.
    """
    matched = [_with_tables(net, table) for table in tables]
    _check_unscaled(net, matched)
    has_shapes = any("*" in name and shapes.is_shape(name) for t in tables for name in t.names)
    if len(matched) > 1 or has_shapes:
        matched = [replace(table, names=resolve(net, table.names)[0]) for table in matched]
    taken = {name for table in matched for name in table.names}
    for table in tables:
        if plants := [i for i in irregular(table.names) if pvgis.is_plant(table.names[i])]:
            factors = pvgis.factors(net, table.names[plants[0]], taken)
            copies = table.select(plants[:1] * len(factors), list(factors))
            matched.append(replace(copies, values=copies.values * list(factors.values())))
    if has_shapes:
        matched += shapes.spread(net, tables, {name for table in matched for name in table.names})
    return [table for table in matched if table.names] or matched[:1]


def _check_unscaled(net: pandapowerNet, tables: list[TimeTable]) -> None:
    """Refuse values that may come from a meter, if their element's `scaling` would change them.

    Those are energies, and columns whose header has an element's name but no table.
    """
    scalings = {name for table in tables for name in table.names if name.endswith(".scaling")}
    for table in tables:
        metered = [
            i
            for i, (header, unit) in enumerate(zip(table.headers, table.units, strict=True))
            if unit and not unit.currency and (unit.per_step or not is_profile_name(header))
        ]
        names, groups = resolve(net, [table.names[i] for i in metered])
        stated = resolve(net, sorted(scalings))[0] if groups else []
        for (kind, _), (positions, places) in groups.items():
            scaling = numbers(net[kind], "scaling")[places] if kind != "target" else np.ones(0)
            for at in np.flatnonzero(np.nan_to_num(scaling, nan=1.0) != 1):
                element = names[positions[at]].rpartition(".")[0]
                if f"{element}.scaling" not in stated:
                    raise InputError(
                        f"{table.source}: {table.headers[metered[positions[at]]]!r} may be "
                        f"metered, but {element.replace('.', ' ')} has a scaling of "
                        f"{scaling[at]:g}: set that to 1 to take the values as they are, or give "
                        f"the power as {element}.p_kw to have it scaled"
                    )


def _with_tables(net: pandapowerNet, table: TimeTable) -> TimeTable:
    """Name in full the columns that have no table. Shapes, PVGIS and ignored ones are dropped."""
    names, known = dict(enumerate(table.names)), {*accepted(), "price"}
    tableless = [
        i
        for i in irregular(table.names)
        if names[i].partition(".")[0] not in known or "." not in names[i] or "*" in names[i]
    ]
    if not tableless:
        return table
    owners, ignored = owners_of(net), []
    for position in tableless:
        if pvgis.is_plant(name := names.pop(position)) or shapes.is_shape(name):
            continue
        if found := full_name(net, owners, name):
            names[position] = found
        else:
            ignored.append(name)
    if len(ignored) == len(table.names):
        raise InputError(_unknown(ignored[0], ""))
    note_ignored(table.source, ignored)
    kept = sorted(names)
    return table.select(kept, [names[i] for i in kept])


def owners_of(net: pandapowerNet) -> _Owners:
    """For each name, the loads, generators and devices that have it."""
    owners = defaultdict(list)
    for table, columns in quantities().items():
        if {"p_mw", "p_a_mw"} & set(columns) and "name" in net.get(table, ()):
            for index, name in net[table]["name"].dropna().items():
                owners[fold(str(name))].append((table, index))
    return owners


def names_element(owners: Mapping[str, object], header: str) -> bool:
    """Whether a header is the name of one of the `owners`, with a unit or without."""
    stem = split_unit(header)[0]
    return fold(stem) in owners or fold(_without_quantity(stem)) in owners


def _without_quantity(name: str) -> str:
    return re.sub(r"(?i)[ _.][pq]$", "", name)


def full_name(net: pandapowerNet, owners: _Owners, name: str) -> str | None:
    """The full name of a column that names only an element, or None if it is to be ignored."""
    if (parts := element_and_quantity(name)) is None:
        stem = re.sub(r"\s*[\[(].+[\])]$", "", name)
        if fold(name) in owners or fold(stem) in owners:
            raise InputError(
                f"the column {name!r} has no unit of power or energy: set {named('unit')}, "
                f"or write it like '{stem} [kW]'"
            )
        if _OTHER_UNIT.search(name) and not is_profile_name(name):
            return None
        raise InputError(_unknown(name, ""))
    element, quantity = parts
    rows = owners.get(fold(element)) or owners.get(fold(_without_quantity(element)))
    if not rows:
        if fold(element) in TOTALS:
            return None
        close = difflib.get_close_matches(fold(element), owners, 1, cutoff=0.7)
        like = net[owners[close[0]][0][0]]["name"][owners[close[0]][0][1]] if close else None
        hint = f"did you mean {like!r}? If not, " if close else ""
        raise InputError(
            f"no load, generator or device is named {element!r}: {hint}{_how_to_map(element)}"
        )
    if len(rows) > 1:
        raise InputError(
            f"{some(f'{table} {index}' for table, index in rows)} share the name {element!r}: "
            f"write the column like {rows[0][0]}.{rows[0][1]}.p_kw"
        )
    table, index = rows[0]
    if table.startswith("asymmetric"):
        used = [p for p in PHASES[:3] if numbers(net[table].loc[[index]], p)[0]]
        quantity = quantity.replace("_", used[0][1:4]) if len(used) == 1 else quantity
    return f"{table}.{index}.{quantity}"


def resolve(net: pandapowerNet, names: list[str]) -> tuple[list[str], Groups]:
    """Rename columns by element index.

    Also give, for each table and quantity, the positions of its columns and of their rows.
    """
    if (groups := _resolved_already(net, names)) is not None:
        return names, groups
    wanted: dict[tuple[str, str], tuple[list[int], list[str]]] = defaultdict(lambda: ([], []))
    known = accepted()
    for position, name in enumerate(names):
        if not is_price(name) and name != "target.p_mw":
            table, _, rest = name.partition(".")
            element, _, quantity = rest.rpartition(".")
            if not element or quantity not in known.get(table, ()):
                raise InputError(_unknown(name, table if element else ""))
            positions, elements = wanted[table, quantity]
            positions.append(position)
            elements.append(element)
    resolved, groups = np.array(names, object), {}
    for (table, quantity), (positions, elements) in wanted.items():
        owner = "ext_grid" if table == "target" else table
        rows = net[owner] if isinstance(net.get(owner), pd.DataFrame) else pd.DataFrame()
        if not rows.index.is_unique:
            twice = some(rows.index[rows.index.duplicated()])
            raise InputError(f"net.{owner}.index is repeated at index {twice}")
        places = _find_rows(owner, rows, elements)
        if (places < 0).any():
            has = f"has the indices {some(rows.index)}" if len(rows) else "is empty"
            lost = some(resolved[positions][places < 0])
            raise InputError(f"no index or name matches the column {lost}: net.{owner} {has}")
        resolved[positions] = [f"{table}.{i}.{quantity}" for i in rows.index[places].tolist()]
        groups[table, quantity] = np.array(positions), places
    twice = pd.Index(resolved).duplicated(keep=False)
    if twice.any():
        same = some(np.array(names, object)[twice])
        raise InputError(f"the columns {same} give the same element's value more than once")
    return resolved.tolist(), groups


def _resolved_already(net: pandapowerNet, names: list[str]) -> Groups | None:
    """A quick `resolve` for wide tables. It gives None unless all elements go by their index."""
    if len(set(names)) < len(names):
        return None
    if not all(is_price(names[i]) or names[i] == "target.p_mw" for i in irregular(names)):
        return None
    groups = {}
    for (table, quantity), (positions, indices) in columns_of(names).by_element.items():
        rows = net.get(table)
        if not (isinstance(rows, pd.DataFrame) and rows.index.is_unique):
            return None
        groups[table, quantity] = positions, rows.index.get_indexer(indices)
    return groups if all((places >= 0).all() for _, places in groups.values()) else None


def _how_to_map(series: str) -> str:
    return (
        f"put it on an element, like {named('map')} '{series or '*'}=load.0', or leave out all "
        f"such series by {named('map')} '*=none'"
    )


def _unknown(name: str, table: str) -> str:
    if table in accepted():
        return f"the column {name!r} is not understood: a {table} takes {some(accepted()[table])}"
    return (
        f"the column {name!r} is not understood: {_how_to_map(name)}. Or name it after its "
        "element, like 'House 1 [kW]', or <table>.<index or name>.<column>, for the tables "
        f"{', '.join(quantities())}; or price.buy, price.sell, price.spot, target.p_mw"
    )


def _find_rows(table: str, rows: pd.DataFrame, elements: list[str]) -> np.ndarray:
    """Row positions. A number is an index, and a name only if no row has that index."""
    by_index = rows_by_index(rows, elements)
    if (by_index >= 0).all():
        return by_index
    by_name = rows_by_name(rows, elements)
    places = np.where(by_index >= 0, by_index, by_name)
    if (shared := places == SEVERAL_ROWS).any():
        name = elements[shared.argmax()]
        owners = rows.index[rows["name"].astype(str).map(fold) == fold(name)]
        raise InputError(f"{table} {some(owners)} share the name {name!r}: give their indices")
    named_numbers = [
        text for text, at in zip(elements, by_index, strict=True) if at < 0 and text.isdecimal()
    ]
    if (
        named_numbers
        and (places >= 0).all()
        and (two := (by_name != NO_ROW) & (by_name != places)).any()
    ):
        raise InputError(
            f"{table} {named_numbers[0]} is a name, but {table} {elements[two.argmax()]} can be an "
            f"index or another's name: write {table}.<index> in all columns, or a name alone with "
            f"its unit, like '{named_numbers[0]} [kW]'"
        )
    return places


def rows_by_index(rows: pd.DataFrame, labels: list[str]) -> np.ndarray:
    """The position of the row that has each label as its index, or `NO_ROW`."""
    indices = [int(text) if text.isdecimal() and len(text) < 19 else -1 for text in labels]
    return np.where(np.array(indices) < 0, NO_ROW, rows.index.get_indexer(indices))


def rows_by_name(rows: pd.DataFrame, labels: list[str]) -> np.ndarray:
    """The position of the row that has each label as its name, `NO_ROW` or `SEVERAL_ROWS`."""
    exact: dict[str, int] = {}
    loose: dict[str, int] = {}
    for place, name in enumerate(rows.get("name", ())):
        if pd.notna(name):
            text = f"{name:.0f}" if isinstance(name, float) and name.is_integer() else str(name)
            for places, key in ((exact, text.strip()), (loose, fold(text))):
                places[key] = SEVERAL_ROWS if key in places else place
    return np.array([exact.get(text, loose.get(fold(text), NO_ROW)) for text in labels], int)


def fold(name: str) -> str:
    """Reduce a name so that case, spacing and Unicode form do not matter."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
