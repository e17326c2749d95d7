"""Each way of saving a profile file gives the clean file's result, or a message."""

import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hadmm_pp.io.profiles import match_profiles, read_profiles
from hadmm_pp.io.tabular import files
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "day.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_profiles(path, **options)

    return read


def below_header(frame, line):
    return frame.to_csv().replace("\n", f"\n{line}\n", 1)


def with_time(frame, text):
    return frame.set_axis(pd.Index(text, name="time")).to_csv()


def local_day(day):
    end = pd.Timestamp(day) + pd.Timedelta(days=1)
    index = pd.date_range(day, end, freq="15min", tz="Europe/Berlin", name="time")[:-1]
    return pd.DataFrame({"load.3.p_mw": np.arange(len(index)) / 7e4}, index)


FORMS = {
    "plain": lambda f: f.to_csv(),
    "bom": lambda f: f.to_csv().encode("utf-8-sig"),
    "utf-16 with tabs": lambda f: f.to_csv(sep="\t").encode("utf-16"),
    "utf-16 without mark": lambda f: f.to_csv().encode("utf-16-be"),
    "semicolon": lambda f: f.to_csv(sep=";"),
    "decimal comma": lambda f: f.to_csv(sep=";", decimal=","),
    "quoted decimal comma": lambda f: f.to_csv(decimal=","),
    "thousands": lambda f: f.to_csv(sep=";", decimal=",").replace("1250,5", "1.250,5"),
    "typographic minus": lambda f: f.to_csv().replace(",-", ",\u2212"),
    "declared separator": lambda f: "sep=;\n" + f.to_csv(sep=";"),
    "mac line ends": lambda f: f.to_csv(lineterminator="\r"),
    "titles": lambda f: "Export, v2\nCreated;2016-06-01\n\n" + f.to_csv(sep=";"),
    "empty rows": lambda f: below_header(f, ",,,,\n  ") + "\n,,,,\n",
    "units": lambda f: below_header(f, ",[MW],Mvar,EUR/MWh,€/MWh"),
    "total": lambda f: f.to_csv() + "Total,1,2,3,4\n",
    "joined files": lambda f: f[:4].to_csv() + f[4:].to_csv(),
    "trailing separator": lambda f: f.to_csv(lineterminator=",\n"),
    "case and spaces": lambda f: f.to_csv().upper().replace(",", " , "),
    "kW": lambda f: (f * [1e3, 1e3, 1, 1]).to_csv().replace("_mw", "_kW").replace("_mv", "_kv"),
    "unnamed time": lambda f: f.rename_axis(None).to_csv(),
    "row numbers": lambda f: f.reset_index().to_csv(),
    "time last": lambda f: f.assign(Zeit=f.index).to_csv(index=False),
    "remarks": lambda f: f.assign(remark="checked").to_csv(),
    "newest first": lambda f: f[::-1].to_csv(),
    "day first": lambda f: f.to_csv(date_format="%d.%m.%Y %H:%M"),
    "short year": lambda f: f.to_csv(date_format="%d.%m.%y %H:%M"),
    "day first with slashes": lambda f: f.to_csv(date_format="%d/%m/%Y %H:%M"),
    "american": lambda f: f.to_csv(date_format="%m/%d/%Y %I:%M %p"),
    "month name": lambda f: f.to_csv(date_format="%d %b %Y %H:%M"),
    "compact": lambda f: f.to_csv(date_format="%Y%m%d%H%M"),
    "intervals": lambda f: with_time(
        f, [f"{t:%d.%m.%Y %H:%M}-{t + f.index.freq:%H:%M}" for t in f.index]
    ),
    "spreadsheet serials": lambda f: with_time(f, (42510 + np.arange(8) / 96).round(5)),
    "serials of both ends": lambda f: f.assign(
        end=(42510 + np.arange(1, 9) / 96).round(5), start=(42510 + np.arange(8) / 96).round(5)
    ).to_csv(index=False),
    "date and time apart": lambda f: f.assign(
        Datum=f.index.strftime("%d.%m.%Y"), Uhrzeit=f.index.strftime("%H:%M")
    ).to_csv(index=False),
    "any names for date and time": lambda f: f.assign(
        **{"Van (datum)": f.index.strftime("%d-%m-%Y"), "Van (tijd)": f.index.strftime("%H:%M:%S")}
    ).to_csv(index=False),
    "end before start": lambda f: f.assign(a=f.index + f.index.freq, b=f.index).to_csv(index=False),
    "start and end, newest first": lambda f: f.assign(start=f.index, end=f.index + f.index.freq)[
        ::-1
    ].to_csv(index=False),
    "two ends in any order": lambda f: (
        f.assign(a=f.index + f.index.freq, b=f.index).sample(8, random_state=1).to_csv(index=False)
    ),
    "ends in one word": lambda f: f.shift(freq="15min").rename_axis("IntervalEnd").to_csv(),
    "ends in capitals": lambda f: f.shift(freq="15min").rename_axis("INTERVALENDTIME").to_csv(),
    "settlements": lambda f: f.shift(freq="15min").rename_axis("SETTLEMENTDATE").to_csv(),
    "ends": lambda f: f.shift(freq="15min").rename_axis("Interval end").to_csv(),
    "compact with a colon": lambda f: f.to_csv(date_format="%Y%m%d:%H%M"),
    "energy": lambda f: (
        (f * [250, 250, 1, 1]).to_csv().replace("p_mw", "e_kwh").replace("_mvar", " [kvarh]")
    ),
    "lines in quotes": lambda f: "".join(f'"{line}"\n' for line in f.to_csv().splitlines()),
    "legend": lambda f: f.to_csv() + "\nbuy: what is paid\nSource: the utility, 2001-2016\n",
    "hourly prices": lambda f: f.assign(
        **{"price.buy": f["price.buy"].where(f.index.minute == 0)}
    ).to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_equals_clean_file(read, clean, form):
    assert_frame_equal(read(FORMS[form](clean)), clean, check_exact=True)


FAULTS = {
    "row 5: there is a gap from .*00:30:00 to .*01:00": lambda f: f.drop(f.index[3]).to_csv(),
    "row 4: the time .*00:15:00 appears twice": lambda f: f.iloc[[0, 1, 1, 2]].to_csv(),
    "row 3 .*price.sell is empty or NaN": lambda f: f[:1].to_csv() + "2016-05-20 00:15,1,1,1,\n",
    "row 2 .*price.buy is 'n/a'": lambda f: f.to_csv().replace("1250.5", "n/a"),
    "row 2 .*price.buy is 'inf'": lambda f: f.to_csv().replace("1250.5", "inf"),
    "load.3.p_mw appears more than once": lambda f: f.assign(**{"Load.3.p_kw": 1}).to_csv(),
    "mixes decimal marks.*'1250,5'": lambda f: f.to_csv(sep=";").replace("1250.5", "1250,5"),
    "row 2 has more cells": lambda f: f.to_csv(sep=";", decimal=",").replace(";", ","),
    "row 2 .*'soon' is not a time": lambda f: below_header(f, "soon,1,1,1,1"),
    "row 2: .* is not a date that exists": lambda f: f.to_csv().replace("05-20", "02-30"),
    "has no UTC offset": lambda f: f.to_csv().replace("00:15:00", "00:15:00+02:00"),
    "load.3.p_mw has one unit in its name and another, kW,": lambda f: below_header(f, ",kW,,,"),
    "price.buy .* does not fit": lambda f: below_header(f, ",,,kW,"),
    "row 2: .* in the years 1900 to": lambda f: f.to_csv().replace("2016-", "0216-"),
    "row 9: there is a gap .* to 2106": lambda f: f.to_csv().replace(
        "2016-05-20 01:45", "2106-05-20 01:45"
    ),
    "time zone AEST in the header": lambda f: f.rename_axis("time (AEST)").to_csv(),
    "two columns of times that differ": lambda f: f.assign(
        other=f.index + pd.Timedelta(hours=2)
    ).to_csv(),
    "the unit GW of the column": lambda f: f.to_csv().replace("p_mw", "p_mw [GW]"),
    "the unit % of the column": lambda f: f.assign(**{"load.3.scaling [%]": 80}).to_csv(),
    "values from row 2 on, above its header": lambda f: (
        f.iloc[:, :1].set_axis(["Roof [kW]"], axis=1).to_csv() + f.to_csv()
    ),
    "row 9 .*is 'n/a'": lambda f: (
        f[:7].to_csv(date_format="%b %d %Y %H:%M") + "May 20 2016 01:45,n/a,n/a,n/a,n/a\n"
    ),
    "no time column": lambda f: f.to_csv(index=False),
    "numbers where column names belong": lambda f: f.to_csv(header=False),
    "no rows below its header": lambda f: f[:0].to_csv(),
    "one row does not show": lambda f: f[:1].to_csv(),
    "the time is the number 0": lambda f: with_time(f, range(8)),
    "is empty": lambda f: "",
    "is a pickle": pickle.dumps,
    "damaged": lambda f: b"PK\x03\x04broken",
    "as Parquet": lambda f: b"PAR1broken",
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault_is_named(read, clean, message):
    with pytest.raises(InputError, match=message):
        read(FAULTS[message](clean))


@pytest.mark.parametrize("title", ["", ",Export\n"])
def test_single_series_with_unnamed_times(read, clean, title):
    series = clean.iloc[:, :1]
    assert_frame_equal(read(title + series.rename_axis(None).to_csv()), series)


def test_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"nothing\.csv does not exist"):
        read_profiles(tmp_path / "nothing.csv")


def test_parquet(tmp_path, clean):
    for frame in (clean, clean.reset_index()):
        frame.to_parquet(tmp_path / "day.parquet")
        assert_frame_equal(read_profiles(tmp_path / "day.parquet"), clean)


def test_workbook_with_notes_title_and_numbers_as_text(tmp_path, clean):
    path = tmp_path / "day.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"about": ["meter data"]}).to_excel(writer, sheet_name="notes")
        clean.to_excel(writer, sheet_name="data", startrow=2, startcol=1)
    book = openpyxl.load_workbook(path)
    book["data"]["A1"], book["data"]["E4"] = "Export", "1250,5"
    book.save(path)
    assert_frame_equal(read_profiles(path), clean)
    with pytest.raises(InputError, match="no sheet 'May', only notes, data"):
        read_profiles(path, sheet="May")


def test_the_visible_tables_of_a_workbook_are_joined(tmp_path, clean):
    path = tmp_path / "day.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"meter": ["made", "number"], "is": ["2016-06-01", 7]}).to_excel(
            writer, sheet_name="About", index=False
        )
        clean.iloc[:5, :2].to_excel(writer, sheet_name="Early")
        clean.iloc[5:, :2].to_excel(writer, sheet_name="Late")
        clean.iloc[::4, 2:].to_excel(writer, sheet_name="Prices")
        (2 * clean).to_excel(writer, sheet_name="Draft")
        writer.book["Draft"].sheet_state = "hidden"
    assert_frame_equal(read_profiles(path), clean)
    assert_frame_equal(read_profiles(path, sheet=["Early", "Late"]), clean.iloc[:, :2])
    assert_frame_equal(read_profiles(path, sheet="Draft"), 2 * clean)
    with pytest.raises(InputError, match="no sheet 'Lte'"):
        read_profiles(path, sheet=["Early", "Lte"])
    with pd.ExcelWriter(path, engine="openpyxl", mode="a") as writer:
        clean.describe().to_excel(writer, sheet_name="Summary")
    with pytest.raises(InputError, match=r"sheet Summary.*only some sheets, set sheet"):
        read_profiles(path)
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        clean.to_excel(writer, sheet_name="Loads")
        pd.DataFrame({"Roof [kW]": np.nan}, clean.index).to_excel(writer, sheet_name="PV")
    with pytest.raises(InputError, match=r"sheet PV, row 2 .* is empty"):
        read_profiles(path)


def test_code_pages(read, clean, village):
    with collect() as notes:
        western = read(clean.to_csv().replace("load.3", "load.Müller").encode("cp1252"))
    assert_frame_equal(match_profiles(village, western), clean)
    assert "Windows-1252" in notes[0]
    with pytest.raises(InputError, match="or set encoding"):
        read(clean.to_csv().replace("load.3", "load.Ѓорче").encode("cp1251"))
    cyrillic = clean.to_csv().replace("load.3", "load.Дом").encode("cp1251")
    assert read(cyrillic, encoding="cp1251").columns[0] == "load.Дом.p_mw"


def test_ambiguous_date_needs_an_option(read):
    text = "time,price.buy\n05/06/2016 00:00,10\n05/06/2016 01:00,20\n"
    with pytest.raises(InputError, match=r"row 2: '05/06/2016 00:00' .* day_first"):
        read(text)
    assert read(text, day_first=True).index[0].month == 6
    assert read(text, day_first=False).index[0].month == 5


def test_next_day_settles_the_order_of_day_and_month(read):
    assert read("time,buy\n05/06/2016 23:00,10\n06/06/2016 00:00,20\n").index[0].month == 6
    assert read("time,buy\n05/06/2016 23:00,10\n05/07/2016 00:00,20\n").index[0].month == 5


def test_ambiguous_number_needs_an_option(read):
    text = "time;price.buy\n2016-05-20 00:00;1.250\n2016-05-20 01:00;300\n"
    with pytest.raises(InputError, match=r"'1.250' \(row 2, price.buy\).*set decimal"):
        read(text)
    assert read(text, decimal=",").iloc[0, 0] == 1250
    assert read(text, decimal=".").iloc[0, 0] == 1.25
    for other in (text.replace(";", "\t"), text.replace(".250", ",250")):
        with pytest.raises(InputError, match="set decimal"):
            read(other)
    assert read(text.replace("1.250", "5 001,250")).iloc[0, 0] == 5001.25
    assert read(text.replace(".250", ",250").replace("2016-05-20", "20.05.2016")).iloc[0, 0] == 1.25


@pytest.mark.parametrize(("day", "steps"), [("2016-03-27", 92), ("2016-10-30", 100)])
def test_days_on_which_clocks_change(tmp_path, read, day, steps):
    frame = local_day(day)
    assert len(frame) == steps
    write_csv(frame, tmp_path / "written.csv")
    assert_frame_equal(read_profiles(tmp_path / "written.csv"), frame, check_exact=True)
    naive = frame.to_csv(date_format="%d.%m.%Y %H:%M")
    assert_frame_equal(read(naive, timezone="Europe/Berlin"), frame)
    newest_first = frame[::-1].to_csv(date_format="%d.%m.%Y %H:%M")
    assert_frame_equal(read(newest_first, timezone="Europe/Berlin"), frame)
    with pytest.raises(InputError, match="If the clocks change then, set timezone"):
        read(naive)
    with pytest.raises(InputError, match=r"row 62: there is a gap"):
        lacking = frame.drop(frame.index[60]).to_csv(date_format="%d.%m.%Y %H:%M")
        read(lacking, timezone="Europe/Berlin")


def test_time_zones(read, clean):
    local = clean.tz_localize("Europe/Berlin").asfreq("15min")
    utc = local.tz_convert("UTC")
    for text in (
        local.to_csv(),
        local.tz_convert("America/St_Johns").to_csv(),
        utc.to_csv(date_format="%Y-%m-%dT%H:%M:%SZ"),
        with_time(utc, utc.index.as_unit("s").asi8),
    ):
        assert_frame_equal(read(text, timezone="Europe/Berlin"), local)
    with pytest.raises(InputError, match="'Mars' is not a time zone"):
        read(clean.to_csv(), timezone="Mars")
    with pytest.raises(InputError, match="row 3: clocks in Europe/Berlin skip"):
        read("time,buy\n2016-03-27 01:00,10\n2016-03-27 02:00,20\n", timezone="Europe/Berlin")


@pytest.mark.parametrize("minutes", [1, 5, 10, 30, 60])
def test_step_lengths(read, clean, minutes):
    frame = clean.set_axis(
        pd.date_range("2016-05-20", periods=8, freq=f"{minutes}min", name="time")
    )
    assert_frame_equal(read(frame.to_csv()), frame)


def test_steps_without_dates(read, clean):
    dated = clean.set_axis(pd.date_range("2016-06-21", periods=8, freq="15min", name="time"))
    assert_frame_equal(read(clean.to_csv(date_format="%H:%M")), dated)
    assert_frame_equal(read(with_time(clean, range(1, 9)), step_minutes=15), dated)
    assert_frame_equal(read(clean[:1].to_csv(), step_minutes=15), clean[:1])
    with pytest.raises(InputError, match="step_minutes is 60, but the times are 15 min apart"):
        read(clean.to_csv(), step_minutes=60)


def test_24_hours_is_the_end_of_its_day(read):
    text = "time,buy\n20.05.2016 23:00,10\n20.05.2016 24:00,20\n"
    assert read(text).index[-1] == pd.Timestamp("2016-05-20 23:00")
    assert read(text, times_mark="start").index[-1] == pd.Timestamp("2016-05-21")


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_STEPS", "MAX_VALUES"])
def test_limits(monkeypatch, read, clean, limit):
    monkeypatch.setattr(files, limit, 7)
    with pytest.raises(InputError, match=r"(limit is|more than) 7"):
        read(clean.to_csv())
