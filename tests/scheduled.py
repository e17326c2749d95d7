"""Scheduled cases that several test files share. They are cached, so no test may change them."""

from functools import cache

import pandas as pd

import hadmm_pp as hp
from tests.nets import day_profiles, two_level_net


def dear_noon(net):
    """Selling pays most when the sun is highest, so keeping the limits costs money."""
    profiles = day_profiles(net)
    sun = profiles["sgen.0.p_mw"] / profiles["sgen.0.p_mw"].max()
    return profiles.assign(**{"price.sell": 80 + 150 * sun})


@cache
def plain():
    """Voltage and transformer limits both bind."""
    net = two_level_net()
    return hp.schedule(net, dear_noon(net), peak_weight=1.0, gap=1e-6)


@cache
def short():
    """The batteries are too small."""
    net = two_level_net(battery_kw=2.0)
    return hp.schedule(net, day_profiles(net))


def device_net():
    sessions = pd.DataFrame(
        {
            "bus": [3, 4],
            "arrival": pd.to_datetime(["2024-06-21 08:00", "2024-06-21 17:30"]).tz_localize("CET"),
            "departure": ["2024-06-21 16:00", "2024-06-21 23:00"],
            "energy_kwh": [20.0, 15.0],
            "max_p_kw": 11.0,
        }
    )
    pump = {"bus": 5, "max_p_kw": 4, "max_e_kwh": 20, "soc_percent": 50, "heat_kw": 5, "cop": 3}
    return hp.add_devices(
        two_level_net(battery_kw=3.0), ev=sessions, heat_pumps=pd.DataFrame([pump])
    )


@cache
def with_devices():
    """Vehicles, a heat pump, curtailment and reactive power, on local time."""
    net = device_net()
    profiles = day_profiles(net).tz_localize("Europe/Berlin")
    return hp.schedule(net, profiles, curtail=True, reactive=True, min_power_factor=0.9)
