"""The buses, source, lines, transformers and capacitors of a solved OpenDSS circuit."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.clean.limits import UNRATED
from hadmm_pp.model.errors import InputError, some

_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
_STIFF_MVA, _OPEN_PERCENT = 1e9, 1e9
_SOURCE_KA = 1e4  # never reached, yet a rating: a source's impedance is no branch left unchecked
_PHASES = (1, 2, 3)
_LEAST_PU = 1e-7  # of a line's impedance: below it, rounding keeps power flow from converging


def elements(dss: Any, kind: str) -> Iterator[str]:
    """Make each enabled element of a class the active one, and give its name."""
    dss.Basic.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            yield name


def listed(names_by_cause: dict[str, list[str]]) -> str:
    return "; ".join(f"{some(names)} ({cause})" for cause, names in names_by_cause.items())


class Feeder:
    """Converts the circuit in `dss` to `net`. `buses` gives the index of each bus by its name.

    Attributes:
        refused: The names of elements that pandapower cannot hold, by cause.
        approximated: Likewise those that it holds only roughly.
        controls: The controls that are built into elements.
    """

    def __init__(self, dss: Any) -> None:
        self.dss = dss
        self.refused: dict[str, list[str]] = defaultdict(list)
        self.approximated: dict[str, list[str]] = defaultdict(list)
        self.controls: list[str] = []
        # `runpp_3ph` stops at a mismatch that is fixed in per unit, so a small base is more exact.
        self.net = pp.create_empty_network(dss.Circuit.Name(), dss.Solution.Frequency(), 0.1)
        self.buses = self._add_buses()
        if lines := [*self._source(), *self._series("line"), *self._series("reactor")]:
            pp.create_lines_from_parameters(self.net, **pd.DataFrame(lines).to_dict("list"))
        for _ in elements(self.dss, "transformer"):
            self._add_transformer()
        for _ in elements(self.dss, "capacitor"):
            self._add_capacitor()

    def value(self, name: str) -> str:
        """A property of the active element."""
        return str(self.dss.Properties.Value(name))

    def number(self, name: str) -> float:
        return float(self.value(name))

    def states(self, name: str) -> bool:
        """Whether the script gives the active element this property."""
        return name in map(str.lower, json.loads(self.dss.Element.ToJSON()))

    def _check_rated_kv(self, bus: int, kv: float) -> None:
        name, vn_kv = self.net.bus.name[bus], self.net.bus.vn_kv[bus]
        if not 0.8 * vn_kv <= kv <= 1.25 * vn_kv:
            raise InputError(
                f"{self.dss.CktElement.Name()} has {kv:.4g} kV at bus {name}, whose base is "
                f"{vn_kv:.4g} kV: check the source's basekv, the windings and the voltagebases"
            )

    def terminals(self) -> list[tuple[int, list[int]]]:
        """The bus and the nodes at each terminal of the active element."""
        element = self.dss.CktElement
        nodes = np.reshape(element.NodeOrder(), (element.NumTerminals(), -1)).tolist()
        buses = [self.buses[name.partition(".")[0].lower()] for name in element.BusNames()]
        return list(zip(buses, nodes, strict=True))

    def is_closed(self) -> bool:
        element = self.dss.CktElement
        return not any(element.IsOpen(end + 1, 0) for end in range(element.NumTerminals()))

    def refuse(self, cause: str) -> None:
        self.refused[cause].append(self.dss.CktElement.Name())

    def approximate(self, cause: str) -> None:
        self.approximated[cause].append(self.dss.CktElement.Name())

    def _add_buses(self) -> dict[str, int]:
        names, vn_kv, places = self.dss.Circuit.AllBusNames(), [], []
        for name in names:
            self.dss.Circuit.SetActiveBus(name)
            bus = self.dss.Bus
            vn_kv.append(round(bus.kVBase() * np.sqrt(3), 9))
            point = f'{{"coordinates": [{bus.X()}, {bus.Y()}], "type": "Point"}}'
            places.append(point if bus.Coorddefined() else None)
        index = pp.create_buses(self.net, len(names), vn_kv, name=names)
        self.net.bus["geo"] = pd.Series(places, index, object)
        return dict(zip(names, index.tolist(), strict=True))

    def _admittance(self) -> np.ndarray:
        flat = np.asarray(self.dss.CktElement.YPrim(), float).view(complex)
        return flat.reshape(2 * [round(np.sqrt(len(flat)))])

    def _source(self) -> Iterator[dict[str, Any]]:
        """pandapower's slack is ideal, so the source's impedance is a line from a further bus."""
        for name in elements(self.dss, "vsource"):
            (bus, nodes), (_, behind) = self.terminals()
            if nodes != [1, 2, 3] or any(behind):
                self.refuse("a source that is not three-phase to earth")
                continue
            if any(self.value(shape) for shape in ("daily", "yearly", "duty")):
                self.refuse("a source that follows a shape")
            self._check_rated_kv(bus, self.number("basekv"))
            vn_kv = self.net.bus.vn_kv[bus]
            ideal = pp.create_bus(self.net, vn_kv, f"{name} (ideal)")
            self.net.bus.loc[ideal, "geo"] = self.net.bus.geo[bus]
            pp.create_ext_grid(
                self.net,
                ideal,
                self.number("pu") * self.number("basekv") / vn_kv,
                self.number("angle"),
                name,
                s_sc_max_mva=_STIFF_MVA,
                rx_max=0.1,
                x0x_max=1.0,
                r0x0_max=0.1,
            )
            impedance = np.linalg.inv(self._admittance()[:3, :3])
            yield self._line(ideal, bus, impedance, 0 * impedance, 1.0, _SOURCE_KA)

    def _series(self, kind: str) -> Iterator[dict[str, Any]]:
        """A line for each element, from its admittance matrix, however its impedance was given."""
        for name in elements(self.dss, kind):
            (start, nodes), (end, far_nodes) = self.terminals()
            phases = [place for place, node in enumerate(nodes) if node in _PHASES]
            if not {*nodes, *far_nodes} & {*_PHASES}:
                self.approximate("a neutral or its earthing, taken as solid")
                continue
            if start == end or not phases or any(nodes[i] != far_nodes[i] for i in phases):
                self.refuse("it does not join the same phases of two buses")
                continue
            if len(phases) < len(nodes):
                self.approximate("a neutral conductor, taken as earthed at both ends")
            if len(phases) == 2:
                self.approximate("two phases, given a third")
            if not (closed := self.is_closed()):
                element = self.dss.CktElement
                if not any(all(element.IsOpen(t, i + 1) for i in phases) for t in (1, 2)):
                    self.refuse("open on some phases only")
                    continue
            length_km, max_i_ka = 1.0, self.number("normamps") / 1e3
            if kind == "reactor" and not self.states("normamps"):
                max_i_ka = UNRATED
            if kind == "line":
                self.dss.Lines.Name(name)
                length_km = self.dss.Lines.Length() * _KM.get(self.dss.Lines.Units(), 1.0)
            whole = self._admittance()
            if not closed:  # it carries nothing, so any admittance that can be inverted will do
                whole = np.kron([[1, -1], [-1, 1]], np.eye(len(nodes))) / (1 + 1j)
            # Leaving out a neutral's rows and columns sets its voltage to zero: Kron's reduction.
            series = -whole[phases][:, np.add(phases, len(nodes))]
            shunt = 2 * (whole[phases][:, phases] - series)
            yield self._line(start, end, np.linalg.inv(series), shunt, length_km, max_i_ka)

    def _line(
        self, start: int, end: int, ohm: np.ndarray, shunt: np.ndarray, km: float, max_i_ka: float
    ) -> dict[str, Any]:
        """A row of `net.line`. Missing phases are added, which is exact as they carry nothing."""
        least_ohm = _LEAST_PU * self.net.bus.vn_kv[start] ** 2 / self.net.sn_mva
        ohm = ohm * max(least_ohm / abs(_sequences(ohm)[0]), 1.0)
        (z1, z0), (y1, y0) = _sequences(ohm), _sequences(shunt)
        transposed = z1 * np.eye(len(ohm)) + (z0 - z1) / 3
        if np.abs(ohm - transposed).max() > 1e-3 * abs(z1):
            self.approximate("phases that are not alike, averaged")
        nanofarad = 1e9 / (2 * np.pi * self.net.f_hz * km)
        return {
            "from_buses": start,
            "to_buses": end,
            "length_km": km,
            "r_ohm_per_km": z1.real / km,
            "x_ohm_per_km": z1.imag / km,
            "c_nf_per_km": max(round(y1.imag * nanofarad, 3), 0.0),
            "r0_ohm_per_km": z0.real / km,
            "x0_ohm_per_km": z0.imag / km,
            "c0_nf_per_km": max(round(y0.imag * nanofarad, 3), 0.0),
            "max_i_ka": max_i_ka,
            "name": self.dss.CktElement.Name().partition(".")[2],
            "in_service": self.is_closed(),
        }

    def _add_transformer(self) -> None:
        element, transformer = self.dss.CktElement, self.dss.Transformers
        name, ends = element.Name().partition(".")[2], self.terminals()
        if len(ends) != 2 or any(nodes[:3] != [1, 2, 3] for _, nodes in ends):
            self.refuse("a transformer that is not three-phase with two windings")
            return
        leads = self.value("leadlag").lower() in ("lead", "euro")
        noload, magnetising = self.number("%noloadloss"), self.number("%imag")
        rating_kva, is_rated = self.number("normhkva"), self.states("normhkva")
        transformer.Name(name)
        transformer.Wdg(1)
        sn_mva, resistance, windings = transformer.kVA() / 1e3, 0.0, []
        for number, (bus, nodes) in enumerate(ends, 1):
            transformer.Wdg(number)
            windings.append((transformer.kV() * transformer.Tap(), bus, transformer.IsDelta()))
            resistance += transformer.R()
            if not transformer.IsDelta() and nodes[3]:
                self.approximate("a star point, taken as solidly earthed")
        windings.sort(key=lambda winding: -winding[0])
        (hv_kv, hv_bus, hv_delta), (lv_kv, lv_bus, lv_delta) = windings
        if lv_delta:
            self.refuse("a transformer with a delta on its lower voltage")
            return
        if self.is_closed() and self._is_supplied(hv_bus):
            self._check_rated_kv(hv_bus, hv_kv)
            self._check_rated_kv(lv_bus, lv_kv)
        share = rating_kva / 1e3 / sn_mva  # OpenDSS's default is 1.1, and an xfmrcode may set it
        vk_percent = np.hypot(resistance, transformer.Xhl())
        pp.create_transformer_from_parameters(
            self.net,
            hv_bus,
            lv_bus,
            sn_mva,
            hv_kv,
            lv_kv,
            resistance,
            vk_percent,
            pfe_kw=10 * noload * sn_mva,
            i0_percent=np.hypot(noload, magnetising),
            shift_degree=(-30 if leads else 30) * hv_delta,
            name=name,
            in_service=self.is_closed(),
            df=share if is_rated or abs(share - 1.1) > 1e-4 else 1.0,
            vector_group="Dyn" if hv_delta else "YNyn",
            vk0_percent=vk_percent,
            vkr0_percent=resistance,
            mag0_percent=_OPEN_PERCENT,
            mag0_rx=0.0,
            si0_hv_partial=0.5,
        )

    def _is_supplied(self, bus: int) -> bool:
        self.dss.Circuit.SetActiveBus(self.net.bus.name[bus])
        return max(self.dss.Bus.puVmagAngle()[::2]) > 0.01

    def _add_capacitor(self) -> None:
        (bus, nodes), *behind = self.terminals()
        if sorted(nodes[:3]) != [1, 2, 3] or any(other != bus for other, _ in behind):
            self.refuse("a capacitor that is not a three-phase shunt")
            return
        siemens = _sequences(self._admittance()[:3, :3])[0]
        power = np.conj(siemens) * self.net.bus.vn_kv[bus] ** 2
        name = self.dss.CktElement.Name().partition(".")[2]
        pp.create_shunt(self.net, bus, power.imag, power.real, name=name)


def _sequences(matrix: np.ndarray) -> tuple[complex, complex]:
    """The positive- and zero-sequence values of a matrix of phases, from its mean entries."""
    diagonal, count = np.trace(matrix), len(matrix)
    mutual = (matrix.sum() - diagonal) / max(count * (count - 1), 1)
    return diagonal / count - mutual, diagonal / count + 2 * mutual
