"""A bus's connection limit holds for the sum of all that stands on it."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.model.tariffs import SharedConnection

TIME = pd.date_range("2024-03-04", periods=6, freq="h", name="time")
LOAD_MW = 1e-3 * np.array([[1, 1, 1, 9, 8, 1], [1, 1, 1, 3, 5, 1], [2, 1, 1, 1, 1, 2]])
BUY, SELL = np.array([50.0, 300, 310, 400, 390, 200]), 20.0
PROFILES = pd.DataFrame(LOAD_MW.T, TIME, [f"load.{i}.p_mw" for i in range(3)]).assign(
    **{"price.buy": BUY, "price.sell": SELL}
)
BATTERY_MW = np.array([0.007, 0.003])
# Each load's meter, and each battery's.
METERS = {
    "unlabelled": ([None] * 3, [None] * 2),
    "one flexible": (["a", "b", "c"], ["a", "a"]),
    "two flexible": (["a", "b", "c"], ["a", "b"]),
}


def house(meters="unlabelled", limit_mw=0.008):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.05, "NAYY 4x120 SE")
    pp.create_loads(net, [1, 1, 1], 0.005)
    for mw in BATTERY_MW:
        pp.create_storage(net, 1, 0.0, 3 * mw, soc_percent=0.0, min_p_mw=-mw, max_p_mw=mw)
    net.storage["efficiency_percent"], net.bus["max_import_mw"] = 100.0, [np.nan, limit_mw]
    net.load["prosumer"], net.storage["prosumer"] = METERS[meters]
    return net


def bus_mw(setpoints):
    return LOAD_MW.sum(axis=0) + setpoints.filter(like="p_mw").sum(axis=1).to_numpy()


def least_cost_eur(meters):
    power, size = cp.Variable((2, 6)), BATTERY_MW[:, None]
    energy, cost = cp.cumsum(power, axis=1), 0
    of_load, of_battery = map(np.array, METERS[meters])
    for label in set(of_load):
        metered = LOAD_MW[of_load == label].sum(axis=0) + (1.0 * (of_battery == label)) @ power
        cost += cp.sum(cp.maximum(cp.multiply(BUY, metered), SELL * metered))
    total = LOAD_MW.sum(axis=0) + cp.sum(power, axis=0)
    within = [cp.abs(power) <= size, energy >= 0, energy <= 3 * size, total <= 0.008]
    return cp.Problem(cp.Minimize(cost), within).solve("CLARABEL")


@pytest.mark.parametrize("method", ["sweep", "sharing", "central"])
@pytest.mark.parametrize("meters", METERS)
def test_the_sum_keeps_the_limit_at_the_least_cost(meters, method):
    result = hp.schedule(house(meters), PROFILES, method=method)
    assert result.status == "feasible" and len(result.bills) == len(set(METERS[meters][0]))
    assert bus_mw(result.setpoints).max() == pytest.approx(0.008, abs=1e-5)
    assert result.objective_eur == pytest.approx(least_cost_eur(meters), rel=1e-3)


@pytest.mark.parametrize("meters", METERS)
def test_a_sum_that_cannot_keep_it_is_named_in_every_call(meters):
    net, idle = house(meters, 0.005), pd.DataFrame({"storage.0.p_mw": 0.0}, TIME)
    result = hp.schedule(net, PROFILES)
    assert result.status == "infeasible"
    assert result.violations.worst_value[0] == pytest.approx(bus_mw(result.setpoints).max())
    for found in (hp.validate(net, PROFILES, idle).breaches, hp.violations(net, PROFILES).episodes):
        assert found[["index", "limit", "limit_value"]].values.tolist() == [
            [1, "max_import_mw", 0.005]
        ]
        assert found.worst_value[0] == pytest.approx(0.014)


def test_the_closed_loop_keeps_a_shared_limit_that_changes():
    limit_mw = np.array([0.009, 0.008, 0.008, 0.008, 0.007, 0.008])
    profiles = PROFILES.assign(**{"bus.1.max_import_mw": limit_mw})
    result = hp.simulate(house("two flexible"), profiles)
    assert result.status == "feasible" and (bus_mw(result.setpoints) <= limit_mw + 1e-5).all()


def test_meters_without_devices_are_judged_together():
    net = house("two flexible", 0.013)
    net.storage["bus"] = 0
    result = hp.schedule(net, PROFILES)
    assert (
        result.status == "infeasible"
        and result.violations.worst_value.tolist() == pytest.approx([0.014])
    )


def test_a_shared_connections_step_and_bound_equal_cvxpy():
    random, group = np.random.default_rng(0), np.array([4, -1, 4, 9, 9, 9])
    most = np.where(group < 0, np.inf, 0.1 * group)[:, None] * np.ones(5)
    least = np.where(group == 4, -1.0, -np.inf)[:, None] * np.ones(5)
    cost, power = (
        SharedConnection("", "meter", group[:, None], least, most, 2.0),
        cp.Variable((6, 5)),
    )
    first, second = power[0] + power[2], cp.sum(power[3:], axis=0)
    penalty = 2 * cp.sum(cp.pos(first - 0.4) + cp.pos(-1 - first) + cp.pos(second - 0.9))
    centre, rho = random.normal(0, 3, (6, 5)), 10 ** random.uniform(-1, 1, (6, 5))
    distance = cp.sum(cp.multiply(rho / 2, (power - centre) ** 2))
    cp.Problem(cp.Minimize(penalty + distance)).solve("CLARABEL")
    np.testing.assert_allclose(cost.prox(centre, rho), power.value, atol=2e-4)
    assert cost.summed(power.value) == pytest.approx(penalty.value, abs=1e-4)
    price, bound = cost.dual(random.normal(0, 3, (6, 5)))
    lowest = cp.Problem(cp.Minimize(penalty - cp.sum(cp.multiply(price, power)))).solve("CLARABEL")
    assert bound == pytest.approx(lowest, abs=1e-6)


def test_a_result_with_a_meter_for_each_battery_opens_with_those_meters(tmp_path, monkeypatch):
    def with_old_meters(*arguments, **limits):
        return pp.pandapowerNet(dict(working_copy(*arguments, **limits), meter_per_battery=True))

    with monkeypatch.context() as patch:
        patch.setattr(f"{Case.__module__}.working_copy", with_old_meters)
        result = hp.schedule(house(), PROFILES)
    result.save(tmp_path)
    loaded = hp.load_result(tmp_path)
    assert loaded.bills.index.tolist() == ["bus 1 storage 0", "bus 1 storage 1"]
    np.testing.assert_allclose(loaded.bills.idle_eur, np.array([0.7, 0.3]) * (LOAD_MW @ BUY).sum())
    pd.testing.assert_frame_equal(loaded.bills, result.bills)
    assert len(prosumers(power_flow(working_copy(loaded.net)).network).table) == 1
