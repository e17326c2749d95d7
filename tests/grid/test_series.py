import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from hadmm_pp.grid.series import NetSeries

COUNT, TIME = 7, pd.date_range("2026-01-01", periods=4, freq="h")


@pytest.mark.parametrize("clipped", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_profiles_of_some_elements_in_any_order_add_up_as_their_table_does(seed, clipped):
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    p_mw, q_mvar, scaling = random.uniform(0, 1, (3, COUNT))
    pp.create_sgens(
        net,
        [pp.create_bus(net, 0.4)] * COUNT,
        p_mw,
        q_mvar,
        scaling=scaling,
        in_service=random.random(COUNT) < 0.8,
        index=3 * random.permutation(COUNT),
        max_p_mw=np.full(COUNT, 0.5),
    )
    pp.set_user_pf_options(net, enforce_p_lims=clipped)
    quantities = ("p_mw", "q_mvar", "scaling")[: 2 + seed % 2]
    names = random.permutation([f"sgen.{i}.{q}" for i in net.sgen.index for q in quantities])[3:]
    profiles = pd.DataFrame(random.uniform(0, 1, (len(TIME), len(names))), TIME, names.tolist())

    def table(quantity):
        own = net.sgen[quantity].items()
        return np.array([profiles.get(f"sgen.{i}.{quantity}", [x] * len(TIME)) for i, x in own])

    active = np.minimum(table("p_mw"), 0.5 if clipped else np.inf)
    power = -(active + 1j * table("q_mvar")) * table("scaling") * table("in_service")
    series = NetSeries.of(net, profiles)
    np.testing.assert_allclose(series.consumption("sgen"), power, atol=1e-12)
    np.testing.assert_allclose(series.active_mw("sgen"), power.real, atol=1e-12)
