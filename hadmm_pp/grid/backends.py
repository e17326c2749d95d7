"""The power flow for each kind of grid."""

import pandapower as pp

from hadmm_pp.grid.net_columns import FEEDER
from hadmm_pp.grid.opendss.powerflow import FeederFlow
from hadmm_pp.grid.pandapower.powerflow import PandapowerFlow
from hadmm_pp.grid.powerflow import PowerFlow


def power_flow(net: pp.pandapowerNet, phases: int = 1, ext_grid_limits: bool = False) -> PowerFlow:
    """That of a working copy, which `choose_phases` must have prepared for 3 phases."""
    if FEEDER in net:
        return FeederFlow.of(net, ext_grid_limits)
    return PandapowerFlow.of(net, phases, ext_grid_limits)
