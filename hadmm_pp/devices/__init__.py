"""The kinds of device that are scheduled. Each is declared once, in a module of its own."""

from hadmm_pp.devices.battery import BATTERY
from hadmm_pp.devices.heat_pump import HEAT_PUMP
from hadmm_pp.devices.kind import Kind
from hadmm_pp.devices.vehicle import VEHICLE

KINDS: dict[str, Kind] = {kind.table: kind for kind in (BATTERY, VEHICLE, HEAT_PUMP)}


def added_tables() -> list[str]:
    """The tables of devices that pandapower does not know."""
    return [table for table, kind in KINDS.items() if not kind.in_pandapower]
