"""Rules that allocate a grid's capacity among customers' limits, under linear constraints.

Each maximises its objective over `floor <= x <= cap` and `usage @ x <= room`, where the floor is
feasible. The import limits are the first half of `x`. It starts from some `dual` prices of the
constraints, and returns `x` with the new ones, which are zero where a constraint is slack.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import linprog, minimize_scalar

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.study.envelopes.usage import Usage

_Rule = Callable[[Usage, Floats, Floats, Floats, Floats], tuple[Floats, Floats]]
_TINY = 1e-12
_ACCURACY = 5e-4  # of a constraint, as a share of its room
_NEARLY = 0.99  # a constraint that uses this share of its room stays in the working set
_BARRIER = 1e-4
_MOST_NEWTON_STEPS = 100


def _total(
    usage: Usage, room: Floats, floor: Floats, cap: Floats, _: Floats
) -> tuple[Floats, Floats]:
    """The largest sum, by a linear programme that has each group's sum as a further variable."""
    size, groups = cap.mean(), usage.groups.shape[0]
    optimum = linprog(
        np.append(-np.ones(len(cap)), np.zeros(groups)),
        sparse.diags_array(size / room) @ sparse.hstack([usage.near, sparse.csr_array(usage.far)]),
        np.ones(len(room)),
        sparse.hstack([usage.groups, -sparse.eye_array(groups)]),
        np.zeros(groups),
        np.vstack([np.c_[floor, cap] / size, np.tile([0, np.inf], (groups, 1))]),
        options={"presolve": False},
    )
    x = np.clip(size * optimum.x[: len(cap)], floor, cap) if optimum.success else floor
    return x, np.where(usage @ x > _NEARLY * room, 1.0, 0.0)


def _proportional(
    usage: Usage, room: Floats, floor: Floats, cap: Floats, dual: Floats
) -> tuple[Floats, Floats]:
    """The largest sum of logarithms (Kelly, Maulloo and Tan 1998).

    At given prices each limit is the inverse of its price, within its bounds. Damped primal-dual
    Newton steps minimise the dual function, with a logarithmic barrier that keeps prices positive.
    A `dual` is in units of its constraint's room, and so is about the number of limits it holds.
    """
    least_price, used = 1 / np.maximum(cap, _TINY), cap > 0

    def evaluated(dual: Floats) -> tuple[Floats, Floats, float]:
        x = np.maximum(1 / np.maximum(usage.prices(dual / room), least_price), floor)
        left = 1 - usage @ x / room
        return x, left, np.log(x[used]).sum() + dual @ left

    dual = np.where(dual > 0, dual, 1.0)
    x, left, value = evaluated(dual)
    slack = np.maximum(left, 1e-2 / np.maximum(dual, 1))
    for _ in range(_MOST_NEWTON_STEPS):
        if left.min() > -_ACCURACY and (dual * left < _ACCURACY * (10 + dual)).all():
            break
        barrier = max(0.1 * float(dual @ slack) / len(dual), _BARRIER)
        hessian = usage.gram(x**2 * ((x > floor) & (x < 0.999999 * cap))) / np.outer(room, room)
        hessian[np.diag_indices_from(hessian)] += (slack + np.maximum(-left, 0)) / dual + _TINY
        descent = barrier / dual - left
        step = cho_solve(cho_factor(hessian.T, False, True, False), descent, check_finite=False)
        target = barrier / dual - slack * step / dual
        for length in 0.5 ** np.arange(30):
            tried = np.maximum(dual + length * step, dual / 100)
            x, left, reached = evaluated(tried)
            if reached - value <= barrier * np.log(tried / dual).sum() + 1e-9:
                break
        dual, value = tried, reached
        slack = np.maximum(slack + length * (target - slack), slack / 100)
    return np.minimum(x, cap), dual * (left < 1 - _NEARLY)


def _equal(
    usage: Usage, room: Floats, floor: Floats, cap: Floats, _: Floats
) -> tuple[Floats, Floats]:
    """One level for imports and one for exports. Where they compete, proportionally fair."""
    levels, used = [], []  # by side: the kinks of each constraint's usage, and its values there
    matrices = np.split(usage.dense(), 2, axis=1)
    for matrix, low, high in zip(matrices, np.split(floor, 2), np.split(cap, 2), strict=True):
        order = np.argsort(np.append(low, high), kind="stable")
        levels.append(np.append(low, high)[order])
        slopes = np.maximum(np.hstack([matrix, -matrix])[:, order].cumsum(axis=1), 0)
        used.append(np.c_[matrix @ low, slopes[:, :-1] * np.diff(levels[-1])].cumsum(axis=1))

    def highest(side: int, other: float) -> float:
        """The highest level of one side, beside that of the other."""
        left = room - [np.interp(other, levels[1 - side], row) for row in used[1 - side]]
        pairs = zip(np.maximum(left, used[side][:, 0]), used[side], strict=True)
        return min(np.interp(most + _TINY, row, levels[side]) for most, row in pairs)

    def chosen(exports: float) -> Floats:
        return np.clip(np.repeat([highest(0, exports), exports], len(cap) // 2), floor, cap)

    most = highest(1, 0.0)
    optimum = minimize_scalar(
        lambda share: -np.log(chosen(share * most)[cap > 0] + _TINY).sum(),
        bounds=(0, 1),
        options={"xatol": 1e-4},
    )
    x = chosen(highest(1, highest(0, optimum.x * most)))
    return x, np.where(usage @ x > (1 - _ACCURACY) * room, 1.0, 0.0)


# Each with the most constraints that join its working set at once.
_RULES: dict[str, tuple[_Rule, int]] = {
    "equal": (_equal, 4),
    "proportional": (_proportional, 400),
    "total": (_total, 400),
}


class Allocation:
    """Allocates each step's capacity by a rule, which sees only a working set of the constraints.

    The most violated constraint of each `family` joins that set, until none is violated. A step
    starts from its own last working set, or else from that of the step before.
    """

    def __init__(self, rule: str, usage: Usage, family: Ints, floor: Floats) -> None:
        self._floor, self._at_floor = floor, usage @ floor
        (self._rule, self._at_once), self._usage, self._family = _RULES[rule], usage, family
        self._last, self._duals = np.zeros(len(usage)), dict[int, Floats]()

    def __call__(self, step: int, room: Floats, cap: Floats) -> Floats:
        """A step's limits. If the floor uses up a constraint, all that add to it stay there."""
        usage, floor, at_floor = self._usage, self._floor[:, step].copy(), self._at_floor[:, step]
        spent = np.flatnonzero(room <= at_floor + _TINY)
        if len(spent):
            full = usage[spent]
            cap = np.where(full.prices(1 / (full.largest() + _TINY)) > 1e-6, floor, cap)
            room = room.copy()
            room[spent] = np.inf
        dual = self._duals.get(step, self._last) * np.isfinite(room)
        working, x = np.flatnonzero(dual), cap
        while True:
            if len(working):
                problem = usage[working], room[working], floor, cap
                x, dual[working] = self._rule(*problem, dual[working])
            used = usage @ x / room
            used[working] = 0.0
            waiting = np.flatnonzero(used > 1 + _ACCURACY)
            if not len(waiting):
                break
            waiting = waiting[np.argsort(-used[waiting])]
            leading = np.sort(np.unique(self._family[waiting], return_index=True)[1])
            working = np.append(working, waiting[leading[: self._at_once]])
        self._last = self._duals[step] = dual
        return x
