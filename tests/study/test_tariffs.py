"""Own tariffs, connection limits, wear, demand charges, losses and feed-in above the import price.

Objectives are recomputed here from the setpoints, and losses by plain `runpp`.
"""

import copy
import itertools

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.model.tariffs import DemandCharge
from hadmm_pp.results.saving import write_result
from tests.nets import assert_batteries_physical, day_profiles, keeps_limits, two_level_net

HOURS = 3.0
TERMS = {
    "tariffs": {},
    "connection limits": {"max_import_kw": 6.0, "max_export_kw": 21.0, "curtail": True},
    "wear": {"wear": 90.0},
    "demand charge": {"demand_charge": 4000.0},
    "losses": {"loss_price": 400.0, "reactive": True},
}
EVERY = {name: value for options in TERMS.values() for name, value in options.items()}


def case(seed=0):
    net = two_level_net(seed, length=2)
    net.bus["max_vm_pu"], net.trafo["max_loading_percent"] = 1.037, 100.0
    profiles = day_profiles(net, steps=8, seed=seed)
    net.bus.loc[net.storage.bus[::2], "tariff"] = "Spot"
    spot = np.random.default_rng(seed).uniform(20, 350, 8)
    return net, profiles.assign(**{"price.Spot.buy": spot + 60, "price.Spot.sell": spot})


def metered(profiles, setpoints):
    """Steps by meters; each has one load, one generator and one battery."""
    both = profiles.assign(**setpoints)
    load, sgen, storage = (
        both.filter(regex=f"^{t}.*p_mw").to_numpy() for t in ("load", "sgen", "storage")
    )
    return load - sgen + storage


def losses_mw(net, *frames):
    net, frame, found = copy.deepcopy(net), frames[0].assign(**frames[1]), []
    for _, row in frame.filter(regex="^(load|sgen|storage)").iterrows():
        for name, value in row.items():
            table, index, column = name.split(".")
            net[table].at[int(index), column] = value
        pp.runpp(net, numba=False)
        found.append(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    return np.array(found)


def terms_by_hand(net, profiles, setpoints, options):
    power, own = metered(profiles, setpoints), net.bus.tariff[net.storage.bus].notna().to_numpy()
    buy, sell = (
        np.where(own, profiles[[f"price.Spot.{s}"]], profiles[[f"price.{s}"]])
        for s in ("buy", "sell")
    )
    given = -setpoints.filter(regex="^storage.*p_mw").clip(upper=0).to_numpy().sum()
    terms = {
        "bills": HOURS * np.where(power > 0, buy * power, sell * power).sum(),
        "wear": HOURS * options.get("wear", 0) * given,
        "demand charge": options.get("demand_charge", 0) * power.clip(0).max(axis=0).sum(),
    }
    if "loss_price" in options:
        terms["losses"] = HOURS * options["loss_price"] * losses_mw(net, profiles, setpoints).sum()
    return {name: value for name, value in terms.items() if value}


@pytest.mark.parametrize(
    ("seed", "options"), list(enumerate([*TERMS.values(), EVERY])), ids=[*TERMS, "all"]
)
def test_sweep_equals_central_and_the_terms_are_those_computed_by_hand(seed, options):
    net, profiles = case(seed)
    found, central = (
        hp.schedule(net, profiles, gap=1e-6, method=m, **options) for m in ("sweep", "central")
    )
    assert found.status == central.status == "feasible"
    assert found.gap <= 1e-6 and central.gap <= 1e-5
    assert found.objective_eur == pytest.approx(central.objective_eur, rel=1e-4)
    by_hand = terms_by_hand(net, profiles, found.setpoints, options)
    assert found.after.costs_eur.to_dict() == pytest.approx(by_hand, rel=1e-5)
    assert found.objective_eur == pytest.approx(sum(by_hand.values()), rel=1e-5)
    power = 1000 * metered(profiles, found.setpoints)
    assert -options.get("max_export_kw", 99) - 0.01 <= power.min()
    assert power.max() <= options.get("max_import_kw", 99) + 0.01


@pytest.mark.parametrize("variant", ["meshed", "by phase", "shared meter"])
def test_every_term_together_on_other_grids(variant):
    (net, profiles), options = case(), EVERY | {"gap": 1e-5}
    if variant == "meshed":
        pp.create_line(net, 4, 6, 0.1, "NAYY 4x120 SE", max_loading_percent=100.0)
    elif variant == "by phase":
        net.storage["phase"], options["max_vm_pu"] = list("abcabcab"), 1.05
    else:
        net.storage.loc[1, "bus"] = net.storage.bus[0]
        for table in ("load", "sgen", "storage"):
            net[table]["prosumer"] = "home"
        options["max_import_kw"] = 10.0
    found, central = (hp.schedule(net, profiles, method=m, **options) for m in ("sweep", "central"))
    assert found.status == central.status == "feasible" and found.violations.empty
    assert found.objective_eur == pytest.approx(central.objective_eur, rel=1e-4, abs=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_demand_charges_step_and_bound_equal_cvxpy(seed):
    random = np.random.default_rng(seed)
    rate, paid = random.uniform(0, 3, (2, 6, 1)) * random.integers(2, size=(2, 6, 1))
    cost, power = DemandCharge("peak", "meter", rate, paid), cp.Variable((6, 9))
    centre, rho = random.normal(1, 2, (6, 9)), 10 ** random.uniform(-1, 1, (6, 9))
    charge = rate[:, 0] @ cp.pos(cp.max(power, axis=1) - paid[:, 0])
    cp.Problem(cp.Minimize(charge + cp.sum(cp.multiply(rho / 2, (power - centre) ** 2)))).solve(
        "CLARABEL"
    )
    np.testing.assert_allclose(cost.prox(centre, rho), power.value, atol=2e-4)
    assert cost.value(power.value).sum() == pytest.approx(charge.value)
    price, least = cost.dual(random.normal(size=(6, 9)))
    found = cp.Problem(cp.Minimize(charge - cp.sum(cp.multiply(price, power)))).solve("CLARABEL")
    assert least == pytest.approx(found, abs=1e-5)


def test_nodal_prices_with_losses_match_finite_differences():
    net, profiles = case()
    options = {"loss_price": 400.0, "max_vm_pu": 1.1, "gap": 1e-8}
    found = hp.schedule(net, profiles, **options)
    probe, step, size = pp.create_load(net, 4, 0.0), 4, 2e-4
    for table in ("load", "sgen", "storage"):
        net[table]["prosumer"] = "home"
    net.load.loc[probe, "prosumer"] = "probe"
    costs = []
    for sign in (1, -1):
        drawn = profiles.assign(**{f"load.{probe}.p_mw": sign * size * (np.arange(8) == step)})
        result = hp.schedule(net, drawn, **options)
        costs.append(result.objective_eur - result.after.meters.bill_eur["bus 4 probe"])
    slope = (costs[0] - costs[1]) / (2 * size * HOURS)
    assert abs(slope) > 1
    assert found.prices.total[4].iloc[step] == pytest.approx(slope, rel=0.01)
    assert found.prices.losses[4].iloc[step] == found.prices.total[4].iloc[step]


def test_a_price_on_losses_sets_reactive_power_to_its_best_value():
    net, profiles = case()
    found = hp.schedule(net, profiles, loss_price=400.0, reactive=True, max_vm_pu=1.1, gap=1e-6)
    reactive = found.setpoints.filter(like="q_mvar")
    lost = [
        losses_mw(net, profiles, found.setpoints.assign(**(k * reactive))).sum()
        for k in (0.8, 1, 1.2)
    ]
    assert lost[1] < min(lost[0], lost[2])


def test_a_limit_profile_holds_and_validate_checks_it():
    net, profiles = case()
    net.bus["max_export_mw"] = 0.05
    limited = profiles.assign(**{"bus.3.max_export_kw": np.where(np.arange(8) == 4, 4.2, 50.0)})
    free, found = (hp.schedule(net, given, curtail=True) for given in (profiles, limited))
    assert -1000 * metered(profiles, found.setpoints)[4, 0] == pytest.approx(4.2, abs=0.01)
    assert hp.validate(net, limited, found.setpoints).ok
    (breach,) = hp.validate(net, limited, free.setpoints).breaches.to_dict("records")
    assert (breach["element"], breach["index"], breach["limit"]) == ("bus", 3, "max_export_mw")
    assert "max_export_mw" in set(hp.violations(net, limited).episodes.limit)


@pytest.mark.parametrize("method", ["sweep", "central"])
def test_a_connection_limit_that_cannot_be_kept_is_a_named_violation(method):
    net, profiles = case()
    net.bus.loc[3, "max_export_mw"] = 0.002
    found = hp.schedule(net, profiles, max_vm_pu=1.1, method=method)
    assert found.status == "infeasible" and "bus 3" in str(found)
    assert set(found.violations.limit) == {"max_export_mw"}
    beyond = [(-metered(profiles, k * found.setpoints)[:, 0] - 0.002).clip(0).sum() for k in (0, 1)]
    room = 0.8 * net.storage.max_e_mwh[0] / 0.95 / HOURS
    assert beyond[1] <= beyond[0] - room
    assert_batteries_physical(net, found.setpoints)


def test_each_way_has_its_own_efficiency_and_cycles_are_counted():
    net, profiles = case()
    net.storage["charge_efficiency_percent"], net.storage["discharge_efficiency_percent"] = (
        98.0,
        85.0,
    )
    found = hp.schedule(net, profiles, max_vm_pu=1.1)
    power, size = found.setpoints.to_numpy(), net.storage.max_e_mwh.to_numpy()
    energy = 0.2 * size + HOURS * np.where(power > 0, 0.98 * power, power / 0.85).cumsum(axis=0)
    np.testing.assert_allclose(found.energy_mwh, energy, atol=1e-12)
    assert (energy <= size + 1e-9).all() and (energy[-1] >= 0.2 * size - 1e-9).all()
    np.testing.assert_allclose(found.cycles, -HOURS * power.clip(max=0).sum(axis=0) / size)
    assert found.cycles.min() > 0.3


def test_feed_in_above_the_import_price_is_billed_truly_and_the_note_bounds_the_loss():
    net, profiles = case()
    net.storage["in_service"] = net.storage.index == 0
    profiles = profiles.iloc[2:7].assign(
        **{"price.Spot.buy": [40, 300, 20, 60, 250.0], "price.Spot.sell": 120.0}
    )
    found = hp.schedule(net, profiles, max_vm_pu=1.1)
    assert found.status == "feasible" and found.objective_eur < found.before.objective_eur
    assert found.objective_eur == pytest.approx(
        terms_by_hand(net, profiles, found.setpoints, {})["bills"]
    )

    battery, base = net.storage.iloc[0], metered(profiles, 0 * found.setpoints)[:, 0]
    power = np.array(list(itertools.product(np.linspace(-1, 1, 13) * battery.max_p_mw, repeat=5)))
    energy = (
        0.2
        + HOURS * np.where(power > 0, 0.95 * power, power / 0.95).cumsum(axis=1) / battery.max_e_mwh
    )
    power = (
        power[(energy >= 0).all(axis=1) & (energy <= 1).all(axis=1) & (energy[:, -1] >= 0.2)] + base
    )
    searched = (
        HOURS * (power * np.where(power > 0, profiles["price.Spot.buy"], 120.0)).sum(axis=1).min()
    )
    (said,) = (text for text in found.notes if text.code == "sell_above_buy")
    assert found.after.meters.bill_eur.iloc[0] - searched <= float(said.split()[-2]) + 1e-6


@pytest.mark.parametrize("eur_per_mw", [1e3, 1e5, 1e7])
def test_a_demand_charge_far_above_the_prices_converges_to_the_central_optimum(eur_per_mw):
    net, _ = case()
    net.bus["tariff"] = None
    time = pd.date_range("2024-01-08", periods=6, freq="h", name="time")
    random = np.random.default_rng(0)
    columns = {f"load.{i}.p_mw": random.uniform(3e-4, 5e-4, 6) for i in net.load.index}
    columns |= {f"sgen.{i}.p_mw": 0.0 for i in net.sgen.index}
    profiles = pd.DataFrame(columns | {"price.buy": [70, 140, 65, 150, 60, 10.0]}, time)
    options = {"demand_charge": eur_per_mw, "max_iterations": 1000}
    profiles["price.sell"] = 0.0
    found, central = (hp.schedule(net, profiles, method=m, **options) for m in ("sweep", "central"))
    assert found.status == central.status == "feasible"
    assert found.objective_eur == pytest.approx(central.objective_eur, rel=2e-4)


def test_in_the_closed_loop_the_peak_so_far_is_already_paid_for():
    """After an unavoidable peak, charging below it costs nothing more, in any window."""
    net, _ = case()
    net.bus["tariff"] = None
    time = pd.date_range("2024-01-08", periods=8, freq="3h", name="time")
    columns = {f"load.{i}.p_mw": [0.025] + [0.003] * 7 for i in net.load.index}
    columns |= {f"sgen.{i}.p_mw": 0.0 for i in net.sgen.index}
    profiles = pd.DataFrame(columns | {"price.buy": [300, 300, 50, 300, 300, 50, 300, 300.0]}, time)
    options = {"demand_charge": 1e5, "min_vm_pu": 0.8, "end_soc_percent": 0.0}
    looped, best = (
        hp.simulate(net, profiles, horizon=9, **options),
        hp.schedule(net, profiles, **options),
    )
    assert looped.objective_eur == pytest.approx(best.objective_eur, rel=1e-4)
    assert looped.after.costs_eur["bills"] == pytest.approx(best.after.costs_eur["bills"], rel=0.02)


def test_the_closed_loop_keeps_connection_limits_under_a_wrong_forecast(tmp_path):
    net, profiles = case()
    cloudy = profiles.assign(**(0.7 * profiles.filter(like="sgen.")))
    found = hp.simulate(net, profiles, forecast=cloudy, replan=24, **EVERY)
    assert found.status == "feasible" and len(found.corrected)
    assert -1000 * metered(profiles, found.setpoints).min() <= 21.01
    assert keeps_limits(net, profiles, found.setpoints)
    write_result(found, tmp_path)
    pd.testing.assert_series_equal(hp.load_result(tmp_path).after.costs_eur, found.after.costs_eur)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("bus", "tariff", "night", "tariff 'night', which has no prices"),
        ("bus", "max_import_mw", -1.0, "max_import_mw is negative"),
        ("bus", "max_export_mw", "high", "max_export_mw is not a number"),
        ("bus", "demand_charge_eur_per_mw", np.inf, "demand_charge_eur_per_mw is infinite"),
        ("storage", "wear_eur_per_mwh", -5.0, "wear_eur_per_mwh is negative"),
        ("storage", "charge_efficiency_percent", 0.9, "charge_efficiency_percent must be above 1"),
    ],
)
def test_a_bad_column_is_named(table, column, value, message):
    net, profiles = case()
    net[table][column] = value
    with pytest.raises(hp.InputError, match=message):
        hp.schedule(net, profiles)


@pytest.mark.parametrize(
    "name", ["wear", "loss_price", "demand_charge", "max_import_kw", "max_export_kw"]
)
@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_a_bad_option_is_named(name, value):
    with pytest.raises(hp.InputError, match=name):
        hp.schedule(*case(), **{name: value})
