"""The limits' side of ADMM: a working set of constrained quantities, each a block of its own."""

import numpy as np

from hadmm_pp.model import tuning
from hadmm_pp.model.arrays import Complexes, Floats, Ints, take_rows
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.model.problem import SPREAD, Problem


def _worst_at_nodes(grid: LinearGrid, row: Ints, step: Ints, violation: Floats) -> Ints:
    """Choose which violated limits to add. A node with very many rows adds one at each step.

    The rows of eliminated buses hang on one node and move together, so keeping the worst keeps most
    others. Those that remain violated are added at a later check.
    """
    tree, node = grid.tree, -1 - np.arange(len(grid.bound))  # other rows each stand alone
    crowded = np.bincount(tree.row_node)[tree.row_node] > 2 * tree.flows
    node[tree.rows[crowded]] = tree.row_node[crowded]
    place = node[row] * grid.offset.shape[1] + step
    order = np.lexsort((-violation, place))
    return np.sort(order[np.unique(place[order], return_index=True)[1]])


class WorkingSet:
    """The limits that have been violated, each at one step, less those that were dropped since.

    `x` is a limit's own choice of its quantity, and `price` the gradient of the penalty there.
    `z` is the consensus, `y` its dual and `rho` the ADMM penalty.
    """

    def __init__(self) -> None:
        self.row, self.step = np.zeros((2, 0), np.int64)
        self.x, self.price, self.z, self.y = np.zeros((4, 0), complex)
        self.multiple, self.rho = np.zeros((2, 0))

    def load(self, problem: Problem) -> None:
        self._penalty = problem.penalty
        self._bound = problem.grid.bound[self.row, self.step]
        self._offset = problem.grid.offset[self.row, self.step]

    def shifted(self, by: int, steps: int, earlier_steps: int) -> "WorkingSet":
        """The same limits in a horizon of `steps` that starts `by` steps later.

        The first step that is new starts as a copy of the one before it, as the blocks do.
        """
        moved, kept = WorkingSet(), np.flatnonzero((self.step >= by) & (self.step < by + steps))
        last = kept[(self.step[kept] == earlier_steps - 1) & (earlier_steps < by + steps)]
        for name in list(vars(moved)):
            setattr(moved, name, getattr(self, name)[np.append(kept, last)])
        moved.step -= by
        moved.step[len(kept) :] += 1
        return moved

    def drop_slack(self, rows: Ints, quantities: Complexes) -> None:
        """Drop the limits that have long had no price and are well kept. Arguments are `add`'s.

        On a long feeder, hundreds of limits move together with the few that bind. Each holds back
        every move along them, and its path makes the projection dearer.
        """
        slack = self._bound - abs(quantities[rows.searchsorted(self.row), self.step])
        kept = (self.multiple > tuning.LEAST_LIMIT_RHO) | ~(slack > tuning.DROP_SLACK)
        kept |= self.price != 0
        for name in vars(WorkingSet()):
            setattr(self, name, getattr(self, name)[kept])

    def add(self, problem: Problem, rows: Ints, quantities: Complexes, beyond: float) -> None:
        """Add the limits that are violated by more than `beyond`.

        `quantities` are those of `rows`, which are sorted and hold all that are in the set.
        """
        violation = abs(quantities) - take_rows(problem.grid.bound, rows)
        violation[rows.searchsorted(self.row), self.step] = -np.inf
        at, step = np.nonzero(violation > beyond)
        kept = _worst_at_nodes(problem.grid, rows[at], step, violation[at, step])
        row, step, quantity = rows[at[kept]], step[kept], quantities[at[kept], step[kept]]
        nothing = np.zeros(len(row))
        fresh = {
            "row": row,
            "step": step,
            "z": quantity,
            "x": quantity * problem.grid.bound[row, step] / np.abs(quantity),
            "price": nothing,
            "y": nothing,
            "multiple": nothing + tuning.FIRST_LIMIT_RHO,
        }
        for name, values in fresh.items():
            setattr(self, name, np.append(getattr(self, name), values))
        self.load(problem)

    def adapt(self, factor: float) -> None:
        """Raise the rho of limits that bind, and lower that of the others."""
        change = np.where(self.price != 0, factor, 1 / factor)
        self.multiple = np.clip(
            self.multiple * change, tuning.LEAST_LIMIT_RHO, tuning.MOST_LIMIT_RHO
        )

    def set_rho(self, scale: Floats) -> None:
        """`scale` is how far a unit of its own price moves each quantity.

        Where the penalty on violations is being paid, its curvature is the best rho.
        """
        penalty = self._penalty
        rho = self.multiple / np.maximum(scale, 1e-10 / penalty)
        self.rho = np.where(np.abs(self.price) >= penalty, penalty / SPREAD, rho)

    def prox(self) -> None:
        """Update `x`: pull each quantity into its disc, as far as the penalty can."""
        rho, bound, penalty = self.rho, self._bound, self._penalty
        centre = self.z + self.y / rho
        size = abs(centre)
        violation = np.maximum(rho * (size - bound) - penalty, 0) / (rho + penalty / SPREAD)
        share = np.divide(bound + violation, size, out=np.ones_like(size), where=size > bound)
        self.x = share * centre
        self.price = rho * (centre - self.x)

    def relax(self, relaxation: float) -> Complexes:
        """The over-relaxed `x`, shifted by the scaled dual, as a change from the offset."""
        self._target = self.z + relaxation * (self.x - self.z) - self.y / self.rho - self._offset
        return self._target

    def update(self, change: Complexes) -> None:
        """Update `z` and `y` from the projected changes."""
        self.z, self.y = self._offset + change, self.rho * (change - self._target)
