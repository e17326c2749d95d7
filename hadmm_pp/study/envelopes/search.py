"""The search for the widest envelopes: allocate on linear constraints, and correct them by AC."""

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.study.envelopes.causes import POWER_FLOW, of_grid
from hadmm_pp.study.envelopes.coordinates import Coordinates
from hadmm_pp.study.envelopes.corners import NEGLIGIBLE, Corners
from hadmm_pp.study.envelopes.rules import Allocation
from hadmm_pp.study.envelopes.usage import Usage

_MARGINS = (1.5 * TOLERANCE, 4 * TOLERANCE)  # aimed for within a limit: as a rule, on a large grid
_LEADING = 8  # one step in so many goes first, and the others start from its corrections
_FREE_ROUNDS, _MOST_ROUNDS = 6, 30
_BINDING = 50 * TOLERANCE  # a constraint with more room than this sets no limit


def _first_reached(usage: Usage, room: Floats) -> Ints:
    """For each variable, the constraint whose room it alone would use up first, or -1."""
    near, far = usage.near.tocoo(), usage.far / room[:, None]
    fastest = far.max(axis=0) @ usage.groups
    first = (far.argmax(axis=0) @ usage.groups).astype(np.int64)
    rate = near.data / room[near.row]
    np.maximum.at(fastest, near.col, rate)
    leads = rate == fastest[near.col]
    first[near.col[leads]] = near.row[leads]
    return np.where(fastest > 0, first, -1)


class Search:
    """Finds the `corners.limits` of some steps.

    Attributes:
        helped: The steps at which the limits lie below some customer's own demand.
        failed: Those at which not even the narrowest keep the grid's limits.
    """

    def __init__(self, coordinates: Coordinates, rule: str) -> None:
        corners = self.corners = Corners(coordinates)
        self._network, self._as_one = coordinates.powerflow.network, rule == "equal"
        every, floor = np.arange(coordinates.cap.shape[1]), coordinates.floors[0].copy()
        if coordinates.usual is not None:
            floor = np.where(corners.hold(every, coordinates.usual), coordinates.usual, floor)
        self.helped = ~corners.hold(every, floor)
        floor[:, self.helped] = coordinates.floors[1][:, self.helped]
        self.failed = self.helped.copy()
        self.failed[self.helped] = ~corners.hold(every[self.helped], floor[:, self.helped])
        self.helped &= ~self.failed

        self._floor, self._cap, self._widest = floor, coordinates.cap.copy(), coordinates.cap
        self._accepted = np.maximum(corners.highest(every), TOLERANCE / 4)
        self._margin = _MARGINS[corners.large]
        self._room = self._corrected_room(every)
        self._allocation = Allocation(rule, corners.model.usage, corners.model.family, floor)
        at = every[~self.failed]
        if corners.large and len(at) > _LEADING:
            leading = at[_LEADING // 2 :: _LEADING]
            at_floor = self._room[leading]
            self._settle(leading, 2, finish=False)
            weights = np.array([np.interp(at, leading, unit) for unit in np.eye(len(leading))]).T
            others = ~np.isin(at, leading)
            self._room[at[others]] += weights[others] @ (self._room[leading] - at_floor)
        self._settle(at, _MOST_ROUNDS, finish=True)

    def set_by(self, step: int) -> Ints:
        """For each limit, the cause that a wider one would run into first.

        Under the rule `equal`, all that share a level are widened together.
        """
        corners, model = self.corners, self.corners.model
        violation = corners.violation(np.array([step]))[0]
        binding = np.flatnonzero(violation > -_BINDING)
        if not len(binding):
            return np.full(len(self._cap), POWER_FLOW)
        usage, room = model.usage[binding], TOLERANCE - np.minimum(violation[binding], 0)
        if self._as_one:
            limits = corners.limits[:, step].reshape(2, -1)
            level = np.where(limits < self._widest[:, step].reshape(2, -1), limits, np.inf)
            shared = level <= level.min(axis=1, keepdims=True) * (1 + 1e-9)
            rates = (usage @ sparse.block_diag(shared[:, :, None]).toarray()) / room[:, None]
            first = np.where(rates.any(axis=0), rates.argmax(axis=0), -1).repeat(limits.shape[1])
        else:
            first = _first_reached(usage, room)
        sides = model.sides.take(binding)
        causes = of_grid(self._network, sides.row, sides.normal.real < 0)
        return np.append(causes, POWER_FLOW)[first]

    def _corrected_room(self, at: Ints) -> Floats:
        return self.corners.used[at] - self.corners.violation(at) - self._margin

    def _unsettled(self, at: Ints, widening: bool) -> Ints:
        """The steps with a violation, and if `widening` those with room to spare where it binds."""
        corners = self.corners
        binding = corners.used[at] > self._room[at] - TOLERANCE
        spare = (binding & (corners.violation(at) < -2 * self._margin)).any(axis=1)
        return at[~(corners.highest(at) <= self._accepted[at]) | (spare & widening)]

    def _settle(self, steps: Ints, rounds: int, finish: bool) -> None:
        """Allocate, check and correct in rounds. With `finish`, unsettled steps get their floor."""
        corners, floor, cap, at = self.corners, self._floor, self._cap, steps
        unconfirmed = at[:0]
        for count in range(rounds):
            if not len(at):
                return
            widening = count < _FREE_ROUNDS
            limits = [self._allocation(step, self._room[step], cap[:, step].copy()) for step in at]
            corners.check_common(at, np.column_stack(limits))
            unconfirmed, at = np.union1d(unconfirmed, at), self._unsettled(at, widening)
            is_due = count % _FREE_ROUNDS == 0 and (count or not (finish and corners.large))
            if is_due or not len(at):
                corners.check_each_side(unconfirmed)
                unconfirmed, at = at[:0], self._unsettled(steps, widening)
            room = self._corrected_room(at)
            self._room[at] = np.where(np.isnan(room), self._room[at], room)
            if not widening:  # from here they only shrink, which ends any oscillation
                cap[:, at] = corners.limits[:, at]
            # The constraints do not explain a power flow that diverges, or is worse than they say.
            explained = np.fmax.reduce(corners.violation(at), axis=1, initial=0.0) + NEGLIGIBLE
            lost = at[corners.worst.violation[at] > explained]
            share = np.where(np.isinf(corners.worst.violation[lost]), 0.5, 0.9)
            cap[:, lost] = floor[:, lost] + share * (corners.limits - floor)[:, lost]
        if finish:
            corners.check_each_side(unconfirmed)
            at = self._unsettled(steps, widening=False)
            self.failed[at] = ~corners.hold(at, floor[:, at])
