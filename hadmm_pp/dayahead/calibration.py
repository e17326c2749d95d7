"""How far a day strays from the days before it, and how much of that a plan must allow for.

Each side of each limit is bounded at each step by its worst violation on the recent days, plus a
multiple of its spread. One multiple serves all. It is calibrated by conformal prediction (Vovk,
Gammerman and Shafer 2005, "Algorithmic Learning in a Random World"): each past day is measured
against the days before it, and its score is its worst error over all limits and steps.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.linear import TOLERANCE

RECENT_DAYS = 28  # that a forecast and its margins rest on
_LEAST, _LARGEST = -1.0, 8.0  # multiples: a side with more reserve than the second is taken to hold
_PRECISION = 0.005  # of a multiple

Violations = NDArray[np.floating[Any]]  # `[day, side, step]`, in single precision to save memory


def is_extrapolated(confidence: float, days: int) -> bool:
    """Whether so many days are too few to show a confidence."""
    return _rank(confidence, days) > days


def _rank(confidence: float, days: int) -> int:
    return math.ceil(round(confidence * (days + 1), 9))


def upper_bound(scores: Floats, confidence: float) -> float:
    """What one more score stays below at this confidence, if all are exchangeable.

    It exceeds the largest of n scores once in n + 1 times. Beyond that, the tail is taken to be
    exponential, which is heavier than a normal one. The largest of m exponential values lies
    `1/2 + ... + 1/m` of their scale above their mean, and that distance is the unit of the scores.
    """
    ranked, count = np.sort(scores), len(scores)
    if not is_extrapolated(confidence, count):
        return float(ranked[_rank(confidence, count) - 1])
    scale = 1 / sum(1 / m for m in range(2, min(count, RECENT_DAYS) + 1))
    return float(ranked[-1]) - scale * math.log((count + 1) * (1 - confidence))


@dataclass(frozen=True)
class Outlook:
    """What some days say of the next.

    Attributes:
        worst: `[side, step]`, their largest violation.
        spread: `[side, 1]`, by how much that exceeds their mean, over the whole day. So few days
            say too little of the spread at one step.
    """

    worst: Floats
    spread: Floats

    @classmethod
    def of(cls, days: Violations) -> Self:
        worst = days.max(axis=0).astype(float)
        spread = (worst - days.mean(axis=0)).mean(axis=1, keepdims=True)
        return cls(worst, np.maximum(spread, TOLERANCE / 4))

    @property
    def reserve(self) -> Floats:
        """The multiple of the spread at which each side would be violated."""
        return (TOLERANCE - self.worst) / self.spread

    def bound(self, multiple: float | Floats) -> Floats:
        return self.worst + multiple * self.spread


def _known_to(day: int, count: int, lead: int) -> Ints:
    """The days that one is measured against: those before it, and for the first days later ones."""
    others = np.concatenate([np.arange(day - lead, -1, -1), np.arange(day + lead, count)])
    return others[:RECENT_DAYS]


class Errors:
    """The errors that an `Outlook` made on past days, in multiples of its spread.

    The first days can only be measured against later ones, which hides a drift with the seasons. So
    they count only if the others are too few to show the confidence.

    Args:
        violations: Those of all past days.
        lead: By how many days the last one lies before the day that is planned.
    """

    def __init__(self, violations: Violations, lead: int, confidence: float) -> None:
        self._violations, self._lead, self._confidence = violations, lead, confidence
        self._is_error = np.zeros(violations.shape[1], bool)
        later = len(violations) - (first := RECENT_DAYS + lead - 1)
        self._first = 0 if later < RECENT_DAYS or is_extrapolated(confidence, later) else first

    def _of(self, sides: Bools) -> Violations:
        """They replace a side's violations once it is asked for, which most never are."""
        if (new := sides & ~self._is_error).any():
            days = self._violations[:, new]
            for day in range(self._first, len(days)):
                outlook = Outlook.of(days[_known_to(day, len(days), self._lead)])
                self._violations[day, new] = (days[day] - outlook.worst) / outlook.spread
            self._is_error |= new
        return self._violations[self._first :, sides]

    def scores(self, reserve: Floats) -> Floats:
        """For each day, by how much its worst error exceeds a reserve `[side, step]`."""
        near = reserve.min(axis=1) < _LARGEST
        excess = self._of(near) - reserve[near].astype(np.float32)
        return excess.max(axis=(1, 2), initial=-_LARGEST).astype(float)

    def suffices(self, reserve: Floats) -> bool:
        """Whether a reserve holds at the confidence."""
        return upper_bound(self.scores(reserve), self._confidence) <= 0

    def multiple(self, reserve: Floats) -> float:
        """The least to which a reserve must be raised wherever it is less, so that it suffices."""
        low, high = _LEAST, _LARGEST
        while high - low > _PRECISION:
            middle = (low + high) / 2
            enough = self.suffices(np.maximum(reserve, middle))
            low, high = (low, middle) if enough else (middle, high)
        return high
