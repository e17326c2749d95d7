"""The constrained quantities of a circuit.

Every row but a source's is a function of the voltages `V` at two adjacent nodes:

    quantity = z |r| ** exponent / r,   where z and r are linear in V

| row | `z` | `r` | `exponent` |
|---|---|---|---|
| voltage | the conductor's voltage | the same | 1 |
| loading | the conductor's current | its voltage | 1, or 2 for loading on power |
| unbalance | the negative sequence | the positive one | 0 |

A branch has such a pair for each end, and the larger quantity counts.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints
from hadmm_pp.model.devices import Rows

_DEFAULTS = {
    "exponent": 1,
    "signed": False,
    "source": -1,
    "share": 0.0,
    "offset": 0.0,
    "with_setpoints": False,
    "resistance": 0.0,
    "middle": 0.0,
}


class Band(NamedTuple):
    """Each row must keep `|quantity - middle| <= bound`. Both have a column a step, or one.

    A current's middle is zero, unless margins narrow its two directions by different amounts.
    """

    middle: Floats
    bound: Floats


@dataclass(frozen=True)
class Limits(Rows):
    """A row for each limit. The voltages come first, by node and then by conductor.

    Attributes:
        quantity: Its name, such as `vm_pu`.
        form: `[row, end, z or r, entry]`, the weights of the conductors of both `nodes`.
        signed: Whether the quantity is real.
        source: -1, or 0 and 1 for a row with no form, which is `offset` plus a `share` of the P or
            the Q that is supplied at its node.
        with_setpoints: Whether that P includes what the node's generators are set to.
        resistance: The MW that a branch loses for the square of the quantity. Of the rows that see
            the same current, only one has it.
        unit: The quantity for one of the row's own units, such as a percent.
        middle: With `bound`, the `Band` that the grid states.
    """

    quantity: np.ndarray
    nodes: Ints
    form: Complexes
    exponent: Ints
    signed: Bools
    source: Ints
    share: Floats
    offset: Floats
    with_setpoints: Bools
    resistance: Floats
    unit: Floats
    middle: Floats
    bound: Floats

    @classmethod
    def of(cls, nodes: Ints, form: Complexes, **given: object) -> Self:
        """The other fields are `given` for each row or for all, or have their default."""
        arrays = {name: np.full(len(nodes), value) for name, value in (_DEFAULTS | given).items()}
        return cls(nodes=np.broadcast_to(nodes, (len(nodes), 2)), form=form, **arrays)

    @property
    def band(self) -> Band:
        return Band(self.middle[:, None], self.bound[:, None])

    def values(
        self, quantities: Complexes, rows: Ints | slice = slice(None), middle: Floats | None = None
    ) -> Floats:
        """The quantities `[row, step]` of these rows in their own units.

        A magnitude is measured from the `middle` of its band, and added to that.
        """
        values, magnitudes = quantities.real.copy(), ~self.signed[rows, None]
        if middle is not None and middle[magnitudes[:, 0]].any():
            np.add(abs(quantities - middle), middle, out=values, where=magnitudes)
        else:
            np.abs(quantities, out=values, where=magnitudes)
        values /= self.unit[rows, None]
        return values
