"""Heat pumps with a thermal store. Uncontrolled, they follow the demand for heat."""

import numpy as np

from hadmm_pp.devices.kind import Kind, Table
from hadmm_pp.devices.physics import Physics
from hadmm_pp.solve.modes import nearest_physical


def _physics(table: Table) -> Physics:
    heat, cop = table.profiles["heat_mw"], table.profiles["cop"]
    where = "in the table or as a profile"
    table.require(np.isfinite(heat) & (heat >= 0), f"needs heat_mw >= 0, {where}")
    table.require(np.isfinite(cop) & (cop > 0), f"needs a cop above 0, {where}")
    most, gain = table.amount("max_p_mw")[:, None], table.hours * cop
    return table.tank((0 * most, most), (gain, gain), table.hours * heat)


HEAT_PUMP = Kind(
    table="heat_pump",
    plural="heat pumps",
    model="HeatPump",
    physics=_physics,
    uncontrolled=nearest_physical,
    required=("bus", "max_p_mw", "max_e_mwh", "soc_percent"),
    optional=("end_soc_percent", "self_discharge_percent_per_day"),
    profiles=("heat_mw", "cop"),
    need="the demand for heat",
)
