"""The tables that describe a feeder's network: buses, sources, branches, capacitors, controls."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.limits import UNRATED
from hadmm_pp.grid.opendss.commands import CONTROLS, NAME
from hadmm_pp.grid.opendss.engine import admittance, elements
from hadmm_pp.io.grids.opendss.bases import buses_of
from hadmm_pp.model.errors import InputError

Row = dict[str, Any]
_STIFFEST_MVA = 1e9  # a line's short-circuit power
_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}


def fill(net: pandapowerNet, table: str, rows: list[Row], index: list[int] | None = None) -> None:
    """Make these the rows of an empty table. Its other columns stay, with empty cells."""
    if rows:
        frame = pd.DataFrame(rows, index)
        lacking = {
            c: None if kind.kind in "Ob" else np.nan
            for c, kind in net[table].dtypes.items()
            if c not in frame
        }
        columns = net[table].columns.union(frame.columns, sort=False)
        net[table] = frame.assign(**lacking)[columns]


def states(dss: Any, name: str) -> bool:
    """Whether the script gives the active element this property."""
    return name in map(str.lower, json.loads(dss.Element.ToJSON()))


def _short(value: float) -> float:
    """A number that only describes, with no more digits than any file keeps."""
    return float(f"{value:.6g}")


class Tables:
    """Fills a net's tables from the circuit in `dss`. `buses` gives each bus's index by its name.

    Attributes:
        commands: Further ones for the net. They open single conductors, and mend what rounding
            would spoil: lines with almost no impedance, and windings with no path to earth at all.
        unread: The controls that cannot be run.
    """

    def __init__(self, dss: Any, net: pandapowerNet, controls_act: bool) -> None:
        self._dss, self._net, self.commands, self.unread = dss, net, list[str](), list[str]()
        buses = [self._bus(bus) for bus in buses_of(dss)]
        self.buses = {row[NAME]: index for index, row in enumerate(buses)}
        self._vn_kv = [row["vn_kv"] for row in buses]
        fill(net, "bus", buses)
        self._tap_windings: dict[str, int] = {}
        controls = pd.DataFrame(self._controls(), columns=["name", "element"])
        net[CONTROLS] = controls.assign(in_service=controls_act)
        fill(net, "ext_grid", [self._source() for _ in elements(dss, "vsource")])
        fill(net, "trafo", [self._transformer(name) for name in elements(dss, "transformer")])
        lines, shunts = list[Row](), list[Row]()
        for kind in ("line", "reactor", "capacitor", "fault"):
            for name in elements(dss, kind):
                at = self._ends()
                if at[0] != at[-1]:
                    lines.append(self._line(kind, name, at))
                elif kind == "capacitor":
                    shunts.append(self._capacitor(name, at[0]))
                else:
                    self._open_conductors()
        fill(net, "line", lines)
        fill(net, "shunt", shunts)

    def _named(self) -> Row:
        name = self._dss.CktElement.Name().lower()
        return {"name": name.partition(".")[2], NAME: name, "in_service": True}

    def _ends(self) -> list[int]:
        return [
            self.buses[bus.partition(".")[0].lower()] for bus in self._dss.CktElement.BusNames()
        ]

    def _bus(self, bus: Any) -> Row:
        placed = bus.Coorddefined() and np.isfinite(bus.X() + bus.Y())
        return {
            "name": bus.Name(),
            NAME: bus.Name(),
            "vn_kv": round(bus.kVBase() * np.sqrt(3), 9),
            "type": "b",
            "in_service": True,
            "geo": f'{{"coordinates": [{bus.X()}, {bus.Y()}], "type": "Point"}}'
            if placed
            else None,
        }

    def _controls(self) -> Iterator[tuple[str, str]]:
        """Each one that can be run, and the element that it moves."""
        dss, value = self._dss, self._dss.Properties.Value
        for name in elements(dss, "regcontrol"):
            element = f"transformer.{value('transformer').lower()}"
            winding = int(value("tapwinding"))
            if self._tap_windings.setdefault(element, winding) == winding:
                yield f"regcontrol.{name}", element
            else:
                self.unread.append(f"regcontrol.{name}")
        for name in elements(dss, "capcontrol"):
            element = f"capacitor.{value('capacitor').lower()}"
            watched = value("element").lower().partition(".")[0]
            runs = watched not in ("load", "generator", "pvsystem", "storage")
            runs &= value("type").lower() != "follow"
            dss.Circuit.SetActiveElement(element)
            if runs and len(set(self._ends())) == 1:
                yield f"capcontrol.{name}", element
            else:
                self.unread.append(f"capcontrol.{name}")

    def _source(self) -> Row:
        value, bus = self._dss.Properties.Value, self._ends()[0]
        kv = float(value("basekv")) * (np.sqrt(3) if value("phases") == "1" else 1.0)
        name, vn_kv = self._net.bus.name[bus], self._net.bus.vn_kv[bus]
        if not 0.8 <= kv / vn_kv <= 1.25:
            raise InputError(
                f"{self._dss.CktElement.Name()} has {kv:.4g} kV at bus {name}, whose base is "
                f"{vn_kv:.4g} kV: check the source's basekv, the windings and the voltagebases"
            )
        return self._named() | {
            "bus": bus,
            "vm_pu": float(value("pu")) * kv / vn_kv,
            "va_degree": _short(float(value("angle"))),
            "slack_weight": 1.0,
            "controllable": False,
        }

    def _open_conductors(self, but_terminal: int = 0) -> None:
        element = self._dss.CktElement
        for terminal in range(1, element.NumTerminals() + 1):
            if terminal != but_terminal and element.IsOpen(terminal, 0):
                numbers = range(1, element.NumConductors() + 1)
                start = f'open "{element.Name()}" term={terminal}'
                self.commands += [
                    f"{start} cond={k}" for k in numbers if element.IsOpen(terminal, k)
                ]

    def _branch(self) -> Row:
        """A branch that is open on all phases of a terminal is out of service."""
        element = self._dss.CktElement
        ends = [end for end in (1, 2) if element.IsOpen(end, 0)]
        whole = [
            e for e in ends if all(element.IsOpen(e, k + 1) for k in range(element.NumPhases()))
        ]
        if len(whole) < 2:
            self._open_conductors(*whole)
        terminal = whole[0] if len(whole) == 1 else 0
        return self._named() | {"in_service": not whole, "open_terminal": terminal, "parallel": 1}

    def _line(self, kind: str, name: str, ends: list[int]) -> Row:
        dss, row = self._dss, self._branch()
        rated_a, length_km = dss.CktElement.NormalAmps(), 0.0
        if kind == "line":
            dss.Lines.Name(name)
            length_km = dss.Lines.Length() * _KM.get(dss.Lines.Units(), 1.0)
            self._lengthen_if_stiff(name, self._vn_kv[ends[0]])
        elif not states(dss, "normamps"):
            rated_a = 0.0
        return row | {
            "from_bus": ends[0],
            "to_bus": ends[1],
            "length_km": _short(length_km),
            "max_i_ka": rated_a / 1e3 or UNRATED,
            "df": 1.0,
        }

    def _lengthen_if_stiff(self, name: str, vn_kv: float) -> None:
        """Only a line with no capacitance that is too stiff in every sequence: no voltage moves."""
        mva = admittance(self._dss) * vn_kv**2
        if abs(mva).max() > _STIFFEST_MVA and not any(self._dss.Lines.CMatrix()):
            series = mva[: len(mva) // 2, len(mva) // 2 :]
            if (excess := np.linalg.svd(series)[1].min() / _STIFFEST_MVA) > 1:
                length = self._dss.Lines.Length() * excess
                self.commands.append(f'edit "line.{name}" length={length:g}')

    def _transformer(self, name: str) -> Row:
        dss, row, ends = self._dss, self._branch(), self._ends()
        transformer, rating_kva = dss.Transformers, float(dss.Properties.Value("normhkva"))
        is_rated, kv = states(dss, "normhkva"), list[float]()
        if not float(dss.Properties.Value("ppm_antifloat")):  # a delta winding would float freely
            self.commands.append(f'edit "transformer.{name}" ppm_antifloat=1')
        transformer.Name(name)
        for number in range(len(ends), 0, -1):
            transformer.Wdg(number)
            kv.insert(0, transformer.kV())
        kva, tapped = transformer.kVA(), self._tap_windings.get(row[NAME], 2)
        transformer.Wdg(tapped)
        lowest, highest = transformer.MinTap(), transformer.MaxTap()
        step = (highest - lowest) / max(transformer.NumTaps(), 1) or 1.0
        step_percent, (high, low) = _short(100 * step), (0, 1) if kv[0] >= kv[1] else (1, 0)
        share = rating_kva / kva  # OpenDSS's default is 1.1, and an xfmrcode may set it
        return row | {
            "hv_bus": ends[high],
            "lv_bus": ends[low],
            "sn_mva": _short(kva / 1e3),
            "vn_hv_kv": _short(kv[high]),
            "vn_lv_kv": _short(kv[low]),
            "df": share if is_rated or abs(share - 1.1) > 1e-4 else 1.0,
            "oltc": row[NAME] in self._tap_windings,
            "tap_changer_type": "Ratio",
            "tap_dependency_table": False,
            "tap_winding": tapped,
            "tap_side": "hv" if tapped - 1 == high else "lv",
            "tap_neutral": 0.0,
            "tap_min": _short((lowest - 1) / step),
            "tap_max": _short((highest - 1) / step),
            "tap_step_percent": step_percent,
            "tap_pos": round(100 * (transformer.Tap() - 1) / step_percent, 6) + 0.0,
        }

    def _capacitor(self, name: str, bus: int) -> Row:
        dss, capacitor = self._dss, self._dss.Capacitors
        capacitor.Name(name)
        return self._named() | {
            "bus": bus,
            "p_mw": 0.0,
            "q_mvar": _short(-capacitor.kvar() / 1e3),
            "vn_kv": capacitor.kV(),
            "step": sum(capacitor.States()) * (not dss.CktElement.IsOpen(1, 0)),
            "max_step": capacitor.NumSteps(),
            "step_dependency_table": False,
        }
