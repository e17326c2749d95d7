"""What the devices do on the true day, under each strategy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import pandas as pd

from hadmm_pp.cases.scheduler import Scheduler
from hadmm_pp.dayahead.caps import SMALLEST_MW
from hadmm_pp.dayahead.planner import DayAhead
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.profile_columns import ANNOUNCED
from hadmm_pp.grid.series import Cells
from hadmm_pp.io.series.price_units import EUR
from hadmm_pp.model import clock
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import declared, named, suggestion
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Confidence, EnvelopeOptions, EnvelopeRule, Loop
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW
from hadmm_pp.mpc.correction import followed
from hadmm_pp.mpc.forecasts import Forecaster
from hadmm_pp.study.backtest.period import Day
from hadmm_pp.study.envelopes import envelopes
from hadmm_pp.study.simulation import simulated


@dataclass(frozen=True)
class Applied:
    """A dispatch of the true day, and the `status` that the strategy gave its own result."""

    dispatch: Dispatch
    status: str = ""
    taps: pd.DataFrame | None = None
    taps_eur: float = 0.0


def _idle(day: Day) -> Applied:
    return Applied(day.truth.fleet.idle)


def _fixed(day: Day, commands: Cells, outcome: Outcome) -> Applied:
    """A plan, from which a device departs only as far as its own bounds make it."""
    return Applied(followed(day.truth, commands), outcome.status, outcome.taps, outcome.taps_eur)


def _mean_forecast(day: Day) -> Applied:
    outcome = Scheduler().schedule(case := day.past.case)
    curtailed_mw = outcome.dispatch.inverter_mw
    dispatch = replace(outcome.dispatch, inverter_mw=curtailed_mw * (curtailed_mw > SMALLEST_MW))
    return _fixed(day, case.fleet.commands(dispatch), outcome)


def _plan(day: Day) -> Applied:
    outcome = DayAhead(past=day.past).schedule(day.past.case)
    return _fixed(day, day.truth.fleet.series.overlaid(outcome.setpoints).cells, outcome)


def _envelopes(day: Day) -> Applied:
    known, options = day.known(EUR)  # envelopes take no currency, and no price moves them
    taken = options.keys() & declared(EnvelopeOptions).keys()
    sent = envelopes(day.net, known, **{name: options[name] for name in taken})
    market = day.truth.with_profiles(day.truth.profiles.assign(**sent.limits)).fleet.market
    dispatch = selfish(market)
    if market.connection:
        beyond_mw = market.connection.violation_mw(market.powers(dispatch)["meter"]).max()
        if beyond_mw > CONNECTION_TOLERANCE_MW:
            note(
                "beyond_envelopes",
                "the devices of some customers cannot keep them within their envelopes, which they "
                f"exceed by up to {1e3 * beyond_mw:.3g} kW",
                caveat="with customers who could not keep their envelopes",
            )
    return Applied(dispatch, sent.status)


def _closed_loop(day: Day) -> Applied:
    truth, mean = day.truth, day.past.case.profiles
    forecaster = Forecaster(truth, mean.loc[:, ~mean.columns.str.startswith(ANNOUNCED)], 0.0, 0.0)
    loop = simulated(truth, forecaster, day.options, clock.now(), [])
    dispatch = truth.fleet.dispatch_of(truth.fleet.series.overlaid(loop.setpoints).cells)
    taps = loop.tap_positions if truth.settings.control_taps else None
    return Applied(dispatch, loop.status, taps, loop.after.costs_eur.get("tap moves", 0.0))


def _perfect_foresight(day: Day) -> Applied:
    outcome = Scheduler().schedule(day.truth)
    return Applied(outcome.dispatch, outcome.status, outcome.taps, outcome.taps_eur)


@dataclass(frozen=True)
class Strategy:
    """`groups` are the options that it takes beyond those of every schedule."""

    apply: Callable[[Day], Applied]
    groups: tuple[type, ...] = ()


STRATEGIES = {
    "idle": Strategy(_idle),
    "mean forecast": Strategy(_mean_forecast),
    "plan": Strategy(_plan, (Confidence,)),
    "envelopes": Strategy(_envelopes, (Confidence, EnvelopeRule)),
    "closed loop": Strategy(_closed_loop, (Loop,)),
    "perfect foresight": Strategy(_perfect_foresight),
}


def chosen_strategies(given: str | Iterable[str] | None) -> list[str]:
    """In the order of `STRATEGIES`. Commas part names, and a dash or underscore is a space."""
    if given is None:
        return list(STRATEGIES)
    texts = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    parts = (part for text in texts for part in str(text).split(","))
    names = [part.strip().lower().replace("-", " ").replace("_", " ") for part in parts]
    for name in names or [""]:
        if name not in STRATEGIES:
            hint = suggestion(name, STRATEGIES)
            raise InputError(f"{named('strategies')} has no choice {name!r}: {hint}")
    return [name for name in STRATEGIES if name in names]
