import copy
import pickle

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog

import hadmm_pp as hp
from tests import scheduled
from tests.nets import day_profiles, keeps_limits, two_level_net
from tests.scheduled import dear_noon

NOON = 12


def cost(net, profiles, **options):
    """The optimum with limits kept so closely that its differences mean something."""
    result = hp.schedule(net, profiles, peak_weight=1.0, method="central", gap=1e-8, **options)
    assert result.status == "feasible"
    return result


def least_bill(result, battery, price):
    """One prosumer's own problem as a plain linear programme, and its cost at the schedule."""
    net, profiles, steps = result.net, result.profiles, len(result.profiles)
    row = net.storage.loc[battery]
    base = (profiles[f"load.{battery}.p_mw"] - profiles[f"sgen.{battery}.p_mw"]).to_numpy()
    buy, sell = profiles["price.buy"].to_numpy(), profiles["price.sell"].to_numpy()
    one, zero, summed = np.eye(steps), np.zeros((steps, steps)), np.tri(steps)
    energy = np.hstack([0.95 * summed, -summed / 0.95, zero, zero])
    start = row.max_e_mwh * row.soc_percent / 100
    lowest = np.append(np.zeros(steps - 1), start)
    best = linprog(  # charging, discharging, bought, sold
        np.concatenate([price, -price, buy, -sell]),
        np.vstack([energy, -energy]),
        np.concatenate([np.full(steps, row.max_e_mwh - start), start - lowest]),
        np.hstack([-one, one, one, -one]),
        base,
        [(0, row.max_p_mw)] * 2 * steps + [(0, None)] * 2 * steps,
    )
    power = result.setpoints[f"storage.{battery}.p_mw"].to_numpy()
    return best.fun, np.maximum(buy * (base + power), sell * (base + power)).sum() + price @ power


@pytest.mark.parametrize("meshed", [False, True])
def test_nodal_prices_are_the_derivatives_of_the_optimal_cost(meshed):
    net, change = two_level_net(), 5e-5
    if meshed:
        pp.create_line(net, 13, 16, 0.4, "NAYY 4x120 SE", max_loading_percent=100.0)
    profiles = dear_noon(net)
    for bus in (5, 16):  # a meter of its own, which always buys
        probe = pp.create_load(net, bus, 0.001)
        net.load.loc[probe, "prosumer"], profiles[f"load.{probe}.p_mw"] = "probe", 0.001
    prices = hp.schedule(net, profiles, peak_weight=1.0, gap=1e-6).prices
    assert prices.congestion.iloc[NOON].min() < -5 or prices.voltage.iloc[NOON].min() < -5
    optimum = cost(net, profiles).objective_eur
    for load, step in ((probe, NOON), (probe - 1, 3)):
        moved = profiles.copy()
        moved.loc[moved.index[step], f"load.{load}.p_mw"] += change
        slope = (cost(net, moved).objective_eur - optimum) / change - moved["price.buy"].iloc[step]
        assert prices.total[net.load.bus[load]].iloc[step] == pytest.approx(slope, 2e-3, 0.02)


def test_each_part_of_the_price_is_zero_without_its_cause():
    net = two_level_net()
    only_voltage = hp.schedule(net, dear_noon(net), max_loading_percent=100).prices
    only_loading = hp.schedule(net, dear_noon(net), max_vm_pu=1.1, peak_weight=1.0, gap=1e-6)
    assert only_voltage.voltage.min(axis=None) < -5
    assert not only_voltage.congestion.any(axis=None) and not only_voltage.system.any(axis=None)
    assert only_loading.prices.congestion.min(axis=None) < -5
    assert not only_loading.prices.voltage.any(axis=None)
    margin = 2 * only_loading.after.p_mw[0]
    np.testing.assert_allclose(only_loading.prices.system[5], margin, atol=0.02)


def test_nodal_prices_do_not_depend_on_when_they_are_first_read():
    net = two_level_net()
    early, late, sent = (hp.schedule(net, dear_noon(net), peak_weight=1.0) for _ in range(3))
    expected = early.prices.total
    late.setpoints.iloc[:], late.profiles.iloc[:] = 0.0, 0.0
    late.net.load["in_service"], late.net.line["length_km"] = False, 9.0
    late.net.bus.drop(late.net.bus.index[1:], inplace=True)
    assert expected.std(axis=1).max() > 1
    for prices in (late.prices, pickle.loads(pickle.dumps(sent.prices))):
        assert prices.total.equals(expected)


def test_no_prosumer_does_better_alone_at_its_nodal_prices():
    result = scheduled.plain()
    for battery, bus in result.net.storage.bus.items():
        best, own = least_bill(result, battery, result.prices.total[bus].to_numpy())
        assert own == pytest.approx(best, abs=1e-3)


def test_bills_against_each_prosumers_own_optimum():
    result, nothing = scheduled.plain(), np.zeros(24)
    bills = result.bills.set_index("bus")
    for battery, bus in result.net.storage.bus.items():
        alone, own = least_bill(result, battery, nothing)
        assert bills.alone_eur[bus] == pytest.approx(alone, abs=1e-3)
        assert bills.scheduled_eur[bus] == pytest.approx(own)
    assert bills.extra_eur.min() > -1e-3 and bills.extra_eur.max() > 0.01


def test_shadow_prices_are_what_easing_a_limit_saves_by_either_method():
    net = two_level_net()
    central = cost(net, dear_noon(net))
    for element, limit, ease in (
        ("bus", "max_vm_pu", 1e-5),
        ("trafo", "max_loading_percent", 0.01),
    ):
        eased = two_level_net()
        eased[element][limit] += ease
        saving = (central.objective_eur - cost(eased, dear_noon(net)).objective_eur) / ease
        for limits in (scheduled.plain().binding_limits, central.binding_limits):
            own = limits[(limits.element == element) & (limits.limit == limit)]
            assert len(own) == 2 and own.shadow_price.sum() == pytest.approx(saving, rel=0.02)


def with_storage(net, extra, share=1.0):
    net = copy.deepcopy(net)
    net.storage["controllable"] = True
    for bus, power, capacity, charge in extra.itertuples(index=False):
        bounds = {"min_p_mw": -share * power, "max_p_mw": share * power}
        pp.create_storage(
            net, bus, 0.0, share * capacity, soc_percent=charge, controllable=True, **bounds
        )
    return net


@pytest.mark.parametrize("kind", ["simbench", "meshed", "undervoltage"])
def test_the_suggested_storage_clears_the_violations_and_much_less_does_not(kind):
    net = two_level_net(battery_kw=2.0)
    if kind == "meshed":
        pp.create_line(net, 13, 16, 0.4, "NAYY 4x120 SE", max_loading_percent=100.0)
    if kind == "undervoltage":
        net.sgen["p_mw"] = 0.0
        net.bus["min_vm_pu"] = 1.01
    profiles = day_profiles(net)
    if kind == "simbench":  # LV-rural1 on its sunny day, with a tenth of its capacity
        pytest.importorskip("simbench")
        net, profiles = hp.load_grid("1-LV-rural1--2-sw"), None
        net.storage["max_e_mwh"] /= 10
        net.bus["max_vm_pu"] = 1.05
    result = hp.schedule(net, profiles)
    net, profiles = result.net, result.profiles
    assert result.status == "infeasible"
    larger = with_storage(net, result.extra_storage)
    cleared = hp.schedule(larger, profiles)
    worst = result.violations.start.head(1).tolist()
    assert cleared.status == "feasible"
    assert keeps_limits(larger, profiles.loc[worst], cleared.setpoints.loc[worst])
    smaller = with_storage(net, result.extra_storage, 0.5)
    assert len(hp.schedule(smaller, profiles, gap=1e-2).violations)


def test_no_storage_is_suggested_where_none_is_needed_or_none_helps():
    net = two_level_net()
    net.bus.loc[0, "max_vm_pu"] = 1.01  # below the external grid's own voltage
    result = hp.schedule(net, day_profiles(net))
    assert result.status == "infeasible" and result.extra_storage.empty
    assert scheduled.plain().extra_storage.empty
