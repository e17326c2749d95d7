"""Tables of charging sessions and heat pumps, added to a net as `net.ev` and `net.heat_pump`."""

from hadmm_pp.io.devices.tables import add_devices, check_session_clock

__all__ = ["add_devices", "check_session_clock"]
