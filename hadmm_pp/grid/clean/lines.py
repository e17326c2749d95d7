"""Lines and rated switches without impedance, whose current power flow cannot find."""

import numpy as np
import pandas as pd
from pandapower import create_switches, pandapowerNet

from hadmm_pp.grid.clean.checks import optional_numbers, refuse
from hadmm_pp.grid.clean.limits import UNRATED
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note

_IMPEDANCES = [f"{part}_ohm_per_km" for part in ("r", "x", "r0", "x0")]
_ZERO_OHM = 1e-9
_SHORTEST_KM = 1e-6
_NEGLIGIBLE_DROP_PU = 1e-6  # at the rated current
_MOST_ADMITTANCE_PU = 1e6  # beyond this, rounding keeps `runpp` from its tolerance


def _negligible_ohm(net: pandapowerNet, buses: np.ndarray, rated_ka: Floats) -> Floats:
    """An impedance that moves no voltage, and still lets power flow find a current."""
    kv = net.bus.vn_kv[buses].to_numpy(float)
    least = kv**2 / (_MOST_ADMITTANCE_PU * min(net.sn_mva, 1.0))
    return np.maximum(_NEGLIGIBLE_DROP_PU * kv / (np.sqrt(3) * rated_ka), least)


def replace_zero_lines(net: pandapowerNet) -> None:
    """Give a zero line a tiny impedance if it or its switch is rated. Else make it a switch."""
    line, switch = net.line, net.switch
    r, x, km = (numbers(line, c) for c in ("r_ohm_per_km", "x_ohm_per_km", "length_km"))
    if not (zero := np.hypot(r, x) * np.abs(km) < _ZERO_OHM).any():
        return
    in_ka = switch.assign(in_ka=numbers(switch, "in_ka")).query("et == 'l' and in_ka > 0")
    line_ka = optional_numbers(net, "line", "max_i_ka")
    line_ka[~((line_ka > 0) & (line_ka < UNRATED))] = np.nan
    rated_ka = np.fmin(line_ka, in_ka.groupby("element").in_ka.min().reindex(line.index).to_numpy())
    if (rated := zero & np.isfinite(rated_ka)).any():
        _add_impedance(net, rated, rated_ka[rated])
    if (zero & ~rated).any():
        _fuse(net, zero & ~rated)


def _add_impedance(net: pandapowerNet, rated: Bools, rated_ka: Floats) -> None:
    line = net.line
    km = np.maximum(numbers(line, "length_km")[rated], _SHORTEST_KM)
    ohm = _negligible_ohm(net, line.from_bus.to_numpy()[rated], rated_ka)
    per_km = ohm * numbers(line, "parallel")[rated] / (np.sqrt(2) * km)
    for column in line.columns.intersection(_IMPEDANCES).append(pd.Index(["length_km"])):
        values = numbers(line, column)
        values[rated] = km if column == "length_km" else per_km
        line[column] = values
    note(
        "zero_impedance_line",
        f"line {some(line.index[rated])} has no length or no impedance, so pandapower would "
        "compute no current for it: a negligible impedance is added, so that its rating holds",
        routine=True,
    )


def _fuse(net: pandapowerNet, zero: Bools) -> None:
    """Replace each of these lines by a bus-bus switch, closed if the line was conducting."""
    lines = net.line[zero]
    on_lines = (net.switch.et == "l") & net.switch.element.isin(lines.index)
    opened = net.switch.element[on_lines & ~net.switch.closed]
    create_switches(
        net,
        lines.from_bus.to_numpy(),
        lines.to_bus.to_numpy(),
        et="b",
        closed=lines.in_service.to_numpy() & ~lines.index.isin(opened),
        name=[f"line {index}" for index in lines.index],
    )
    net["switch"] = net.switch.drop(on_lines.index[on_lines])
    net["line"] = net.line.drop(lines.index)
    note(
        "zero_impedance_line",
        f"line {some(lines.index)} has no length or no impedance, and no rating: "
        "it is treated as a bus-bus switch",
        caveat=f"no rating for line {some(lines.index, 3)}",
    )


def add_reactance(net: pandapowerNet) -> None:
    """Give purely resistive lines a trace of reactance: power flow's start divides by it."""
    line = net.line
    if (resistive := line.x_ohm_per_km == 0).any():
        line["x_ohm_per_km"] = line.x_ohm_per_km.mask(resistive, 1e-6 * line.r_ohm_per_km)
        note(
            "zero_reactance_line",
            f"line {some(line.index[resistive])} has no reactance: using a millionth of its "
            "resistance",
            routine=True,
        )


def separate_rated_switches(net: pandapowerNet) -> None:
    """Give a trace of impedance to each rated bus-bus switch, whose buses pandapower would fuse."""
    if "in_ka" not in net.switch:
        return
    rating = optional_numbers(net, "switch", "in_ka")
    refuse(net, "switch", rating < 0, "in_ka is negative")
    switch = net.switch
    switch["in_ka"] = np.where(np.isfinite(rating) & (rating > 0), rating, np.nan)
    fused = switch.closed & (switch.et == "b") & (switch.z_ohm <= 0) & switch.in_ka.notna()
    if fused.any():
        buses, rated_ka = switch.bus[fused].to_numpy(), switch.in_ka[fused].to_numpy()
        switch.loc[fused, "z_ohm"] = _negligible_ohm(net, buses, rated_ka)
        note(
            "rated_switch_impedance",
            f"switch {some(switch.index[fused])} has in_ka but no z_ohm, so pandapower would "
            "compute no current for it: a negligible z_ohm is added, so that in_ka can be checked",
            routine=True,
        )
