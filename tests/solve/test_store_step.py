"""The store's step against cvxpy models written from the physics, not from the solver's arrays."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hadmm_pp.model.devices import Stores
from hadmm_pp.solve import modes
from hadmm_pp.solve.prox.store import StoreStep

STEPS, HOURS = 24, 0.5
KINDS = ("battery", "full", "empty", "zero power", "zero capacity", "lossless", "ev", "heat pump")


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


def reference(store, base, buy, sell, centre, price, stiffness):
    """A step is a mix of charging and discharging whose shares of time add up to at most 1."""
    charging, discharging, energy = cp.Variable(STEPS), cp.Variable(STEPS), cp.Variable(STEPS)
    power = cp.multiply(store["high"], charging) + cp.multiply(store["low"], discharging)
    gain = cp.multiply(store["high"] * store["charge"], charging)
    gain += cp.multiply(store["low"] * store["discharge"], discharging)
    before = cp.hstack([store["start"], energy[:-1]])
    constraints = [charging >= 0, discharging >= 0, charging + discharging <= 1]
    constraints += [energy == store["retention"] * before + HOURS * gain - store["drain"]]
    constraints += [energy >= store["empty"], energy <= store["full"]]
    bill = cp.sum(cp.maximum(cp.multiply(buy, base + power), cp.multiply(sell, base + power)))
    cost = bill + price @ power + stiffness / 2 @ cp.square(power - centre)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return power.value, problem.value


def random_signal(random):
    """Prices on either side of zero, so that simultaneous energy sometimes pays."""
    price = random.normal(random.choice([-2, 0, 1]), 1, STEPS)
    return random.normal(0, 1, STEPS), price, 10 ** random.uniform(-1, 1, STEPS)


def instance(kind, seed):
    random = np.random.default_rng(seed)
    store, sell = random_store(kind, random), random.uniform(0, 1, STEPS)
    tariff = (random.normal(0, 1, STEPS), sell + random.uniform(0, 2, STEPS), sell)
    step = StoreStep(as_stores(store), np.array([0]), tariff[0][None], *tariff[1:])
    return random, store, tariff, step


def take(step, signal):
    power = np.empty((1, STEPS))
    step(*(np.ascontiguousarray(part[None]) for part in signal), power)
    return power[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_step_equals_cvxpy(kind, seed):
    random, store, tariff, step = instance(kind, seed)
    signal = random_signal(random)
    np.testing.assert_allclose(take(step, signal), reference(store, *tariff, *signal)[0], atol=2e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_bound_is_valid_and_tight(kind):
    random, store, tariff, step = instance(kind, 11)
    centre, price, stiffness = random_signal(random)
    least = reference(store, *tariff, centre, price, 0 * stiffness)[1]
    take(step, (centre, price, stiffness))
    assert step.bound(price[None])[0] <= least + 1e-8
    take(step, (centre, price, 1e-7 * stiffness))
    assert step.bound(price[None])[0] == pytest.approx(least, abs=1e-5)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.sampled_from(KINDS), st.integers(0, 10**6), st.sampled_from([1e-4, 1e-2, 1.0]))
def test_a_warm_step_equals_a_cold_one(kind, seed, drift):
    random, _, _, warm = instance(kind, seed)
    centre, price, stiffness = random_signal(random)
    for _ in range(25):
        price = price + drift * random.normal(0, 1, STEPS)
        signal = (centre, price, stiffness)
        np.testing.assert_allclose(
            take(warm, signal), take(instance(kind, seed)[3], signal), atol=1e-9
        )


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.sampled_from(KINDS), st.integers(0, 10**6))
def test_fixing_directions_ends_in_a_physical_schedule(kind, seed):
    random, store, tariff, _ = instance(kind, seed)
    stores, signal = as_stores(store), random_signal(random)
    for _ in range(STEPS):
        power = take(StoreStep(stores, np.array([0]), tariff[0][None], *tariff[1:]), signal)
        if not (simultaneous := modes.simultaneous(stores, power[None])).any():
            break
        stores = modes.fix_modes(stores, power[None], simultaneous)
    energy = store["start"]
    for t, p in enumerate(power):
        gain = HOURS * p * (store["charge"] if p > 0 else store["discharge"])[t]
        energy = store["retention"] * energy + gain - store["drain"][t]
        assert store["empty"][t] - 1e-8 <= energy <= store["full"][t] + 1e-4
