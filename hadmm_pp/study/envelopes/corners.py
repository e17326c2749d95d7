"""What AC power flow says about the constraints, at the corners of some envelopes.

At its own corner a constraint is violated by

    its AC value at its worst common corner + ratio * (the linear model's rise from there)

Few corners are common, so they run at every step. The `ratio` comes from AC power flow at the own
corner: at every step where it is near its limit, or on a large grid at the tightest of them. If
AC power flow has shown more at any other corner, that counts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.study.envelopes.causes import POWER_FLOW, of_grid
from hadmm_pp.study.envelopes.constraints import SAFETY, Constraints, gains_of_flips
from hadmm_pp.study.envelopes.coordinates import BATCH, Coordinates, corner

_MOST_CUSTOMERS = 300  # of a grid that is not large
_OTHER_STEPS = 0.15  # is added to a ratio for the steps at which it was not measured
_NEAR = 3 * TOLERANCE
_DOUBTED = 50 * TOLERANCE  # a side with more room than this is safe from the choice of its corner
NEGLIGIBLE = TOLERANCE / 20


@dataclass(frozen=True)
class Worst:
    """For each step, the worst violation that AC power flow showed, its cause and its corner."""

    violation: Floats
    cause: Ints
    corner: Floats


def _peak_above(parent: Ints, at_zero: Floats, at_half: Floats, at_full: Floats) -> Floats:
    """`[node, step]`: how much higher a voltage can be when some export less than they may.

    Reactive losses grow with the square of the power, so behind a large transformer the voltage
    peaks before full export. A parabola gives that peak, and a node inherits those upstream of it.
    Only its bend counts: a voltage that falls in a straight line is left to the own corners.
    """
    bend = 2 * (2 * at_half - at_zero - at_full)
    slope = at_zero - at_full + bend  # on the way back from full export
    back = np.where(bend > 0, np.clip(slope / np.maximum(2 * bend, 1e-12), 0, 1), 1.0)
    peak = np.maximum(np.minimum(back * (slope - back * bend), bend), 0)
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
        self._at_common, self._rise, self._seen, self.used = np.zeros((4, *shape))
        self._ratio, self._measured = np.full(shape, SAFETY), np.zeros(shape[1], bool)
        self.limits = np.zeros((len(coordinates.cap), len(steps)))
        self.worst = Worst(np.zeros(len(steps)), np.zeros(len(steps), np.int64), zero)

    def violation(self, at: Ints) -> Floats:
        """Each constraint's violation at its own corner."""
        return np.maximum(self._at_common[at] + self._ratio[at] * self._rise[at], self._seen[at])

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

    def _run(self, at: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Run AC power flow at some points, for the sides' violations and the nodes' voltages."""
        network, worst = self._coordinates.powerflow.network, self.worst
        try:
            flows = self._coordinates.flows(at, points)
        except PowerFlowError:
            if len(at) == 1:
                worst.cause[at[worst.violation[at] <= TOLERANCE]] = POWER_FLOW
                worst.violation[at] = np.inf
                sides = len(self.model.sides)
                return np.full((sides, 1), np.nan), np.full((network.nodes, 1), np.nan)
            each = [self._run(at[[k]], points[:, [k]]) for k in range(len(at))]
            violations, voltages = zip(*each, strict=True)
            return np.hstack(violations), np.hstack(voltages)
        violation = self.model.violation(at, flows)
        row, columns = flows.violation.argmax(axis=0), np.arange(len(at))
        middle = np.broadcast_to(flows.operation.band.middle, flows.violation.shape)[row, columns]
        cause = of_grid(network, row, flows.quantities[0][row, columns].real < middle)
        for k, step in enumerate(at):
            self._seen[step] = np.maximum(self._seen[step], violation[:, k])
            if not flows.violation[row[k], k] <= worst.violation[step]:
                worst.violation[step], worst.cause[step] = flows.violation[row[k], k], cause[k]
                worst.corner[:, step] = points[:, k]
        return violation, _mean_pu(flows)

    def check_common(self, at: Ints, limits: Floats) -> None:
        """Take these limits, and run the common corners."""
        model, network = self.model, self._coordinates.powerflow.network
        self.limits[:, at], self.used[at] = limits, (model.usage @ limits).T
        self.worst.violation[at], self._seen[at], ranges = -np.inf, -np.inf, self._ranges(at)
        for number, upper in enumerate(self._coordinates.common):
            sides, points = np.flatnonzero(model.common == number), corner(upper[:, None], ranges)
            violation, pu = self._run(at, points)
            self._at_common[np.ix_(at, sides)] = violation[sides].T
            rise = model.by_range[sides] @ (ranges - np.vstack([points, -points]))
            self._rise[np.ix_(at, sides)] = rise.T
            if not upper.any():
                at_half = self._run(at, points / 2)[1]
                peak = _peak_above(network.topology.parent, self._pu_at_zero[:, at], at_half, pu)
        node = model.sides.row // network.conductors
        high = np.flatnonzero((node < network.nodes) & (model.sides.normal.real > 0))
        self._at_common[np.ix_(at, high)] += SAFETY * peak[node[high]].T

    def _tightest(self, at: Ints, marked: Bools) -> Iterator[tuple[Ints, Ints]]:
        """Steps and sides in batches: of the `marked[step, side]`, the tightest of each own corner.

        That is one for each step, and on a large grid one for all.
        """
        column, side = np.nonzero(marked)
        order = np.argsort(-self.violation(at)[column, side])
        step, side = at[column[order]], side[order]
        key = self.model.corner_of[side] * len(self.used) + step * (not self.large)
        first = np.unique(key, return_index=True)[1]
        for start in range(0, len(first), BATCH):
            yield step[first[start : start + BATCH]], side[first[start : start + BATCH]]

    def check_each_side(self, at: Ints) -> None:
        """Run the own corners of the constraints that could be violated."""
        model, rise = self.model, self._rise[at]
        reach = self._at_common[at] + np.maximum(self._ratio[at], SAFETY) * rise
        for steps, sides in self._tightest(at, (reach > -_NEAR) & (rise > NEGLIGIBLE)):
            corners = model.corner_of[sides]
            seen = self._run(steps, corner(model.upper(corners), self._ranges(steps)))[0]
            for number, t, values in zip(corners, steps, seen.T, strict=True):
                self._take_ratios(np.flatnonzero(model.corner_of == number), t, values)
        if not self.large:
            at = at[self.highest(at) <= TOLERANCE]
            for steps, sides in self._tightest(at, self.violation(at) > -_DOUBTED):
                self._check_beside(steps, sides)

    def _check_beside(self, steps: Ints, sides: Ints) -> None:
        """Run the corners beside these sides' own, where those could be worse.

        A slope that is small at zero power can change its sign within the envelopes. So all
        coordinates are flipped that gain by the slopes at the own corner, and then each alone
        whose slope changes enough on its way to violate the limit.
        """
        model, ranges = self.model, self._ranges(steps)
        upper = model.upper(model.corner_of[sides])
        try:
            gain, far = gains_of_flips(
                self._coordinates, model.sides.take(sides), steps, upper, ranges
            )
        except PowerFlowError:  # only the controls make it converge
            return
        upper ^= gain > 0
        seen = self._run(steps, corner(upper, ranges))[0][sides, np.arange(len(sides))]
        flipped, column = np.nonzero(seen - abs(gain) + abs(far - gain) > TOLERANCE)
        upper = upper[:, column] ^ (np.arange(len(upper))[:, None] == flipped)
        points = corner(upper, ranges[:, column])
        for start in range(0, len(column), BATCH):
            self._run(steps[column[start : start + BATCH]], points[:, start : start + BATCH])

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
