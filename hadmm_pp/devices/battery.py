"""Batteries: the rows of `net.storage`, once `grid.clean` has filled their gaps."""

import numpy as np

from hadmm_pp.devices.kind import Kind, Table
from hadmm_pp.devices.physics import Physics
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Stores


def _physics(table: Table) -> Physics:
    least, most = (table.column(name, np.nan)[:, None] for name in ("min_p_mw", "max_p_mw"))
    gain = table.gains_h(np.nan)
    no_drain = np.broadcast_to(0.0, (len(table.rows), len(table.time)))
    return table.tank((least, most), gain, no_drain, table.end_soc_percent)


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
