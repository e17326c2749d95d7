"""One step's envelopes: shared on a linear model, which AC power flow corrects at its corners.

Envelopes span a box of the customers' powers. A limit is worst at the corner where each customer is
at the end that the sign of its sensitivity picks. So each side of each limit is one linear
constraint on the envelopes, which is calibrated by the power flow at that corner.
"""

from dataclasses import dataclass

import numpy as np

from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.study.envelopes.ports import Ports
from hadmm_pp.study.envelopes.rules import shared

_POLYGON = 24  # sides, inscribed in the disc of a limit on unbalance
_LINEAR_ERROR = (
    0.3  # a limit is checked if this share more than its predicted change would reach it
)
_FIRST_CORNERS, _FREE_ROUNDS, _MOST_ROUNDS = 8, 4, 30
_SETTLED = 2e-3  # the share by which limits may still move
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Found:
    """A step's limits, and the worst violation at their corners, with its `row` and `corner`."""

    limits: Floats
    violation: float
    row: int
    corner: Floats


class Corners:
    """The constraints of one step. `flows` are its power flow at `ports.at_zero`."""

    def __init__(self, ports: Ports, flows: Flows, step: int) -> None:
        self._ports, self._step, limits = ports, step, flows.network.limits
        disc = limits.quantity == "unbalance_percent"
        sides = np.where(disc, _POLYGON, 2)
        row = np.repeat(np.arange(len(limits)), sides)
        turns = (np.arange(len(row)) - np.repeat(np.cumsum(sides) - sides, sides)) / sides[row]
        along = np.exp(-2j * np.pi * turns)
        bound = limits.bound * np.where(disc, np.cos(np.pi / _POLYGON), 1.0)
        bound = (bound + TOLERANCE / 2 * flows.network.held_rows)[row]
        quantity = (flows.quantities[0][:, 0] - limits.middle)[row]
        slopes = (along[:, None] * ports.slopes(flows, step)[row]).real

        # Keep the sides that the widest envelopes could bring near their limit.
        start, (low, high) = ports.at_zero()[:, step], ports.box(ports.cap[:, step], step)
        reach = np.maximum(slopes * (high - start), slopes * (low - start)).sum(axis=1)
        current = ~limits.signed[row] & ~disc[row]
        across = np.where(current, quantity.imag, 0.0)
        furthest = (along * quantity).real + (1 + _LINEAR_ERROR) * reach
        near = np.where(current, np.hypot(furthest, across), furthest) > bound
        near[np.argmax(furthest - bound)] = True
        self._row, self._along, self._bound = row[near], along[near], bound[near]
        self._slopes, self._current, self._start = slopes[near], current[near], start
        self._offset = (along * quantity).real[near] - self._bound
        self._usage, self._upper = ports.usage(self._slopes, step), self._slopes > 0
        self._error = np.where(current, np.abs(quantity) - np.abs(quantity.real), 0.0)[near]
        packed = np.packbits(self._upper, axis=1)
        _, self._first, corner = np.unique(packed, axis=0, return_index=True, return_inverse=True)
        self._corner = corner.ravel()

    def _predicted(self, limits: Floats) -> Floats:
        """Each constraint's violation at its own corner, without the calibration."""
        low, high = (end - self._start for end in self._ports.box(limits, self._step))
        return self._offset + (np.where(self._upper, high, low) * self._slopes).sum(axis=1)

    def _calibrate(self, limits: Floats, corners: Ints) -> Found:
        """Run the power flow at some corners. A constraint takes its error from its worst."""
        ports, (low, high) = self._ports, self._ports.box(limits, self._step)
        middle = ports.powerflow.network.limits.middle[self._row, None]
        size = max(_VALUES_AT_ONCE // len(ports.powerflow.network.limits), 1)
        largest, worst = np.full(len(self._row), -np.inf), Found(limits, -np.inf, 0, low)
        for part in np.array_split(corners, -(-len(corners) // size)):
            points = np.where(self._upper[self._first[part]], high, low).T
            flows = ports.powerflow.solve(ports.series(np.full(len(part), self._step), points))
            quantity = self._along[:, None] * (flows.quantities[0][self._row] - middle)
            curved = self._current[:, None] & (quantity.real > 0)
            true = np.where(curved, np.abs(quantity), quantity.real) - self._bound[:, None]
            linear = self._offset[:, None] + self._slopes @ (points - self._start[:, None])
            at = np.arange(len(true)), true.argmax(axis=1)
            worse = true[at] > largest
            largest[worse], self._error[worse] = true[at][worse], (true - linear)[at][worse]
            violation = flows.violation - TOLERANCE / 2 * flows.network.held_rows[:, None]
            row, column = np.unravel_index(violation.argmax(), violation.shape)
            if not violation[row, column] <= worst.violation:
                worst = Found(limits, violation[row, column], int(row), points[:, column])
        return worst

    def _leading(self, limits: Floats, every: bool) -> Ints:
        """The corners of the tightest constraints, or of `every` one that could be violated."""
        predicted = self._predicted(limits)
        value = predicted + self._error
        order = np.argsort(-value)
        near: Bools = value + _LINEAR_ERROR * np.abs(predicted - self._offset) > 0
        corners = self._corner[order[near[order] | (order == order[0])]]
        corners = corners[np.sort(np.unique(corners, return_index=True)[1])]
        return corners if every else corners[:_FIRST_CORNERS]

    def checked(self, limits: Floats) -> Found:
        return self._calibrate(limits, self._leading(limits, every=True))

    def widest(self, rule: str, floor: Floats) -> Found:
        """The envelopes by a rule. They are the `floor` where not even that keeps the limits."""
        cap, limits = np.maximum(self._ports.cap[:, self._step], floor), floor
        fixed, working = self._predicted(0 * floor), np.zeros(len(self._row), bool)
        for count in range(_MOST_ROUNDS):
            last, limits = (
                limits,
                shared(rule, self._usage, -fixed - self._error, floor, cap, working),
            )
            settled = count >= _FREE_ROUNDS or np.abs(limits - last).max() <= _SETTLED * cap.max()
            settled |= np.allclose(limits, cap)
            try:
                found = self._calibrate(limits, self._leading(limits, every=settled))
            except PowerFlowError:  # a corner lies beyond what the grid can carry
                cap = (floor + limits) / 2
                continue
            if settled and (
                found.violation <= TOLERANCE / 10 or (count and np.allclose(limits, last))
            ):
                return found
            if count >= _FREE_ROUNDS:  # from here they only shrink, which ends any swinging
                cap = limits
        return self.checked(floor)
