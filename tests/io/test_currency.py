"""A price's unit and currency: the bill is right by hand arithmetic, or the case is refused."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import OutputWriter, run_timeseries

import hadmm_pp as hp
from hadmm_pp.report import plots
from tests.report.pages import Parsed

TIME = pd.date_range("2023-02-07", periods=4, freq="6h", name="time")
KWH = 72  # 3 kW for a day
IN_CZK = {"price.buy [Kč/kWh]": 6.0, "price.sell [CZK/MWh]": 900.0}


@pytest.fixture
def net():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.05, "NAYY 4x50 SE")
    pp.create_load(net, 1, 0.003, name="Mill")
    pp.create_storage(net, 1, 0.0, 0.004, soc_percent=50, min_p_mw=-0.002, max_p_mw=0.002)
    return net


def table(prices):
    return pd.DataFrame({"Mill [kW]": 3.0} | prices, TIME)


def bill(result):
    return pytest.approx(result.before.objective_eur), result.currency


@pytest.mark.parametrize(
    ("prices", "options", "per_kwh", "currency"),
    [
        ({"price.buy": 250, "price.sell": 0.5}, {}, 0.25, "EUR"),
        ({"price.buy [EUR/MWh]": 0.25}, {}, 0.00025, "EUR"),
        ({"price.buy": 0.25}, {"unit": "EUR/kWh"}, 0.25, "EUR"),
        ({"price.buy": 2500, "price.sell": 900}, {"currency": "sek"}, 2.5, "SEK"),
        ({"price.buy [USD/kWh]": 0.2, "price.sell [c/kWh]": 4}, {}, 0.2, "USD"),
        ({"price.buy [HUF/kWh]": 60, "price.sell": 0}, {}, 60, "HUF"),
        ({}, {"prices": pd.DataFrame({"A [ct/kWh]": 25, "CO2 [g/kWh]": 400}, TIME)}, 0.25, "EUR"),
        (IN_CZK, {"buy_surcharge": 1000}, 7, "CZK"),
        (
            {"price.buy": 0.3, "price.sell [GBP/MWh]": 50},
            {"prices": pd.DataFrame({"Spot [NOK/kWh]": 1.5}, TIME)},
            1.5,
            "NOK",
        ),
    ],
)
def test_the_bill_is_in_the_prices_currency(net, prices, options, per_kwh, currency):
    assert bill(hp.schedule(net, table(prices), **options)) == (KWH * per_kwh, currency)


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        ({"price.buy": 0.25, "price.sell": 0.06}, {}, "look like prices per kWh"),
        ({"price": [0.1, -0.02, 1.4, 0.3]}, {}, "look like prices per kWh"),
        ({"price.buy [EUR/MWh]": 250, "price.sell": 0.06}, {}, "look like prices per kWh"),
        ({"price.buy": 250, "price.a.buy": 0.2, "price.a.sell": 0}, {}, r"price\.a\.buy"),
        ({"price.buy [ct/kWh]": 25, "price.sell": 6}, {}, "stands beside"),
        ({"price.buy [KÄ\x8d/kWh]": 6}, {}, "not understood.*encoding"),
        ({"price.buy [ct]": 25}, {}, "not understood"),
        ({"price.buy [kEUR/MWh]": 25}, {}, "not understood"),
        ({"Tarif (millimes/kWh)": 250}, {}, "not understood"),
        ({}, {"prices": pd.DataFrame({"Цена, лв/кВтч": 6.5}, TIME)}, "not understood"),
        ({"price.buy [CZK/kWh]": 6}, {}, "price.sell is not given, and its default is in EUR"),
        ({}, {"currency": "CZK"}, "default is in EUR"),
        ({"price.buy [CZK/MWh]": 6000, "price.sell": 80}, {}, "several currencies"),
        ({"price.buy [CZK/kWh]": 6, "price.sell [ct/kWh]": 8}, {}, "several currencies"),
        (IN_CZK, {"currency": "EUR"}, "several currencies"),
        (IN_CZK, {"prices": pd.DataFrame({"price.buy [€/MWh]": 99}, TIME)}, "several currencies"),
        ({}, {"currency": "<b>"}, "give a code"),
        (
            {},
            {"prices": pd.DataFrame({"price.buy": 250, "feed_in": 60}, TIME)},
            "name it price.sell",
        ),
        ({"price [ct/kWh]": 25, "Export [ct/kWh]": 6}, {}, "several prices"),
    ],
)
def test_a_price_with_two_readings_is_refused(net, prices, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.schedule(net, table(prices), **options)


def test_a_scan_needs_no_unit_of_prices(net):
    assert hp.violations(net, table({"price.buy": 0.25, "price.sell [x/kWh]": 1})).episodes.empty


@pytest.mark.parametrize(
    ("top", "cells", "per_kwh", "currency"),
    [
        (["Prices in p/kWh", "time,East"], "21", 0.21, "GBP"),
        (["time,price,Unit"], "21,ct/kWh", 0.21, "EUR"),
        (["time,Price [Currency/MWh],Currency"], "2100,RON", 2.1, "RON"),
    ],
)
def test_a_unit_outside_the_header(net, saved, top, cells, per_kwh, currency):
    path = saved([*top, *(f"{time},{cells}" for time in TIME)])
    for prices in (path, hp.read_profiles(path, price_column=top[-1].split(",")[1])):
        assert bill(hp.schedule(net, table({}), prices=prices)) == (KWH * per_kwh, currency)


def test_files_that_follow_one_another_are_each_checked(net):
    first = table({"price.spot": 90.0})[:2]
    for header, value in (("price.spot", 0.09), ("price.spot [PLN/MWh]", 400)):
        with pytest.raises(hp.InputError, match="table 2"):
            hp.schedule(net, [first, table({header: value})[2:]])


def test_a_separate_spot_price_leaves_a_feed_in_tariff_alone(net):
    spot = pd.DataFrame({"North [EUR/MWh]": 120.0, "South [EUR/MWh]": 140.0}, TIME)
    fixed = {"price.sell": 70.0}
    for profiles, prices in ((table(fixed), spot), (table({}), spot.assign(**fixed))):
        result = hp.schedule(net, profiles, prices=prices, price_column="south")
        assert result.profiles.iloc[0][["price.buy", "price.sell"]].tolist() == [140, 70]


def test_a_cost_in_euros_in_the_net_is_no_foreign_cost_until_that_is_said(net):
    net.bus["demand_charge_eur_per_mw"] = 1000.0
    with pytest.raises(hp.InputError, match="demand_charge_eur_per_mw is in EUR"):
        hp.schedule(net, table(IN_CZK))
    assert bill(hp.schedule(net, table(IN_CZK), currency="CZK")) == (KWH * 6 + 3, "CZK")


def test_a_default_that_nobody_pays_is_no_mixture(net):
    net.bus["tariff"] = [None, "D02"]
    prices = {name.replace(".", ".D02."): value for name, value in IN_CZK.items()}
    assert bill(hp.schedule(net, table(prices))) == (KWH * 6, "CZK")


@pytest.mark.parametrize(
    ("prices", "expected"),
    [(IN_CZK, (KWH * 6, "CZK")), ({"price [EUR/MWh]": 0.5}, (KWH * 0.0005, "EUR"))],
)
def test_the_unit_survives_reading_saving_and_solving_again(net, tmp_path, prices, expected):
    table(prices).to_csv(tmp_path / "given.csv")
    result = hp.schedule(net, hp.read_profiles(tmp_path / "given.csv"))
    result.save(tmp_path / "out")
    loaded = hp.load_result(tmp_path / "out")
    assert bill(result) == bill(loaded) == expected
    for profiles in (result.profiles, loaded.profiles, tmp_path / "out/scheduled_profiles.csv"):
        assert bill(hp.schedule(net, profiles)) == expected
    assert bill(hp.simulate(net, table(prices), forecast=table(prices))) == expected


def test_each_of_several_days_has_the_currency(net, tmp_path):
    hp.schedule_days(net, table(IN_CZK), days="all", out=tmp_path)
    assert bill(hp.load_result(tmp_path / "2023-02-07")) == (KWH * 6, "CZK")


def test_a_stored_controller_goes_on_with_low_prices(net):
    hp.BatteryController(net, table({"price [EUR/MWh]": 0.5}))
    again = pp.from_json_string(pp.to_json(net))
    OutputWriter(again, output_path=None)
    run_timeseries(again, range(4), verbose=False, numba=False)
    assert len(again.controller.object.iloc[0].log) == 4


def test_prices_assigned_to_a_table_that_was_read_are_checked_again(net, tmp_path):
    table({"price.buy [EUR/MWh]": 250}).to_csv(tmp_path / "given.csv")
    with pytest.raises(hp.InputError, match="per kWh"):
        hp.schedule(net, hp.read_profiles(tmp_path / "given.csv").assign(**{"price.buy": 0.25}))


def test_a_forecast_in_another_currency_is_refused(net):
    with pytest.raises(hp.InputError, match="several currencies"):
        hp.simulate(net, table(IN_CZK), forecast=table({"price.buy [EUR/MWh]": 250}))


def test_nothing_that_is_shown_says_euros(net, tmp_path):
    prices = IN_CZK | {"price.buy [Kč/kWh]": [3.0, 3.0, 9.0, 9.0]}
    result = hp.schedule(net, table(prices), wear=10, loss_price=900)
    result.save(tmp_path)
    page = Parsed((tmp_path / "report.html").read_text(encoding="utf-8"))
    axes = (plot(result) for plot in (plots.plot_tariff, plots.plot_bills, plots.plot_prices))
    shown = [repr(result), page.text, json.dumps(page.data), *(ax.get_ylabel() for ax in axes)]
    assert all("CZK" in text and "EUR" not in text and "_eur" not in text for text in shown)
    assert json.loads((tmp_path / "summary.json").read_text())["currency"] == "CZK"


def test_a_counter_is_not_taken_for_the_energy_of_each_step(net):
    time = pd.date_range("2023-02-07", periods=72, freq="h")
    winter_sun = pd.Series(np.clip(2.5 - abs(time.hour - 12), 0, None), time)
    house = pd.Series(np.select([time.hour < h for h in (6, 12, 17)], [0.3, 0.5, 1], 3), time)
    for per_step in (winter_sun, house):
        scan = hp.violations(net, per_step.rename("Mill [kWh]"))
        assert len(scan.steps) == 72
        daily = per_step.groupby(time.date).cumsum()
        for counter in (daily, daily.shift(1, fill_value=0.0), per_step.cumsum(), daily[:24]):
            with pytest.raises(hp.InputError, match="readings of a meter"):
                hp.violations(net, counter.rename("Mill [kWh]"))
