"""A column's header, as people write it, in the one form that the package uses.

That form is `<table>.<element>.<quantity>`, or a price's name. A header that names only an element
becomes `<element> [MW]` or `<element> [Mvar]`, until a net shows which table has that element.
"""

import re

from hadmm_pp.devices import KINDS, added_tables
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import ADMITTANCES, INJECTIONS, SETTINGS
from hadmm_pp.io.tabular.units import Unit, split_unit
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named

PHASES = ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar")
SPOT = "price.spot"
SHAPES = ("factor", "peak", "share")  # the ways in which one series drives many elements
_QUANTITIES = {
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar"),
    "gen": ("p_mw",),
    "ext_grid": ("vm_pu",),
    "asymmetric_load": PHASES,
    "asymmetric_sgen": PHASES,
    "trafo": ("tap_pos",),
    "trafo3w": ("tap_pos",),
    "shunt": ("step",),
    "bus": ("max_import_mw", "max_export_mw"),
    "target": ("p_mw",),
}
_PRICE = re.compile(r"price\.(spot|(.+\.)?(buy|sell))")
_ALIASES = {"price": SPOT} | {
    form.format(side): f"price.{side}"
    for side in ("buy", "sell", "spot")
    for form in ("{}", "price_{}", "{}_price")
}
_POWER = {"MW": "p_mw", "Mvar": "q_mvar"}


def quantities() -> dict[str, tuple[str, ...]]:
    """For each table, the columns that profiles have as a rule."""
    return _QUANTITIES | {table: ("p_mw", *KINDS[table].profiles) for table in added_tables()}


def accepted() -> dict[str, tuple[str, ...]]:
    """The `quantities`, and the rarer columns that a profile or a `ConstControl` may set too."""
    columns = quantities()
    for table, column in (*INJECTIONS, *ADMITTANCES, *SETTINGS):
        columns[table] = tuple(dict.fromkeys((*columns.get(table, ()), column)))
    return columns


def is_price(name: str) -> bool:
    return name.startswith("price.") and _PRICE.fullmatch(name) is not None


def is_price_unit(unit: str | None) -> bool:
    stated = split_unit(f"[{unit}]")[1]
    return stated is not None and bool(stated.currency)


def element_and_quantity(name: str) -> tuple[str, str] | None:
    """Split a name like `House 1 [MW]`, which has no table. Any other name gives None."""
    element, _, base = name.removesuffix("]").rpartition(" [")
    return (element, _POWER[base]) if base in _POWER else None


def snake_case(text: str) -> str:
    return "_".join(text.lower().replace("-", " ").split())


def is_profile_name(text: str) -> bool:
    """Tell whether a cell looks like the name of a profile column that has its table."""
    table, dot, _ = text.partition(".")
    return snake_case(text) in _ALIASES or bool(dot and snake_case(table) in (*accepted(), "price"))


def is_quantity(name: str) -> bool:
    """Tell whether a name is that of a profile column, with its table or without."""
    return is_profile_name(name) or element_and_quantity(name) is not None


def labels(headers: list[str], default: str | None = None) -> tuple[list[str], list[Unit | None]]:
    """Each column's name, and the unit that its values are to be converted from.

    `default` is the unit of the columns whose header has no table and no unit. If it is a price's
    unit, it is also that of the prices that state none.
    """
    known, names = accepted(), list(headers)
    units: list[Unit | None] = [None] * len(names)
    for position in irregular(headers):
        text = headers[position].strip()
        name, unit = _label(text, known)
        if default and not (unit or "[" in text):
            fits_price = is_price(name) and "(" not in text and is_price_unit(default)
            if fits_price or not is_profile_name(name):
                name, unit = _label(f"{text} [{default}]", known)
        names[position], units[position] = name, unit
    return names, units


def unclaimed(headers: list[str]) -> list[int]:
    """The positions of the headers that name neither an element's quantity nor a price."""
    names = labels(headers)[0]
    return [i for i in irregular(names) if not is_quantity(names[i])]


def target_label(target: str, header: str, default: str | None) -> tuple[str, Unit | None]:
    """The name of a target of `map`, and the unit of the series that it takes.

    That is the unit in the series' header, or else the `default`, or else that in the target.
    """
    stated = split_unit(header)[1]
    given = split_unit(f"[{default}]")[1] if default and "[" not in header else None
    table, _, rest = target.partition(".")
    if table in quantities() and rest in (*SHAPES, "scaling"):
        target = f"{table}.*.{rest}"
    elif table in quantities() and ("*" in rest.rpartition(".")[2] or not (rest or stated)):
        target = f"{table}.{rest or '*'}.factor"
    name, implied = labels([target])[0][0], split_unit(target)[1]
    quantity = name.rpartition(".")[2]
    if is_price(name):
        return name, stated or (given if given and given.currency else implied)
    if "*" in name and quantity == "peak":
        return name, None
    is_column = "." in name and any(quantity in columns for columns in accepted().values())
    if not implied and (is_column or ("*" in name and quantity == "factor")):
        if stated:
            every = name.rpartition(".")[0]
            ways = (
                f": write {every}.peak to scale its highest value to each one's power in the net, "
                f"{every}.share to share it among them, or {every}.p_mw to give it to each"
            )
            raise InputError(f"{header!r} has a unit, but {name} has none{ways * ('*' in name)}")
        return name, None
    if not (unit := stated or (given if given and not given.currency else implied)):
        raise InputError(f"{header!r} has no unit of power or energy: set {named('unit')}")
    if unit.base != (implied or unit).base or (quantity == "share" and unit.base != "MW"):
        raise InputError(f"the unit of {header!r} does not fit {target}")
    return name if implied or "*" in name else labels([f"{target} [{unit.base}]"])[0][0], unit


def irregular(names: list[str]) -> list[int]:
    """The positions of the names that are not `<table>.<index>.<quantity>` with known parts."""
    columns, known = columns_of(names), accepted()
    unknown = list(columns.others)
    for (table, quantity), (positions, _) in columns.by_element.items():
        if quantity not in known.get(table, ()):
            unknown += positions.tolist()
    return sorted(unknown)


def _label(text: str, known: dict[str, tuple[str, ...]]) -> tuple[str, Unit | None]:
    stem, unit = split_unit(text)
    shorter, repeated = split_unit(stem)
    if unit and repeated and is_profile_name(stem):
        if repeated != unit:
            said = text[len(stem) :].strip(" []()")
            raise InputError(
                f"{stem} has one unit in its name and another, {said}, beside it: remove one"
            )
        stem = shorter
    table, dot, rest = stem.partition(".")
    table = snake_case(table)
    if not dot and table in _ALIASES and not (unit and not unit.currency):
        return _ALIASES[table], unit
    if not is_profile_name(stem):
        power = unit is not None and not unit.currency
        return f"{stem} [{unit.base}]" if unit and power else text, unit
    if unit is None and (other := re.search(r"\s*[\[(]([^.]*|p\.u\.)[\])]$", rest)):
        if table != "price" and other[1].strip().lower() not in ("", "-", "1", "pu", "p.u."):
            raise InputError(
                f"the unit {other[1]} of the column {text!r} is not understood: give power in W, "
                "kW or MW, energy in Wh, kWh or MWh, and a factor or a position with no unit"
            )
        rest = rest[: other.start()]
    element, _, last = (part.strip() for part in rest.rpartition("."))
    quantity = snake_case(last)
    if unit and bool(unit.currency) != (table == "price"):
        raise InputError(f"the unit of the column {text!r} does not fit what it holds")
    if unit and not unit.currency:
        quantity = "p" if quantity in ("e", "energy") else quantity
        quantity = f"{quantity}_{unit.base.lower()}"
        if not any(quantity in columns for columns in known.values()):
            element, quantity = rest.strip(), _POWER[unit.base]
    return ".".join(filter(None, (table, element, quantity))), unit
