"""Charging sessions of electric vehicles."""

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import EFFICIENCIES, SESSION_TIMES, Kind, Table
from hadmm_pp.devices.physics import ROUNDING_MWH, Physics
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Stores
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note
from hadmm_pp.solve.modes import highest_sum


def _hours(table: Table, column: str) -> Floats:
    """Each session's `arrival` or `departure`, in hours from the first step."""
    hours, origin = [], table.time[0]
    for index, value in table.rows.get(column, pd.Series(None, table.rows.index)).items():
        try:
            time = (
                value
                if isinstance(value, pd.Timestamp)
                else pd.to_datetime(value, format="ISO8601")
            )
            if time.tzinfo is None:
                time = time.tz_localize(origin.tzinfo)
            hours.append((time - origin).total_seconds() / 3600)
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"{table.name} {index}: {column} is {value!r}. Give a time such as "
                "2016-05-20 18:00, with a UTC offset only if the profiles have one, and always "
                "in an hour that repeats"
            ) from error
    return np.array(hours)


def _physics(table: Table) -> Physics:
    hours, steps = table.hours, len(table.time)
    arrival, departure = (_hours(table, c) for c in SESSION_TIMES)
    table.require(arrival < departure, "departure must come after arrival")
    needed, most = table.column("energy_mwh", np.nan), table.amount("max_p_mw")
    least, start = table.column("min_p_mw", 0.0), table.column("arrival_e_mwh", 0.0)
    empty = table.column("min_e_mwh", 0.0)
    full = table.column("max_e_mwh", start + np.maximum(needed, 0))
    table.require(np.isfinite(needed), "energy_mwh must be a number")
    table.require(np.isfinite(least) & (least <= 0), "min_p_mw must be 0 or less")
    fits = (empty - ROUNDING_MWH <= start) & (start + np.maximum(needed, 0) <= full + ROUNDING_MWH)
    table.require(
        fits & np.isfinite(full),
        "arrival_e_mwh, and it plus energy_mwh, must lie within min_e_mwh..max_e_mwh",
    )

    edges = np.clip(hours * np.arange(steps + 1), arrival[:, None], departure[:, None])
    plugged = np.diff(edges, axis=1) / hours
    inside = plugged.sum(axis=1) * hours / (departure - arrival)
    if (inside < 1 - 1e-9).any():
        note(
            "session_pro_rata",
            "a charging session that reaches outside the horizon gets its energy pro rata of time",
        )
    start = start + needed * np.clip(-arrival / (departure - arrival), 0, 1)
    return Physics(
        power_mw=(least[:, None] * plugged, most[:, None] * plugged),
        gain_h=table.gains_h(100.0),
        band_mwh=(empty[:, None], full[:, None]),
        start_mwh=start,
        retention=np.ones(len(table.rows)),
        drain_mwh=np.zeros_like(plugged),
        end_mwh=start + needed * inside,
    )


def _on_arrival(stores: Stores, drain_mw: Floats) -> Floats:
    """Full power from arrival until the session has its energy."""
    charged = np.minimum(highest_sum(stores), np.maximum(stores.min_sum[:, -1:], 0))
    return stores.power(np.diff(charged, axis=1, prepend=0))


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
