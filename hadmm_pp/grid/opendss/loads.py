"""The ports of a feeder's customers: their connections, and OpenDSS's load models."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.circuit.ports import Ports
from hadmm_pp.grid.banks import Banks, drawing_tables
from hadmm_pp.grid.clean.checks import in_service, refuse
from hadmm_pp.grid.net_columns import labels_of, numbers
from hadmm_pp.grid.nodes import Nodes
from hadmm_pp.grid.opendss.conductors import Conductors
from hadmm_pp.grid.phases import ALL, ASYMMETRIC, CONNECTIONS, WORDS, in_delta, phase_of
from hadmm_pp.grid.series import CONSTANT
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.devices import phase_shares

WYE, DELTA, TO_EARTH = range(3)
EARTHED = CONNECTIONS[TO_EARTH]
ZIPV = [f"zipv_{part}" for part in ("zp", "ip", "pp", "zq", "iq", "pq", "cutoff")]
_CONSTANT, _CURRENT, _IMPEDANCE = np.eye(4)[:3] + np.eye(4)[3]  # as `Ports.terms`


class Kind(NamedTuple):
    """A connection and a model. The default is constant power at any voltage.

    Fields are named as the columns of `net.load` and `net.sgen`, and most as in OpenDSS.

    Attributes:
        rated_pu: The element's rated voltage, over the bus's base.
        generator: 0 for a load, and else what OpenDSS divides its power by outside its band.
    """

    connection: float = WYE
    generator: float = 0
    model: float = 1
    rated_pu: float = 1.0
    vlowpu: float = 0.0
    vminpu: float = 0.0
    vmaxpu: float = 100.0
    cvrwatts: float = 1.0
    cvrvars: float = 2.0
    zipv: tuple[float, ...] = (0.0,) * 7

    def edges(self) -> Floats:
        return self.rated_pu * np.array([self.vlowpu, max(self.vminpu, self.vlowpu), self.vmaxpu])

    def terms(self) -> Floats:
        """`Ports.terms` up to `vlowpu`, up to `vminpu`, in the band, and above it."""
        if self == Kind(self.connection):
            return np.tile(_CONSTANT, (4, 2, 1))
        low, least, most = self.vlowpu, self.vminpu, self.vmaxpu
        impedance = np.tile(_IMPEDANCE, (4, 1))

        def with_band(inside: Floats, at_least: float, above: float) -> Floats:
            """Below the band, the current is linear in the voltage, and `at_least` at its edge."""
            slope = (at_least - low) / (least - low) if least > low else 0.0
            below = [0, low - slope * low, slope, 1]
            return np.array([_IMPEDANCE, below, inside, [0, 0, above, 1]], float)

        over_least = 1 / least if least else 0.0
        power = with_band(_CONSTANT, over_least, most**-2)
        current = with_band(_CURRENT, 1.0, 1 / most)
        held = np.array([_IMPEDANCE, [0, 0, over_least**2, 1], _CONSTANT, power[3]], float)

        def in_band(terms: Floats, inside: Floats | list[float]) -> Floats:
            return np.array([*terms[:2], inside, terms[3]], float)

        by_zip = np.stack([impedance, current, power])
        p, q = {
            1: (power, power),
            2: (impedance, impedance),
            3: (power, in_band(power, _IMPEDANCE)),
            4: tuple(in_band(power, [0, 1, 0, k]) for k in (self.cvrwatts, self.cvrvars)),
            5: (current, current),
            6: (held, in_band(impedance, _CONSTANT)),
            7: (held, impedance),
            8: tuple(np.tensordot(self.zipv[k : k + 3], by_zip, 1) for k in (0, 3)),
        }[int(self.model)]
        terms = np.stack([p, q], axis=1)
        if self.model == 8:
            terms[0], terms[..., 3] = _IMPEDANCE, 1.0
        if self.generator and self.model == 1:
            terms[:2], terms[3] = held[1], held[3]
        if self.generator:
            terms[[0, 1, 3] if self.model == 1 else slice(None), :, 2] /= self.generator
        terms[..., 1] /= self.rated_pu ** terms[..., 3]
        terms[..., 2] /= self.rated_pu**2
        return terms


_FIELDS = [*Kind._fields[:-1], *ZIPV]
_PLAIN = np.array([*Kind()[:-1], *Kind().zipv], float)


def _connection(rows: pd.DataFrame) -> Ints:
    return np.where(in_delta(rows), DELTA, TO_EARTH * (labels_of(rows, "type") == EARTHED))


def _kinds(net: pandapowerNet, table: str) -> Floats:
    """The `_FIELDS` of each element. One with no `model` is as in any pandapower net."""
    rows = net[table]
    kinds = dict(zip(_FIELDS, np.tile(_PLAIN, (len(rows), 1)).T, strict=True))
    stated = np.isfinite(numbers(rows, "model")) & (table in ("load", "sgen"))
    if stated.any():
        for name, values in kinds.items():
            np.copyto(values, given := numbers(rows, name), where=stated & np.isfinite(given))
        is_one_phase_in_delta = (labels_of(rows, "conn") == "delta") & (phase_of(rows) >= 0)
        kinds["generator"] = (stated & (table == "sgen")) * np.where(is_one_phase_in_delta, 3, 1)
        known = np.isin(kinds["model"], range(1, 9 if table == "load" else 3))
        refuse(net, table, ~known, "model is not one of OpenDSS's that can be used")
        positive = np.minimum(kinds["rated_pu"], kinds["vmaxpu"]) > 0
        refuse(net, table, ~positive, "rated_pu or vmaxpu is not positive")
    if table == "load":
        shares = {
            f"zipv_{part}{power}": numbers(rows, f"const_{part}_{power}_percent") / 100
            for power in "pq"
            for part in "zi"
        }
        depends = np.any(list(shares.values()), axis=0)
        both = depends & stated
        refuse(net, table, both, "model must be empty beside a const_z or const_i percentage,")
        rest = {f"zipv_p{x}": 1 - shares[f"zipv_z{x}"] - shares[f"zipv_i{x}"] for x in "pq"}
        for name, share in (shares | rest).items():
            kinds[name][depends] = share[depends]
        kinds["model"][depends] = 8
    return np.column_stack(list((kinds | {"connection": _connection(rows)}).values()))


def has_port(has_phase: Bools, connection: Ints) -> Bools:
    """`[item, port]`. In delta, a phase's port needs the next phase too."""
    return has_phase & (np.roll(has_phase, -1, axis=1) | (connection != DELTA)[:, None])


def with_phases(grid: Nodes) -> pandapowerNet:
    """The net in which an element with no `phase` has all those of its bus."""
    net = pandapowerNet(dict(grid.net))
    words = {tuple(phase_shares(np.array([code]), 3)[0] > 0): word for code, word in WORDS.items()}
    for table in drawing_tables(net):
        rows, node = net[table], grid.node_of(table)
        there, phase = has_port(grid.has_phase[node], _connection(rows)), phase_of(rows)
        used = in_service(rows) & (node >= 0)
        if table in (*ASYMMETRIC, *CONSTANT):
            refuse(net, table, used & ~there.all(axis=1), "bus lacks a phase")
            continue
        wanted = np.where((phase == ALL)[:, None], there, phase_shares(phase, 3) > 0)
        lacking = (wanted & ~there).any(axis=1) | ~wanted.any(axis=1)
        refuse(net, table, used & lacking, "phase is none that its bus has, for its type,")
        if (filled := used & (phase == ALL) & ~there.all(axis=1)).any():
            column = labels_of(rows, "phase")
            column[filled] = [words[tuple(each)] for each in there[filled]]
            net[table] = rows.assign(phase=column)
    return net


class FeederBanks(Banks):
    """`kinds[kind[bank]]` is each bank's `Kind`. `used[bank, port]` marks those with elements."""

    def __init__(self, grid: Nodes, conductors: Conductors) -> None:
        net, tables, order = grid.net, drawing_tables(grid.net), grid.topology.order
        described = np.vstack([_PLAIN, *(_kinds(net, table) for table in tables)])
        kind = pd.DataFrame(described, columns=_FIELDS).groupby(_FIELDS, sort=False).ngroup().values
        distinct = described[np.unique(kind, return_index=True)[1]].tolist()
        self.kinds = [Kind(*row[:9], tuple(row[9:])) for row in distinct]  # type: ignore[call-arg]
        connection = np.array([each.connection for each in self.kinds], np.int64)
        edges = np.array([each.edges() for each in self.kinds])
        terms = np.array([each.terms() for each in self.kinds])

        def ports_at(node: Ints, kind: Ints) -> Ports:
            self.kind, unit = kind, np.eye(conductors.size)
            across = np.tile(unit, (len(node), 1, 1))
            there = has_port(grid.has_phase[node], connection[kind])
            to_earth = unit[:3] + conductors.to_neutral[order[node], None]
            for chosen, rows in (
                (DELTA, (unit[:3] - unit[[1, 2, 0]]) / np.sqrt(3)),
                (TO_EARTH, to_earth),
            ):
                across[:, :3] = np.where(
                    (there & (connection[kind] == chosen)[:, None])[..., None], rows, across[:, :3]
                )
            return Ports(node, across, edges[kind], terms[kind])

        node = np.concatenate([np.zeros(0, np.int64), *map(grid.node_of, tables)])
        super().__init__(net, node, kind[1:], ports_at)
        used = np.zeros((len(self.ports) + 1, 3), bool)
        for table in tables:
            np.logical_or.at(used, self.of(table), phase_shares(phase_of(net[table]), 3) > 0)
        self.used = used[:-1] & has_port(grid.has_phase[self.ports.node], connection[self.kind])
