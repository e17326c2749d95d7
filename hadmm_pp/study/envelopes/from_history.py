"""Envelopes for a day that is not known.

They bound the customers' active power, whatever the day. All else differs from the forecast:
reactive power, the sources' voltages, and those who get no envelope. So the past days are replayed
at the common corners of a first set of envelopes, and the limits are narrowed by what they show.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hadmm_pp.dayahead.calibration import Errors, Outlook, Violations, upper_bound
from hadmm_pp.dayahead.margins import Margins, sides
from hadmm_pp.dayahead.past import Past
from hadmm_pp.dayahead.replay import Days
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.arrays import Floats, Ints, sum_by
from hadmm_pp.model.errors import some
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect, note
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW
from hadmm_pp.study.envelopes.coordinates import Coordinates, corner
from hadmm_pp.study.envelopes.customers import Customers
from hadmm_pp.study.envelopes.trials import Allocated, envelopes_of

_NEAR = 100 * TOLERANCE  # at a common corner, from which a side may bind at its own


class _AtCorners:
    """The violations on other days, at each side's worst common corner of some limits."""

    def __init__(self, past: Past, customers: Customers, limits: Floats) -> None:
        self._case, self._customers = past.case, customers
        every = np.arange(limits.shape[1])
        self._coordinates = coordinates = Coordinates(past.case, customers, every)
        ranges = coordinates.ranges(limits, every)
        self._corners = [corner(upper[:, None], ranges) for upper in coordinates.common]
        self.forecast = self._sides(past.case.fleet.series, every)

    def on(self, days: Days) -> Violations:
        return days.each(self._case, self._sides)

    def _sides(self, day: NetSeries, steps: Ints) -> Floats:
        coordinates, customers = self._coordinates, self._customers
        more_mw = _power_mw(self._case.fleet.prosumers.power_mw, customers, day, steps)
        more_mw = (more_mw - customers.base_mw[:, steps])[
            np.isin(customers.buses, coordinates.buses)
        ]
        made_up_for = coordinates.to_ranges[: len(coordinates.group), : len(more_mw)] @ more_mw
        violations = []
        for points in self._corners:
            series = coordinates.on(day, steps, points[:, steps] - made_up_for)
            if self._case.has_controls:
                series = series.with_controls(coordinates.powerflow.controls(series))
            violations.append(sides(coordinates.powerflow.solve(series)))
        return np.max(violations, axis=0)


def _power_mw(
    metered: Callable[[NetSeries], Floats], customers: Customers, day: NetSeries, _: Ints
) -> Floats:
    """Each customer's power with its devices at zero."""
    return sum_by(customers.of_meter, metered(day), len(customers.buses))


def envelopes_from(
    past: Past, rule: str, progress: Callable[[float], None] | None, headroom: bool
) -> Allocated:
    case, recent = past.case, past.recent()
    power_mw = partial(_power_mw, case.fleet.prosumers.power_mw, Customers(case))
    seen_mw = recent.each(case, power_mw).astype(float)
    customers, report = Customers(case, headroom, seen_mw), progress or (lambda _: None)
    with collect(quiet=True):
        first = envelopes_of(
            case, rule, lambda share: report(share / 2), headroom=headroom, seen_mw=seen_mw
        )
    corners = _AtCorners(past, customers, first.limits.to_numpy().T)
    outlook = Outlook.of(corners.on(recent))
    errors = Errors(corners.on(past.measured()), past.lead, past.confidence)
    scores = errors.scores(np.where(outlook.worst > -_NEAR, 0.0, np.inf))
    margins = (outlook.bound(upper_bound(scores, past.confidence)) - corners.forecast).clip(min=0)
    narrowed = case.changed(Margins.of(margins, case.plant.flows(case.fleet.idle), None))
    found = envelopes_of(
        narrowed, rule, lambda share: report((1 + share) / 2), headroom=headroom, seen_mw=seen_mw
    )
    note(
        "confidence",
        "the limits hold as long as every customer keeps within its envelope. The margins for all "
        f"else come from the last {len(seen_mw)} days",
        caveat=past.basis(len(scores)),
    )
    _note_exceeded(customers, found, seen_mw)
    return found


def _note_exceeded(customers: Customers, found: Allocated, seen_mw: Floats) -> None:
    imports = found.limits.filter(like="max_import_mw")
    buses = np.array([int(name.split(".")[1]) for name in imports])
    demand_mw = seen_mw[:, customers.buses.searchsorted(buses)]
    if (above := demand_mw > imports.to_numpy().T + CONNECTION_TOLERANCE_MW).any():
        note(
            "demand_above_envelope",
            f"the grid cannot carry every customer's highest demand at once: bus "
            f"{some(buses[above.any(axis=(0, 2))])} has recently drawn more than its import limit, "
            "and would then need storage or less demand",
            caveat=f"on {above.any(axis=(1, 2)).sum()} of the last {len(above)} days some "
            "customer's own demand was above its limit",
        )
