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
from hadmm_pp.model.notes import collect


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
    with collect() as notes:
        assert_frame_equal(match_profiles(village, [loads[2:], hourly]), clean[2:])
    assert "profiles_cut" in [text.code for text in notes]
    for parts, message in (
        ([loads, loads], "is given more than once"),
        ([loads[:2], loads[3:]], "00:30:00 is given in none"),
        ([loads, clean], "appears more than once, in the profile table 1, the profile table 2"),
        ([loads, hourly.shift(freq="24h")], "no step in common"),
    ):
        with pytest.raises(hp.InputError, match=message):
            match_profiles(village, parts)


def pvgis(kwp):
    yield from ("Latitude (decimal degrees):\t47.000", "Elevation (m):\t400", "", "Slope: 30 deg.")
    yield f"Nominal power of the PV system (c-Si) (kWp):\t{kwp}"
    yield from ("System losses (%):\t14.0", "time,P,G(i),H_sun,T2m,WS10m,Int")
    yield from (f"20200621:{hour}10,{hour * 50 * kwp},700.1,50.2,21.3,1.4,0.0" for hour in (10, 11))
    yield from ("", "P: PV system power (W)", "", "PVGIS (c) European Union, 2001-2024")


def test_pvgis_is_one_plants_power_or_is_scaled_to_several(village, saved):
    pp.create_sgen(village, 5, 0.01)
    alone = match_profiles(village, saved(pvgis(8.0)))
    assert alone["sgen.0.p_mw"].to_dict() == {
        pd.Timestamp("2020-06-21 10:00Z"): 0.004,
        pd.Timestamp("2020-06-21 11:00Z"): 0.0044,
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
        found = complete(net, add_prices=False)[1]
        assert list(found) == ["load.7.p_mw", "load.3.p_mw"]
        np.testing.assert_allclose(found, data / 1e3)
        assert (found.index[0] == clean.index[0]) == dated
    assert len(village.controller) == 2


def test_a_profile_of_tap_positions_gets_a_tap_changer_type(village, clean):
    village.trafo["tap_changer_type"] = None
    net, _ = complete(village, clean.assign(**{"trafo.0.tap_pos": 1}))
    assert (net.trafo.tap_changer_type[0], village.trafo.tap_changer_type[0]) == ("Ratio", None)
