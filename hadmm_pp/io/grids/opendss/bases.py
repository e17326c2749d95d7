"""The voltage bases of a feeder's buses, where its script leaves them open."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hadmm_pp.grid.opendss.engine import phasors, terminals


def buses_of(dss: Any) -> Iterator[Any]:
    """Make each bus the active one."""
    for number in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(number)
        yield dss.Bus


def complete_bases(dss: Any, *, stated: bool) -> list[float]:
    """Give each bus that lacks one a base. Returns the levels, unless the script has `stated` any.

    OpenDSS goes by a bus's first node, which may be a neutral or a phase without supply. The bases
    that it so chose, and those that it lacks, are taken from the node with the highest voltage.
    """
    given = {bus.Name(): bus.kVBase() for bus in buses_of(dss)}
    if not stated:
        dss.Settings.VoltageBases(_levels(dss))
    dss("calcvoltagebases")
    levels, chosen = np.array(dss.Settings.VoltageBases()) / np.sqrt(3), []
    node_kv = abs(phasors(dss.Circuit.AllBusVolts())) / 1e3
    first = 0
    for bus in buses_of(dss):
        name, calculated, kv = bus.Name(), bus.kVBase(), node_kv[first : first + bus.NumNodes()]
        first, base = first + len(kv), given[name] or calculated
        if base == calculated and kv.min() < kv.max() / 4 and not 0.5 < kv.max() / base < 2:
            base = levels[abs(np.log(levels / kv.max())).argmin()]
        if base != calculated:
            dss(f'setkvbase bus="{name}" kvln={base}')
        chosen += [round(base * np.sqrt(3), 6)] * (not given[name])
    return [] if stated else sorted(set(chosen))


def _levels(dss: Any) -> list[float]:
    """The rated voltages of the sources and windings, between phases."""
    levels = {source.BasekV() * (3**0.5 if source.Phases() == 1 else 1) for source in dss.Vsources}
    for transformer in dss.Transformers:
        for winding, nodes in enumerate(terminals(dss)[1], 1):
            transformer.Wdg(winding)
            to_neutral = len(nodes) == 2 and not {*nodes} <= {1, 2, 3}
            kv = transformer.kV() * (3**0.5 if to_neutral else 1)
            if not (to_neutral and any(abs(kv / level - 1) < 0.01 for level in levels)):
                levels.add(round(kv, 3))
    # Windings of 410 to 433 V feed grids of 400 V.
    return sorted({0.4 if 0.39 < kv < 0.435 else kv for kv in levels})
