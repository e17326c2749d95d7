"""A schedule in a few sentences and figures: what changed, and what it cost."""

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.model.arrays import Floats
from hadmm_pp.report import wording
from hadmm_pp.report.pages.top import EXTREMES, Figure, Top, extreme_figures, ranges_of
from hadmm_pp.report.wording import amount, counted, joined, limit_name, money, noun
from hadmm_pp.results.element_values import phase_values
from hadmm_pp.results.record import Record
from hadmm_pp.results.state import GridState

_CENT = 0.005
_TERMS = {
    "bills": "bills for energy",
    "demand charge": "bills for peak demand",
    "system objective": "weighted peak (peak_weight)",
    "curtailment": "penalty on curtailment",
    "wear": "battery wear",
    "losses": "grid losses",
}
_TONES: dict[str, Literal["good", "bad"]] = {"feasible": "good", "infeasible": "bad"}
_BOUGHT, _SOLD, _STORED = (
    "bought by the meters",
    "sold by the meters",
    "lost or left in the batteries",
)


def schedule_top(result: Record) -> Top:
    states, title = (result.before, result.after), "Schedule"
    if result.simulated:
        title = f"{'Open' if result.settings['open_loop'] else 'Closed'}-loop simulation"
    heading, tone = result.status.replace("_", " ").capitalize(), _TONES.get(result.status)
    if result.simulated and len(result.violations):
        heading, tone = "Limits violated", "bad"
    values = [phase_values(vars(state)) for state in states]
    ranges = [ranges_of(phases) for phases in values]
    buses = result.after.vm_pu.shape[1]
    scope = wording.scope(result.setpoints.index, result.hours, buses, len(values[0]))
    scope.append(counted(len(result.after.meters), "prosumer"))
    for table, kind in KINDS.items():
        if count := len(result.net.get(table, ())):
            scope.append(counted(count, noun(table), kind.plural))
    known = [state.figures() for state in states]
    figures = extreme_figures([(r, s.violations) for r, s in zip(ranges, states, strict=True)])
    if "max_unbalance_percent" in known[0]:
        figures["highest voltage unbalance"] = [_unbalance(state) for state in states]
    peaks = [each["peak_mw"] for each in known]
    figures["peak power of the meters"] = [Figure(amount(mw, like=max(peaks))) for mw in peaks]
    figures["sum of the bills"] = [
        Figure(money(each["bills_eur"], result.currency)) for each in known
    ]
    if any(abs(each["objective_eur"] - each["bills_eur"]) >= _CENT for each in known):
        figures["objective, with all terms"] = [
            Figure(money(each["objective_eur"], result.currency)) for each in known
        ]
    if result.settings.get("curtail"):
        lost = result.curtailed_mwh
        figures["curtailed energy"] = [Figure(amount(mwh, "Wh", like=lost)) for mwh in (0, lost)]
    return Top(
        kind=title,
        heading=heading,
        tone=tone or "unsure",
        verdict=result.verdict,
        sentences=[_what_changed(result, ranges), _what_it_cost(result)],
        scope=scope,
        limits=wording.stated_limits(result.case.network, result.case.fleet.market.connection),
        states=["before", "after"],
        figures=figures,
        caption="Before: with no device scheduled. After: with the schedule.",
        net=result.net,
        notes=result.notes,
    )


def _unbalance(state: GridState) -> Figure:
    assert state.unbalance_percent is not None
    highest = state.unbalance_percent.max()
    violated = ("bus", "max_unbalance_percent") in _violated(state)
    return Figure(f"{highest.max():.2f} %", violated, ("bus", int(highest.idxmax())))


def _violated(state: GridState) -> list[tuple[str, str]]:
    """The tables and limits that are violated, the worst first."""
    return list(dict.fromkeys(zip(state.violations.element, state.violations.limit, strict=True)))


def _worst(state: GridState, table: str, limit: str) -> str:
    rows = state.violations
    own = rows[(rows.element == table) & (rows.limit == limit)]
    return f"{noun(table)} {own['index'].iloc[0]}"


def _moves(name: str, before: str, after: str, rises: bool) -> str:
    if before == after:
        return f"the {name} stays at {after}"
    return f"the {name} {'rises' if rises else 'falls'} from {before} to {after}"


def _what_changed(result: Record, ranges: list[pd.DataFrame]) -> str:
    was, remains = len(result.before.violations), len(result.violations)
    changes, extremes = [], {(each.table, each.limit): each for each in EXTREMES}
    for kind in dict.fromkeys(_violated(result.after) + _violated(result.before)):
        if extreme := extremes.get(kind):
            before, after = (extreme.worst(each)[1] for each in ranges)
            texts = extreme.form.format(before), extreme.form.format(after)
            changes.append(_moves(extreme.name, *texts, after > before))
        elif kind in _violated(result.after):
            changes.append(
                f"the {limit_name(kind[1])} of {_worst(result.after, *kind)} is violated"
            )
        else:
            changes.append(f"every {limit_name(kind[1])} is kept")
    if not changes:
        peaks = [state.figures()["peak_mw"] for state in (result.before, result.after)]
        was_mw, is_mw = (amount(mw, like=max(peaks)) for mw in peaks)
        peak = _moves("peak power", was_mw, is_mw, peaks[1] > peaks[0])
        return f"No limit is violated, with or without the schedule, and {peak}."
    if remains:
        lead = f"The schedule leaves {counted(remains, 'violation')}, against {was:,} without it"
    else:
        cleared = {1: "the one violation", 2: "both violations"}.get(was, f"all {was:,} violations")
        lead = f"The schedule clears {cleared}"
    if result.after.costs_eur.get("tap moves"):
        lead += ", with the help of tap changers"
    return f"{lead}: {joined(changes)}."


def _aims(result: Record) -> list[str]:
    """What the schedule serves, beside each prosumer's own bill."""
    limits, aims = result.binding_limits, []
    if not result.violations.empty:
        aims.append("reducing the violations")
    elif limits is None:
        aims.append("keeping the limits in this run")
    elif len(limits):
        element, index, limit = limits.iloc[0][["element", "index", "limit"]]
        dearest = f"the {limit_name(limit)} of {noun(element)} {index}"
        aims.append(
            f"keeping {dearest if len(limits) == 1 else f'the limits (above all {dearest})'}"
        )
    if result.settings.get("peak_weight"):
        follows = columns_of(result.profiles).starting("target.")
        aims.append("following the target" if follows else "flattening the peak")
    if result.settings.get("loss_price"):
        aims.append("reducing the grid's losses")
    return aims


def _what_it_cost(result: Record) -> str:
    idle, alone, scheduled = result.bills[["idle_eur", "alone_eur", "scheduled_eur"]].sum()
    change, saving, extra = scheduled - idle, idle - alone, scheduled - alone
    priced = partial(money, currency=result.currency)
    lead = f"The bills {'rise' if change > 0 else 'fall'} by {priced(abs(change))} in all"
    if abs(change) < _CENT:
        lead = f"The bills stay at {priced(scheduled)} in all"
    if abs(extra) < _CENT:
        return f"{lead}, which is also the best that the prosumers could do on their own."
    own = f"save {priced(saving)}" if saving > -_CENT else f"pay {priced(-saving)} more"
    own += " within their connection limits" if result.case.fleet.market.connection else ""
    if extra < 0 or not (aims := _aims(result)):
        return f"{lead}; on their own the prosumers would {own}."
    if abs(saving) < _CENT:
        return f"{lead}, which is the cost of {joined(aims)}."
    costs = f"{joined(aims)} {'costs' if len(aims) == 1 else 'cost'} them {priced(extra)}"
    return f"{lead}: on their own the prosumers would {own}, and {costs}."


def costs(result: Record) -> dict[str, tuple[float, float]]:
    """The terms of the objective, before and after. The last is their sum."""
    terms = pd.concat([result.before.costs_eur, result.after.costs_eur], axis=1).fillna(0.0)
    found = {_TERMS.get(name, name): (before, after) for name, before, after in terms.itertuples()}
    return found | {"objective": (result.before.objective_eur, result.after.objective_eur)}


def energy(result: Record, metered: list[Floats]) -> dict[str, tuple[float, ...]]:
    """The energies behind the cost in MWh, before and after, from what each meter reads."""
    hours, states = result.hours, (result.before, result.after)
    found = {
        _BOUGHT: tuple(hours * power.clip(min=0).sum() for power in metered),
        _SOLD: tuple(-hours * power.clip(max=0).sum() for power in metered),
        _STORED: tuple(hours * series.active_mw("storage").sum() for series in result.series),
        "curtailed": (0.0, result.curtailed_mwh),
        "lost in the grid": tuple(state.losses_mwh for state in states),
    }
    return {name: values for name, values in found.items() if np.abs(values).max() > 1e-7}


def cause(energies: dict[str, tuple[float, ...]]) -> str:
    """How the energies behind the bills change, in a sentence."""
    change = {name: after - before for name, (before, after) in energies.items()}
    change = {name: mwh for name, mwh in change.items() if abs(mwh) >= wording.SMALLEST_MWH}

    def by(name: str) -> str:
        return f"{amount(abs(change[name]), 'Wh')} {'more' if change[name] > 0 else 'less'}"

    trades = [f"{verb} {by(n)}" for verb, n in (("buy", _BOUGHT), ("sell", _SOLD)) if n in change]
    parts = [f"The meters {joined(trades)}."] if trades else []
    if change.get(_STORED, 0) > 0:
        lost = amount(change[_STORED], "Wh")
        parts.append(f"The batteries take {lost} more than they give back.")
    if "curtailed" in change:
        parts.append(f"{amount(change['curtailed'], 'Wh')} of generation is curtailed.")
    return " ".join(parts)


def flat_tariff(result: Record) -> str:
    """The prices in a sentence, if none of them changes with time."""
    prices = result.profiles[columns_of(result.profiles).starting("price.")]
    if np.ptp(prices.to_numpy(), axis=0).any():
        return ""
    named = (f"{wording.price_name(name)} {value:g}" for name, value in prices.iloc[0].items())
    return f"The tariff is flat, in {result.currency}/MWh: {', '.join(named)}."
