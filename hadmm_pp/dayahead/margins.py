"""The two sides of each limit, and limits that are narrower by a margin on each side and step.

A table of sides has first the upper ones, of the grid's rows and then of the connections, and after
them the lower ones. All are on the scale of the grid's limits. A current's sides are the two
directions of its active part, for which its reactive part leaves less room.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.limits import Band
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.engine.connections import PER_MW
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.tariffs import ConnectionLimits

_FAR = 100.0  # stands for a limit that is not set
_NARROWEST = 0.02  # the share of a band that is left to the solver where margins would close it


def _currents(flows: Flows) -> Bools:
    limits = flows.circuit.limits
    return ~limits.signed & (limits.quantity != "unbalance_percent")


def _room(flows: Flows) -> Floats:
    """`[row, step]`: half the width of each band, along the active part of a current."""
    bound, currents = np.minimum(flows.operation.band.bound, _FAR), _currents(flows)
    room = np.broadcast_to(bound, flows.quantities[0].shape).copy()
    left = bound[currents] ** 2 - flows.quantities[0].imag[currents] ** 2
    room[currents] = np.copysign(np.sqrt(abs(left)), left)
    return room


def _bounds(connection: ConnectionLimits, steps: int) -> tuple[Floats, Floats]:
    """Each bus's limits on import and export, over whole days."""
    imports, exports = (
        np.tile(np.minimum(PER_MW * most[connection.first], _FAR), steps // most.shape[1])
        for most in (connection.max_import_mw, connection.max_export_mw)
    )
    return imports, exports


def sides(
    flows: Flows, connection: ConnectionLimits | None = None, meter_mw: Floats | None = None
) -> Floats:
    """The violations `[side, step]` of flows and meters' powers, over one or more days."""
    quantities, room = flows.quantities[0], _room(flows)
    along = quantities.real - flows.operation.band.middle
    if (discs := ~flows.circuit.limits.signed & ~_currents(flows)).any():
        along[discs], room[discs] = 0.0, room[discs] - abs(quantities[discs])
    upper, lower = [along - room], [-along - room]
    if connection and meter_mw is not None:
        power, (imports, exports) = (
            PER_MW * connection.bus_mw(meter_mw),
            _bounds(connection, flows.steps),
        )
        upper.append(power - imports)
        lower.append(-power - exports)
    return np.concatenate(upper + lower)


@dataclass(frozen=True)
class Margins:
    """Narrower limits. Calling it gives them to a plant.

    Attributes:
        crowding: For each step, the largest share of a band's width that its two margins take.
            From 1 up no fixed plan can keep them, and they are cut so as to leave a narrow band.
    """

    band: Band
    connection: ConnectionLimits | None
    crowding: Floats

    @classmethod
    def of(cls, margins: Floats, flows: Flows, connection: ConnectionLimits | None) -> Self:
        """From a margin `[side, step]`, near some flows within the limits as they are stated."""
        room, rows = _room(flows).clip(min=0), len(flows.circuit.limits)
        width = np.vstack(
            [2 * room, *([sum(_bounds(connection, flows.steps))] if connection else [])]
        )
        above, below = np.split(margins, 2)
        # A band of no width, such as that of a voltage that a source holds, has no margins to cut.
        crowding = (above + below) / np.maximum(width, 2 * TOLERANCE)
        above, below = (
            margin * np.where(crowding < 1, 1.0, (1 - _NARROWEST) / np.maximum(crowding, 1))
            for margin in (above, below)
        )
        middle, bound = flows.operation.band
        across = np.minimum(abs(flows.quantities[0].imag) * _currents(flows)[:, None], bound)
        narrow = np.hypot((room - (above + below)[:rows] / 2).clip(min=0), across)
        band = Band(middle + (below - above)[:rows] / 2, np.where(bound < _FAR, narrow, bound))
        if connection:
            bus = rows + np.unique(connection.bus, return_inverse=True)[1]
            connection = replace(
                connection,
                max_import_mw=connection.max_import_mw - above[bus] / PER_MW,
                max_export_mw=connection.max_export_mw - below[bus] / PER_MW,
            )
        return cls(band, connection, crowding.max(axis=0))

    def __call__(self, plant: Plant) -> Plant:
        operation = replace(plant.operation, band=self.band)
        return replace(
            plant, operation=operation, market=replace(plant.market, connection=self.connection)
        )
