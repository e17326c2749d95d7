from datetime import date

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hadmm_pp.grid.clean import working_copy
from hadmm_pp.io.grids import load_grid
from hadmm_pp.io.profiles import match_profiles
from hadmm_pp.io.scenario import complete
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect


@pytest.fixture(scope="module")
def rural():
    pytest.importorskip("simbench")
    return load_grid("1-LV-rural1--2-sw")


def test_synthetic_case_is_announced_and_leaves_the_net_alone(village):
    before = pp.to_json(village)
    with collect() as notes:
        net, profiles = complete(village)
    assert pp.to_json(village) == before
    assert sum("synthetic" in text for text in notes) == 3
    assert net.storage.bus.tolist() == net.sgen.bus.tolist() == [5, 9]
    assert 0.002 < profiles["load.3.p_mw"].max() <= 0.004
    assert profiles["sgen.0.p_mw"].iloc[0] == 0 < profiles["sgen.0.p_mw"].iloc[52]
    assert profiles[["price.buy", "price.sell"]].drop_duplicates().values.tolist() == [[300, 80]]
    assert_frame_equal(match_profiles(net, profiles), profiles)


def test_a_completed_case_stays_as_it_is(village):
    net, profiles = complete(village)
    with collect() as notes:
        again, same = complete(net, profiles)
    assert [text.code for text in notes] == ["synthetic_earlier"]
    assert_frame_equal(same, profiles)
    assert_frame_equal(again.storage, net.storage)


def test_seed_and_days(village):
    _, day = complete(village, day=date(2016, 10, 30))
    _, days = complete(village, day="29.10.2016..2016-10-31")
    assert (len(day), len(days)) == (100, 292)
    assert_frame_equal(days.loc["2016-10-30"], day)
    assert not complete(village, day="2016-10-30", seed=1)[1].equals(day)


def test_sizes(village):
    net, _ = complete(village, pv_kw=10, battery_kw=5, battery_kwh=12)
    assert net.sgen.p_mw.tolist() == [0.01, 0.01]
    assert net.storage[["min_p_mw", "max_e_mwh"]].values.tolist() == [[-0.005, 0.012]] * 2
    assert complete(village, battery_kwh=12)[0].storage.max_p_mw.tolist() == [0.006] * 2
    assert complete(village, pv_kw=0)[0].sgen.empty


def test_own_devices_are_kept(village):
    pp.create_sgens(village, [5, 5], 0.01, type=["PV", "CHP diesel"])
    village["ev"] = pd.DataFrame({"bus": [5]})
    net, profiles = complete(village)
    assert (len(net.sgen), len(net.storage)) == (2, 0)
    assert [name for name in profiles if name.startswith("sgen")] == ["sgen.0.p_mw"]
    assert complete(village, pv_kw=5)[0].sgen.bus.tolist() == [5, 5, 9]
    with_batteries, _ = complete(village, battery_kw=5)
    with pytest.raises(InputError, match="the net has its own"):
        complete(with_batteries, battery_kw=5)


@pytest.mark.parametrize("rows", [0, 2])
def test_grid_without_load_gets_households(village, rows):
    village["load"] = village.load.assign(p_mw=0.0)[:rows]
    before = village.load.copy()
    net, _ = complete(village)
    assert net.load[["bus", "p_mw"]].values.tolist() == [[5, 0.003], [9, 0.003]]
    assert_frame_equal(village.load, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pv_kw": 5}, "has its own profiles"),
        ({"missing_generation": "none"}, "choose from constant, zero"),
        ({"battery_kwh": np.nan}, "battery_kwh is nan: it must be a finite number"),
        ({"seed": -1}, "seed must be"),
        ({"day": "2016-05-21"}, "do not cover 2016-05-21"),
        ({"day": "tomorrow"}, "day must be a date"),
        ({"day": "05/06/2016"}, "day must be a date"),
        ({"day": "2016-05-21..2016-05-20"}, "end before they begin"),
    ],
)
def test_bad_option_is_named(village, clean, options, message):
    with pytest.raises(InputError, match=message):
        complete(village, clean, **options)


def test_given_profiles_are_cut_to_the_day(village, clean):
    late = clean.shift(-1, freq="h")
    assert_frame_equal(complete(village, late, day="2016-05-20")[1], late[4:])
    assert_frame_equal(complete(village, late, day="all")[1], late)


def test_prices(village, clean):
    with collect() as notes:
        _, joined = complete(village, clean.iloc[:, :2], prices=clean.iloc[::4, 2:])
    assert_frame_equal(joined, clean)
    assert not any("price" in text for text in notes)
    _, filled = complete(village, clean.drop(columns="price.sell"))
    assert filled["price.sell"].tolist() == [80] * 4 + [-20.25] * 4


@pytest.mark.parametrize("name", ["case33bw", "cigre_mv_der", "ieee_european_lv"])
def test_idle_power_flow_converges_at_noon_and_in_the_evening(name):
    net, profiles = complete(load_grid(name))
    net = working_copy(net)
    net.storage["p_mw"] = 0.0
    imports = []
    for step in (53, 78):
        for column, value in profiles.iloc[step, :-2].items():
            table, index, quantity = column.split(".")
            net[table].at[int(index), quantity] = value
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.between(0.9, 1.1).all()
        imports.append(net.res_ext_grid.p_mw.sum())
    assert imports[0] < imports[1]


def test_simbench_day_equals_simbenchs_absolute_values(rural):
    import simbench

    with collect() as notes:
        net, profiles = complete(rural)
    assert any("2016-05-20" in text for text in notes)
    assert any("storage profiles are not used" in text for text in notes)
    year = match_profiles(rural, simbench.get_absolute_values(rural, True))
    assert_frame_equal(profiles.iloc[:, :-2], year.loc["2016-05-20"])
    assert (rural.storage.p_mw < 0).all()
    assert working_copy(net).storage.max_p_mw.equals(rural.storage.sn_mva)


def test_simbench_year_is_on_the_local_clock(rural):
    _, year = complete(rural, day="all")
    assert year.index.strftime("%d.%m.%Y %H:%M").tolist() == rural.profiles["load"].time.tolist()
    assert len(complete(rural, day="2016-03-27")[1]) == 92


def test_json_carries_simbench_profiles(tmp_path, rural):
    cut = {name: table[13_000:14_000] for name, table in rural.profiles.items()}
    pp.to_json(pp.pandapowerNet(dict(rural, profiles=cut)), str(tmp_path / "net.json"))
    assert_frame_equal(complete(load_grid(tmp_path / "net.json"))[1], complete(rural)[1])
