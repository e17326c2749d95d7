"""The kernels on random trees of any size of node, against dense linear algebra and cvxpy."""

import numpy as np
import pytest

from hadmm_pp.model.costs import Quadratic, bills
from hadmm_pp.model.devices import Inverters, Meters, Stores
from hadmm_pp.model.linear import LinearGrid, Tree
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Problem, Stop
from hadmm_pp.solve.central.solver import Central
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.solver import Sharing
from hadmm_pp.solve.sweep.projection import Projection
from hadmm_pp.solve.sweep.solver import Sweep

NODES, ROWS, STEPS = 6, 14, 3
SIZES = [(1, 1), (2, 1), (5, 3), (6, 3)]  # voltages and phases


def random_grid(voltages, phases, random, meshed=False):
    flows, parent = 2 * phases, np.array([-1, 0, 1, 1, 0, 4])

    def near(rows, columns, diagonal):
        noise = random.normal(0, 0.1, (NODES, rows, columns, STEPS))
        return noise + diagonal * np.eye(rows, columns)[:, :, None]

    row_node = np.arange(ROWS) % NODES
    weights = random.normal(size=(ROWS, voltages + flows, STEPS, 2)) @ [1, 1j]
    weights[row_node == 0, :voltages] = 0
    branches = near(voltages, voltages, 1), near(voltages, flows, -0.3), near(flows, flows, 1)
    gain = random.uniform(0.9, 1.1, (NODES, flows, STEPS))
    tree = Tree(parent, *branches, gain, np.arange(ROWS), row_node, weights)
    offset, island = random.normal(0, 0.3, (ROWS, STEPS)) + 0j, np.zeros(NODES, np.int64)
    mesh = tree.equations() if meshed else None
    if meshed:
        tree = Tree(*(part[:0] for part in vars(tree).values()))
    return LinearGrid(tree, mesh, island, offset, abs(offset).max(axis=1) + 0.3)


def dense(grid):
    """`[row, step, input]`, by inverting the sparse equations."""
    ((_, part),) = grid.parts()
    whole = part.output @ np.linalg.solve(part.matrix.toarray(), part.inject.toarray())
    return np.einsum("rtit->rti", whole.reshape(ROWS, STEPS, -1, STEPS))


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize(("voltages", "phases"), SIZES)
def test_products_and_the_projection_equal_dense_algebra(voltages, phases, meshed):
    random = np.random.default_rng(0)
    grid = random_grid(voltages, phases, random, meshed)
    matrix, operator, power = (
        dense(grid),
        SensitivityOperator(grid),
        random.normal(size=grid.input_shape),
    )
    flat = power.reshape(-1, STEPS)
    np.testing.assert_allclose(operator.change(power), np.einsum("rti,it->rt", matrix, flat))
    row, step = np.nonzero(random.random((ROWS, STEPS)) < 0.7)
    target = random.normal(size=(len(row), 2)) @ [1, 1j]
    value = (target.conj() * operator.change(power)[row, step]).real.sum()
    assert (operator.prices(row, step, target) * power).sum() == pytest.approx(value)

    root = random.normal(size=(NODES, 2, phases, phases, STEPS))
    inverse_rho = np.ascontiguousarray(np.einsum("nkiat,nkjat->nkijt", root, root))
    projection, row_rho = Projection(operator, Communicator()), random.uniform(0.1, 30, len(row))
    scales = projection.row_scales(inverse_rho, row, step)
    projection.factor(inverse_rho, row_rho, 0.8)
    price, system, imbalance = (
        np.zeros_like(power),
        np.zeros((1, STEPS)),
        random.normal(size=(1, STEPS)),
    )
    change = projection.project(power, target, imbalance, price, system)

    active = np.tile(np.arange(2 * phases) < phases, NODES) * 1.0
    for t in range(STEPS):
        blocks, own = inverse_rho[..., t].reshape(-1, phases, phases), step == t
        inverse = np.einsum("ab,aij->aibj", np.eye(len(blocks)), blocks).reshape(len(flat), -1)
        rows = matrix[row[own], t]
        pulled = rows.conj().T * row_rho[own]
        hessian = (pulled @ rows).real + 0.8 * np.outer(active, active)
        gradient = (pulled @ target[own]).real - 0.8 * imbalance[0, t] * active
        best = np.linalg.solve(
            np.eye(len(flat)) + inverse @ hessian, flat[:, t] + inverse @ gradient
        )
        np.testing.assert_allclose(change[own], rows @ best, atol=1e-7)
        np.testing.assert_allclose(price[..., t].ravel(), hessian @ best - gradient, atol=1e-6)
        if not meshed:
            np.testing.assert_allclose(
                scales[own], ((rows @ inverse) * rows.conj()).real.sum(axis=1)
            )


def random_market(random):
    """Meters with devices on different phases: one store, two, one with PV, and PV alone."""
    base = random.normal(0, 0.5, (4, STEPS))
    meters, ones = Meters(np.array([2, 3, 5, 5]), np.zeros(4, np.int64), base), np.ones((4, STEPS))
    bounds = (-ones, ones, 0.95 * ones, ones / 0.95, -ones, ones)
    stores = Stores(np.array([0, 1, 1, 2]), np.array([0, 1, -1, 2]), *bounds)
    zero, sun, store = 0 * ones[:3], random.uniform(0, 0.5, (3, STEPS)), np.array([-1, -1, 0])
    low, high = np.vstack([zero[:2], -ones[:1]]), np.vstack([sun[:2], ones[:1]])
    limits = (low, high, zero - 0.2, zero + 0.3, -sun * (store < 0)[:, None], zero)
    rated = (np.full(3, 1.05), np.full(3, np.inf), zero)
    inverters = Inverters(np.array([2, 3, 0]), np.array([1, -1, 0]), store, *limits, *rated)
    sell = random.uniform(-0.3, 1, (1, STEPS))
    costs = (bills(sell + 1, sell), Quadratic("system", "island", 0.05, zero[:1]))
    return Market.of(meters, stores, inverters, costs, 1.0, 1, 5.0)


@pytest.mark.parametrize("method", [Sweep, Sharing])
@pytest.mark.parametrize(("voltages", "phases"), [(1, 1), (5, 3)])
def test_admm_equals_central(method, voltages, phases):
    random = np.random.default_rng(1)
    problem = Problem(random_market(random), random_grid(voltages, phases, random), 1e3)
    found, central = (
        solver().solve(problem, Stop(gap=1e-5, iterations=4000)) for solver in (method, Central)
    )
    assert found.converged or method is Sharing  # whose duals lag far behind on such a matrix
    assert central.gap < 1e-5 and abs(central.duals.limit).max() > 0.01
    costs = [problem.market.objective_eur(solution.dispatch) for solution in (found, central)]
    assert costs[0] == pytest.approx(costs[1], abs=2e-4)
