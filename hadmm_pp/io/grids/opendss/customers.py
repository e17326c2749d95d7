"""The loads, generators, PV systems and batteries of an OpenDSS circuit, with their shapes."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from hadmm_pp.io.grids.opendss.feeder import Feeder, elements
from hadmm_pp.io.grids.opendss.simulation import Shape, Simulation
from hadmm_pp.io.tabular.dates import DEFAULT_DAY
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

_DELTA_PHASE = {frozenset({1, 2}): "a", frozenset({2, 3}): "b", frozenset({3, 1}): "c"}
_LONGEST_FROM_DEFAULT_DAY_H = 24 * 31
_TABLES = {"load": "load", "generator": "sgen", "pvsystem": "sgen"}
_SIGNS = {"load": 1, "sgen": -1}


@dataclass(frozen=True)
class Customers:
    """The power of a net's loads and generators over time, in MVA and in their table's sign.

    Attributes:
        of_element: By OpenDSS's full name, for those that follow a shape.
        of_row: The same by table and index in the net.
    """

    net: pp.pandapowerNet
    of_element: dict[str, np.ndarray]
    of_row: dict[str, dict[int, np.ndarray]]

    def extreme_steps(self) -> list[int]:
        """Those of the most and the least P and Q, in all and on each phase."""
        totals: dict[object, np.ndarray] = defaultdict(lambda: np.zeros(1, complex))
        for table, curves in self.of_row.items():
            phases = self.net[table].reindex(columns=["phase"]).phase.astype(str)
            for index, mva in curves.items():
                for group in ("all", phases[index]):
                    totals[group] = totals[group] + _SIGNS[table] * mva
        parts = [part for mva in totals.values() for part in (mva.real, mva.imag)]
        return sorted({int(f(part)) for part in parts for f in (np.argmin, np.argmax)}) or [0]

    def cells(self, steps: list[int]) -> dict[tuple[str, str], np.ndarray]:
        """The cells of a `NetSeries` over these steps."""
        cells: dict[tuple[str, str], np.ndarray] = {}
        for table, curves in self.of_row.items():
            stated = (self.net[table].p_mw + 1j * self.net[table].q_mvar).to_numpy()
            mva = np.repeat(stated[:, None], len(steps), axis=1)
            mva[list(curves)] = [curve[steps] for curve in curves.values()]
            cells |= {(table, "p_mw"): mva.real.copy(), (table, "q_mvar"): mva.imag.copy()}
        return cells

    def check_power(self, feeder: Feeder, step: int) -> None:
        """Refuse a shape that OpenDSS, which has just solved this step, applies in another way."""
        for name, curve in self.of_element.items():
            feeder.dss.Circuit.SetActiveElement(name)
            power = _power(feeder, name)
            is_close = np.isclose(power, curve[step], rtol=1e-3, atol=1e-6)
            if not (is_close or name.startswith("pvsystem")):  # its curve is OpenDSS's own
                raise InputError(
                    f"{name} has {1e3 * power:.4g} kVA in OpenDSS at step {step + 1}, but "
                    f"{1e3 * curve[step]:.4g} by its shape: give its power by a shape alone"
                )


def add_customers(feeder: Feeder, simulation: Simulation) -> Customers:
    rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
    curves, shares = {}, {}
    for kind, table in _TABLES.items():
        for name in elements(feeder.dss, kind):
            element = f"{kind}.{name}"
            if kind == "generator" and simulation.models[element] == 3:
                feeder.refuse("a generator that holds its voltage")
            places, power = _places(feeder), _power(feeder, element)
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
            columns = {name: column.to_numpy() for name, column in pd.DataFrame(records).items()}
            creators[table](feeder.net, **columns)
    if not feeder.refused:
        _follow_inverters(feeder, simulation, curves)
    of_row: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for (table, index), (element, share) in shares.items():
        if element in curves:
            of_row[table][index] = share * curves[element]
    if of_row:
        _add_profiles(feeder.net, of_row, simulation)
    return Customers(feeder.net, curves, of_row)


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
    return [{"buses": bus, "phase": own, "type": "delta" if delta else "wye"} for own in phases]


def _power(feeder: Feeder, name: str) -> complex:
    """The active element's solved power in MVA, which includes the circuit's multipliers."""
    kva = np.asarray(feeder.dss.CktElement.Powers(), float).view(complex).sum()
    return complex(np.round(_SIGNS[_TABLES[name.partition(".")[0]]] * kva / 1e3, 10))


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
    net: pp.pandapowerNet, curves: dict[str, dict[int, np.ndarray]], simulation: Simulation
) -> None:
    """As `ConstControl`."""
    count, hours = simulation.steps, simulation.hours
    check_shape("the load shapes", count, 2 * sum(map(len, curves.values())))
    is_short = count * hours <= _LONGEST_FROM_DEFAULT_DAY_H
    start = DEFAULT_DAY if is_short else DEFAULT_DAY.replace(month=1, day=1)
    time = pd.date_range(start, periods=count, freq=pd.Timedelta(hours=hours).round("s"))
    for table, of_row in curves.items():
        mva = np.column_stack(list(of_row.values()))
        for column, values in (("p_mw", mva.real), ("q_mvar", mva.imag)):
            data = DFData(pd.DataFrame(values, time, list(of_row)))
            ConstControl(net, table, column, list(of_row), list(of_row), data)
    note(
        "opendss_shapes",
        f"the load shapes have no date: they are {count} steps of {60 * hours:g} min from {start}",
    )
