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
    reactive = random.normal(0, 0.1, row.shape)
    index, (least, most) = np.array([0]), np.sort(random.normal(0, 0.4, (2, 1, STEPS)), axis=0)
    free = random.random(row.shape) < 0.3
    if np.isfinite(ratio) or kind == "reactive":  # where the bounds leave no room for a minimum
        least, most = -abs(least), abs(most)
    least, most = (
        np.where(free, s * np.inf, np.clip(q, -0.9, 0.9) - reactive)
        for s, q in ((-1, least), (1, most))
    )
    limits = (low, high, least, most, base, reactive, np.ones(1), np.array([ratio]), 1.0 * side)
    return Inverters(index, index, index, index, *limits)


def reference(inverter, centre, price, rho):
    change = cp.Variable((2, STEPS))
    p, q = inverter.base_mw[0] + change[0], inverter.base_mvar[0] + change[1]
    constraints = [change[0] >= inverter.min_mw[0], change[0] <= inverter.max_mw[0]]
    least, most = (np.clip(q[0], -9, 9) for q in (inverter.min_mvar, inverter.max_mvar))
    constraints += [change[1] >= least, change[1] <= most]
    constraints.append(cp.norm(cp.vstack([p, q]), axis=0) <= inverter.rating_mva[0])
    if np.isfinite(inverter.q_ratio[0]):
        side = inverter.side[0]
        constraints.append(cp.multiply(side, p) >= 0)
        constraints.append(
            cp.abs(q) <= cp.multiply(inverter.q_ratio[0] * side, p) + 9 * (side == 0)
        )
    cost = cp.sum(cp.multiply(price, change) + cp.multiply(rho / 2, (change - centre) ** 2))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return change.value, problem.value


@pytest.mark.parametrize("kind", ["reactive", "curtailed and reactive", "battery"])
@pytest.mark.parametrize("ratio", [np.inf, 0.48, 0.0])
@pytest.mark.parametrize("seed", range(2))
def test_step_and_bound_equal_cvxpy(kind, ratio, seed):
    random = np.random.default_rng(seed)
    inverter = random_inverter(kind, ratio, random)
    centre, price = random.normal(0, 0.7, (2, 2, STEPS))
    rho = np.tile(random.uniform(0.5, 3, STEPS), (2, 1))
    step, found = InverterStep(inverter), np.empty((2, STEPS))
    step(centre, price, rho, found)
    np.testing.assert_allclose(found, reference(inverter, centre, price, rho)[0], atol=1e-4)
    least = reference(inverter, centre, price, 0 * rho)[1]
    assert step.bound(price) == pytest.approx(least, abs=1e-6)
