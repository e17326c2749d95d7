import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import day_profiles, replay, two_level_net


@pytest.fixture(scope="session")
def scan():
    """Two days, and plain `runpp` on them. Voltage is worst on the second, loading on the first."""
    net = two_level_net()
    profiles = day_profiles(net, steps=8, days=2)
    second = profiles.index.day == profiles.index[-1].day
    profiles.loc[second, profiles.filter(like="sgen").columns] *= 0.8
    profiles["ext_grid.0.vm_pu"] = 1.02 + 0.008 * second
    net.trafo["max_loading_percent"] = 25.0
    return hp.violations(net, profiles), *replay(net, profiles)


@pytest.fixture(scope="session")
def validation():
    """Hard charging, with the voltage limit between the AC voltage and the linear model's."""
    net = two_level_net(battery_kw=25.0)
    profiles = day_profiles(net, steps=4)
    setpoints = pd.DataFrame(0.0, profiles.index, [f"storage.{i}.p_mw" for i in net.storage.index])
    setpoints.iloc[-1] = 0.02
    lowest = replay(net, profiles, setpoints)[0].min(axis=None)
    return hp.validate(net, profiles, setpoints, min_vm_pu=round(lowest + 4e-4, 4))
