"""Other days in place of a forecast, and a plan's setpoints on them by full AC power flow."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case, with_more_power
from hadmm_pp.dayahead.calibration import Violations
from hadmm_pp.dayahead.margins import sides
from hadmm_pp.grid.inverters import capped
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import Dispatch

_NODE_STEPS = 100_000  # that are solved at once


@dataclass(frozen=True)
class Days:
    """Profiles `values[day, step, column]`, on the steps of one day. `time` says when they were."""

    columns: pd.Index
    values: Floats
    time: pd.DatetimeIndex

    def each(self, case: Case, table_of: Callable[[NetSeries, Ints], Floats]) -> Violations:
        """`[day, row, step]`, from a table `[row, step]` of a case's series with these profiles.

        `table_of` also gets the case's step that each one stands for. It gets several days at once,
        unless the grid has controls, which start each day where the net has them.
        """
        count, steps, _ = self.values.shape
        at_once = 1 if case.has_controls else max(_NODE_STEPS // (case.network.nodes * steps), 1)
        tables = np.empty(0, np.float32)
        for first in range(0, count, at_once):
            part = self.values[first : first + at_once]
            step = np.tile(np.arange(steps), len(part))
            time = self.time[first * steps :][: len(step)]
            frame = pd.DataFrame(part.reshape(len(step), -1), time, self.columns)
            found = table_of(
                replace(case.fleet.series.window(step), time=time).overlaid(frame), step
            )
            if not first:
                tables = np.empty((count, len(found), steps), np.float32)
            tables[first:][: len(part)] = found.reshape(-1, len(part), steps).swapaxes(0, 1)
        return tables

    def violations(self, case: Case, setpoints: pd.DataFrame) -> Violations:
        """The `sides` on each day under a plan's setpoints."""
        powerflow, connection = case.powerflow, case.fleet.market.connection

        def violations(free: NetSeries, steps: Ints) -> Floats:
            series = _under(setpoints, free, steps)
            if case.has_controls:
                series = series.with_controls(powerflow.controls(series))
            meter_mw = case.fleet.prosumers.power_mw(series) if connection else None
            return sides(powerflow.solve(series), connection, meter_mw)

        return self.each(case, violations)

    def objective_eur(self, case: Case, setpoints: pd.DataFrame, dispatch: Dispatch) -> float:
        """The days' mean objective without losses, for setpoints that give the case a dispatch."""
        market, metered = case.fleet.market, case.fleet.prosumers.power_mw
        days_mw = self.each(case, lambda free, steps: metered(_under(setpoints, free, steps)))
        markets = (
            with_more_power(market, more) for more in days_mw - market.powers(dispatch)["meter"]
        )
        return float(np.mean([each.objective_eur(dispatch) for each in markets]))


def _under(setpoints: pd.DataFrame, free: NetSeries, steps: Ints) -> NetSeries:
    return capped(free, free.overlaid(setpoints.iloc[steps]))[0]
