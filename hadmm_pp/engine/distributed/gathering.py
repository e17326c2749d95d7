"""Joining what the parts have found into the outcome of the whole case."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.distributed.part import findings
from hadmm_pp.engine.distributed.pieces import Placed
from hadmm_pp.engine.search import LastModel, Outcome, Task, priced_steps
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.grid.powerflow.gathered import GatheredFlows, Summary
from hadmm_pp.grid.values import Values
from hadmm_pp.model.allocator import return_memory
from hadmm_pp.model.arrays import Complexes, Ints
from hadmm_pp.model.devices import Dispatch

Check = Callable[[Dispatch, Flows], object]


def gathered(
    case: Case,
    task: Task,
    trunk: Outcome,
    placed: list[Placed],
    fetch: Callable[[str, Ints | None], Iterable[Any]],
    check: Check,
) -> Outcome:
    """`fetch` gives each branch's finding of a name, at some steps or whole.

    `check` needs memory for a while, so it comes before the tables that it does not read.
    The trunk is the last of `placed`, so that its nodes overwrite the branches' copies of them.
    """
    network, steps, own = case.network, task.market.steps, findings(trunk)
    devices, nodes, rows = zip(*placed, strict=True)

    def of_all(name: str, at: Ints | None = None) -> Iterator[Any]:
        yield from fetch(name, at)
        yield own[name] if at is None else own[name].take(at, -1)

    def voltages(name: str, at: Ints) -> Complexes:
        whole, parts = np.empty((network.nodes, network.phases, len(at)), complex), of_all(name, at)
        for place in nodes:
            whole[place] = next(parts)
        return whole

    def by_element(name: str) -> Values:
        whole, parts = np.full((len(network.entries), steps), -np.inf), of_all(name)
        for place in rows:  # a branch has zeros for the voltages of the trunk's nodes
            network.raise_entries(whole, place, next(parts))
        return Values(network, trunk.after.time, whole)

    def flows(when: str, dispatch: Dispatch, wanted: Ints) -> GatheredFlows:
        """With the voltages of the steps that are `wanted`, and of those that `runpp` confirms."""
        summary = Summary.joined(list(of_all(f"{when} summary")))
        at, series = (
            np.union1d(wanted, summary.worst_steps),
            partial(case.fleet.dispatched, dispatch),
        )
        known = at, voltages(f"{when} voltage", at)
        return GatheredFlows(case.powerflow, series, known, by_element(f"{when} values"), summary)

    dispatch = Dispatch(*(np.empty((len(each), steps)) for each in vars(task.idle).values()))
    for part, found in zip(devices, of_all("dispatch"), strict=True):
        part.put(found, dispatch)
    del found
    duals = [(at[row], *rest) for at, (row, *rest) in zip(rows, of_all("duals"), strict=True)]
    row, step, limit, violation = map(np.concatenate, zip(*duals, strict=True))
    # The unbalance and the bills of voltage-dependent loads need every voltage.
    wanted = np.arange(steps if network.phases > 1 or network.zip_shares.any() else 0)
    priced = priced_steps(step, limit, steps, task.market.loss_price)
    after = flows("after", dispatch, np.union1d(wanted, priced))
    check(dispatch, after)
    return_memory()
    before = flows("before", task.start or task.idle, wanted)
    assert trunk.last
    predicted = by_element("predicted")
    last = LastModel(row, step, limit, trunk.last.system, violation, predicted)
    return replace(trunk, dispatch=dispatch, before=before, after=after, last=last)
