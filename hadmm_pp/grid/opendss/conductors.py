"""A feeder's buses as nodes of one size, whose voltages are all near 1 pu.

The linear model needs an angle for each voltage, which a neutral near zero volts lacks. So a node's
voltages `U` are combinations of its conductors' voltages to earth `V`. With `r` its first phase:

| place | holds |
|---|---|
| the first three, for the phases that the bus has | `V[phase] - V[neutral]` |
| that of the neutral | `V[r]` |
| that of another conductor | `V[k]` if it is live, and else `V[k] + V[r]` |
| any that is left over | a copy of `U[r]` |

Currents transform so that power stays the same. Customers in wye then stand between a place and
zero, and limits hold for the first places, as in any other circuit.
"""

from collections.abc import Iterable, Mapping
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.grid.opendss.elements import Conductor, Element, real_bus
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints
from hadmm_pp.model.errors import InputError, some

_LIVE_PU = 0.25  # with no load, a conductor above this is no neutral, and has supply
_MOST_CONDUCTORS = 8


_EARTH = ("", 0)


def _zones(elements: Iterable[Element]) -> dict[Conductor, int]:
    """A label that the conductors share which these elements join. It is 0 for those on earth."""
    pairs = [[c if c[1] else _EARTH for c in pair] for each in elements for pair in each.joined]
    number = {c: k for k, c in enumerate(dict.fromkeys(chain([_EARTH], *pairs)))}
    start, end = np.array([number[c] for c in chain(*pairs)], np.int64).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), 2 * (len(number),))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return dict(zip(number, labels.tolist(), strict=True))


def _neutrals(elements: list[Element], live: set[Conductor]) -> set[Conductor]:
    """The conductors without voltage that lines join to earth, or to a node above 3.

    So a neutral may have a phase's number, and a phase without supply is no neutral.
    """
    zone = _zones(each for each in elements if each.name.startswith(("line.", "reactor.")))
    dead = {c for each in elements for c in each.conductors if c[1]} - live
    zones = {0} | {zone[c] for c in dead if c[1] > 3 and c in zone}
    return {c for c in dead if c[1] > 3 or zone.get(c) in zones}


def _supplied(
    elements: list[Element], live: set[Conductor], neutrals: set[Conductor]
) -> list[Element]:
    """The elements at buses that have a live phase."""
    buses, carrying = {bus for bus, node in live if node <= 3}, live | neutrals
    bordering = [each for each in elements if len({bus in buses for bus in each.buses}) > 1]
    if used := [each for each in bordering if carrying.intersection(each.conductors)]:
        names = dict.fromkeys(bus for each in used for bus in each.buses if bus not in buses)
        raise InputError(
            f"{used[0].name} is closed, but none of the nodes 1 to 3 of bus {some(names)} has a "
            "voltage: open it, or make that bus a further node of its neighbour"
        )
    return [each for each in elements if buses.issuperset(each.buses)]


class Conductors:
    """Those of the supplied buses. In the tables by conductor, a last row stands for earth.

    Args:
        unloaded_v: The voltage of each `bus.node` with no load.
        vn_kv: Each bus's voltage base, between phases.

    Attributes:
        elements: Those that have supply.
        buses: The name of each node's bus.
        names: Each conductor's name in OpenDSS.
        node: Each conductor's node, and `place` its place there.
        to_volts: `[conductor, place]`, which gives its voltage to earth from its node's `U`.
        first: Each node's place `r`.
        neutral: The number that OpenDSS gives each node's neutral, or 0 if it has none.
        has_phase: `[node, phase]`.
        is_copy: `[node, place]`, which marks the places that are left over.
        unearthed: Marks the nodes with no neutral whose phases have no path to earth.
    """

    def __init__(
        self, elements: list[Element], unloaded_v: Mapping[str, complex], vn_kv: Mapping[str, float]
    ) -> None:
        every = {each for element in elements for each in element.conductors if each[1]}
        name = {(bus, k): f"{real_bus(bus)}.{k}" for bus, k in every}
        least_v = {bus: _LIVE_PU * 1e3 * kv / 3**0.5 for bus, kv in vn_kv.items()}
        with_voltage = {c for c in every if abs(unloaded_v[name[c]]) > least_v[real_bus(c[0])]}
        returning = _neutrals(elements, with_voltage)
        self.elements = _supplied(elements, with_voltage, returning)
        self.buses = list(dict.fromkeys(bus for each in self.elements for bus in each.buses))
        self.node_of = {bus: node for node, bus in enumerate(self.buses)}
        self.base_kv = np.array([vn_kv[real_bus(bus)] for bus in self.buses], float)
        listed = sorted(
            {(self.node_of[b], k) for each in self.elements for b, k in each.conductors if k}
        )
        self._number = {(self.buses[node], k): i for i, (node, k) in enumerate(listed)}
        self.names = [name[each] for each in self._number]
        node, label = np.array(listed).T
        if (wide := np.bincount(node) > _MOST_CONDUCTORS).any():
            buses = some(np.array(self.buses)[wide])
            raise InputError(f"bus {buses} has more than {_MOST_CONDUCTORS} nodes")

        zone = _zones(self.elements)
        marks = [(c in with_voltage, c in returning, zone.get(c) == 0) for c in self._number]
        live, is_return, earthed = np.array(marks).T
        is_phase, count = live & (label <= 3), len(self.buses)
        self.has_phase = np.zeros((count, 3), bool)
        self.has_phase[node[is_phase], label[is_phase] - 1] = True
        self.first, self.size = self.has_phase.argmax(axis=1), max(np.bincount(node).max(), 3)
        returns = np.flatnonzero(is_return)
        returns = returns[np.argsort(label[returns] <= 3, kind="stable")]
        neutrals = returns[np.unique(node[returns], return_index=True)[1]]
        self.neutral = np.zeros(count, np.int64)
        self.neutral[node[neutrals]] = label[neutrals]
        self.unearthed = (np.bincount(node, is_phase & earthed) == 0) & (self.neutral == 0)
        self._place(node, label, live, neutrals)

    def _place(self, node: Ints, label: Ints, live: Bools, neutrals: Ints) -> None:
        """Give each conductor its place. Those that are no phase take the last that are free."""
        is_phase, count = live & (label <= 3), len(self.buses)
        self.is_copy = ~np.pad(self.has_phase, [(0, 0), (0, self.size - 3)])
        place = label - 1
        for k in np.flatnonzero(~is_phase):
            place[k] = np.flatnonzero(self.is_copy[node[k]])[-1]
            self.is_copy[node[k], place[k]] = False
        unit = np.eye(self.size)
        self.to_neutral = np.zeros((count, self.size))  # gives the neutral's voltage from `U`
        self.to_neutral[node[neutrals]] = unit[place[neutrals]] - unit[self.first[node[neutrals]]]
        rows = unit[place] + is_phase[:, None] * self.to_neutral[node]
        rows -= ~live[:, None] * (unit[self.first] + self.to_neutral)[node]
        rows[neutrals] = self.to_neutral[node[neutrals]]
        self.node, self.place = np.append(node, -1), np.append(place, 0)
        self.is_phase = np.append(is_phase, False)
        self.to_volts = np.vstack([1e3 * self.base_kv[node, None] / np.sqrt(3) * rows, 0 * unit[0]])

    def numbers(self, conductors: Iterable[Conductor]) -> list[int]:
        """-1 stands for earth, and for a conductor without supply."""
        return [self._number.get(each, -1) for each in conductors]

    def node_voltages(self, volts: Complexes) -> Complexes:
        """`U[node, place]`, from each conductor's voltage to earth."""
        count, unit = len(self.buses), np.eye(self.size)
        matrix = unit - unit[self.first][:, None]  # for the copies
        known, at = np.zeros((count, self.size), complex), (self.node[:-1], self.place[:-1])
        matrix[at], known[at] = self.to_volts[:-1], volts
        return np.linalg.solve(matrix, known[..., None])[..., 0]

    def volts(self, voltage: Complexes) -> Complexes:
        """The inverse of `node_voltages`."""
        return (self.to_volts * voltage[self.node]).sum(axis=1)[:-1]

    def judged(self) -> Floats:
        """`[node, place, place]`: the voltages that limits hold for, from `U`."""
        across = np.tile(np.eye(self.size), (len(self.buses), 1, 1))
        for phase in range(3):
            following = np.where(self.has_phase[:, (phase + 1) % 3], phase + 1, phase + 2) % 3
            has_both = self.has_phase[:, phase] & self.has_phase[np.arange(len(across)), following]
            node = np.flatnonzero(self.unearthed & has_both)
            across[node, phase, following[node]] = -1.0
            across[node, phase] /= np.sqrt(3)
        return across
