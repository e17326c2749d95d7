"""Devices on leaves below their meter's node, and bounds that differ by step, in every method."""

from dataclasses import replace

import numpy as np
import pytest

from hadmm_pp.model.arrays import widened
from hadmm_pp.model.costs import bills
from hadmm_pp.model.devices import Dispatch, Inverters, Meters, Stores
from hadmm_pp.model.linear import TOLERANCE, LinearGrid, Tree
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Duals, Problem, Stop
from hadmm_pp.model.tariffs import DemandCharge
from hadmm_pp.solve.central.solver import Central
from hadmm_pp.solve.certificate import Certifier, Farkas
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.solver import Sharing
from hadmm_pp.solve.sweep.solver import Sweep

STEPS, METHODS = 4, [Sweep, Sharing, Central]
STOP = Stop(gap=1e-5, violation=1e-5, iterations=5000)
ONES = np.ones(STEPS)
# A MW between two phases is half a MW on each, with opposite reactive powers.
_PORTS = np.eye(3), np.roll(np.eye(3), 1, axis=0)
_HALF, _TURN = (_PORTS[0] + _PORTS[1]) / 2, (_PORTS[0] - _PORTS[1]) / (2 * np.sqrt(3))
DELTA = np.block([[_HALF, _TURN], [-_TURN, _HALF]])


def feeder(bound):
    """A root, two buses in a row, and a delta leaf below each. Rows are the buses' currents."""
    parent, unit = np.array([-1, 0, 1, 1, 2]), np.eye(6)
    transfer = np.array([unit, unit, unit, DELTA, DELTA])[..., None] * ONES
    weights = np.hstack([np.zeros((3, 1)), np.eye(3), 1j * np.eye(3)])
    tree = Tree(
        parent=parent,
        voltage_gain=np.ones((5, 1, 1, STEPS)),
        impedance=np.zeros((5, 1, 6, STEPS)),
        transfer=transfer,
        gain=np.ones((1, 6, STEPS)),
        rows=np.arange(6),
        row_node=np.repeat([1, 2], 3),
        row_weights=0.1 * np.tile(weights, (2, 1))[..., None] * ONES,
    )
    offset, bound = np.zeros((6, STEPS), complex), 0.1 * bound * np.ones((6, 1))
    return LinearGrid(tree, None, np.zeros(5, np.int64), offset, widened(bound, STEPS))


def batteries(meter, node, phase):
    ones = np.ones((len(meter), STEPS))
    bounds = -ones, ones, 0.95 * ones, ones / 0.95, -ones, ones
    return Stores(np.array(meter), np.array(node), np.array(phase), *bounds)


def two_homes(demand_charge):
    """One has a battery in wye and one in delta. The other has one in wye, and PV in delta."""
    base = np.array([[0.2, 1.5, 0.1, 0.9], [0.6, -0.8, -0.9, 1.2]])
    meters = Meters(np.array([1, 2]), np.zeros(2, np.int64), base)
    zero, sun = np.zeros((2, STEPS)), np.array([[0, 0.9, 1.0, 0], 0 * ONES])
    inverters = Inverters(
        meter=np.array([1, 0]),
        node=np.array([4, 3]),
        phase=np.array([2, 0]),
        store=np.array([-1, 1]),
        min_mw=np.array([0 * ONES, -ONES]),
        max_mw=np.array([sun[0], ONES]),
        min_mvar=zero - 0.1,
        max_mvar=zero + 0.1,
        base_mw=-sun,
        base_mvar=zero,
        rating_mva=np.full(2, 1.05),
        q_ratio=np.full(2, np.inf),
        side=zero,
    )
    sell = np.array([[0.1, 0.5, -0.4, 1.0]])
    costs = [bills(sell + 0.3, sell)]
    if demand_charge:
        costs.append(DemandCharge("demand", "meter", np.full((2, 1), 0.8), np.zeros((2, 1))))
    stores = batteries([0, 0, 1], [1, 3, 2], [0, 0, 1])
    return Market.of(meters, stores, inverters, tuple(costs), 1.0, 1, 5.0)


def one_battery(node, price):
    meters = Meters(np.array([1]), np.zeros(1, np.int64), np.zeros((1, STEPS)))
    devices, price = (batteries([0], [node], [0]), Inverters.none(STEPS)), np.array([price])
    return Market.of(meters, *devices, (bills(price, price),), 1.0, 1, 1.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("node", "per_phase"), [(1, 1.0), (3, 1 / np.sqrt(3))])
def test_a_battery_fills_each_steps_bound_through_its_port(method, node, per_phase):
    bound = np.array([0.1, 0.2, 0.3, 0.15])
    problem = Problem(one_battery(node, [-1.0, -1.0, 1.0, 1.0]), feeder(bound), 1e3)
    solution = method().solve(problem, STOP)
    assert solution.converged
    expected = bound * [1, 1, -1, -1] / per_phase
    assert solution.dispatch.store_mw[0] == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("demand_charge", [False, True])
@pytest.mark.parametrize("bound", [0.5, np.array([0.3, np.inf, 0.6, 0.4])], ids=["steady", "steps"])
def test_meters_with_devices_on_several_nodes_get_the_optimum(demand_charge, bound):
    problem = Problem(two_homes(demand_charge), feeder(bound), 1e3)
    market, certifier, random = problem.market, Certifier(problem), np.random.default_rng(0)
    central = Central().solve(problem, STOP)
    optimum = market.objective_eur(central.dispatch)
    assert abs(central.gap) < 1e-5 and abs(central.duals.limit).max() > 0.1
    for method in (Sweep, Sharing):
        solution = method().solve(problem, STOP)
        assert solution.converged
        assert market.objective_eur(solution.dispatch) == pytest.approx(optimum, abs=2e-4)
        quantities = certifier.sensitivity.quantities(problem.node_power(solution.dispatch))
        assert (abs(quantities) <= problem.grid.bound + 1e-5).all()
        for iterations in (1, 5, 20, 60):  # the bound holds long before convergence
            early = method().solve(problem, replace(STOP, iterations=iterations))
            assert certifier.bound_eur(early.duals, early.dispatch) <= optimum + 1e-6
    for _ in range(20):
        meter = tuple(price + random.normal(0, 0.03, price.shape) for price in central.duals.meter)
        duals = replace(central.duals, meter=meter)
        assert certifier.bound_eur(duals, central.dispatch) <= optimum + 1e-6


def overloaded(current, bound):
    """A meter's two batteries must bring the current of phase b within the bound."""
    grid, market = feeder(bound), one_battery(1, ONES)
    offset = grid.offset.copy()
    offset[1, 2] = 0.1 * current
    market = replace(market, stores=batteries([0, 0], [1, 3], [2, 0]))
    return Problem(market, replace(grid, offset=offset), 1e3)


@pytest.mark.parametrize("method", [Sweep, Sharing])
def test_the_proof_counts_what_a_battery_in_delta_can_do(method):
    """Only the battery between a and b reaches phase b: by 1 / 2 MW and 1 / sqrt(12) Mvar."""
    least, stop = np.hypot(2 - 1 / 2, 1 / np.sqrt(12)), replace(STOP, proof_from=0)
    roomy = method().solve(overloaded(2.0, np.array([1, 1, least + 0.01, 1])), stop)
    assert roomy.converged and not roomy.infeasible

    problem = overloaded(2.0, np.array([2, 2, least - 0.1, 2]))
    tight = method().solve(problem, stop)
    proven = Farkas(problem).least_violation(tight.duals, tight.dispatch)
    assert tight.infeasible and TOLERANCE < proven <= 0.1 * 0.1 + 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_may_be_lifted_between_two_solves(method):
    solver, market = method(), one_battery(3, [-1.0, 0.5, 1.0, 0.9])
    assert solver.solve(Problem(market, feeder(0.1), 1e3), STOP).converged
    lifted = solver.solve(Problem(market, feeder(np.array([np.inf, 0.1, 0.1, 0.1])), 1e3), STOP)
    assert lifted.converged and lifted.dispatch.store_mw[0, 0] == pytest.approx(1, abs=1e-4)


def test_an_unknown_bound_is_never_kept():
    problem = Problem(one_battery(3, ONES), feeder(np.array([1, np.nan, 1, 1])), 1e3)
    idle = Dispatch.of_stores(np.zeros((1, STEPS)), problem.market.inverters)
    operator = SensitivityOperator(problem.grid)
    assert np.isnan(operator.worst(operator.state(problem.node_power(idle)))).all()
    assert np.isnan(Certifier(problem).evaluate(idle, Duals.zero(problem.market), STOP).worst)
