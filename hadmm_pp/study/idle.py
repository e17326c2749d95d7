"""Why a schedule leaves the batteries idle."""

import numpy as np

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note
from hadmm_pp.results.record import Record

_IDLE_SHARE = 0.01  # of a battery's rating, at every step


def note_idle_batteries(result: Record) -> None:
    batteries = result.net.storage
    if batteries.empty:
        return
    own = columns_of(result.setpoints).positions("storage", "p_mw", batteries.index)
    power = result.setpoints.to_numpy()
    rating = np.fmax(numbers(batteries, "max_p_mw"), -numbers(batteries, "min_p_mw"))
    if (np.maximum(power.max(axis=0), -power.min(axis=0))[own] <= _IDLE_SHARE * rating).all():
        note("batteries_idle", f"the batteries stay idle: {_reason(result, rating)}")


def _reason(result: Record, rating_mw: np.ndarray) -> str:
    batteries = result.net.storage
    room = numbers(batteries, "max_e_mwh") - numbers(batteries, "min_e_mwh")
    weight = numbers(batteries, "in_service") * numbers(batteries, "scaling")
    if not (usable := (rating_mw > 0) & (room > 0) & (weight > 0)).any():
        return "none of them is in service with both power and capacity"
    if result.status == "not_converged":
        return "the run stopped before it found a better schedule"
    if len(result.setpoints) == 1:
        return "there is only one step, and they must end it as full as they began"
    if not len(result.before.violations):
        limits = "no limit needs them"
    elif len(result.after.violations):
        limits = "they cannot ease the limits that are violated"
    else:
        limits = "other means keep the limits for less"
    buy, sell = (_span(result.profiles[f"price.{side}"].to_numpy()) for side in ("buy", "sell"))
    loss = 100 - numbers(batteries, "efficiency_percent")[usable].max() ** 2 / 100
    hint = f". To make them cut peaks, set {named('peak_weight')}"
    return (
        f"{limits}, and shifting energy would lower no cost (buying at {buy} and selling at {sell} "
        f"EUR/MWh, with a round-trip loss of {loss:.0f} % and any wear)"
    ) + ("" if result.settings["peak_weight"] else hint)


def _span(prices: np.ndarray) -> str:
    low, high = f"{prices.min():.4g}", f"{prices.max():.4g}"
    return low if low == high else f"{low} to {high}"
