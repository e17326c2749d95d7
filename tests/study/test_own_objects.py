import copy
import gc
import pickle
import weakref
from functools import cache

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import hadmm_pp as hp
from benchmarks.feeders import feeder
from hadmm_pp import paper
from hadmm_pp.engine.trust_region import TrustRegion
from tests.nets import day_profiles, keeps_limits, replay, substation, two_level_net
from tests.phase_nets import replay_by_phase, unbalanced_net

STEPS, HOURS = 8, 3.0


class Silent:
    """Wants 4 kW at a quadratic discomfort, and takes from 0 to `most`."""

    curvature = 2e5

    def __init__(self, most=0.03):
        self.most = most

    def prox(self, centre, stiffness):
        free = (self.curvature * 0.004 + stiffness * centre) / (self.curvature + stiffness)
        return np.clip(free, 0, self.most)


class Dimmable(Silent):
    def cost(self, power):
        return self.curvature / 2 * ((power - 0.004) ** 2).sum()


class Band:
    """Stays within 30 % of a profile."""

    def __init__(self, wish):
        self.wish, self.curvature = wish, 100 / wish.max()

    def prox(self, centre, stiffness):
        free = (self.curvature * self.wish + stiffness * centre) / (self.curvature + stiffness)
        return np.clip(free, 0.7 * self.wish, 1.3 * self.wish)


def dimmable_model(most=0.03):
    power = cp.Variable(STEPS)
    cost = Silent.curvature / 2 * cp.sum_squares(power - 0.004)
    return paper.CvxpyProsumer(power, cost, [power >= 0, power <= most])


def codes(result):
    return {note.code for note in result.notes}


@cache
def street():
    """Loads with gaps in their index, and a voltage that the batteries alone cannot keep."""
    net = two_level_net(feeders=1, length=2, battery_kw=2.0)
    net.load.index = [40, 7, 12, 3]
    net.bus["max_vm_pu"] = 1.027
    return net, day_profiles(net, STEPS)


def with_objects(make, **options):
    net, profiles = street()
    return hp.schedule(net, profiles, prosumers={i: make() for i in (3, 7, 12)}, **options)


@cache
def central():
    return with_objects(dimmable_model, method="central", gap=1e-6)


@pytest.mark.parametrize(
    ("make", "method"), [(Silent, "sweep"), (Dimmable, "sharing"), (dimmable_model, "sweep")]
)
def test_any_object_reaches_the_central_optimum(make, method):
    (net, profiles), best = street(), central()
    result = with_objects(make, method=method)
    own = result.setpoints.filter(like="load")
    assert list(own) == ["load.7.p_mw", "load.12.p_mw", "load.3.p_mw"]
    assert result.status == "feasible" and keeps_limits(net, profiles[3:6], result.setpoints[3:6])
    discomfort = Dimmable().cost(own.to_numpy())
    assert result.after.costs_eur.get("own prosumers", discomfort) == pytest.approx(discomfort)
    assert result.after.costs_eur["bills"] + discomfort == pytest.approx(
        best.objective_eur, abs=0.02
    )
    if make is dimmable_model:
        assert (
            result.gap <= 1e-4
            and result.objective_eur - result.gap_eur <= best.objective_eur + 1e-3
        )
    else:
        claims = [result.gap, result.gap_eur, *result.rounds.gap, *result.history.gap]
        assert np.isnan(claims).all() and "no lower bound" in result.verdict
    assert ("cost_not_stated" in codes(result)) == (make is Silent)


def test_the_meter_bills_the_net_power_once():
    (net, profiles), result = street(), central()
    power = profiles.assign(**result.setpoints)
    total = 0.0
    for bus in net.load.bus:
        p = sum(
            sign * power[f"{table}.{index}.p_mw"]
            for table, sign in (("load", 1), ("storage", 1), ("sgen", -1))
            for index in net[table].index[net[table].bus == bus]
        )
        total += HOURS * np.maximum(power["price.buy"] * p, power["price.sell"] * p).sum()
    assert result.after.costs_eur["bills"] == pytest.approx(total)
    plain = hp.schedule(net, profiles)
    assert plain.status == "infeasible" and result.before.vm_pu.equals(plain.before.vm_pu)


def as_loads(net, make):
    """The net with each battery as a load, and the objects of those loads."""
    net, objects = copy.deepcopy(net), {}
    for row in net.storage.itertuples():
        load = pp.create_load(net, row.bus, 0.0, phase=getattr(row, "phase", None))
        objects[load] = make(
            power=row.max_p_mw, capacity=row.max_e_mwh, hours=HOURS, soc=0.2, efficiency=0.95
        )
    net.storage = net.storage.iloc[:0]
    return net, objects


def test_households_that_pay_their_own_bills_cost_what_metered_batteries_do():
    net = two_level_net(feeders=1)
    net.storage["prosumer"], profiles = "battery", day_profiles(net, STEPS)
    built_in = hp.schedule(net, profiles, peak_weight=50.0)
    prices = {"buy": profiles["price.buy"], "sell": profiles["price.sell"]}
    own, homes = as_loads(net, lambda **size: paper.Household(np.zeros(STEPS), **prices, **size))
    given = copy.deepcopy(own.load)
    result = hp.schedule(own, profiles, prosumers=homes, peak_weight=50.0)
    assert result.objective_eur == pytest.approx(built_in.objective_eur, rel=1e-3)
    assert result.after.costs_eur["own prosumers"] > 1 and own.load.equals(given)
    assert not result.bills.filter(like="load", axis=0).filter(like="_eur").any(axis=None)


def test_by_phase_an_object_acts_on_the_phase_of_its_load():
    net = unbalanced_net()
    profiles, options = day_profiles(net, STEPS), {"curtail": True, "peak_weight": 50.0}
    built_in = hp.schedule(net, profiles, **options)
    own, homes = as_loads(
        net, lambda **size: paper.Household(np.zeros(STEPS), buy=0, sell=0, **size)
    )
    for home in homes.values():
        home.pays_bill = False
    result = hp.schedule(own, profiles, prosumers=homes, **options)
    assert result.objective_eur == pytest.approx(built_in.objective_eur, abs=0.05)
    vm = replay_by_phase(own, profiles[4:5], result.setpoints[4:5])[0]
    np.testing.assert_allclose(result.after.vm_pu_by_phase[vm.columns][4:5], vm, atol=1e-6)


@pytest.mark.parametrize("method", ["sweep", "sharing", "central"])
def test_an_objective_adds_to_the_peak_weight(method):
    net = two_level_net(feeders=1)
    profiles, total = day_profiles(net, STEPS), cp.Variable(STEPS)
    objective = paper.CvxpyProsumer(total, 200 * HOURS * cp.sum_squares(total))
    objective = objective if method == "central" else paper.Tracking(200 * HOURS)
    result = hp.schedule(net, profiles, objective=objective, peak_weight=100.0, method=method)
    expected = hp.schedule(net, profiles, peak_weight=300.0)
    assert result.status == "feasible"
    assert result.objective_eur == pytest.approx(expected.objective_eur, abs=0.03)
    assert result.before.objective_eur == pytest.approx(expected.before.objective_eur)
    costs = result.after.costs_eur
    assert costs["own objective"] == pytest.approx(2 * costs["system objective"])


def test_each_island_needs_its_own_objective():
    net = two_level_net(feeders=1, length=2)
    net.line.loc[net.line.to_bus == 5, "in_service"] = False
    pp.create_ext_grid(net, 5, vm_pu=1.02, index=9)
    profiles, goals = day_profiles(net, STEPS), {9: 0.01, 0: -0.01}
    with pytest.raises(hp.InputError, match="each of the net's 2 supplied islands"):
        hp.schedule(net, profiles, objective=paper.Tracking())
    objectives = {i: paper.Tracking(1e3 * HOURS, goal) for i, goal in goals.items()}
    targets = profiles.assign(**{f"target.{i}.p_mw": goal for i, goal in goals.items()})
    expected = hp.schedule(net, targets, peak_weight=1e3).objective_eur
    assert hp.schedule(net, profiles, objective=objectives).objective_eur == pytest.approx(
        expected, rel=1e-3
    )


def test_only_a_lower_bound_proves_limits_out_of_reach():
    proven = with_objects(lambda: dimmable_model(0.005))
    assert proven.status == "infeasible"
    result = with_objects(lambda: Dimmable(0.005), trace=True)
    assert (result.status, result.termination) == ("not_converged", "undecided")
    assert not codes(result) & {"limits_out_of_reach", "remedy"}
    assert result.history.bound_eur.isna().all() and result.history.primal_residual_mw.notna().all()
    assert result.after.figures()["max_vm_pu"] == pytest.approx(
        proven.after.figures()["max_vm_pu"], abs=3e-4
    )


def test_a_run_that_is_cut_short_asks_nothing_impossible_of_an_object():
    net, profiles = street()
    profiles = profiles.assign(**{"load.3.p_mw": 0.05})  # it would keep the limits, but is too much
    result = hp.schedule(net, profiles, prosumers={3: Dimmable(0.005)}, max_iterations=2)
    assert result.status == "not_converged" and result.setpoints["load.3.p_mw"].max() <= 0.005


@pytest.mark.parametrize("method", ["sweep", "central"])
def test_a_trust_region_holds_objects_back_and_lets_them_arrive(method, monkeypatch):
    radii, around = [], TrustRegion.around

    def narrow_at_first(region, centre):
        region.radius = region.radius if radii else 1e-4
        radii.append(region.radius)
        return around(region, centre)

    net, profiles = copy.deepcopy(street())
    net.storage = net.storage.iloc[:0]
    options = {"prosumers": {3: dimmable_model()}, "method": method, "max_vm_pu": 1.1}
    free = hp.schedule(net, profiles, **options)
    monkeypatch.setattr(TrustRegion, "around", narrow_at_first)
    result = hp.schedule(net, profiles, **options)
    assert result.rounds.objective_eur.iloc[0] > free.objective_eur + 0.1
    assert result.objective_eur == pytest.approx(free.objective_eur, abs=0.05)


def test_a_result_needs_its_objects_no_longer(tmp_path):
    (net, profiles), model = street(), dimmable_model()
    result = hp.schedule(
        net, profiles, prosumers={3: model, 12: Silent(), 7: Silent()}, objective=paper.Tracking()
    )
    np.testing.assert_allclose(
        model.cvxpy_model().power.value, result.setpoints["load.3.p_mw"], atol=1e-6
    )
    held, model = weakref.ref(model), None
    gc.collect()
    assert held() is None and "gap unknown" in repr(pickle.loads(pickle.dumps(result)))
    result.save(tmp_path)
    opened = hp.load_result(tmp_path)
    pd.testing.assert_frame_equal(opened.bills, result.bills)
    assert (opened.bills.extra_eur > -1e-3).all() and opened.curtailed_mwh == 0
    assert hp.validate(net, profiles, tmp_path / "setpoints.csv").ok
    assert hp.compare_models(opened, [1]).max_vm_error_pu["Jacobian by step", 1.0] < 1e-3
    with pytest.raises(hp.InputError, match="would need the objects"):
        hp.compare_strategies(opened)


def test_an_object_keeps_the_connection_limit_of_its_meter():
    net, profiles = street()
    profiles = profiles.assign(**{f"bus.{net.load.bus[3]}.max_export_mw": 0.005})
    result = hp.schedule(net, profiles, prosumers={3: Dimmable()}, max_vm_pu=1.1)
    power = profiles.assign(**result.setpoints)
    export = power["sgen.3.p_mw"] - power["load.3.p_mw"] - power["storage.3.p_mw"]
    assert result.status == "feasible" and export.max() == pytest.approx(0.005, abs=1e-5)


def test_a_connection_limit_that_is_missed_by_a_sliver_does_not_stall_the_run():
    net, profiles, options = feeder(5)
    bands = {i: Band(profiles[f"load.{i}.p_mw"].to_numpy()) for i in net.load.index[:2]}
    result = hp.schedule(net, profiles, prosumers=bands, max_iterations=2000, **options)
    assert result.termination == "undecided"


def test_objects_go_with_taps_controls_and_cut_sessions():
    net = substation()
    profiles = day_profiles(net, STEPS)
    pump = paper.Household(
        profiles["load.0.p_mw"], power=0.5, capacity=2, buy=0, sell=0, hours=HOURS
    )
    pump.pays_bill = False
    result = hp.schedule(net, profiles, prosumers={0: pump}, control_taps=True)
    assert result.status == "feasible" and "trafo.0.tap_pos" in result.setpoints
    assert not any("could save" in note for note in result.notes)

    DiscreteTapControl(net, 0, 0.997, 1.02)
    result = hp.schedule(net, profiles, prosumers={0: pump}, max_vm_pu=1.05)
    vm = replay(net, profiles[4:5], result.setpoints[4:5], result.after.controls[4:5])[0]
    assert result.status == "feasible" and np.allclose(vm, result.after.vm_pu[4:5], atol=1e-7)

    night = {"bus": [3], "arrival": "2024-06-21 18:00", "departure": "2024-06-22 06:00"}
    net = hp.add_devices(street()[0], ev=pd.DataFrame(night).assign(energy_kwh=10.0, max_p_kw=11.0))
    options = {"day": "2024-06-21", "prosumers": {3: dimmable_model()}, "max_vm_pu": 1.1}
    result = hp.schedule(net, day_profiles(net, STEPS, days=2), **options)
    assert result.status == "feasible" and "load.3.p_mw" in result.setpoints


class Faulty:
    def __init__(self, answer, cost=0.0):
        self.prox, self.cost = lambda centre, stiffness: answer(centre), lambda power: cost


SHARED = dimmable_model()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"prosumers": {7: Faulty(lambda c: 1 / 0)}},
            r"prox of prosumers\[7\], a Faulty, raised ZeroDiv",
        ),
        ({"prosumers": {7: Faulty(lambda c: c * np.nan)}}, r"prosumers\[7\].* nan at step 0"),
        ({"prosumers": {7: Faulty(lambda c: c[1:])}}, r"prosumers\[7\].* shape \(7,\).* 8 steps"),
        ({"prosumers": {7: Faulty(lambda c: None)}}, r"prosumers\[7\].* returned None"),
        ({"prosumers": {7: Faulty(lambda c: c, np.nan)}}, r"cost of prosumers\[7\].* nan"),
        ({"objective": Faulty(lambda c: 0.0)}, r"prox of objective.* shape \(\)"),
        ({"prosumers": {7: paper.CvxpyProsumer(cp.Variable(3))}}, r"prosumers\[7\].* has 3 steps"),
        ({"prosumers": {0: Silent()}}, "no index of net.load"),
        ({"prosumers": [Silent()]}, "must be a dict"),
        ({"prosumers": {7: Silent}}, "must be an object with a method prox"),
        ({"prosumers": {7: SHARED, 3: SHARED}}, "share a cvxpy variable"),
        ({"prosumers": {7: Silent()}, "method": "central"}, "needs a cvxpy model"),
        ({"objective": Silent(), "workers": 2}, "leave out workers"),
    ],
)
def test_a_faulty_object_is_named(options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.schedule(*street(), **options)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("load", "in_service", False, "out of service"),
        ("load", "scaling", 0.5, "set its scaling to 1"),
        ("trafo", "in_service", [True, False], "has no supply"),
    ],
)
def test_a_load_that_cannot_follow_its_object_is_refused(table, column, value, message):
    net = copy.deepcopy(street()[0])
    net[table][column] = value
    with pytest.raises(hp.InputError, match=f"load 3, which .*{message}"):
        hp.schedule(net, street()[1], prosumers={3: Silent()})
