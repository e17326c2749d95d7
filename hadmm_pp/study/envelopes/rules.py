"""Rules that share a grid's capacity among customers' limits, under linear constraints.

Each maximises its objective over `floor <= x <= cap` and `usage @ x <= 1`, where `usage` is not
negative and the floor is feasible. The import limits are the first half of `x`.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog, minimize, minimize_scalar

from hadmm_pp.model.arrays import Bools, Floats

_Rule = Callable[[Floats, Floats, Floats], Floats]
_ADDED_AT_ONCE = 8
_TINY = 1e-12


def _total(usage: Floats, floor: Floats, cap: Floats) -> Floats:
    """The largest sum."""
    found = linprog(-np.ones(len(cap)), usage, np.ones(len(usage)), bounds=np.c_[floor, cap])
    return found.x if found.success else floor


def _proportional(usage: Floats, floor: Floats, cap: Floats) -> Floats:
    """The largest sum of logarithms (Kelly, Maulloo and Tan 1998), by its dual."""

    def chosen(price: Floats) -> Floats:
        return np.clip(1 / np.maximum(price @ usage, _TINY), floor, cap)

    def dual(price: Floats) -> tuple[float, Floats]:
        x = chosen(price)
        left = 1 - usage @ x
        return np.log(x[cap > 0]).sum() + price @ left, left

    start, bounds = np.full(len(usage), len(cap) / len(usage) / 4), [(0, None)] * len(usage)
    options = {"ftol": 1e-13, "gtol": 1e-5}
    return chosen(
        minimize(dual, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )


def _equal(usage: Floats, floor: Floats, cap: Floats) -> Floats:
    """One level for imports and one for exports. Where they compete, proportionally fair."""
    levels, used = [], []
    for own, low, high in zip(
        np.split(usage, 2, axis=1), np.split(floor, 2), np.split(cap, 2), strict=True
    ):
        kinks = np.unique(np.concatenate([[0.0], low, high]))
        kinks = kinks[np.unique(np.linspace(0, len(kinks) - 1, 400).astype(int))]
        levels.append(kinks)
        used.append(own @ np.clip(kinks, low[:, None], high[:, None]))

    def highest(side: int, other: float) -> float:
        """The highest level of one side, beside that of the other."""
        room = 1 - np.array([np.interp(other, levels[1 - side], row) for row in used[1 - side]])
        pairs = zip(np.maximum(room, used[side][:, 0]), used[side], strict=True)
        return min(np.interp(most + _TINY, row, levels[side]) for most, row in pairs)

    def chosen(exports: float) -> Floats:
        return np.clip(np.repeat([highest(0, exports), exports], len(cap) // 2), floor, cap)

    most = highest(1, 0.0)
    found = minimize_scalar(
        lambda share: -np.log(chosen(share * most)[cap > 0] + _TINY).sum(),
        bounds=(0, 1),
        options={"xatol": 1e-4},
    )
    return chosen(highest(1, highest(0, found.x * most)))


RULES: dict[str, _Rule] = {"equal": _equal, "proportional": _proportional, "total": _total}


def shared(
    rule: str, usage: Floats, room: Floats, floor: Floats, cap: Floats, working: Bools
) -> Floats:
    """The limits under `usage @ x <= room`, by adding violated constraints to a working set.

    `working` marks those to start with, and is left with those that nearly bind.
    A constraint that the floor already violates holds those who add to it at their floor.
    """
    size, at_floor = max(cap.mean(), _TINY), usage @ floor
    spent = room <= at_floor + _TINY
    cap = np.where(
        (usage[spent] > 1e-6 * usage[spent].max(axis=1, keepdims=True)).any(axis=0), floor, cap
    )
    usage = usage * np.divide(size, room, out=np.zeros(len(room)), where=~spent)[:, None]
    floor, cap = floor / size, cap / size
    while True:
        x = RULES[rule](usage[working], floor, cap) if working.any() else cap
        used = usage @ x
        waiting = np.flatnonzero((used > 1 + 1e-4) & ~working)
        if not len(waiting):
            break
        working[waiting[np.argsort(-used[waiting])[:_ADDED_AT_ONCE]]] = True
    working &= used > 0.99
    over, least = used > 1, usage @ floor
    share = ((1 - least[over]) / (used[over] - least[over])).min(initial=1.0)
    return size * (floor + share * (x - floor))
