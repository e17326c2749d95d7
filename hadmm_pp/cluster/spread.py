"""One schedule on several processes: subtrees on the workers, and the trunk in this one.

Every part runs the whole AC loop on its own nodes and devices. Data go out before the loop and
results come back after it. In between, only the quantities at the attachments and some totals
travel. This is all that a worker imports, which leaves out pandapower.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hadmm_pp.circuit.plant import Plant
from hadmm_pp.cluster.joined import JoinedPlant
from hadmm_pp.cluster.parts import TRUNK, Part, owners
from hadmm_pp.cluster.trunk import Trunk
from hadmm_pp.cluster.workers import MOST_LOSSES, ClusterError, WorkerLost, Workers
from hadmm_pp.engine.history import Progress
from hadmm_pp.engine.outcome import LastModel, Outcome
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Complexes
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.notes import collect, note, repeat
from hadmm_pp.model.settings import Settings
from hadmm_pp.solve.communicator import PartCommunicator
from hadmm_pp.solve.sweep.solver import Sweep


class CannotSpread(Exception):
    """Workers cannot make this schedule, for the reason that it gives."""


@dataclass(frozen=True, kw_only=True)
class Spread:
    """Like `schedule_devices` by `sweep`, on workers.

    Attributes:
        log: Gets the messages between the trunk and the workers.
        aggregators: For that, the id of each node's.
    """

    workers: Workers
    settings: Settings
    start: Dispatch | None
    started: float | None
    progress: Progress | None
    log: MessageLog | None
    aggregators: Sequence[tuple[int, ...]]

    def schedule(self, plant: Plant) -> Outcome:
        """What one process would find, even if workers die."""
        if not plant.operation.circuit.complete:
            raise CannotSpread("a power flow that needs runpp cannot be split among workers")
        deadline = clock.deadline(self.settings.time_limit_s, self.started)
        for _ in range(MOST_LOSSES + 1):
            if not (workers := list(self.workers.living(deadline))):
                raise CannotSpread("no worker was ready in time")
            try:
                return self._attempt(plant, workers, deadline)
            except WorkerLost as error:
                note("worker_lost", f"{error}, so the AC loop starts again")
            except PowerFlowError:
                raise CannotSpread("the power flow by subtrees does not converge") from None
        raise ClusterError(f"{MOST_LOSSES + 1} workers have died: check their memory and logs")

    def _attempt(self, plant: Plant, workers: list[str], deadline: float) -> Outcome:
        owner = owners(plant, len(workers))
        if (owner == TRUNK).all():
            raise CannotSpread("the grid has no radial subtree worth a worker")
        top, *branches = (Part.of(plant, owner, number) for number in np.union1d(owner, TRUNK))
        # Clocks differ between machines, so the trunk tells the others when time is up.
        untimed = replace(self.settings, time_limit_s=None)
        with Trunk(self.workers, top.boundary, deadline, self.log) as trunk:
            for part, worker in zip(branches, workers, strict=False):
                ids = [self.aggregators[node] for node in part.heads] if self.aggregators else [()]
                rows = top.attachments.searchsorted(part.attachments)
                job = partial(_on_worker, part.plant(plant), untimed, self._start_of(part))
                trunk.start(worker, job, part.boundary, rows, ids)
                del job
            with collect(quiet=True) as notes:
                outcome = schedule_devices(
                    JoinedPlant.of(top.plant(plant), trunk),
                    Sweep(trunk),
                    self.settings,
                    start=self._start_of(top),
                    started=self.started,
                    progress=self.progress,
                )
            outcome = self._gathered(plant, outcome, [*branches, top], trunk.results)
        repeat(notes)
        return outcome

    def _start_of(self, part: Part) -> Dispatch | None:
        return self.start and part.dispatch(self.start)

    def _gathered(
        self, plant: Plant, top: Outcome, parts: list[Part], fetch: Callable[[str], Iterator[Any]]
    ) -> Outcome:
        """The trunk is the last of the parts, so that its nodes overwrite their copies."""
        circuit, steps, of_trunk = plant.operation.circuit, plant.market.steps, _findings(top)

        def each(name: str) -> Iterator[tuple[Part, Any]]:
            yield from zip(parts, fetch(name), strict=False)
            yield parts[-1], of_trunk[name]

        def voltage(name: str) -> Complexes:
            whole = np.empty((circuit.nodes, circuit.conductors, steps), complex)
            for part, table in each(name):
                whole[part.nodes] = table
            return whole

        dispatch = Dispatch.of(steps, *(np.empty((len(x), steps)) for x in plant.idle.tables))
        for part, tables in each("dispatch"):
            part.put(tables, dispatch)
        predicted = np.empty((len(circuit.limits), steps))
        for part, table in each("predicted"):
            predicted[part.rows] = table
        duals = [(part.rows[row], *others) for part, (row, *others) in each("duals")]
        row, step, limit = map(np.concatenate, zip(*duals, strict=True))
        assert top.last
        return replace(
            top,
            dispatch=dispatch,
            before=plant.with_voltages(self.start or plant.idle, voltage("before")),
            after=plant.with_voltages(dispatch, voltage("after")),
            last=LastModel(row, step, limit, top.last.system, predicted),
        )


def _findings(outcome: Outcome) -> dict[str, Any]:
    assert outcome.last
    return {
        "dispatch": outcome.dispatch,
        "predicted": outcome.last.predicted,
        "duals": (outcome.last.row, outcome.last.step, outcome.last.limit),
        "before": outcome.before.voltage,
        "after": outcome.after.voltage,
    }


def _on_worker(
    part: Plant, settings: Settings, start: Dispatch | None, communicator: PartCommunicator
) -> dict[str, Any]:
    with collect(quiet=True):  # the trunk makes the same notes
        plant = JoinedPlant.of(part, communicator)
        return _findings(schedule_devices(plant, Sweep(communicator), settings, start=start))
