"""Tables on different clocks meet at the right hour, or the user is asked for the zone."""

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.io.scenario import complete

ZONE = "America/Denver"


def evenings(first, days, zone=ZONE):
    """1 from 18:00 to 19:00 on the local clock, and otherwise 0."""
    end = pd.Timestamp(first) + pd.Timedelta(days=days)
    time = pd.date_range(first, end, freq="h", tz=zone, inclusive="left", name="time")
    return pd.Series(1.0 * (time.hour == 18), time)


def loads(shape):
    return (0.001 * shape).to_frame("load.3.p_mw")


def prices(shape):
    return (100 + 200 * shape).to_frame("price [EUR/MWh]")


def peak_prices(net, profiles, **options):
    """What is paid at each step with load."""
    frame = complete(net, profiles, **options)[1]
    return set(frame["price.buy"][frame["load.3.p_mw"] > 0])


@pytest.mark.parametrize("first", ["2023-03-11", "2023-11-04", "2023-07-01"])
def test_local_times_take_the_clock_of_the_other_table(village, tmp_path, first):
    shape, local, zoned = evenings(first, 3), tmp_path / "local.csv", tmp_path / "zoned.csv"
    for without, with_zone, files in (
        (loads, prices, (local, zoned)),
        (prices, loads, (zoned, local)),
    ):
        without(shape).tz_localize(None)[::-1].to_csv(local)
        with_zone(shape).to_csv(zoned)
        assert peak_prices(village, files[0], prices=files[1]) == {300}
        assert peak_prices(village, list(files)) == {300}


def test_local_times_beside_utc_need_their_zone(village):
    shape = evenings("2023-07-01", 3)
    local, utc = shape["2023-07-02":"2023-07-02"].tz_localize(None), shape.tz_convert("UTC")
    for profiles, options in (
        (loads(local), {"prices": prices(utc)}),
        (loads(local), {"prices": prices(utc), "price_day": "2023-07-02"}),
        ([loads(local), prices(utc)], {}),
        (loads(utc), {"prices": prices(shape.tz_localize(None))}),
    ):
        with pytest.raises(hp.InputError, match=r"are in UTC, .* have no zone: set timezone"):
            complete(village, profiles, **options)
        assert peak_prices(village, profiles, timezone=ZONE, **options) == {300}


def test_times_that_do_not_change_with_the_other_clock_are_refused(village):
    shape = evenings("2023-03-11", 4)
    winter = shape.tz_convert("Etc/GMT+7")
    meter = loads(winter.tz_localize(None))
    with pytest.raises(hp.InputError, match="If the times ignore summer time, set timezone"):
        complete(village, meter, prices=prices(shape), day="2023-03-13")
    options = {"day": "2023-03-13", "timezone": "Etc/GMT+7"}
    assert peak_prices(village, meter, prices=prices(shape), **options) == {300}
    fixed = prices(shape.tz_convert("-07:00"))
    with pytest.raises(hp.InputError, match="changes to summer time on 2023-03-12"):
        complete(village, loads(shape.tz_localize(None)), prices=fixed, day="2023-03-13")


@pytest.mark.parametrize(
    "columns",
    [
        lambda wall, utc, hour: {"TimeUTC": utc, "TimeNL": wall},
        lambda wall, utc, hour: {"Local time": wall, "time": utc},
        lambda wall, utc, hour: {"time": utc, "local_time": wall},
        lambda wall, utc, hour: {"a": utc.strftime("%Y-%m-%dT%H:%MZ"), "b": wall},
        lambda wall, utc, hour: {"end_utc": utc + hour, "start_utc": utc, "start": wall},
        lambda wall, utc, hour: {"timezone": "UTC", "time": utc},
    ],
)
@pytest.mark.parametrize("first", ["2023-01-10", "2023-10-28"])
def test_two_clocks_in_one_table(tmp_path, columns, first):
    shape = evenings(first, 2, "Europe/Amsterdam")
    wall, utc = shape.index.tz_localize(None), shape.index.tz_convert(None)
    table = pd.DataFrame(columns(wall, utc, pd.Timedelta(hours=1)))
    table.assign(**{"load.3.p_mw": shape.to_numpy()}).to_csv(tmp_path / "a.csv", index=False)
    found = hp.read_profiles(tmp_path / "a.csv")["load.3.p_mw"]
    assert found.tz_convert("UTC").to_dict() == shape.tz_convert("UTC").to_dict()


def test_a_title_a_frame_or_parquet_may_state_the_zone_and_the_end(village, tmp_path):
    shape = evenings("2023-07-01", 1)
    utc = loads(shape).tz_convert(None)
    (tmp_path / "a.csv").write_text("Meter 7\nTime zone: UTC\n" + utc.to_csv())
    (tmp_path / "b.csv").write_text("# All times are in UTC\n" + utc.to_csv())
    ends = utc.shift(freq="h").rename_axis("Interval end (UTC)")
    ends.to_parquet(tmp_path / "a.parquet")
    for given in (*tmp_path.iterdir(), ends, ends.reset_index()):
        found = complete(village, given, add_prices=False)[1]
        assert found["load.3.p_mw"].to_dict() == (0.001 * shape).to_dict()


def test_times_mark_reaches_prices_or_is_refused(village, tmp_path):
    shape = evenings("2016-06-20", 3, None)
    cut = shape[4:-4].shift(freq="h")
    meter, market = tmp_path / "meter.csv", tmp_path / "market.csv"
    loads(cut).to_csv(meter)
    options = {"prices": market, "times_mark": "end", "day": "2016-06-21"}
    prices(cut).to_csv(market)
    alone = complete(village, **options)[1]["price.buy"]
    assert set(alone.index.hour[alone == 300]) == {18}
    with pytest.raises(hp.InputError, match="name its column of times start or end"):
        complete(village, meter, **options)
    for table in (cut.rename_axis("end"), shape[4:].rename_axis("start"), shape):
        prices(table).to_csv(market)
        assert peak_prices(village, meter, **options) == {300}
    loads(shape).rename_axis("Start").to_csv(meter)
    with pytest.raises(hp.InputError, match=r"times_mark is end, but the times of meter\.csv"):
        complete(village, meter, **options)


def test_a_unit_reaches_the_tables_that_it_can_fit(village):
    shape = evenings("2016-06-21", 1, None)
    for name in ("RRP", "price.buy"):
        bare = (10 + 20 * shape).to_frame(name)
        assert peak_prices(village, loads(shape), prices=bare, unit="ct/kWh") == {300}
    frame = complete(village, shape.to_frame("Müller"), prices=prices(shape), unit="kW")[1]
    np.testing.assert_allclose(frame["load.3.p_mw"], 0.001 * shape)
