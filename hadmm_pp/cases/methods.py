"""The solver for a case's settings, and the aggregators that it needs to know."""

import numpy as np

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.messages import MessageLog, check_log
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Solver
from hadmm_pp.solve.communicator import AtHeads, Communicator, LoggedCommunicator
from hadmm_pp.solve.sharing.own_subtree import OwnSubtree
from hadmm_pp.solve.sharing.solver import Sharing
from hadmm_pp.solve.sweep.solver import Sweep


def heads_of(case: Case) -> dict[int, tuple[int, ...]]:
    """The linear grid's node at which each aggregator below a root begins, and its id."""
    _, owner, heads = aggregators(case.network, case.fleet.prosumers)
    place = case.network.circuit.reduced.place
    return {int(place[node]): owner[node].id for node in heads if owner[node].kind != "root"}


def communicator_for(case: Case, log: MessageLog | None) -> Communicator:
    nodes = case.network.circuit.reduced.place[case.network.circuit.keep]
    if log is None:
        return AtHeads(nodes)
    check_log(log)
    if case.settings.method == "central":
        raise InputError("the method central sends no messages to log: use sweep or sharing")
    return LoggedCommunicator(log, heads_of(case), nodes)


def sharing_for(case: Case, communicator: Communicator | None = None) -> Solver:
    if not case.settings.own_subtree:
        return Sharing(communicator)
    note(
        "own_subtree",
        "each voltage and loading is taken to depend only on the prosumers below its own "
        "aggregator. The verdict, the gap and the linear model's errors are those of the full grid",
    )
    idle = case.plant.node_power(case.fleet.idle)
    return OwnSubtree(Sharing(communicator), np.array(list(heads_of(case)), np.int64), idle)


def solver_for(case: Case, log: MessageLog | None = None) -> Solver:
    settings, communicator = case.settings, communicator_for(case, log)
    for obstacle in case.network.obstacles():
        note(
            "not_radial",
            f"{obstacle}, so that meshed part of the grid is solved as one block of the hierarchy",
            routine=True,
        )
    if settings.method == "central":
        from hadmm_pp.solve.central.solver import Central  # cvxpy takes a second to import

        return Central(settings.solver)
    if settings.method == "sharing":
        if settings.loss_price:
            raise InputError(f"{named('loss_price')} needs the method sweep or central")
        return sharing_for(case, communicator)
    return Sweep(communicator)
