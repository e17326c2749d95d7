"""An unbalanced net for the tests, and a judge that uses plain `runpp_3ph` alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from tests.nets import two_level_net

PHASES = list("abc")


def with_zero_sequence(net):
    line, trafo = net.line, net.trafo
    line["r0_ohm_per_km"], line["x0_ohm_per_km"] = 3.5 * line.r_ohm_per_km, 3 * line.x_ohm_per_km
    line["c0_nf_per_km"] = 0.6 * line.c_nf_per_km
    trafo["vector_group"], trafo["mag0_percent"] = "Dyn", 1e9
    trafo["vk0_percent"], trafo["vkr0_percent"] = trafo.vk_percent, trafo.vkr_percent
    trafo["mag0_rx"], trafo["si0_hv_partial"] = 0.0, 0.9
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = [50.0, 0.2, 1.5, 0.3]
    return net


def unbalanced_net(seed=0):
    """`two_level_net` with single-phase customers, passive buses and a dead end."""
    net, random = two_level_net(seed, battery_kw=5.0), np.random.default_rng(seed)
    for table in ("load", "sgen", "storage"):
        net[table] = net[table][~net[table].bus.isin([3, 4, 12])].copy()
    for last in (4, 12):
        pp.create_line(net, last, pp.create_bus(net, 0.4), 0.03, "NAYY 4x50 SE")
    phase = random.choice([*PHASES, "a"], len(net.load)).astype(object)
    phase[-1] = None
    for table in ("load", "sgen", "storage"):
        net[table]["phase"] = phase
    net.load[["p_mw", "q_mvar"]] *= 0.4
    net.sgen[["p_mw", "sn_mva"]] *= 0.55
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 100.0, 100.0
    return with_zero_sequence(net)


def solved_steps(net, *frames):
    """Plain `runpp_3ph` at every step, with each load, generator and battery as a signed load."""
    given, frame = copy.deepcopy(net), pd.concat(frames, axis=1)
    net, tables = copy.deepcopy(net), {"load": 1, "sgen": -1, "storage": 1}
    net.sn_mva, added = 0.1, {}
    for table in tables:
        for index, row in given[table].iterrows():
            kind = "delta" if row["type"] == "delta" else "wye"
            added[table, index] = pp.create_asymmetric_load(net, row.bus, type=kind)
        net[table] = net[table].iloc[:0]
    for values in frame.to_numpy():
        for name, value in zip(frame.columns, values, strict=True):
            table, index, column = [*name.split("."), ""][:3]
            if table in net:
                (given if table in tables else net)[table].at[int(index), column] = value
        for (table, index), load in added.items():
            row = given[table].loc[index]
            single = row.get("phase") in PHASES
            for phase in PHASES:
                share = (row.phase == phase) if single else 1 / 3
                factor = tables[table] * share * row.scaling * row.in_service
                net.asymmetric_load.at[load, f"p_{phase}_mw"] = factor * row.p_mw
                net.asymmetric_load.at[load, f"q_{phase}_mvar"] = factor * row.q_mvar
        pp.runpp_3ph(net, numba=False)
        yield net


def replay_by_phase(net, *frames):
    """Voltages by (phase, bus), and loadings by (phase, element, index)."""
    voltages, loadings = [], []
    for solved in solved_steps(net, *frames):
        voltages.append(pd.concat({p: solved.res_bus_3ph[f"vm_{p}_pu"] for p in PHASES}).dropna())
        tables = [(p, t) for p in PHASES for t in ("line", "trafo")]
        found = {(p, t): solved[f"res_{t}_3ph"][f"loading_{p}_percent"] for p, t in tables}
        loadings.append(pd.concat(found).dropna())
    return pd.DataFrame(voltages, frames[0].index), pd.DataFrame(loadings, frames[0].index)
