"""The loads, generators, PV systems and batteries of an OpenDSS circuit, with their shapes."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from hadmm_pp.io.grids.opendss.feeder import Feeder, elements
from hadmm_pp.io.grids.opendss.simulation import Shape, Simulation
from hadmm_pp.io.tabular.dates import DEFAULT_DAY
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.model.notes import note

_DELTA_PHASE = {frozenset({1, 2}): "a", frozenset({2, 3}): "b", frozenset({3, 1}): "c"}
_LONGEST_FROM_DEFAULT_DAY_H = 24 * 31
_TABLES = {"load": "load", "generator": "sgen", "pvsystem": "sgen"}


class Customers(NamedTuple):
    """The MVA at each step of the loads and generators that follow a shape, in their table's sign.

    Attributes:
        of_element: By OpenDSS's full name.
        of_row: The same by table and index in the net.
    """

    of_element: dict[str, np.ndarray]
    of_row: dict[tuple[str, int], np.ndarray]


def add_customers(feeder: Feeder, simulation: Simulation) -> Customers:
    rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
    curves, shares = {}, {}
    for kind, table in _TABLES.items():
        for name in elements(feeder.dss, kind):
            element = f"{kind}.{name}"
            if kind == "generator" and simulation.models[element] == 3:
                feeder.refuse("a generator that holds its voltage")
            places, power = _places(feeder), solved_power(feeder, element)
            if element in simulation.shapes:
                curves[element] = _curve(simulation.shapes[element], power)
            sizes = {"p_mw": power.real, "q_mvar": power.imag}
            labels: dict[str, Any] = {"name": name}
            if table == "sgen":
                sizes["sn_mva"] = feeder.number("kva") / 1e3
                labels["technology"] = "PV" if kind == "pvsystem" else None
            if kind == "generator" and not (feeder.states("kva") or feeder.states("mva")):
                # OpenDSS derives it from kW, and lets a shape exceed it.
                sizes["sn_mva"] = np.abs([sizes["sn_mva"], power, *curves.get(element, ())]).max()
            for place in places:
                share = 1 / len(places)
                shares[table, len(rows[table])] = element, share
                rows[table].append(place | labels | {k: share * v for k, v in sizes.items()})
    for name in elements(feeder.dss, "storage"):
        places = _places(feeder)
        rows["storage"] += [
            place | _battery(feeder, 1 / len(places)) | {"name": name} for place in places
        ]
    creators = {"load": pp.create_loads, "sgen": pp.create_sgens, "storage": pp.create_storages}
    for table, records in rows.items():
        if records:
            creators[table](feeder.net, **pd.DataFrame(records).to_dict("list"))
    if not feeder.refused:
        _follow_inverters(feeder, simulation, curves)
    of_row = {row: share * curves[name] for row, (name, share) in shares.items() if name in curves}
    if of_row:
        _add_profiles(feeder.net, of_row, simulation)
    return Customers(curves, of_row)


def _places(feeder: Feeder) -> list[dict[str, Any]]:
    """The active element's bus, phase and connection. One on two phases is split in two."""
    (bus, nodes), count = feeder.terminals()[0], feeder.dss.CktElement.NumPhases()
    live = [node for node in nodes if node in (1, 2, 3)]
    delta = len(live) > count or (count == 3 and feeder.value("conn").lower() in ("delta", "ll"))
    phases: list[str | None] = []
    if count == 3 and sorted(live) == [1, 2, 3]:
        phases = [None]
    elif count == 1 and delta and frozenset(live) in _DELTA_PHASE:
        phases = [_DELTA_PHASE[frozenset(live)]]
    elif len(live) == count < 3:
        phases = ["abc"[node - 1] for node in live]
    else:
        feeder.refuse("its connection is neither wye nor delta")
    return [{"buses": bus, "phase": phase, "type": "delta" if delta else "wye"} for phase in phases]


def solved_power(feeder: Feeder, name: str) -> complex:
    """The active element's solved power in MVA, which includes the circuit's multipliers."""
    kva = np.asarray(feeder.dss.CktElement.Powers(), float).view(complex).sum()
    return complex(np.round((kva if name.startswith("load.") else -kva) / 1e3, 10))


def _battery(feeder: Feeder, share: float) -> dict[str, Any]:
    triggers = feeder.number("chargetrigger") or feeder.number("dischargetrigger")
    if triggers or feeder.value("dispmode").lower() == "follow":
        feeder.controls.append(f"the dispatch of {feeder.dss.CktElement.Name().lower()}")
    p_mw = share * min(feeder.number("kwrated"), feeder.number("kva")) / 1e3
    e_mwh = share * feeder.number("kwhrated") / 1e3
    efficiency = np.sqrt(feeder.number("%effcharge") * feeder.number("%effdischarge"))
    return {
        "p_mw": 0.0,
        "min_p_mw": -p_mw,
        "max_p_mw": p_mw,
        "sn_mva": share * feeder.number("kva") / 1e3,
        "max_e_mwh": e_mwh,
        "min_e_mwh": e_mwh * feeder.number("%reserve") / 100,
        "soc_percent": feeder.number("%stored"),
        "efficiency_percent": efficiency,
        "controllable": True,
    }


def _curve(shape: Shape, power: complex) -> np.ndarray:
    """The MVA at each step of an element that has this `power` without its shape."""
    if not shape.actual:
        return power.real * shape.p + 1j * power.imag * (shape.p if shape.q is None else shape.q)
    q = shape.p * power.imag / (power.real or 1) if shape.q is None else shape.q
    return (shape.p + 1j * q) / 1e3


def _follow_inverters(
    feeder: Feeder, simulation: Simulation, curves: dict[str, np.ndarray]
) -> None:
    """A PV system is not linear in its shape, so take its power from OpenDSS at each step."""
    if any(name.startswith("pvsystem") for name in curves):
        for step in simulation.solved(range(simulation.steps)):
            for system in feeder.dss.PVsystems:
                if (name := f"pvsystem.{system.Name()}") in curves:
                    curves[name][step] = complex(system.kW(), system.kvar()) / 1e3


def _add_profiles(
    net: pp.pandapowerNet, of_row: dict[tuple[str, int], np.ndarray], simulation: Simulation
) -> None:
    """Give the net a `ConstControl` for each column of power that follows a shape."""
    count, hours = simulation.steps, simulation.hours
    check_shape("the load shapes", count, 2 * len(of_row))
    is_short = count * hours <= _LONGEST_FROM_DEFAULT_DAY_H
    start = DEFAULT_DAY if is_short else DEFAULT_DAY.replace(month=1, day=1)
    time = pd.date_range(start, periods=count, freq=pd.Timedelta(hours=hours).round("s"))
    mva = pd.DataFrame(of_row, time)
    for table in mva.columns.unique(0):
        index, values = mva[table].columns.tolist(), mva[table].to_numpy()
        for column, part in (("p_mw", values.real), ("q_mvar", values.imag)):
            ConstControl(net, table, column, index, index, DFData(pd.DataFrame(part, time, index)))
    note(
        "opendss_shapes",
        f"the load shapes have no date: they are {count} steps of {60 * hours:g} min from {start}",
    )
