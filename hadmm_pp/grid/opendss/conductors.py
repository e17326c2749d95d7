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

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from hadmm_pp.grid.opendss.elements import Conductor, Element, real_bus
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.errors import InputError, some

_LIVE_PU = 0.25  # with no load, a conductor above this is no neutral, and has supply
_MOST_CONDUCTORS = 8


def _components(pairs: Iterable[tuple[int, int]], count: int) -> Ints:
    start, end = np.array(list(pairs), np.int64).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def _supplied(elements: list[Element]) -> list[str]:
    """The buses that closed branches join to a source."""
    ends = [element.buses for element in elements]
    number = {bus: k for k, bus in enumerate(dict.fromkeys(bus for each in ends for bus in each))}
    part = _components(((number[each[0]], number[each[-1]]) for each in ends), len(number))
    fed = {part[number[e.buses[0]]] for e in elements if e.volts is not None}
    return [bus for bus, k in number.items() if part[k] in fed]


class Conductors:
    """Those of the supplied buses. In the tables by conductor, a last row stands for earth.

    Args:
        unloaded_v: The voltage of each `bus.node` with no load.
        vn_kv: Each bus's voltage base, between phases.

    Attributes:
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
        self.buses = _supplied(elements)
        self.node_of = {bus: node for node, bus in enumerate(self.buses)}
        every = {each for element in elements for each in element.conductors}
        listed = sorted((self.node_of[b], k) for b, k in every if k and b in self.node_of)
        self._number = {(self.buses[node], k): i for i, (node, k) in enumerate(listed)}
        self.names = [f"{real_bus(bus)}.{k}" for bus, k in self._number]
        self.base_kv = np.array([vn_kv[real_bus(bus)] for bus in self.buses], float)
        node, label = np.array(listed).T
        base_v = 1e3 * self.base_kv[node] / np.sqrt(3)
        live = abs(np.array([unloaded_v[name] for name in self.names])) > _LIVE_PU * base_v
        is_phase, count = live & (label <= 3), len(self.buses)
        self.has_phase = np.zeros((count, 3), bool)
        self.has_phase[node[is_phase], label[is_phase] - 1] = True
        self._check(node)
        self.first, self.size = self.has_phase.argmax(axis=1), max(np.bincount(node).max(), 3)

        pairs = (self.numbers(pair) for element in elements for pair in element.joined)
        zone = _components(
            ((a % (len(node) + 1), b % (len(node) + 1)) for a, b in pairs), len(node) + 1
        )
        earthed = zone[:-1] == zone[-1]
        # A phase without supply is no neutral, but a neutral may have a phase's number.
        returns = np.flatnonzero(
            ~live & ((label > 3) | earthed | np.isin(zone[:-1], zone[:-1][label > 3]))
        )
        returns = returns[np.argsort(label[returns] <= 3, kind="stable")]
        neutrals = returns[np.unique(node[returns], return_index=True)[1]]
        self.neutral = np.zeros(count, np.int64)
        self.neutral[node[neutrals]] = label[neutrals]
        self.unearthed = (np.bincount(node, is_phase & earthed) == 0) & (self.neutral == 0)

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
        self.to_volts = np.vstack([base_v[:, None] * rows, 0 * unit[0]])

    def _check(self, node: Ints) -> None:
        buses = pd.Index(self.buses)
        if (dead := ~self.has_phase.any(axis=1)).any():
            raise InputError(
                f"bus {some(buses[dead])} is joined to the feeder, but none of its nodes 1 to 3 has "
                "a voltage: open its branch, or make it a further node of its neighbour"
            )
        if (wide := np.bincount(node) > _MOST_CONDUCTORS).any():
            raise InputError(f"bus {some(buses[wide])} has more than {_MOST_CONDUCTORS} nodes")

    def numbers(self, conductors: Iterable[Conductor]) -> list[int]:
        """-1 stands for earth, and for a conductor without supply."""
        return [self._number.get(each, -1) for each in conductors]

    def node_voltages(self, volts: Mapping[str, complex]) -> Complexes:
        """`U[node, place]`, from the voltage of each `bus.node`."""
        count, unit = len(self.buses), np.eye(self.size)
        matrix = unit - unit[self.first][:, None]  # for the copies
        known, at = np.zeros((count, self.size), complex), (self.node[:-1], self.place[:-1])
        matrix[at], known[at] = self.to_volts[:-1], [volts[name] for name in self.names]
        return np.linalg.solve(matrix, known[..., None])[..., 0]

    def volts(self, voltage: Complexes) -> dict[str, complex]:
        """The inverse of `node_voltages`."""
        values = (self.to_volts * voltage[self.node]).sum(axis=1)
        return dict(zip(self.names, values.tolist(), strict=False))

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
