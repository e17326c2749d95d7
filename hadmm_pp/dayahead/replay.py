"""A plan's setpoints on other days, by full AC power flow."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.dayahead.calibration import Violations
from hadmm_pp.dayahead.margins import sides
from hadmm_pp.grid.inverters import capped
from hadmm_pp.model.arrays import Floats

_NODE_STEPS = 100_000  # that are solved at once


@dataclass(frozen=True)
class Days:
    """Profiles `values[day, step, column]`, on the steps of one day. `time` says when they were."""

    columns: pd.Index
    values: Floats
    time: pd.DatetimeIndex

    def violations(self, case: Case, setpoints: pd.DataFrame) -> Violations:
        """The `sides` on each day, with these profiles in place of a case's.

        The grid's own controls act, from where the net has them at the start of each day.
        """
        fleet, powerflow, (count, steps, _) = case.fleet, case.powerflow, self.values.shape
        at_once = 1 if case.has_controls else max(_NODE_STEPS // (case.network.nodes * steps), 1)
        connection, violations = fleet.market.connection, np.empty(0, np.float32)
        for first in range(0, count, at_once):
            part = self.values[first : first + at_once]
            step = np.tile(np.arange(steps), len(part))
            time = self.time[first * steps :][: len(step)]
            frame = pd.DataFrame(part.reshape(len(step), -1), time, self.columns)
            free = replace(fleet.series.window(step), time=time).overlaid(frame)
            series = capped(free, free.overlaid(setpoints.iloc[step]))[0]
            if case.has_controls:
                series = series.with_controls(powerflow.controls(series))
            meter_mw = fleet.prosumers.power_mw(series) if connection else part[:0]
            found = sides(powerflow.solve(series), connection, meter_mw)
            if not first:
                violations = np.empty((count, len(found), steps), np.float32)
            violations[first:][: len(part)] = found.reshape(-1, len(part), steps).swapaxes(0, 1)
        return violations
