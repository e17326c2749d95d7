"""Which devices are dimmed, and the power that they keep."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.devices import HEAT_PUMP, KINDS, VEHICLE
from hadmm_pp.devices.sessions import Sessions
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.stores import table_of
from hadmm_pp.model.arrays import Bools, Floats, Ints, sum_by
from hadmm_pp.model.options import Rules
from hadmm_pp.model.settings import Settings

_LARGE_HEAT_PUMP_MW, _LOW_VOLTAGE_KV, _ROUNDING_MW = 0.011, 1.0, 1e-9


def _simultaneity(devices: pd.Series) -> pd.Series:
    """The rule's factor: 0.8 for two devices, and 0.05 less for each further one, down to 0.45."""
    return (0.9 - 0.05 * devices).clip(lower=0.45)


def _stores(fleet: Fleet) -> pd.DataFrame:
    """The market's stores. A session has its times, and any other device is always there."""
    net, stores, parts = fleet.network.net, fleet.market.stores, []
    for table, rows in fleet.store_rows.items():
        part = pd.DataFrame({"table": table, "bus": net[table].bus.to_numpy()})
        part[["arrival_h", "departure_h", "mw"]] = [-np.inf, np.inf, 0.0]
        if KINDS[table].sessions:
            sessions = Sessions.of(table_of(fleet.series, table, Settings()))
            part["arrival_h"], part["departure_h"] = sessions.arrival_h, sessions.departure_h
            part["mw"] = sessions.max_mw * fleet.series.weight(table).max(axis=1)
        parts.append(part.iloc[rows])
    table = pd.concat(parts, ignore_index=True)
    return table.assign(meter=stores.meter, mw=np.maximum(table.mw, stores.max_mw.max(axis=1)))


def _count(devices: pd.DataFrame) -> int:
    """A meter's devices, with as many charging points as it has vehicles at one time."""
    arrival, departure = devices.arrival_h.to_numpy(), devices.departure_h.to_numpy()
    return int(((arrival <= arrival[:, None]) & (arrival[:, None] < departure)).sum(axis=1).max())


@dataclass(frozen=True)
class Rule:
    """The stores of a `group` share `kept_mw[group, step]`. One of group -1 is never dimmed.

    With `nets_generation`, a group is a meter's devices, and may use that meter's surplus besides.
    """

    group: Ints
    kept_mw: Floats
    nets_generation: bool

    @classmethod
    def of(cls, fleet: Fleet, rules: Rules) -> "Rule | None":
        """None for a fleet in which no vehicle or heat pump can be dimmed."""
        if not fleet.store_rows.keys() & {VEHICLE.table, HEAT_PUMP.table}:
            return None
        stores, least_mw = _stores(fleet), rules["dim_kw"] / 1e3
        is_pump = stores.table == HEAT_PUMP.table
        # A meter's heat pumps count as one device.
        stores["device"] = np.where(is_pump, -1 - stores.meter, stores.index)
        stores["mw"] = stores.groupby("device").mw.transform("sum")
        is_low = fleet.network.net.bus.vn_kv[stores.bus].to_numpy() < _LOW_VOLTAGE_KV
        chosen = stores[is_low & (stores.mw > least_mw + _ROUNDING_MW)]
        if not chosen.table.isin([VEHICLE.table, HEAT_PUMP.table]).any():
            return None
        is_large = is_pump[chosen.index] & (chosen.mw > _LARGE_HEAT_PUMP_MW + _ROUNDING_MW)
        share = is_large * rules["dim_heat_pump_percent"] / 100
        chosen = chosen.assign(kept_mw=np.maximum(least_mw, share * chosen.mw))

        by_meter = rules["dim_control"] == "ems"
        key = "meter" if by_meter else "device"
        devices = chosen.drop_duplicates("device").groupby(key)
        group, kept = np.full(len(stores), -1), devices.kept_mw.max()
        group[chosen.index] = kept.index.get_indexer(chosen[key])
        if by_meter:
            count = pd.Series({meter: _count(rows) for meter, rows in devices})
            kept += (count - 1) * _simultaneity(count) * least_mw
            share = np.ones((len(kept), fleet.market.steps))
        else:  # the part of each step for which a vehicle is plugged in
            most = sum_by(group + 1, np.array(fleet.market.stores.max_mw), len(kept) + 1)[1:]
            share = most / devices.mw.max().to_numpy()[:, None]
        return cls(group, kept.to_numpy()[:, None] * share, by_meter)

    @property
    def covered(self) -> Bools:
        return self.group >= 0

    def dimmed_mw(self, step: int, wanted_mw: Floats, meter: Ints, other_mw: Floats) -> Floats:
        """Each store's power at a step if all are dimmed. A group is cut in proportion.

        `meter` is each store's, and `other_mw` each meter's power beside its stores.
        """
        covered, group = self.covered, self.group[self.covered]
        drawn, allowed = np.maximum(wanted_mw, 0) * covered, self.kept_mw[:, step].copy()
        if self.nets_generation:
            surplus = -other_mw - np.bincount(meter, wanted_mw - drawn, len(other_mw))
            allowed[group] += np.maximum(surplus, 0)[meter[covered]]
        asked = np.bincount(group, drawn[covered], len(allowed))
        cut = np.maximum(asked - allowed, 0) / np.maximum(asked, _ROUNDING_MW)
        return wanted_mw - drawn * cut[self.group]
