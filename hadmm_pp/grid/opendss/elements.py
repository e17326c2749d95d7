"""A feeder's sources, branches and shunts as OpenDSS has them: admittances between conductors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from hadmm_pp.grid.opendss.engine import admittance, elements, terminals
from hadmm_pp.model.arrays import Complexes

Conductor = tuple[str, int]  # a bus and one of its nodes, of which 0 is earth
_AMMETER = 1e6  # the admittance of one, as a multiple of its winding's
_INNER = " inside "  # between the name of a bus and that of a transformer; no bus has it


class Current(NamedTuple):
    """A current that has a rating: the larger of those into two conductors, which may be one.

    `rated_a` is a winding's, and NaN for a line. `first` and `second` count in the element as
    OpenDSS has it, and `offset` is how far its `conductors` here lie behind that.
    """

    first: int
    second: int
    rated_a: float = np.nan
    offset: int = 0


@dataclass(frozen=True)
class Element:
    """An element at one bus or two. `admittance` is in siemens, between its `conductors`.

    Attributes:
        joined: The pairs of conductors between which direct current could flow.
        volts: For a source, the voltage behind each conductor for 1 kV between phases.
    """

    name: str
    conductors: list[Conductor]
    admittance: Complexes
    joined: Sequence[tuple[Conductor, Conductor]] = ()
    currents: Sequence[Current] = ()
    volts: Complexes | None = None

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(bus for bus, node in self.conductors if node))

    def at(self, *buses: str) -> list[int]:
        """The numbers of its conductors at these buses."""
        return [k for k, (bus, node) in enumerate(self.conductors) if node and bus in buses]

    def part(self, kept: list[int]) -> "Element":
        """The block of some conductors."""
        conductors = [self.conductors[k] for k in kept]
        return Element(self.name, conductors, self.admittance[np.ix_(kept, kept)])


def real_bus(bus: str) -> str:
    """The bus of the feeder that a bus inside a transformer stands next to."""
    return bus.partition(_INNER)[0]


def read_elements(dss: Any) -> list[Element]:
    """All that is enabled in a solved engine, in parts of at most two buses."""
    kinds = ("vsource", "line", "reactor", "capacitor", "fault", "transformer")
    return [
        part for kind in kinds for name in elements(dss, kind) for part in parts(dss, kind, name)
    ]


def parts(dss: Any, kind: str, name: str) -> list[Element]:
    """The active element. One that is open falls into a shunt at each bus."""
    buses, nodes = terminals(dss)
    conductors = [(bus, node) for bus, each in zip(buses, nodes, strict=True) for node in each]
    whole, count = Element(f"{kind}.{name}", conductors, admittance(dss)), len(nodes[0])
    if kind == "transformer":
        whole = _with_windings(dss, whole, name, count)
    elif len(buses) == 2:
        through = [k for k in range(count) if whole.admittance[k, count + k] != 0]
        live = [k for k in through if nodes[0][k] or nodes[1][k]]
        joined = [(conductors[k], conductors[count + k]) for k in through if kind != "capacitor"]
        whole = replace(whole, joined=joined, currents=[Current(k, count + k) for k in live])
    if kind == "vsource":
        return [replace(whole, volts=_source_volts(dss, count))]
    if len(at := whole.buses) < 2:
        return [replace(whole, currents=())] if at else []
    if not any(whole.admittance[whole.at(a)][:, whole.at(b)].any() for a, b in combinations(at, 2)):
        return [whole.part(whole.at(bus)) for bus in at]
    return [whole] if len(at) == 2 else list(_between_ammeters(whole))


def _source_volts(dss: Any, count: int) -> Complexes:
    value = dss.Properties.Value
    turn = {"p": -1, "n": 1, "z": 0}[value("sequence")[0].lower()]
    angle = np.deg2rad(float(value("angle"))) + turn * 2 * np.pi * np.arange(count) / count
    size = 1e3 / (2 * np.sin(np.pi / (3 if count == 1 else count)))
    return np.append(size * np.exp(1j * angle), np.zeros(count))


def _with_windings(dss: Any, whole: Element, name: str, count: int) -> Element:
    transformer, phases = dss.Transformers, count - 1
    joined, currents = list[tuple[Conductor, Conductor]](), list[Current]()
    transformer.Name(name)
    for first in range(0, len(whole.conductors), count):
        transformer.Wdg(first // count + 1)
        ends = range(first, first + count - (phases > 2 and transformer.IsDelta()))
        joined += pairwise(whole.conductors[k] for k in ends if abs(whole.admittance[k, k]) > 1e-9)
        rated_a = transformer.kVA() / transformer.kV() / (np.sqrt(3) if phases > 1 else 1.0)
        live = [k for k in ends if whole.conductors[k][1]][:phases]
        currents += [Current(k, k, rated_a) for k in live]
    return replace(whole, joined=joined, currents=currents)


def _between_ammeters(whole: Element) -> Iterator[Element]:
    """A transformer between three buses or more, as branches of two.

    A limit sees only two buses, so each current is taken in a negligible impedance before its
    winding. Inside of those, each pair of windings has a branch.
    """
    inner = [(f"{bus}{_INNER}{whole.name}", node) for bus, node in whole.conductors]
    inside = replace(whole, conductors=inner)
    for bus in whole.buses:
        at = whole.at(bus)
        siemens = _AMMETER * abs(whole.admittance[at, at]).max()
        conductors = [each[k] for each in (whole.conductors, inner) for k in at]
        series = siemens * np.kron([[1, -1], [-1, 1]], np.eye(len(at), dtype=complex))
        joined = [*whole.joined, *((whole.conductors[k], inner[k]) for k in at)]
        here = (current for current in whole.currents if current.first in at)
        currents = [each._replace(offset=each.first - at.index(each.first)) for each in here]
        yield Element(whole.name, conductors, series, joined, currents)
    bus_names = [bus for bus, _ in inner]
    share = np.where(np.equal.outer(bus_names, bus_names), 1 / (len(whole.buses) - 1), 1.0)
    inside = replace(inside, admittance=share * whole.admittance)
    yield from (inside.part(inside.at(*pair)) for pair in combinations(inside.buses, 2))
