"""Curtailment pro rata: at each step, all generators of an island give up the same share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from hadmm_pp.circuit.plant import Plant
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import some
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import note
from hadmm_pp.model.termination import Termination

_BISECTIONS = 12


def _least_shares(plant: Plant, cheapest: Outcome, available_mw: Floats) -> Floats:
    """`[island, step]`: the least common share that keeps the limits beside the same stores.

    It is NaN where none does.
    """
    market, circuit = plant.market, plant.operation.circuit
    island = market.meters.island[market.inverters.meter]
    row_island = circuit.topology.island[circuit.limits.nodes[:, 0]]

    def keeps(shares: Floats) -> Bools:
        flows = plant.flows(replace(cheapest.dispatch, inverter_mw=shares[island] * available_mw))
        worst = np.full(shares.shape, -np.inf)
        np.maximum.at(worst, row_island, flows.violation)
        return worst <= TOLERANCE

    # Doubling first, since curtailing everything can violate other limits.
    low, high = np.zeros((2, *market.island_mw.shape))
    holds = keeps(high)
    for share in (0.125, 0.25, 0.5, 0.75, 1.0):
        low, high = np.where(holds, low, high), np.where(holds, high, share)
        holds = keeps(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = keeps(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(holds, high, np.nan)


def pro_rata(
    plant: Plant,
    cheapest: Outcome,
    schedule: Callable[[Plant, Dispatch], Outcome],
    time: pd.Index,
    currency: str,
) -> Outcome:
    """A feasible schedule again, with each generator curtailed by at least that common share.

    `schedule` runs the AC loop on a plant, from a start.
    """
    market = plant.market
    inverters = market.inverters
    available = inverters.max_mw * (inverters.store < 0)[:, None]
    if cheapest.status != "feasible" or not cheapest.dispatch.inverter_mw.any():
        return cheapest
    shares = _least_shares(plant, cheapest, available)
    least = np.nan_to_num(shares)[market.meters.island[inverters.meter]] * available
    bounded = replace(market, inverters=replace(inverters, min_mw=inverters.min_mw + least))
    start = replace(
        cheapest.dispatch, inverter_mw=np.where(least > 0, least, cheapest.dispatch.inverter_mw)
    )
    fair = schedule(replace(plant, market=bounded), start)
    if fair.status != "feasible":
        cut_short = fair.status == "not_converged"
        reason = fair.termination if cut_short else Termination.NOT_PRO_RATA
        return replace(cheapest, status="not_converged", termination=reason)
    if (uneven := np.isnan(shares).any(axis=0)).any():
        note(
            "uneven_curtailment",
            f"at {some(time[uneven])} no common share keeps the limits, so the "
            "cheapest curtailment stands",
            caveat=f"not pro rata at {uneven.sum()} of {uneven.size} steps",
        )
    more_eur = plant.objective_eur(fair.dispatch, fair.after)
    more_eur -= plant.objective_eur(cheapest.dispatch, cheapest.after)
    more_mwh = market.hours * (fair.dispatch.inverter_mw - cheapest.dispatch.inverter_mw).sum()
    note(
        "fair_curtailment",
        f"curtailing pro rata costs {more_eur:.4g} {currency} and "
        f"{1e3 * more_mwh:.4g} kWh more than the cheapest schedule. The gap holds for the common "
        "shares that were found",
    )
    return replace(fair, before=cheapest.before, taps=cheapest.taps, taps_eur=cheapest.taps_eur)
