"""What `net.bus` says about its meters: tariffs, demand charges, connection limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.clean.checks import optional_numbers, refuse
from hadmm_pp.grid.net_columns import labels_of
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.model.tariffs import ConnectionLimits

WEAR, DEMAND_CHARGE = "wear_eur_per_mwh", "demand_charge_eur_per_mw"
_LIMITS = ("max_import_mw", "max_export_mw")


def override_columns(net: pp.pandapowerNet, options: Mapping[str, Any]) -> None:
    """Write the options that stand for a whole column into a working copy."""
    wearing = [table for table, kind in KINDS.items() if kind.wears and table in net]
    for option, tables, column, unit in (
        ("wear", wearing, WEAR, 1),
        ("demand_charge", ["bus"], DEMAND_CHARGE, 1),
        ("max_import_kw", ["bus"], _LIMITS[0], 1000),
        ("max_export_kw", ["bus"], _LIMITS[1], 1000),
    ):
        for table in tables if options.get(option) is not None else ():
            net[table][column] = options[option] / unit


def amounts(net: pp.pandapowerNet, table: str, column: str, empty: float) -> Floats:
    """A column of numbers from 0 up, in which an empty cell means that the term does not apply."""
    values = optional_numbers(net, table, column)
    refuse(net, table, values < 0, f"{column} is negative")
    refuse(net, table, np.isinf(values) & np.isfinite(empty), f"{column} is infinite")
    return np.where(np.isnan(values), empty, values)


def by_meter(net: pp.pandapowerNet, meters: pd.DataFrame, column: str, empty: float) -> Floats:
    """`[meter, 1]`, the `amounts` of each meter's bus."""
    return amounts(net, "bus", column, empty)[net.bus.index.get_indexer(meters.bus), None]


def prices(
    net: pp.pandapowerNet, meters: pd.DataFrame, profiles: pd.DataFrame
) -> tuple[Floats, Floats]:
    """Each meter's prices to buy and to sell, or one row of each if all have the same."""
    label = labels_of(net.bus, "tariff")[net.bus.index.get_indexer(meters.bus)]
    row, tariffs = pd.factorize(label) if len(label) else (label, [""])
    names = [f"price.{tariff}".removesuffix(".") for tariff in tariffs]
    for tariff, name in zip(tariffs, names, strict=True):
        if f"{name}.buy" not in profiles:
            raise InputError(
                f"bus {some(meters.bus[label == tariff].unique())} has the tariff {tariff!r}, "
                f"which has no prices: add the columns {name}.buy and {name}.sell"
            )
    priced = {name.rpartition(".")[0] for name in columns_of(profiles).starting("price.")}
    if unused := sorted(priced - {"price", *names}):
        note(
            "tariff_unused",
            f"no meter's bus.tariff asks for {some(unused)}: those prices are not used",
            caveat="" if any(tariffs) else f"no bus has a tariff, so {some(unused, 3)} is not paid",
        )
    buy, sell = (
        np.array([profiles[f"{name}.{side}"] for name in names], float) for side in ("buy", "sell")
    )
    rows = row if len(names) > 1 else [0]
    return buy[rows], sell[rows]


def has_connection_limits(net: pp.pandapowerNet, profiles: pd.DataFrame) -> bool:
    return any(column in net.bus for column in _LIMITS) or any(
        table == "bus" for table, _ in columns_of(profiles).by_element
    )


def connection_limits(
    net: pp.pandapowerNet, meters: pd.DataFrame, profiles: pd.DataFrame
) -> ConnectionLimits | None:
    """From the buses' columns, and from the profiles that replace them."""
    if not has_connection_limits(net, profiles):
        return None
    tables = []
    for column in _LIMITS:
        most = by_meter(net, meters, column, np.inf).repeat(len(profiles), axis=1)
        place = columns_of(profiles).positions("bus", column, pd.Index(meters.bus))
        most[place >= 0] = profiles.iloc[:, place[place >= 0]].to_numpy(float).T
        tables.append(most)
    if not np.isfinite(tables).any():
        return None
    imports, exports = tables
    return ConnectionLimits(imports, exports, meters.bus.to_numpy(np.int64))
