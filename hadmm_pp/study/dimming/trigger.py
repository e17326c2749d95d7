"""When and where devices are dimmed: by the state of the grid, or at fixed times of day."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError, PowerFlowError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.linear import TOLERANCE

_MINUTES = 24 * 60
_SPAN = re.compile(r"\s*(\d\d?)(?::([0-5]\d))?\s*-\s*(\d\d?)(?::([0-5]\d))?\s*")
_EASED = 1e-3 * TOLERANCE  # more than the rounding of a power flow


def minutes_in(times: object) -> Bools:
    """Marks the minutes of a day that the option `dim_times` names."""
    marked = np.zeros(_MINUTES, bool)
    for text in str(times).split(","):
        parts = (
            [int(part or 0) for part in span.groups()] if (span := _SPAN.fullmatch(text)) else []
        )
        first, stop = (60 * parts[0] + parts[1], 60 * parts[2] + parts[3]) if parts else (0, 0)
        if first == stop or first >= _MINUTES or stop > _MINUTES:
            raise InputError(
                f"{named('dim_times')} is {times!r}: write spans of the day like 17:00-19:00, "
                "with commas between them"
            )
        marked[np.arange(first, stop + _MINUTES * (stop < first)) % _MINUTES] = True
    return marked


def share_of_steps(times: object, time: pd.DatetimeIndex, hours: float) -> Floats:
    """The part of each step that lies within `dim_times`, on the steps' own clock."""
    first = (60 * time.hour + time.minute).to_numpy()
    minutes = first[:, None] + np.arange(max(round(60 * hours), 1))
    return minutes_in(times)[minutes % _MINUTES].mean(axis=1)


class Congestion:
    """Finds the stores to dim at a step. The grid's own controls stay as under `undimmed`."""

    def __init__(self, case: Case, undimmed: Dispatch) -> None:
        self._plant, self._undimmed = case.settled(undimmed).plant, undimmed
        owner = aggregators(case.network, case.fleet.prosumers)[1]
        node = case.fleet.prosumers.table.node.to_numpy()[case.fleet.market.stores.meter]
        self._store_area = [owner[each].id for each in node]
        self._row_area = [owner[each].id for each in case.network.limits.nodes.max(axis=1)]

    def _violation(self, step: int, store_mw: Floats) -> Floats:
        """Of each limit. It is infinite where the power flow diverges."""
        plant, steps, whole = self._plant, np.array([step]), self._undimmed
        market = replace(plant.market, island_mw=plant.market.island_mw[:, steps])
        now = Dispatch(
            store_mw[:, None], whole.inverter_mw[:, steps], whole.inverter_mvar[:, steps]
        )
        power = replace(plant, market=market).node_power(now)
        always = replace(whole, store_mw=np.broadcast_to(now.store_mw, whole.store_mw.shape))
        try:
            operation = plant.operation.at(steps).drawing(power)
            return Flows.of(operation, lambda _: plant.fallback(always, steps)).worst
        except PowerFlowError:
            return np.full(len(self._row_area), np.inf)

    def stores(self, step: int, wanted_mw: Floats, dimmed_mw: Floats) -> Bools:
        """Those on a feeder, or behind a transformer, with a violation that dimming eases."""
        violation = self._violation(step, wanted_mw)
        if np.isinf(violation.max()):
            return np.ones(len(wanted_mw), bool)
        if len(rows := np.flatnonzero(violation > TOLERANCE)):
            rows = rows[self._violation(step, dimmed_mw)[rows] < violation[rows] - _EASED]
        areas = {self._row_area[row] for row in rows}
        return np.array([any(own[: len(a)] == a for a in areas) for own in self._store_area])
