"""The kernels on random trees of any size of node, against dense linear algebra and cvxpy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from hadmm_pp.model.arrays import widened
from hadmm_pp.model.costs import Quadratic, bills
from hadmm_pp.model.devices import Inverters, Meters, Stores
from hadmm_pp.model.linear import LinearGrid, Losses, Mesh, Tree, by_step
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Problem, Stop
from hadmm_pp.solve.central.solver import Central
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.solver import Sharing
from hadmm_pp.solve.sweep.projection import Projection
from hadmm_pp.solve.sweep.solver import Sweep

NODES, ROWS, STEPS = 6, 14, 3
ROW_FIELDS = ("rows", "row_node", "row_weights")
LONG = 10  # steps, more than a cache line
SIZES = [(1, 1), (2, 1), (5, 3), (6, 3)]  # voltages and phases


def random_grid(voltages, phases, random, meshed=False, steps=STEPS):
    flows, parent = 2 * phases, np.array([-1, -1 if meshed else 0, 1, 1, 0, 4])

    def near(rows, columns, diagonal):
        noise = random.normal(0, 0.1, (NODES, rows, columns, steps))
        return noise + diagonal * np.eye(rows, columns)[:, :, None]

    row_node = 2 + np.arange(ROWS) % 4 if meshed else np.arange(ROWS) % NODES
    weights = random.normal(size=(ROWS, voltages + flows, steps, 2)) @ [1, 1j]
    weights[row_node == 0, :voltages] = 0
    branches = near(voltages, voltages, 1), near(voltages, flows, -0.3), near(flows, flows, 1)
    gain = random.uniform(0.9, 1.1, (NODES, flows, steps))
    tree = Tree(parent, *branches, gain, np.arange(ROWS), row_node, weights)
    offset, island = random.normal(0, 0.3, (ROWS, steps)) + 0j, np.zeros(NODES, np.int64)
    mesh = None
    if meshed:  # it joins the two roots, and gives the last three rows

        def matrix(rows, columns, diagonal=0.0):
            i, j = np.indices((rows, columns)).reshape(2, -1)
            values = random.normal(0, 0.2, (len(i), steps)) + diagonal * (i == j)[:, None]
            return by_step([(i, j, values)], (rows, columns), steps)

        tree = replace(tree, **{name: getattr(tree, name)[:-3] for name in ROW_FIELDS})
        equations = (
            matrix(5, 5, 1.0).tocsc(),
            matrix(5, 2 * flows),
            matrix(3, 5) + 1j * matrix(3, 5),
        )
        own = np.arange(ROWS - 3, ROWS), np.arange(2)
        mesh = Mesh(*equations, *own, matrix(2 * voltages, 5), matrix(1, 5))
    bound = widened(abs(offset).max(axis=1, keepdims=True) + 0.3, steps)
    return LinearGrid(tree, mesh, island, offset, bound)


def dense(grid, output):
    """`[row, step, input]`, by inverting the sparse equations."""
    equations = grid.equations()
    whole = output @ np.linalg.solve(equations.matrix.toarray(), equations.inject.toarray())
    return np.einsum("rtit->rti", whole.reshape(-1, LONG, whole.shape[1] // LONG, LONG))


def with_losses(grid, random):
    """The grid with random losses, and the matrix whose rows are squared in them."""
    resistance = random.uniform(0, 1, (NODES, LONG)) * (grid.tree.parent >= 0)[:, None]
    in_mesh = grid.mesh.output.real if grid.mesh else sparse.csr_array((0, 0))
    losses = Losses(0.0, random.normal(size=grid.input_shape), resistance, in_mesh)
    root = sparse.diags_array(np.sqrt(resistance).repeat(grid.tree.flows, axis=0).ravel())
    squared = sparse.block_diag([root @ grid.flows_of(np.arange(NODES)), in_mesh])
    return replace(grid, losses=losses), dense(grid, squared)


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize(
    ("share", "loss_price"), [(0.7, 0), (0.05, 0), (0.05, 0.6), (0, 0.6), (0, 0)]
)
@pytest.mark.parametrize(("voltages", "phases"), SIZES)
def test_products_and_the_projection_equal_dense_algebra(
    voltages, phases, share, loss_price, meshed
):
    """With a small share of the rows, most nodes are laterals and most steps have no limit."""
    random = np.random.default_rng(0)
    grid = random_grid(voltages, phases, random, meshed, LONG)
    lossy, squared = with_losses(grid, random)
    operator = SensitivityOperator(lossy if loss_price else grid)
    matrix, power = dense(grid, grid.equations().output), random.normal(size=grid.input_shape)
    flat = power.reshape(-1, LONG)
    np.testing.assert_allclose(operator.change(power), np.einsum("rti,it->rt", matrix, flat))
    worst = grid.violation(operator.quantities(power)).max(axis=1)
    np.testing.assert_allclose(operator.worst(operator.state(power)), worst)
    chosen = random.random((ROWS, LONG)) < share
    if share < 0.5:
        chosen[np.flatnonzero(np.isin(grid.tree.row_node, [3, 4, 5]))] = chosen[:, 8:] = False
        chosen[[0, 2], 1] = share > 0
    row, step = np.nonzero(chosen)
    target = random.normal(size=(len(row), 2)) @ [1, 1j]
    value = (target.conj() * operator.change(power)[row, step]).real.sum()
    assert (operator.prices(row, step, target) * power).sum() == pytest.approx(value)

    root = random.normal(size=(NODES, 2, phases, phases, LONG))
    inverse_rho = np.ascontiguousarray(np.einsum("nkiat,nkjat->nkijt", root, root))
    projection = Projection(operator, Communicator(), loss_price)
    scales, row_rho = (
        projection.row_scales(inverse_rho, row, step),
        random.uniform(0.1, 30, len(row)),
    )
    projection.factor(row_rho, 0.8)
    price, system, imbalance = power.copy(), np.zeros((1, LONG)), random.normal(size=(1, LONG))
    change = projection.project(price, target, imbalance, system)

    active = np.tile(np.arange(2 * phases) < phases, NODES) * 1.0
    for t in range(LONG):
        blocks, own = inverse_rho[..., t].reshape(-1, phases, phases), step == t
        inverse = np.einsum("ab,aij->aibj", np.eye(len(blocks)), blocks).reshape(len(flat), -1)
        rows = matrix[row[own], t]
        pulled = rows.conj().T * row_rho[own]
        hessian = (pulled @ rows).real + 0.8 * np.outer(active, active)
        hessian += 2 * loss_price * squared[:, t].T @ squared[:, t]
        gradient = (pulled @ target[own]).real - 0.8 * imbalance[0, t] * active
        gradient -= loss_price * lossy.losses.gradient[..., t].ravel()
        best = np.linalg.solve(
            np.eye(len(flat)) + inverse @ hessian, flat[:, t] + inverse @ gradient
        )
        np.testing.assert_allclose(change[own], rows @ best, atol=1e-7)
        np.testing.assert_allclose(price[..., t].ravel(), hessian @ best - gradient, atol=1e-6)
        assert system[0, t] == pytest.approx(0.8 * (imbalance[0, t] + active @ best), abs=1e-6)
        if not (meshed or loss_price):
            np.testing.assert_allclose(
                scales[own], ((rows @ inverse) * rows.conj()).real.sum(axis=1)
            )


def random_market(random):
    """Meters with devices on different phases: one store, two, one with PV, and PV alone."""
    base = random.normal(0, 0.5, (4, STEPS))
    meters, ones = Meters(np.array([2, 3, 5, 5]), np.zeros(4, np.int64), base), np.ones((4, STEPS))
    bounds = (-ones, ones, 0.95 * ones, ones / 0.95, -ones, ones)
    meter = np.array([0, 1, 1, 2])
    stores = Stores(meter, meters.node[meter], np.array([0, 1, -1, 2]), *bounds)
    zero, sun, store = 0 * ones[:3], random.uniform(0, 0.5, (3, STEPS)), np.array([-1, -1, 0])
    low, high = np.vstack([zero[:2], -ones[:1]]), np.vstack([sun[:2], ones[:1]])
    limits = (low, high, zero - 0.2, zero + 0.3, -sun * (store < 0)[:, None], zero)
    rated = (np.full(3, 1.05), np.full(3, np.inf), zero)
    meter = np.array([2, 3, 0])
    inverters = Inverters(meter, meters.node[meter], np.array([1, -1, 0]), store, *limits, *rated)
    sell = random.uniform(-0.3, 1, (1, STEPS))
    costs = (bills(sell + 1, sell), Quadratic("system", "island", 0.05, zero[:1]))
    return Market.of(meters, stores, inverters, costs, 1.0, 1, 5.0)


@pytest.mark.parametrize("method", [Sweep, Sharing])
@pytest.mark.parametrize(("voltages", "phases"), [(1, 1), (5, 3)])
def test_admm_equals_central(method, voltages, phases):
    random = np.random.default_rng(1)
    problem = Problem(random_market(random), random_grid(voltages, phases, random), 1e3)
    found, central = (
        solver().solve(problem, Stop(gap=1e-5, iterations=30000)) for solver in (method, Central)
    )
    assert found.converged and found.gap <= 1e-5
    assert central.gap < 1e-5 and abs(central.duals.limit).max() > 0.01
    costs = [problem.market.objective_eur(solution.dispatch) for solution in (found, central)]
    assert costs[0] == pytest.approx(costs[1], abs=2e-4)


def test_the_duals_of_a_solution_give_its_best_bound_and_none_is_above_the_optimum():
    random = np.random.default_rng(1)
    problem = Problem(random_market(random), random_grid(1, 1, random), 1e3)
    seen, certifier, solver = [], Certifier(problem), Sweep()
    stop = Stop(gap=1e-5, trace=lambda _, iteration: seen.append(iteration))
    found, central = solver.solve(problem, stop), Central().solve(problem, Stop(gap=1e-6))
    checked = [seen[check.iteration - 1] for check in found.history if np.isfinite(check.gap)]
    bounds = [certifier.bound_eur(each.duals, each.dispatch) for each in checked]
    assert certifier.bound_eur(found.duals, found.dispatch) == pytest.approx(max(bounds), abs=1e-7)
    assert max(bounds) <= problem.market.objective_eur(central.dispatch) + 1e-6


def test_a_rough_solution_comes_sooner_and_costs_what_the_optimum_does():
    random = np.random.default_rng(1)
    problem = Problem(random_market(random), random_grid(5, 3, random), 1e3)
    rough, exact = (Sweep().solve(problem, Stop(gap=1e-3, rough=way)) for way in (True, False))
    assert rough.converged and rough.iterations < exact.iterations
    central = Central().solve(problem, Stop())
    costs = [problem.market.objective_eur(each.dispatch) for each in (rough, central)]
    assert costs[0] == pytest.approx(costs[1], abs=2e-3 * problem.market.turnover_eur)
