"""Batteries: the rows of `net.storage`, once `grid.clean` has filled their gaps."""

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import Kind, Table, column_of
from hadmm_pp.devices.physics import Physics
from hadmm_pp.model.arrays import Floats, compact
from hadmm_pp.model.devices import Stores


def rating_mva(storage: pd.DataFrame) -> Floats:
    """Each battery's `sn_mva`, or infinity where it states none."""
    stated = column_of(storage, "sn_mva", 0.0)
    return np.where(stated > 0, stated, np.inf)


def _physics(table: Table) -> Physics:
    least, most = (table.column(name, np.nan)[:, None] for name in ("min_p_mw", "max_p_mw"))
    # Reactive power that is not scheduled takes its part of the inverter's rating first.
    reactive = 0.0 if table.settings.reactive else np.nan_to_num(compact(table.profiles["q_mvar"]))
    carried = np.sqrt(np.maximum(rating_mva(table.rows)[:, None] ** 2 - reactive**2, 0))
    power = np.maximum(least, -carried), np.minimum(most, carried)
    gain = table.gains_h(np.nan)
    no_drain = np.broadcast_to(0.0, (len(table.rows), len(table.time)))
    return table.tank(power, gain, no_drain, table.settings.end_soc_percent)


def _idle(stores: Stores, drain_mw: Floats) -> Floats:
    return np.broadcast_to(0.0, stores.min_mw.shape)


BATTERY = Kind(
    table="storage",
    plural="batteries",
    model="Storage",
    physics=_physics,
    uncontrolled=_idle,
    wears=True,
    in_pandapower=True,
)
