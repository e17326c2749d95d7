"""A net over time under given setpoints, for the studies that schedule nothing."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case, filled_in
from hadmm_pp.devices import KINDS, VEHICLE, added_tables
from hadmm_pp.devices.kind import column_of
from hadmm_pp.engine.connections import PER_MW
from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import Cells, NetSeries, rows_of
from hadmm_pp.grid.stated import note_beyond_ratings
from hadmm_pp.grid.stores import check_batteries, controllable, physics_of, schedulable
from hadmm_pp.grid.tariffs import connection_limits, has_connection_limits
from hadmm_pp.io.profiles import match_profiles, on_clock_of, read_setpoints
from hadmm_pp.io.scenario import enable_taps
from hadmm_pp.io.scenario.assumptions import note_sessions
from hadmm_pp.io.series.simbench_year import YearProfiles, has_year, year_index
from hadmm_pp.io.tabular.dates import parse_days, rows_of_days
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings
from hadmm_pp.results.episodes import connection_runs
from hadmm_pp.study.chargers import Chargers, without_sessions

_VEHICLES = VEHICLE.table
_WEEK = pd.Timedelta(days=7)


class Replay:
    """A checked net, whose steps can be taken window by window. `options` are `ScanOptions`.

    A store does what the setpoints say, else what the profiles say, and is otherwise uncontrolled.

    Attributes:
        time: The steps that both the profiles and the setpoints cover.
        named: The columns that either of them has.
    """

    def __init__(
        self, net: pp.pandapowerNet, profiles: object, setpoints: object, options: Mapping[str, Any]
    ) -> None:
        day, given = options.get("day"), pd.DataFrame()
        if setpoints is not None:
            given = read_setpoints(setpoints, options, alone=profiles is None)
            if profiles is None and day is None:
                day = f"{given.index[0].date()}..{given.index[-1].date()}"
        batteries = given.columns.astype(str).str.startswith("storage.").any()

        index, self._first = None, 0
        if profiles is None and setpoints is None and day is not None and has_year(net):
            # A large grid's year does not fit in memory, so it is made window by window.
            index = year_index(net)
            rows = rows_of_days(index, parse_days(day))
            self.time, self._first = index[rows], rows.start or 0
            day = self.time[0].date()
        self._source, self._profiles = filled_in(
            net, profiles, {**options, "day": day}, add_prices=False, add_batteries=batteries
        )
        self._year = None if index is None else YearProfiles(self._source, index)
        self.setpoints = pd.DataFrame(index=self.time if self._year else self._profiles.index)
        if setpoints is not None:
            self.setpoints = on_steps(
                match_profiles(self._source, given), self._profiles.index, day
            )
            enable_taps(self._source, self.setpoints)
            self._profiles = self._profiles.loc[self.setpoints.index[0] : self.setpoints.index[-1]]
        self.time = self.setpoints.index

        self.named = {*self._profiles.columns, *self.setpoints.columns}
        if len(outside := note_sessions(self._source, self.time)):  # setpoints for one are checked
            unset = [i for i in outside if f"{_VEHICLES}.{i}.p_mw" not in self.named]
            self._source[_VEHICLES] = self._source[_VEHICLES].drop(unset)
        self.case = case = Case.checked(
            self._source, self._profiles, options, self.setpoints, whole=not self._year
        )
        self._profiles = case.profiles
        self.net, self.network, self.powerflow = case.net, case.network, case.powerflow
        self.hours = NetSeries(self.net, self.time, {}).hours
        check_batteries(self.net, self._profiles, case.settings)

        # The power of the devices that pandapower does not know, without and with the setpoints.
        self._idle_mw = {
            (table, "p_mw"): self._following_demand_mw(table)
            for table in added_tables()
            if table != _VEHICLES and len(rows_of(self.net, table))
        }
        self._set_mw: Cells = {}
        if len(rows_of(self.net, _VEHICLES)):
            chargers = Chargers(self.net, self.time)
            self.powerflow = case.powerflow.varied(chargers.net)
            self.network = self.powerflow.network
            self._idle_mw[_VEHICLES, "p_mw"] = chargers.power_mw(self._profiles)
            if setpoints is not None:
                self._set_mw[_VEHICLES, "p_mw"] = chargers.power_mw(self.setpoints, self._profiles)
        for table in KINDS if setpoints is not None else ():
            live = self.active(table)
            indices = rows_of(self.net, table).index[live[controllable(self.net, table)[live]]]
            if unset := [i for i in indices if f"{table}.{i}.p_mw" not in self.named]:
                does = "idle" if table == "storage" else "uncontrolled"
                note("no_setpoints", f"{table} {some(unset)} has no setpoints, and is {does}")

    def varied(self, tables: Mapping[str, pd.DataFrame], power_mw: Cells) -> "Replay":
        """With other tables of branches, and with this power as the setpoints of its devices."""
        other, network = copy(self), self.network
        other._set_mw = power_mw  # noqa: SLF001
        if tables:
            other.net, net = (pp.pandapowerNet({**n, **tables}) for n in (self.net, network.net))
            other.powerflow = power_flow(net, network.phases, network.ext_grid_limits)
            other.network = other.powerflow.network
        return other

    def active(self, table: str) -> Ints:
        """The rows of a table of `net` that are in service and supplied."""
        rows = rows_of(self.net, table)
        weight = column_of(rows, "in_service", 1.0) * column_of(rows, "scaling", 1.0)
        return np.flatnonzero((weight != 0) & (self.case.network.node_of(table) >= 0))

    def window(self, steps: slice) -> tuple[NetSeries, NetSeries]:
        """These steps without the devices' setpoints, and with them. Sessions are `Chargers`."""
        frame, setpoints = map(without_sessions, (self._frame(steps), self.setpoints.iloc[steps]))
        idle = NetSeries(self.network.net, frame.index, {})
        resting = {key: power[:, steps] for key, power in self._idle_mw.items()}
        fixed = ~controllable(self.net, "storage")[:, None]
        resting["storage", "p_mw"] = np.where(fixed, idle.values("storage", "p_mw"), 0.0)
        idle = idle.with_cells(resting).overlaid(frame)
        # What sources and taps do is no device's choice, and the linear model has no input for it.
        idle = idle.overlaid(setpoints.filter(regex=r"^(gen|ext_grid|trafo|trafo3w|shunt|line)\."))
        charging = {key: power[:, steps] for key, power in self._set_mw.items()}
        return idle, idle.with_cells(charging).overlaid(setpoints)

    def by_session(self) -> NetSeries:
        """All steps with the setpoints, for the `case`'s own net, which has every session."""
        cells = self.window(slice(None))[1].cells
        if len(rows := rows_of(self.net, _VEHICLES)):
            apart = pp.pandapowerNet({_VEHICLES: rows.assign(prosumer=rows.index)})
            power = Chargers(apart, self.time).power_mw(self.setpoints, self._profiles)
            cells = cells | {(_VEHICLES, "p_mw"): power}
        return NetSeries(self.net, self.time, cells)

    def controls(self, series: NetSeries, start: pd.DataFrame | None = None) -> pd.DataFrame | None:
        """As `PowerFlow.controls`. A device's setpoints must reach the grid as they are."""
        controls = self.powerflow.controls(series, start)
        names = () if controls is None else controls.filter(regex=r"^storage\.\d+\.p_mw")
        if both := [name for name in names if name in self.setpoints]:
            raise InputError(
                f"{some(both)} has setpoints, but one of the grid's own controls sets it too: "
                "leave that column out, or take the control out of service"
            )
        note_beyond_ratings(series.with_controls(controls), controls)
        return controls

    def sessions(self, rows: Ints) -> NetSeries:
        """A net of only these sessions, with the power that the setpoints or profiles give them."""
        alone = pp.pandapowerNet({_VEHICLES: self.net[_VEHICLES].iloc[rows]})
        series = NetSeries(alone, self.time, {})
        for frame in (self._profiles, self.setpoints):
            position = columns_of(frame).positions(_VEHICLES, "p_mw", alone[_VEHICLES].index)
            if (position >= 0).any():
                series = series.overlaid(frame.iloc[:, position[position >= 0]])
        return series

    def at_connections(self, series: NetSeries) -> tuple[list[pd.DataFrame], Floats]:
        """The `runs` of the connection limits in a `window`, and each step's worst violation."""
        profiles = self._profiles.filter(regex=r"^bus\.").reindex(series.time)
        if has_connection_limits(self.net, profiles):
            meters = prosumers(self.network)
            if limits := connection_limits(self.net, meters.table, profiles):
                meter_mw = meters.power_mw(series)
                violation = PER_MW * limits.violation_mw(meter_mw).max(axis=0)
                return connection_runs(limits, meter_mw, series.time, self.hours), violation
        return [], np.full(len(series.time), -np.inf)

    def _frame(self, steps: slice) -> pd.DataFrame:
        if not self._year:
            return self._profiles.iloc[steps]
        start, stop, _ = steps.indices(len(self.time))
        frame = self._year.at(slice(self._first + start, self._first + stop))
        if not (finite := np.isfinite(frame.to_numpy())).all():
            row, column = np.argwhere(~finite)[0]
            raise InputError(f"net.profiles has no {frame.columns[column]} at {frame.index[row]}")
        return frame

    def _following_demand_mw(self, table: str) -> Floats:
        """The uncontrolled power, a week at a time since a store may leak and so lose precision."""
        alone = pp.pandapowerNet({table: self.net[table]})
        power, rows = np.zeros((len(alone[table]), len(self.time))), self.active(table)
        demand = self._profiles.filter(regex=rf"^{table}\.").reindex(self.time)
        span = _WEEK // pd.Timedelta(hours=self.hours)
        for start in range(0, len(self.time), span):
            series = NetSeries.of(alone, demand.iloc[start : start + span])
            idle = schedulable(series, table, physics_of(series, table, Settings()), rows)[1]
            power[rows, start : start + span] = idle / series.weight(table)[rows]
        return power


def on_steps(setpoints: pd.DataFrame, time: pd.DatetimeIndex, day: object) -> pd.DataFrame:
    """The setpoints at the profiles' steps. A longer step holds; only `day` may cut them."""
    setpoints = on_clock_of(setpoints, time, "the setpoints")
    given, step = setpoints.index, pd.Timedelta(time.freq)
    held, late = divmod(pd.Timedelta(given.freq), step)
    start, shifted = divmod(given[0] - time[0], step)
    if late or shifted:
        raise InputError(
            f"the setpoints' steps of {pd.Timedelta(given.freq).total_seconds() / 60:g} min from "
            f"{given[0]} do not fall on the profiles' steps of {step.total_seconds() / 60:g} min"
        )
    stop = start + held * len(given)
    steps = np.arange(max(start, 0), min(stop, len(time)))
    if not len(steps) or (day is None and len(steps) < stop - start):
        raise InputError(
            f"the setpoints run from {given[0]} to {given[-1]}, but the profiles from {time[0]} to "
            f"{time[-1]}"
        )
    covered = time[steps[0] : steps[-1] + 1]
    if len(covered) < len(time):
        note(
            "setpoints_cover_part",
            f"the setpoints cover only {covered[0]} to {covered[-1]}: other steps are left out",
            caveat=f"only for the {len(covered)} of {len(time)} steps that have setpoints",
        )
    rows = slice(steps[0] - start, steps[-1] + 1 - start) if held == 1 else (steps - start) // held
    return pd.DataFrame(setpoints.to_numpy()[rows], covered, setpoints.columns, copy=False)
