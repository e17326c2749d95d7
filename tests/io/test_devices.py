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
    assert "the column Remark is ignored" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus": 6}, "row 1: the net has no bus '6'"),
        ({"bus": 5.5}, "row 1: the net has no bus '5.5'"),
        ({"energy_mwh": "lots"}, "row 1: energy_mwh is 'lots'"),
        ({"energy_mwh": float("nan")}, "ev 0: energy_mwh must be a number"),
        ({"max_p_kw": 11}, "max_p_mw is given twice"),
        ({"departure": "2016-05-20 00:30"}, "ev 0: departure must come after arrival"),
        ({"arrival": "soon"}, "ev 0: arrival is 'soon'"),
        ({"arrival": None}, "ev 0: arrival is None"),
        ({"efficency": 90}, "'efficency' is not understood: name it efficiency_percent"),
        ({"max_e_kw": 50}, "the unit of 'max_e_kw' is missing or does not fit"),
        ({"min_p [kVA]": -5}, "the unit of 'min_p .kVA.' is missing or does not fit"),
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
    with pytest.raises(hp.InputError, match="row 2: the net has no bus 'Chapel'"):
        hp.add_devices(village, ev=saved([header, "Chapel;42510,75;42511;12,5;11;b"]))


def sessions(saved, header, *rows, name="ev.csv"):
    return saved([f"{header},energy_kwh,max_p_kw", *(f"{row},8,11" for row in rows)], name)


def buses(net, saved, header, *cells):
    rows = (f"{cell},2016-05-20 01:00,2016-05-20 07:00" for cell in cells)
    return list(
        hp.add_devices(net, ev=sessions(saved, f"{header},arrival,departure", *rows)).ev.bus
    )


def test_names_and_ids_stay_text(village, saved, tmp_path):
    village.bus["name"] = ["1e3", "2.5", "2.50", "002"]
    assert buses(village, saved, "bus", "2.50", "2.5", "002", "1e3", "2.0") == [5, 2, 9, 0, 2]
    rows = (f"5,{cell},{cell},2016-05-20 01:00,2016-05-20 07:00" for cell in ("07", "7", "7.10"))
    ev = hp.add_devices(
        village, ev=sessions(saved, "bus,name,prosumer,arrival,departure", *rows)
    ).ev
    assert list(ev["name"]) == list(ev.prosumer) == ["07", "7", "7.10"]
    as_number = pd.DataFrame([SESSION | {"bus": 2.5, "energy_kwh": 8, "max_p_kw": 11}])
    as_number.to_excel(tmp_path / "ev.xlsx", index=False)
    for given in (as_number, tmp_path / "ev.xlsx"):
        with pytest.raises(hp.InputError, match=r"several buses can be '2\.5'"):
            hp.add_devices(village, ev=given)


def test_a_bus_that_is_an_index_and_anothers_name_needs_its_header(village, saved):
    village.bus["name"] = ["0", "5", "9", "12"]
    assert buses(village, saved, "bus", 0, 2, 12) == [0, 2, 9]
    for cells in ([5], [12, 9]):
        with pytest.raises(hp.InputError, match="call the column bus_index or bus_name"):
            buses(village, saved, "bus", *cells)
    assert buses(village, saved, "Bus index", 5, 9) == [5, 9]
    assert buses(village, saved, "bus (name)", 5, 9) == [2, 5]
    assert buses(village, saved, "bus,bus_name", "5,9", "5,5") == [5, 2]
    with pytest.raises(hp.InputError, match="row 2: another column names another bus"):
        buses(village, saved, "bus_index,bus_name", "5,5")


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("arrival (UTC),departure (UTC)", "2016-05-20 10:00,2016-05-20 12:00", {}),
        ("arrival_utc,departure", "20.05.2016 10:00,20.05.2016 12:00", {"timezone": "Asia/Tokyo"}),
        ("Arrival time [Europe/Lisbon],Departure CEST", "42510.458333,42510.583333", {}),
        ("arrival,departure", "2016-05-20 12:00,2016-05-20T12:00Z", {"timezone": "Europe/Rome"}),
        ("timezone,arrival,departure", "Asia/Dubai,2016-05-20 14:00,2016-05-20 16:00", {}),
        ("arrival (UTC-4),departure (UTC-4)", "05/20/2016 06:00,05/20/2016 08:00", {}),
    ],
)
def test_sessions_take_the_zone_of_their_header_or_of_the_option(
    village, saved, header, row, options
):
    ev = hp.add_devices(village, ev=sessions(saved, f"bus,{header}", f"5,{row}"), **options).ev
    times = [pd.Timestamp(ev.arrival[0]), pd.Timestamp(ev.departure[0])]
    assert times == [pd.Timestamp("2016-05-20 10:00Z"), pd.Timestamp("2016-05-20 12:00Z")]


def test_sessions_whose_clock_is_unknown_are_refused(village, clean, saved):
    row = "5,2016-10-30 02:30,2016-10-30 07:00"
    with pytest.raises(hp.InputError, match="PST in the header"):
        hp.add_devices(village, ev=sessions(saved, "bus,arrival (PST),departure", row))
    net = hp.add_devices(village, ev=sessions(saved, "bus,arrival (CET),departure", row))
    night = clean.set_axis(pd.date_range("2016-10-30", periods=8, freq="h", tz="Europe/London"))
    with pytest.raises(hp.InputError, match="skip or repeat"):
        hp.schedule(net, night)
    net = hp.add_devices(village, ev=sessions(saved, "bus,arrival,departure", row))
    with pytest.raises(hp.InputError, match=r"in UTC, and those of net\.ev have no zone"):
        hp.violations(net, clean.tz_localize("UTC"))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("arrival,departure", '"Fri, 20 May 2016 20:00:00 GMT","Sat, 21 May 2016 05:00:00 GMT"'),
        ("date,arrival,departure", "20.05.2016,22:00,7:00"),
        (
            "arrival date,arrival time,departure date,departure time",
            "5/20/2016,10:00 PM,5/21/2016,7:00 AM",
        ),
    ],
)
def test_sessions_as_logs_write_them(village, saved, header, row):
    path = sessions(saved, f"bus,{header}", f"5,{row}")
    ev = hp.add_devices(village, ev=path, timezone="Europe/Berlin").ev
    times = [pd.Timestamp(ev.arrival[0]), pd.Timestamp(ev.departure[0])]
    assert times == [pd.Timestamp("2016-05-20 20:00Z"), pd.Timestamp("2016-05-21 05:00Z")]


@pytest.mark.parametrize(
    "flaw", [{"departure": "NA"}, {"departure": "2016-07-01 00:00"}, {"energy_kwh": None}]
)
def test_a_flawed_session_stops_only_its_own_days(village, clean, flaw):
    good = SESSION | {"energy_kwh": 8, "max_p_kw": 11}
    later = good | {"arrival": "2016-07-01 01:00", "departure": "2016-07-01 05:00"} | flaw
    nets = [hp.add_devices(village, ev=pd.DataFrame(rows)) for rows in ([good], [good, later])]
    pd.testing.assert_frame_equal(*(hp.violations(net, clean).days for net in nets))
    with pytest.raises(hp.InputError, match="ev 1: "):
        hp.violations(nets[1], clean.shift(42, "D"))


def test_every_unit_is_converted(village):
    columns = {"energy [Wh]": 8000, "max_p_w": 11000, "Min P (kW)": -4, "wear_eur_per_kwh": 0.05}
    row = hp.add_devices(village, ev=pd.DataFrame([SESSION | columns])).ev.iloc[0]
    assert list(row[3:]) == [0.008, 0.011, -0.004, 50]
    assert list(row.index[3:]) == ["energy_mwh", "max_p_mw", "min_p_mw", "wear_eur_per_mwh"]


def test_sheets_are_joined_by_their_kind_of_device(village, tmp_path):
    path, ev = tmp_path / "homes.xlsx", pd.DataFrame([SESSION | {"energy_kwh": 8, "max_p_kw": 11}])
    pump = pd.DataFrame([{"bus": 9, "max_p_kw": 3, "max_e_kwh": 20, "soc_percent": 50}])
    with pd.ExcelWriter(path) as writer:
        for name, rows in (("North", ev), ("Pumps", pump), ("South", ev.assign(bus=9))):
            rows.to_excel(writer, sheet_name=name, index=False)
    net = hp.add_devices(village, ev=path, heat_pumps=path)
    assert (list(net.ev.bus), list(net.heat_pump.bus)) == ([5, 9], [9])
    assert list(hp.add_devices(village, ev=path, sheet="South").ev.bus) == [9]
    with pytest.raises(hp.InputError, match="ev 4 is in several tables"):
        hp.add_devices(village, ev=[ev.assign(index=4), ev.assign(index=4, bus=9)])


def test_the_last_session_is_no_total_or_legend(village, saved):
    rows = (f"{name},5,2016-05-20 01:00,2016-05-20 07:00" for name in ("Shell", "Total"))
    assert (
        len(hp.add_devices(village, ev=sessions(saved, "name,bus,arrival,departure", *rows)).ev)
        == 2
    )


def test_words_say_which_sessions_are_in_service(village, saved):
    words = {"WAHR": True, "falsch": False, "": True, "n/a": True, "0": False, "No": False}
    rows = [f"5,2016-05-20 01:00,2016-05-20 07:00,3,11,{word}" for word in words]
    table = saved(["bus,arrival,departure,energy_kwh,max_p_kw,in_service", *rows])
    assert hp.add_devices(village, ev=table).ev.in_service.tolist() == list(words.values())
