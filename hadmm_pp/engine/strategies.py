"""Simpler ways to run the devices: each prosumer for itself, and one linear solve."""

from dataclasses import replace

from hadmm_pp.circuit.linear import linearize
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.engine.physical import in_modes, is_physical, physical, rounded
from hadmm_pp.model import tuning
from hadmm_pp.model.devices import Dispatch, Meters
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Problem, Solver, Stop
from hadmm_pp.model.settings import Settings
from hadmm_pp.solve.sweep.solver import Sweep

_MOST_FIXINGS = 10
# The gap is a share of all bills together, and each single bill should be right too.
_ALONE = Stop(gap=1e-6, iterations=2000)


def _solved(name: str, market: Market, grid: LinearGrid, solver: Solver, stop: Stop) -> Dispatch:
    """The optimum on one linear grid, with modes fixed where the relaxation needs it."""
    modes, penalty = 0 * market.stores.min_mw, tuning.FIRST_PENALTY * market.hourly_turnover_eur
    convex = market.convex().penalised()
    for _ in range(_MOST_FIXINGS):
        fixed = in_modes(convex, modes)
        solution = solver.solve(Problem(fixed, grid, penalty), stop)
        if is_physical(fixed, solution.dispatch):
            break
        modes = rounded(market, modes, solution.dispatch)
    if not solution.converged:
        note(
            "strategy_not_converged",
            f"the solve for {name} did not converge, so its cost may be too high by up to "
            f"{solution.gap:.1e} of the turnover",
        )
    return physical(market, solution.dispatch)


def selfish(market: Market) -> Dispatch:
    """Each prosumer minimises its own bill. One node without limits stands for the grid."""
    nowhere = 0 * market.meters.node
    meters, grid = (
        Meters(nowhere, nowhere, market.meters.base_mw),
        LinearGrid.without_limits(market.steps),
    )
    costs = tuple(cost for cost in market.costs if cost.on != "island")
    stores = replace(market.stores, node=0 * market.stores.node)
    inverters = replace(market.inverters, node=0 * market.inverters.node)
    market = Market.of(
        meters,
        stores,
        inverters,
        costs,
        market.hours,
        1,
        market.turnover_eur,
        premium=market.premium,
        connection=market.connection,
    )
    return _solved("the bills of prosumers on their own", market, grid, Sweep(), _ALONE)


def single_solve(plant: Plant, solver: Solver, settings: Settings) -> Dispatch:
    """Linearise with the devices uncontrolled, solve once, and trust the answer."""
    flows, power = plant.flows(plant.idle), plant.node_power(plant.idle)
    grid = linearize(flows, power, losses=plant.market.loss_price > 0)
    stop = Stop(settings.gap, iterations=int(settings.max_iterations))
    return _solved("the single linear solve", plant.market, grid, solver, stop)
