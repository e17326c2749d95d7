"""Small nets and profiles for the tests, and a judge that uses plain pandapower alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd


def two_level_net(seed=0, feeders=2, length=3, battery_kw=12.0):
    """Two LV grids on an MV line, behind 150-degree transformers. Its limits are tight."""
    random = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=3.0)
    above = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, above, vm_pu=1.02)
    for _ in range(2):
        mv, busbar = pp.create_bus(net, 20.0), pp.create_bus(net, 0.4)
        pp.create_line(net, above, mv, 12.0, "34-AL1/6-ST1A 20.0")
        pp.create_transformer(net, mv, busbar, "0.25 MVA 20/0.4 kV")
        above = mv
        for _ in range(feeders):
            last = busbar
            for _ in range(length):
                bus = pp.create_bus(net, 0.4)
                ends = (last, bus) if random.random() < 0.7 else (bus, last)
                pp.create_line(net, *ends, random.uniform(0.04, 0.1), "NAYY 4x120 SE")
                pp.create_load(net, bus, random.uniform(0.006, 0.012), 0.002)
                pp.create_sgen(net, bus, random.uniform(0.025, 0.035), sn_mva=0.04)
                power = battery_kw * random.uniform(0.8, 1.2) / 1000
                bounds = {"min_p_mw": -power, "max_p_mw": power, "sn_mva": 1.1 * power}
                pp.create_storage(net, bus, 0.0, 2.5 * power, soc_percent=20.0, **bounds)
                last = bus
    net.storage["efficiency_percent"] = 95.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.043
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 100.0, 42.0
    return net


def substation(transformers=1, max_vm_pu=1.03):
    """An MV feeder with PV and a battery, whose voltage is too high at noon and too low at dusk."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.97, max_vm_pu=max_vm_pu)
    for _ in range(transformers):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    net.trafo[["tap_min", "tap_max"]] = [-1, 1]
    pp.create_line(net, 1, 2, 12.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 2, 4.3, 0.3)
    pp.create_sgen(net, 2, 6.0)
    pp.create_storage(net, 2, 0.0, 12.0, soc_percent=50.0, min_p_mw=-1.0, max_p_mw=1.0)
    return net


def day_profiles(net, steps=24, seed=0, days=1):
    """Sunny days with an evening peak, scaled from the net's own values; `steps` for each day."""
    random = np.random.default_rng(seed)
    time = pd.date_range("2024-06-21", periods=steps * days, freq=f"{1440 // steps}min")
    hour = (time.hour + time.minute / 60).to_numpy()
    sun = np.clip(np.cos((hour - 12) * np.pi / 12), 0, None) ** 2
    use = 0.3 + 0.7 * np.exp(-(((hour - 19) / 2.5) ** 2))
    columns = {}
    for index, load in net.load.iterrows():
        shape = use * random.uniform(0.7, 1.1, len(time))
        columns[f"load.{index}.p_mw"] = load.p_mw * shape
        columns[f"load.{index}.q_mvar"] = load.q_mvar * shape
    for index, sgen in net.sgen.iterrows():
        columns[f"sgen.{index}.p_mw"] = sgen.p_mw * sun
    prices = {"price.buy": 250 + 80 * use, "price.sell": 80.0}
    return pd.DataFrame(columns | prices, time.rename("time"))


def replay(net, *frames):
    """Plain `runpp` at every step: voltages by bus, and loadings by (element, index)."""
    net, frame = copy.deepcopy(net), pd.concat(frames, axis=1)
    added = {}
    for table in ("ev", "heat_pump"):
        for index, bus in net[table].bus.items() if table in net else ():
            added[table, index] = ("load", pp.create_load(net, bus, 0.0))
    voltages, loadings = [], []
    for values in frame.to_numpy():
        for name, value in zip(frame.columns, values, strict=True):
            table, index, column = [*name.split("."), ""][:3]
            if table in net and column not in ("heat_mw", "cop"):
                table, index = added.get((table, int(index)), (table, int(index)))
                net[table].at[index, column] = value
        pp.runpp(net, numba=False, tolerance_mva=1e-10, init="dc")  # "auto" takes longer
        voltages.append(net.res_bus.vm_pu.dropna())
        tables = [table for table in ("line", "trafo", "trafo3w") if len(net[table])]
        tables += ["switch"] if net.switch.in_ka.notna().any() else []
        loadings.append(pd.concat({t: net[f"res_{t}"].loading_percent for t in tables}).dropna())
    return pd.DataFrame(voltages, frame.index), pd.DataFrame(loadings, frame.index)


def keeps_limits(net, *frames):
    """Whether plain `runpp` keeps the net's limits within 1e-4 pu and 0.1 %."""
    vm, loading = replay(net, *frames)
    bus = net.bus.loc[vm.columns]
    most = [100 if t == "switch" else net[t].max_loading_percent[i] for t, i in loading.columns]
    within = (vm <= bus.max_vm_pu + 1e-4) & (vm >= bus.min_vm_pu - 1e-4)
    return bool(within.all(axis=None) and (loading <= np.array(most) + 0.1).all(axis=None))


def assert_batteries_physical(net, setpoints):
    """Power and energy within bounds, with energy integrated from net power."""
    hours = (setpoints.index[1] - setpoints.index[0]).total_seconds() / 3600
    for index, battery in net.storage.iterrows():
        power = setpoints[f"storage.{index}.p_mw"].to_numpy()
        assert battery.min_p_mw - 1e-12 <= power.min() <= power.max() <= battery.max_p_mw + 1e-12
        efficiency = battery.efficiency_percent / 100
        kept = (1 - battery.get("self_discharge_percent_per_day", 0) / 100) ** (hours / 24)
        energy = start = battery.max_e_mwh * battery.soc_percent / 100
        for p in power:
            energy = kept * energy + hours * (p * efficiency if p > 0 else p / efficiency)
            assert battery.min_e_mwh - 1e-10 <= energy <= battery.max_e_mwh + 1e-10
        assert energy >= start - 1e-10
