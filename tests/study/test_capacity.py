"""Each bus's own capacity, against plain pandapower and OpenDSS."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import day_profiles, keeps_limits, two_level_net
from tests.report.pages import NAME, Parsed


@pytest.fixture(autouse=True)
def no_multiples(monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.hosting._multiples", lambda *_: ({"none": 1.0}, 0.0))


@pytest.fixture
def case():
    """PV is worst at a step that is not the sunniest, and load at one that is not the heaviest."""
    net = two_level_net(feeders=1, length=2)
    net.bus["max_vm_pu"], net.trafo["max_loading_percent"] = 1.05, 60.0
    time = pd.date_range("2024-06-21 10:00", periods=3, freq="h")
    sun = {f"sgen.{i}.p_mw": mw * np.array([1, 0.9, 0]) for i, mw in net.sgen.p_mw.items()}
    others = {"ext_grid.0.vm_pu": [0.97, 1.03, 1.02], "load.0.p_mw": [0.0, 0.0, 0.02]}
    return net, pd.DataFrame(sun | others, time)


def holds_with(net, profiles, bus, power_mw):
    net = copy.deepcopy(net)
    return keeps_limits(
        net, profiles.assign(**{f"load.{pp.create_load(net, bus, 0)}.p_mw": power_mw})
    )


@pytest.mark.parametrize(("side", "shape"), [("pv", [-1, -0.9, 0]), ("load", [1, 1, 1])])
def test_plain_runpp_holds_at_a_capacity_and_fails_just_above_it(case, side, shape):
    found, shape = hp.hosting(*case).buses[f"{side}_mw"], np.array(shape)
    assert found.index.tolist() == case[0].bus.index[1:].tolist()
    assert holds_with(*case, 8, found[8] * shape)
    assert not holds_with(*case, 8, 1.002 * found[8] * shape)


def test_it_names_the_limit_that_sets_it_and_keeps_a_connections_own(case, tmp_path):
    net, profiles = case
    net.bus["name"], net.bus["max_import_mw"] = NAME, np.where(net.bus.index == 3, 0.03, np.nan)
    net.line.loc[0, "max_loading_percent"] = np.inf
    found = hp.hosting(net, profiles, buses=[8, 3, 2])
    named = found.buses[["load_element", "load_index", "load_limit"]].to_numpy().tolist()
    assert named[:2] == [["trafo", 0, "max_loading_percent"], ["bus", 3, "max_import_mw"]]
    assert found.buses.load_mw[3] == pytest.approx(0.03 - 0.02)
    assert found.buses.loc[8, ["pv_index", "pv_limit"]].tolist() == [8, "max_vm_pu"]
    found.save(tmp_path)
    table = Parsed((tmp_path / "hosting.html").read_text("utf-8")).table("Capacity")
    assert table["more load is set by"][1] == "bus 3, import limit"
    assert pd.read_csv(tmp_path / "capacity.csv").pv_mw.tolist() == pytest.approx(found.buses.pv_mw)
    with pytest.raises(hp.InputError, match="bus 99 is not the index of a bus"):
        hp.hosting(net, profiles, buses=[99])


def test_a_violation_leaves_no_room_where_it_would_grow_and_all_room_elsewhere(case):
    net, profiles = case
    before = hp.hosting(net, profiles, buses=[4, 8]).buses
    net.trafo.loc[0, "max_loading_percent"] = 10.0
    found = hp.hosting(net, profiles, buses=[4, 8])
    assert found.buses.pv_mw[4] < 5e-4 and found.buses.pv_mw[8] == before.pv_mw[8] > 5e-3
    assert "make no violation worse" in repr(found)


def test_an_overload_by_export_allows_none_by_import(case):
    net, noon = case[0], case[1].asfreq("h").iloc[1:2]
    with_room = hp.hosting(net, noon, buses=[2]).buses.load_mw[2]
    net.trafo.loc[0, "max_loading_percent"] = 10.0
    found = hp.hosting(net, noon, buses=[2])
    assert "no violation worse" in repr(found) and found.buses.load_element[2] == "trafo"
    assert with_room - found.buses.load_mw[2] == pytest.approx((0.6 - 0.1) * 0.25, rel=0.02)


def test_a_grid_without_pv_has_capacities_under_a_made_up_sun(case):
    net = case[0]
    net.sgen = net.sgen.iloc[:0]
    found = hp.hosting(net, day_profiles(net, steps=4), buses=[8])
    assert found.pv.empty and found.buses.pv_mw[8] > 0.01
    assert "with a made-up sun" in repr(found).splitlines()[0]


def test_on_a_feeder_more_load_takes_opendss_to_the_limit(tmp_path):
    from tests import feeders

    net = hp.load_grid(path := feeders.write_feeder(tmp_path))
    bus = net.bus.index[net.bus.name == "hut"][0]
    found = hp.hosting(net, buses=[bus], min_vm_pu=0.88, max_vm_pu=1.1).buses.loc[bus]
    dss, lowest = feeders.plain_opendss(path), []
    dss(f"new load.more phases=1 bus1=hut.2 kv=0.23 kw={1e3 * found.load_mw} kvar=0 vminpu=0.5")
    for _ in range(4):
        dss("solve")
        lowest.append(feeders.vm_pu(dss, net).min())
    assert found.load_limit == "min_vm_pu" and min(lowest) == pytest.approx(0.8799, abs=3e-5)


def test_on_a_large_grid_only_the_buses_that_are_named_are_taken(monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.capacity._MOST_WORK", 10)
    net = two_level_net(feeders=1, length=1)
    net.sgen["p_mw"] = 0.0
    profiles = day_profiles(net, steps=2)
    unasked = hp.hosting(net, profiles)
    assert unasked.buses.empty and "without each bus's own capacity" in repr(unasked)
    assert hp.hosting(net, profiles, buses=[3]).buses.load_mw[3] > 0
