import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import day_profiles, two_level_net

pytest.importorskip("mosaik_components.pandapower")

from examples.mosaik_cosim import cosimulate
from hadmm_pp.cosim.mosaik import Simulator


@pytest.fixture(scope="module")
def net():
    return two_level_net()


@pytest.fixture(scope="module")
def day(net):
    return day_profiles(net, steps=12)


def started(net, profiles, **options):
    simulator = Simulator()
    simulator.init("Scheduler-0", time_resolution=60.0)
    simulator.create(1, "Scheduler", net=net, profiles=profiles, options=options)
    return simulator


def sun_as_forecasts(net, day):
    """The day without its generation, and the inputs that forecast that generation."""
    dark = day.assign(**(0 * day.filter(like="sgen.")))
    sent = {
        f"StaticGen-{index}": {"p_mw_forecast": {"weather": day[f"sgen.{index}.p_mw"].tolist()}}
        for index in net.sgen.index
    }
    return dark, sent


def powers(simulator, net):
    data = simulator.get_data({f"Storage-{index}": ["set_p_mw"] for index in net.storage.index})
    return [values["set_p_mw"] for values in data.values()]


@pytest.mark.parametrize("devices", [False, True])
def test_a_mosaik_run_gives_the_voltages_of_simulate(net, day, devices):
    options = {"horizon": 16, "peak_weight": 20.0, "curtail": devices, "reactive": devices}
    if devices:
        times = {"arrival": "2024-06-21 08:00", "departure": "2024-06-21 20:00"}
        ev = pd.DataFrame([times | {"bus": 3, "energy_mwh": 0.03, "max_p_mw": 0.011}])
        net = hp.add_devices(net, ev=ev)
        net["storage"] = net.storage.assign(scaling=0.3)
    forecast = day.assign(**(0.85 * day.filter(like="sgen.")))
    expected = hp.simulate(net, day, forecast=forecast, **options).after.vm_pu
    np.testing.assert_allclose(
        cosimulate(net, day, forecast, **options), expected, atol=1e-6, rtol=0
    )


def test_forecasts_that_arrive_as_inputs_replace_the_profiles(net, day):
    dark, sent = sun_as_forecasts(net, day)
    told, untold = started(net, dark, peak_weight=50.0), started(net, dark, peak_weight=50.0)
    assert told.step(0, sent, 1440) == untold.step(0, {}, 1440) == 120
    expected = hp.schedule(net, day, peak_weight=50.0).setpoints.iloc[0].sum()
    assert sum(powers(told, net)) == pytest.approx(expected, abs=1e-3)
    assert sum(powers(untold, net)) != pytest.approx(expected, abs=5e-3)


def test_a_forecast_that_mosaik_repeats_is_not_started_anew(net, day):
    dark, sent = sun_as_forecasts(net, day)
    told, knowing = started(net, dark, peak_weight=50.0), started(net, day, peak_weight=50.0)
    for time in range(0, 1440, 120):
        told.step(time, sent, 1440)
        knowing.step(time, {}, 1440)
        assert sum(powers(told, net)) == pytest.approx(sum(powers(knowing, net)), abs=1e-3)


def test_a_measured_charge_replaces_the_booked_one(net, day):
    simulator = started(net, day)
    simulator.step(0, {"Storage-0": {"soc_percent": {"meter": 90.0}}}, 1440)
    data = simulator.get_data({"Storage-0": ["set_p_mw", "next_soc_percent"]})["Storage-0"]
    assert data["set_p_mw"] < 0
    spent = 100 * 2 * data["set_p_mw"] / 0.95 / net.storage.max_e_mwh[0]
    assert data["next_soc_percent"] == pytest.approx(90 + spent)


@pytest.mark.parametrize(
    ("time", "inputs", "message"),
    [
        (0, {"Load-0": {"p_mw": {"a": float("nan")}}}, "p_mw of Load-0 .* a finite number"),
        (0, {"Load-0": {"p_mw_forecast": {"a": 0.1}}}, "a list of finite numbers"),
        (0, {"Load-0": {"p_mw": {"a": 0.1, "b": 0.1}}}, "2 sources"),
        (0, {"Storage-0": {"set_p_mw": {"a": 0.1}}}, "is an output"),
        (0, {"Storage-0": {"soc_percent": {"a": 120}}}, "from 0 to 100"),
        (1440, {}, "the profiles end"),
    ],
)
def test_bad_inputs_are_named(net, day, time, inputs, message):
    with pytest.raises(hp.InputError, match=message):
        started(net, day).step(time, inputs, 2000)
