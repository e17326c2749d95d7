import copy
import math

import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.verdict import verdict
from hadmm_pp.grid.pandapower.powerflow import PandapowerFlow
from hadmm_pp.study.hosting import _boundary
from tests.nets import day_profiles, keeps_limits, replay, substation, two_level_net


@pytest.fixture(scope="module")
def case():
    net = two_level_net(feeders=1, length=2)
    net.bus["max_vm_pu"], net.trafo["max_loading_percent"] = 1.03, 100.0
    return net, day_profiles(net, steps=8)


@pytest.fixture(scope="module")
def found(case):
    return hp.hosting(*case)


def scaled(net, table, multiple):
    net = copy.deepcopy(net)
    net[table]["scaling"] = multiple
    return net


def test_without_control_the_capacity_holds_and_two_percent_more_does_not(case, found):
    net, profiles = case
    multiple = found.pv.multiple["none"]
    assert keeps_limits(scaled(net, "sgen", multiple), profiles)
    assert not keeps_limits(scaled(net, "sgen", 1.02 * multiple), profiles)
    assert found.pv.peak_mw["none"] == pytest.approx(multiple * net.sgen.p_mw.sum())


@pytest.mark.parametrize("control", ["coordinated", "coordinated with reactive power"])
def test_with_control_the_capacity_holds_and_two_percent_more_does_not(case, found, control):
    (net, profiles), multiple, reactive = case, found.pv.multiple[control], "reactive" in control
    at_capacity = scaled(net, "sgen", multiple)
    assert keeps_limits(
        at_capacity, profiles, hp.schedule(at_capacity, profiles, reactive=reactive).setpoints
    )
    more = scaled(net, "sgen", 1.02 * multiple)
    assert hp.schedule(more, profiles, reactive=reactive, method="central").status == "infeasible"


def test_more_control_hosts_more(found):
    none, selfish, coordinated, reactive = found.pv.multiple
    assert max(none, selfish) < coordinated < reactive


def test_the_smallest_fleet_clears_the_case_and_two_percent_less_does_not(case, found):
    (net, profiles), multiple = case, found.battery_multiple
    assert hp.schedule(scaled(net, "storage", multiple), profiles).status == "feasible"
    assert hp.schedule(scaled(net, "storage", 0.98 * multiple), profiles).status == "infeasible"


def test_the_search_reports_no_boundary_where_there_is_none():
    assert _boundary(lambda _: True, 1.0, 2.0) == math.inf
    assert math.isnan(_boundary(lambda _: False, 1.0, 2.0))
    assert math.isnan(_boundary(lambda _: False, 1.0, 0.5))
    assert _boundary(lambda multiple: multiple == 0, 1.0, 2.0) == 0
    assert 2.97 < _boundary(lambda multiple: 1.5 < multiple < 3, 1.0, 2.0) < 3


def test_taps_host_more_than_the_same_batteries_alone(monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.hosting._CONTROLS", ("coordinated",))
    monkeypatch.setattr("hadmm_pp.study.hosting._PRECISION", 1.2)
    net = substation()
    net.load["p_mw"] = 2.0
    net.storage["in_service"] = False
    profiles = day_profiles(net, steps=2)
    fixed, moving = hp.hosting(net, profiles, control_taps=True).pv.multiple
    raised = profiles.assign(**{"trafo.0.tap_pos": [0, 1]})
    highest = [replay(scaled(net, "sgen", k * moving), raised)[0].max(axis=None) for k in (1, 1.2)]
    assert fixed < moving and highest[0] <= 1.0301 < highest[1]


@pytest.fixture
def lane(monkeypatch):
    """A roof and a second generator at the end of one line, over a day, with no control."""
    monkeypatch.setattr("hadmm_pp.study.hosting._CONTROLS", ("none",))
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.16, 1e-4, 0.0, 1.0)
    pp.create_sgens(net, [1, 1], [0.005, 0.02], type="PV")
    pp.create_storage(net, 1, 0.0, 0.002, sn_mva=0.001, soc_percent=50.0)
    time = pd.date_range("2024-07-09", periods=8, freq="3h")
    sun = [0, 0, 0.002, 0.004, 0.005, 0.003, 0, 0]
    return net, pd.DataFrame({"sgen.0.p_mw": sun, "sgen.1.p_mw": 0.02}, time)


@pytest.mark.parametrize(("kind", "name"), [("KWK", None), ("type 7", None), ("wye", "BHKW 1")])
def test_a_steady_source_is_not_multiplied(lane, kind, name):
    net, profiles = lane
    net.sgen.loc[1, ["type", "name"]] = kind, name
    found = hp.hosting(net, profiles)
    # At 1.05 pu the line of 0.16 ohm carries 420 V * 20 V / 0.16 ohm = 52.5 kW.
    assert found.pv.multiple["none"] == pytest.approx((52.5 - 20) / 5, rel=0.012)
    assert "(" not in repr(found).splitlines()[0]


def test_a_generator_that_may_or_may_not_be_pv_is_refused(lane):
    net, profiles = lane
    net.sgen["type"] = ["PV", None]
    with pytest.raises(hp.InputError, match="sgen 1: it has no type, and generates day and night"):
        hp.hosting(net, profiles)
    net.sgen["type"] = ["type 7", "CHP"]
    with pytest.raises(hp.InputError, match="sgen 0: its type and name do not show"):
        hp.hosting(net, profiles)


def test_asymmetric_pv_is_multiplied_and_the_first_line_says_that_it_has_no_type(lane):
    net, profiles = lane
    net.sgen.loc[1, "type"] = "hydro"
    pp.create_asymmetric_sgen(net, 1, 0.001, 0.001, 0.001)
    for phase in "abc":
        profiles[f"asymmetric_sgen.0.p_{phase}_mw"] = profiles["sgen.0.p_mw"] / 3
    found = hp.hosting(net, profiles, phases=1)
    assert found.pv.multiple["none"] == pytest.approx((52.5 - 20) / 10, rel=0.012)
    assert "no type taken as PV" in repr(found).splitlines()[0]


def test_a_boundary_that_rests_on_a_trial_without_convergence_is_called_a_bound(case, monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.hosting._CONTROLS", ("coordinated",))
    monkeypatch.setattr("hadmm_pp.study.hosting._PRECISION", 2.0)
    found = hp.hosting(*case, max_iterations=1)
    assert "a safe bound only for coordinated" in repr(found).splitlines()[0]


def test_ratings_grow_with_the_pv_and_a_fixed_storage_does_not_with_the_batteries(lane):
    net, profiles = lane
    net.sgen[["type", "sn_mva"]] = [["PV", 0.005], ["hydro", 0.02]]
    net.storage[["controllable", "sn_mva", "max_e_mwh"]] = True, 0.001, 1.0
    pp.create_storage(net, 1, -0.03, 10.0, sn_mva=0.03, soc_percent=50.0, controllable=False)
    found = hp.hosting(net, profiles.assign(**{"storage.1.p_mw": -0.03}))
    carried_kw = 420.04 * 20.04 / 0.16 / 1e3  # at 1.05 pu and its tolerance
    assert found.pv.multiple["none"] == pytest.approx((carried_kw - 50) / 5, rel=0.012)
    assert 55 - carried_kw <= found.battery_multiple <= 1.012 * (55 - 52.5)
    net.storage["in_service"] = [True, False]
    assert hp.hosting(net, profiles).pv.multiple["none"] == pytest.approx(6.5, rel=0.012)


def test_a_session_over_midnight_charges_when_the_grid_has_room(lane, monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.hosting._CONTROLS", ("coordinated",))
    monkeypatch.setattr("hadmm_pp.study.hosting._PRECISION", 4.0)
    net, day = lane
    net.sgen["type"], net.storage["in_service"] = ["PV", "hydro"], False
    pp.create_load(net, 1, 0.0)
    profiles = pd.concat([day, day.shift(8, freq="3h")]).assign(**{"load.0.p_mw": 0.0})
    # At 0.9 pu the line carries 90 kW, which this evening's load and the mill's 20 kW use up.
    profiles.loc["2024-07-09 18:00":"2024-07-09 21:00", "load.0.p_mw"] = 0.1095
    stay = {"arrival": ["2024-07-09 18:00"], "departure": ["2024-07-10 06:00"]}
    net = hp.add_devices(net, ev=pd.DataFrame(stay | {"bus": 1, "energy_kwh": 40, "max_p_kw": 11}))
    assert 1 < hp.hosting(net, profiles).pv.multiple["coordinated"] < 6.6
    first = hp.hosting(net, profiles, day="2024-07-09")
    assert first.pv.multiple["coordinated"] > 1
    assert "charging outside these days unchecked" in repr(first).splitlines()[0]


def test_the_worst_of_several_days_decides_and_a_mild_one_is_scheduled_once(lane, monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.hosting._CONTROLS", ("none", "coordinated"))
    net, day = lane
    net.sgen["type"] = ["PV", "hydro"]
    net.storage[["sn_mva", "max_e_mwh", "soc_percent"]] = 0.02, 0.06, 0.0
    # A short peak is the worst with no control, and a long one for the battery.
    suns = [[0, 0, 0, 0, 6, 0, 0, 0], [0, 0, 1, 1, 1, 1, 0, 0], [0, 0, 5, 5, 5, 5, 0, 0]]
    days = [
        day.assign(**{"sgen.0.p_mw": [1e-3 * kw for kw in sun]}).shift(8 * number, freq="3h")
        for number, sun in enumerate(suns)
    ]
    scheduled = []

    def counted(case):
        scheduled.append(case.profiles.index[0])
        return verdict(case)

    monkeypatch.setattr("hadmm_pp.study.hosting_trials.verdict", counted)
    none, coordinated = hp.hosting(net, pd.concat(days), buses=[]).pv.multiple
    assert none == pytest.approx((52.5 - 20) / 6, rel=0.012)
    assert coordinated == pytest.approx((52.5 - 20 + 60 / 0.95 / 12) / 5, rel=0.012)
    assert scheduled.count(days[1].index[0]) == 2  # for the PV, and for the batteries


def test_a_capacity_that_pandapower_does_not_confirm_is_not_reported(case, monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.hosting._CONTROLS", ("coordinated",))
    monkeypatch.setattr("hadmm_pp.study.hosting._PRECISION", 4.0)
    monkeypatch.setattr(PandapowerFlow, "_results", lambda *_: 0.0)
    with pytest.raises(hp.PowerFlowError, match="disagrees"):
        hp.hosting(*case, buses=[])
