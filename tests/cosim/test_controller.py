import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import hadmm_pp as hp
from tests.nets import day_profiles, keeps_limits, two_level_net

STEPS = 12


@pytest.fixture(scope="module")
def built():
    return two_level_net()


@pytest.fixture
def net(built):
    return copy.deepcopy(built)


@pytest.fixture
def day(net):
    return day_profiles(net, steps=STEPS).tz_localize("Europe/Berlin")


def drive(net, profiles, first_step=0):
    """Let pandapower's own controllers play the profiles."""
    data = DFData(profiles.set_axis(first_step + np.arange(len(profiles))))
    for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")):
        names = [f"{table}.{index}.{column}" for index in net[table].index]
        if names and names[0] in profiles:
            ConstControl(net, table, column, net[table].index, names, data)


def run(net, steps=range(STEPS), **options):
    logged = ["res_bus.vm_pu", "res_trafo.loading_percent", "storage.soc_percent", "trafo.tap_pos"]
    logged += ["storage.p_mw", "sgen.p_mw"]
    variables = [tuple(name.split(".")) for name in logged]
    writer = OutputWriter(net, steps, output_path=None, log_variables=variables)
    run_timeseries(net, steps, verbose=False, numba=False, **options)
    return writer.output


@pytest.mark.parametrize("options", [{}, {"curtail": True, "reactive": True, "replan": 4}])
def test_run_timeseries_gives_the_voltages_and_charge_of_simulate(net, day, options):
    forecast = day.assign(**(0.85 * day.filter(like="sgen.")))
    expected = hp.simulate(net, day, forecast=forecast, horizon=16, peak_weight=20.0, **options)
    hp.BatteryController(net, forecast, horizon=16, peak_weight=20.0, first_step=100, **options)
    drive(net, day, first_step=100)
    output = run(net, range(100, 100 + STEPS))
    np.testing.assert_allclose(output["res_bus.vm_pu"], expected.after.vm_pu, atol=1e-6, rtol=0)
    np.testing.assert_allclose(output["storage.soc_percent"], expected.soc_percent, atol=1e-6)
    assert not net.sgen.q_mvar.any()


def test_a_replay_books_the_losses_and_stops_at_a_full_battery(net, day):
    net.storage["self_discharge_percent_per_day"] = 10.0
    setpoints = day[[]].assign(**{f"storage.{i}.p_mw": 0.002 for i in net.storage.index})
    setpoints.iloc[-2:] = -0.004
    controller = hp.BatteryController(net, setpoints=setpoints)
    output = run(net)
    full = net.storage.max_e_mwh.to_numpy()
    energy = 0.2 * full
    for step, power in enumerate(setpoints.to_numpy()):
        gain = 2 * np.where(power > 0, 0.95 * power, power / 0.95)
        energy = np.minimum(energy * 0.9 ** (2 / 24) + gain, full)
        np.testing.assert_allclose(output["storage.soc_percent"].iloc[step], 100 * energy / full)
    assert (output["storage.p_mw"].iloc[9] < 0.002).all()
    assert set(controller.log.status) == {"followed"}


def test_a_replay_gives_the_voltages_of_the_schedule(day):
    net = two_level_net(battery_kw=2.0)
    result = hp.schedule(net, day, curtail=True, reactive=True)
    drive(net, day)
    hp.BatteryController(net, setpoints=result.setpoints)
    restored = pp.from_json_string(pp.to_json(net))
    np.testing.assert_allclose(run(restored)["res_bus.vm_pu"], result.after.vm_pu, atol=1e-6)


def test_curtailment_is_not_taken_for_the_available_power(day):
    net = two_level_net(battery_kw=2.0)
    available = net.sgen.p_mw.copy()
    hp.BatteryController(net, day.filter(like="price."), curtail=True)
    assert (run(net, range(2))["sgen.p_mw"].sum(axis=1) < available.sum() - 0.01).all()
    assert net.sgen.p_mw.equals(available)


def test_it_plans_on_the_taps_that_a_tap_controller_sets(net, day):
    net.trafo["tap_changer_type"], net.trafo["tap_pos"] = "Ratio", -1.0
    net.trafo["max_loading_percent"], net.bus["min_vm_pu"] = 100.0, 0.9
    net.bus["max_vm_pu"] = 1.045
    assert hp.schedule(net, day).status == "infeasible"
    drive(net, day)
    controller = hp.BatteryController(net, day)
    for index in net.trafo.index:
        DiscreteTapControl(net, index, 0.99, 1.045)
    output = run(net, range(8))
    assert (output["trafo.tap_pos"] != -1).any(axis=None)
    assert output["res_bus.vm_pu"].max(axis=None) <= 1.045 + 1e-4
    assert controller.log.status.iloc[6] == "feasible"


def test_a_run_goes_on_after_json_and_after_a_copy(net, day):
    start = copy.deepcopy(net)
    drive(net, day)
    hp.BatteryController(net, day, replan=8)
    run(net, range(6))
    others = [pp.from_json_string(pp.to_json(net)), copy.deepcopy(net)]
    expected = run(net, range(6, STEPS))["storage.p_mw"]
    for other in others:
        power = run(other, range(6, STEPS))["storage.p_mw"]
        np.testing.assert_allclose(power.iloc[:2], expected.iloc[:2], atol=1e-9)
        assert (other.storage.soc_percent >= 20 - 1e-6).all()
        assert other.storage.soc_percent.max() < 21
        assert other.controller.object.iloc[-1].log.index.equals(day.index)
    setpoints = power.set_axis(day.index[6:]).add_prefix("storage.").add_suffix(".p_mw")
    assert keeps_limits(start, day.iloc[6:], setpoints)


def test_another_format_version_is_refused(net, day):
    stored = hp.BatteryController(net, day).to_dict() | {"format_version": 99}
    with pytest.raises(hp.InputError, match="format_version 99"):
        hp.BatteryController.from_dict(stored)


def test_a_diverged_step_is_no_result():
    net = two_level_net(feeders=1, length=1)
    day = day_profiles(net, steps=4)
    truth = day.copy()
    truth.iloc[2, 0] = 50.0
    drive(net, truth)
    hp.BatteryController(open_loop := copy.deepcopy(net), day, open_loop=True)
    with pytest.raises(pp.LoadflowNotConverged):
        run(open_loop, range(4))
    controller = hp.BatteryController(net, day)
    run(net, range(2))
    charge = net.storage.soc_percent.copy()
    assert run(net, [2], continue_on_divergence=True)["Parameters"].powerflow_failed.all()
    assert net.storage.soc_percent.equals(charge)
    run(net, [3])
    assert list(controller.log.status == "diverged") == [False, False, True, False]


def test_a_charge_that_the_user_sets_is_used(net, day):
    hp.BatteryController(net, day, end_soc_percent=0)
    drive(net, day)
    net.storage["soc_percent"] = 0.0
    assert run(net, [0])["storage.p_mw"].min(axis=None) >= 0
    net.storage["soc_percent"] = np.nan
    with pytest.raises(hp.InputError, match="soc_percent must be a number"):
        run(net, [1])


def test_bad_input_is_named_and_adds_no_controller(net, day):
    with pytest.raises(hp.InputError, match="no column p_mw for storage 1"):
        hp.BatteryController(net, setpoints=day[[]].assign(**{"storage.0.p_mw": 0.0}))
    with pytest.raises(hp.InputError, match="no option horizont"):
        hp.BatteryController(net, day, horizont=3)
    assert net.controller.empty
    hp.BatteryController(net, day)
    with pytest.raises(hp.InputError, match="no time step 12"):
        run(net, [12])
