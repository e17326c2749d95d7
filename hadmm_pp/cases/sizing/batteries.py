"""Further batteries as a table, their prices, and the net that has them."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.clean.batteries import DEFAULT_EFFICIENCY_PERCENT
from hadmm_pp.grid.stores import controllable

STORAGE_COLUMNS = ["bus", "max_p_mw", "max_e_mwh", "soc_percent"]
GRID_BATTERY = "grid battery"  # its name, and the label of its meter


@dataclass(frozen=True)
class BatteryPrices:
    """The investment in a battery. Only the ratios decide the sizes."""

    eur_per_kw: float = 200.0
    eur_per_kwh: float = 400.0
    eur_per_site: float = 5000.0

    def eur(self, batteries: pd.DataFrame) -> pd.Series:
        """For each row of a table with the `STORAGE_COLUMNS`."""
        sizes = self.eur_per_kw * batteries.max_p_mw + self.eur_per_kwh * batteries.max_e_mwh
        return 1e3 * sizes + self.eur_per_site


def no_batteries() -> pd.DataFrame:
    return pd.DataFrame(columns=STORAGE_COLUMNS)


def enlarged(batteries: pd.DataFrame, factor: float) -> pd.DataFrame:
    return batteries.assign(**factor * batteries[["max_p_mw", "max_e_mwh"]])


def with_batteries(net: pp.pandapowerNet, batteries: pd.DataFrame) -> pp.pandapowerNet:
    """A working copy with these last in `net.storage`, each on all phases of a meter of its own."""
    net = pp.pandapowerNet(dict(net))
    if len(batteries):
        net["storage"] = net.storage.assign(controllable=controllable(net, "storage"))
        bus, power, capacity, charge = (batteries[name].to_numpy() for name in STORAGE_COLUMNS)
        pp.create_storages(
            net,
            bus.astype(np.int64),
            p_mw=0.0,
            max_e_mwh=capacity,
            sn_mva=power,
            soc_percent=charge,
            min_p_mw=-power,
            max_p_mw=power,
            controllable=True,
            name=GRID_BATTERY,
            prosumer=GRID_BATTERY,
            efficiency_percent=DEFAULT_EFFICIENCY_PERCENT,
            self_discharge_percent_per_day=0.0,
        )
    return net
