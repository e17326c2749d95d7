"""Why a schedule leaves the batteries idle."""

import numpy as np
import pandas as pd

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.stores import controllable
from hadmm_pp.grid.tariffs import prices
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import codes_of, collect, note
from hadmm_pp.results.record import Record

_IDLE_SHARE = 0.01  # of a battery's rating, at every step


def note_idle_batteries(result: Record) -> None:
    batteries = result.net.storage[controllable(result.net, "storage")]
    if batteries.empty:
        return
    columns = columns_of(result.setpoints).positions("storage", "p_mw", batteries.index)
    power = result.setpoints.to_numpy()
    rating = np.fmax(numbers(batteries, "max_p_mw"), -numbers(batteries, "min_p_mw"))
    largest_mw = np.maximum(power.max(axis=0), -power.min(axis=0))[columns]
    if (largest_mw <= _IDLE_SHARE * rating).all():
        note("batteries_idle", f"the batteries stay idle: {_reason(result, batteries, rating)}")


def _reason(result: Record, batteries: pd.DataFrame, rating_mw: np.ndarray) -> str:
    room = numbers(batteries, "max_e_mwh") - numbers(batteries, "min_e_mwh")
    weight = numbers(batteries, "in_service") * numbers(batteries, "scaling")
    if not (usable := (rating_mw > 0) & (room > 0) & (weight > 0)).any():
        return "none of them is in service with both power and capacity"
    if result.status == "not_converged" or "schedule_unfinished" in codes_of(result.notes):
        return "the run stopped before it found a better schedule"
    if len(result.setpoints) == 1:
        return "there is only one step, and they must end it as full as they began"
    if not len(result.before.violations):
        limits = "no limit needs them"
    elif len(result.after.violations):
        limits = "they could hardly ease the limits that are violated"
    else:
        limits = "other means keep the limits for less"
    with collect(quiet=True):
        buy, sell = map(_span, prices(result.net, batteries[usable], result.profiles))
    loss = 100 - numbers(batteries, "efficiency_percent")[usable].max() ** 2 / 100
    hint = f". To make them cut peaks, set {named('peak_weight')}"
    return (
        f"{limits}, and shifting energy would lower no cost (buying at {buy} and selling at {sell} "
        f"{result.currency}/MWh, with a round-trip loss of {loss:.0f} % and any wear)"
    ) + ("" if result.settings["peak_weight"] else hint)


def _span(values: np.ndarray) -> str:
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"
