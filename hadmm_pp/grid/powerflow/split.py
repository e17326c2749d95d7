"""The power flow of one part of a network, in step with the others.

It is the whole network's fixed-point iteration, with each subtree as its Norton equivalent. The
subtree's constant admittance joins the trunk's matrix once. In each iteration it sends up the
current that its loads would draw at a root voltage of zero, and gets that voltage back.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.grid.powerflow.fixed_point import (
    BLOCK,
    MOST_ITERATIONS,
    TOLERANCE_PU,
    Factors,
    FixedPoint,
    Holders,
    Loads,
    State,
    put_block,
    take_block,
    update_voltages,
    voltage_drops,
)
from hadmm_pp.grid.powerflow.flows import Flows, Powers
from hadmm_pp.grid.powerflow.grouped import GroupedFixedPoint
from hadmm_pp.grid.subnetwork import Subnetwork
from hadmm_pp.model.arrays import Complexes, Floats, Ints, allocating_kernel, in_threads, kernel
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.solve.communicator import PartCommunicator

# The kernels' `State`, and other tables here, have the block of steps as a further first axis.


@allocating_kernel
def _drops(
    first: int, last: int, blocks: Ints, state: State, factors: Factors, loads: Loads, below: Floats
) -> None:
    """`below` are the currents that subtrees draw."""
    (load, supplied, now, drop), work = state, np.empty((1, *below.shape[2:]))
    for b in blocks[first:last]:
        voltage_drops(factors, loads, (load[b], supplied[b], now[b], drop[b]), below[b], work)


@kernel
def _updates(
    first: int,
    last: int,
    blocks: Ints,
    state: State,
    factors: Factors,
    holders: Holders,
    change: Floats,
) -> None:
    load, supplied, now, drop = state
    for b in blocks[first:last]:
        update_voltages(factors, holders, (load[b], supplied[b], now[b], drop[b]), change[b])


def _by_block(table: Complexes) -> Floats:
    blocks = np.empty((-(-table.shape[1] // BLOCK), len(table), 2, BLOCK))
    for number, block in enumerate(blocks):
        take_block(table, number, block)
    return blocks


def _complex(blocks: Floats) -> Complexes:
    return blocks[..., 0, :] + 1j * blocks[..., 1, :]


def _parts(blocks: Complexes) -> Floats:
    return np.stack([blocks.real, blocks.imag], axis=-2)


@dataclass(frozen=True)
class _TrunkFlows(Flows):
    """`below_mva[node, step]` flows into the subtrees that other parts hold."""

    below_mva: Complexes

    def sent_mva(self, node: Ints) -> Complexes:
        return super().sent_mva(node) + self.below_mva[node]


class SplitPowerFlow:
    """All parts must make it, and call its methods, at the same points."""

    def __init__(
        self, network: Subnetwork, with_delta: bool, communicator: PartCommunicator
    ) -> None:
        self._network, self._communicator, n = network, communicator, network.phases
        self._nodes = network.reduced.node[network.attachments]
        # The voltages at the attachments, by attachment and then by sequence.
        at = self._at = (self._nodes[:, None] + network.nodes * np.arange(n)).ravel()
        if communicator.holds_roots:
            admittance = communicator.send_up(
                "admittance", np.zeros((len(self._nodes), n), complex)
            )
            grid = FixedPoint(network, with_delta, below=(at, admittance.ravel()))
        else:
            grid = FixedPoint(network, with_delta, given=at)
            unloaded = grid.fixed + grid.from_fixed @ grid.fixed
            communicator.send_up("admittance", (grid.ybus[at] @ unloaded).reshape(-1, n))
            from_drop = sparse.csc_array(-grid.ybus[at][:, grid.factors[3]])
            self._near = np.flatnonzero(np.diff(from_drop.indptr))  # the attachments' neighbours
            self._from_drop = from_drop[:, self._near]
        self._grid = grid
        self._tolerance = communicator.sums(len(grid.free))[0] * TOLERANCE_PU**2

    def _exchanged(self, direction: str, name: str, blocks: Complexes) -> Complexes:
        """Send `[block, attachment and sequence, step]` as a row for each attachment."""
        send = self._communicator.send_up if direction == "up" else self._communicator.send_down
        rows = send(name, blocks.transpose(1, 0, 2).reshape(len(self._nodes), -1))
        return rows.reshape(len(self._at), -1, BLOCK).transpose(1, 0, 2)

    def solve(self, time: pd.DatetimeIndex, slack_voltage: Complexes, powers: Powers) -> Flows:
        blocks = self._iterate(slack_voltage, powers)
        found = np.empty((blocks.shape[1], len(time)), complex)
        for number, block in enumerate(blocks):
            put_block(block, number, found)
        return self.with_voltages(time, self._grid.by_phase(found), powers)

    def _iterate(self, slack_voltage: Complexes, powers: Powers) -> Floats:
        """The voltages, by block of steps."""
        grid, at, trunk = self._grid, self._at, self._communicator.holds_roots
        load, supplied = map(_by_block, grid.rows(powers))
        count, sizes = len(load), (len(grid.fixed), len(grid.free), len(at) * trunk)
        now, drop, below = (np.zeros((count, size, 2, BLOCK)) for size in sizes)
        now[:, np.flatnonzero(self._network.slack)] = _by_block(np.array(slack_voltage, order="C"))
        blocks, change = np.arange(count), np.zeros((count, BLOCK))

        def run(function: Callable[..., None], *arguments: object) -> None:
            state, cost = (load, supplied, now, drop), 5 * now[0].size
            in_threads(function, len(blocks), cost, blocks, state, grid.factors, *arguments)

        def down(holders: Holders) -> None:
            place = np.ix_(blocks, at)
            if not trunk:
                now[place] = _parts(self._exchanged("down", "AC voltage", _complex(now[place])))
            run(_updates, holders, change)
            if trunk:
                self._exchanged("down", "AC voltage", _complex(now[place]))

        held, held_pu, mvar_per_pu = grid.holders
        down((held[:0], held_pu, mvar_per_pu))  # the voltages with no load
        for _ in range(MOST_ITERATIONS):
            if trunk:
                none = np.zeros((len(blocks), len(at), BLOCK), complex)
                below[blocks] = _parts(self._exchanged("up", "Norton current", none))
            run(_drops, grid.loads, below)
            if not trunk:
                near = _complex(drop[np.ix_(blocks, self._near)])
                currents = np.array([self._from_drop @ block for block in near])
                self._exchanged("up", "Norton current", currents)
            down(grid.holders)
            total = np.reshape(self._communicator.sums(*change[blocks].ravel()), (-1, BLOCK))
            blocks = blocks[~(total <= self._tolerance).all(axis=1)]
            if not len(blocks):
                return now
        raise PowerFlowError("the power flow by subtrees does not converge")

    def with_voltages(self, time: pd.DatetimeIndex, voltage: Complexes, powers: Powers) -> Flows:
        """The flows at voltages that are solved."""
        if not self._communicator.holds_roots:
            flows = Flows(self._network, time, voltage, *powers)
            self._communicator.send_up("AC power", flows.sent_mva(self._nodes))
            return flows
        below = np.zeros((self._network.nodes, len(time)), complex)
        below[self._nodes] = self._communicator.send_up("AC power", below[self._nodes])
        return _TrunkFlows(self._network, time, voltage, *powers, below)


class ApartPowerFlow(SplitPowerFlow):
    """For parts that meet only at slack nodes of a balanced grid: each iterates on its own."""

    def __init__(
        self, network: Subnetwork, with_delta: bool, communicator: PartCommunicator
    ) -> None:
        self._network, self._communicator = network, communicator
        self._nodes, supplied = network.reduced.node[network.attachments], copy.copy(network)
        supplied.slack = network.slack | network.bare
        self._groups = GroupedFixedPoint(supplied, with_delta)

    def solve(self, time: pd.DatetimeIndex, slack_voltage: Complexes, powers: Powers) -> Flows:
        talk = self._communicator
        if talk.holds_roots:
            source = self._network.slack.cumsum()[self._nodes] - 1
            talk.send_down("AC voltage", slack_voltage[source])
        else:
            slack_voltage = talk.send_down("AC voltage", None)
        voltage, converged = self._groups.solve(slack_voltage, powers)
        if talk.any(not converged.all()):
            raise PowerFlowError("the power flow by subtrees does not converge")
        return self.with_voltages(time, voltage, powers)
