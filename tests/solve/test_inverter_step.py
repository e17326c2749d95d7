"""The inverter's step and bound against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from hadmm_pp.model.devices import Inverters
from hadmm_pp.solve.prox.inverter import InverterStep

STEPS = 40


def random_inverter(kind, ratio, random):
    row = np.ones((1, STEPS))
    if kind == "battery":
        base, low, high, side = 0 * row, -0.9 * row, 0.8 * row, random.integers(-1, 2, row.shape)
    else:
        base, side = -random.uniform(0, 1, row.shape) * random.integers(2, size=row.shape), -row
        low, high = 0 * row, -base * (kind != "reactive")
    rating = np.array([np.inf if kind == "curtailed" else 1.0])
    reactive = random.normal(0, 0.1, row.shape)
    index, price = np.array([0]), random.uniform(0, 0.3, 1)
    return Inverters(
        index, index, low, high, price, base, reactive, rating, np.array([ratio]), 1.0 * side
    )


def reference(inverter, centre, price, stiffness):
    change = cp.Variable((2, STEPS))
    p, q = inverter.base_mw[0] + change[0], inverter.base_mvar[0] + change[1]
    constraints = [change[0] >= inverter.min_mw[0], change[0] <= inverter.max_mw[0]]
    if np.isinf(inverter.rating_mva[0]):
        constraints.append(change[1] == 0)
    else:
        constraints.append(cp.norm(cp.vstack([p, q]), axis=0) <= inverter.rating_mva[0])
        if np.isfinite(inverter.q_ratio[0]):
            constraints.append(cp.multiply(inverter.side[0], p) >= 0)
            constraints.append(cp.abs(q) <= cp.multiply(inverter.q_ratio[0] * inverter.side[0], p))
    cost = cp.sum(cp.multiply(price, change) + cp.multiply(stiffness / 2, (change - centre) ** 2))
    problem = cp.Problem(cp.Minimize(cost + inverter.price[0] * cp.sum(change[0])), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return change.value, problem.value


@pytest.mark.parametrize("kind", ["curtailed", "reactive", "curtailed and reactive", "battery"])
@pytest.mark.parametrize("ratio", [np.inf, 0.48, 0.0])
@pytest.mark.parametrize("seed", range(2))
def test_step_and_bound_equal_cvxpy(kind, ratio, seed):
    random = np.random.default_rng(seed)
    inverter = random_inverter(kind, ratio, random)
    centre, price = random.normal(0, 0.7, (2, 2, STEPS))
    stiffness = np.tile(random.uniform(0.5, 3, STEPS), (2, 1))
    step, found = InverterStep(inverter), np.empty((2, STEPS))
    step(centre, price, stiffness, found)
    np.testing.assert_allclose(found, reference(inverter, centre, price, stiffness)[0], atol=1e-4)
    least = reference(inverter, centre, price, 0 * stiffness)[1]
    assert step.bound(price) == pytest.approx(least, abs=1e-6)
