"""Curtailment, reactive power, vehicles and heat pumps, end to end."""

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import assert_batteries_physical, day_profiles, keeps_limits, two_level_net
from tests.random_cases import random_case, with_devices

STEP_H = 2.0
FLEXIBILITY = {
    "curtail": {"curtail": True, "curtail_penalty": 30.0},
    "reactive": {"reactive": True},
    "power factor": {"reactive": True, "min_power_factor": 0.9},
    "both": {"curtail": True, "curtail_penalty": 30.0, "reactive": True},
}


@pytest.fixture(scope="module")
def case():
    net = two_level_net(length=2)
    net.bus["max_vm_pu"], net.trafo["max_loading_percent"] = 1.037, 100.0
    profiles = day_profiles(net, steps=12)
    profiles.loc["2024-06-21 12:00", "price.sell"] = 250.0  # so that the limit costs money
    return net, profiles


@pytest.fixture(scope="module")
def homes(case):
    tables, profiles = with_devices(*case, seed=1)
    return hp.add_devices(case[0], **tables), profiles


@pytest.fixture(scope="module")
def results(case):
    options = {"batteries": {}} | FLEXIBILITY
    return {name: hp.schedule(*case, peak_weight=5.0, gap=1e-7, **o) for name, o in options.items()}


def columns(frame, table, column):
    return frame.filter(regex=rf"^{table}\.\d+\.{column}$").to_numpy()


@pytest.mark.parametrize("name", FLEXIBILITY)
def test_sweep_equals_central_and_runpp_confirms(case, results, name):
    found = results[name]
    central = hp.schedule(*case, peak_weight=5.0, gap=1e-7, method="central", **FLEXIBILITY[name])
    assert found.status == central.status == "feasible"
    assert found.objective_eur == pytest.approx(central.objective_eur, rel=1e-4)
    assert keeps_limits(*case, found.setpoints)
    assert_batteries_physical(case[0], found.setpoints)


def test_more_flexibility_never_raises_the_cost(results):
    cost = {name: found.objective_eur for name, found in results.items()}
    assert results["batteries"].status == "feasible"
    rounding = 1e-4 * abs(cost["batteries"])
    assert cost["both"] <= min(cost["curtail"], cost["reactive"]) + rounding
    assert cost["reactive"] <= cost["power factor"] + rounding
    assert max(cost["curtail"], cost["power factor"]) <= cost["batteries"] + rounding
    assert cost["reactive"] < cost["batteries"] - 10 * rounding


def test_inverters_keep_their_rating_and_power_factor(case, results):
    net, profiles = case
    for table in ("sgen", "storage"):
        for name in ("both", "power factor"):
            setpoints = results[name].setpoints
            p = columns(setpoints if f"{table}.0.p_mw" in setpoints else profiles, table, "p_mw")
            q = columns(setpoints, table, "q_mvar")
            assert (np.hypot(p, q) <= net[table].sn_mva.to_numpy() + 1e-12).all()
        assert q.any()
        assert (abs(q) <= np.tan(np.arccos(0.9)) * abs(p) + 1e-12).all()


def test_curtailment_clears_what_batteries_cannot_and_pays_its_penalty(case):
    net, profiles = case
    assert hp.schedule(*case, max_vm_pu=1.027).status == "infeasible"
    found = hp.schedule(*case, max_vm_pu=1.027, curtail=True, curtail_penalty=30.0)
    assert found.status == "feasible"
    assert keeps_limits(found.net, profiles, found.setpoints)
    available, given = (columns(frame, "sgen", "p_mw") for frame in (profiles, found.setpoints))
    assert (given >= 0).all() and (given <= available).all() and (given < available).any()
    meters = columns(profiles, "load", "p_mw") - given + columns(found.setpoints, "storage", "p_mw")
    buy, sell = (profiles[[f"price.{side}"]].to_numpy() for side in ("buy", "sell"))
    bills = np.maximum(buy * meters, sell * meters).sum()
    assert found.objective_eur == pytest.approx(STEP_H * (bills + 30 * (available - given).sum()))
    assert_batteries_physical(net, found.setpoints)


def test_vehicles_and_heat_pumps_get_what_they_need(homes):
    net, profiles = homes
    found = hp.schedule(net, profiles, gap=1e-7)
    central = hp.schedule(net, profiles, gap=1e-7, method="central")
    assert found.status == central.status == "feasible"
    assert found.objective_eur == pytest.approx(central.objective_eur, rel=1e-4)
    assert keeps_limits(net, profiles, found.setpoints)

    begin, step = profiles.index.to_series(), pd.Timedelta(hours=STEP_H)
    for index, session in net.ev.iterrows():
        power = found.setpoints[f"ev.{index}.p_mw"]
        plugged = (begin + step).clip(upper=session.departure) - begin.clip(lower=session.arrival)
        share = (plugged / step).clip(lower=0)
        assert power.between(
            share * session.min_p_mw - 1e-12, share * session.max_p_mw + 1e-12
        ).all()
        energy = STEP_H * np.where(power > 0, 0.92 * power, power / 0.92).cumsum()
        assert energy[-1] == pytest.approx(session.energy_mwh, abs=1e-10)
        assert energy.min() >= -session.arrival_e_mwh - 1e-10
    for index, pump in net.heat_pump.iterrows():
        power, name = found.setpoints[f"heat_pump.{index}.p_mw"], f"heat_pump.{index}"
        heat = (
            0.01 + STEP_H * (power * profiles[f"{name}.cop"] - profiles[f"{name}.heat_mw"]).cumsum()
        )
        assert power.between(0, pump.max_p_mw).all()
        assert heat.between(-1e-10, pump.max_e_mwh + 1e-10).all()
        assert heat.iloc[-1] >= 0.01 - 1e-10
        np.testing.assert_allclose(found.energy_mwh["heat_pump", index], heat, atol=1e-12)


def test_a_session_or_a_demand_that_cannot_be_met_is_named(case, homes):
    net, profiles = homes
    ev = net.ev.assign(energy_mwh=[0.01, 0.5, 0.01])
    with pytest.raises(hp.InputError, match=r"session cannot be met.*ev 1 lacks 404 kWh"):
        hp.schedule(hp.add_devices(case[0], ev=ev), case[1])
    with pytest.raises(hp.InputError, match=r"demand for heat cannot be met.*heat_pump 1 lacks"):
        hp.schedule(net, profiles.assign(**{"heat_pump.1.heat_mw": 0.02}))


@pytest.mark.parametrize("seed", [2, 3, 4, 77])
def test_all_devices_together_on_random_nets(seed):
    """At seed 77 reactive losses make plain relinearisation cycle."""
    net, profiles, options = random_case(seed)
    tables, profiles = with_devices(net, profiles, seed)
    net = hp.add_devices(net, **tables)
    found = hp.schedule(net, profiles, reactive=True, curtail=seed < 77, **options)
    assert found.status != "not_converged"
    assert keeps_limits(net, profiles, found.setpoints) == (found.status == "feasible")
    assert_batteries_physical(net, found.setpoints)
