"""Notes on what a case takes from the net or leaves out, where a user might expect otherwise."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import VEHICLE
from hadmm_pp.devices.kind import SESSION_TIMES
from hadmm_pp.devices.sessions import session_times, stay_of
from hadmm_pp.devices.vehicle import END, START
from hadmm_pp.grid.clean.checks import in_service
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import rows_of
from hadmm_pp.io.series.labels import quantities
from hadmm_pp.model.errors import some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

LOADS, GENERATORS = ("load", "asymmetric_load"), ("sgen", "asymmetric_sgen", "gen")


def active_columns(table: str) -> list[str]:
    return [column for column in quantities()[table] if column.startswith("p_")]


def live_rows(net: pandapowerNet, table: str) -> pd.DataFrame:
    """The elements in service, except slacks, whose power is not an input."""
    rows = net[table]
    return rows[in_service(rows) & (numbers(rows, "slack") != 1)]


def without_column(net: pandapowerNet, frame: pd.DataFrame, table: str) -> pd.Index:
    """The loads or generators in service that have no profile of active power or scaling."""
    index, columns = live_rows(net, table).index, columns_of(frame)
    active = (quantity for quantity in quantities()[table] if not quantity.startswith("q_"))
    return index[np.all([columns.positions(table, each, index) < 0 for each in active], axis=0)]


def note_constant(net: pandapowerNet, frame: pd.DataFrame) -> None:
    """Name the loads and generators that the profiles leave at the net's value."""
    columns = columns_of(frame)
    for table in (*LOADS, *GENERATORS):
        if len(constant := without_column(net, frame, table)):
            note(
                "no_profile",
                f"{_counted(table, constant)} no column in the profiles: the power in the net is "
                "used at every step",
            )
        rows = live_rows(net, table)
        has_p, has_q = (columns.positions(table, q, rows.index) >= 0 for q in ("p_mw", "q_mvar"))
        fixed = has_p & ~has_q & (np.abs(numbers(rows, "q_mvar")) > 0)
        if "q_mvar" in quantities()[table] and fixed.any():
            note(
                "no_reactive_profile",
                f"{_counted(table, rows.index[fixed])} no q_mvar in the profiles: the q_mvar in "
                "the net is used at every step",
            )


def _counted(table: str, index: pd.Index) -> str:
    return f"{table} {some(index)} {'has' if len(index) == 1 else 'have'}"


def note_scaled_to_zero(net: pandapowerNet, frame: pd.DataFrame) -> None:
    for table in (*LOADS, *GENERATORS):
        rows = live_rows(net, table)
        zero = rows.index[numbers(rows, "scaling") == 0]
        if len(zero) and len(off := zero[columns_of(frame).positions(table, "scaling", zero) < 0]):
            note(
                "scaled_to_zero",
                f"{len(off)} of the net's {table} elements have scaling 0, and so no power "
                f"({some(off, 4)}): set net.{table}.scaling to use them",
            )


def note_unused_columns(net: pandapowerNet) -> None:
    """Name what pandapower's optimal power flow would read, and a schedule does not."""
    if costs := [f"net.{table}" for table in ("poly_cost", "pwl_cost") if len(net.get(table, ()))]:
        note(
            "costs_ignored", f"{' and '.join(costs)} is ignored: the costs are those of the prices"
        )
    ignored = [
        f"{table} {some(rows.index[marked], 4)} {does}"
        for table, does in (
            ("load", "is not scheduled"),
            ("gen", "is not scheduled"),
            ("sgen", f"is moved only by {named('curtail')} and {named('reactive')}"),
        )
        if (marked := numbers(rows := live_rows(net, table), "controllable") == 1).any()
    ]
    if ignored:
        note("controllable_ignored", f"the column controllable is ignored: {'; '.join(ignored)}")


def stays(net: pandapowerNet, time: pd.DatetimeIndex) -> pd.DataFrame:
    """Each session's `arrival` and `departure`, on the clock of these steps.

    One whose times cannot be read at all is left for the device to refuse.
    """
    if not len(rows := rows_of(net, VEHICLE.table)):
        return pd.DataFrame(dict.fromkeys(SESSION_TIMES, time[:0]))
    rows = rows.reindex(columns=SESSION_TIMES)
    times = stay_of(*(session_times(rows[column], time.tz, roughly=True) for column in rows))
    return pd.DataFrame(dict(zip(SESSION_TIMES, times, strict=True))).dropna()


def end_of(time: pd.DatetimeIndex) -> pd.Timestamp:
    return time[-1] + pd.Timedelta(time.freq or time[1] - time[0])


def note_sessions(net: pandapowerNet, time: pd.DatetimeIndex) -> pd.Index:
    """Note the sessions that lie wholly outside these steps, and return their index."""
    if not (count := len(rows_of(net, VEHICLE.table))):
        return pd.Index([])
    times, end = stays(net, time), end_of(time)
    if len(outside := times[(times.departure <= time[0]) | (times.arrival >= end)]):
        note(
            "sessions_outside",
            f"{len(outside)} of {count} sessions lie outside the horizon of {_span(time[0], end)} "
            f"and are left out: {VEHICLE.table} {some(outside.index, 4)}, from "
            f"{_span(outside.arrival.min(), outside.departure.max())}",
            caveat="no charging session lies in this period" * (len(outside) == count),
        )
    return outside.index


def _span(start: pd.Timestamp, end: pd.Timestamp) -> str:
    return f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"


def within_horizon(net: pandapowerNet, frame: pd.DataFrame) -> tuple[pandapowerNet, pd.DataFrame]:
    """The net and its profiles without the sessions that lie outside the profiles' steps.

    The columns `START` and `END` are dropped too, since they belong to another horizon.
    """
    net, table = pandapowerNet(dict(net)), VEHICLE.table
    if len(rows_of(net, table)):
        outside = note_sessions(net, frame.index)
        net[table] = net[table].drop(outside).drop(columns=[START, END], errors="ignore")
        positions = columns_of(frame).positions(table, "p_mw", outside)
        if len(gone := frame.columns[positions[positions >= 0]]):
            frame = frame.drop(columns=gone)
    return net, frame
