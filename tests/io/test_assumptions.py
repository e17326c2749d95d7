import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.io.scenario import complete
from hadmm_pp.model.notes import collect


def notes_of(net, profiles=None, **options):
    with collect() as notes:
        complete(net, profiles, **options)
    return {text.code: text for text in notes}


def test_elements_without_a_column_are_named(village, clean):
    notes = notes_of(village, clean)
    assert notes["no_profile"].startswith("load 7 has no column")
    assert notes["no_reactive_profile"].startswith("load 3 has no q_mvar")
    whole = clean.assign(**{"load.7.p_mw": 0.0, "load.3.q_mvar": 0.0})
    assert not {"no_profile", "no_reactive_profile"} & notes_of(village, whole).keys()


def test_columns_of_the_net_that_do_not_count_are_named(village):
    pp.create_sgens(village, [5, 9], 0.01, scaling=0.0)
    pp.create_poly_cost(village, 4, "ext_grid", 50)
    pp.create_storage(village, 5, 0.0, 0.01, controllable=False)
    village.load["controllable"] = [False, True]
    notes = notes_of(village)
    assert notes["scaled_to_zero"].startswith("2 of the net's sgen elements have scaling 0")
    assert "poly_cost" in notes["costs_ignored"]
    assert notes["controllable_ignored"].endswith(": load 7 is not scheduled")


def test_only_sessions_in_the_horizon_get_setpoints(village, clean):
    arrival = pd.date_range("2016-01-01 00:30", periods=366, freq="24h")
    sessions = {"arrival": arrival, "departure": arrival + pd.Timedelta(hours=1)}
    table = pd.DataFrame(sessions | {"bus": 5, "energy_kwh": 2, "max_p_kw": 11})
    net = hp.add_devices(village, ev=table)
    result = hp.schedule(net, clean)
    assert list(result.setpoints) == ["ev.140.p_mw"] and len(net.ev) == 366
    outside = next(text for text in result.notes if text.code == "sessions_outside")
    assert "365 of 366" in outside and "2016-01-01 00:30 to 2016-12-31 01:30" in outside
    assert hp.validate(net, clean, result.setpoints.assign(**{"ev.7.p_mw": 0.0})).ok


@pytest.mark.parametrize(
    ("buy", "capacity", "reason"),
    [
        (100, 0.01, "no limit needs them.* 100 .* loss of 10 %"),
        (100, 0, "both power and capacity"),
        (900, 0.01, None),
    ],
)
def test_idle_batteries_get_their_reason(village, clean, buy, capacity, reason):
    pp.create_storage(village, 5, 0.0, capacity, soc_percent=50, min_p_mw=-0.005, max_p_mw=0.005)
    result = hp.schedule(village, clean.assign(**{"price.buy": [100] * 4 + [buy] * 4}))
    idle = pd.Series([text for text in result.notes if text.code == "batteries_idle"], dtype=str)
    assert list(idle.str.contains(reason or "")) == [True] * bool(reason)


def test_synthetic_devices_take_the_phase_of_their_customer(village):
    village.load["phase"] = ["b", None]
    net, _ = complete(village)
    assert list(net.sgen.phase) == list(net.storage.phase) == ["b", None]


@pytest.mark.parametrize("day", ["0216-06-21", "21.06.0216", pd.Timestamp("1816-06-21")])
def test_a_mistyped_year_is_refused(village, day):
    with pytest.raises(hp.InputError, match="in the years 1900 to 2199"):
        complete(village, day=day)
