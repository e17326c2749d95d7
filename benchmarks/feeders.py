"""Seeded random feeders of 3 to 9 buses, with limits near what their batteries can keep."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import hadmm_pp as hp
from hadmm_pp.model.notes import collect

Feeder = tuple[pp.pandapowerNet, pd.DataFrame, dict[str, Any]]


def _net(random: np.random.Generator) -> pp.pandapowerNet:
    """Lines are sized so that the whole peak at the far end would move it by 3 to 16 %."""
    kv, count = float(random.choice([0.4, 20.0])), int(random.integers(2, 9))
    size = (0.05 if kv < 1 else 4.0) / count
    net = pp.create_empty_network(sn_mva=float(random.choice([0.1, 1, 100])))
    buses = pp.create_buses(net, count + 1, kv)
    pp.create_ext_grid(net, 0, vm_pu=random.uniform(0.99, 1.03))
    above = [int(random.integers(max(bus - 3, 0), bus)) for bus in buses[1:]]
    ohm = random.uniform(0.03, 0.16) * kv**2 / (size * count) / (count / 2) ** 0.8
    lengths, rated_ka = random.uniform(0.5, 1.5, count), size * count / kv
    x_over_r = random.uniform(0.2, 1.5)
    pp.create_lines_from_parameters(
        net, above, buses[1:], lengths, ohm, ohm * x_over_r, 0.0, rated_ka
    )
    load = size * random.uniform(0.4, 1.4, count)
    pp.create_loads(net, buses[1:], load, 0.3 * load)
    if len(sunny := buses[1:][random.random(count) < random.choice([0, 0.6, 1])]):
        peak = size * random.uniform(0.8, 2.5, len(sunny))
        pp.create_sgens(net, sunny, peak, sn_mva=1.1 * peak)
    homes = random.choice(buses[1:], int(random.integers(1, count + 1)), replace=False)
    power = size * random.uniform(0.2, 1.2, len(homes))
    pp.create_storages(
        net,
        homes,
        0.0,
        power * random.uniform(1, 4, len(homes)),
        soc_percent=random.uniform(10, 90, len(homes)),
        min_p_mw=-power,
        max_p_mw=power,
        sn_mva=1.1 * power,
        efficiency_percent=float(random.choice([100, 95, 95, 90])),
    )
    return net


def _profiles(net: pp.pandapowerNet, random: np.random.Generator) -> pd.DataFrame:
    steps = int(random.choice([12, 24, 24, 48]))
    time = pd.date_range("2024-06-21", periods=steps, freq=f"{1440 // steps}min", name="time")
    hour = np.arange(steps) * 24 / steps
    sun = np.clip(np.cos((hour - 12.5) * np.pi / 13), 0, None) ** 2
    use = 0.35 + 0.65 * np.exp(-(((hour - 19) / 2.5) ** 2))
    columns = {f"sgen.{i}.p_mw": peak * sun for i, peak in net.sgen.p_mw.items()}
    for index, peak in net.load.p_mw.items():
        power = peak * use * random.uniform(0.75, 1.1, steps)
        columns |= {f"load.{index}.p_mw": power, f"load.{index}.q_mvar": 0.3 * power}
    spot = 60 + 120 * use - 110 * sun + random.normal(0, 15, steps)
    buy, sell = [(300.0, 80.0), (200 + 150 * use, 80.0), (spot + 150, spot), (spot, spot)][
        random.integers(4)
    ]
    return pd.DataFrame(columns | {"price.buy": buy, "price.sell": sell}, time)


def _options(net: pp.pandapowerNet, random: np.random.Generator) -> dict[str, Any]:
    options: dict[str, Any] = {"peak_weight": random.choice([0, 0, 20, 200]) / net.load.p_mw.sum()}
    if random.random() < 0.25:
        options |= {"curtail": True, "curtail_penalty": float(random.choice([0, 50]))}
    if random.random() < 0.3:
        options |= {"reactive": True, "min_power_factor": [None, 0.9][random.integers(2)]}
    if random.random() < 0.15:
        options["end_soc_percent"] = random.uniform(0, 80)
    return options


def _tariff_options(net: pp.pandapowerNet, random: np.random.Generator) -> dict[str, Any]:
    kw = 1000 * net.load.p_mw.max()
    options = {
        "wear": random.uniform(10, 80),
        "demand_charge": random.uniform(100, 1500),
        "loss_price": random.uniform(50, 300),
        "max_import_kw": kw * random.uniform(0.9, 1.5),
        "max_export_kw": kw * random.uniform(1, 2),
        "least_violating": True,
    }
    return {name: value for name, value in options.items() if random.random() < 0.08}


def _with_devices(net: pp.pandapowerNet, random: np.random.Generator) -> pp.pandapowerNet:
    size, buses = net.load.p_mw.mean(), random.choice(net.load.bus, 2)
    arrival = pd.Timestamp("2024-06-21") + pd.Timedelta(minutes=int(random.integers(900)))
    session = {"arrival": arrival, "departure": arrival + pd.Timedelta(hours=8)}
    net["ev"] = pd.DataFrame(
        [session | {"bus": buses[0], "energy_mwh": size, "max_p_mw": size / 2}]
    )
    tank = {"max_p_mw": size / 3, "max_e_mwh": size, "soc_percent": 50.0, "cop": 3.0}
    net["heat_pump"] = pd.DataFrame([tank | {"bus": buses[1], "heat_mw": size / 4}])
    return net


def feeder(seed: int) -> Feeder:
    """A net, its profiles and options for `schedule`.

    Limits are drawn around the extremes of the schedule that flattens the feeder's power.
    """
    random = np.random.default_rng([12, seed])
    while True:
        net = _net(random)
        profiles, options = _profiles(net, random), _options(net, random)
        net = _with_devices(net, random) if random.random() < 0.15 else net
        free = {"min_vm_pu": 0.3, "max_vm_pu": 1.7, "max_loading_percent": 1e4, "gap": 1e-3}
        try:
            with collect(quiet=True):
                flat = hp.schedule(net, profiles, peak_weight=1e5 / net.load.p_mw.sum(), **free)
        except hp.PowerFlowError:
            continue
        break
    idle, best, source = flat.before.figures(), flat.after.figures(), net.ext_grid.vm_pu[0]
    limits = {"min_vm_pu": 0.7, "max_vm_pu": 1.3, "max_line_loading_percent": 1e3}
    for name in random.permutation(list(limits))[: random.integers(1, 4)]:
        room = random.uniform(-0.8 if "reactive" in options else -0.25, 0.1)
        limits[name] = best[name] + room * abs(idle[name] - best[name]) * (1 - 2 * ("min" in name))
    net.bus["min_vm_pu"] = min(limits["min_vm_pu"], source - 0.002)
    net.bus["max_vm_pu"] = max(limits["max_vm_pu"], source + 0.002)
    net.line["max_loading_percent"] = max(limits["max_line_loading_percent"], 5.0)
    return net, profiles, options | _tariff_options(net, random)
