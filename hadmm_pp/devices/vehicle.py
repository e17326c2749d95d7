"""Charging sessions of electric vehicles."""

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import EFFICIENCIES, SESSION_TIMES, Kind, Table
from hadmm_pp.devices.physics import Physics
from hadmm_pp.devices.sessions import Sessions
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Stores
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note
from hadmm_pp.solve.modes import highest_sum

# The columns in which a case says what a vehicle holds where the horizon cuts its session.
START, END = "start_e_mwh", "end_e_mwh"


def _physics(table: Table) -> Physics:
    """The sessions within a horizon, which may cut them at either end.

    The energy at a cut is `START` or `END` if given. Otherwise it is in proportion to the time
    plugged in or, with the setting `open_ended`, left to the schedule.
    """
    sessions, settings = Sessions.of(table), table.settings
    hours, steps, count = table.hours, len(table.time), len(table.rows)
    arrival, departure = sessions.arrival_h[:, None], sessions.departure_h[:, None]
    plugged = np.diff(np.clip(hours * np.arange(steps + 1), arrival, departure), axis=1) / hours

    start, end = table.column(START, np.nan), table.column(END, np.nan)
    open_start = settings.open_ended & np.isnan(start) & (sessions.arrival_h < 0)
    open_end = settings.open_ended & np.isnan(end) & (sessions.departure_h > hours * steps)
    exact = settings.cyclic | ~np.isnan(end)

    least, most = sessions.possible_mwh(0.0)
    start = np.clip(table.column(START, sessions.pro_rata_mwh(0.0)), least, most)
    start, slack = np.where(open_start, least, start), np.where(open_start, most - least, 0.0)
    due = sessions.possible_mwh(hours * steps)[0]
    end = np.maximum(table.column(END, sessions.pro_rata_mwh(hours * steps)), due)
    plugged_h = hours * plugged.sum(axis=1)
    lowest = sessions.reachable_mwh(start, plugged_h)[0]
    highest = sessions.reachable_mwh(start + slack, plugged_h)[1]
    end = np.clip(np.where(open_end, due, end), lowest, highest)
    most_end = np.where(exact | open_start, end, np.inf)
    return Physics(
        power_mw=(sessions.min_mw[:, None] * plugged, sessions.max_mw[:, None] * plugged),
        gain_h=table.gains_h(100.0),
        band_mwh=(sessions.empty_mwh[:, None], sessions.full_mwh[:, None]),
        start_mwh=start,
        retention=np.ones(count),
        drain_mwh=np.broadcast_to(0.0, plugged.shape),
        end_mwh=end,
        most_end_mwh=np.where(open_end, np.maximum(sessions.departure_mwh, end), most_end),
        start_slack_mwh=slack,
        open_ended=open_start | open_end,
        uncontrolled_mw=sessions.on_arrival_mw(hours, steps, np.arange(count), count),
    )


def _on_arrival(stores: Stores, drain_mw: Floats) -> Floats:
    """Full power from the first step on, until the end condition is met."""
    charged = np.minimum(highest_sum(stores), np.maximum(stores.min_sum[:, -1:], 0))
    return stores.power(np.diff(charged, axis=1, prepend=0))


def note_charged_before(gained_mwh: pd.Series, *, unchecked: bool) -> None:
    """Say what the sessions that began before a horizon are taken to have gained by then."""
    if len(gained_mwh):
        energy = f"{round(1e3 * gained_mwh.sum(), 3) + 0.0:.4g} kWh"
        note(
            "charged_before",
            f"{VEHICLE.table} {some(gained_mwh.index)} arrived before the first step, and is taken "
            f"to have been charged with {energy} by then",
            caveat=f"assuming that {energy} were charged before this period" * bool(unchecked),
        )


def note_charged_after(left_mwh: pd.Series, *, unchecked: bool) -> None:
    """Say what the sessions that outlast a horizon still need."""
    if len(left_mwh := left_mwh[left_mwh > 1e-6]):
        energy = f"{1e3 * left_mwh.sum():.4g} kWh"
        shown = "It was not shown" if unchecked else "A plan of the following days shows"
        note(
            "charged_after",
            f"{VEHICLE.table} {some(left_mwh.index)} leaves after the last step, and {energy} are "
            f"left to be charged then. {shown} that the grid can carry them",
            caveat=f"with {energy} left to charge after this period, unchecked" * bool(unchecked),
        )


VEHICLE = Kind(
    table="ev",
    plural="vehicles",
    model="EV",
    physics=_physics,
    uncontrolled=_on_arrival,
    required=("bus", *SESSION_TIMES, "energy_mwh", "max_p_mw"),
    optional=(
        "min_p_mw",
        "arrival_e_mwh",
        "max_e_mwh",
        "efficiency_percent",
        *EFFICIENCIES,
        "wear_eur_per_mwh",
    ),
    wears=True,
    sessions=True,
    need="a charging session",
)
