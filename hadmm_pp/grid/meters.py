"""Which elements stand behind which meter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.net_columns import labels_of
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import phase_of
from hadmm_pp.grid.series import CONSTANT, NetSeries, power_tables, rows_of
from hadmm_pp.grid.stored_meters import split_by_battery
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.devices import phase_shares
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note


@dataclass(frozen=True)
class Prosumers:
    """`table` has each meter's `bus`, `label`, `name` and `node`.

    `share[table][meter, element]` is the part of an element's power that a meter sees. It is 1,
    except in the old results of `stored_meters`. Elements out of service or without supply have
    no share.
    """

    table: pd.DataFrame
    share: dict[str, sparse.csc_array]

    def meter_of(self, table: str) -> Ints:
        """The meter with the largest share of each element, or -1."""
        share = self.share[table]
        count, meter = np.diff(share.indptr), np.full(share.shape[1], -1)
        largest_first = np.lexsort((-share.data, np.repeat(np.arange(len(count)), count)))
        meter[count > 0] = share.indices[largest_first[share.indptr[:-1][count > 0]]]
        return meter

    def power_mw(self, series: NetSeries) -> Floats:
        """Each meter's net consumption `[meter, step]`, at nominal voltage and as set."""
        power = np.zeros((len(self.table), len(series.time)))
        for table, share in self.share.items():
            if share.nnz and table not in CONSTANT:
                power += share @ series.active_mw(table)
            elif share.nnz:
                power += share @ series.constant_mva(table).real
        return power

    def further_mw(self, network: Network, series: NetSeries, flows: Flows) -> Floats:
        """What each meter really draws beyond `power_mw`.

        Loads and wards may depend on their voltage, and generators share a distributed slack.
        """
        power = np.zeros((len(self.table), len(series.time)))
        for table, current, impedance in voltage_dependent(network):
            if table == "load":  # one without supply has no share
                pu = flows.port_state(network.banks.of(table)).magnitude
                shares = phase_shares(phase_of(network.net.load), network.phases)[..., None]
                mean, square = ((shares * each).sum(axis=1) for each in (pu, pu**2))
                more = series.active_mw(table) * (current * (mean - 1) + impedance * (square - 1))
            else:
                more = impedance * (abs(flows.voltage[network.node_of(table)]) ** 2).mean(axis=1)
            power += self.share[table] @ more
        if network.circuit.slack_weight.any():
            gen = (network.sources.element == "gen").to_numpy()
            supplied_mw = network.source_mva(flows)[gen].real
            power -= self.share["gen"][:, network.sources.place[gen]] @ supplied_mw
        return power


def voltage_dependent(network: Network) -> Iterator[tuple[str, Floats, Floats]]:
    """The tables with such power, and each element's part of constant current and impedance."""
    shares = network.net.load[["const_i_p_percent", "const_z_p_percent"]].to_numpy(float) / 100
    if shares.any() and not network.circuit.ports.constant.all():
        yield "load", shares[:, :1], shares[:, 1:]
    for table in (table for table in ("ward", "xward") if len(network.net[table])):
        power = (column_of(network.net[table], "pz_mw", 0.0) * _active(network, table))[:, None]
        if power.any():
            yield table, 0 * power, power


def _active(network: Network, table: str) -> Bools:
    rows = rows_of(network.net, table)
    active = (column_of(rows, "in_service", 1.0) > 0) & (network.node_of(table) >= 0)
    if table == "gen":  # a slack generator is an external grid, and its p_mw is ignored
        return active & (column_of(rows, "slack", 0.0) == 0)
    return active & (column_of(rows, "scaling", 1.0) != 0) if table == "storage" else active


def _elements(network: Network, tables: tuple[str, ...]) -> tuple[np.ndarray, ...]:
    """The table's number, the row, the bus and the label of each element that has a meter."""
    columns = [(np.zeros(0, np.int64),) * 3 + (np.zeros(0, object),)]
    for number, table in enumerate(tables):
        if len(rows := rows_of(network.net, table)):
            row = np.flatnonzero(_active(network, table))
            bus, label = rows.bus.to_numpy(np.int64), labels_of(rows, "prosumer")
            columns.append((np.full(len(row), number), row, bus[row], label[row]))
    return tuple(map(np.concatenate, zip(*columns, strict=True)))


def prosumers(network: Network) -> Prosumers:
    """One meter for each bus and `prosumer` label."""
    net, tables = network.net, (*power_tables(), *CONSTANT)
    kind, row, bus, label = _elements(network, tables)
    code, labels = pd.factorize(label, sort=True)
    key = np.unique(bus, return_inverse=True)[1] * len(labels) + code
    _, first, meter = np.unique(key, return_index=True, return_inverse=True)
    share = {}
    for number, name in enumerate(tables):
        in_table, shape = np.flatnonzero(kind == number), (len(first), len(rows_of(net, name)))
        entries = np.ones(len(in_table)), (meter[in_table], row[in_table])
        share[name] = sparse.csc_array(entries, shape)
    bus, label = bus[first], label[first]
    if net.get("meter_per_battery"):
        bus, label, share = split_by_battery(net, bus, label, share)

    if dependent := [name for name, *_ in voltage_dependent(network)]:
        note(
            "voltage_dependent_bills",
            f"the power of some elements of {some(dependent)} depends on their voltage: the "
            "schedule is for their power at nominal voltage, and bills for what they draw",
            routine=True,
        )
    names = [f"bus {at} {text}".strip() for at, text in zip(bus.tolist(), label, strict=True)]
    node = network.node_of_bus.loc[bus].to_numpy(np.int64)
    table = {"bus": bus, "label": label, "name": np.array(names, object), "node": node}
    return Prosumers(pd.DataFrame(table), share)
