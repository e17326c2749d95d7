"""The loads, generators, PV systems and batteries of an OpenDSS circuit, as rows of a net."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from hadmm_pp.grid.opendss.commands import NAME
from hadmm_pp.grid.opendss.conductors import Conductors
from hadmm_pp.grid.opendss.engine import admittance, terminals
from hadmm_pp.grid.opendss.loads import EARTHED, ZIPV
from hadmm_pp.io.grids.caveats import attach_note
from hadmm_pp.io.grids.opendss.shapes import Shapes, generation_mva, shape_of
from hadmm_pp.io.grids.opendss.tables import Row, fill, states
from hadmm_pp.model.errors import InputError, some

_TABLES = {"load": "load", "generator": "sgen", "pvsystem": "sgen", "storage": "storage"}
_IN_DELTA = {frozenset({1, 2}): "a", frozenset({2, 3}): "b", frozenset({3, 1}): "c"}
_NO_ZIP = {f"const_{part}_{power}_percent": 0.0 for power in "pq" for part in "zi"}


class _Place(NamedTuple):
    """Where an element stands. `share` is the part of its ports that have supply."""

    columns: Row
    share: float
    port_kv: float
    rated_pu: float


class Customers:
    """Adds them to a net, numbered in the script's order. `dss` must be solved as a snapshot.

    Attributes:
        dispatched: The batteries that have a dispatch of their own, as names of controls.
    """

    def __init__(
        self, dss: Any, net: pandapowerNet, conductors: Conductors, shapes: Shapes
    ) -> None:
        self._dss, self._conductors, self._shapes = dss, conductors, shapes
        self._buses = dict(
            zip(net.bus[NAME], zip(net.bus.index, net.bus.vn_kv, strict=True), strict=True)
        )
        self.dispatched, self._partly_supplied, self._idling = list[str](), list[str](), list[Row]()
        self._generation = generation_mva(dss)
        rows: dict[str, dict[int, Row]] = defaultdict(dict)
        shares = {}
        for kind, name, index in self._in_order():
            place, table = self._place(), _TABLES[kind]
            row = {"name": name, NAME: f"{kind}.{name}", "scaling": 1.0, "in_service": True}
            if kind == "load":
                row |= self._load(name, index, place)
            elif kind == "storage":
                row |= self._battery(name, place)
            else:
                row |= self._generator(kind, name, place)
                shares[index] = place.share
            rows[table][index] = row | place.columns
        rows["load"] |= enumerate(self._idling, dss.Loads.Count())
        for table, by_index in rows.items():
            fill(net, table, list(by_index.values()), list(by_index))
        shapes.follow_sources(net)
        shapes.follow_generators(net, shares)
        for index, peak in shapes.peaks("sgen").items():
            if net.sgen.sn_mva[index] < 0:
                net.sgen.loc[index, "sn_mva"] = -max(peak, -net.sgen.sn_mva[index])
        net.sgen["sn_mva"] = net.sgen.sn_mva.abs()
        if self._partly_supplied:
            attach_note(
                net,
                "opendss_phases_unsupplied",
                f"{some(self._partly_supplied)} stands on a phase that has no supply at its bus: "
                "as in OpenDSS, it has no power there",
                caveat=f"{some(self._partly_supplied, 3)} on a phase without supply",
            )

    def _in_order(self) -> Iterator[tuple[str, str, int]]:
        """Make each enabled one the active element, and give its class, name and index."""
        counts = dict.fromkeys(_TABLES.values(), 0)
        for element in self._dss.Circuit.AllElementNames():
            kind, _, name = element.lower().partition(".")
            if table := _TABLES.get(kind):
                self._dss.Circuit.SetActiveElement(element)
                if self._dss.CktElement.Enabled():
                    yield kind, name, counts[table]
                counts[table] += 1

    def _number(self, name: str) -> float:
        return float(self._dss.Properties.Value(name))

    def _place(self) -> _Place:
        dss, conductors = self._dss, self._conductors
        ((bus,), (nodes,)), count = terminals(dss), dss.CktElement.NumPhases()
        delta = dss.Properties.Value("conn").lower() in ("delta", "ll")
        node, (index, vn_kv) = conductors.node_of.get(bus), self._buses[bus]
        live = (
            {1, 2, 3}
            if node is None
            else {k + 1 for k in range(3) if conductors.has_phase[node, k]}
        )
        neutral = max(*nodes, 3) if node is None else conductors.neutral[node]
        ports: dict[str, str] = {}
        for k in range(count):
            pair = {nodes[k], nodes[(k + 1) % len(nodes)] if delta else nodes[-1]}
            phases, (other, *_) = pair & live, (*(pair - live), None)
            if len(phases) == 2:
                ports[_IN_DELTA[frozenset(pair)]] = "delta"
            elif phases and other in (0, neutral):
                ports["abc"[phases.pop() - 1]] = (
                    EARTHED if other != neutral and node is not None else "wye"
                )
            elif phases and (other or 0) > 3:
                raise InputError(
                    f"{dss.CktElement.Name()} returns to node {other} of bus {bus}, which is "
                    "neither earth nor its neutral conductor: connect that node, or use node 0"
                )
        if len(kinds := set(ports.values())) > 1:
            raise InputError(f"{dss.CktElement.Name()} is neither in wye nor in delta: split it")
        if len(ports) < count:
            self._partly_supplied.append(dss.CktElement.Name())
        kind, port_kv = kinds.pop() if kinds else "wye", self._number("kv")
        port_kv /= np.sqrt(3) if count in (2, 3) and not delta else 1.0
        columns = {
            "bus": index,
            "phase": "".join(sorted(ports)) if 0 < len(ports) < 3 else None,
            "type": kind,
            "in_service": bool(ports) and not dss.CktElement.IsOpen(1, 0),
        }
        rated_pu = port_kv / vn_kv * (1.0 if kind == "delta" else np.sqrt(3))
        return _Place(columns, len(ports) / count, port_kv, rated_pu)

    def _load(self, name: str, index: int, place: _Place) -> Row:
        dss, load = self._dss, self._dss.Loads
        # Its admittance is that of its power at its rated voltage, with growth and `loadmult`.
        siemens, count = admittance(dss), dss.CktElement.NumPhases()
        shape, vlowpu = shape_of(dss, self._shapes.mode), self._number("vlowpu")
        load.Name(name)
        port = -siemens[0, 1 if load.IsDelta() else -1]
        mva, model = (
            complex(np.round(count * port.conjugate() * place.port_kv**2, 12)),
            load.Model(),
        )
        if fixed_q := model in (6, 7):
            mva = complex(mva.real, load.kvar() / 1e3)
        if shape and load.Status() != 1:
            self._shapes.follow_load(index, shape, mva, place.share, with_q=not fixed_q)
        row = {"p_mw": place.share * mva.real, "q_mvar": place.share * mva.imag, "model": model}
        row |= {"rated_pu": place.rated_pu, "vlowpu": vlowpu}
        row |= {"vminpu": load.Vminpu(), "vmaxpu": load.Vmaxpu()} | _NO_ZIP
        if model == 4:
            row |= {"cvrwatts": load.CVRwatts(), "cvrvars": load.CVRvars()}
        return row | (dict(zip(ZIPV, load.ZipV(), strict=False)) if model == 8 else {})

    def _generator(self, kind: str, name: str, place: _Place) -> Row:
        dss, mva = self._dss, place.share * self._generation[f"{kind}.{name}"]
        if (model := int(self._number("model"))) == 3:
            raise InputError(f"{kind}.{name} holds its voltage, which is not modelled: use model=1")
        sn_mva = place.share * self._number("kva") / 1e3
        if kind == "generator" and not (states(dss, "kva") or states(dss, "mva")):
            sn_mva = -max(sn_mva, abs(mva))  # OpenDSS derives it from kW, and a shape may exceed it
        return {
            "p_mw": mva.real,
            "q_mvar": mva.imag,
            "sn_mva": sn_mva,
            "technology": "PV" if kind == "pvsystem" else None,
            "controllable": False,
            "current_source": True,
            "model": 2 if model == 2 else 1,
            "conn": dss.Properties.Value("conn").lower(),
            "rated_pu": place.rated_pu,
            "vminpu": self._number("vminpu"),
            "vmaxpu": self._number("vmaxpu"),
        }

    def _battery(self, name: str, place: _Place) -> Row:
        dss, number = self._dss, self._number
        triggers = number("chargetrigger") or number("dischargetrigger")
        if triggers or dss.Properties.Value("dispmode").lower() == "follow":
            self.dispatched.append(f"the dispatch of storage.{name}")
        if number("%idlingkw") and states(dss, "%idlingkw"):
            p_mw = place.share * number("%idlingkw") * number("kwrated") / 1e5
            losses = {"name": f"idling of {name}", "p_mw": p_mw, "q_mvar": 0.0, "scaling": 1.0}
            self._idling.append(losses | _NO_ZIP | place.columns)
        else:
            dss.Properties.Value("%idlingkw", "0")
        p_mw = place.share * min(number("kwrated"), number("kva")) / 1e3
        e_mwh = number("kwhrated") / 1e3
        row = {
            "p_mw": 0.0,
            "q_mvar": 0.0,
            "min_p_mw": -p_mw,
            "max_p_mw": p_mw,
            "sn_mva": place.share * number("kva") / 1e3,
            "max_e_mwh": e_mwh,
            "min_e_mwh": e_mwh * number("%reserve") / 100,
            "soc_percent": number("%stored"),
            "efficiency_percent": np.sqrt(number("%effcharge") * number("%effdischarge")),
            "controllable": True,
        }
        dss(f'edit "storage.{name}" dispmode=external state=idling kvar=0')
        return row
