"""The power flow of one part of a network, in step with the others.

It is the whole network's fixed-point iteration, with each subtree as its Norton equivalent. The
subtree's constant admittance joins the trunk's matrix once. In each iteration it sends up the
current that its loads would draw at a root voltage of zero, and gets that voltage back.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.grid.powerflow.fixed_point import (
    BLOCK,
    MOST_ITERATIONS,
    TOLERANCE_PU,
    Factors,
    FixedPoint,
    Holders,
    Loads,
    SparseRows,
    sparse_rows,
    subtract_row,
    update_voltages,
    voltage_drops,
)
from hadmm_pp.grid.powerflow.flows import Flows, Powers
from hadmm_pp.grid.subnetwork import Subnetwork
from hadmm_pp.model.arrays import Complexes, Floats, Ints, allocating_kernel, in_threads
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.solve.communicator import PartCommunicator

# Each `[block of steps, item, step]`: the loads' power, the generators', the voltages, their drops.
_State = tuple[Complexes, Complexes, Complexes, Complexes]


@allocating_kernel
def _drops(
    first: int,
    last: int,
    blocks: Ints,
    state: _State,
    factors: Factors,
    loads: Loads,
    below: Complexes,
) -> None:
    """`below` are the currents that subtrees draw, which follow those of the loads."""
    wanted, supplied, now, drop = state
    current = np.empty((wanted.shape[1] + below.shape[1], BLOCK), np.complex128)
    for b in blocks[first:last]:
        for i in range(below.shape[1]):
            for t in range(BLOCK):
                current[wanted.shape[1] + i, t] = -below[b, i, t]
        voltage_drops(factors, loads, wanted[b], supplied[b], now[b], current, drop[b])


@allocating_kernel
def _updates(
    first: int,
    last: int,
    blocks: Ints,
    state: _State,
    factors: Factors,
    holders: Holders,
    from_fixed: SparseRows,
    change: Floats,
) -> None:
    """`from_fixed` is negated, and has a row and a column for every voltage."""
    _, supplied, now, drop = state
    unloaded = np.empty(now.shape[1:], np.complex128)
    for b in blocks[first:last]:
        unloaded[:] = 0.0
        for i in range(len(unloaded)):
            subtract_row(from_fixed, i, now[b], unloaded[i])
        update_voltages(factors, holders, unloaded, drop[b], now[b], supplied[b], change[b])


def _in_blocks(table: Complexes | Floats) -> Complexes:
    """`[block, item, step]`, filled up with copies of the last step."""
    steps = table.shape[1]
    blocks = np.empty((-(-steps // BLOCK), len(table), BLOCK), complex)
    for first, block in zip(range(0, steps, BLOCK), blocks, strict=True):
        block[:, : steps - first] = table[:, first : first + BLOCK]
    blocks[-1, :, (steps - 1) % BLOCK + 1 :] = table[:, -1:]
    return blocks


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
            self._from_drop = -grid.ybus[at][:, grid.free[np.argsort(grid.factors[4])]]
        self._grid, self._from_fixed = grid, sparse_rows(-grid.from_fixed)
        self._tolerance = communicator.sums(len(grid.free))[0] * TOLERANCE_PU**2

    def _exchanged(self, direction: str, name: str, blocks: Complexes) -> Complexes:
        """Send `[block, attachment and sequence, step]` as a row for each attachment."""
        send = self._communicator.send_up if direction == "up" else self._communicator.send_down
        rows = send(name, blocks.transpose(1, 0, 2).reshape(len(self._nodes), -1))
        return rows.reshape(len(self._at), -1, BLOCK).transpose(1, 0, 2)

    def solve(self, time: pd.DatetimeIndex, slack_voltage: Complexes, powers: Powers) -> Flows:
        grid, at, trunk = self._grid, self._at, self._communicator.holds_roots
        wanted = _in_blocks(grid.load_rows(powers))
        count, generation = len(wanted), powers.generation_mw[: wanted.shape[1]]
        supplied = np.zeros(wanted.shape, complex)
        if generation.any():
            supplied[:, : len(generation)] = _in_blocks(generation)
        now, drop = (np.zeros((count, len(x), BLOCK), complex) for x in (grid.fixed, grid.free))
        now[:, np.flatnonzero(self._network.slack)] = _in_blocks(slack_voltage)
        below = np.zeros((count, len(at) * trunk, BLOCK), complex)
        blocks, change = np.arange(count), np.zeros((count, BLOCK))

        def run(function: Callable[..., None], *arguments: object) -> None:
            state, cost = (wanted, supplied, now, drop), 10 * now[0].size
            in_threads(function, len(blocks), cost, blocks, state, grid.factors, *arguments)

        def down(holders: Holders) -> None:
            place = np.ix_(blocks, at)
            if not trunk:
                now[place] = self._exchanged("down", "AC voltage", now[place])
            run(_updates, holders, self._from_fixed, change)
            if trunk:
                self._exchanged("down", "AC voltage", now[place])

        held, held_pu, mvar_per_pu = grid.holders
        down((held[:0], held_pu, mvar_per_pu))  # the voltages with no load
        for _ in range(MOST_ITERATIONS):
            if trunk:
                below[blocks] = self._exchanged("up", "Norton current", 0 * below[blocks])
            run(_drops, grid.loads, below)
            if not trunk:
                currents = np.array([self._from_drop @ drop[block] for block in blocks])
                self._exchanged("up", "Norton current", currents)
            down(grid.holders)
            total = np.reshape(self._communicator.sums(*change[blocks].ravel()), (-1, BLOCK))
            blocks = blocks[~(total <= self._tolerance).all(axis=1)]
            if not len(blocks):
                found = now.transpose(1, 0, 2).reshape(len(grid.fixed), -1)[:, : len(time)]
                return self.with_voltages(time, grid.by_phase(found), powers)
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
