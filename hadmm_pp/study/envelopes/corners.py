"""What AC power flow says about the constraints, at the corners of some envelopes.

At its own corner a constraint is violated by

    its AC value at its worst common corner + ratio * (the linear model's rise from there)

Few corners are common, so they run at every step. The `ratio` comes from AC power flow at the own
corner: at every step where it is near its limit, or on a large grid at the tightest of them.
"""

from dataclasses import dataclass

import numpy as np

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.study.envelopes.constraints import SAFETY, Constraints
from hadmm_pp.study.envelopes.coordinates import BATCH, Coordinates, corner

_MOST_CUSTOMERS = 300  # of a grid that is not large
_OTHER_STEPS = 0.15  # is added to a ratio for the steps at which it was not measured
_NEAR = 3 * TOLERANCE
NEGLIGIBLE = TOLERANCE / 20


@dataclass(frozen=True)
class Worst:
    """For each step, the worst violation that AC power flow showed, its row and its corner."""

    violation: Floats
    row: Ints
    corner: Floats


def _peak_above(parent: Ints, at_zero: Floats, at_half: Floats, at_full: Floats) -> Floats:
    """`[node, step]`: how much higher a voltage can be when some export less than they may.

    Reactive losses grow with the square of the power, so behind a large transformer the voltage
    peaks before full export. A parabola gives that peak, and a node inherits those upstream of it.
    """
    bend = 2 * (2 * at_half - at_zero - at_full)
    slope = at_zero - at_full + bend  # on the way back from full export
    back = np.where(bend > 0, np.clip(slope / np.maximum(2 * bend, 1e-12), 0, 1), 1.0)
    peak = np.maximum(back * (slope - back * bend), 0)
    above = np.where(parent < 0, np.arange(len(parent)), parent)
    while (above != above[above]).any():  # each pass looks twice as far
        peak, above = np.maximum(peak, peak[above]), above[above]
    return peak


def _mean_pu(flows: Flows) -> Floats:
    """`[node, step]`: the mean voltage of the phases."""
    return np.abs(flows.voltage[:, :3]).mean(axis=1)


def is_large(coordinates: Coordinates) -> bool:
    return len(coordinates.buses) > _MOST_CUSTOMERS


class Corners:
    """Checks envelopes by AC power flow, and keeps the findings for each step's latest `limits`.

    `at` selects steps. The constraints' arrays are `[step, side]`, and NaN where the flow diverges.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        steps = np.arange(coordinates.cap.shape[1])
        zero = np.zeros((len(coordinates.group), len(steps)))
        at_zero = coordinates.flows(steps, zero)
        self._coordinates = coordinates
        self._pu_at_zero = _mean_pu(at_zero)
        self.model, self.large = Constraints(coordinates, at_zero), is_large(coordinates)
        shape = len(steps), len(self.model.sides)
        self._at_common, self._rise, self._extra, self.used = np.zeros((4, *shape))
        self._ratio, self._measured = np.full(shape, SAFETY), np.zeros(shape[1], bool)
        self.limits = np.zeros((len(coordinates.cap), len(steps)))
        self.worst = Worst(np.zeros(len(steps)), np.zeros(len(steps), np.int64), zero)

    def violation(self, at: Ints) -> Floats:
        """Each constraint's violation at its own corner."""
        return self._at_common[at] + self._ratio[at] * self._rise[at] + self._extra[at]

    def highest(self, at: Ints) -> Floats:
        """Each step's worst violation, seen or inferred."""
        return np.fmax(self.worst.violation[at], self.violation(at).max(axis=1, initial=-np.inf))

    def hold(self, at: Ints, limits: Floats) -> Bools:
        """Take these limits, and say at which steps they keep the grid's."""
        if len(at):
            self.check_common(at, limits)
            self.check_each_side(at)
        return self.highest(at) <= TOLERANCE

    def _ranges(self, at: Ints) -> Floats:
        return self._coordinates.ranges(self.limits[:, at], at)

    def _run(self, at: Ints, points: Floats, sides: Ints) -> tuple[Floats, Floats]:
        """Run AC power flow at some points, for these sides' violations and the nodes' voltages."""
        network, worst = self._coordinates.powerflow.network, self.worst
        try:
            flows = self._coordinates.flows(at, points)
        except PowerFlowError:
            if len(at) == 1:
                worst.violation[at] = np.inf
                return np.full((len(sides), 1), np.nan), np.full((network.nodes, 1), np.nan)
            each = [self._run(at[[k]], points[:, [k]], sides) for k in range(len(at))]
            violations, voltages = zip(*each, strict=True)
            return np.hstack(violations), np.hstack(voltages)
        row = flows.violation.argmax(axis=0)
        for k, step in enumerate(at):
            if not flows.violation[row[k], k] <= worst.violation[step]:
                worst.violation[step], worst.row[step] = flows.violation[row[k], k], row[k]
                worst.corner[:, step] = points[:, k]
        violation = self.model.sides.take(sides).violation(flows.quantities[0])
        return violation, _mean_pu(flows)

    def check_common(self, at: Ints, limits: Floats) -> None:
        """Take these limits, and run the common corners."""
        model, network = self.model, self._coordinates.powerflow.network
        self.limits[:, at], self.used[at] = limits, (model.usage @ limits).T
        self.worst.violation[at], self._extra[at], ranges = -np.inf, 0.0, self._ranges(at)
        for number, upper in enumerate(self._coordinates.common):
            sides, points = np.flatnonzero(model.common == number), corner(upper[:, None], ranges)
            violation, pu = self._run(at, points, sides)
            self._at_common[np.ix_(at, sides)] = violation.T
            rise = model.by_range[sides] @ (ranges - np.vstack([points, -points]))
            self._rise[np.ix_(at, sides)] = rise.T
            if not upper.any():
                at_half = self._run(at, points / 2, sides[:0])[1]
                peak = _peak_above(network.topology.parent, self._pu_at_zero[:, at], at_half, pu)
        node = model.sides.row // network.conductors
        high = np.flatnonzero((node < network.nodes) & (model.sides.normal.real > 0))
        self._at_common[np.ix_(at, high)] += SAFETY * peak[node[high]].T

    def check_each_side(self, at: Ints) -> None:
        """Run the own corners of the constraints that could be violated."""
        model, rise = self.model, self._rise[at]
        reach = self._at_common[at] + np.maximum(self._ratio[at], SAFETY) * rise
        column, side = np.nonzero((reach > -_NEAR) & (rise > NEGLIGIBLE))
        order = np.argsort(-self.violation(at)[column, side])
        corner_of, step = model.corner_of[side[order]], at[column[order]]
        key = corner_of if self.large else corner_of * len(self.used) + step
        first, every = np.unique(key, return_index=True)[1], np.arange(len(model.sides))
        for start in range(0, len(first), BATCH):
            batch = first[start : start + BATCH]
            corners, steps = corner_of[batch], step[batch]
            seen = self._run(steps, corner(model.upper(corners), self._ranges(steps)), every)[0]
            for number, t, values in zip(corners, steps, seen.T, strict=True):
                self._take_ratios(np.flatnonzero(model.corner_of == number), t, values)
                self._extra[t] += np.fmax(values - self.violation(t), 0)

    def _take_ratios(self, sides: Ints, step: int, seen: Floats) -> None:
        """Update some sides' ratios from the AC violations that were `seen` at their own corner."""
        common, rise = self._at_common[step, sides], self._rise[step, sides]
        # Far below its limit, a current's slopes are not those of the model.
        fits = ~self.model.sides.current[sides] | (common + 2 * rise > -_NEAR)
        fits &= (rise > NEGLIGIBLE) & np.isfinite(seen[sides] + common)
        sides, ratio = sides[fits], np.maximum(seen[sides] - common, 0)[fits] / rise[fits]
        if self.large:
            outdated = ~self._measured[sides] | (ratio > self._ratio[step, sides])
            self._ratio[:, sides[outdated]] = ratio[outdated] + _OTHER_STEPS
            self._measured[sides] = True
        else:
            self._ratio[step, sides] = ratio
