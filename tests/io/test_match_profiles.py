import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import DFData
from pandas.testing import assert_frame_equal

from hadmm_pp.io.profiles import match_profiles
from hadmm_pp.io.scenario import complete
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect


def test_matching_is_idempotent_silent_and_private(village, clean):
    before = clean.copy()
    with collect() as notes:
        matched = match_profiles(village, match_profiles(village, clean))
    assert_frame_equal(matched, clean)
    assert not notes
    matched.iloc[0, 0] = 1.0
    assert_frame_equal(clean, before)


def test_names_and_kilowatts(village, clean):
    names = ["Load. MÜLLER .P_kW", "load.St. Anna 2.q_kvar", "Price.Buy", "sell"]
    given = (clean * [1e3, 1e3, 1, 1]).set_axis(names, axis=1)
    assert_frame_equal(match_profiles(village, given), clean)


def test_a_number_is_a_name_only_where_no_column_then_has_two_readings(village, clean):
    village.load["name"] = ["7", "8"]
    by_name = clean.iloc[:, :2].set_axis(["load.7.p_mw", "load.8.p_mw"], axis=1)
    assert list(match_profiles(village, by_name.iloc[:, :1])) == ["load.7.p_mw"]
    with pytest.raises(InputError, match="load 8 is a name, but load 7 can be an index"):
        match_profiles(village, by_name)
    village.load["name"] = ["8", "9"]
    assert list(match_profiles(village, by_name)) == ["load.7.p_mw", "load.3.p_mw"]


def test_python_forms(tmp_path, village, clean):
    clean.to_csv(tmp_path / "day.csv")
    tables = {
        ("load", "p_mw"): clean[["load.3.p_mw"]].set_axis([3], axis=1),
        "load.q_mvar": DFData(clean[["load.7.q_mvar"]].set_axis(["St. Anna 2"], axis=1)),
        ("gen", "p_mw"): clean[[]],
        "price.buy": clean["price.buy"],
        "price.sell": clean["price.sell"],
    }
    forms = (DFData(clean), tables, clean.reset_index(), clean.to_period(), clean.astype(str))
    for form in (tmp_path / "day.csv", *forms):
        assert_frame_equal(match_profiles(village, form), clean)


def test_numbered_steps_of_a_data_source_are_announced(village, clean):
    clean = pd.concat([clean] * 12)
    with collect() as notes:
        matched = match_profiles(village, DFData(clean.reset_index(drop=True)))
    assert matched.index.freq == "15min"
    assert np.array_equal(matched, clean)
    assert notes[0].caveat == "with steps taken to be 15 min"


def test_one_row_needs_a_freq(village, clean):
    assert match_profiles(village, clean[:1]).index.freq == "15min"
    with pytest.raises(InputError, match="freq"):
        match_profiles(village, clean[:1].set_axis(pd.DatetimeIndex(["2016-05-20"])))


def test_every_kind_of_column(village, clean):
    pp.create_sgen(village, 5, 0.01)
    pp.create_gen(village, 9, 0.01)
    pp.create_storage(village, 5, 0.0, 0.01)
    pp.create_asymmetric_load(village, 9)
    village["ev"] = village["heat_pump"] = pd.DataFrame({"bus": [5]})
    powers = ["sgen.0.q_mvar", "gen.0.p_mw", "storage.0.p_mw", "asymmetric_load.0.q_c_mvar"]
    powers += ["ev.0.p_mw", "heat_pump.0.heat_mw", "target.p_mw", "target.4.p_mw"]
    factors = ["load.3.scaling", "ext_grid.4.vm_pu", "heat_pump.0.cop"]
    frame = pd.DataFrame(dict.fromkeys(powers, 0.002) | dict.fromkeys(factors, 1.0), clean.index)
    assert_frame_equal(match_profiles(village, frame), frame)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("load.4.p_mw", 0, "load.4.p_mw: net.load has the indices 3, 7"),
        ("load.Meier.p_mw", 0, "no index or name matches the column load.Meier.p_mw"),
        ("ev.0.p_mw", 0, "net.ev is empty"),
        ("target.0.p_mw", 0, "net.ext_grid has the indices 4"),
        ("load.3.vm_pu", 1, "a load takes p_mw, q_mvar, scaling"),
        ("line.0.length_km", 1, "'line.0.length_km' is not understood"),
        ("load.Müller.p_mw", 0, "load.3.p_mw, load.Müller.p_mw give the same"),
        ("load.7.p_mw", np.nan, r"row 1 .*load.7.p_mw is empty or NaN, like 7 more"),
        ("load.7.p_mw", "high", "load.7.p_mw is 'high'"),
        ("load.7.p_mw", 0.8, "load.7.p_mw looks like kW given as MW.*p_kw"),
        ("ext_grid.4.vm_pu", 20, "ext_grid.4.vm_pu is 20 at 2016-05-20 00:00"),
    ],
)
def test_bad_column_is_named(village, clean, name, value, message):
    with pytest.raises(InputError, match=message):
        match_profiles(village, clean.assign(**{name: value}))


def test_shared_name_is_refused(village, clean):
    village.load["name"] = "house"
    with pytest.raises(InputError, match="load 3, 7 share the name 'house'"):
        match_profiles(village, clean.rename(columns={"load.3.p_mw": "load.house.p_mw"}))


def test_large_values_that_may_be_meant_pass(village, clean):
    spike = clean.assign(**{"load.7.p_mw": [0.0] * 7 + [50.0]})
    assert_frame_equal(match_profiles(village, spike), spike)
    village.load.loc[7, "scaling"] = 0.001
    scaled = clean.assign(**{"load.7.p_mw": 5.0})
    assert_frame_equal(match_profiles(village, scaled), scaled)


def test_doubtful_units_are_noted(village, clean):
    village.load.loc[3, "p_mw"] = 1e-5
    with collect() as notes:
        match_profiles(village, clean)
    assert "load.3.p_mw is over 50 times" in notes[0]


@pytest.fixture
def join_prices(village):
    return lambda profiles, prices: complete(village, profiles, prices=prices)[1]


def test_hourly_prices_hold_for_their_hour(tmp_path, clean, join_prices):
    loads, hourly = clean.iloc[:, :2], clean.iloc[::4, 2:]
    hourly.to_csv(tmp_path / "prices.csv", sep=";", decimal=",")
    assert_frame_equal(join_prices(loads, tmp_path / "prices.csv"), clean)
    local = clean.tz_localize("Europe/Berlin").asfreq("15min")
    in_utc = hourly.tz_localize("Europe/Berlin").tz_convert("UTC")
    assert_frame_equal(join_prices(local, in_utc), local)
    assert_frame_equal(join_prices(local, hourly), local)
    assert_frame_equal(join_prices(loads, hourly.tz_localize("Europe/Berlin")), clean)


def test_short_price_steps_are_averaged(clean, join_prices):
    prices = pd.DataFrame({"price.buy": np.arange(8.0)}, clean.index)
    assert join_prices(clean.iloc[::4, :1], prices)["price.buy"].tolist() == [1.5, 5.5]


def test_prices_must_cover_the_profiles_and_be_prices(clean, join_prices):
    with pytest.raises(InputError, match="step at 2016-05-20 01:00:00 has none"):
        join_prices(clean, clean.iloc[:4, 2:])
    with pytest.raises(InputError, match=r"found load\.3\.p_mw"):
        join_prices(clean, clean)
