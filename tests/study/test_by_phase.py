import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.paper import MessageLog
from tests.nets import assert_batteries_physical, day_profiles, two_level_net
from tests.phase_nets import replay_by_phase, solved_steps, unbalanced_net

OPTIONS = {"peak_weight": 200.0, "curtail": True, "max_vm_pu": 1.04}


@pytest.fixture(scope="module")
def case():
    net = unbalanced_net()
    return net, day_profiles(net, steps=8)


@pytest.fixture(scope="module")
def result(case):
    return hp.schedule(*case, **OPTIONS)


def test_the_schedule_holds_on_every_phase_and_the_balanced_one_does_not(case, result):
    net, profiles = case
    assert result.status == "feasible" and result.settings["phases"] == 3
    vm, _ = replay_by_phase(net, profiles, result.setpoints)
    assert vm.max(axis=None) == pytest.approx(1.04, abs=5e-4) and vm.max(axis=None) <= 1.0401
    np.testing.assert_allclose(result.after.vm_pu_by_phase, vm, atol=1e-7)
    assert_batteries_physical(net, result.setpoints)

    balanced = hp.schedule(*case, phases=1, **OPTIONS)
    assert balanced.status == "feasible" and "balanced model" in balanced.verdict
    assert balanced.after.vm_pu_by_phase is None
    wrong = replay_by_phase(net, profiles, balanced.setpoints)[0].max(axis=None)
    check = hp.validate(*case, balanced.setpoints, max_vm_pu=1.04)
    assert wrong > 1.042 and check.breaches.worst_value[0] == pytest.approx(wrong, abs=1e-7)
    assert f"phase {check.breaches.phase[0]}" in repr(check)
    scan = hp.violations(*case, balanced.setpoints, max_vm_pu=1.04)
    pd.testing.assert_frame_equal(scan.episodes, check.breaches, atol=1e-6)
    assert hp.validate(*case, result.setpoints, max_vm_pu=1.04).ok


def test_tables_by_bus_hold_the_worst_phase(result):
    state = result.before
    away = (state.vm_pu_by_phase - (0.95 + 1.04) / 2).abs().T.groupby(level="bus").max().T
    np.testing.assert_allclose((state.vm_pu - (0.95 + 1.04) / 2).abs(), away)
    highest = state.loading_percent_by_phase.T.groupby(level=["element", "index"]).max().T
    np.testing.assert_allclose(state.loading_percent, highest)
    assert state.figures()["min_vm_pu"] == state.vm_pu_by_phase.min(axis=None)


@pytest.mark.parametrize("method", ["central", "sharing"])
def test_sweep_equals_the_other_methods(case, result, method):
    other = hp.schedule(*case, method=method, **OPTIONS)
    allowed = (1e-4 if method == "central" else 1e-3) * result.case.fleet.market.turnover_eur
    assert other.status == "feasible"
    assert other.objective_eur == pytest.approx(result.objective_eur, abs=allowed)


def test_a_meshed_net_with_reactive_power_equals_central():
    net = unbalanced_net()
    line = net.line.index[-1] + 1
    net.line.loc[line] = net.line.loc[2]
    net.line.loc[line, ["from_bus", "to_bus"]] = [5, 8]
    profiles, options = day_profiles(net, steps=4), OPTIONS | {"reactive": True}
    sweep, central = (hp.schedule(net, profiles, method=m, **options) for m in ("sweep", "central"))
    assert sweep.status == central.status == "feasible"
    allowed = 2e-4 * sweep.case.fleet.market.turnover_eur
    assert sweep.objective_eur == pytest.approx(central.objective_eur, abs=allowed)


def test_a_balanced_net_costs_the_same_by_phase():
    net = two_level_net()
    profiles = day_profiles(net, steps=8)
    one, three = (
        hp.schedule(net, profiles, phases=n, max_vm_pu=1.038, curtail=True) for n in (1, 3)
    )
    assert one.status == three.status == "feasible" and len(one.shadow_prices)
    allowed = 1e-4 * one.case.fleet.market.turnover_eur
    assert three.objective_eur == pytest.approx(one.objective_eur, abs=allowed)


def test_a_messages_size_does_not_depend_on_the_prosumers_below():
    sizes = []
    for length in (2, 6):
        net, log = two_level_net(length=length), MessageLog()
        net.storage["phase"] = np.resize(list("abc"), len(net.storage))
        hp.schedule(net, day_profiles(net, steps=4), log=log, max_iterations=10)
        sizes.append({(message.name, message.size) for message in log if message.aggregator})
    assert sizes[0] == sizes[1] and sizes[0]


def test_an_asymmetric_generator_is_curtailed_on_the_phase_that_needs_it():
    net = unbalanced_net()
    net.sgen["in_service"], net.storage["in_service"] = False, False
    pp.create_asymmetric_sgen(net, 5, p_a_mw=0.001, p_b_mw=0.03, technology="CHP")
    profiles = day_profiles(net, steps=2)
    result = hp.schedule(net, profiles, curtail=True)
    assert result.status == "feasible" and result.curtailed_mwh > 0
    assert replay_by_phase(net, profiles, result.setpoints)[0].max(axis=None) <= 1.0501
    np.testing.assert_allclose(result.setpoints["asymmetric_sgen.0.p_a_mw"], 0.001, atol=1e-5)
    assert (result.setpoints["asymmetric_sgen.0.p_b_mw"] < 0.029).all()
    more = result.setpoints.assign(**{"asymmetric_sgen.0.p_c_mw": 0.001})
    assert "available_p_c_mw" in set(hp.validate(net, profiles, more).breaches.limit)


def test_vehicles_charge_on_their_phase(case):
    net, profiles = unbalanced_net(), case[1]
    times = {"arrival": profiles.index[0], "departure": profiles.index[2]}
    session = {"bus": 5, "energy_mwh": 0.02, "max_p_mw": 0.0037, "phase": "b"}
    net["ev"] = pd.DataFrame([session | times])
    result = hp.schedule(net, profiles, **OPTIONS)
    load = pp.create_load(net, 5, 0.0, phase="b")
    setpoints = result.setpoints.rename(columns={"ev.0.p_mw": f"load.{load}.p_mw"})
    assert setpoints[f"load.{load}.p_mw"].max() > 0.003
    vm = replay_by_phase(net, profiles, setpoints)[0]
    np.testing.assert_allclose(result.after.vm_pu_by_phase, vm, atol=1e-7)


def test_a_limit_on_unbalance_is_kept(case, result):
    most = 0.8 * result.after.figures()["max_unbalance_percent"]
    limited = hp.schedule(*case, max_unbalance_percent=most, **OPTIONS)
    steps = solved_steps(*case, limited.setpoints)
    highest = max(net.res_bus_3ph.unbalance_percent.max() for net in steps)
    assert limited.status == "feasible" and highest <= most + 0.01
    assert "max_unbalance_percent" in set(limited.binding_limits.limit)
    check = hp.validate(*case, result.setpoints, max_unbalance_percent=most)
    assert set(check.breaches.limit) == {"max_unbalance_percent"}


def test_prices_by_phase_are_the_marginal_cost_also_at_a_passive_bus(case):
    net, profiles = unbalanced_net(), case[1]
    options = OPTIONS | {"method": "central", "gap": 1e-7}
    base = hp.schedule(net, profiles, **options)
    prices = base.prices.total_by_phase.xs(4, axis=1, level="bus").iloc[4]
    phase, step_mw = prices.idxmin(), 5e-5
    probe = pp.create_load(net, 4, 0.0, phase=phase)
    drawn = {f"load.{probe}.p_mw": step_mw * (np.arange(8) == 4)}
    more = hp.schedule(net, profiles.assign(**drawn), **options)
    marginal = (more.objective_eur - base.objective_eur) / (3 * step_mw)
    assert np.ptp(prices) > 5
    assert marginal - profiles["price.buy"].iloc[4] == pytest.approx(prices[phase], abs=0.5)


def test_compare_shows_how_wrong_the_balanced_model_is(result):
    models = hp.compare_models(result, scales=[1.0]).max_vm_error_pu.droplevel("scale")
    assert models["balanced AC"] > 0.01 > 10 * models["Jacobian by step"]
    strategies = hp.compare_strategies(result)
    assert strategies.max_vm_pu["balanced schedule"] > 1.042 > strategies.max_vm_pu["full method"]


def test_a_saved_result_keeps_its_phases(result, tmp_path):
    result.save(tmp_path / "out")
    loaded = hp.load_result(tmp_path / "out")
    for name in ("vm_pu_by_phase", "loading_percent_by_phase", "unbalance_percent", "neutral_ka"):
        pd.testing.assert_frame_equal(getattr(loaded.after, name), getattr(result.after, name))
    pd.testing.assert_frame_equal(loaded.first_predicted, result.first_predicted)


def test_the_closed_loop_holds_on_every_phase(case):
    run = hp.simulate(*case, pv_error=0.2, replan=12, **OPTIONS)
    assert run.status == "feasible"
    assert replay_by_phase(*case, run.setpoints)[0].max(axis=None) <= 1.0401


def test_extra_storage_clears_the_phases(case):
    net, profiles = unbalanced_net(), case[1]
    failed = hp.schedule(net, profiles, max_vm_pu=1.04, time_limit_s=60)
    assert failed.status == "infeasible" and len(failed.extra_storage)
    for row in failed.extra_storage.itertuples():
        bounds = {"min_p_mw": -row.max_p_mw, "max_p_mw": row.max_p_mw}
        pp.create_storage(net, row.bus, 0.0, row.max_e_mwh, soc_percent=row.soc_percent, **bounds)
    assert hp.schedule(net, profiles, max_vm_pu=1.04).status == "feasible"


def test_hosting_is_judged_by_phase(case):
    net, profiles = case[0], day_profiles(case[0], steps=2)
    multiple = hp.hosting(net, profiles, gap=1e-2).pv.multiple["none"]
    sun = profiles.filter(like="sgen")
    highest = [
        replay_by_phase(net, profiles.assign(**(factor * multiple * sun)))[0].max(axis=None)
        for factor in (1.0, 1.02)
    ]
    assert highest[0] <= 1.0501 < highest[1]
