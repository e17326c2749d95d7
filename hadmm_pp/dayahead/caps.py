"""A plan's setpoints for any day, in which a generator's is a cap.

A cap acts on the days on which a generator has more. So the grid is planned with each generator at
the most that it gave on a recent day, and a cap is that less the curtailment. The meters are
planned on the forecast, and pay for all of that curtailment, so a cap comes after cheaper means.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case, with_more_power
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.dayahead.replay import Days
from hadmm_pp.engine.physical import physical
from hadmm_pp.grid.inverters import GENERATORS
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.powerflow import cell_names
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch

_UNEVEN = 1.5  # times the mean share that one generator may give up, once caps are evened out
_UNRATED = 2.0  # times its highest power is taken as a generator's rating, if it has none
SMALLEST_MW = 1e-6  # less curtailment than this is the solver's noise


class Caps:
    """For a `forecast` and its recent days.

    Attributes:
        case: The case to plan, with the stated limits.
        least_mw: The curtailment that each of its inverters must have at each step.
        most_mw: That which it may have.
    """

    def __init__(self, forecast: Case, recent: Days) -> None:
        self._forecast, self.case = forecast, forecast
        settings, profiles = forecast.settings, forecast.profiles
        at = np.flatnonzero(recent.columns.str.match(r"(asymmetric_)?sgen\.\d+\.p_"))
        self._lowest = forecast.fleet.series
        if (settings.curtail or settings.reactive) and len(at):
            names, seen = recent.columns[at], recent.values[..., at]
            lowest, highest = profiles.copy(), profiles.copy()
            lowest[names] = np.minimum(seen.min(axis=0), profiles[names])
            highest[names] = np.maximum(seen.max(axis=0), profiles[names])
            self._lowest = NetSeries.of(forecast.net, lowest)
            self.case = forecast.with_profiles(highest).changed(self.on_forecast)
        inverters = self.case.fleet.market.inverters
        self.least_mw, self.most_mw = inverters.min_mw, inverters.max_mw

    def on_forecast(self, plant: Plant) -> Plant:
        """A plant of the `case` with the forecast at its meters, and these bounds on caps."""
        market, fleet = plant.market, self.case.fleet
        market = with_more_power(
            market, self._forecast.fleet.market.meters.base_mw - fleet.market.meters.base_mw
        )
        inverters = replace(
            market.inverters, min_mw=self.least_mw, max_mw=np.maximum(self.most_mw, self.least_mw)
        )
        if self.case.settings.min_power_factor and ("sgen", "p_mw") in fleet.inverter_rows:
            # Reactive power is set once for all days, so the darkest one bounds it.
            rows, most = fleet.inverter_rows["sgen", "p_mw"], np.full(self.least_mw.shape, np.inf)
            ratio = np.tan(np.arccos(self.case.settings.min_power_factor))
            most[: len(rows)] = ratio * abs(self._lowest.active_mw("sgen")[rows])
            low, high = (
                np.clip(bound + inverters.base_mvar, -most, most) - inverters.base_mvar
                for bound in (inverters.min_mvar, inverters.max_mvar)
            )
            inverters = replace(inverters, min_mvar=low, max_mvar=high)
        return replace(plant, market=replace(market, inverters=inverters))

    def lowered(self, dispatch: Dispatch, share: Floats) -> Dispatch:
        """With the caps lower by a share at each step."""
        inverters = self.case.fleet.market.inverters
        left_mw = (inverters.max_mw - dispatch.inverter_mw) * (inverters.store < 0)[:, None]
        return replace(dispatch, inverter_mw=dispatch.inverter_mw + share * left_mw)

    def even_out(self, dispatch: Dispatch) -> bool:
        """Rule out caps far deeper than a dispatch's mean, and say whether it has any.

        To the solver each MW of curtailment costs the same. But a shallow cap acts only on the
        sunniest days, and one below the forecast on most.
        """
        fleet, series = self.case.fleet, self._forecast.fleet.series
        inverters, cut_mw = fleet.market.inverters, dispatch.inverter_mw
        is_generator = (inverters.store < 0)[:, None]
        available_mw = inverters.max_mw * is_generator
        share = cut_mw.sum(axis=0) / np.maximum(available_mw.sum(axis=0), SMALLEST_MW)
        at_forecast = fleet.dispatch_of({key: series.values(*key) for key in GENERATORS})
        most_mw = np.maximum(at_forecast.inverter_mw, np.minimum(_UNEVEN * share, 1) * available_mw)
        self.most_mw = np.where(is_generator, most_mw, inverters.max_mw)
        return bool((cut_mw > most_mw + SMALLEST_MW).any())

    def setpoints(self, dispatch: Dispatch, taps: pd.DataFrame | None) -> pd.DataFrame:
        """Only those that the plan chooses. A generator's is its rating where it has no cap."""
        fleet, net = self.case.fleet, self.case.net
        curtailed_mw = dispatch.inverter_mw * (dispatch.inverter_mw > SMALLEST_MW)
        cells = fleet.commands(replace(dispatch, inverter_mw=curtailed_mw))
        chosen = {(table, "p_mw"): rows for table, rows in fleet.store_rows.items()}
        chosen |= {(table, "q_mvar"): rows for (table, _), rows in fleet.inverter_rows.items()}
        chosen["load", "p_mw"] = fleet.own_rows
        for table, column in cells.keys() & GENERATORS:
            caps, highest = cells[table, column], fleet.series.values(table, column).max(axis=1)
            rating = numbers(net[table], "sn_mva")
            rating = np.where(rating >= highest, rating, _UNRATED * highest)
            chosen[table, column] = np.flatnonzero(np.isfinite(caps).any(axis=1))
            cells[table, column] = np.minimum(caps, rating[:, None])
        table = fleet.setpoints(cells, taps)
        is_tap = table.columns.isin(() if taps is None else taps.columns)
        return table.loc[:, table.columns.isin(cell_names(net, chosen)) | is_tap]

    def as_forecast(self, dispatch: Dispatch) -> Dispatch:
        """What a dispatch of the `case` comes to on the forecast day."""
        if self.case is self._forecast:
            return dispatch
        fleet = self._forecast.fleet
        asked = fleet.dispatch_of(self.case.fleet.commands(dispatch))
        moved = replace(dispatch, inverter_mw=asked.inverter_mw, inverter_mvar=asked.inverter_mvar)
        return replace(
            dispatch,
            inverter_mw=moved.inverter_mw,
            inverter_mvar=physical(fleet.market, moved).inverter_mvar,
        )
