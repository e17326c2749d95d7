"""What a net states of its batteries holds in every call."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import replay

TIME = pd.date_range("2025-03-04", periods=4, freq="6h", name="time")
PEAK = pd.DataFrame(
    {"load.0.p_mw": [0.002, 0.002, 0.024, 0.002], "price.buy": 200.0, "price.sell": 50.0}, TIME
)


def house(**battery):
    """A cable that carries about 20 kW, so that the peak needs 4 kW of the battery."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 0.05, 0.3, 0.08, 0, 0.029, max_loading_percent=100.0)
    pp.create_load(net, 1, 0.002)
    stated = {"p_mw": 0.0, "soc_percent": 50.0, "min_p_mw": -0.006, "max_p_mw": 0.006} | battery
    pp.create_storage(net, 1, max_e_mwh=0.1, **stated)
    return net


def loading(net, *frames):
    return replay(net, *frames)[1]["line", 0]


@pytest.mark.parametrize("by_profile", [True, False])
def test_a_battery_that_is_not_controllable_follows_its_power(by_profile):
    net = house(controllable=False, p_mw=0.0 if by_profile else 0.001)
    profiles = PEAK.assign(**{"storage.0.p_mw": [0.002, 0, -0.001, 0]}) if by_profile else PEAK
    expected = loading(net, profiles)
    for result in (hp.schedule(net, profiles), hp.simulate(net, profiles)):
        assert result.status == "infeasible"
        np.testing.assert_allclose(result.after.loading_percent["line", 0], expected, rtol=1e-6)
    scan = hp.violations(net, profiles)
    np.testing.assert_allclose(scan.steps.max_line_loading_percent, expected, rtol=1e-6)
    assert hp.validate(net, profiles, result.setpoints).breaches.element.tolist() == ["line"]
    helping = pd.DataFrame({"storage.0.p_mw": [0.005, 0, -0.005, 0.001]}, TIME)
    assert set(hp.validate(net, profiles, helping).breaches.element) == {"storage"}


def test_only_a_stated_false_turns_a_battery_off():
    net = house()
    pp.create_storage(net, 1, 0.0, 0.01, controllable=None)
    net.storage["controllable"] = [None, "False"]
    result = hp.schedule(net, PEAK)
    assert result.status == "feasible" and not result.setpoints["storage.1.p_mw"].any()


def test_given_power_beyond_the_capacity_is_in_the_verdict():
    result = hp.schedule(house(controllable=False, p_mw=-0.005), PEAK)
    assert result.status == "feasible" and "exceeds its capacity" in result.verdict


def test_a_scheduled_batterys_profile_is_the_state_before():
    net, profiles = house(), PEAK.assign(**{"storage.0.p_mw": [0.002, 0, -0.001, 0]})
    result = hp.schedule(net, profiles)
    assert result.status == "feasible"
    before = result.before.loading_percent["line", 0]
    np.testing.assert_allclose(before, loading(net, profiles), rtol=1e-6)


@pytest.mark.parametrize("battery", [{"sn_mva": 0.003}, {"sn_mva": 0.005, "q_mvar": 0.004}])
def test_a_battery_stays_within_its_rating(battery):
    net = house(**battery)
    result = hp.schedule(net, PEAK, least_violating=True)
    assert result.status == "infeasible"
    assert result.setpoints["storage.0.p_mw"].min() == pytest.approx(-0.003, rel=1e-3)
    unrated = hp.schedule(house(), PEAK).setpoints
    assert "sn_mva" in hp.validate(net, PEAK, unrated).breaches.limit.tolist()


@pytest.mark.parametrize(
    ("battery", "options", "cause"),
    [
        ({"min_e_mwh": 0.06}, {}, "below min_e_mwh. Raise it to 60"),
        ({"max_p_mw": 0.001}, {"end_soc_percent": 90.0}, "gets to 72.8 %"),
        ({"controllable": False, "p_mw": 0.002, "sn_mva": 0.001}, {}, "sn_mva is 0.001"),
    ],
)
def test_a_contradiction_is_refused(battery, options, cause):
    with pytest.raises(hp.InputError, match=cause):
        hp.schedule(house(**battery), PEAK, **options)


def test_an_end_charge_out_of_reach_is_a_breach():
    setpoints = pd.DataFrame({"storage.0.p_mw": 0.001}, TIME)
    check = hp.validate(house(max_p_mw=0.001), PEAK, setpoints, end_soc_percent=90.0)
    assert "end_e_mwh" in check.breaches.limit.tolist()


def test_simulate_and_validate_agree_on_heat_that_is_not_met(tmp_path):
    pump = {"bus": 1, "max_p_kw": 1.0, "max_e_kwh": 60.0, "soc_percent": 10.0, "cop": 3.0}
    net = hp.add_devices(house(), heat_pumps=pd.DataFrame([pump]))
    profiles = PEAK.assign(**{"load.0.p_mw": 0.002, "heat_pump.0.heat_mw": [0, 0, 0.006, 0]})
    assert hp.simulate(net, profiles).status == "feasible"
    result = hp.simulate(net, profiles, forecast="persistence")
    breaches = hp.validate(net, profiles, result.setpoints).breaches
    assert result.status == "infeasible" and breaches.limit.tolist() == ["min_e_mwh"]
    pd.testing.assert_frame_equal(result.violations, breaches)
    assert breaches.worst_value[0] == pytest.approx(0.006 + 6 * (0.003 - 0.006), abs=1e-4)
    result.save(tmp_path)
    assert "heat_pump 0" in repr(hp.load_result(tmp_path))
