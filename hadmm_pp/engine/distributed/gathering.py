"""Joining what the parts have found into the outcome of the whole case."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hadmm_pp.engine.case import Case
from hadmm_pp.engine.distributed.part import findings
from hadmm_pp.engine.distributed.pieces import Placed
from hadmm_pp.engine.search import LastModel, Outcome, Task
from hadmm_pp.grid.powerflow.gathered import GatheredFlows, Summary
from hadmm_pp.grid.values import Values
from hadmm_pp.model.arrays import Complexes
from hadmm_pp.model.devices import Dispatch


def gathered(
    case: Case,
    task: Task,
    trunk: Outcome,
    placed: list[Placed],
    fetch: Callable[[str], Iterable[Any]],
) -> Outcome:
    """`fetch` gives each branch's finding of a name.

    The trunk is the last of `placed`, so that its nodes overwrite the branches' copies of them.
    """
    network, steps, own = case.network, task.market.steps, findings(trunk)
    devices, nodes, rows = zip(*placed, strict=True)

    def of_all(name: str) -> Iterator[Any]:
        yield from fetch(name)
        yield own[name]

    def voltages(name: str) -> Complexes:
        whole, parts = np.empty((network.nodes, network.phases, steps), complex), of_all(name)
        for place in nodes:
            whole[place] = next(parts)
        return whole

    def by_element(name: str) -> Values:
        whole, parts = np.full((len(network.entries), steps), -np.inf), of_all(name)
        for place in rows:  # a branch has zeros for the voltages of the trunk's nodes
            network.raise_entries(whole, place, next(parts))
        return Values(network, trunk.after.time, whole)

    def flows(when: str, dispatch: Dispatch, with_voltage: bool) -> GatheredFlows:
        values = by_element(f"{when} values")
        voltage = voltages(f"{when} voltage") if with_voltage else None
        summary = Summary.joined(list(of_all(f"{when} summary")))
        return GatheredFlows(
            case.powerflow, partial(case.fleet.dispatched, dispatch), voltage, values, summary
        )

    dispatch = Dispatch(*(np.empty((len(each), steps)) for each in vars(task.idle).values()))
    for part, found in zip(devices, of_all("dispatch"), strict=True):
        part.put(found, dispatch)
    del found
    # Only the unbalance and the bills of voltage-dependent loads need the voltages before.
    before = flows(
        "before", task.start or task.idle, network.phases > 1 or bool(network.zip_shares.any())
    )
    after = flows("after", dispatch, True)
    duals = [(at[row], *rest) for at, (row, *rest) in zip(rows, of_all("duals"), strict=True)]
    row, step, limit, violation = map(np.concatenate, zip(*duals, strict=True))
    assert trunk.last
    predicted = by_element("predicted")
    last = LastModel(row, step, limit, trunk.last.system, violation, predicted)
    return replace(trunk, dispatch=dispatch, before=before, after=after, last=last)
