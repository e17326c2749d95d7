"""Every call on a grid whose own controls act, judged by `run_timeseries`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import hadmm_pp as hp
from tests.control_nets import const, der, feeder, prices, timeseries, volt_var

TAP = "trafo.5.tap_pos"


def regulated(seed, steps):
    net, sun = feeder(seed, steps)
    const(net, "sgen", "p_mw", sun)
    DiscreteTapControl(net, 5, 1.0, 1.022)
    return net, sun.index


def excess_pu(net, time, setpoints=None):
    vm_pu = timeseries(net, time, setpoints)
    return np.maximum(vm_pu - net.bus.max_vm_pu, net.bus.min_vm_pu - vm_pu).max(axis=None)


def hysteresis(load_mw, buy, battery_mw=2.0):
    """A battery at the busbar can trip the tap, which then stays. PV is at a feeder's end."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.03)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    net.trafo["vkr_percent"] = 4.0
    pp.create_line(net, 1, 2, 8.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 0.0)
    pp.create_sgen(net, 2, 0.0)
    bounds = {"min_p_mw": -battery_mw, "max_p_mw": battery_mw}
    pp.create_storage(net, 1, 0.0, 40.0, soc_percent=50.0, **bounds)
    time = pd.date_range("2024-06-21", periods=4, freq="h")
    const(net, "load", "p_mw", pd.DataFrame({0: load_mw}, time))
    const(net, "sgen", "p_mw", pd.DataFrame({0: [0.0, 0.0, 4.0, 0.0]}, time))
    return net, time, pd.DataFrame({"price.buy": buy, "price.sell": buy}, time)


def test_stores_do_not_trip_a_tap_that_would_later_cause_a_violation():
    net, time, tariff = hysteresis([2.0, 5.0, 4.0, 2.0], [200.0, 50.0, 200.0, 400.0])
    DiscreteTapControl(net, 0, 0.99, 1.02)
    frozen = hp.schedule(net, prices=tariff, run_control=False)
    assert frozen.status == "feasible" and excess_pu(net, time, frozen.setpoints) > 5e-3
    result = hp.schedule(net, prices=tariff)
    assert result.status == "feasible" and excess_pu(net, time, result.setpoints) <= 1e-4
    assert result.setpoints.iloc[-1, 0] == pytest.approx(-2.0, abs=0.01)  # it still trades


@pytest.mark.parametrize(("battery_mw", "status"), [(2.0, "feasible"), (0.1, "infeasible")])
def test_stores_trip_a_tap_where_only_that_keeps_the_limits(battery_mw, status):
    net, time, tariff = hysteresis([3.0, 1.0, 5.0, 3.0], [200.0] * 4, battery_mw)
    net.bus["max_vm_pu"] = 1.015
    DiscreteTapControl(net, 0, 0.97, 1.0005)
    assert hp.schedule(net, prices=tariff, run_control=False).status == "infeasible"
    result = hp.schedule(net, prices=tariff)
    assert result.status == status
    assert (excess_pu(net, time, result.setpoints) <= 1e-4) == (status == "feasible")
    assert ("others are not ruled out" in result.verdict) == (status == "infeasible")


def test_a_schedule_settles_with_q_of_v_and_leaves_little_room():
    net, sun = feeder(1, steps=2)
    der(net, sun, q_model=volt_var(0.4), damping_coef=1.3, max_p_error=1e-4, max_q_error=1e-4)
    net.bus["max_vm_pu"] = timeseries(net, sun.index).max(axis=None) - 0.004
    result = hp.schedule(
        net, prices=prices(sun.index).assign(**{"price.buy": 300, "price.sell": 300})
    )
    assert result.status == "feasible"
    assert -1e-3 < excess_pu(net, sun.index, result.setpoints) <= 1e-4


def test_a_result_shows_the_positions_and_opens_again(tmp_path):
    net, time = regulated(1, steps=4)
    result = hp.schedule(net, prices=prices(time))
    for name, setpoints in (("before", None), ("after", result.setpoints)):
        positions = timeseries(net, time, setpoints, [("trafo", "tap_pos")])[1][5]
        assert result.controls[name, TAP].tolist() == positions.tolist()
    assert TAP not in result.setpoints and result.controls["after", TAP].nunique() > 1
    result.save(tmp_path)
    saved = pd.read_csv(tmp_path / "controls.csv")
    assert saved[f"after.{TAP}"].tolist() == result.after.controls[TAP].tolist()
    loaded = hp.load_result(tmp_path)
    for state, series in zip((result.before, result.after), loaded.series, strict=True):
        np.testing.assert_allclose(loaded.case.powerflow.values(series).vm_pu, state.vm_pu)
    assert hp.compare_models(loaded, [1]).max_vm_error_pu["Jacobian by step", 1.0] < 2e-3
    checked = hp.validate(net, None, result.setpoints)
    np.testing.assert_allclose(checked.ac["bus"], result.after.vm_pu, atol=1e-7)


def test_a_scan_and_a_simulation_carry_the_positions_on(monkeypatch):
    net, time = regulated(1, steps=4)
    monkeypatch.setattr("hadmm_pp.study.scan._WINDOW", 6)
    positions = timeseries(net, time, log=[("trafo", "tap_pos")])[1][5]
    assert hp.violations(net).controls[TAP].tolist() == positions.tolist()
    net.bus["max_vm_pu"] = timeseries(net, time).max(axis=None) - 0.004
    result = hp.simulate(net, prices=prices(time), pv_error=0.2, horizon=12.0)
    assert result.status == "feasible" and excess_pu(net, time, result.setpoints) <= 1e-4


def test_each_day_begins_where_the_last_has_left_the_controls(tmp_path):
    net, _, _ = hysteresis([0.0] * 4, [0.0] * 4, battery_mw=0.01)
    net["controller"] = net.controller.iloc[:0]
    time = pd.date_range("2024-06-21", periods=4, freq="12h")
    const(net, "load", "p_mw", pd.DataFrame({0: [2.0, 9.0, 2.0, 2.0]}, time))
    DiscreteTapControl(net, 0, 0.99, 1.02)
    hp.schedule_days(net, days="all", out=tmp_path)
    assert hp.load_result(tmp_path / "2024-06-22").after.controls.iloc[0, 0] == -1


def test_envelopes_hold_if_a_customer_does_not_trip_the_tap_for_the_others():
    net, time, _ = hysteresis([0.0] * 4, [0.0] * 4, battery_mw=4.0)
    net.bus["max_vm_pu"] = 1.02
    DiscreteTapControl(net, 0, 0.985, 1.005)
    found = hp.envelopes(net)
    assert found.ok and "corners only" in repr(found)
    pv_mw = found.limits["bus.2.max_export_mw"]
    assert 1.0 < pv_mw.iloc[2] < 4.0
    for share in (0.0, 0.3):  # the battery's export would have tripped the tap
        battery_mw = share * found.limits["bus.1.max_import_mw"]
        setpoints = pd.DataFrame({"sgen.0.p_mw": pv_mw, "storage.0.p_mw": battery_mw})
        assert excess_pu(net, time, setpoints) <= 1e-4
