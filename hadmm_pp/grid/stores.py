"""Batteries, charging sessions and heat pumps as stores of energy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.series import Series, column_of, rows_of
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.devices import Stores
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.solve.directions import highest_sum, nearest_physical

_ROUNDING_MWH = 1e-9


@dataclass(frozen=True)
class Physics:
    """Every element of one table, in the table's own units, before `scaling`.

        energy[t] = retention * energy[t - 1] + gain * p[t] - drain[t]

    Pairs are (lowest, highest), and (charging, discharging) for the gain. The band's last column
    holds the end condition.
    """

    power_mw: tuple[Floats, Floats]
    gain_h: tuple[Floats, Floats]
    band_mwh: tuple[Floats, Floats]
    start_mwh: Floats
    retention: Floats
    drain_mwh: Floats

    def stores(self) -> Stores:
        return Stores.from_energy(np.arange(len(self.start_mwh)), **vars(self))

    def reachable_mwh(self) -> Floats:
        """The band's lower bound, as far as full power can keep it."""
        stores, lowest = self.stores(), self.band_mwh[0]
        decay = self.retention[:, None] ** np.arange(1.0, lowest.shape[1] + 1)
        return lowest - np.maximum(stores.min_sum - highest_sum(stores), 0) * decay

    def energy_mwh(self, power_mw: Floats) -> Floats:
        """The energy at the end of each step."""
        change = power_mw * np.where(power_mw > 0, *self.gain_h) - self.drain_mwh
        energy, now = np.empty_like(change), self.start_mwh
        for step in range(change.shape[1]):
            now = energy[:, step] = self.retention * now + change[:, step]
        return energy


def _require(table: str, rows: pd.DataFrame, valid: Bools, rule: str) -> None:
    bad = ~(valid.all(axis=1) if valid.ndim == 2 else valid)
    if bad.any():
        raise InputError(f"{table} {some(rows.index[bad])}: {rule}")


def _needed(table: str, rows: pd.DataFrame, column: str) -> Floats:
    values = column_of(rows, column, np.nan)
    _require(table, rows, np.isfinite(values) & (values >= 0), f"{column} must be 0 or more")
    return values


def _tank(
    series: Series, table: str, end_soc_percent: float | None
) -> dict[str, Floats | tuple[Floats, Floats]]:
    """The band, start and losses that batteries and heat stores describe alike."""
    rows, steps = series.net[table], len(series.time)
    empty, full = column_of(rows, "min_e_mwh", 0.0), _needed(table, rows, "max_e_mwh")
    start = full * _needed(table, rows, "soc_percent") / 100
    end = full * column_of(rows, "end_soc_percent", column_of(rows, "soc_percent", 0.0)) / 100
    if end_soc_percent is not None:
        end = full * end_soc_percent / 100
    loss = column_of(rows, "self_discharge_percent_per_day", 0.0) / 100
    inside = (empty - _ROUNDING_MWH <= start) & (start <= full + _ROUNDING_MWH)
    _require(table, rows, inside, "soc_percent must put it between min_e_mwh and max_e_mwh")
    _require(table, rows, end <= full + _ROUNDING_MWH, "end_soc_percent must be at most 100")
    kept = np.clip(1 - loss, 0, None) ** (series.hours * steps / 24)
    rule = "self_discharge_percent_per_day must be 0 or more, and leave some energy by the end"
    _require(table, rows, (loss >= 0) & (kept > 1e-6), rule)
    lowest = np.repeat(empty[:, None], steps, axis=1)
    lowest[:, -1] = np.clip(end, empty, full)
    retention = (1 - loss) ** (series.hours / 24)
    return {"band_mwh": (lowest, full[:, None]), "start_mwh": start, "retention": retention}


def _batteries(series: Series, end_soc_percent: float | None) -> Physics:
    rows = series.net.storage
    efficiency = rows.efficiency_percent.to_numpy(float)[:, None] / 100
    return Physics(
        power_mw=(rows[["min_p_mw"]].to_numpy(float), rows[["max_p_mw"]].to_numpy(float)),
        gain_h=(series.hours * efficiency, series.hours / efficiency),
        drain_mwh=np.zeros((len(rows), len(series.time))),
        **_tank(series, "storage", end_soc_percent),  # type: ignore[arg-type]
    )


def _heat_pumps(series: Series, _: float | None) -> Physics:
    rows = series.net.heat_pump
    heat, cop = (series.values("heat_pump", column, np.nan) for column in ("heat_mw", "cop"))
    where = "in the table or as a profile"
    _require("heat_pump", rows, np.isfinite(heat) & (heat >= 0), f"needs heat_mw >= 0, {where}")
    _require("heat_pump", rows, np.isfinite(cop) & (cop > 0), f"needs a cop above 0, {where}")
    return Physics(
        power_mw=(np.zeros((len(rows), 1)), _needed("heat_pump", rows, "max_p_mw")[:, None]),
        gain_h=(series.hours * cop, series.hours * cop),
        drain_mwh=series.hours * heat,
        **_tank(series, "heat_pump", None),  # type: ignore[arg-type]
    )


def session_hours(net: pp.pandapowerNet, column: str, origin: pd.Timestamp) -> Floats:
    """Each session's `arrival` or `departure`, in hours from `origin`, by default in its zone."""
    hours = []
    for index, value in rows_of(net, "ev").get(column, pd.Series(None, net.ev.index)).items():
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
                f"ev {index}: {column} is {value!r}. Give a time such as 2016-05-20 18:00, with a "
                "UTC offset only if the profiles have one, and always in an hour that repeats"
            ) from error
    return np.array(hours)


def _sessions(series: Series, _: float | None) -> Physics:
    rows, hours, steps = series.net.ev, series.hours, len(series.time)
    arrival, departure = (
        session_hours(series.net, c, series.time[0]) for c in ("arrival", "departure")
    )
    _require("ev", rows, arrival < departure, "departure must come after arrival")
    needed, most = column_of(rows, "energy_mwh", np.nan), _needed("ev", rows, "max_p_mw")
    least, start = column_of(rows, "min_p_mw", 0.0), column_of(rows, "arrival_e_mwh", 0.0)
    empty = column_of(rows, "min_e_mwh", 0.0)
    full = column_of(rows, "max_e_mwh", start + np.maximum(needed, 0))
    efficiency = column_of(rows, "efficiency_percent", 100.0)[:, None] / 100
    _require("ev", rows, np.isfinite(needed), "energy_mwh must be a number")
    _require("ev", rows, np.isfinite(least) & (least <= 0), "min_p_mw must be 0 or less")
    _require(
        "ev",
        rows,
        (efficiency > 0.01) & (efficiency <= 1),
        "efficiency_percent must be above 1 and at most 100",
    )
    fits = (empty - _ROUNDING_MWH <= start) & (
        start + np.maximum(needed, 0) <= full + _ROUNDING_MWH
    )
    _require(
        "ev",
        rows,
        fits & np.isfinite(full),
        "arrival_e_mwh, and it plus energy_mwh, must lie within min_e_mwh..max_e_mwh",
    )

    edges = np.clip(hours * np.arange(steps + 1), arrival[:, None], departure[:, None])
    plugged = np.diff(edges, axis=1) / hours
    inside = plugged.sum(axis=1) * hours / (departure - arrival)
    if (inside < 1 - 1e-9).any():
        note("a charging session that reaches outside the horizon gets its energy pro rata of time")
    start = start + needed * np.clip(-arrival / (departure - arrival), 0, 1)
    lowest = np.repeat(empty[:, None], steps, axis=1)
    lowest[:, -1] = np.maximum(start + needed * inside, empty)
    return Physics(
        power_mw=(least[:, None] * plugged, most[:, None] * plugged),
        gain_h=(hours * efficiency, hours / efficiency),
        band_mwh=(lowest, full[:, None]),
        start_mwh=start,
        retention=np.ones(len(rows)),
        drain_mwh=np.zeros_like(plugged),
    )


_READERS: dict[str, Callable[[Series, float | None], Physics]] = {
    "storage": _batteries,
    "ev": _sessions,
    "heat_pump": _heat_pumps,
}


def physics(series: Series, end_soc_percent: float | None = None) -> dict[str, Physics]:
    """The model of each table of stores that has rows."""
    tables = [table for table in _READERS if len(rows_of(series.net, table))]
    return {table: _READERS[table](series, end_soc_percent) for table in tables}


def schedulable(
    series: Series, table: str, model: Physics, rows: Ints, cyclic: bool = False
) -> tuple[Stores, Floats]:
    """Some rows of a table as stores, checked and scaled, and their power with no control."""
    stores = model.stores().take(rows)
    highest = highest_sum(stores)
    lack = (stores.min_sum - highest).max(axis=1)
    short = lack > _ROUNDING_MWH
    names = series.net[table].index[rows[short]]
    if short.any() and table == "storage":
        note(f"storage {some(names)} cannot reach its end charge, and ends as full as it can")
    elif short.any():
        lacking = some(
            f"{table} {i} lacks {1e3 * e:.3g} kWh" for i, e in zip(names, lack[short], strict=True)
        )
        what = "a charging session" if table == "ev" else "the demand for heat"
        raise InputError(f"{what} cannot be met even at full power: {lacking}")
    stores = replace(stores, min_sum=np.minimum(stores.min_sum, highest))
    if cyclic:
        stores.max_sum[:, -1] = stores.min_sum[:, -1]

    if table == "storage":
        idle = np.zeros_like(stores.min_mw)
    elif table == "ev":  # full power from arrival until the session has its energy
        charged = np.minimum(highest, np.maximum(stores.min_sum[:, -1:], 0))
        idle = stores.power(np.diff(charged, axis=1, prepend=0))
    else:  # follows the demand for heat
        idle = nearest_physical(stores, model.drain_mwh[rows] / model.gain_h[0][rows])

    weight = series.weight(table)[rows]
    _require(table, series.net[table].iloc[rows], weight > 0, "scaling must be above 0")
    scaled = {
        name: getattr(stores, name) * weight for name in ("min_mw", "max_mw", "min_sum", "max_sum")
    }
    return replace(stores, **scaled), idle * weight
