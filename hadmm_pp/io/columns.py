"""The names of profile columns, and the elements that they stand for."""

import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import KINDS, own_tables
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

PHASES = ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar")
PRICES = ("price.buy", "price.sell")
_QUANTITIES = {
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar"),
    "gen": ("p_mw",),
    "ext_grid": ("vm_pu",),
    "asymmetric_load": PHASES,
    "asymmetric_sgen": PHASES,
    "target": ("p_mw",),
}
_WHOLE_NAMES = (*PRICES, "target.p_mw")
_ALIASES = {
    form.format(side): f"price.{side}"
    for side in ("buy", "sell")
    for form in ("{}", "price_{}", "{}_price")
}
_UNITS = {"kw": ("mw", 1e3), "w": ("mw", 1e6), "kvar": ("mvar", 1e3), "var": ("mvar", 1e6)}

Groups = dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]


def _quantities() -> dict[str, tuple[str, ...]]:
    return _QUANTITIES | {table: ("p_mw", *KINDS[table].profiles) for table in own_tables()}


def _word(text: str) -> str:
    return "_".join(text.lower().replace("-", " ").split())


def is_profile_name(text: str) -> bool:
    """Tell whether a cell looks like the name of a profile column."""
    table, dot, _ = text.partition(".")
    return _word(text) in _ALIASES or bool(dot and _word(table) in (*_quantities(), "price"))


def tidy_names(header: list[object]) -> tuple[list[str], np.ndarray]:
    """Fix case and spaces and rename kW to MW. Also give what each column must be divided by."""
    names, divisors = [], []
    seen: dict[tuple[str, str], tuple[str, str, float]] = {}
    for label in header:
        text = ".".join(map(str, label)) if isinstance(label, tuple) else str(label)
        table, dot, rest = text.partition(".")
        element, inner_dot, quantity = rest.rpartition(".")
        if (table, quantity) not in seen:
            stem, _, unit = _word(quantity).rpartition("_")
            unit, divisor = _UNITS.get(unit, (unit, 1.0)) if stem else (unit, 1.0)
            seen[table, quantity] = _word(table), f"{stem}_{unit}" if stem else unit, divisor
        table, quantity, divisor = seen[table, quantity]
        if inner_dot:
            names.append(f"{table}.{element.strip()}.{quantity}")
        else:
            names.append(f"{table}.{quantity}" if dot else _ALIASES.get(table, text.strip()))
        divisors.append(divisor)
    return names, np.array(divisors)


def resolve(net: pandapowerNet, names: list[str]) -> tuple[list[str], Groups]:
    """Rename columns by element index.

    Also give, for each table and quantity, the positions of its columns and of their rows.
    """
    found: dict[tuple[str, str], tuple[list[int], list[str]]] = defaultdict(lambda: ([], []))
    known = _quantities()
    for position, name in enumerate(names):
        if name not in _WHOLE_NAMES:
            table, _, rest = name.partition(".")
            element, _, quantity = rest.rpartition(".")
            if not element or quantity not in known.get(table, ()):
                raise InputError(_unknown(name, table if element else ""))
            positions, elements = found[table, quantity]
            positions.append(position)
            elements.append(element)
    resolved, groups = np.array(names, object), {}
    for (table, quantity), (positions, elements) in found.items():
        owner = "ext_grid" if table == "target" else table
        rows = net[owner] if isinstance(net.get(owner), pd.DataFrame) else pd.DataFrame()
        if not rows.index.is_unique:
            twice = some(rows.index[rows.index.duplicated()])
            raise InputError(f"net.{owner}.index is repeated at index {twice}")
        places = _find(owner, rows, elements)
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


def _unknown(name: str, table: str) -> str:
    if table in _quantities():
        return (
            f"the column {name!r} is not understood: a {table} takes {some(_quantities()[table])}"
        )
    return (
        f"the column {name!r} is not understood: name columns <table>.<index or name>.<column>, "
        f"like load.3.p_mw, for the tables {', '.join(_quantities())}; or {some(_WHOLE_NAMES)}"
    )


def _find(table: str, rows: pd.DataFrame, elements: list[str]) -> np.ndarray:
    """Row positions, -1 for none. Numbers are indices, unless they only fit as names."""
    numbered = np.array([text.isdecimal() and len(text) < 19 for text in elements])
    places = np.full(len(elements), -1)
    indices = [int(text) for text, number in zip(elements, numbered, strict=True) if number]
    places[numbered] = rows.index.get_indexer(indices)
    if (places >= 0).all() or "name" not in rows:
        return places
    exact, loose = defaultdict(list), defaultdict(list)
    for place, name in enumerate(rows["name"]):
        if pd.notna(name):
            exact[str(name).strip()].append(place)
            loose[_fold(str(name))].append(place)
    matches = [exact.get(text) or loose.get(_fold(text), []) for text in elements]
    if (places[numbered] < 0).any() and all(matches):
        note(
            "numbers_as_names",
            f"the numbers in the {table} columns are read as names, as not all are indices",
        )
        numbered[:] = False
    for position in np.flatnonzero(~numbered):
        match = matches[position]
        if len(match) > 1:
            raise InputError(
                f"{table} {some(rows.index[match])} share the name {elements[position]!r}: "
                "name their columns by index"
            )
        places[position] = match[0] if match else -1
    return places


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
