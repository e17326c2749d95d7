"""Lines and rated switches without impedance, whose current power flow cannot find."""

import numpy as np
from pandapower import create_switches, pandapowerNet

from hadmm_pp.grid.clean.checks import optional_numbers, refuse
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note

_ZERO_OHM = 1e-9
_SWITCH_DROP_PU = 1e-6  # at its rated current
_MOST_ADMITTANCE_PU = 1e6  # beyond this, rounding keeps `runpp` from its tolerance


def fuse_zero_lines(net: pandapowerNet) -> None:
    """Replace each such line by a bus-bus switch, closed if the line was conducting."""
    r, x, km = (numbers(net.line, c) for c in ("r_ohm_per_km", "x_ohm_per_km", "length_km"))
    if not (zero := np.hypot(r, x) * np.abs(km) < _ZERO_OHM).any():
        return
    lines = net.line[zero]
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
            f"line {some(net.line.index[resistive])} has no reactance: using a millionth of its "
            "resistance",
        )


def part_rated_switches(net: pandapowerNet) -> None:
    """Give a trace of impedance to each rated bus-bus switch, whose buses pandapower would fuse."""
    if "in_ka" not in net.switch:
        return
    rating = optional_numbers(net, "switch", "in_ka")
    refuse(net, "switch", rating < 0, "in_ka is negative")
    switch = net.switch
    switch["in_ka"] = np.where(np.isfinite(rating) & (rating > 0), rating, np.nan)
    if not (rating > 0).any():
        return
    fused = switch.closed & (switch.et == "b") & (switch.z_ohm <= 0) & switch.in_ka.notna()
    if fused.any():
        kv = net.bus.vn_kv[switch.bus[fused]].to_numpy(float)
        ohm = _SWITCH_DROP_PU * kv / (np.sqrt(3) * switch.in_ka[fused])
        least = kv**2 / (_MOST_ADMITTANCE_PU * min(net.sn_mva, 1.0))
        switch.loc[fused, "z_ohm"] = np.maximum(ohm, least)
        note(
            "rated_switch_impedance",
            f"switch {some(switch.index[fused])} has in_ka but no z_ohm, so pandapower would "
            "compute no current for it: a negligible z_ohm is added, so that in_ka can be checked",
        )
