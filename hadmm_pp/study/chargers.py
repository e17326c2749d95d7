"""Sessions summed by where they charge, so that a long period needs no row for each of them."""

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.devices import VEHICLE
from hadmm_pp.devices.sessions import Sessions
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stores import table_of
from hadmm_pp.model.arrays import Floats, row_blocks
from hadmm_pp.model.settings import Settings

_TABLE = VEHICLE.table
# Sessions that agree in these are the same to the grid and to the meters.
_PLACE = ["bus", "phase", "type", "prosumer", "scaling", "in_service"]


class Chargers:
    """`net` has one row of its sessions for each place, which stands for all sessions there.

    `place` is that row's position, for each session.
    """

    def __init__(self, net: pp.pandapowerNet, time: pd.DatetimeIndex) -> None:
        self._series, rows = NetSeries(net, time, {}), net[_TABLE]
        self._sessions = Sessions.of(table_of(self._series, _TABLE, Settings()))
        places = rows.filter(items=_PLACE).astype(str)
        self.place = places.groupby(list(places), sort=False).ngroup().to_numpy()
        self.net = pp.pandapowerNet(dict(net) | {_TABLE: rows[~places.duplicated()]})

    def power_mw(self, *frames: pd.DataFrame) -> Floats:
        """`[place, step]`. A session follows the first frame that has it, or charges on arrival."""
        series, index = self._series, self._series.net[_TABLE].index
        steps = len(series.time)
        power = np.zeros((len(self.net[_TABLE]), steps))
        unset = np.ones(len(index), bool)
        for frame in frames:
            position = columns_of(frame).positions(_TABLE, "p_mw", index)
            rows = np.flatnonzero(unset & (position >= 0))
            if len(rows):
                unset[rows], values = False, frame.to_numpy(float).T
                for block in row_blocks(len(rows), len(frame)):
                    np.add.at(power, self.place[rows[block]], values[position[rows[block]]])
        place = np.where(unset, self.place, -1)
        return power + self._sessions.on_arrival_mw(series.hours, steps, place, len(power))


def without_sessions(frame: pd.DataFrame) -> pd.DataFrame:
    """Profiles or setpoints without the columns of single sessions."""
    positions = columns_of(frame).by_element.get((_TABLE, "p_mw"))
    return frame if positions is None else frame.drop(columns=frame.columns[positions[0]])
