"""What a case takes from the net, or leaves out of it, where a user might expect otherwise."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import SESSION_TIMES
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.io.series.labels import quantities
from hadmm_pp.model.errors import some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

LOADS, GENERATORS = ("load", "asymmetric_load"), ("sgen", "asymmetric_sgen", "gen")


def live_rows(net: pandapowerNet, table: str) -> pd.DataFrame:
    """The elements in service whose power is given, which that of a slack is not."""
    rows = net[table]
    live = numbers(rows, "in_service") != 0
    live &= numbers(rows, "slack") != 1
    return rows if live.all() else rows[live]


def without_column(net: pandapowerNet, frame: pd.DataFrame, table: str) -> pd.Index:
    """The loads or generators in service whose active power the profiles leave as it is."""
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
        if "q_mvar" in quantities()[table]:
            rows = live_rows(net, table)
            has_p, has_q = (
                columns.positions(table, q, rows.index) >= 0 for q in ("p_mw", "q_mvar")
            )
            if (fixed := has_p & ~has_q & (np.abs(numbers(rows, "q_mvar")) > 0)).any():
                note(
                    "no_reactive_profile",
                    f"{_counted(table, rows.index[fixed])} no q_mvar in the profiles: the q_mvar "
                    "in the net is used at every step",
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
    found = [
        f"{table} {some(rows.index[marked], 4)} {does}"
        for table, value, does in (
            ("storage", 0, "is scheduled although it is False"),
            ("load", 1, "is not scheduled"),
            ("gen", 1, "is not scheduled"),
            ("sgen", 1, f"is moved only by {named('curtail')} and {named('reactive')}"),
        )
        if (marked := numbers(rows := live_rows(net, table), "controllable") == value).any()
    ]
    if found:
        note("controllable_ignored", f"the column controllable is ignored: {'; '.join(found)}")


def note_sessions(net: pandapowerNet, time: pd.DatetimeIndex) -> dict[str, pd.Index]:
    """Name the sessions that lie wholly outside these steps, and give them by table."""
    found, end = {}, time[-1] + pd.Timedelta(time.freq or time[1] - time[0])
    for table in (table for table, kind in KINDS.items() if kind.sessions):
        rows = net.get(table, pd.DataFrame())
        if rows.empty or not {*SESSION_TIMES} <= {*rows}:
            continue
        arrival, departure = (_wall_clock(rows[column], time.tz) for column in SESSION_TIMES)
        early, late = departure <= time[0].tz_localize(None), arrival >= end.tz_localize(None)
        if (outside := ((early | late) & (arrival < departure)).to_numpy()).any():
            found[table] = rows.index[outside]
            note(
                "sessions_outside",
                f"{outside.sum()} of {len(rows)} sessions lie outside the horizon of "
                f"{_span(time[0], end)} and are left out: {table} {some(found[table], 4)}, from "
                f"{_span(arrival[outside].min(), departure[outside].max())}",
            )
    return found


def _span(start: pd.Timestamp, end: pd.Timestamp) -> str:
    return f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"


def _wall_clock(times: pd.Series, zone: object) -> pd.Series:
    """Times on the horizon's clock. One that cannot be read is NaT, for the device to refuse."""
    text = times.astype(str)
    parsed = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    local = parsed.dt.tz_convert(zone).dt.tz_localize(None) if zone else pd.NaT
    has_offset = text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+][\d:]+)$")
    return parsed.dt.tz_localize(None).mask(has_offset, local)


def within_horizon(net: pandapowerNet, frame: pd.DataFrame) -> tuple[pandapowerNet, pd.DataFrame]:
    """The net and its profiles without the sessions that lie outside the profiles' steps."""
    net = pandapowerNet(dict(net))
    for table, outside in note_sessions(net, frame.index).items():
        net[table] = net[table].drop(outside)
        gone = [f"{table}.{index}.{own}" for index in outside for own in quantities()[table]]
        if len(gone := frame.columns.intersection(gone)):
            frame = frame.drop(columns=gone)
    return net, frame
