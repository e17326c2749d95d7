import pandas as pd
import pytest

import hadmm_pp as hp

SESSION = {"bus": 5, "arrival": "2016-05-20 01:00", "departure": "2016-05-21 07:00"}


def test_a_spreadsheets_csv_in_kw_equals_the_clean_table(village, tmp_path, caplog):
    path = tmp_path / "ev.csv"
    text = " Bus ;Arrival;Departure;Energy_kWh;max_p_kw;Remark\n"
    text += "5;20.05.2016 01:00;21.05.2016 07:00;12,5;11;red\n"
    path.write_text(text, encoding="utf-16")
    row = hp.add_devices(village, ev=path).ev.iloc[0]
    assert (row.bus, row.energy_mwh, row.max_p_mw) == (5, 0.0125, 0.011)
    assert pd.Timestamp(row.departure) == pd.Timestamp(SESSION["departure"])
    assert "ev" not in village
    assert "the column remark is ignored" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus": 6}, "ev 0: its bus is not in the net"),
        ({"bus": 5.5}, "row 1: bus is"),
        ({"energy_mwh": "lots"}, "row 1: energy_mwh is 'lots'"),
        ({"energy_mwh": float("nan")}, "row 1: energy_mwh is empty"),
        ({"max_p_kw": 11}, "max_p_mw is given twice"),
        ({"departure": "2016-05-20 00:30"}, "ev 0: departure must come after arrival"),
        ({"arrival": "soon"}, "ev 0: arrival is 'soon'"),
        ({"arrival": None}, "ev 0: arrival is None"),
        ({"efficiency_percent": 0.9}, "efficiency_percent must be above 1"),
        ({"energy_mwh": 20.0, "max_p_mw": 11.0}, "ev 0: max_p_mw .* kW"),
    ],
)
def test_a_bad_session_is_named(village, clean, change, message):
    table = pd.DataFrame([SESSION | {"energy_mwh": 0.02, "max_p_mw": 0.011} | change])
    with pytest.raises(hp.InputError, match=message):
        hp.schedule(hp.add_devices(village, ev=table), clean)


def test_bus_names_units_serial_times_and_several_tables(village, saved):
    village.bus["name"] = ["Grid", "Busbar", "Mill Lane", "Church"]
    header = "Bus;Arrival;Departure;Energy [kWh];Max P (kW);Phase"
    first = saved([header, "church;42510,75;42511;12,5;11;b"], "first.csv")
    second = saved([header, "5;42511,5;42511,75;4;3,7;"], "second.csv")
    rows = hp.add_devices(village, ev=[first, second]).ev
    assert list(rows.index) == [0, 1] and list(rows.bus) == [9, 5]
    assert tuple(rows.iloc[0, 1:]) == ("2016-05-20 18:00:00", "2016-05-21", 0.0125, 0.011, "b")
    assert hp.add_devices(village, ev=saved([header])).ev.empty
    with pytest.raises(hp.InputError, match="row 1: no bus is named 'Chapel'"):
        hp.add_devices(village, ev=saved([header, "Chapel;42510,75;42511;12,5;11;b"]))
