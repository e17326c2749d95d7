"""The same two meters in each layout give the power that they were written from."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import hadmm_pp as hp
from hadmm_pp.io.profiles import match_profiles
from hadmm_pp.io.scenario import complete

STEP = pd.Timedelta(minutes=30)
TIME = pd.date_range("2023-08-14", periods=96, freq=STEP, name="time")
KWH = pd.DataFrame(
    np.random.default_rng(3).integers(1, 900, (96, 2)) / 1000, TIME, ["Müller", "St. Anna 2"]
)
POWER = (KWH / 500).set_axis(["load.3.p_mw", "load.7.p_mw"], axis=1)
LONG = KWH.rename_axis(columns="meter").stack().rename("kWh").reset_index()
BY_NUMBER = {"41": "load.3", "4": "load.7"}
NUMBERED = LONG.assign(meter=LONG.meter.map({"Müller": 41, "St. Anna 2": 4}))


def day_rows(columns, **labels):
    days = LONG.assign(day=LONG.time.dt.strftime("%d/%m/%Y"), at=LONG.time.dt.time)
    table = days.pivot(index=["meter", "day"], columns="at", values="kWh")
    return table.set_axis(list(columns), axis=1).reset_index().assign(**labels).to_csv(index=False)


def nem12(last="A"):
    yield "100,NEM12,202308170300,FROM,TO"
    for name, minutes in zip(KWH, (30, 15), strict=True):
        yield f"200,{name},E1,1,E1,N1,7,Wh,{minutes},"
        for day, values in KWH[name].groupby(TIME.date):
            cells = np.repeat(1000 * values * minutes / 30, 30 // minutes)
            yield f"300,{day:%Y%m%d},{','.join(map(str, cells))},V,,,"
            yield f"400,1,{len(cells)},{last if day.day == 15 else 'A'},,"
    yield "900"


def registers():
    """What Müller takes and gives, each in a register for the day and one for the night."""
    tariff = np.where(LONG.time.dt.hour < 7, " Night", " Day")
    way = LONG.meter.map({"Müller": "Offtake", "St. Anna 2": "Injection"})
    table = {"From (date)": LONG.time.dt.strftime("%d-%m-%Y"), "From (time)": LONG.time.dt.time}
    table |= {"EAN": '="0541"', "Register": way + tariff, "Volume": LONG.kWh, "Unit": "kWh"}
    return pd.DataFrame(table).to_csv(sep=";", decimal=",", index=False, quoting=3)


def counters():
    total = pd.concat([0 * KWH[:1], KWH.shift(freq=STEP)]).cumsum() + 7000
    return total.add_suffix(" [kWh]")


def changes():
    """Watts, with a second row that changes nothing within most steps."""
    rows = pd.DataFrame(
        {"entity_id": LONG.meter, "state": 2000 * LONG.kWh, "last_changed": LONG.time}
    )
    later = pd.to_timedelta(np.random.default_rng(0).integers(1, 1800, len(rows)), unit="s")
    return pd.concat([rows, rows.assign(last_changed=LONG.time + later)]).to_csv(index=False)


ENDS = (TIME[:48] + STEP).strftime("%H:%M")
LAYOUTS = {
    "long, by time": (LONG.to_csv(index=False), {}),
    "long, by meter, newest first": (LONG.sort_values("meter", kind="stable")[::-1].to_csv(), {}),
    "long, with a download that overlaps": (pd.concat([LONG, LONG[:9]]).to_csv(index=False), {}),
    "long, with a unit of its own": (
        LONG.assign(tariff="Std").rename(columns={"kWh": "KWH/hh"}).to_csv(index=False),
        {},
    ),
    "long, with a column of units": (
        LONG.rename(columns={"kWh": "Usage"}).assign(Units="kWh", Cost="$0.10").to_csv(),
        {},
    ),
    "long, with ids": (NUMBERED.to_csv(index=False), {"map": BY_NUMBER}),
    "long, with ids under any name": (
        NUMBERED.rename(columns={"meter": "Haus"}).to_csv(index=False),
        {"map": BY_NUMBER},
    ),
    "long, by hour and interval": (
        LONG.assign(time=LONG.time.dt.date, hour=LONG.time.dt.hour + 1)
        .assign(interval=LONG.time.dt.minute // 30 + 1)
        .to_csv(index=False),
        {},
    ),
    "long, by period": (
        LONG.assign(time=LONG.time.dt.date, period=LONG.index // 2 % 48 + 1).to_csv(index=False),
        {},
    ),
    "days, by ends": (day_rows(ENDS, Postcode=2076), {"unit": "kWh"}),
    "days, by intervals": (day_rows(TIME[:48].strftime("%H:%M-") + ENDS, Unit="kWh"), {}),
    "days, by numbers": ("Energy in kWh\n" + day_rows(range(1, 49)), {}),
    "NEM12": ("\n".join(nem12()), {"map": {"Müller": "load.3", "Anna": "load.7"}}),
    "registers": (registers(), {"map": ["Offtake=Müller", "injection=load.7"]}),
    "counters": (counters().to_csv(), {"layout": "counter"}),
    "changes": (changes(), {"unit": "W", "step_minutes": 30}),
    "a block above": (
        "Point;From;Kind;Unit\n0001;14/08/2023;Load;W\n" + (2000 * KWH).round().to_csv(sep=";"),
        {},
    ),
    "comments above": (
        '# Units: time local, power in kW\n# {"a": {"b": "c", "d": 1}}\n' + (2 * KWH).to_csv(),
        {},
    ),
    "numbered columns": (
        KWH.set_axis([41, 4], axis=1).rename_axis(None).to_csv(),
        {"map": BY_NUMBER, "unit": "kWh"},
    ),
    "elapsed": (
        KWH.set_axis(TIME - TIME[0]).to_csv(),
        {"unit": "kWh", "day": "2023-08-14..2023-08-15"},
    ),
    "from and to": (KWH.set_axis([f"{t} to {t + STEP}" for t in TIME]).to_csv(), {"unit": "kWh"}),
}


@pytest.fixture
def read(village, saved):
    def read(text, **options):
        found = match_profiles(village, hp.read_profiles(saved([text]), **options))
        return found.tz_localize(None).sort_index(axis=1)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_gives_the_power(read, layout):
    text, options = LAYOUTS[layout]
    found = read(text, **options)
    assert_frame_equal(found, POWER.reindex(found.index, method="ffill"), check_freq=False)
    assert found.index[0] == TIME[0] and found.index[-1] >= TIME[-1]


def test_a_long_frame_or_parquet_file_is_read_too(village, tmp_path):
    LONG.to_parquet(tmp_path / "long.parquet")
    for given in (LONG, LONG.set_index(["time", "meter"]), tmp_path / "long.parquet"):
        assert_frame_equal(match_profiles(village, given), POWER)


def second_day_with(*rows, without=()):
    return LONG.drop(list(without)).to_csv(index=False) + "\n".join(rows)


FLAWS = {
    "row 194 .* has a row between the steps": (second_day_with("2023-08-15 09:13:37,Müller,1"), {}),
    "row 194: the time .* appears twice": (second_day_with("2023-08-15 09:00,Müller,5"), {}),
    "Müller .* has no row": (second_day_with(without=[120]), {}),
    "row 193 .* is 'Null'": (
        second_day_with("2023-08-15 23:30,St. Anna 2,Null", without=[191]),
        {},
    ),
    "row 194 .*'noon' is not a time": (second_day_with("noon,Müller,1"), {}),
    "row 193 .* more cells": (
        second_day_with("2023-08-15 23:30,St. Anna 2,0,5", without=[191]),
        {},
    ),
    "row 3 .* more cells": (
        day_rows(ENDS).replace("\nSt. Anna 2,14", ",1,1\nSt. Anna 2,14"),
        {"unit": "kWh"},
    ),
    "row 10 .* quality N": ("\n".join(nem12("N")), {"map": ["Anna=load.7", "*=none"]}),
    "row 62 .* falls": (
        counters().mask(counters().eq(counters().iloc[60]), 5).to_csv(),
        {"layout": "counter"},
    ),
    "row 62 .* lacks the readings": (counters().drop(TIME[60]).to_csv(), {"layout": "counter"}),
    "row 386 .* has no number": (
        changes() + "Müller,unavailable,2023-08-15 09:00:01",
        {"unit": "W", "step_minutes": 30},
    ),
}


@pytest.mark.parametrize("message", FLAWS)
def test_a_flaw_stops_only_its_own_day(read, message):
    text, options = FLAWS[message]
    found = read(text, day="2023-08-14", **options)["load.7.p_mw"]
    assert found.mean() == pytest.approx(POWER["load.7.p_mw"][:48].mean())
    with pytest.raises(hp.InputError, match=message):
        read(text, day="2023-08-15", **options)


def test_a_flaw_in_a_series_that_is_left_out_stops_nothing(read):
    text = second_day_with("2023-08-15 09:00,Müller,5", "2023-08-15 09:07,Müller,5", without=[4])
    assert_frame_equal(read(text, map="Müller=none"), POWER.iloc[:, 1:], check_freq=False)


@pytest.mark.parametrize("mark", ["start", "end"])
@pytest.mark.parametrize("unit", ["kWh", "kW"])
@pytest.mark.parametrize("fine_day", [14, 15])
def test_steps_that_change_keep_the_power(read, mark, unit, fine_day):
    power = POWER["load.3.p_mw"].resample("10min").ffill()
    power = power.reindex(pd.date_range(TIME[0], periods=288, freq="10min"), method="ffill")
    rows = power[(power.index.day == fine_day) | (power.index.minute % 30 == 0)]
    minutes = np.where(rows.index.day == fine_day, 10, 30)
    times = rows.index + pd.to_timedelta(minutes * (mark == "end"), unit="min")
    values = 1000 * rows.to_numpy() * (minutes / 60 if unit == "kWh" else 1)
    found = read(pd.DataFrame({f"Müller [{unit}]": values}, times).to_csv())["load.3.p_mw"]
    assert found.to_dict() == pytest.approx(power.to_dict())


def test_a_counter_may_start_again_while_it_stands_still_but_not_drop_out(read):
    roof = pd.Series(np.tile(np.repeat([0, 0.5, 0], 16), 2), TIME, name="Müller [kWh]")
    daily = roof.groupby(TIME.date).cumsum() - roof
    found = read(daily.to_csv(), layout="counter")["load.3.p_mw"]
    assert list(500 * found) == pytest.approx(list(roof[:-1]))
    total = (roof.cumsum() + 70).mask(TIME[40] == TIME, 0)
    with pytest.raises(hp.InputError, match=r"row 43 .* jumps"):
        read(total.to_csv(), layout="counter")


def test_rows_that_are_missing_for_some_hours_are_no_longer_steps(read):
    with pytest.raises(hp.InputError, match="there is a gap"):
        read(KWH.drop(TIME[11:30:2]).to_csv(), unit="kWh")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (counters().to_csv(), {}, "like the readings of a meter: set layout to counter"),
        (changes().replace("last_changed", "time"), {}, "no regular steps.*layout to changes"),
        (KWH[3:].rename_axis("Horodate").to_csv(), {"unit": "kWh"}, "set times_mark"),
        ("Unit: W\n" + KWH.to_csv(), {"unit": "kWh"}, "the titles of table.csv say W"),
        (KWH[::2].add_suffix(" kWh/hh").to_csv(), {}, "is for half hours"),
        ("Capacity in kW,6\nUnit 5,6,kW\n" + KWH.to_csv(), {}, "has no unit of power"),
        (KWH.shift(freq=STEP).to_csv(), {"layout": "changes", "unit": "kW"}, "ends of steps"),
        (KWH.shift(freq=STEP)[:-1].to_csv() + "2023-08-1x,1,1", {"unit": "kWh"}, "is not a time"),
        (KWH.to_json(), {}, "JSON, XML or HTML, which are not read"),
    ],
)
def test_a_table_with_two_readings_is_refused(read, text, options, message):
    with pytest.raises(hp.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
def test_layouts_follow_the_clocks(saved, day):
    zone, end = "Europe/Brussels", pd.Timestamp(day) + pd.Timedelta(days=1)
    time = pd.date_range(day, end, freq="h", tz=zone)
    wall, energy = time.tz_localize(None), 1.0 + np.arange(len(time) - 1) % 5
    long = pd.DataFrame({"time": wall[:-1].repeat(2), "id": ["a", "b"] * len(energy)})
    for table, options in (
        (long.assign(kWh=energy.repeat(2)), {}),
        (long.assign(kWh=energy.repeat(2))[::-1], {}),
        (pd.DataFrame({"time": wall, "kWh": np.r_[0, energy].cumsum()}), {"layout": "counter"}),
        (
            pd.DataFrame({"day": day, "hour": np.arange(len(energy)) + 1, "kWh": energy}),
            {"times_mark": "end"},
        ),
    ):
        found = hp.read_profiles(saved([table.to_csv(index=False)]), timezone=zone, **options)
        assert found.iloc[:, 0].to_dict() == pytest.approx(
            dict(zip(time, energy / 1e3, strict=False))
        )


def test_prices_of_markets_that_name_no_unit(village, saved):
    hours = pd.date_range("2023-08-14", periods=24, freq="h")
    price = 20.0 + hours.hour
    by_node = ["DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag"]
    by_part = ["INTERVALSTARTTIME_GMT,OPR_HR,NODE,LMP_TYPE,MW,GROUP"]
    by_area = ["Prices in USD/MWh,,,", ",Hours,N1,N10"]
    for time, value in zip(hours, price, strict=True):
        by_node += [
            f"08/14/2023,{time.hour + 1:02}:00,{n},{value * k},N"
            for n, k in (("N10", 2), ("N1", 1))
        ]
        by_part += [
            f"{time}-00:00,{time.hour},X,{n},{value * k},{k}" for n, k in (("MCC", 2), ("N1", 1))
        ]
        by_area += [f"14-08-2023,{time.hour:02} - {(time.hour + 1) % 24:02},{value},1"]
    load = pd.DataFrame({"load.3.p_mw": 0.001}, hours)
    for lines in (by_node, by_part, by_area):
        for choice in ({"price_column": "N1"}, {"map": "N1=price.spot"}):
            found = complete(village, load, prices=saved(lines), timezone="UTC", **choice)[1]
            assert list(found["price.buy"]) == list(price) and found.attrs["prices_in"] == "USD"
