import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def _village():
    net = pp.create_empty_network(name="village")
    pp.create_bus(net, 20.0, index=0, geodata=(0, 0))
    pp.create_buses(net, 3, 0.4, index=[2, 5, 9], geodata=[(0, 1), (0, 2), (1, 2)])
    pp.create_ext_grid(net, 0, index=4)
    pp.create_transformer(net, 0, 2, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [2, 9], [5, 5], 0.1, "NAYY 4x50 SE")
    pp.create_loads(net, [5, 9], [0.004, 0.006], 0.001, index=[3, 7], name=["Müller", "St. Anna 2"])
    return net


@pytest.fixture
def village(_village):
    """A transformer, two lines and two loads, with gaps in every index."""
    return copy.deepcopy(_village)


@pytest.fixture
def clean():
    """Two hours of profiles for `village`."""
    index = pd.date_range("2016-05-20", periods=8, freq="15min", name="time")
    ramp = np.arange(8.0)
    return pd.DataFrame(
        {
            "load.3.p_mw": (1 + ramp) / 1024,
            "load.7.q_mvar": (ramp - 3) / 2048,
            "price.buy": np.repeat([1250.5, -20.25], 4),
            "price.sell": -30.5,
        },
        index,
    )


@pytest.fixture
def saved(tmp_path):
    """Writes lines to a file, and gives its path."""

    def save(lines, name="table.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return save
