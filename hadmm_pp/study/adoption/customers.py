"""Who can adopt a device, and where it is then connected."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hadmm_pp.grid.clean.checks import optional_numbers, refuse
from hadmm_pp.grid.net_columns import labels_of
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import ALL, CONNECTIONS, phase_of
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.arrays import Ints
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

_COLUMN = "customers"
_MW_PER_CUSTOMER = 0.002  # what one of many adds to their common peak
_MOST = 2_000_000
_PLACE = ["bus", "prosumer", "phase", "type"]


def _loads(network: Network, series: NetSeries, table: str) -> pd.DataFrame:
    """The loads that draw power: their `_PLACE`, their size, and the customers that they state."""
    rows, stated = network.net[table], optional_numbers(network.net, table, _COLUMN)
    is_wrong = (stated < 0) | np.isinf(stated) | (np.round(stated) != stated) & ~np.isnan(stated)
    refuse(network.net, table, is_wrong, f"{_COLUMN} is not a whole number from 0 up")
    rated_mw, peak_mw = (
        each.active_mw(table).max(axis=1) for each in (replace(series, cells={}), series)
    )
    phase, connection = phase_of(rows), labels_of(rows, "type")
    if table == "asymmetric_load":
        used = np.column_stack([series.consumption(table, k).any(axis=1) for k in range(3)])
        phase = np.where(used.sum(axis=1) == 1, used.argmax(axis=1), ALL)
    by_phase = network.phases > 1
    columns = {
        "bus": rows.bus.to_numpy(np.int64),
        "prosumer": labels_of(rows, "prosumer"),
        "phase": np.where(by_phase, phase, ALL),
        "type": np.where(by_phase & np.isin(connection, CONNECTIONS), connection, "wye"),
        "mw": np.where(rated_mw > 0, rated_mw, peak_mw),
        "stated": stated,
    }
    is_live = (network.node_of(table) >= 0) & series.weight(table).any(axis=1)
    return pd.DataFrame(columns)[is_live & ((columns["mw"] > 0) | (stated > 0))]


@dataclass(frozen=True)
class Customers:
    """A site is the loads of one meter that are connected alike. It has one customer or many.

    Attributes:
        ports: Where a device can stand: `bus`, `prosumer`, the code of its `phase`, and `type`.
        own: For each customer, the port of its site.
        single: For each customer, its ports on the phases a, b and c. They are its `own` where
            there is no phase to draw.
    """

    ports: pd.DataFrame
    own: Ints
    single: Ints

    def __len__(self) -> int:
        return len(self.own)

    @classmethod
    def of(cls, network: Network, series: NetSeries) -> Self:
        loads = pd.concat([_loads(network, series, t) for t in ("load", "asymmetric_load")])
        loads = loads.assign(mw=loads.mw.where(loads.stated.isna(), 0.0)).reset_index()
        # A meter with a load on all phases has them all, whatever its other loads are on.
        has_all = (loads.phase == ALL).groupby([loads.bus, loads.prosumer]).transform("any")
        loads.loc[has_all, "phase"] = ALL
        sites = loads.groupby(_PLACE)[["mw", "stated"]].sum().reset_index()
        is_lv = network.net.bus.vn_kv[sites.bus].to_numpy() < 1
        assumed = np.where(is_lv, 1, np.maximum(np.round(sites.mw / _MW_PER_CUSTOMER), 1))
        assumed *= sites.mw.to_numpy() > 0
        count = sites.stated.to_numpy() + assumed
        if not 0 < count.sum() <= _MOST:
            raise InputError(
                f"the grid's loads stand for {count.sum():,.0f} customers, and adoption takes 1 to "
                f"{_MOST:,}: say how many each load has in net.load.{_COLUMN}"
            )
        if behind := int(assumed[~is_lv].sum()):
            note(
                "customers_by_load",
                f"the loads above 1 kV stand for {behind:,} customers, one for each "
                f"{1e3 * _MW_PER_CUSTOMER:g} kW: net.load.{_COLUMN} sets other numbers",
                caveat=f"with a customer for each {1e3 * _MW_PER_CUSTOMER:g} kW of load above 1 kV",
            )
        if assumed[is_lv].any():
            note(
                "customers_by_meter",
                f"each meter with load below 1 kV is one customer: net.load.{_COLUMN} sets more",
            )
        places = sites[_PLACE]
        free = np.flatnonzero(is_lv & (network.phases > 1) & (sites.phase == ALL))
        single = np.tile(np.arange(len(sites))[:, None], 3)
        single[free] = len(sites) + np.arange(3 * len(free)).reshape(3, -1).T
        ports = [places, *(places.iloc[free].assign(phase=code) for code in range(3))]
        own = np.repeat(np.arange(len(sites)), count.astype(np.int64))
        return cls(pd.concat(ports, ignore_index=True), own, single[own])
