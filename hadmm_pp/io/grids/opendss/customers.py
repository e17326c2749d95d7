"""The loads, generators, PV systems and batteries of an OpenDSS circuit, with their shapes."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from hadmm_pp.io.grids.opendss.feeder import Feeder
from hadmm_pp.io.tabular.dates import DEFAULT_DAY
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.model.notes import note

_DELTA_PHASE = {frozenset({1, 2}): "a", frozenset({2, 3}): "b", frozenset({3, 1}): "c"}
_LONGEST_FROM_DEFAULT_DAY_H = 24 * 31


class _Shape(NamedTuple):
    """Multipliers, or with `actual` kW and kvar, for steps of `hours` that repeat."""

    p: np.ndarray
    q: np.ndarray | None
    hours: float
    actual: bool


def hold_constant_power(dss: Any) -> None:
    """Give OpenDSS the load model of `runpp_3ph`, and idle batteries, so that the two compare."""
    if any(load.Model() != 1 or load.Vminpu() > 0.85 or load.Vmaxpu() < 1.15 for load in dss.Loads):
        note(
            "opendss_constant_power",
            "loads draw constant power at any voltage, whatever their model, vminpu and vmaxpu say",
        )
    dss("batchedit load..* model=1 vminpu=0 vlowpu=0 vmaxpu=100")
    for kind in ("generator", "pvsystem"):
        dss(f"batchedit {kind}..* vminpu=0 vmaxpu=100")
    dss("batchedit storage..* state=idling %idlingkw=0 kvar=0")


def add_customers(feeder: Feeder) -> None:
    rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
    curves: dict[str, dict[int, tuple[np.ndarray, float]]] = defaultdict(dict)
    for kind, table in (("load", "load"), ("generator", "sgen"), ("pvsystem", "sgen")):
        for name in feeder.each(kind):
            if kind == "generator" and feeder.value("model") == "3":
                feeder.refuse("a generator that holds its voltage")
            places, power = _places(feeder), _power(feeder, 1 if table == "load" else -1)
            rating = {} if table == "load" else {"sn_mva": feeder.number("kva") / 1e3}
            curve = _curve(feeder, kind, power)
            for place in places:
                share = 1 / len(places)
                if curve is not None:
                    curves[table][len(rows[table])] = share * curve[0], curve[1]
                sizes = {"p_mw": power.real, "q_mvar": power.imag} | rating
                rows[table].append(
                    place | {"name": name} | {k: share * v for k, v in sizes.items()}
                )
    for name in feeder.each("storage"):
        places = _places(feeder)
        rows["storage"] += [
            place | _battery(feeder, 1 / len(places)) | {"name": name} for place in places
        ]
    creators = {"load": pp.create_loads, "sgen": pp.create_sgens, "storage": pp.create_storages}
    for table, own in rows.items():
        if own:
            columns = {name: column.to_numpy() for name, column in pd.DataFrame(own).items()}
            creators[table](feeder.net, **columns)
    if curves:
        _add_profiles(feeder.net, curves)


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


def _power(feeder: Feeder, sign: int) -> complex:
    """The active element's solved power in MVA, which includes the circuit's multipliers."""
    kva = np.asarray(feeder.dss.CktElement.Powers(), float).view(complex).sum()
    return complex(np.round(sign * kva / 1e3, 10))


def _battery(feeder: Feeder, share: float) -> dict[str, Any]:
    p_mw, e_mwh = (share * feeder.number(name) / 1e3 for name in ("kwrated", "kwhrated"))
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


def _curve(feeder: Feeder, kind: str, power: complex) -> tuple[np.ndarray, float] | None:
    """The active element's power in MVA at each step of its shape, and the hours of a step."""
    name = feeder.value("yearly") or feeder.value("daily")
    if not name or (kind != "pvsystem" and feeder.value("status").lower() == "fixed"):
        return None
    sun, most = 1.0, np.inf
    if kind == "pvsystem":  # the inverter clips what the panels give
        sun, most = feeder.number("pmpp") * feeder.number("irradiance"), feeder.number("kva")
    shape = _shape(feeder.dss.LoadShape, name)
    if kind == "pvsystem":
        return power * np.minimum(sun * shape.p, most) / (min(sun, most) or 1), shape.hours
    if not shape.actual:
        q = shape.p if shape.q is None else shape.q
        return power.real * shape.p + 1j * power.imag * q, shape.hours
    q = shape.p * power.imag / (power.real or 1) if shape.q is None else shape.q
    return (shape.p + 1j * q) / 1e3, shape.hours


def _shape(shapes: Any, name: str) -> _Shape:
    shapes.Name(name)
    p, q, hours = np.array(shapes.PMult()), np.array(shapes.QMult()), shapes.HrInterval()
    if not hours:  # points at given hours, between which OpenDSS interpolates
        times, hours = np.array(shapes.TimeArray()), 0.25
        ends = np.arange(hours, times[-1] + hours / 2, hours)
        p, q = np.interp(ends, times, p), np.interp(ends, times, q) if len(q) == len(times) else q
    return _Shape(p, q if len(q) == len(p) and q.any() else None, hours, shapes.UseActual())


def _add_profiles(
    net: pp.pandapowerNet, curves: dict[str, dict[int, tuple[np.ndarray, float]]]
) -> None:
    """As `ConstControl`, on the shortest step and over the longest shape. Shorter ones repeat."""
    every = [curve for own in curves.values() for curve in own.values()]
    hours, span = min(step for _, step in every), max(len(mva) * step for mva, step in every)
    count = round(span / hours)
    check_shape("the load shapes", count, 2 * len(every))
    start = (
        DEFAULT_DAY if span <= _LONGEST_FROM_DEFAULT_DAY_H else DEFAULT_DAY.replace(month=1, day=1)
    )
    time = pd.date_range(start, periods=count, freq=pd.Timedelta(hours=hours).round("s"))
    middles = hours * (np.arange(count) + 0.5)
    for table, own in curves.items():
        mva = np.column_stack(
            [each[(middles // step).astype(int) % len(each)] for each, step in own.values()]
        )
        for column, values in (("p_mw", mva.real), ("q_mvar", mva.imag)):
            data = DFData(pd.DataFrame(values, time, list(own)))
            ConstControl(net, table, column, list(own), list(own), data)
    note(
        "opendss_shapes",
        f"the load shapes have no date: they are {count} steps of {60 * hours:g} min from {start}",
    )
