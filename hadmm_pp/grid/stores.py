"""The devices of a net as stores of energy."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.battery import rating_mva
from hadmm_pp.devices.kind import Table, column_of
from hadmm_pp.devices.physics import ROUNDING_MWH, Physics
from hadmm_pp.grid.series import NetSeries, rows_of
from hadmm_pp.model.arrays import Bools, Floats, Ints, compact
from hadmm_pp.model.devices import Stores
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings
from hadmm_pp.solve.modes import highest_sum

DEVICE_SHARE = 1e-3  # of its size, by which a device may violate a limit, as a branch may


def controllable(net: pandapowerNet, table: str) -> Bools:
    """Marks the devices that may be scheduled. Any other follows its profile, or its `p_mw`."""
    rows = rows_of(net, table)
    flag = column_of(rows, "controllable", 1.0) if KINDS[table].in_pandapower else 1.0
    return np.broadcast_to(flag != 0, len(rows))


def table_of(series: NetSeries, table: str, settings: Settings) -> Table:
    columns = (*KINDS[table].profiles, "q_mvar")
    profiles = {column: series.values(table, column, np.nan) for column in columns}
    return Table(table, series.net[table], series.time, series.hours, profiles, settings)


def physics_of(series: NetSeries, table: str, settings: Settings) -> Physics:
    """The checked model of one table of devices."""
    return KINDS[table].physics(table_of(series, table, settings))


def physics(series: NetSeries, settings: Settings) -> dict[str, Physics]:
    """The model of each table of devices that has rows."""
    tables = [table for table in KINDS if len(rows_of(series.net, table))]
    return {table: physics_of(series, table, settings) for table in tables}


def schedulable(series: NetSeries, table: str, model: Physics, rows: Ints) -> tuple[Stores, Floats]:
    """Some rows of a table as stores, checked and scaled, and their power with no control."""
    kind, stores, index = KINDS[table], model.stores().take(rows), series.net[table].index[rows]
    highest = highest_sum(stores)
    lack = (stores.min_sum - highest).max(axis=1)
    if (short := lack > ROUNDING_MWH).any():
        if kind.need:
            pairs = zip(index[short], lack[short], strict=True)
            lacking = some(f"{table} {i} lacks {1e3 * e:.3g} kWh" for i, e in pairs)
            raise InputError(f"{kind.need} cannot be met even at full power: {lacking}")
        note(
            "end_charge_unreachable",
            f"{table} {some(index[short])} cannot reach its end charge, and ends as full as it can",
        )
    stores = replace(stores, min_sum=np.minimum(stores.min_sum, highest, out=highest))
    drain_mw = compact(model.drain_mwh)[rows] / model.gain_h[0][rows]
    idle = kind.uncontrolled(stores, np.broadcast_to(drain_mw, highest.shape))
    if model.uncontrolled_mw is not None:
        idle = np.where(np.isnan(known := model.uncontrolled_mw[rows]), idle, known)

    weight = compact(series.weight(table))[rows]
    if (unscaled := ~(weight > 0).all(axis=1)).any():
        raise InputError(f"{table} {some(index[unscaled])}: scaling must be above 0")
    scaled = {
        name: np.broadcast_to(compact(getattr(stores, name)) * weight, idle.shape)
        for name in ("min_mw", "max_mw", "min_sum", "max_sum")
    }
    return replace(stores, **scaled), np.broadcast_to(compact(idle) * weight, idle.shape)


def check_batteries(net: pandapowerNet, profiles: pd.DataFrame, settings: Settings) -> None:
    """Check the power of batteries that is given and not scheduled.

    It is refused where it exceeds `sn_mva`, and gets a note where it overfills or drains a battery.
    """
    storage, fixed = net.storage, ~controllable(net, "storage")
    series, live = NetSeries.of(net, profiles), storage.in_service.to_numpy(bool)
    power = compact(series.values("storage", "p_mw")) * fixed[:, None]
    reactive = compact(series.values("storage", "q_mvar"))
    apparent = np.hypot(power, reactive * (fixed | (not settings.reactive))[:, None]).max(axis=1)
    rating = rating_mva(storage)
    if (over := live & (apparent > rating * (1 + DEVICE_SHARE))).any():
        raise InputError(
            f"storage {some(storage.index[over])}: its given power reaches {apparent[over][0]:.4g} "
            f"MVA, but its sn_mva is {rating[over][0]:g}. Correct one of the two"
        )
    if (fixed := fixed & live).any():
        # Self-discharge is left out, since a profile may span a year.
        rows = storage[fixed].assign(self_discharge_percent_per_day=0.0)
        alone = NetSeries(pandapowerNet({"storage": rows}), series.time, {})
        model = physics_of(alone, "storage", Settings())
        energy = model.energy_mwh(series.values("storage", "p_mw")[fixed])
        (empty, full), slack = model.band_mwh, DEVICE_SHARE * model.band_mwh[1]
        if (beyond := ((energy < empty - slack) | (energy > full + slack)).any(axis=1)).any():
            note(
                "storage_beyond_capacity",
                f"storage {some(rows.index[beyond])} follows its given power, although that takes "
                "it below min_e_mwh or above max_e_mwh",
                caveat="with a battery whose given power exceeds its capacity",
            )


def end_is_stated(net: pandapowerNet, settings: Settings) -> Bools:
    """Marks the batteries whose end charge the user has asked for."""
    by_column = ~np.isnan(column_of(net.storage, "end_soc_percent", np.nan))
    return by_column | (settings.end_soc_percent is not None)


def check_end_charge(net: pandapowerNet, profiles: pd.DataFrame, settings: Settings) -> None:
    """Refuse an end charge that was asked for, and that full power does not reach."""
    asked = end_is_stated(net, settings) & controllable(net, "storage")
    if (asked := asked & net.storage.in_service.to_numpy(bool)).any():
        model = physics_of(NetSeries.of(net, profiles), "storage", settings)
        most, full = model.reachable_mwh()[:, -1], model.band_mwh[1][:, 0]
        if (short := asked & (most < model.end_mwh - DEVICE_SHARE * full)).any():
            raise InputError(
                f"storage {some(net.storage.index[short])} cannot reach its end_soc_percent: at "
                f"full power it gets to {100 * most[short][0] / full[short][0]:.4g} %. Ask for "
                "less, or choose a longer period"
            )
