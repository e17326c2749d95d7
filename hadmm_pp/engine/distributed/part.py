"""The AC loop on one piece of a case. This is all that a worker imports: not pandapower."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from hadmm_pp.engine.search import Outcome, Task, search
from hadmm_pp.grid.powerflow.flows import Flows, Powers, SteppedFlows
from hadmm_pp.grid.powerflow.gathered import Summary
from hadmm_pp.grid.powerflow.split import ApartPowerFlow, SplitPowerFlow
from hadmm_pp.grid.subnetwork import Subnetwork
from hadmm_pp.model.allocator import return_memory
from hadmm_pp.model.arrays import Complexes, Floats, Ints, add_weighted
from hadmm_pp.model.devices import Dispatch, phase_shares
from hadmm_pp.model.notes import collect
from hadmm_pp.solve.communicator import PartCommunicator
from hadmm_pp.solve.sweep.solver import Sweep


@dataclass(frozen=True)
class Piece:
    """All the data of one part.

    Attributes:
        positions: For each position of the taps and shunts, its steps and its network.
        slack_voltage: By slack node and step.
        powers: With every device at zero.
        in_delta: 1 for the devices that are connected between phases, and 0 for the others.
    """

    task: Task
    network: Subnetwork
    positions: list[tuple[Ints, Subnetwork]]
    time: pd.DatetimeIndex
    slack_voltage: Complexes
    powers: Powers
    in_delta: Dispatch


class CasePart:
    """A piece as a `Part`."""

    def __init__(self, piece: Piece, communicator: PartCommunicator) -> None:
        self._piece, self.communicator = piece, communicator
        with_delta = piece.powers.delta_mva is not None
        network = piece.network
        at_slack = network.slack[network.reduced.node[network.attachments]].all()
        coupled = communicator.holds_roots and (network.phases > 1 or not at_slack)
        self._kind = SplitPowerFlow if communicator.any(coupled) else ApartPowerFlow
        self._powerflows = [self._kind(own, with_delta, communicator) for _, own in piece.positions]

    def node_power(self, dispatch: Dispatch) -> Floats:
        network, market = self._piece.network, self._piece.task.market
        return market.node_power(dispatch, len(network.reduced.node), network.phases)

    def _with_devices(self, base_mva: Complexes, dispatch: Dispatch, delta: bool) -> Complexes:
        network, market, marks = self._piece.network, self._piece.task.market, self._piece.in_delta
        total, node = base_mva.copy(), network.reduced.node[market.meters.node]
        for devices, power, in_delta, part in (
            (market.stores, dispatch.store_mw, marks.store_mw, total.real),
            (market.inverters, dispatch.inverter_mw, marks.inverter_mw, total.real),
            (market.inverters, dispatch.inverter_mvar, marks.inverter_mvar, total.imag),
        ):
            shares = phase_shares(devices.phase, network.phases) * (in_delta == delta)
            for phase in range(network.phases):
                add_weighted(node[devices.meter], power, shares[:, [phase]], part[:, phase])
        return total

    def _by_position(
        self,
        dispatch: Dispatch,
        given: Complexes,
        flows_of: Callable[[SplitPowerFlow, pd.DatetimeIndex, Complexes, Powers], Flows],
    ) -> Flows:
        piece = self._piece
        wye, delta, generation = piece.powers
        powers = Powers(
            self._with_devices(wye, dispatch, False),
            None if delta is None else self._with_devices(delta, dispatch, True),
            generation,
        )
        if piece.positions[0][1] is piece.network:
            return flows_of(self._powerflows[0], piece.time, given, powers)
        parts = [
            (steps, flows_of(own, piece.time[steps], given.take(steps, -1), powers.at(steps)))
            for (steps, _), own in zip(piece.positions, self._powerflows, strict=True)
        ]
        return SteppedFlows.of(piece.network, piece.time, parts)

    def flows(self, dispatch: Dispatch) -> Flows:
        return self._by_position(dispatch, self._piece.slack_voltage, self._kind.solve)

    def with_voltages(self, dispatch: Dispatch, voltage: Complexes) -> Flows:
        return self._by_position(dispatch, voltage, self._kind.with_voltages)


def findings(outcome: Outcome) -> dict[str, Any]:
    """What the result's tables need of one part."""
    last = outcome.last
    assert last
    found = {"dispatch": outcome.dispatch, "predicted": last.predicted.data}
    found["duals"] = last.row, last.step, last.limit, last.violation
    for when, flows in (("before", outcome.before), ("after", outcome.after)):
        found[f"{when} voltage"], found[f"{when} values"] = flows.voltage, flows.values
        found[f"{when} summary"] = Summary.of(flows)
    return found


def on_worker(piece: Piece, communicator: PartCommunicator) -> dict[str, Any]:
    # Clocks differ between machines, so the trunk tells the others when time is up.
    task = replace(piece.task, settings=replace(piece.task.settings, time_limit_s=None))
    with collect(quiet=True):  # the trunk makes the same notes
        found = findings(search(CasePart(piece, communicator), task, Sweep(communicator)))
    return_memory()  # for the caller, which gathers next
    return found
