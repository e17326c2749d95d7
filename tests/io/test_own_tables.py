"""Tables as users have them: named after elements, in several files, or inside the net."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from pandas.testing import assert_frame_equal

import hadmm_pp as hp
from hadmm_pp.io.profiles import match_profiles
from hadmm_pp.io.scenario import complete


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("Müller [kW]", 1e3),
        ("MÜLLER (W)", 1e6),
        ("Müller in kWh", 250),
        ("Müller P / kW", 1e3),
        ("load.Müller [kW]", 1e3),
        ("load.3.p_kwh", 250),
    ],
)
def test_a_column_may_be_an_elements_name_and_unit(village, clean, header, factor):
    given = clean.assign(**{"load.3.p_mw": factor * clean["load.3.p_mw"], "Air [°C]": np.nan})
    given = given.rename(columns={"load.3.p_mw": header, "load.7.q_mvar": "St. Anna 2 [Mvar]"})
    assert_frame_equal(match_profiles(village, given), clean)


def test_a_unit_may_stand_in_a_second_row_or_in_an_option(village, saved):
    rows = ["2016-05-20 00:00;1,5", "2016-05-20 00:30;2"]
    assert list(match_profiles(village, saved(["t;Müller", ";kWh", *rows])).iloc[:, 0]) == [
        0.003,
        0.004,
    ]
    with pytest.raises(hp.InputError, match=r"'Müller' has no unit .*: set unit"):
        match_profiles(village, saved(["t;Müller", *rows]))
    read = hp.read_profiles(saved(["t;Müller", *rows]), unit="kW")
    assert list(match_profiles(village, read)["load.3.p_mw"]) == [0.0015, 0.002]


@pytest.mark.parametrize(
    ("header", "values", "message"),
    [
        ("Muller [kW]", 1, "named 'Muller': did you mean 'Müller'"),
        ("Müller [kVA]", 1, "has no unit of power or energy"),
        ("Miller (north)", 1, "is not understood"),
        ("Roof [kW]", 1, "load 7, sgen 0 share the name"),
        ("Müller [kWh]", 900 + np.arange(24), "like the readings of a meter"),
        ("bus.5.max_export_kw", -1, r"bus\.5\.max_export_mw is -0\.001 .* 0 or more"),
        ("bus.6.max_import_kw", 1, "net.bus has the indices"),
        ("trafo.0.tap_pos", 0.5, "whole number from -2 to 2"),
        ("trafo.0.tap_pos", 3, "whole number from -2 to 2"),
        ("shunt.0.step", 2, "whole number from 0 to 1"),
    ],
)
def test_a_column_that_cannot_be_meant_is_named(village, header, values, message):
    village.load.loc[7, "name"] = "Roof"
    pp.create_sgen(village, 5, 0.01, name="Roof")
    pp.create_shunt(village, 5, 0.01)
    time = pd.date_range("2016-05-20", periods=24, freq="h")
    with pytest.raises(hp.InputError, match=message):
        match_profiles(village, pd.DataFrame({header: values}, time))


@pytest.mark.parametrize("day", ["2024-06-21", "2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("clock", ["old", "new"])
def test_times_from_the_first_step_to_midnight_are_ends(saved, day, clock):
    end = pd.Timestamp(day) + pd.Timedelta(days=1)
    starts = pd.date_range(day, end, freq="15min", tz="Europe/Berlin", inclusive="left")
    step = pd.Timedelta(minutes=15)
    ends = starts.tz_localize(None) + step if clock == "old" else starts + step
    rows = [f"{time:%d.%m.%Y %H:%M},{row}" for row, time in enumerate(ends)]
    found = hp.read_profiles(saved(["time,load.3.p_mw", *rows]), timezone="Europe/Berlin")
    assert list(found.index) == list(starts) and list(found.iloc[:, 0]) == list(range(len(starts)))


@pytest.mark.parametrize("hour", ["{}", "{}:00", "{:02}:00"])
def test_a_date_and_hours_from_1_to_24(saved, hour):
    last = 0 if hour == "{:02}:00" else 24
    rows = [f"21.06.2024;{hour.format(n if n < 24 else last)};{n}" for n in range(1, 25)]
    found = hp.read_profiles(saved(["Tag;Stunde;load.3.p_mw", *rows])).iloc[:, 0]
    assert list(found.index.hour + 1) == list(found) == list(range(1, 25))


def test_files_are_joined_side_by_side_and_one_after_another(village, clean):
    loads, hourly = clean.iloc[:, :2], clean.iloc[::4, 2:]
    assert_frame_equal(match_profiles(village, [loads[:3], hourly, loads[3:]]), clean)
    assert_frame_equal(match_profiles(village, [loads[2:], hourly]), clean[2:])
    for parts, message in (
        ([loads, loads], "is given more than once"),
        ([loads[:2], loads[3:]], "00:30:00 is given in none"),
        ([loads, clean], "appears more than once, in the profile table 1, the profile table 2"),
        ([loads, hourly.shift(freq="24h")], "table 2 runs from 2016-05-21"),
        ([clean.iloc[:, :1], clean.iloc[2:6, 1:2]], "table 2 runs from 2016-05-20 00:30"),
        ([clean.iloc[:, :1], clean.iloc[:, 1:2].shift(freq="1min")], "do not fall on one another"),
    ):
        with pytest.raises(hp.InputError, match=message):
            match_profiles(village, parts)


def test_a_table_that_lacks_a_part_of_the_days_is_refused(village):
    time = pd.date_range("2016-05-20", periods=72, freq="h")
    whole, short = pd.Series(1.0, time, name="load.3.p_kw"), pd.Series(2.0, time[:42])
    tables = [whole, short.rename("load.7.p_kw")]
    assert len(match_profiles(village, tables, "2016-05-20")) == 24
    for day in (None, "all", "2016-05-21", "2016-05-20..2016-05-22"):
        with pytest.raises(hp.InputError, match=r"table 2 runs from .* to 2016-05-21 18:00"):
            match_profiles(village, tables, day)
    found = hp.violations(village, tables[1], day="2016-05-21")
    assert any(text.caveat.endswith("to 2016-05-21 18:00") for text in found.notes)


def test_steps_that_overlap_keep_their_peaks(village):
    hours = pd.Series([1.0, 9.0, 1.0], pd.date_range("2016-05-20", periods=3, freq="h"))
    thirds = pd.Series([2.0, 8.0], pd.date_range("2016-05-20", periods=2, freq="90min"))
    found = match_profiles(village, [hours.rename("load.3.p_kw"), thirds.rename("load.7.p_kw")])
    assert list(1e3 * found.sum(axis=1)) == pytest.approx([3, 3, 11, 17, 9, 9])


@pytest.mark.parametrize("header", ["Müller [kWh]", "Müller [kW]", "load.3.e_kwh"])
def test_a_meters_values_are_not_scaled_unasked(village, clean, header):
    village.load.loc[3, "scaling"] = 0.5
    table = pd.DataFrame({header: 2.0, "St. Anna 2 [kW]": 1.0}, clean.index[::4])
    with pytest.raises(hp.InputError, match=r"load 3 has a scaling of 0\.5"):
        match_profiles(village, table)
    stated = match_profiles(village, [table, pd.Series(1.0, table.index, name="load.3.scaling")])
    assert list(stated.iloc[0]) == [0.002, 0.001, 1.0]


def pvgis(kwp):
    yield from ("Latitude (decimal degrees):\t47.000", "Elevation (m):\t400", "", "Slope: 30 deg.")
    yield f"Nominal power of the PV system (c-Si) (kWp):\t{kwp}"
    yield from ("System losses (%):\t14.0", "time,P,G(i),H_sun,T2m,WS10m,Int")
    yield from (f"20200621:{hour}10,{hour * 50 * kwp},700.1,50.2,21.3,1.4,0.0" for hour in (10, 11))
    yield from ("", "P: PV system power (W)", "", "PVGIS (c) European Union, 2001-2024")


def test_pvgis_is_scaled_to_each_roof(village, saved):
    pp.create_sgen(village, 5, 0.01)
    alone = match_profiles(village, saved(pvgis(8.0)))
    assert alone["sgen.0.p_mw"].to_dict() == {
        pd.Timestamp("2020-06-21 10:00Z"): pytest.approx(0.005),
        pd.Timestamp("2020-06-21 11:00Z"): pytest.approx(0.0055),
    }
    pp.create_sgens(village, [9, 9], [0.02, 0.03], type=["PV", "wind"])
    time = pd.date_range("2020-06-21 12:00", periods=4, freq="30min", tz="Europe/Berlin")
    both = match_profiles(village, [saved(pvgis(8.0)), pd.DataFrame({"load.3.p_mw": 0.0}, time)])
    assert list(both.index) == list(time) and "sgen.2.p_mw" not in both
    np.testing.assert_allclose(both["sgen.1.p_mw"], [0.01, 0.01, 0.011, 0.011])


@pytest.mark.parametrize("dated", [True, False])
def test_const_control_gives_the_profiles_also_from_a_file(village, clean, tmp_path, dated):
    data = pd.DataFrame({"a": np.arange(8.0), "b": 2.0}, clean.index if dated else None)
    ConstControl(village, "load", "p_mw", [7, 3], ["a", "b"], DFData(data), scale_factor=1e-3)
    ConstControl(village, "load", "q_mvar", 3, "b", DFData(data), in_service=False)
    pp.to_json(village, tmp_path / "net.json")
    for net in (village, hp.load_grid(tmp_path / "net.json")):
        found = complete(net, add_prices=False, step_minutes=15)[1]
        assert list(found) == ["load.7.p_mw", "load.3.p_mw"]
        np.testing.assert_allclose(found, data / 1e3)
        assert (found.index[0] == clean.index[0]) == dated
    assert len(village.controller) == 2


def test_numbered_steps_last_as_long_as_the_user_says(village, tmp_path):
    village.bus["min_vm_pu"] = 0.98
    data = pd.DataFrame({"a": np.where(np.arange(72) == 30, 0.08, 0.001)})
    ConstControl(village, "load", "p_mw", 7, "a", DFData(data))
    with pytest.raises(hp.InputError, match=r"72 numbered steps.*set step_minutes"):
        hp.violations(village)
    episode = hp.violations(village, step_minutes=20).episodes.iloc[0]
    assert (f"{episode.start:%H:%M}", f"{episode.end:%H:%M}") == ("10:00", "10:20")
    village.controller.object[0].data_source.df = data[:24]
    assert "with steps taken to be 60 min" in [t.caveat for t in hp.violations(village).notes]


def test_pv_that_no_const_control_drives_is_named_in_the_verdict(village, clean):
    ConstControl(village, "load", "p_mw", 7, "a", DFData(pd.DataFrame({"a": 0.01}, clean.index)))
    pp.create_sgen(village, 5, 0.02, type="PV")
    assert "PV or wind that the net holds at constant power" in hp.schedule(village).verdict
    assert not complete(village, missing_generation="zero")[1].filter(like="sgen").any(axis=None)


def test_a_profile_of_tap_positions_gets_a_tap_changer_type(village, clean):
    village.trafo["tap_changer_type"] = None
    net, _ = complete(village, clean.assign(**{"trafo.0.tap_pos": 1}))
    assert (net.trafo.tap_changer_type[0], village.trafo.tap_changer_type[0]) == ("Ratio", None)
