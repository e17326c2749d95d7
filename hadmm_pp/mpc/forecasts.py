"""The forecast of a simulation: perfect, given or persistent, and with seeded error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.profile_columns import ANNOUNCED
from hadmm_pp.io.profiles import match_profiles, on_clock_of, read_tables
from hadmm_pp.io.series.price_units import currency_of, price_columns
from hadmm_pp.io.series.prices import with_spots
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named, require_number
from hadmm_pp.model.notes import note
from hadmm_pp.mpc.persistence import Persistence

KINDS = ("perfect", "persistence")


def is_persistence(forecast: object) -> bool:
    return isinstance(forecast, str) and forecast == "persistence"


def matched_forecast(case: Case, forecast: object, options: Mapping[str, Any]) -> pd.DataFrame:
    """A user's forecast on the steps of the true profiles, with their prices if it has none."""
    net, truth = case.net, case.profiles
    tables = with_spots(read_tables(forecast, options, net, source="the forecast"))
    currency_of(price_columns(tables), case.settings.currency)
    frame = on_clock_of(match_profiles(net, tables), truth.index, "the forecast")
    rows = frame.index.get_indexer(truth.index)
    if (rows < 0).any() or (np.diff(rows) != 1).any():
        raise InputError(
            f"the forecast has {len(frame)} steps from {frame.index[0]} to {frame.index[-1]}, but "
            f"it needs the profiles' {len(truth)} steps from {truth.index[0]} to {truth.index[-1]}"
        )
    absent = truth.columns.difference(frame.columns, sort=False)
    announced = [name for name in absent if name.startswith(ANNOUNCED)]
    if len(unknown := absent.drop(announced)):
        note(
            "forecast_column_missing",
            f"the forecast has no column {some(unknown)}: a closed loop holds the measured value, "
            "and an open loop takes the net's",
        )
    return pd.concat([frame.iloc[rows].set_axis(truth.index), truth[announced]], axis=1)


def correlated_noise(
    random: np.random.Generator, shape: tuple[int, int], correlation: float
) -> Floats:
    """Rows of unit variance that follow `x[t] = correlation * x[t - 1] + shock[t]`."""
    shocks = random.standard_normal(shape)
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], shocks, axis=1)


def with_error(
    profiles: pd.DataFrame, pv_error: float, load_error: float, correlation: float, seed: int
) -> pd.DataFrame:
    """Profiles times `max(1 + error * noise, 0)`. Generators share their noise; loads do not."""
    values = profiles.to_numpy(float, copy=True)
    for stream, (name, kind, error) in enumerate(
        (("pv_error", "sgen", pv_error), ("load_error", "load", load_error))
    ):
        owners = {
            position: "all" if kind == "sgen" else column.rpartition(".")[0]
            for position, column in enumerate(profiles.columns)
            if column.removeprefix("asymmetric_").startswith(kind)
            and column.endswith(("_mw", "_mvar"))
        }
        if error and not owners:
            raise InputError(f"{named(name)} has no effect: no {kind} has a profile of its power")
        if error:
            row, names = pd.factorize(pd.Index(owners.values()))
            random = np.random.default_rng([seed, stream])
            noise = correlated_noise(random, (len(names), len(profiles)), correlation)
            values[:, list(owners)] *= np.maximum(1 + error * noise, 0)[row].T
    return pd.DataFrame(values, profiles.index, profiles.columns)


class Forecaster:
    """Makes a planner's forecast from the true case. `simulate` documents the arguments.

    `persistence` is set for that kind of forecast, and starts from the day `before`.
    """

    def __init__(
        self,
        truth: Case,
        forecast: object,
        pv_error: float,
        load_error: float,
        options: Mapping[str, Any] | None = None,
        before: pd.DataFrame | None = None,
    ) -> None:
        require_number("pv_error", pv_error, 0, 1)
        require_number("load_error", load_error, 0, 1)
        self._kind = forecast if isinstance(forecast, str) and forecast in KINDS else "given"
        self._errors, self._frame = (pv_error, load_error), truth.profiles
        self.persistence: Persistence | None = None
        if self._kind == "given":
            self._frame = matched_forecast(truth, forecast, options or {})
        elif self._kind == "persistence":
            if pv_error or load_error:
                raise InputError(
                    "persistence has errors of its own: "
                    f"drop {named('pv_error')} and {named('load_error')}"
                )
            self.persistence = Persistence(truth, before)
            self._frame = self.persistence.frame

    @property
    def settings(self) -> dict[str, Any]:
        return {"forecast": self._kind, "pv_error": self._errors[0], "load_error": self._errors[1]}

    def frame(self, correlation: float, seed: int) -> pd.DataFrame:
        """The profiles that a planner starts from. `persistence` replaces them step by step."""
        return with_error(self._frame, *self._errors, correlation, seed)
