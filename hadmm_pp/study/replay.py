"""A net over time under given setpoints, for the studies that schedule nothing."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.devices import KINDS, own_tables
from hadmm_pp.devices.kind import column_of
from hadmm_pp.engine.case import Case, filled_in
from hadmm_pp.grid.inverters import GENERATORS
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.series import Series, rows_of
from hadmm_pp.grid.stores import physics, schedulable
from hadmm_pp.grid.tariffs import connection_limits, has_connection_limits
from hadmm_pp.io.profiles import as_frame, match_profiles, read_profiles
from hadmm_pp.io.scenario import enable_taps
from hadmm_pp.io.scenario.assumptions import note_sessions
from hadmm_pp.io.series.simbench_year import has_year, year_index, year_profiles
from hadmm_pp.io.tabular.dates import parse_days, rows_of_days
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.results.episodes import Runs, connection_runs

_WEEK = pd.Timedelta(days=7)


class Replay:
    """`time` are the steps that both the profiles and the setpoints cover.

    `options` are `ScanOptions`. A store does what the setpoints say, else what the profiles say,
    and is otherwise uncontrolled.
    """

    def __init__(
        self, net: pp.pandapowerNet, profiles: object, setpoints: object, options: Mapping[str, Any]
    ) -> None:
        day, named = options.get("day"), pd.DataFrame()
        if setpoints is not None:
            named = _as_table(setpoints)
            if profiles is None and day is None:
                day = f"{named.index[0].date()}..{named.index[-1].date()}"
        batteries = named.columns.astype(str).str.startswith("storage.").any()

        self._year: tuple[pd.DatetimeIndex, int] | None = None
        if profiles is None and setpoints is None and day is not None and has_year(net):
            # A large grid's year does not fit in memory, so it is made window by window.
            index = year_index(net)
            rows = rows_of_days(index, parse_days(day))
            self.time, self._year = index[rows], (index, rows.start or 0)
            day = self.time[0].date()
        self._source, self._profiles = filled_in(
            net, profiles, {**options, "day": day}, add_prices=False, add_batteries=batteries
        )
        self.setpoints = pd.DataFrame(index=self.time if self._year else self._profiles.index)
        if setpoints is not None:
            self.setpoints = _on_steps(
                match_profiles(self._source, named), self._profiles.index, day
            )
            enable_taps(self._source, self.setpoints)
            self._profiles = self._profiles.loc[self.setpoints.index[0] : self.setpoints.index[-1]]
        self.time = self.setpoints.index

        note_sessions(self._source, self.time)
        self.case = case = Case.checked(self._source, self._profiles, options)
        self.net, self.network, self.powerflow = case.net, case.network, case.powerflow
        self.hours = Series(self.net, self.time, {}).hours
        self.named = {*self._profiles.columns, *self.setpoints.columns}
        self._uncontrolled = {
            t: self._idle_mw(t) for t in own_tables() if len(rows_of(self.net, t))
        }
        for table in KINDS if setpoints is not None else ():
            indices = rows_of(self.net, table).index[self.active(table)]
            if unset := [i for i in indices if f"{table}.{i}.p_mw" not in self.named]:
                does = "idle" if table == "storage" else "uncontrolled"
                note("no_setpoints", f"{table} {some(unset)} has no setpoints, and is {does}")

    def active(self, table: str) -> Ints:
        """The rows of a table that are in service and supplied."""
        rows = rows_of(self.net, table)
        weight = column_of(rows, "in_service", 1.0) * column_of(rows, "scaling", 1.0)
        return np.flatnonzero((weight != 0) & (self.network.node_of(table) >= 0))

    def window(self, steps: slice) -> tuple[Series, Series]:
        """These steps with every device uncontrolled, and with the setpoints."""
        frame, setpoints = self._frame(steps), self.setpoints.iloc[steps]
        resting = {(table, "p_mw"): power[:, steps] for table, power in self._uncontrolled.items()}
        resting["storage", "p_mw"] = np.zeros((len(self.net.storage), len(frame)))
        given = Series(self.net, frame.index, resting).overlaid(frame)
        # What sources and taps do is no device's choice, and the linear model has no input for it.
        given = given.overlaid(setpoints.filter(regex=r"^(gen|ext_grid|trafo|trafo3w|shunt)\."))
        return given.with_cells(resting), given.overlaid(setpoints)

    def connection_runs(self, series: Series) -> list[Runs]:
        """The `runs` of the meters' own limits, over the steps of a `window`."""
        limits = self._profiles.filter(regex=r"^bus\.").reindex(series.time)
        if not has_connection_limits(self.net, limits):
            return []
        meters = prosumers(self.network)
        found = connection_limits(self.net, meters.table, limits)
        return connection_runs(
            found, meters.table, meters.power_mw(series), series.time, self.hours
        )

    def _frame(self, steps: slice) -> pd.DataFrame:
        if not self._year:
            return self._profiles.iloc[steps]
        (index, first), (start, stop, _) = self._year, steps.indices(len(self.time))
        frame = year_profiles(self._source, index, slice(first + start, first + stop))
        if not (finite := np.isfinite(frame.to_numpy())).all():
            row, column = np.argwhere(~finite)[0]
            raise InputError(f"net.profiles has no {frame.columns[column]} at {frame.index[row]}")
        return frame

    def _idle_mw(self, table: str) -> Floats:
        """The uncontrolled power, a week at a time where a store may leak and so lose precision."""
        alone = pp.pandapowerNet({table: self.net[table]})
        power, rows = np.zeros((len(alone[table]), len(self.time))), self.active(table)
        demand = self._profiles.filter(regex=rf"^{table}\.").reindex(self.time)
        span = len(self.time) if KINDS[table].sessions else _WEEK // pd.Timedelta(hours=self.hours)
        for start in range(0, len(self.time), span):
            series = Series.of(alone, demand.iloc[start : start + span])
            idle = schedulable(series, table, physics(series)[table], rows)[1]
            power[rows, start : start + span] = idle / series.weight(table)[rows]
        return power


def capped(idle: Series, given: Series) -> tuple[Series, float]:
    """A `window` with no generator above its profile, and the MWh that the setpoints curtail."""
    cells, curtailed_mw = {}, 0.0
    for table, column in GENERATORS:
        if (table, column) in given.cells:
            available, wanted = idle.values(table, column), given.values(table, column)
            cells[table, column] = delivered = np.minimum(wanted, np.maximum(available, 0))
            curtailed_mw += ((available - delivered).clip(min=0) * idle.weight(table)).sum()
    return given.with_cells(cells), given.hours * float(curtailed_mw)


def _as_table(setpoints: object) -> pd.DataFrame:
    """Not yet matched to the net, since they may name synthetic elements that it still lacks."""
    if isinstance(setpoints, str | os.PathLike):
        return read_profiles(setpoints)
    if not isinstance(setpoints, pd.DataFrame):
        raise InputError(f"setpoints must be a DataFrame or a path, not {type(setpoints).__name__}")
    return as_frame(setpoints, "the setpoint table")


def _on_steps(setpoints: pd.DataFrame, time: pd.DatetimeIndex, day: object) -> pd.DataFrame:
    """The setpoints at the profiles' steps. A longer step holds; only `day` may cut them."""
    own, step = setpoints.index, pd.Timedelta(time.freq)
    if (own.tz is None) != (time.tz is None):
        note(
            "shared_time_zone",
            "only one of profiles and setpoints has a time zone: both are read in that zone",
        )
        first = own[0].tz_localize(time.tz, ambiguous=True, nonexistent="shift_forward")
    else:
        first = own[0]
    held, late = divmod(pd.Timedelta(own.freq), step)
    start, shifted = divmod(first - time[0], step)
    if late or shifted:
        raise InputError(
            f"the setpoints' steps of {pd.Timedelta(own.freq).total_seconds() / 60:g} min from "
            f"{own[0]} do not fall on the profiles' steps of {step.total_seconds() / 60:g} min"
        )
    stop = start + held * len(own)
    steps = np.arange(max(start, 0), min(stop, len(time)))
    if not len(steps) or (day is None and len(steps) < stop - start):
        raise InputError(
            f"the setpoints run from {own[0]} to {own[-1]}, but the profiles from {time[0]} to "
            f"{time[-1]}"
        )
    covered = time[steps[0] : steps[-1] + 1]
    if len(covered) < len(time):
        note(
            "setpoints_cover_part",
            f"the setpoints cover only {covered[0]} to {covered[-1]}: other steps are left out",
            caveat=f"only for the {len(covered)} of {len(time)} steps that have setpoints",
        )
    return setpoints.iloc[(steps - start) // held].set_axis(covered)
