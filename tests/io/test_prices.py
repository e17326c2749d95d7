"""Price exports, in the layouts of their markets and with made-up values."""

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.io.scenario import complete
from hadmm_pp.io.series.price_units import currency_in

ZONE = "Europe/Berlin"


def market(first, days=1, step="h"):
    end = pd.Timestamp(first) + pd.Timedelta(days=days)
    time = pd.date_range(first, end, freq=step, tz=ZONE, inclusive="left", name="time")
    return pd.Series(12.25 * np.arange(len(time)) - 30, time)


def spans(price):
    return zip(price.index, price.index + price.index.freq, price, strict=True)


def entsoe_old(price):
    """Its intervals are on the wall clock, and the hour that is skipped has an empty row."""
    yield '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|XY"'
    step = pd.Timedelta(price.index.freq)
    for start, end, value in spans(price):
        wall = start.tz_localize(None)
        yield f'"{wall:%d.%m.%Y %H:%M} - {wall + step:%d.%m.%Y %H:%M}","{value}","EUR"'
        for gone in pd.date_range(wall + step, end.tz_localize(None), freq=step)[:-1]:
            yield f'"{gone:%d.%m.%Y %H:%M} - {gone + step:%d.%m.%Y %H:%M}","",""'


def entsoe_new(price, sequence="Without Sequence"):
    def tagged(time):
        hour = pd.Timedelta(hours=1)
        near = (time - hour).utcoffset() != (time + hour).utcoffset()
        return f"{time:%d/%m/%Y %H:%M:%S}" + (f" ({time:%Z})" if near else "")

    yield '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday (EUR/MWh)"'
    for start, end, value in spans(price):
        yield f'"{tagged(start)} - {tagged(end)}","BZN|XY","{sequence}","{value}",""'


def smard(price):
    yield "\ufeffDatum von;Datum bis;Nord [€/MWh] Originalauflösungen;Süd [€/MWh]"
    for start, end, value in spans(price):
        german = f"{value:,.2f}".translate(str.maketrans(",.", ".,"))
        yield f"{start:%d.%m.%Y %H:%M};{end:%d.%m.%Y %H:%M};{german};-"


def smard_english(price):
    yield "Date;Start;End;North [€/MWh] Original resolutions"
    for start, end, value in spans(price):
        yield f"{start:%b} {start.day}, {start:%Y;%I:%M %p};{end:%I:%M %p};{value:,.2f}"


def energy_charts(price):
    yield "Date (GMT+1),Solar,Day Ahead Auction (XY)"
    yield ',Power (MW),"Price (EUR/MWh, EUR/tCO2)"'
    yield from (f"{t.isoformat(timespec='minutes')},5,{value}" for t, value in price.items())


def per_kwh_in_two_zones(price):
    yield "HourUTC;HourLocal;Price in ct/kWh"
    for time, value in price.items():
        yield f"{time.tz_convert('UTC'):%Y-%m-%d %H:%M};{time:%Y-%m-%d %H:%M};{value / 10}"


def prices(net, given, profiles=None, **options):
    return complete(net, profiles, prices=given, **options)[1].filter(like="price.")


@pytest.mark.parametrize(
    ("day", "step"), [("2024-03-31", "h"), ("2025-10-26", "15min"), ("2024-05-06", "h")]
)
@pytest.mark.parametrize(
    "layout", [entsoe_old, entsoe_new, smard, smard_english, energy_charts, per_kwh_in_two_zones]
)
def test_an_export_is_the_price_for_buying_and_selling(village, saved, layout, day, step):
    price = market(day, step=step)
    found = prices(village, saved(layout(price)), day=day)
    assert list(found) == ["price.buy", "price.sell"]
    for side in found:
        np.testing.assert_allclose(found[side], price.reindex(found.index, method="ffill"))


def test_several_prices_are_listed_and_one_is_chosen(village, saved):
    first, second = market("2024-06-21"), market("2024-06-21", step="15min") + 1
    rows = [*entsoe_new(first, "Sequence 1"), *list(entsoe_new(second, "Sequence 2"))[1:]]
    path = saved([rows[0], *sorted(rows[1:])])
    with pytest.raises(
        hp.InputError, match=r"several prices: .*Sequence 2.*Sequence 1.*price_column"
    ):
        prices(village, path, day="2024-06-21")
    for wanted, fault in (("sequence", "several columns"), ("Zone C", "no column")):
        with pytest.raises(hp.InputError, match=f"fits {fault}"):
            prices(village, path, day="2024-06-21", price_column=wanted)
    hourly = hp.read_profiles(path, price_column="sequence 1", day="2024-06-21")["price.spot"]
    assert list(hourly) == list(first.repeat(4))
    assert list(hp.read_profiles(path, price_column="ce 2")["price.spot"]) == list(second)


def test_a_header_in_utc_moves_the_prices_to_local_time(village, saved):
    price = market("2024-06-20", 3)
    rows = [f"{time:%d.%m.%Y %H:%M},{value}" for time, value in price.tz_convert("UTC").items()]
    found = prices(village, saved(["MTU (UTC),price.buy", *rows]), day="2024-06-21")
    assert list(found["price.buy"][::4]) == list(price["2024-06-21"])
    assert found["price.sell"].max() == 80


@pytest.mark.parametrize("fault", ["empty", "absent", "twice"])
def test_a_fault_matters_only_on_the_days_used(village, saved, fault):
    price = market("2024-06-21", 2)
    rows = list(energy_charts(price))
    rows[30:31] = {
        "empty": [rows[30].rpartition(",")[0] + ",-"],
        "absent": [],
        "twice": [rows[30]] * 2,
    }[fault]
    assert list(prices(village, saved(rows), day="2024-06-21").iloc[::4, 0]) == list(price[:24])
    with pytest.raises(hp.InputError, match=r"row 3[12]"):
        prices(village, saved(rows), day="2024-06-22")


def test_hours_and_quarter_hours_in_one_file(village, saved):
    hours, quarters = market("2025-09-28", 3), market("2025-10-01", step="15min")
    path = saved([*entsoe_new(hours), *entsoe_new(quarters)])
    found = prices(village, path, day="2025-09-30..2025-10-01")["price.buy"]
    assert list(found) == [*hours[-24:].repeat(4), *quarters]


@pytest.mark.parametrize(
    ("header", "value", "currency"),
    [
        ("Spot (DKK/MWh)", 20, "DKK"),
        ("price [p/kWh]", 200, "GBP"),
        ("price [GBp/kWh]", 200, "GBP"),
        ("SpotPriceNOK", 20, "NOK"),
        ("price.spot [£]", 20, "GBP"),
        ("price_eur_per_kwh", 20000, "EUR"),
        ("Preis [Cent/kWh]", 200, "EUR"),
        ("Sähkö snt/kWh", 200, "EUR"),
        ("Ár (Ft/kWh)", 20000, "HUF"),
        ("Pris SEK (öre/kWh)", 200, "SEK"),
        ("Rate in AUD [c/kWh]", 200, "AUD"),
        ("Day Ahead (DE/LU)", 20, "EUR"),
    ],
)
def test_units_are_converted_and_a_foreign_currency_is_named(
    village, clean, header, value, currency
):
    found = prices(village, pd.DataFrame({header: 20.0}, clean.index), clean.iloc[:, :2])
    assert (found == value).all(axis=None) and currency_in(found) == currency


def test_prices_of_another_date_keep_their_time_of_day(village, saved):
    price = market("2026-01-14", 2)
    path = saved(entsoe_old(price))
    with pytest.raises(hp.InputError, match="set price_day"):
        prices(village, path, day="2016-05-20")
    found = prices(
        village,
        path,
        day="2016-05-20",
        price_day="2026-01-15",
        buy_surcharge=150,
        sell_surcharge=-5,
    )
    assert list(found["price.buy"][::4]) == list(price[24:] + 150)
    assert list(found["price.sell"][::4]) == list(price[24:] - 5)
    long_day = prices(village, path, day="2016-10-30", price_day="2026-01-14")["price.buy"]
    assert list(long_day[::4]) == [*price[:3], *price[2:24]]


def test_a_spot_price_beside_a_fixed_price_for_selling(village, clean):
    found = prices(village, None, clean.rename(columns={"price.buy": "Börse [€/MWh]"}))
    pd.testing.assert_frame_equal(found[["price.buy", "price.sell"]], clean.iloc[:, 2:])


def test_a_study_that_needs_no_prices_needs_no_choice_of_one(village, clean):
    given = clean.iloc[:, :2].assign(**{"A [€/MWh]": 1.0, "B [€/MWh]": 2.0})
    assert list(complete(village, given, add_prices=False)[1]) == list(clean)[:2]
    assert (prices(village, None, given, price_column="b [") == 2).all(axis=None)


def test_tariffs_are_joined_whole(village, clean):
    tariff = pd.DataFrame(
        {"Price.Night.Buy [ct/kWh]": [20, 25], "price.Night.sell [€/MWh]": 5}, clean.index[::4]
    )
    found = prices(village, tariff, clean.iloc[:, :2])
    assert list(found["price.Night.buy"]) == [200] * 4 + [250] * 4
    assert (found["price.buy"] == 300).all()
    with pytest.raises(hp.InputError, match=r"add the column price\.Night\.sell"):
        prices(village, tariff.iloc[:, :1], clean)
