"""The grid's own controls at the corners of envelopes.

A control with a dead band remembers what customers did before. Its state lies between those that it
reaches if all of them always import their most, and always export their most. So each corner is run
from both. A voltage is also worst just before a tap moves, so a tap that moves on the way to a
corner is taken one position short.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hadmm_pp.grid.powerflow import START, PowerFlow
from hadmm_pp.grid.series import STEPPED, NetSeries, is_stepped
from hadmm_pp.model.arrays import Ints


@dataclass(frozen=True)
class History:
    """What the controls did at the steps before a corner, as a table of `PowerFlow.controls`.

    With the table of the `opposite` history, taps are taken one position short, as far as they stay
    between the two.
    """

    controls: pd.DataFrame
    opposite: pd.DataFrame | None = None

    def acted(self, powerflow: PowerFlow, series: NetSeries, steps: Ints) -> NetSeries:
        """A series whose columns stand for these steps, with the controls run anew at each."""
        time, rows = self.controls.index, []
        for column, step in enumerate(steps.tolist()):
            one = replace(series.window(slice(column, column + 1)), time=time[step : step + 1])
            rows.append(
                powerflow.controls(one, self.controls.iloc[step - 1 : step] if step else None)
            )
        acted = pd.concat(rows)
        if self.opposite is not None:
            names = self.controls.columns[is_stepped(self.controls)]
            own, other = (
                t.reindex(columns=names).to_numpy() for t in (self.controls, self.opposite)
            )
            before = np.vstack([self._first(series, names), own[:-1]])[steps]
            back = before - acted[names].to_numpy()
            short = acted[names].to_numpy() + np.sign(back) * np.isclose(back, back.round())
            ends = np.array([own[steps], other[steps], acted[names].to_numpy()])
            acted[names] = short.clip(np.nanmin(ends, axis=0), np.nanmax(ends, axis=0))
        return series.with_controls(acted)

    def _first(self, series: NetSeries, names: pd.Index) -> pd.DataFrame:
        """The positions before the first step."""
        static = NetSeries(series.net, series.time[:1], {}).with_controls(series.net.get(START))
        return static.frame({key: static.values(*key).copy() for key in STEPPED})[names]
