"""The benchmark's cases: SimBench's rural grids on a sunny day, with a battery at every LV load.

Voltage is limited to below what idle batteries would see, so limits bind at every size.
"""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import connected_component, create_nxgraph

import hadmm_pp as hp
from hadmm_pp.io.scenario import complete

SIZES = ("15", "120", "1000", "5000")


@dataclass
class Scenario:
    net: pp.pandapowerNet
    profiles: pd.DataFrame
    peak_weight: float


def _keep_feeders(net: pp.pandapowerNet, homes: int) -> None:
    """Drop MV feeders, with all that they supply, until about this many LV loads remain."""
    graph = create_nxgraph(net)
    substation = net.trafo[net.trafo.vn_hv_kv > 100]
    busbars = set(
        connected_component(create_nxgraph(net, include_lines=False), net.ext_grid.bus.iloc[0])
    )
    busbars &= set(net.bus.index[net.bus.vn_kv > 1]) | set(substation.lv_bus)
    graph.remove_nodes_from(busbars)
    low = set(net.load.bus[net.bus.vn_kv[net.load.bus].to_numpy() < 1])
    feeders = sorted(
        pp.topology.connected_components(graph), key=lambda buses: (-len(buses), min(buses))
    )
    for buses in feeders:
        if 0 < len(buses & low) <= homes:
            homes -= len(buses & low)
        else:
            pp.toolbox.drop_buses(net, list(buses))


def scenario(size: str, days: str | None = None) -> Scenario:
    """`days` replace its sunny one, as the option `day` names them."""
    code, day, max_vm_pu, peak_weight = {
        "15": ("1-LV-rural1--2-sw", "2016-05-20", 1.045, 10.0),
        "120": ("1-LV-rural3--2-sw", "2016-05-28", 1.05, 10.0),
        "1000": ("1-MVLV-rural-all-2-sw", "2016-07-25", 1.07, 0.5),
        "5000": ("1-MVLV-rural-all-2-sw", "2016-07-25", 1.08, 0.1),
    }[size]
    net, random = hp.load_grid(code), np.random.default_rng(1)
    if size == "1000":
        _keep_feeders(net, 1050)
    homes = net.load.bus[net.bus.vn_kv[net.load.bus].to_numpy() < 1].unique()
    if size == "120":  # this grid keeps its limits until every roof has PV
        shapes = random.choice(net.sgen.profile, len(homes))
        pp.create_sgens(net, homes, random.uniform(0.005, 0.009, len(homes)), profile=shapes)

    existing = net.storage.groupby("bus").sn_mva.sum().reindex(homes).fillna(0).to_numpy()
    power = existing + random.uniform(0.003, 0.008, len(homes))
    net["storage"] = pp.create_empty_network().storage
    capacity = power * random.uniform(2, 3, len(homes))
    limits = {"min_p_mw": -power, "max_p_mw": power, "sn_mva": power, "efficiency_percent": 95.0}
    pp.create_storages(
        net, homes, 0.0, capacity, soc_percent=random.uniform(10, 40, len(homes)), **limits
    )
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, max_vm_pu
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0

    net, profiles = complete(net, day=days or day)
    for table in ("profiles", "loadcases", "substation", "measurement"):
        net.pop(table, None)
    return Scenario(net, profiles, peak_weight)


def with_rings(radial: Scenario, count: int) -> Scenario:
    """The same grid with the first of its open line switches closed."""
    net = copy.deepcopy(radial.net)
    switches = net.switch.index[~net.switch.closed & (net.switch.et == "l")]
    net.switch.loc[switches[:count], "closed"] = True
    return Scenario(net, radial.profiles, radial.peak_weight)


def copies(one: Scenario, count: int) -> Scenario:
    """That many copies of a grid on its one external grid, each facing the same system price."""
    net, columns = copy.deepcopy(one.net), one.profiles.drop(columns=["price.buy", "price.sell"])
    tables = ("bus", "line", "trafo", "switch", "load", "sgen", "storage")
    stride = 1 + max(int(one.net[table].index.max()) for table in tables)
    root = one.net.ext_grid.bus.iloc[0]
    for table in tables:
        parts = []
        for number in range(count):
            rows = one.net[table].copy()
            rows.index += number * stride
            for column in rows.columns.intersection(
                ["bus", "from_bus", "to_bus", "hv_bus", "lv_bus", "element"]
            ):
                rows[column] += number * stride
            parts.append(rows)
        net[table] = pd.concat(parts)
    for number in range(1, count):
        pp.create_switch(net, root, root + number * stride, "b")
    names = [name.split(".") for name in columns]
    frames = [
        columns.set_axis([f"{t}.{int(i) + number * stride}.{c}" for t, i, c in names], axis=1)
        for number in range(count)
    ]
    profiles = pd.concat([*frames, one.profiles[["price.buy", "price.sell"]]], axis=1)
    return Scenario(net, profiles, one.peak_weight / count)
