"""What operators do today, with every prosumer minding its own bill: caps, curves and envelopes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch, phase_shares
from hadmm_pp.model.errors import InputError, PowerFlowError
from hadmm_pp.model.keywords import check_values, chosen, named
from hadmm_pp.model.notes import collect
from hadmm_pp.model.options import Rules
from hadmm_pp.study.dimming.trigger import minutes_in
from hadmm_pp.study.envelopes import envelopes_of
from hadmm_pp.study.sun import installed_mw

_REACTIVE_SHARE = 0.44  # of an inverter's rating, at the end of its curve
_RAMP = 0.4  # the part of the voltage band's half, next to a limit, over which a curve acts
_MOST_ITERATIONS, _SETTLED = 300, 1e-3

Strategy = tuple[Case, Dispatch]


def checked_rules(options: Mapping[str, Any]) -> Rules:
    """The `Rules` among some options, with their defaults."""
    check_values(Rules, rules := chosen(Rules, options))
    for name in ("export_cap_percent", "dim_heat_pump_percent"):
        if 0 < (share := options.get(name, 0)) < 1:
            raise InputError(
                f"{named(name)} is {share:g}, but is in percent: write {100 * share:g}"
            )
    if rules["dim_times"] is not None:
        minutes_in(rules["dim_times"])
    return rules


def _flexible(case: Case, reactive: bool = False, limits: pd.DataFrame | None = None) -> Case:
    """The case with generators that can be curtailed, and with further limits at the meters."""
    settings = replace(case.settings, curtail=True, reactive=reactive, min_power_factor=None)
    profiles = case.profiles
    if limits is not None:
        profiles = profiles.drop(columns=limits.columns, errors="ignore").join(limits)
    flexible = Case(case.net, profiles, settings, case.powerflow)
    with collect(quiet=True):
        _ = flexible.fleet  # built here, so that its notes stay quiet
    return flexible


def _within(case: Case, limits: pd.DataFrame) -> Strategy:
    """The limits steer the prosumers. The verdict is by the case's own, as for every strategy."""
    return _flexible(case), selfish(_flexible(case, limits=limits).fleet.market)


def _installed_mw(fleet: Fleet) -> Floats:
    """That of each meter's generators."""
    series, installed = fleet.series, np.zeros(len(fleet.market.meters))
    for table in ("sgen", "asymmetric_sgen"):
        installed += fleet.prosumers.share[table] @ installed_mw(series, table)
    return installed


def _export_cap(case: Case, percent: float) -> Strategy:
    fleet = _flexible(case).fleet
    market, bus = fleet.market, fleet.prosumers.table.bus.to_numpy()
    buses, first, place = np.unique(bus, return_index=True, return_inverse=True)
    peak = np.bincount(place, _installed_mw(fleet))
    cap = np.repeat(percent / 100 * peak[:, None], market.steps, axis=1)
    if market.connection:
        cap = np.minimum(cap, market.connection.max_export_mw[first])
    names = [f"bus.{each}.max_export_mw" for each in buses[peak > 0]]
    return _within(case, pd.DataFrame(cap[peak > 0].T, case.profiles.index, names))


def _on_curves(case: Case, reactive: bool) -> Strategy:
    """The generators' steady state on P(U) or Q(U), by a damped fixed-point iteration."""
    plain, case = _flexible(case), _flexible(case, reactive)
    network, market = case.network, case.fleet.market
    inverters = market.inverters
    is_generator = (inverters.store < 0)[:, None]
    available = inverters.max_mw * is_generator
    rating = np.nan_to_num(inverters.rating_mva, posinf=0.0)[:, None] * is_generator
    circuit, shares = network.circuit, phase_shares(inverters.phase, network.conductors)[:, :, None]
    bank = pd.Index(circuit.reduced.input_of_bank).get_indexer(inverters.node)
    middle, half = (
        each[network.conductors * circuit.ports.node[bank]] for each in circuit.limits.band
    )

    def wanted(dispatch: Dispatch) -> tuple[Floats, Floats]:
        voltage = (case.flows(dispatch).port_state(bank).magnitude * shares).sum(axis=1)
        place = (voltage - middle) / np.maximum(half, 1e-9)
        depth = np.clip((np.abs(place) - 1) / _RAMP + 1, 0, 1)
        if not reactive:
            return available * depth * (place > 0), 0 * available
        mvar = _REACTIVE_SHARE * rating * depth * np.sign(place)
        beside = np.where(rating > 0, np.sqrt(rating**2 - mvar**2), np.inf)
        return np.maximum(available - beside, 0), (mvar - inverters.base_mvar) * (rating > 0)

    dispatch = Dispatch.of_stores(selfish(plain.fleet.market).store_mw, inverters)
    size = np.maximum(available.max(axis=1, keepdims=True), rating) + 1e-12
    damping, last = np.full(market.steps, 0.5), np.full(market.steps, np.inf)
    for _ in range(_MOST_ITERATIONS):
        mw, mvar = wanted(dispatch)
        mw, mvar = mw - dispatch.inverter_mw, mvar - dispatch.inverter_mvar
        residual = (np.hypot(mw, mvar) / size).max(axis=0)
        if residual.max() <= _SETTLED:
            return case, dispatch
        damping = np.where(residual > np.maximum(last, _SETTLED), damping / 2, damping)
        moved = dispatch.inverter_mw + damping * mw, dispatch.inverter_mvar + damping * mvar
        dispatch, last = Dispatch(dispatch.store_mw, *moved), residual
    raise PowerFlowError("the generators did not settle on their local curves")


def _in_envelopes(case: Case) -> Strategy:
    with collect(quiet=True):
        return _within(case, envelopes_of(_flexible(case), "proportional")[0])


def practices(case: Case, rules: Rules) -> dict[str, Callable[[], Strategy]]:
    """The practices that apply to a case, by name. Each gives a varied case and its dispatch."""
    market, strategies = _flexible(case).fleet.market, dict[str, Callable[[], Strategy]]()
    if len(market.inverters):
        strategies["export cap"] = lambda: _export_cap(case, rules["export_cap_percent"])
        strategies["Q(U)"] = lambda: _on_curves(case, reactive=True)
        strategies["P(U)"] = lambda: _on_curves(case, reactive=False)
    if len(market.stores) + len(market.inverters):
        strategies["envelopes"] = lambda: _in_envelopes(case)
    return strategies
