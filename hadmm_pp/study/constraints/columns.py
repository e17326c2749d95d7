"""The setpoints that are the constraints' variables, and where each acts in the grid."""

from collections.abc import Iterable, Iterator
from fnmatch import filter as matching

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.banks import drawing_tables
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import ASYMMETRIC, phase_of
from hadmm_pp.grid.powerflow import cell_names
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import NetSeries, power_tables
from hadmm_pp.grid.stores import controllable
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import phase_shares
from hadmm_pp.model.errors import InputError, did_you_mean, some
from hadmm_pp.model.keywords import frozen_option
from hadmm_pp.model.notes import note
from hadmm_pp.study.replay import Replay


def _powers(replay: Replay) -> list[str]:
    """The name of every power that is drawn at a port."""
    net, tables = replay.net, power_tables()
    return [
        f"{table}.{index}.{column}"
        for table in drawing_tables(net)
        if table in tables
        for pair in tables[table][1]
        for column in filter(None, pair)
        for index in net[table].index
    ]


def _by_default(replay: Replay) -> list[str]:
    def active_power(table: str, rows: Ints) -> Iterator[str]:
        for column, _ in power_tables()[table][1]:
            yield from (f"{table}.{index}.{column}" for index in replay.net[table].index[rows])

    names: list[str] = []
    for table in KINDS:
        if len(live := replay.active(table)):
            names += active_power(table, live[controllable(replay.net, table)[live]])
    if names:
        return names
    for table in ("load", "asymmetric_load"):
        names += active_power(table, replay.active(table))
    if names:
        note("loads_as_variables", "the net has no devices, so the variables are the loads' powers")
    return names


def chosen_columns(replay: Replay, wanted: str | Iterable[str] | None) -> list[str]:
    """The `wanted` names, in which `*` stands for any text. By default, those of the setpoints."""
    powers = _powers(replay)
    known, names = set(powers), list[str]()
    if wanted is None:
        names = [name for name in replay.setpoints.columns if name in known] or _by_default(replay)
    elif isinstance(wanted, str) or not isinstance(wanted, Iterable):
        return chosen_columns(replay, [str(wanted)])
    for pattern in map(str, () if wanted is None else wanted):
        if not (matches := [pattern] if pattern in known else matching(powers, pattern)):
            raise InputError(
                f"columns has {pattern!r}, which is no power of a load, an sgen or a device of "
                f"this net{did_you_mean(pattern, powers)}. Name them as in load.3.p_mw or "
                "sgen.*.q_mvar"
            )
        names += matches
    if not names:
        raise InputError("the constraints have no variables: name some powers in columns")
    if (repeated := pd.Index(names).duplicated()).any():
        raise InputError(f"columns has {names[repeated.argmax()]} twice")
    if overridden := sorted({*names} & {*cell_names(replay.net, replay.powerflow.overridden)}):
        raise InputError(
            f"{some(overridden)} cannot be a variable, since one of the grid's own controls sets "
            f"it: leave it out of columns, or give {frozen_option()}"
        )
    return names


class Columns:
    """Setpoints by their `names`. Tables are `[column, step]`.

    Attributes:
        values: What they are in the series.
        weight: The consumption that one unit of each adds: its sign, and its element's scaling.
        inputs: `[node and flow, column]`, where that consumption enters the linear grid.
        active_bus: The bus at which each is metered, or -1 for reactive power.
        turn_currents: Whether they can move the reactive part of a current by much.
    """

    def __init__(self, network: Network, series: NetSeries, names: list[str]) -> None:
        self.names, ports = names, network.conductors
        self.values, self.weight = self.taken_from(series), np.zeros((len(names), len(series.time)))
        shares, flow = np.zeros((len(names), ports)), np.zeros(len(names), np.int64)
        self.active_bus, circuit = np.full(len(names), -1), network.circuit
        self.turn_currents = bool(circuit.topology.core.any()) or ports > network.phases
        for table, column, at, rows in self._groups(series):
            sign, pairs = power_tables()[table]
            phase, reactive = np.argwhere(np.array(pairs) == column)[0]
            elements, node = series.net[table].iloc[rows], network.inputs_of(table)[rows]
            phases = np.full(len(rows), phase) if table in ASYMMETRIC else phase_of(elements)
            self.weight[at] = sign * series.weight(table)[rows] * (node >= 0)[:, None]
            shares[at], flow[at] = (
                phase_shares(phases, ports),
                ports * (2 * node.clip(0) + reactive),
            )
            self.active_bus[at] = -1 if reactive else elements.bus
            in_wye = circuit.ports.to_earth[network.banks.of(table)[rows][node >= 0]]
            self.turn_currents |= bool(reactive) or not in_wye.all()
        variable, port = np.nonzero(shares)
        self.inputs = sparse.csr_array(
            (shares[variable, port], (flow[variable] + port, variable)),
            (2 * ports * len(circuit.reduced.node), len(names)),
        )

    def _groups(self, series: NetSeries) -> Iterator[tuple[str, str, Ints, Ints]]:
        """Each table and column, with its places among the names and its rows in the table."""
        for (table, column), (at, indices) in columns_of(self.names).by_element.items():
            yield table, column, at, series.net[table].index.get_indexer(indices)

    def taken_from(self, series: NetSeries) -> Floats:
        values = np.empty((len(self.names), len(series.time)))
        for table, column, at, rows in self._groups(series):
            values[at] = series.values(table, column)[rows]
        return values
