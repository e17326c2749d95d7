"""The devices of a net as stores of energy."""

from dataclasses import replace

import numpy as np

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import Table
from hadmm_pp.devices.physics import ROUNDING_MWH, Physics
from hadmm_pp.grid.series import Series, rows_of
from hadmm_pp.model.arrays import Floats, Ints, compact
from hadmm_pp.model.devices import Stores
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.solve.modes import highest_sum


def physics_of(series: Series, table: str, end_soc_percent: float | None = None) -> Physics:
    """The checked model of one table of devices."""
    kind = KINDS[table]
    profiles = {column: series.values(table, column, np.nan) for column in kind.profiles}
    rows = series.net[table]
    return kind.physics(Table(table, rows, series.time, series.hours, profiles, end_soc_percent))


def physics(series: Series, end_soc_percent: float | None = None) -> dict[str, Physics]:
    """The model of each table of devices that has rows."""
    tables = [table for table in KINDS if len(rows_of(series.net, table))]
    return {table: physics_of(series, table, end_soc_percent) for table in tables}


def schedulable(
    series: Series, table: str, model: Physics, rows: Ints, cyclic: bool = False
) -> tuple[Stores, Floats]:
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
    if cyclic:
        stores = replace(
            stores, max_sum=np.hstack([stores.max_sum[:, :-1], stores.min_sum[:, -1:]])
        )
    drain_mw = compact(model.drain_mwh)[rows] / model.gain_h[0][rows]
    idle = kind.uncontrolled(stores, np.broadcast_to(drain_mw, highest.shape))

    weight = compact(series.weight(table))[rows]
    if (unscaled := ~(weight > 0).all(axis=1)).any():
        raise InputError(f"{table} {some(index[unscaled])}: scaling must be above 0")
    scaled = {
        name: np.broadcast_to(compact(getattr(stores, name)) * weight, idle.shape)
        for name in ("min_mw", "max_mw", "min_sum", "max_sum")
    }
    return replace(stores, **scaled), np.broadcast_to(compact(idle) * weight, idle.shape)
