"""Each side of each limit as one linear constraint on the envelopes.

Envelopes span a box of the customers' powers. A limit is worst at its own corner, where each
customer is at the end that the sign of its sensitivity picks. Its change up to there is linear in
the box's sides: the robust counterpart of a linear constraint (Soyster 1973). Sensitivities are
taken with the meters' power nearest to zero, where they are close to the secants across the box.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.half_spaces import HalfSpaces
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.circuit.operation import Operation
from hadmm_pp.grid.network import Network
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.study.envelopes.coordinates import BATCH, Coordinates, at_steps, corner
from hadmm_pp.study.envelopes.usage import Usage

SAFETY = 1.5  # a change that only the linear model has predicted may be this much larger
_ALIKE = 2e-3  # a group acts as one, if its members differ by this share of a constraint's usage
_NEUTRAL_SIDES = 32


def _sides(network: Network, operation: Operation) -> HalfSpaces:
    """The `HalfSpaces`, with an inscribed polygon for a neutral's current, which has any angle."""
    sides, limited = HalfSpaces.of(operation), network.limited
    is_neutral = np.isin(sides.row, limited.row[limited.phase == "n"])
    discs = sides.take(np.flatnonzero(is_neutral & (sides.normal.real > 0)))
    inside = replace(
        discs, bound=np.cos(np.pi / _NEUTRAL_SIDES) * discs.bound, current=~discs.current
    )
    turns = np.exp(2j * np.pi * np.arange(_NEUTRAL_SIDES) / _NEUTRAL_SIDES)
    polygon = (replace(inside, normal=turn * inside.normal) for turn in turns)
    return HalfSpaces.stack([sides.take(np.flatnonzero(~is_neutral)), *polygon])


def _within_reach(
    coordinates: Coordinates, at_zero: Flows, ranges: Floats
) -> tuple[HalfSpaces, Ints]:
    """The sides that the widest envelopes could violate, and each one's worst common corner.

    In a loop, and by phase, the common corners can be far from the worst, so all sides are kept.
    They are sorted by their common corner.
    """
    network = coordinates.powerflow.network
    sides = _sides(network, at_zero.operation)
    grid = linearize(at_zero)
    operator, furthest, moved = SensitivityOperator(grid), [], []
    for upper in coordinates.common:
        power = coordinates.to_input @ corner(upper[:, None], ranges)
        change = operator.change(power.reshape(grid.input_shape))
        furthest.append(sides.violation(at_zero.quantities[0] + SAFETY * change).max(axis=1))
        moved.append((change.mean(axis=1)[sides.row] * sides.normal.conj()).real)
    all_stay = network.phases > 1 or bool(network.obstacles())
    kept = np.flatnonzero((np.max(furthest, axis=0) > 0) | all_stay)
    common = np.argmax(moved, axis=0)
    kept = kept[np.argsort(common[kept], kind="stable")]
    return sides.take(kept), common[kept]


def _slopes(coordinates: Coordinates, sides: HalfSpaces, flows: Flows) -> Iterator[Floats]:
    """`[coordinate, side]` in batches: the derivatives at the first step, by adjoint products.

    A current is taken as at its limit. There it rises by its whole magnitude's share when its
    voltage falls, which decides the corner of customers who are not behind its branch.
    """
    network, width = coordinates.powerflow.network, min(BATCH, len(sides))
    limits, quantity = network.limits, flows.quantities[0][sides.row, 0]
    share = quantity.imag / np.maximum(sides.bound[:, 0], 1e-12)
    across = np.clip(share, -0.9, 0.9) * sides.current
    along = sides.normal * np.sqrt(1 - across**2) + 1j * across
    conductor = abs(limits.form[sides.row, :, 1]).sum(axis=1).argmax(axis=1) % network.conductors
    voltage = network.conductors * limits.nodes[sides.row].max(axis=1) + conductor
    missing = sides.bound[:, 0] - (along.conj() * quantity).real
    missing *= sides.current & (limits.exponent[sides.row] == 1)
    by_voltage = -missing / flows.values[voltage, 0]
    operator = SensitivityOperator(linearize(flows.at(np.zeros(width, np.int64))))
    for first in range(0, len(sides), width):
        batch = slice(first, first + width)
        column = np.arange(len(along[batch]))
        rows = np.append(sides.row[batch], voltage[batch])
        duals = np.append(along[batch], by_voltage[batch])
        prices = operator.prices(rows, np.tile(column, 2), duals)
        yield (coordinates.to_input.T @ prices.reshape(-1, width))[:, : len(column)]


def gains_of_flips(
    coordinates: Coordinates, sides: HalfSpaces, steps: Ints, upper: Bools, ranges: Floats
) -> tuple[Floats, Floats]:
    """`[coordinate, side]`: what a side gains if one coordinate goes to its other end.

    Each side has its own step and corner. The first table follows from the slopes at that corner,
    and the second from those at the opposite one. The grid's controls stand still.
    """
    points, columns = (corner(upper, ranges), corner(~upper, ranges)), np.arange(len(sides))
    here, opposite = (coordinates.flows(steps, each, held=True) for each in points)
    angle = np.angle(here.quantities[0][sides.row, columns])
    along = np.where(sides.current, np.exp(1j * angle), sides.normal)

    def gains(flows: Flows) -> Floats:
        prices = SensitivityOperator(linearize(flows)).prices(sides.row, columns, along)
        return (coordinates.to_input.T @ prices.reshape(-1, len(sides))) * (points[1] - points[0])

    return gains(here), gains(opposite)


class Constraints:
    """The constraints of some steps. They share their slopes, and AC power flow sets their levels.

    Attributes:
        by_range: What each of `Coordinates.ranges` adds to each of the `sides`, at its own corner.
        usage: The same for each import and export limit.
        common: The worst of the common corners, for each side.
        corner_of: The number of each side's own corner, for `upper`.
        family: A label that sides share if they tend to bind together.
    """

    def __init__(self, coordinates: Coordinates, at_zero: Flows) -> None:
        group, count = coordinates.group, len(coordinates.group)
        ranges = coordinates.ranges(coordinates.cap, np.arange(at_zero.steps))
        sides, self.common = _within_reach(coordinates, at_zero, ranges)
        self.sides = sides
        self._group, self._width = group, np.add(*np.split(ranges.max(axis=1), 2)) + 1e-12
        members = sparse.csr_array((np.ones(count), (group, np.arange(count))))
        self._weighted = sparse.csr_array(members * self._width)
        near, far = [sparse.csr_array((0, 2 * count))], [np.zeros((0, 2 * members.shape[0]))]
        numbers, corner_of = dict[bytes, int](), list[int]()
        for slopes in _slopes(coordinates, sides, at_zero) if len(sides) else ():
            single, grouped = self._compressed(slopes)
            near.append(single)
            far.append(grouped)
            common = coordinates.common[self.common[len(corner_of) : len(corner_of) + BATCH]]
            packed = np.packbits((slopes > 0).T | (common & (slopes == 0).T), axis=1)
            corner_of += [numbers.setdefault(bits.tobytes(), len(numbers)) for bits in packed]
        self.corner_of, self._corners = np.array(corner_of, np.int64), list(numbers)
        groups = sparse.csr_array(sparse.block_diag([members, members]))
        by_range = self.by_range = Usage(sparse.vstack(near, "csr"), np.vstack(far), groups)
        to_ranges = coordinates.to_ranges
        self.usage = Usage(by_range.near @ to_ranges, by_range.far, groups @ to_ranges)
        area = coordinates.area[at_zero.circuit.limits.nodes[sides.row].max(axis=1)]
        self.family = 2 * (len(coordinates.common) * area + self.common) + sides.current

    def _compressed(self, slopes: Floats) -> tuple[sparse.csr_array, Floats]:
        """The `near` and `far` parts of `by_range`. A group acts as one if its slopes are alike."""
        size = self._weighted.sum(axis=1)[:, None]
        total, magnitude = self._weighted @ slopes, self._weighted @ np.abs(slopes)
        spread = np.sqrt(np.maximum(size * (self._weighted @ slopes**2) - total**2, 0))
        alike = spread <= _ALIKE * magnitude.sum(axis=0)
        far = np.vstack([(magnitude + sign * total) * alike / (2 * size) for sign in (1, -1)])
        side, coordinate = np.nonzero(~alike.T[:, self._group])
        value, count = slopes[coordinate, side], len(slopes)
        place = side.astype(np.int32), (coordinate + count * (value < 0)).astype(np.int32)
        near = sparse.csr_array((np.abs(value), place), (slopes.shape[1], 2 * count))
        return near, np.maximum(far.T, 0)

    def violation(self, at: Ints, flows: Flows) -> Floats:
        """`[side, column]`, for flows whose columns stand for the steps `at`."""
        middle, bound = (at_steps(table, at) for table in (self.sides.middle, self.sides.bound))
        return replace(self.sides, middle=middle, bound=bound).violation(flows.quantities[0])

    def upper(self, corners: Ints) -> Bools:
        """`[coordinate, corner]`: which coordinates are at their highest in these own corners."""
        packed = np.array([np.frombuffer(self._corners[number], np.uint8) for number in corners])
        return np.unpackbits(packed, axis=1, count=len(self._group)).T.astype(bool)
