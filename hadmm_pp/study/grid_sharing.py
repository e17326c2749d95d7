"""A grid's aggregators, as the solvers need them: for `sharing`, and for the message log."""

import numpy as np

from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.messages import MessageLog, check_log
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Solver
from hadmm_pp.solve.link import Link
from hadmm_pp.solve.logged_link import LoggedLink
from hadmm_pp.solve.own_subtree import OwnSubtree
from hadmm_pp.solve.sharing import Sharing
from hadmm_pp.study.case import Case


def heads_of(case: Case) -> dict[int, tuple[int, ...]]:
    """The node at which each aggregator below a root begins, and that aggregator's id."""
    _, owner, heads = aggregators(case.network, case.fleet.prosumers)
    return {int(node): owner[node].id for node in heads if owner[node].kind != "root"}


def logged_link(case: Case, log: MessageLog) -> Link:
    check_log(log)
    if case.settings.method == "central":
        raise InputError("the method central sends no messages to log: use sweep or sharing")
    return LoggedLink(log, heads_of(case))


def sharing_for(case: Case, link: Link | None = None) -> Solver:
    if not case.settings.own_subtree:
        return Sharing(link)
    note(
        "each limit is taken to feel only the prosumers below its own aggregator. The verdict, "
        "the gap and the linear model's errors are those of the full grid"
    )
    idle = case.fleet.market.node_power(case.fleet.idle, case.network.nodes)
    return OwnSubtree(Sharing(link), np.array(list(heads_of(case)), np.int64), idle)
