"""Which of a grid's generators are PV, and the sun that further PV would get."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.io.generator_kinds import generator_kinds
from hadmm_pp.io.series import synthetic
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_NIGHT_HOURS, _DARK = 3, 0.01  # in any 24 hours, PV stays so long below this share of its peak


def _runs_all_night(power_mw: Floats, hours: float) -> Bools:
    """Whether each generator has some 24 hours without the dark hours of a night, so is no PV."""
    steps = math.ceil(24 / hours)
    days = power_mw.shape[1] // steps
    dark = power_mw <= _DARK * power_mw.max(axis=1, keepdims=True)
    dark_steps = dark[:, : days * steps].reshape(len(dark), days, steps).sum(axis=2)
    return (dark_steps < _NIGHT_HOURS // hours).any(axis=1)


def pv_rows(series: NetSeries, table: str) -> Bools:
    """Those that `hosting` multiplies. Where the type leaves a doubt, the profile may settle it."""
    rows, power_mw = series.net[table], -series.active_mw(table)
    kinds, generates = generator_kinds(rows), (power_mw > 0).any(axis=1)
    if table == "gen":  # one that holds its voltage is a power plant, unless it says otherwise
        kinds[kinds != "pv"] = "other"
    at_night = _runs_all_night(power_mw, series.hours)
    for doubtful, cause in (
        ((kinds == "unknown") & ~at_night, "its type and name do not show whether it is PV"),
        ((kinds == "unstated") & at_night, "it has no type, and generates day and night"),
    ):
        if (doubtful := doubtful & generates).any():
            raise InputError(
                f"{table} {some(rows.index[doubtful])}: {cause}. Set its type or technology in "
                f'net.{table} to "PV" to have it multiplied, or to "other"'
            )
    if (assumed := generates & (kinds == "unstated")).any():
        note(
            "taken_as_pv",
            f"{table} {some(rows.index[assumed])} has no type, and is multiplied as PV",
            caveat="with generators that have no type taken as PV",
        )
    pv = assumed | (kinds == "pv")
    if (fixed := generates & ~pv).any():
        note("sgen_not_pv", f"{table} {some(rows.index[fixed])} is no PV, so it is not multiplied")
    return pv


def installed_mw(series: NetSeries, table: str) -> Floats:
    """Each generator's `sn_mva`, or else its largest power in the net and the profiles."""
    stated = column_of(series.net[table], "sn_mva", 0.0) * series.weight(table).max(axis=1)
    powers = (-each.active_mw(table) for each in (series, replace(series, cells={})))
    return np.where(stated > 0, stated, np.hstack(list(powers)).max(axis=1, initial=0))


def sunshine(series: NetSeries, seed: int) -> Floats:
    """At each step, the power of PV as a share of what is installed."""
    given_mw, rated_mw = np.zeros(len(series.time)), 0.0
    for table in ("sgen", "asymmetric_sgen"):
        power_mw, kinds = -series.active_mw(table), generator_kinds(series.net[table])
        pv = np.isin(kinds, ("pv", "unstated")) & ~_runs_all_night(power_mw, series.hours)
        pv &= (power_mw > 0).any(axis=1)
        given_mw += power_mw[pv].sum(axis=0)
        rated_mw += installed_mw(series, table)[pv].sum()
    if rated_mw:
        note(
            "own_sun",
            "further PV follows the grid's own PV, for each kW that is installed",
            routine=True,
        )
        return np.clip(given_mw / rated_mw, 0, 1)
    note(
        "synthetic_sun",
        "the grid has no PV to follow: further PV gets a nearly clear sky at 50 degrees north",
        caveat="with a made-up sun",
    )
    middles = series.time.tz_localize(None) + pd.Timedelta(hours=series.hours / 2)
    return synthetic.shapes("pv", middles.tz_localize("Etc/GMT-1"), 1, seed)[:, 0]
