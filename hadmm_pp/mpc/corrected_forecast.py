"""What a planner expects of the steps ahead: a forecast, brought up to date by measurements."""

from collections.abc import Iterable

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.devices import KINDS
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import SETTINGS, Cells, NetSeries
from hadmm_pp.grid.stores import controllable
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.mpc.policy import Policy

Key = tuple[str, str]
Measurements = dict[Key, Floats]  # by table and column, one value for each element

# A relative error counts only in part while the forecast is below about this share of its peak.
_FAINT = 0.1


def has_column(net: pp.pandapowerNet, frame: pd.DataFrame, key: Key) -> Bools:
    """For each element of a table, whether matched profiles or setpoints have its column."""
    table, column = key
    return columns_of(frame).positions(table, column, net[table].index) >= 0


class CorrectedForecast:
    """What a planner expects of each cell of the net. It starts as a case's profiles."""

    def __init__(self, case: Case, policy: Policy) -> None:
        self._series = series = case.fleet.series
        self._correlation = policy.correlation(series.hours)
        self._cells = {key: np.array(values) for key, values in series.cells.items()}
        self._has_forecast = {key: has_column(case.net, case.profiles, key) for key in self._cells}
        self._peak = {key: abs(values).sum(axis=0).max() for key, values in self._cells.items()}

    def revise(self, key: Key, rows: Iterable[int], first: int, values: Floats) -> None:
        """Replace the forecast of some elements from a step on."""
        if key not in self._cells:
            self._cells[key] = np.array(self._series.values(*key))
        cells, rows = self._cells[key], list(rows)
        part = cells[:, first : first + values.shape[1]]
        part[rows] = values[:, : part.shape[1]]
        self._has_forecast.setdefault(key, np.zeros(len(cells), bool))[rows] = True
        self._peak[key] = max(self._peak.get(key, 0.0), abs(part).sum(axis=0).max())

    def given(self, steps: slice, measured: Measurements) -> NetSeries:
        """The steps ahead, of which the first is as measured.

        The present relative error of a table's total power fades over the later steps. An element
        without a forecast stays as it is measured.
        """
        series = NetSeries(self._series.net, self._series.time, self._cells).window(steps)
        cells: Cells = {}
        for key, values in measured.items():
            is_unset = np.isnan(values) & (key in SETTINGS)
            if len(bad := series.net[key[0]].index[~(np.isfinite(values) | is_unset)]):
                raise InputError(f"{key[0]} {some(bad)}: {key[1]} is no number at {series.time[0]}")
            if key[0] in KINDS and key[1] == "p_mw":
                if (scheduled := controllable(series.net, key[0])).all():
                    continue
                values = values * ~scheduled  # the others are setpoints
            ahead = cells[key] = np.repeat(values[:, None], len(series.time), axis=1)
            if key in self._has_forecast:
                rows = self._has_forecast[key]
                expected = series.cells[key][rows]
                ahead[rows, 1:] = (expected * self._bias(key, expected, values[rows]))[:, 1:]
        return series.with_cells(cells)

    def _bias(self, key: Key, expected: Floats, measured: Floats) -> Floats | float:
        """For each step ahead, the factor on a forecast power that its present error suggests."""
        total = abs(expected[:, 0]).sum()
        if not (total and key[1].endswith(("_mw", "_mvar"))):
            return 1.0
        error = (abs(measured).sum() - total) * total / (total**2 + (_FAINT * self._peak[key]) ** 2)
        return 1 + error * self._correlation ** np.arange(expected.shape[1])
