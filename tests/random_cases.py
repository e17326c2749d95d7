"""Seeded random radial cases, from easy to hopeless."""

import numpy as np
import pandapower as pp
import pandas as pd

from tests.nets import day_profiles


def random_case(seed, most_buses=14):
    """A net, its profiles and options for `schedule`."""
    random = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=float(random.choice([0.1, 1, 100])))
    indices = iter(random.permutation(10 * most_buses + 20).tolist())
    for _ in range(random.choice([1, 1, 2])):
        _add_island(net, random, indices, most_buses)
    net.storage["efficiency_percent"] = random.choice([100, 95, 80], len(net.storage)).astype(float)
    net.storage["self_discharge_percent_per_day"] = float(random.choice([0, 0, 3]))
    net.bus["min_vm_pu"] = random.uniform(0.93, 0.98)
    net.bus["max_vm_pu"] = random.uniform(1.025, 1.07)
    net.line["max_loading_percent"] = random.uniform(40, 100)
    net.trafo["max_loading_percent"] = random.uniform(25, 100)

    profiles = day_profiles(net, steps=int(random.choice([6, 12, 24])), seed=seed)
    tariff = random.choice(["usual", "usual", "flat", "market", "negative", "free"])
    market = random.normal(100, 80, len(profiles))
    buy, sell = {
        "usual": (profiles["price.buy"], 80.0),
        "flat": (300.0, 80.0),
        "market": (market, market),
        "negative": (market + 100, market - 100),
        "free": (0.0, 0.0),
    }[tariff]
    profiles = profiles.assign(**{"price.buy": buy, "price.sell": sell})
    return net, profiles, {"peak_weight": float(random.choice([0, 0, 10, 1000]))}


def _add_island(net, random, indices, most_buses):
    slack = pp.create_bus(net, 20.0, index=next(indices))
    pp.create_ext_grid(net, slack, vm_pu=random.uniform(0.99, 1.02))
    buses = [pp.create_bus(net, 0.4, index=next(indices))]
    pp.create_transformer(net, slack, buses[0], "0.25 MVA 20/0.4 kV")
    count = int(random.integers(1, most_buses))
    size = random.uniform(0.5, 2) * 0.1 / max(count, 4)
    for number in range(count):
        above, bus = random.choice(buses[-4:]), pp.create_bus(net, 0.4, index=next(indices))
        buses.append(bus)
        if random.random() < 0.1:
            pp.create_switch(net, above, bus, "b")
        else:
            ends = random.permutation([above, bus])
            for _ in range(random.choice([1, 1, 1, 2])):
                pp.create_line(net, *ends, random.uniform(0.01, 0.12), "NAYY 4x120 SE")
        load = size * random.uniform(0.1, 1)
        pp.create_load(net, bus, load, 0.3 * load, scaling=random.choice([1.0, 0.8]))
        if random.random() < 0.7:
            pp.create_sgen(net, bus, size * random.uniform(0.5, 2.5), sn_mva=2.6 * size)
        for _ in range(random.choice([0, 1, 1, 2]) if number else 1):
            power = size * 10 ** random.uniform(-1, 0.3)
            soc = float(random.choice([0, 30, 50, 90]))
            bounds = {"min_p_mw": -power * random.uniform(0.5, 1), "max_p_mw": power}
            energy = power * random.uniform(1, 6)
            pp.create_storage(net, bus, 0.0, energy, soc_percent=soc, sn_mva=power, **bounds)


def with_devices(net, profiles, seed):
    """Tables of charging sessions and heat pumps at the net's loads, and the pumps' profiles."""
    random = np.random.default_rng(seed)
    buses, start = random.choice(net.load.bus, 5), profiles.index[0]
    arrival = start + pd.to_timedelta(random.uniform(0, 13, 3), "h").round("min")
    ev = pd.DataFrame(
        {
            "bus": buses[:3],
            "arrival": arrival,
            "departure": arrival + pd.Timedelta(hours=9.5),
            "energy_mwh": random.uniform(0.005, 0.04, 3),
            "max_p_mw": 0.011,
            "min_p_mw": [0, 0, -0.011],
            "arrival_e_mwh": 0.015,
            "efficiency_percent": 92.0,
        }
    )
    pumps = pd.DataFrame({"bus": buses[3:], "max_p_mw": 0.004, "max_e_mwh": 0.02})
    heat = {}
    for index in pumps.index:
        heat[f"heat_pump.{index}.heat_mw"] = random.uniform(0.001, 0.006, len(profiles))
        heat[f"heat_pump.{index}.cop"] = random.uniform(2.5, 4, len(profiles))
    return {"ev": ev, "heat_pumps": pumps.assign(soc_percent=50.0)}, profiles.assign(**heat)
