"""The limits' side of ADMM: the quantities that are watched, their step and their weights."""

import numpy as np

from hadmm_pp.model.arrays import Bools, Complexes, Floats, kernel
from hadmm_pp.model.problem import SPREAD, Problem

# A row's weight is its `firmness` over how far a unit of its price moves it. Firmness starts
# here, rises while the limit binds and falls while it does not, within these bounds.
_FIRST, _SOFTEST, _FIRMEST = 3.0, 0.3, 30.0
_WIDEST_MARGIN = 0.01  # as a share of the limit


@kernel
def _step(
    agreed: Complexes,
    dual: Complexes,
    weight: Floats,
    radius: Floats,
    penalty: float,
    reading: Complexes,
    force: Complexes,
) -> None:
    for k in range(len(agreed)):
        wanted = agreed[k] + dual[k] * (1 / weight[k])
        size = np.sqrt(wanted.real**2 + wanted.imag**2)
        reading[k] = wanted
        if size > radius[k]:
            left = (weight[k] * (size - radius[k]) - penalty) / (weight[k] + penalty / SPREAD)
            reading[k] = wanted * ((radius[k] + max(left, 0.0)) / size)
        force[k] = weight[k] * (wanted - reading[k])


class Watched:
    """The limits that have been violated at some time, each at one step. The set only grows.

    `reading` is a limit's own choice and `force` its price for it. `agreed` and `dual` are what
    the grid last settled on.
    """

    def __init__(self) -> None:
        self.row, self.step = np.zeros((2, 0), np.int64)
        self.reading, self.force, self.agreed, self.dual = np.zeros((4, 0), complex)
        self.firmness, self.weight = np.zeros((2, 0))

    def load(self, problem: Problem) -> None:
        self._problem = problem
        self._radius = problem.grid.bound[self.row]
        self._offset = problem.grid.offset[self.row, self.step]

    def aim_inside(self, margin: float) -> None:
        """Aim this far within the limits, until the next `load` or `add`."""
        radius = self._problem.grid.bound[self.row]
        self._radius = radius - np.minimum(margin, _WIDEST_MARGIN * radius)

    def shifted(self, by: int, steps: int, earlier_steps: int) -> "Watched":
        """The same limits in a horizon of `steps` that starts `by` steps later.

        The first step that is new starts as a copy of the one before it, as the terms do.
        """
        moved, kept = Watched(), np.flatnonzero((self.step >= by) & (self.step < by + steps))
        last = kept[(self.step[kept] == earlier_steps - 1) & (earlier_steps < by + steps)]
        for name in list(vars(moved)):
            setattr(moved, name, getattr(self, name)[np.append(kept, last)])
        moved.step -= by
        moved.step[len(kept) :] += 1
        return moved

    def add(self, violated: Bools, quantities: Complexes) -> None:
        violated[self.row, self.step] = False
        row, step = np.nonzero(violated)
        reading, nothing = quantities[row, step], np.zeros(len(row))
        fresh = {
            "row": row,
            "step": step,
            "agreed": reading,
            "reading": reading * self._problem.grid.bound[row] / np.abs(reading),
            "force": nothing,
            "dual": nothing,
            "firmness": nothing + _FIRST,
        }
        for name, values in fresh.items():
            setattr(self, name, np.append(getattr(self, name), values))
        self.load(self._problem)

    def adapt(self, factor: float) -> None:
        change = np.where(self.force != 0, factor, 1 / factor)
        self.firmness = np.clip(self.firmness * change, _SOFTEST, _FIRMEST)

    def weigh(self, give: Floats) -> None:
        """Set the weights. Where the penalty is being paid, its curvature is the best one."""
        penalty = self._problem.penalty
        weight = self.firmness / np.maximum(give, 1e-10 / penalty)
        self.weight = np.where(np.abs(self.force) >= penalty, penalty / SPREAD, weight)

    def take_step(self) -> None:
        """Pull each reading into its disc, as far as the penalty can."""
        state = (self.agreed, self.dual, self.weight, self._radius)
        _step(*state, self._problem.penalty, self.reading, self.force)

    def offer(self, relaxation: float) -> Complexes:
        """The change of each reading that its limit would like."""
        wanted = self.agreed + relaxation * (self.reading - self.agreed) - self.dual / self.weight
        self._wanted = wanted - self._offset
        return self._wanted

    def settle(self, change: Complexes) -> None:
        self.agreed, self.dual = self._offset + change, self.weight * (change - self._wanted)
