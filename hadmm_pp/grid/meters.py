"""Which elements stand behind which meter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.devices import own_tables
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.grid.series import CONSTANT, Series, constant_mva, power_tables, rows_of
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note


@dataclass(frozen=True)
class Prosumers:
    """`table` has each meter's `bus`, `label`, `name` and `node`.

    `share[table][meter, element]` is the part of an element's power that a meter sees. Elements
    out of service or without supply have no share.
    """

    table: pd.DataFrame
    share: dict[str, sparse.csc_array]

    def meter_of(self, table: str) -> Ints:
        """The meter with the largest share of each element, or -1."""
        share = self.share[table]
        if not share.nnz:
            return np.full(share.shape[1], -1)
        return np.where(np.diff(share.indptr) > 0, share.argmax(axis=0), -1).astype(np.int64)

    def power_mw(self, series: Series) -> Floats:
        """Each meter's net consumption `[meter, step]`, at nominal voltage and as set."""
        power = np.zeros((len(self.table), len(series.time)))
        for table, share in self.share.items():
            if share.nnz and table not in CONSTANT:
                power += share @ series.consumption(table).real
            elif share.nnz:
                power += (share @ constant_mva(series.net, table).real)[:, None]
        return power

    def further_mw(self, series: Series, flows: Flows) -> Floats:
        """What pandapower's result tables show at each meter beyond `power_mw`.

        Loads and wards may depend on their voltage, and generators share a distributed slack.
        """
        network, power = flows.network, np.zeros((len(self.table), len(series.time)))
        for table, current, impedance in _voltage_dependent(network):
            v = np.sqrt((np.abs(flows.voltage[network.node_of(table)]) ** 2).mean(axis=1))
            if table == "load":
                more = series.consumption(table).real * (current * (v - 1) + impedance * (v**2 - 1))
            else:
                more = impedance * v**2
            power += self.share[table] @ more
        if network.slack_weight.any():
            own = (network.sources.element == "gen").to_numpy()
            power -= self.share["gen"][:, network.sources.place[own]] @ flows.source_mva()[own].real
        return power


def _voltage_dependent(network: Network) -> Iterator[tuple[str, Floats, Floats]]:
    """The tables with such power, and each element's part of constant current and impedance."""
    if network.zip_shares[:, 0].any():
        shares = network.net.load[["const_i_p_percent", "const_z_p_percent"]].to_numpy(float) / 100
        yield "load", shares[:, :1], shares[:, 1:]
    for table in ("ward", "xward"):
        power = (column_of(network.net[table], "pz_mw", 0.0) * _active(network, table))[:, None]
        if power.any():
            yield table, 0 * power, power


def _active(network: Network, table: str) -> Bools:
    rows = rows_of(network.net, table)
    active = (column_of(rows, "in_service", 1.0) > 0) & (network.node_of(table) >= 0)
    if table == "gen":  # a slack generator is an external grid, and its p_mw is ignored
        return active & (column_of(rows, "slack", 0.0) == 0)
    return active & (column_of(rows, "scaling", 1.0) != 0) if table == "storage" else active


def _elements(network: Network, table: str) -> pd.DataFrame:
    rows = rows_of(network.net, table)
    label = rows.get("prosumer", pd.Series(None, rows.index, object))
    # A column of whole numbers turns into floats where it has gaps; 1.0 is still prosumer 1.
    text = label.astype(str).str.removesuffix(".0").str.strip().where(label.notna(), "")
    found = {"table": table, "row": np.arange(len(rows)), "bus": rows.bus.to_numpy(np.int64)}
    return pd.DataFrame(found | {"label": text.to_numpy(object)})[_active(network, table)]


def prosumers(network: Network) -> Prosumers:
    """One meter for each bus and `prosumer` label; unlabelled batteries on a bus get one each."""
    net, tables = network.net, (*power_tables(), *CONSTANT)
    elements = pd.concat([_elements(network, table) for table in tables], ignore_index=True)
    elements["group"] = elements.groupby(["bus", "label"]).ngroup()

    alone = elements[(elements.table == "storage") & (elements.label == "")]
    alone = alone[alone.group.duplicated(keep=False)]
    storage = net.storage.iloc[alone.row]
    rating = np.zeros(0)
    if len(alone):
        rating = (np.maximum(storage.max_p_mw, -storage.min_p_mw) * storage.scaling).to_numpy()
        note(
            "batteries_share_bus",
            "several batteries stand on one bus: each gets a meter of its own, and the bus's load "
            "and generation are split among them by rated power. Set the column prosumer to group "
            "them otherwise",
        )
    split = alone.assign(weight=rating + 1e-30, label=[f"storage {i}" for i in storage.index])
    whole = elements[~elements.group.isin(alone.group)].drop_duplicates("group").assign(weight=1.0)
    meters = pd.concat([whole, split]).sort_values("group", kind="stable")
    meters["weight"] /= meters.groupby("group").weight.transform("sum")
    meters["meter"] = np.arange(len(meters))

    # A device is never divided: a battery has its own meter, and others take their bus's largest.
    columns = ["group", "meter", "weight"]
    others = elements.drop(alone.index)
    undivided = others.table.isin(own_tables())
    largest = meters.sort_values("weight").drop_duplicates("group", keep="last").assign(weight=1.0)
    shares = pd.concat(
        [
            others[~undivided].merge(meters[columns]),
            others[undivided].merge(largest[columns]),
            meters.loc[alone.index].assign(weight=1.0),
        ]
    )
    share = {}
    for table in tables:
        own = shares[shares.table == table]
        entries = (own.weight.to_numpy(float), (own.meter.to_numpy(int), own.row.to_numpy(int)))
        share[table] = sparse.csc_array(entries, (len(meters), len(rows_of(net, table))))

    if dependent := [name for name, *_ in _voltage_dependent(network)]:
        note(
            "voltage_dependent_bills",
            f"the power of some elements of {some(dependent)} depends on their voltage: the "
            "schedule is for their power at nominal voltage, and bills for what they draw",
        )
    table = meters[["bus", "label"]].reset_index(drop=True)
    table["name"] = [f"bus {bus} {label}".strip() for bus, label in table.to_numpy()]
    table["node"] = network.node_of_bus.loc[table.bus].to_numpy(np.int64)
    return Prosumers(table, share)
