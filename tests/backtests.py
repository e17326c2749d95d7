"""One customer on a long line, with two weeks of history and three days to replay."""

import numpy as np
import pandapower as pp
import pandas as pd

DAYS = ["2024-07-05", "2024-07-06", "2024-07-07"]
FIRST = DAYS[0]


def street(battery_kw=10.0):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.5, "NAYY 4x50 SE", max_loading_percent=100.0)
    pp.create_load(net, 1, 0.005)
    pp.create_sgen(net, 1, 0.02)
    bounds = {"min_p_mw": -battery_kw / 1e3, "max_p_mw": battery_kw / 1e3}
    pp.create_storage(net, 1, 0.0, 0.08, soc_percent=50.0, efficiency_percent=95.0, **bounds)
    return net


def street_profiles():
    """Steps of six hours. The second of the `DAYS` is sunnier than any before, at other prices."""
    time = pd.date_range("2024-06-21", periods=4 * 17, freq="6h", name="time")
    random = np.random.default_rng(0)
    sun = np.append(random.uniform(0.8, 1.0, 14), [0.9, 1.5, 0.9])
    columns = {
        "load.0.p_mw": np.tile([2, 3, 2, 4], 17) * random.uniform(0.9, 1.1, len(time)) / 1e3,
        "sgen.0.p_mw": np.outer(sun, [0, 9, 16, 1]).ravel() / 1e3,
        "price.buy": np.tile([200.0, 250, 250, 350], 17),
        "price.sell": np.tile([60.0, 50, 60, 60], 17),
    }
    profiles = pd.DataFrame(columns, time)
    profiles.loc[DAYS[1], "price.buy"] += 40
    return profiles
