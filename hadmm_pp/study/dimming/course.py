"""Devices that are dimmed step by step, and catch up as soon as they may."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.devices import KINDS
from hadmm_pp.devices.sessions import Sessions
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.stores import table_of
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.devices import Dispatch, Rows
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Rules
from hadmm_pp.model.settings import Settings
from hadmm_pp.study.dimming.rule import Rule
from hadmm_pp.study.dimming.trigger import Congestion, share_of_steps

_ROUNDING = 1e-9  # in MW and in MWh


@dataclass(frozen=True)
class _Ledger(Rows):
    """The energy balance of the market's stores, by store and step.

    `spare_mwh` is how far a store may fall behind its undimmed course before demand goes unmet.
    """

    retention: Floats
    charge_h: Floats
    discharge_h: Floats
    spare_mwh: Floats
    is_session: Bools

    @classmethod
    def of(cls, fleet: Fleet, undimmed: Dispatch) -> "_Ledger":
        parts, cells, series = [], fleet.cells(undimmed), fleet.series
        for table, rows in fleet.store_rows.items():
            model, kind, power = fleet.physics[table], KINDS[table], cells[table, "p_mw"]
            spare = np.full(power.shape, np.inf)
            if kind.sessions:
                sessions = Sessions.of(table_of(series, table, Settings()))
                if undimmed is fleet.idle:  # charged on arrival before the first step too
                    full = np.maximum(sessions.arrival_mwh, sessions.departure_mwh)
                    model = replace(model, start_mwh=np.minimum(sessions.possible_mwh(0)[1], full))
                end_h = series.hours * len(series.time)
                last = np.ceil(np.clip(sessions.departure_h, 0, end_h) / series.hours - _ROUNDING)
                beyond = model.energy_mwh(power)[:, -1] - sessions.possible_mwh(end_h)[0]
                spare[np.arange(len(last)), last.astype(int) - 1] = beyond
            elif kind.need:
                spare = model.energy_mwh(power) - model.band_mwh[0]
            spare = np.maximum(spare[rows], 0) * series.weight(table)[rows]
            charge, discharge = (np.broadcast_to(gain, power.shape)[rows] for gain in model.gain_h)
            is_session = np.full(len(rows), kind.sessions)
            parts.append(cls(model.retention[rows], charge, discharge, spare, is_session))
        return cls.stack(parts)

    def gain_mwh(self, step: int, power_mw: Floats) -> Floats:
        return power_mw * np.where(power_mw > 0, self.charge_h[:, step], self.discharge_h[:, step])

    def power_mw(self, step: int, gain_mwh: Floats) -> Floats:
        return gain_mwh / np.where(gain_mwh > 0, self.charge_h[:, step], self.discharge_h[:, step])


@dataclass(frozen=True)
class Dimmed:
    """A dispatch under dimming, and its `steps` as `compare_dimming` describes them."""

    dispatch: Dispatch
    steps: pd.DataFrame


def _dimmed(case: Case, rule: Rule, times: str | None, name: str) -> Dimmed:
    fleet, market, time = case.fleet, case.fleet.market, case.profiles.index
    undimmed = fleet.idle if name == "dimming" else selfish(market)
    ledger, power = _Ledger.of(fleet, undimmed), np.array(undimmed.store_mw)
    congestion = Congestion(case, undimmed) if times is None else None
    shares = np.ones(len(time)) if times is None else share_of_steps(times, time, market.hours)
    most = np.maximum(market.stores.max_mw, power)
    other_mw = market.powers(replace(undimmed, store_mw=0 * power))["meter"]
    behind, held, unmet = np.zeros(len(power)), np.zeros(len(time), int), np.zeros(power.shape)
    for step in range(len(time)):
        due = ledger.retention * behind + ledger.gain_mwh(step, power[:, step])
        wanted = np.minimum(ledger.power_mw(step, due), most[:, step])
        least = rule.dimmed_mw(step, wanted, market.stores.meter, other_mw[:, step])
        cut = shares[step] * (wanted - least)
        if congestion and cut.any():
            cut *= congestion.stores(step, wanted, wanted - cut)
        power[:, step], held[step] = wanted - cut, np.count_nonzero(cut > _ROUNDING)
        behind = due - ledger.gain_mwh(step, power[:, step])
        unmet[:, step] = np.maximum(behind - ledger.spare_mwh[:, step], 0)
        behind -= unmet[:, step]
    unmet[unmet < _ROUNDING] = 0.0
    is_plugged = market.stores.max_mw[:, -1] > 0
    if (owed := ledger.power_mw(-1, behind * is_plugged).sum() * market.hours) > 1e-6:
        note(
            "dimming_not_made_up",
            f"under {name}, the devices have {1e3 * owed:.4g} kWh left to catch up after the last "
            "step: its bills and its rebound leave that out",
        )
    steps = {
        "undimmed_mw": undimmed.store_mw[rule.covered].sum(axis=0),
        "p_mw": power[rule.covered].sum(axis=0),
        "dimmed_devices": held,
        "undelivered_mwh": unmet[ledger.is_session].sum(axis=0),
        "undelivered_heat_mwh": unmet[~ledger.is_session].sum(axis=0),
    }
    return Dimmed(replace(undimmed, store_mw=power), pd.DataFrame(steps, time))


def dimmings(case: Case, rules: Rules) -> dict[str, Callable[[], Dimmed]]:
    """By name, the dimming of uncontrolled devices and of selfish ones, if any can be dimmed."""
    rule, names = Rule.of(case.fleet, rules), ("dimming", "selfish dimming")
    return {n: partial(_dimmed, case, rule, rules["dim_times"], n) for n in names} if rule else {}


def figures_of(steps: pd.DataFrame, hours: float) -> dict[str, float]:
    """The columns that dimming adds to a table of strategies."""
    rebound = float((steps.p_mw - steps.undimmed_mw).max())
    return {
        "dimmed_hours": hours * float(np.count_nonzero(steps.dimmed_devices)),
        "rebound_mw": rebound if rebound > _ROUNDING else 0.0,
        "undelivered_mwh": float(steps.undelivered_mwh.sum()),
        "undelivered_heat_mwh": float(steps.undelivered_heat_mwh.sum()),
    }
