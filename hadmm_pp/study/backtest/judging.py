"""One judge for all strategies: full AC power flow on the true day, against its own limits."""

import math
from dataclasses import dataclass
from datetime import date
from typing import Any

from hadmm_pp.cases.case import Case
from hadmm_pp.engine.connections import connection_violation
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect, stored
from hadmm_pp.results.episodes import describe, total_hours
from hadmm_pp.results.state import GridState
from hadmm_pp.study.backtest.period import Day, Period
from hadmm_pp.study.backtest.strategies import STRATEGIES, Applied

Row = dict[str, Any]  # the cells of `Backtest.days`, and the notes as they are `stored`

# The row of a strategy that has no result. Further extremes follow, as the grid has them.
FAILED: Row = {
    "held": False,
    "status": "failed",
    **dict.fromkeys(("bills_eur", "objective_eur", "curtailed_mwh", "end_charge_mwh"), math.nan),
    **dict.fromkeys(("violations", "violation_hours", "worst_excess_pu", "worst_value"), math.nan),
    **dict.fromkeys(("worst_limit", "worst_violation", "failure"), ""),
}


def _end_charge_mwh(truth: Case, dispatch: Dispatch) -> float:
    """What the stores take in over the day beyond what their end condition asks for."""
    fleet, cells, total_mwh = truth.fleet, truth.fleet.cells(dispatch), 0.0
    for table, model in fleet.physics.items():
        beyond_mwh = model.energy_mwh(cells[table, "p_mw"])[:, -1] - model.end_mwh
        total_mwh += (beyond_mwh * fleet.series.weight(table)[:, -1])[fleet.store_rows[table]].sum()
    return round(float(total_mwh), 9) + 0.0


def _judged(truth: Case, applied: Applied) -> Row:
    dispatch = applied.dispatch
    case = truth.positioned(applied.taps).settled(dispatch)
    case.confirm(dispatch, flows := case.flows(dispatch))
    state, market = GridState.of(case, dispatch, flows, applied.taps_eur), case.fleet.market
    row = FAILED | state.figures()
    row |= {
        "held": bool(case.plant.keeps_limits(dispatch, flows) and state.violations.empty),
        "status": applied.status,
        "curtailed_mwh": market.hours * float(dispatch.inverter_mw.sum()),
        "end_charge_mwh": _end_charge_mwh(truth, dispatch),
        "violation_hours": total_hours(state.violations),
        "worst_excess_pu": float(
            max(flows.worst.max(initial=0), connection_violation(market, dispatch).max())
        ),
    }
    if len(worst := state.violations.head(1)):
        row["worst_limit"], row["worst_value"] = worst.limit[0], float(worst.worst_value[0])
        row["worst_violation"] = describe(worst, case.net)[0]
    return row


@dataclass(frozen=True)
class Job:
    """Some strategies on one day of a period."""

    period: Period
    day: date
    strategies: list[str]

    def __str__(self) -> str:
        return str(self.day)


def replayed(job: Job) -> dict[str, Row]:
    """A row for each strategy. Whatever stops one of them is its `failure`, and stops no other."""
    day, rows = Day(job.period, job.day), {}
    for name in job.strategies:
        with collect(quiet=True) as notes:
            try:
                row = _judged(day.truth, STRATEGIES[name].apply(day))
            except Exception as error:
                cause = str(error) if isinstance(error, InputError) else repr(error)
                row = FAILED | {"failure": cause}
        rows[name] = row | stored(notes)
    return rows
