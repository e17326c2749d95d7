"""Hand-built trees, against closed forms and against one cvxpy problem written out here."""

import cvxpy as cp
import numpy as np
import pytest

from hadmm_pp import InputError, paper
from hadmm_pp.model.notes import collect

STEPS = 8
BATTERY = {"power": 2.0, "capacity": 4.0, "buy": 0.2, "sell": 0.05, "hours": 1.0, "efficiency": 0.9}


class Wish:
    """Wants one profile, at a quadratic cost. It has nothing but a proximal step."""

    def __init__(self, wish):
        self.wish = np.asarray(wish, float)

    def prox(self, centre, stiffness):
        return (self.wish + stiffness * centre) / (1 + stiffness)


def battery_model(base):
    """Net power, its bill and its constraints, with charging and discharging as two variables."""
    net, (charge, discharge) = cp.Variable(STEPS), cp.Variable((2, STEPS), nonneg=True)
    energy = 2 + cp.cumsum(0.9 * charge - discharge / 0.9)
    rules = [net == base + charge - discharge, charge + discharge <= 2]
    rules += [energy >= 0, energy <= 4, energy[-1] >= 2]
    return net, cp.sum(cp.maximum(0.2 * net, 0.05 * net)), rules


def street(make, bases):
    """Three levels of aggregators, the lowest with a limit on power and one on voltage."""
    tree = paper.WeightedTree(STEPS)
    low = tree.add_aggregator(tree.add_aggregator(tree.root))
    homes = [tree.add_prosumer(low if k else tree.root, make(b)) for k, b in enumerate(bases)]
    tree.add_limit(low, high=4.4)
    tree.add_limit(low, low=-0.0062, weights={homes[1]: -0.001, homes[2]: -0.002})
    return tree, homes


@pytest.fixture(scope="module")
def reference():
    bases = np.array(
        [[5, 5, 0, 0, -1, -1, 4, 4], [0, 0, 1, 1, 4, 3, 1, 1], [0, 1, 1, 2, 3, 3, 0, 1]], float
    )
    nets, bills, rules = zip(*map(battery_model, bases), strict=True)
    limits = [nets[1] + nets[2] <= 4.4, nets[1] + 2 * nets[2] <= 6.2]
    cost = sum(bills) + 0.1 * cp.sum_squares(sum(nets) - 1)
    problem = cp.Problem(cp.Minimize(cost), sum(rules, limits))
    problem.solve(cp.CLARABEL)
    assert max(limit.dual_value.max() for limit in limits) > 1e-2
    return bases, problem.value, sum(nets).value


@pytest.mark.parametrize("in_cvxpy", [False, True])
def test_matches_the_central_optimum(reference, in_cvxpy):
    bases, optimum, total = reference
    if in_cvxpy:
        tree, homes = street(lambda base: paper.CvxpyProsumer(*battery_model(base)), bases)
        power = cp.Variable(STEPS)
        objective = paper.CvxpyProsumer(power, 0.1 * cp.sum_squares(power - 1))
    else:
        tree, homes = street(lambda base: paper.Household(base, **BATTERY), bases)
        objective = paper.Tracking(0.1, target=1.0)
    solution = paper.solve(tree, objective, tolerance=1e-5)
    assert solution.converged
    assert solution.objective == pytest.approx(optimum, rel=1e-5)
    first, second, third = (solution.power[home] for home in homes)
    assert first + second + third == pytest.approx(total, abs=1e-3)
    assert (second + third).max() <= 4.4 + 1e-5
    assert (second + 2 * third).max() <= 6.2 + 1.5e-5


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_any_proximal_step_is_a_prosumer(unit):
    """The optimum is the projection of the wishes onto a slab, and its price is known."""
    tree, weights = paper.WeightedTree(3), np.array([0.01, -0.02, 0.03])
    wishes = unit * np.array([[5.0, 0, -4], [-1, 0, 2], [2, 0.1, -3]])
    homes = [tree.add_prosumer(tree.root, Wish(wish)) for wish in wishes]
    apart = tree.add_prosumer(tree.add_aggregator(tree.root), Wish(wishes[0]))
    limit = tree.add_limit(
        tree.root, -0.05 * unit, 0.05 * unit, dict(zip(homes, weights, strict=True))
    )
    solution = paper.solve(tree, tolerance=1e-8 * unit)
    kept = np.clip(weights @ wishes, -0.05 * unit, 0.05 * unit)
    price = (weights @ wishes - kept) / (weights @ weights)
    assert solution.converged
    assert solution.objective is None
    assert solution.sums[limit] == pytest.approx(kept)
    assert solution.prices[limit] == pytest.approx(price, abs=1e-5 * unit)
    found = np.array([solution.power[home] for home in homes])
    assert found == pytest.approx(wishes - np.outer(weights, price), abs=1e-6 * unit)
    assert solution.power[apart] == pytest.approx(wishes[0], abs=1e-6 * unit)


def test_the_first_iterations_are_the_textbook_sharing_updates():
    """Boyd et al. (2011), section 7.3, with a penalty of 1, before any rho has adapted."""
    wishes = np.random.default_rng(0).normal(2, 1, (4, 3))
    tree = paper.WeightedTree(3)
    homes = [tree.add_prosumer(tree.root, Wish(wish)) for wish in wishes]
    x, mean, z, u = np.zeros((4, 3)), *np.zeros((3, 3))
    for _ in range(6):
        x = (wishes + x - mean + z - u) / 2
        mean = x.mean(axis=0)
        z = (u + mean) / (1 + 2 * 0.3 * 4)  # minimises 0.3 |4 z|² + 4 / 2 |z - u - mean|²
        u = u + mean - z
    solution = paper.solve(tree, paper.Tracking(0.3), max_iterations=6)
    assert np.array([solution.power[home] for home in homes]) == pytest.approx(x)


def test_a_small_primal_residual_alone_does_not_stop_it():
    tree = paper.WeightedTree(2)
    home = tree.add_prosumer(tree.root, Wish([3, -3]))
    solution = paper.solve(tree)
    assert solution.primal_residual[0] == 0
    assert solution.power[home] == pytest.approx([3, -3], abs=1e-3)


def test_limits_that_cannot_be_kept_do_not_converge():
    tree = paper.WeightedTree(STEPS)
    tree.add_prosumer(tree.root, paper.Household(np.full(STEPS, 3.0), **BATTERY))
    tree.add_limit(tree.root, high=2.0)
    solution = paper.solve(tree, max_iterations=500)
    assert not solution.converged
    assert solution.primal_residual[-1] == pytest.approx(
        1, abs=1e-12
    )  # the mean load less the limit


def test_wasted_energy_is_noted():
    tree = paper.WeightedTree(STEPS)
    tree.add_prosumer(tree.root, paper.Household(np.full(STEPS, -3.0), **BATTERY))
    with collect(quiet=True) as notes:
        paper.solve(tree, paper.Tracking())
    assert any("charge and discharge" in text for text in notes)


def test_a_model_with_a_cone_takes_its_step():
    power = cp.Variable(2)
    with collect(quiet=True) as notes:
        ball = paper.CvxpyProsumer(power, 0, [cp.norm(power) <= 1])
    assert ball.prox(np.array([3.0, 4.0]), np.ones(2)) == pytest.approx([0.6, 0.8], abs=1e-4)
    assert "Clarabel" in notes[0]


def test_a_quadratic_model_is_solved_by_osqp_from_its_last_step(monkeypatch):
    solves, solve = [], cp.Problem.solve

    def spy(problem, **options):
        solve(problem, **options)
        solves.append((problem.solver_stats.solver_name, problem.solver_stats.num_iters))

    monkeypatch.setattr(cp.Problem, "solve", spy)
    base = np.linspace(-2, 3, STEPS)
    model, step = paper.CvxpyProsumer(*battery_model(base)), (np.ones(STEPS), np.ones(STEPS))
    for _ in range(2):
        exact = paper.Household(base, **BATTERY).prox(*step)
        assert model.prox(*step) == pytest.approx(exact, abs=1e-6)
    (first, cold), (second, warm) = solves
    assert first == second == "OSQP"
    assert warm < cold


def logged(count):
    tree, log = paper.WeightedTree(3), paper.MessageLog()
    feeder = tree.add_aggregator(tree.root)
    homes = [tree.add_prosumer(feeder, Wish([k, 1, 2])) for k in range(count)]
    tree.add_limit(tree.root, high=1.0)
    tree.add_limit(feeder, high=0.5)
    solution = paper.solve(tree, paper.Tracking(0.01), log=log)
    return log, sum(solution.power[home] for home in homes)


def test_messages_are_sums_whose_size_ignores_the_number_of_prosumers():
    sizes = []
    for count in (1, 4, 40):
        log, total = logged(count)
        last = [message for message in log if message.direction == "up" and message.name == "sums"]
        assert last[-1].values == pytest.approx(np.array([total, total]))
        sizes.append({(m.aggregator, m.direction, m.name, m.size) for m in log})
        assert log.table()["count"].sum() == len(log)
    assert sizes[0] == sizes[1] == sizes[2]


def solve_with(prosumer):
    tree = paper.WeightedTree(2)
    tree.add_prosumer(tree.root, prosumer)
    return paper.solve(tree)


def empty_limit(tree, _):
    tree.add_limit(tree.add_aggregator(tree.root), high=1)
    paper.solve(tree)


X = cp.Variable(2)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda t, h: paper.WeightedTree(0), "steps is 0"),
        (lambda t, h: t.add_prosumer(t.root, object()), "needs a method prox"),
        (lambda t, h: t.add_aggregator(h), "is a prosumer"),
        (lambda t, h: t.add_limit(t.root, 2, 1), "no power is between"),
        (lambda t, h: t.add_limit(t.root, high=[1, np.nan]), "high at .* nan at step 1"),
        (lambda t, h: t.add_limit(t.root, high=[1, 2, 3]), "each of the 2 steps"),
        (lambda t, h: t.add_limit(t.root, weights={h: np.nan}), "not finite"),
        (lambda t, h: t.add_limit(t.root, weights=[1.0]), "must map"),
        (lambda t, h: t.add_limit(t.add_aggregator(t.root), weights={h: 1}), "no prosumer below"),
        (empty_limit, "no prosumer with a weight"),
        (lambda t, h: paper.solve(t, tolerance=np.nan), "tolerance is nan"),
        (lambda t, h: paper.solve(t, log=[]), "MessageLog"),
        (lambda t, h: paper.solve(t, paper.Tracking(target=[1, 2, 3])), "target has 3 steps"),
        (lambda t, h: paper.solve(paper.WeightedTree(2)), "no prosumer"),
        (lambda t, h: solve_with(Wish([1, np.nan])), r"step of \(1, 1\) is nan"),
        (lambda t, h: solve_with(paper.Household([1, 2, 3], **BATTERY)), "has 3 steps"),
        (lambda t, h: paper.Household([1], **BATTERY | {"sell": 1}), "sell is above buy"),
        (lambda t, h: paper.Household([1], **BATTERY, soc=50), "soc is 50"),
        (lambda t, h: paper.CvxpyProsumer(X, -cp.sum_squares(X)), "convex"),
        (lambda t, h: paper.CvxpyProsumer(X, X), "does not accept"),
        (lambda t, h: solve_with(paper.CvxpyProsumer(X, 0, [X >= 1, X <= 0])), "infeasible"),
    ],
)
def test_bad_input_names_its_cause(action, message):
    tree = paper.WeightedTree(2)
    home = tree.add_prosumer(tree.root, Wish([1, 2]))
    with pytest.raises(InputError, match=message):
        action(tree, home)
