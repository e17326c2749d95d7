"""A feeder's elements as the admittances, sources and rated currents of a circuit."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from hadmm_pp.circuit.topology import topology
from hadmm_pp.circuit.wiring import Sources, Subtrees, Wiring
from hadmm_pp.grid.opendss.commands import NAME, commands_of
from hadmm_pp.grid.opendss.conductors import Conductors
from hadmm_pp.grid.opendss.elements import Element, read_elements
from hadmm_pp.grid.opendss.engine import (
    built,
    check_names,
    failing_as,
    node_names,
    node_volts,
    phasors,
)
from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by
from hadmm_pp.model.devices import Rows
from hadmm_pp.model.errors import InputError

_KV_RATIO = 1.5  # between a rated voltage and the one that it gets; a mistaken root of 3 is beyond
_STAND_IN = 1e-3j  # MVA per pu², as a source's admittance at a conductor that it does not feed


@dataclass(frozen=True)
class Currents(Rows):
    """The currents that have a rating. Each has two ends, which for a winding are the same.

    Attributes:
        in_element: `[current, end]`, the conductor's number in its element in OpenDSS.
        conductor: The same among `Conductors`.
        amps: `[current, end, place of both nodes]`, which gives it from their `U`.
        place: The place, of both nodes, of a voltage to take its angle from.
    """

    branch: Ints
    in_element: Ints
    conductor: Ints
    rated_a: Floats
    amps: Complexes
    place: Ints


class Model:
    """The supplied part of a feeder. All but the `wiring` has the nodes in the order of its buses.

    Every element is one of the `branches`, with both ends at one node if it is a shunt.

    Attributes:
        from_source: `[source element, source, place]`, what each adds to `Sources.voltage` for
            1 pu of its bus's base.
    """

    def __init__(self, commands: str, conductors: Conductors) -> None:
        self.commands, self.conductors = commands, conductors
        self.branches = [each for each in conductors.elements if each.volts is None]
        self.sources = [each for each in conductors.elements if each.volts is not None]
        self.ends, admittance, self.currents = self._blocks(self.branches)
        count = len(conductors.buses)
        at_ends = abs(admittance[:, [0, 1], [0, 1]]).max(axis=(2, 3))
        size = sum_by(self.ends.ravel(), at_ends.reshape(-1, 1), count)[:, 0]
        ties = self._ties(np.where(size > 0, size, 1.0))
        at, impedance, self.from_source, shunt = self._sources(ties)
        no_node, slack = np.zeros(count, bool), np.isin(np.arange(count), at)
        shape = topology(self.ends, slack, no_node, no_node)
        node = np.argsort(shape.order)[at]
        by_node = np.argsort(node)
        self.from_source = self.from_source[:, by_node]
        self.wiring = Wiring(
            topology=shape,
            admittance=admittance,
            shunt=shunt[shape.order],
            sources=Sources(node[by_node], self.from_source.sum(axis=0), impedance[by_node]),
            setpoint_pu=np.full(count, np.nan),
            slack_weight=np.zeros(count),
            subtrees=Subtrees.at(node[:0], conductors.size),
        )

    def _incidence(self, elements: list[Element]) -> tuple[Ints, Ints, Floats, Complexes]:
        """Their ends and conductors, those conductors' volts from both ends' `U`, and siemens."""
        conductors, most = self.conductors, max((len(e.conductors) for e in elements), default=1)
        number = np.full((len(elements), most), -1)
        siemens = np.zeros((len(elements), most, most), complex)
        for k, element in enumerate(elements):
            size = len(element.conductors)
            number[k, :size] = conductors.numbers(element.conductors)
            siemens[k, :size, :size] = element.admittance
        node = conductors.node[number]
        start = node[np.arange(len(node)), (node >= 0).argmax(axis=1)]
        far = (node != start[:, None]) & (node >= 0)
        ends = np.column_stack([start, np.where(far.any(axis=1), (node * far).max(axis=1), start)])
        rows = conductors.to_volts[number]
        volts = np.concatenate([rows * ~far[..., None], rows * far[..., None]], axis=2)
        return ends, number, volts, siemens

    def _blocks(self, elements: list[Element]) -> tuple[Ints, Complexes, Currents]:
        ends, number, volts, siemens = self._incidence(elements)
        amps, n = siemens @ volts, self.conductors.size
        blocks = (volts.transpose(0, 2, 1) @ amps / 1e6).reshape(-1, 2, n, 2, n)
        listed = [(k, *current) for k, each in enumerate(elements) for current in each.currents]
        table = np.array(listed, float).reshape(-1, 5)
        branch, in_element = table[:, :1].astype(np.int64), table[:, 1:3].astype(np.int64)
        here = branch, in_element - table[:, 4:].astype(np.int64)
        conductor = number[here]
        conductor = np.where(conductor >= 0, conductor, conductor[:, ::-1])  # an end on earth
        far = self.conductors.node[conductor] != ends[branch, 0]
        place = n * far + self.conductors.place[conductor]
        currents = Currents(branch[:, 0], in_element, conductor, table[:, 3], amps[here], place)
        return ends, np.ascontiguousarray(blocks.transpose(0, 1, 3, 2, 4)), currents

    def _ties(self, size: Floats) -> Complexes:
        """The admittances that make copies follow their node's first phase. They carry nothing."""
        conductors, unit = self.conductors, np.eye(self.conductors.size)
        across = (unit - unit[conductors.first][:, None]) * conductors.is_copy[..., None]
        return -1j * size[:, None, None] * (across.transpose(0, 2, 1) @ across)

    def _sources(self, ties: Complexes) -> tuple[Ints, Complexes, Complexes, Complexes]:
        """The sources' nodes and impedances, `from_source`, and all nodes' shunts.

        The sources at a bus add up as Norton equivalents. That needs an admittance at each of its
        places, so the copies' ties count as the source's, and a shunt cancels a stand-in at others.
        """
        conductors, n = self.conductors, self.conductors.size
        ends, number, volts, siemens = self._incidence(self.sources)
        if (ends[:, 0] != ends[:, 1]).any():
            raise InputError("a source stands between two buses: put its bus2 on earth")
        at, source = np.unique(ends[:, 0], return_inverse=True)
        into = volts[..., :n].transpose(0, 2, 1) @ siemens / 1e6
        inside = ties[at] + sum_by(source, into @ volts[..., :n], len(at))
        there = np.flatnonzero(np.isin(conductors.node, at))
        unfed = np.setdiff1d(there, number[conductors.is_phase[number]])
        rows = (
            conductors.to_volts[unfed]
            * np.sqrt(3)
            / (1e3 * conductors.base_kv[conductors.node[unfed], None])
        )
        stand_in = sum_by(
            at.searchsorted(conductors.node[unfed]),
            _STAND_IN * rows[:, :, None] * rows[:, None],
            len(at),
        )
        impedance, shunt = np.linalg.inv(inside + stand_in), ties.copy()
        shunt[at] = -stand_in
        from_source = np.zeros((len(source), len(at), n), complex)
        for k, element in enumerate(self.sources):
            assert element.volts is not None
            current = (
                into[k, :, : len(element.volts)] @ element.volts * conductors.base_kv[ends[k, 0]]
            )
            from_source[k, source[k]] = impedance[source[k]] @ current
        return at, impedance, from_source, shunt

    def with_elements(self, changed: list[Element]) -> tuple[Wiring, Currents]:
        """The `wiring` and the `currents`, once some branches have other admittances."""
        names = {element.name for element in changed}
        branch = np.flatnonzero([element.name in names for element in self.branches])
        order = {
            name: k for k, name in enumerate(dict.fromkeys(self.branches[b].name for b in branch))
        }
        changed = sorted((e for e in changed if e.name in order), key=lambda e: order[e.name])
        _, blocks, currents = self._blocks(changed)
        admittance, amps = self.wiring.admittance.copy(), self.currents.amps.copy()
        admittance[branch], amps[np.isin(self.currents.branch, branch)] = blocks, currents.amps
        return replace(self.wiring, admittance=admittance), replace(self.currents, amps=amps)


def model_for(net: pandapowerNet) -> Model:
    """That of a feeder's net. The last one is kept, since a large one takes a second to build."""
    return _model(commands_of(net), tuple(zip(net.bus[NAME], net.bus.vn_kv, strict=True)))


@lru_cache(1)
def _model(commands: str, vn_kv: tuple[tuple[str, float], ...]) -> Model:
    dss = built(commands)
    with failing_as(InputError, "OpenDSS cannot solve the feeder with no load: "):
        check_names(dss)
        dss.Solution.SolveNoControl()
        _check_windings(dss)
        unloaded_v = dict(zip(node_names(dss), node_volts(dss).tolist(), strict=True))
        return Model(commands, Conductors(read_elements(dss), unloaded_v, dict(vn_kv)))


def _check_windings(dss: Any) -> None:
    """Refuse a transformer whose first winding gets another voltage than it is rated for."""
    for transformer in dss.Transformers:
        transformer.Wdg(1)
        volts, phases = phasors(dss.CktElement.Voltages()), dss.CktElement.NumPhases()
        kv = max(abs(volts[k] - volts[k + 1]) for k in range(max(phases - 1, 1))) / 1e3
        if kv > _KV_RATIO * transformer.kV() or 0.01 < kv / transformer.kV() < 0.5 / _KV_RATIO:
            raise InputError(
                f"{dss.CktElement.Name()} is rated {transformer.kV():.4g} kV, and gets {kv:.4g} kV "
                "with no load: check the source's basekv and the windings"
            )
