"""Lines without impedance or reactance, on which power flow divides by zero."""

import numpy as np
from pandapower import create_switches, pandapowerNet

from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note

_ZERO_OHM = 1e-9


def fuse_zero_lines(net: pandapowerNet) -> None:
    """Replace each such line by a bus-bus switch, closed if the line was conducting."""
    if not len(net.line):
        return
    ohm = np.hypot(net.line.r_ohm_per_km, net.line.x_ohm_per_km) * net.line.length_km.abs()
    lines = net.line[ohm < _ZERO_OHM]
    if not len(lines):
        return
    theirs = (net.switch.et == "l") & net.switch.element.isin(lines.index)
    opened = net.switch.element[theirs & ~net.switch.closed]
    create_switches(
        net,
        lines.from_bus.to_numpy(),
        lines.to_bus.to_numpy(),
        et="b",
        closed=lines.in_service.to_numpy() & ~lines.index.isin(opened),
        name=[f"line {index}" for index in lines.index],
    )
    net["switch"] = net.switch.drop(theirs.index[theirs])
    net["line"] = net.line.drop(lines.index)
    note(
        "zero_impedance_line",
        f"line {some(lines.index)} has no length or no impedance: "
        "it is treated as a bus-bus switch, with no loading limit",
    )


def add_reactance(net: pandapowerNet) -> None:
    """Give purely resistive lines a trace of reactance: power flow's start divides by it."""
    resistive = net.line.x_ohm_per_km == 0
    if resistive.any():
        net.line["x_ohm_per_km"] = net.line.x_ohm_per_km.mask(
            resistive, 1e-6 * net.line.r_ohm_per_km
        )
        note(
            "zero_reactance_line",
            f"line {some(net.line.index[resistive])} has no reactance: using a millionth of its r",
        )
