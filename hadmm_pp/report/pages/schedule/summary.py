"""A schedule in a few sentences and figures: what changed, and what it cost."""

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.notes import codes_of
from hadmm_pp.report import wording
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.top import EXTREMES, Figure, Top, extreme_figures, scope
from hadmm_pp.report.wording import amount, counted, joined, limit_name, money, noun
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
_BOUGHT, _SOLD = "bought by the meters", "sold by the meters"
_STORED = "lost or left in the batteries"


def schedule_top(result: Record) -> Top:
    grids = {"before": result.before, "after": result.after}
    states = [State.of(name, name, grid.violations, vars(grid)) for name, grid in grids.items()]
    title = "Schedule"
    if result.simulated:
        title = f"{'Open' if result.settings['open_loop'] else 'Closed'}-loop simulation"
    caption = "Before: with no device scheduled. After: with the schedule."
    sentences = [_what_it_cost(result) + _other_costs(result)]
    if result.recent_days is not None:
        title, caption = "Plan from history", f"{caption} Both are on the forecast."
        sentences.append(_on_recent_days(result.recent_days))
    heading, tone = result.status.replace("_", " ").capitalize(), _TONES.get(result.status)
    if result.simulated and len(result.violations):
        heading, tone = "Limits violated", "bad"
    parts = [*scope(states[0], result.hours), counted(len(result.after.meters), "prosumer")]
    for table, kind in KINDS.items():
        if count := len(result.net.get(table, ())):
            parts.append(counted(count, noun(table), kind.plural))
    totals = pd.DataFrame([grid.figures() for grid in grids.values()])
    figures, peaks = extreme_figures(states), totals.peak_mw.tolist()
    if "max_unbalance_percent" in totals:
        figures["highest voltage unbalance"] = [_unbalance(grid) for grid in grids.values()]
    figures["peak power of the meters"] = [
        Figure(amount(mw, like=max(peaks)), step=int(grid.p_mw.abs().max(axis=1).argmax()))
        for mw, grid in zip(peaks, grids.values(), strict=True)
    ]
    sums = {"sum of the bills": totals.bills_eur}
    if (abs(totals.objective_eur - totals.bills_eur) >= _CENT).any():
        sums["objective, with all terms"] = totals.objective_eur
    for name, values in sums.items():
        figures[name] = [Figure(money(value, result.currency)) for value in values]
    if result.settings.get("curtail"):
        lost = result.curtailed_mwh
        figures["curtailed energy"] = [Figure(amount(mwh, "Wh", like=lost)) for mwh in (0, lost)]
    return Top(
        kind=title,
        heading=heading,
        tone=tone or "unsure",
        verdict=result.verdict,
        sentences=[_what_changed(result, states, peaks), *sentences],
        scope=parts,
        limits=wording.stated_limits(result.case.network, result.case.fleet.market.connection),
        states=states,
        figures=figures,
        caption=caption,
        net=result.net,
        notes=result.notes,
    )


def _on_recent_days(days: pd.DataFrame) -> str:
    lead = f"All figures here are for the forecast. On the last {len(days)} days the same setpoints"
    if days.holds.all():
        return f"{lead} keep every limit."
    return (
        f"{lead} violate a limit on {(~days.holds).sum()}, most of all on {days.excess.idxmax()}."
    )


def _unbalance(state: GridState) -> Figure:
    assert state.unbalance_percent is not None
    values = state.unbalance_percent.to_numpy()
    step, column = np.unravel_index(values.argmax(), values.shape)
    violated = ("bus", "max_unbalance_percent") in _violated(state)
    where = "bus", int(state.unbalance_percent.columns[column])
    return Figure(f"{values.max():.2f} %", violated, where, int(step))


def _violated(state: GridState) -> list[tuple[str, str]]:
    """The tables and limits that are violated, the worst first."""
    return list(dict.fromkeys(zip(state.violations.element, state.violations.limit, strict=True)))


def _moves(name: str, before: str, after: str, rises: bool) -> str:
    if before == after:
        return f"the {name} stays at {after}"
    return f"the {name} {'rises' if rises else 'falls'} from {before} to {after}"


def _what_changed(result: Record, states: list[State], peaks: list[float]) -> str:
    was, remains = len(result.before.violations), len(result.violations)
    changes, extremes = [], {(each.table, each.limit): each for each in EXTREMES}
    for kind in dict.fromkeys(_violated(result.after) + _violated(result.before)):
        if extreme := extremes.get(kind):
            before, after = (extreme.worst(each)[1] for each in states)
            texts = extreme.form.format(before), extreme.form.format(after)
            changes.append(_moves(extreme.name, *texts, after > before))
        elif kind in _violated(result.after):
            worst = f"{noun(kind[0])} {states[1].violating(*kind).iloc[0]}"
            changes.append(f"the {limit_name(kind[1])} of {worst} is violated")
        else:
            changes.append(f"every {limit_name(kind[1])} is kept")
    if not changes:
        was_mw, is_mw = (amount(mw, like=max(peaks)) for mw in peaks)
        peak = _moves("peak power", was_mw, is_mw, peaks[1] > peaks[0])
        return f"No limit is violated, with or without the schedule, and {peak}."
    if remains:
        lead = f"The schedule leaves {counted(remains, 'violation')}, against {was:,} without it"
    else:
        cleared = {1: "the one violation", 2: "both violations"}.get(was, f"all {was:,} violations")
        lead = f"The schedule clears {cleared}"
    if tap_moves(result):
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
        kept = dearest if len(limits) == 1 else f"the limits (above all {dearest})"
        aims.append(f"keeping {kept}")
    if result.settings.get("peak_weight"):
        follows = columns_of(result.profiles).starting("target.")
        aims.append("following the target" if follows else "flattening the peak")
    if "own_objective" in codes_of(result.notes):
        aims.append("serving your own objective")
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
    unaided = f"save {priced(saving)}" if saving > -_CENT else f"pay {priced(-saving)} more"
    unaided += " within their connection limits" if result.case.fleet.market.connection else ""
    if extra < 0 or not (aims := _aims(result)):
        return f"{lead}; on their own the prosumers would {unaided}."
    if abs(saving) < _CENT:
        return f"{lead}, which is the cost of {joined(aims)}."
    costs = f"{joined(aims)} {'costs' if len(aims) == 1 else 'cost'} them {priced(extra)}"
    return f"{lead}: on their own the prosumers would {unaided}, and {costs}."


def tap_paths(result: Record) -> pd.DataFrame:
    """Each scheduled tap's position in the net, and then at each step."""
    positions, start = result.tap_positions, []
    for column in positions:
        table, index, _ = column.split(".")
        row = result.net[table].loc[int(index)]
        given = row.tap_neutral if pd.isna(row.tap_pos) else row.tap_pos
        start.append(np.clip(np.round(given), np.ceil(row.tap_min), np.floor(row.tap_max)))
    return pd.DataFrame(np.vstack([start, positions]), columns=positions.columns)


def tap_moves(result: Record) -> int:
    return int(tap_paths(result).diff().abs().sum().sum())


def _other_costs(result: Record) -> str:
    """A further sentence, if terms of the objective change that are on no bill."""
    parts, change = [], result.after.costs_eur.sub(result.before.costs_eur, fill_value=0.0)
    for name, eur in change.drop(["bills", "demand charge"], errors="ignore").items():
        if name == "tap moves":
            moves = counted(tap_moves(result), "step")
            parts.append(f"moving the taps by {moves} costs {money(eur, result.currency)}")
        elif abs(eur) >= _CENT:
            term = (
                f"cost of {name}"
                if name in ("wear", "losses")
                else _TERMS.get(name, f"{name} cost")
            )
            by = money(abs(eur), result.currency)
            parts.append(f"the {term} {'rises' if eur > 0 else 'falls'} by {by}")
    return f" Beside the bills, {joined(parts)}." if parts else ""


def costs(result: Record) -> dict[str, tuple[float, float]]:
    """The terms of the objective, before and after. The last is their sum."""
    terms = pd.concat([result.before.costs_eur, result.after.costs_eur], axis=1).fillna(0.0)
    rows = {_TERMS.get(name, name): (before, after) for name, before, after in terms.itertuples()}
    return rows | {"objective": (result.before.objective_eur, result.after.objective_eur)}


def energy(result: Record, metered: list[Floats]) -> dict[str, tuple[float, ...]]:
    """The energies behind the cost in MWh, before and after, from what each meter reads."""
    hours, states = result.hours, (result.before, result.after)
    energies = {
        _BOUGHT: tuple(hours * power.clip(min=0).sum() for power in metered),
        _SOLD: tuple(-hours * power.clip(max=0).sum() for power in metered),
        _STORED: tuple(hours * series.active_mw("storage").sum() for series in result.series),
        "curtailed": (0.0, result.curtailed_mwh),
        "lost in the grid": tuple(state.losses_mwh for state in states),
    }
    return {name: values for name, values in energies.items() if np.abs(values).max() > 1e-7}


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
    prices = wording.prices(result.profiles)
    if np.ptp(prices.to_numpy(), axis=0).any():
        return ""
    named = (f"{name} {value:g}" for name, value in prices.iloc[0].items())
    return f"The tariff is flat, in {result.currency}/MWh: {', '.join(named)}."
