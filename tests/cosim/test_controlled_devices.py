"""Vehicles and heat pumps in `run_timeseries`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import hadmm_pp as hp
from hadmm_pp.model.notes import codes_of, collect
from tests.cosim.test_controller import drive
from tests.nets import day_profiles, replay
from tests.phase_nets import with_zero_sequence

STEPS, HEAT = 6, "heat_pump.4.heat_mw"
LOGGED = ("res_bus.vm_pu", "ev.p_mw", "ev.e_mwh", "heat_pump.p_mw", "heat_pump.soc_percent")


@pytest.fixture(scope="module")
def built():
    """The day cuts the first and the third session, and the last lies outside it."""
    net = pp.create_empty_network(sn_mva=0.1)
    pp.create_buses(net, 3, 0.4, min_vm_pu=0.98, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 0.25, "NAYY 4x50 SE")
    pp.create_load(net, 2, 0.005, 0.001)
    arrival = pd.Timestamp("2024-06-21", tz="Europe/Berlin") + pd.to_timedelta([-6, 9, 18, 60], "h")
    ev = pd.DataFrame({"index": [7, 3, 5, 1], "arrival": arrival, "bus": [2, 2, 1, 1]})
    ev = ev.assign(departure=arrival + pd.Timedelta("13h"), energy_kwh=50, max_p_kw=11)
    pump = {"index": 4, "bus": 2, "max_p_kw": 5, "max_e_kwh": 60, "soc_percent": 50, "cop": 3}
    pumps = pd.DataFrame([pump | {"heat_kw": 3}])
    return hp.add_devices(net, ev=ev.assign(efficiency_percent=90), heat_pumps=pumps)


@pytest.fixture
def net(built):
    return copy.deepcopy(built)


@pytest.fixture(scope="module")
def day(built):
    day = day_profiles(built, steps=STEPS).tz_localize("Europe/Berlin")
    return day.assign(**{HEAT: [0.006, 0.003, 0.004, 0.002, 0.007, 0.005]})


@pytest.fixture(scope="module")
def schedule(built, day):
    return hp.schedule(built, day)


def run(net, steps=range(STEPS), logged=LOGGED, **options):
    variables = [tuple(name.split(".")) for name in logged]
    writer = OutputWriter(net, steps, output_path=None, log_variables=variables)
    run_timeseries(net, steps, verbose=False, numba=False, **options)
    return writer.output


def setpoints_of(output, time):
    tables = [t for t in ("ev", "heat_pump", "storage") if f"{t}.p_mw" in output]
    parts = [output[f"{t}.p_mw"].add_prefix(f"{t}.").add_suffix(".p_mw") for t in tables]
    return pd.concat(parts, axis=1).set_axis(time)


def test_it_does_what_simulate_does_and_leaves_no_rows_behind(built, net, day):
    forecast = day.assign(**{HEAT: 0.004})
    expected = hp.simulate(net, day, forecast=forecast, peak_weight=500.0)
    hp.BatteryController(net, forecast, peak_weight=500.0)
    drive(net, day)
    ConstControl(net, "heat_pump", "heat_mw", 4, HEAT, DFData(day.reset_index()))
    output = run(net)
    applied = setpoints_of(output, day.index)
    assert len(expected.before.violations) and not applied["ev.1.p_mw"].any()
    np.testing.assert_allclose(applied[expected.setpoints.columns], expected.setpoints, atol=1e-7)
    np.testing.assert_allclose(output["res_bus.vm_pu"], replay(built, day, applied)[0], atol=1e-7)
    np.testing.assert_allclose(output["ev.e_mwh"][3], 4 * 0.9 * applied["ev.3.p_mw"].cumsum())
    heat = 0.03 + 4 * (3 * applied["heat_pump.4.p_mw"] - day[HEAT]).cumsum()
    np.testing.assert_allclose(output["heat_pump.soc_percent"][4], 100 * heat / 0.06, atol=1e-9)
    for table in ("storage", "asymmetric_load"):
        pd.testing.assert_frame_equal(net[table], built[table], check_index_type=False)
        assert net[f"res_{table}"].empty


def test_a_replay_goes_on_after_json_and_can_be_repeated(net, day, schedule):
    drive(net, day)
    hp.BatteryController(net, day, setpoints=schedule.setpoints)
    run(net, range(3))
    net = pp.from_json_string(pp.to_json(net))
    for first in (3, 0):
        output = run(net, range(first, STEPS))
        applied = setpoints_of(output, day.index[first:])[schedule.setpoints.columns]
        np.testing.assert_allclose(applied, schedule.setpoints[first:], atol=1e-9)
        np.testing.assert_allclose(output["res_bus.vm_pu"], schedule.after.vm_pu[first:], atol=1e-7)
        net.heat_pump["soc_percent"] = 50.0


def test_a_plan_goes_on_after_json(net, day):
    net.ev["arrival"] = pd.to_datetime(net.ev.arrival)
    drive(net, day)
    hp.BatteryController(net, day, peak_weight=500.0, replan=24)
    run(net, range(3))
    restored = pp.from_json_string(pp.to_json(net))
    first, second = (run(each, range(3, STEPS)) for each in (net, restored))
    for name in LOGGED:
        np.testing.assert_allclose(first[name], second[name], atol=1e-9)
    assert restored.ev.e_mwh[3] == pytest.approx(0.05)


def test_a_replay_that_leaves_a_vehicle_short_says_so_and_is_followed(net, day, schedule):
    setpoints = schedule.setpoints.assign(**{"ev.3.p_mw": 0.0})
    with collect() as notes:
        hp.BatteryController(net, setpoints=setpoints)
    assert "50 kWh" in notes[codes_of(notes).index("session_not_met")]
    assert not run(net)["ev.p_mw"][3].any()


@pytest.mark.parametrize("power_flow", [pp.runpp_3ph, pp.runpp, pp.rundcpp])
def test_each_power_flow_sees_each_device_once_and_on_its_phase(net, day, power_flow):
    net = with_zero_sequence(net)
    pp.create_storage(net, 1, 0.0, 0.1, soc_percent=50.0, min_p_mw=-0.01, max_p_mw=0.01, phase="a")
    net.ev["phase"], net.load["in_service"] = "b", False
    power = {"storage.0": -0.002, "ev.7": 0.001, "ev.3": 0.0, "ev.5": 0.0, "heat_pump.4": 0.0015}
    setpoints = pd.DataFrame(power, day.index).add_suffix(".p_mw")
    plain = copy.deepcopy(net)
    if power_flow is pp.runpp_3ph:
        pp.create_asymmetric_load(plain, 1, p_a_mw=-0.002)
        pp.create_asymmetric_load(plain, 2, 0.0005, 0.0015, 0.0005)
    else:
        pp.create_loads(plain, [1, 2], [-0.002, 0.0025])
    power_flow(plain, numba=False)
    hp.BatteryController(net, setpoints=setpoints)
    run(net, [0], ["ev.p_mw"], run=power_flow)
    results = "res_bus_3ph" if power_flow is pp.runpp_3ph else "res_bus"
    pd.testing.assert_frame_equal(net[results], plain[results], atol=1e-8)
    assert net.asymmetric_load.empty and len(net.storage) == 1


def test_a_step_that_raised_an_error_does_not_count_in_a_later_study(built, net, day, schedule):
    hp.BatteryController(net, day, setpoints=schedule.setpoints)
    net.load["p_mw"] = 50.0
    with pytest.raises(pp.LoadflowNotConverged):
        run(net, [0])
    scans = [hp.violations(each, day).steps for each in (net, built)]
    pd.testing.assert_frame_equal(*scans)
    net.load["p_mw"] = 0.0
    run(net, [0])
    assert net.storage.empty


def test_changes_to_the_tables_are_used_or_refused(net, day):
    hp.BatteryController(net, day)
    net.ev.loc[7, "in_service"] = False
    assert run(net, [0])["ev.p_mw"][7].sum() == 0
    net.ev.loc[7, "e_mwh"] = 50.0
    with pytest.raises(hp.InputError, match="ev 7: e_mwh must be"):
        run(net, [1])
    net.ev.loc[1, ["arrival", "departure"]] = net.ev.loc[5, ["arrival", "departure"]]
    with pytest.raises(hp.InputError, match="ev 1 has moved into"):
        run(net, [1])
    net.ev.drop(1, inplace=True)
    with pytest.raises(hp.InputError, match="ev has other rows"):
        run(net, [2])


def test_a_replay_needs_a_column_for_each_device_and_the_heat_of_each_step(net, day, schedule):
    with pytest.raises(hp.InputError, match="no column p_mw for ev 3"):
        hp.BatteryController(net, setpoints=schedule.setpoints.drop(columns="ev.3.p_mw"))
    with pytest.raises(hp.InputError, match="need the setpoints' 6 steps"):
        hp.BatteryController(net, day[:4], setpoints=schedule.setpoints)
    assert net.controller.empty and "p_mw" not in net.ev


def test_sessions_that_were_given_as_times_outlast_json(built):
    pd.testing.assert_frame_equal(pp.from_json_string(pp.to_json(built)).ev, built.ev)
