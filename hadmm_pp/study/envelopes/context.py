"""The grid and its customers under some envelopes, for their page."""

import numpy as np

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Floats, Ints, sum_by
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.results.envelope_context import EnvelopeContext
from hadmm_pp.study.envelopes.coordinates import BATCH, Coordinates, corner
from hadmm_pp.study.envelopes.customers import Customers
from hadmm_pp.study.envelopes.trials import Allocated, idle_history


def context_of(case: Case, found: Allocated, headroom: bool) -> EnvelopeContext:
    market, network, every = case.fleet.market, case.network, np.arange(len(case.profiles))
    customers, history = (
        Customers(case, headroom),
        idle_history(case) if case.has_controls else None,
    )
    coordinates = Coordinates(case, customers, every, history=history)
    ranges = coordinates.ranges(found.limits.to_numpy().T, every)

    def values(points: Floats, steps: Ints) -> Floats:
        if len(steps) <= BATCH:
            try:
                return coordinates.flows(steps, points[:, steps]).values
            except PowerFlowError:
                if len(steps) == 1:
                    return np.full((len(network.limits), 1), np.nan)
        return np.hstack([values(points, half) for half in np.array_split(steps, 2)])

    corners = (values(corner(np.array(upper), ranges), every) for upper in (True, False))
    metered_mw = market.meters.base_mw + market.device_mw(case.fleet.idle)
    power_mw = sum_by(customers.of_meter, metered_mw, len(customers.buses))
    return EnvelopeContext(
        buses=coordinates.buses,
        uncontrolled_mw=power_mw[customers.buses.searchsorted(coordinates.buses)],
        causes=found.causes,
        corners=[GridValues.of_rows(network, case.profiles.index, each) for each in corners],
        hours=market.hours,
        connection=market.connection,
    )
