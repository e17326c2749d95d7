"""The store's step against cvxpy models written from the physics, not from the solver's arrays."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hadmm_pp.model.costs import Hinge, PiecewiseLinear, bills
from hadmm_pp.model.devices import Inverters, Stores
from hadmm_pp.solve import modes
from hadmm_pp.solve.prox.prosumer import ProsumerStep

STEPS, HOURS = 24, 0.5
KINDS = ("battery", "full", "empty", "zero power", "zero capacity", "lossless", "ev", "heat pump")
TERMS = ("bills", "curtailment", "wear", "limits", "curtailment, wear and limits")


def random_store(kind, random):
    ones, size = np.ones(STEPS), random.uniform(1, 6)
    store = {
        "low": -random.uniform(0.5, 2) * ones,
        "high": random.uniform(0.5, 2) * ones,
        "charge": random.uniform(0.8, 1) * ones,
        "discharge": ones / random.uniform(0.8, 1),
        "empty": 0 * ones,
        "full": size * ones,
        "start": {"full": size, "empty": 0.0}.get(kind, random.uniform(0, size)),
        "retention": 1.0 if kind == "zero power" else random.choice([1.0, 0.99]),
        "drain": 0 * ones,
    }
    if kind == "zero power":
        store |= {"low": 0 * ones, "high": 0 * ones}
    elif kind == "zero capacity":
        store |= {"full": 0 * ones, "start": 0.0}
    elif kind == "lossless":
        store |= {"charge": ones, "discharge": ones}
    elif kind == "heat pump":
        cop = random.uniform(2, 4, STEPS)
        store |= {"low": 0 * ones, "charge": cop, "discharge": cop}
        store["drain"] = random.uniform(0, 0.4, STEPS)
    store["empty"][-1] = store["start"]
    if kind == "ev":
        plugged = np.clip(np.arange(STEPS) - random.uniform(2, 8), 0, 1) * (np.arange(STEPS) < 20)
        store["high"] *= plugged
        store["low"] *= plugged * random.integers(2)
        store |= {"start": 0.1 * size, "retention": 1.0}
        store["empty"][-1] = min(size, 0.1 * size + 1.5)
    return store


def as_stores(store):
    row = {name: np.asarray(value)[None] for name, value in store.items()}
    return Stores.from_energy(
        np.array([0]),
        power_mw=(row["low"], row["high"]),
        gain_h=(HOURS * row["charge"], HOURS * row["discharge"]),
        band_mwh=(row["empty"], row["full"]),
        start_mwh=row["start"],
        retention=row["retention"],
        drain_mwh=row["drain"],
    )


def reference(store, meter, centre, price, rho):
    """A step is a mix of charging and discharging whose shares of time add up to at most 1."""
    charging, discharging, energy = cp.Variable(STEPS), cp.Variable(STEPS), cp.Variable(STEPS)
    power = cp.multiply(store["high"], charging) + cp.multiply(store["low"], discharging)
    gain = cp.multiply(store["high"] * store["charge"], charging)
    gain += cp.multiply(store["low"] * store["discharge"], discharging)
    before, cut = cp.hstack([store["start"], energy[:-1]]), cp.Variable(STEPS)
    constraints = [charging >= 0, discharging >= 0, charging + discharging <= 1]
    constraints += [energy == store["retention"] * before + HOURS * gain - store["drain"]]
    constraints += [
        energy >= store["empty"],
        energy <= store["full"],
        cut >= 0,
        cut <= meter["sun"],
    ]
    net, both = meter["base"] + power + cut, cp.vstack([power, cut])[: len(price)]
    cost = cp.sum(cp.maximum(cp.multiply(meter["buy"], net), cp.multiply(meter["sell"], net)))
    cost += meter["fine"] * cp.sum(cp.pos(net - meter["import"]) + cp.pos(-net - meter["export"]))
    cost += meter["wear"] * cp.sum(cp.neg(power)) + meter["penalty"] * cp.sum(cut)
    cost += cp.sum(cp.multiply(price, both) + cp.multiply(rho / 2, cp.square(both - centre)))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return both.value, problem.value


def random_signal(random, meter):
    """Prices on either side of zero, so that charging and discharging at once sometimes pays."""
    shape = (1 + meter["sun"].any(), STEPS)
    price = random.normal(random.choice([-2, 0, 1]), 1, shape)
    return random.normal(0, 1, shape), price, 10 ** random.uniform(-1, 1, shape)


def random_meter(random, terms):
    sell = random.uniform(0, 1, STEPS)
    return {
        "base": random.normal(0, 1, STEPS),
        "buy": sell + random.uniform(0, 2, STEPS),
        "sell": sell,
        "sun": random.uniform(-0.5, 2, STEPS).clip(0) * ("curtailment" in terms),
        "penalty": random.uniform(0, 0.5),
        "wear": random.uniform(0, 1) * ("wear" in terms),
        "fine": 5.0 * ("limits" in terms),
        "import": random.uniform(0, 1.5, STEPS),
        "export": random.uniform(0, 1.5, STEPS),
    }


def step_of(stores, meter):
    row = {name: value + np.zeros((1, STEPS)) for name, value in meter.items()}
    zero, index = 0 * row["base"], np.zeros(1, int)
    costs = [bills(row["buy"], row["sell"]), PiecewiseLinear("cut", "curtailment", row["penalty"])]
    costs.append(PiecewiseLinear("wear", "store", zero, (Hinge(zero, -row["wear"]),)))
    if meter["fine"]:
        hinges = Hinge(row["import"], row["fine"]), Hinge(-row["export"], -row["fine"])
        costs.append(PiecewiseLinear("limits", "meter", zero, hinges))
    generators = Inverters.none(STEPS)
    if meter["sun"].any():
        generators = replace(generators, meter=index, min_mw=zero, max_mw=row["sun"])
    return ProsumerStep(stores, generators, tuple(costs), row["base"], np.ones(1, bool))


def instance(kind, seed, terms=""):
    random = np.random.default_rng(seed)
    store, meter = random_store(kind, random), random_meter(random, terms)
    return random, store, meter, step_of(as_stores(store), meter)


def take(step, signal):
    power = np.empty_like(signal[0])
    step(*signal, power)
    return power


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("terms", TERMS)
def test_step_equals_cvxpy(kind, terms):
    for seed in range(8 if terms == TERMS[0] else 3):
        random, store, meter, step = instance(kind, seed, terms)
        signal = random_signal(random, meter)
        np.testing.assert_allclose(
            take(step, signal), reference(store, meter, *signal)[0], atol=2e-5
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("terms", TERMS)
def test_bound_is_valid_and_tight(kind, terms):
    random, store, meter, step = instance(kind, 11, terms)
    centre, price, rho = random_signal(random, meter)
    least = reference(store, meter, centre, price, 0 * rho)[1]
    assert step.bound(price, centre, rho[:, :1]) <= least + 1e-8
    assert step.bound(price, centre, 1e-7 * rho[:, :1]) == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("terms", ["curtailment", "curtailment and limits"])
def test_a_generator_without_a_store_equals_cvxpy(terms):
    random, store, meter, _ = instance("zero power", 0, terms)
    step, (centre, price, rho) = step_of(Stores.none(STEPS), meter), random_signal(random, meter)
    found = take(step, (centre[1:], price[1:], rho[1:]))
    np.testing.assert_allclose(found, reference(store, meter, centre, price, rho)[0][1:], atol=2e-5)
    least = reference(store, meter, centre, price, 0 * rho)[1]
    assert step.bound(price[1:], centre[1:], rho[1:, :1]) == pytest.approx(least, abs=1e-6)


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(
    st.sampled_from(KINDS),
    st.sampled_from(TERMS),
    st.integers(0, 10**6),
    st.sampled_from([1e-4, 1e-2, 1.0]),
)
def test_a_warm_step_equals_a_cold_one(kind, terms, seed, drift):
    random, store, meter, warm = instance(kind, seed, terms)
    (centre, price, rho), stores = random_signal(random, meter), as_stores(store)
    for _ in range(12):
        price = price + drift * random.normal(0, 1, price.shape)
        signal = (centre, price, rho)
        cold = take(step_of(stores, meter), signal)
        np.testing.assert_allclose(take(warm, signal), cold, atol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.sampled_from(KINDS), st.integers(0, 10**6))
def test_fixing_modes_ends_in_a_physical_schedule(kind, seed):
    random, store, meter, _ = instance(kind, seed)
    stores, signal = as_stores(store), random_signal(random, meter)
    for _ in range(STEPS):
        power = take(step_of(stores, meter), signal)
        if not modes.simultaneous(stores, power).any():
            break
        stores = modes.restrict(stores, modes.rounded_modes(stores, power))
    energy = store["start"]
    for t, p in enumerate(power[0]):
        gain = HOURS * p * (store["charge"] if p > 0 else store["discharge"])[t]
        energy = store["retention"] * energy + gain - store["drain"][t]
        assert store["empty"][t] - 1e-8 <= energy <= store["full"][t] + 1e-4
