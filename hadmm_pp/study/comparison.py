"""One scenario under several linear models, and under several strategies."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Unpack

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.methods import heads_of, solver_for
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear import linearize, values_of
from hadmm_pp.circuit.linear.lin_dist_flow import LinDistFlow
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.engine.strategies import selfish, single_solve
from hadmm_pp.grid.net_columns import FEEDER
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Complexes, Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import codes_of, collect, note
from hadmm_pp.model.options import Rules
from hadmm_pp.results.episodes import total_hours
from hadmm_pp.results.linear_error import errors, values_table
from hadmm_pp.results.state import GridState
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.own_subtree import own_subtree
from hadmm_pp.study.dimming import Dimmed, dimmings, figures_of
from hadmm_pp.study.more_violations import note_more_violations
from hadmm_pp.study.practice import Strategy, checked_rules, practices
from hadmm_pp.study.result import Result


def _has_balanced_form(case: Case) -> bool:
    return case.network.phases > 1 and FEEDER not in case.net


def _balanced(case: Case) -> Case:
    """The same devices on the balanced grid."""
    settings = replace(case.settings, phases=1, max_unbalance_percent=None)
    with collect(quiet=True):
        return Case(case.net, case.profiles, settings)


def _balanced_schedule(case: Case) -> Dispatch:
    with collect(quiet=True):
        balanced = _balanced(case)
        plant = balanced.settled(balanced.fleet.idle).plant
        outcome = schedule_devices(plant, solver_for(balanced), balanced.settings)
    return case.fleet.dispatch_of(balanced.fleet.cells(outcome.dispatch))


def _single_solve(case: Case) -> Dispatch:
    with collect(quiet=True):
        solver = solver_for(case)
    return single_solve(case.settled(case.fleet.idle).plant, solver, case.settings)


def _on_line(flows: Flows, start: Complexes, change: Complexes, scale: float) -> Floats:
    return values_of(flows, start + scale * change)


def _lin_dist_flow(flows: Flows, power: Floats) -> dict[str, Callable[[float], Floats]]:
    """The values by that model at each scale of the devices' power, if the grid has one."""
    try:
        model = LinDistFlow(flows.operation)
    except PowerFlowError:
        note(
            "no_lin_dist_flow",
            "LinDistFlow is left out: it has no model of this grid's sources and controls",
        )
        return {}
    return {"LinDistFlow": lambda scale: model.values(scale * power)}


def _figures(state: GridState, flows: Flows, curtailed_mwh: float) -> dict[str, float]:
    return state.figures() | {
        "curtailed_mwh": curtailed_mwh,
        "violation_hours": total_hours(state.violations),
        "worst_excess_pu": float(flows.worst.max(initial=0)),
    }


@public
def compare_models(
    result: Result, scales: Iterable[float] = (0.25, 0.5, 1.0, 1.5, 2.0)
) -> pd.DataFrame:
    """How far linear models are from AC when the devices follow the schedule, times each scale.

    `LinDistFlow` neglects the losses, so it has an error even with the devices uncontrolled. The
    other models are exact there, and differ in their coefficients:

    - `own subtree`: each step's Jacobian, without the influence between aggregators;
    - `one Jacobian`: that of the horizon's mean operating point, at every step;
    - `Jacobian by step`: each step's own;
    - `relinearised`: the last model of the AC loop, which exists only at the scale 1.

    The grid's own controls stay where the schedule puts them, in the models and in AC power flow.
    A result by phase has a further row, `balanced AC`: the full balanced power flow of its
    schedule, against each phase.

    Args:
        result: A schedule.
        scales: Multiples of the schedule's change of power.

    Returns:
        A row of errors, in pu and percent, for each `(model, scale)`. `missed` counts the values,
        one for each element and step, that a model puts within their limit and AC power flow
        beyond it. `false_alarms` counts the reverse.
    """
    scales = list(scales) if isinstance(scales, Iterable) else [scales]
    if not scales or not all(isinstance(s, Real) and np.isfinite(float(s)) for s in scales):
        raise InputError(f"scales must be finite numbers, not {scales!r}")
    case, (idle, given) = result.case, result.held_series
    flows = case.powerflow.solve(idle)
    grid, power = linearize(flows), case.powerflow.operation(given).power_beyond(flows.operation)
    means = {key: v.mean(axis=1, keepdims=True) + 0 * v for key, v in idle.cells.items()}
    heads = np.array(list(heads_of(case)), np.int64)
    grids = {
        "own subtree": own_subtree(grid, heads, 0 * power),
        "one Jacobian": linearize(case.powerflow.solve(replace(idle, cells=means))),
        "Jacobian by step": grid,
    }
    models = _lin_dist_flow(flows, power) | {
        model: partial(_on_line, flows, grid.offset, SensitivityOperator(each).change(power))
        for model, each in grids.items()
    }
    rows: dict[str, dict[float, dict[str, float]]] = {model: {} for model in models}
    for scale in map(float, scales):
        cells = {k: (1 - scale) * idle.values(*k) + scale * v for k, v in given.cells.items()}
        try:
            ac = case.powerflow.values(idle.with_cells(cells))
        except PowerFlowError:
            note(
                "scale_diverges",
                f"the grid cannot carry {scale:g} times the schedule, so that scale is left out",
            )
            continue
        for model, values_at in models.items():
            predicted = GridValues.of_rows(case.network, idle.time, values_at(scale))
            rows[model][scale] = errors(case.network, predicted.phase_table(), ac.phase_table())
    if result.predicted is not None:
        after = values_table(result.after.vm_pu, result.after.loading_percent)
        rows["relinearised"] = {1.0: errors(case.network, result.predicted, after)}
    if _has_balanced_form(case):
        phases = case.powerflow.values(given).phase_table()
        balanced = _balanced(case).powerflow.values(given).table()
        each = balanced[phases.columns.droplevel("phase")].set_axis(phases.columns, axis=1)
        rows["balanced AC"] = {1.0: errors(case.network, each, phases)}
    flat = {(model, scale): row for model in rows for scale, row in rows[model].items()}
    labels = pd.MultiIndex.from_tuples(flat, names=["model", "scale"])
    return pd.DataFrame(list(flat.values()), labels)


def _case_of(result: Result) -> Case:
    if not isinstance(result, Result):
        raise InputError(f"result must be what schedule returns, not {type(result).__name__}")
    if {"own_prosumers", "own_objective"} & set(codes_of(result.notes)):
        raise InputError(
            "other strategies would need the objects in prosumers and objective, which a result "
            "does not keep: compare a schedule that was made without them"
        )
    return result.case


def _note_left_out(case: Case, tried: Iterable[str], given: Iterable[str]) -> None:
    """Say why a rule that the user has set, or that the devices suggest, has no row."""
    if "export cap" not in tried and "export_cap_percent" in given:
        note("no_export_cap", f"{named('export_cap_percent')} has no effect: there is no generator")
    unused = [named(name) for name in given if name.startswith("dim_")]
    if "dimming" not in tried and (unused or case.fleet.store_rows.keys() - {"storage"}):
        note(
            "no_dimming",
            f"dimming is left out{f', and {some(unused)} has no effect' * bool(unused)}: no "
            f"vehicle or heat pump at low voltage draws more than {named('dim_kw')}",
        )


@public
def compare_dimming(result: Result, **rules: Unpack[Rules]) -> pd.DataFrame:
    """Step by step, what dimming does to vehicles, heat pumps and the charging of batteries.

    Args:
        result: A schedule.

    Returns:
        A row for each `(strategy, time)`, with the strategies `dimming` and `selfish dimming` of
        `compare_strategies`. `p_mw` is the total power of the devices that can be dimmed, and
        `undimmed_mw` what it would be without. `dimmed_devices` counts those that are held back.
        `undelivered_mwh` is what vehicles lack as they leave, and `undelivered_heat_mwh` the demand
        that an empty heat store does not meet.

    Raises:
        InputError: No vehicle or heat pump can be dimmed.
    """
    if not (courses := dimmings(_case_of(result), checked_rules(rules))):
        raise InputError(
            f"no vehicle or heat pump at low voltage draws more than {named('dim_kw')}"
        )
    steps = {name: course().steps for name, course in courses.items()}
    return pd.concat(steps, names=["strategy", "time"])


@public
def compare_strategies(result: Result, **rules: Unpack[Rules]) -> pd.DataFrame:
    """Cost, peak, losses, violations and curtailment, by AC power flow, for each strategy.

    - `idle`: no control;
    - `selfish`: each prosumer minimises its own bill;
    - `export cap`, `Q(U)`, `P(U)`, `envelopes`: the same, under what operators use today;
    - `dimming`, `selfish dimming`: for a net with vehicles or heat pumps, `idle` and `selfish`
      under dimming as in Germany's section 14a EnWG;
    - `single solve`: one solve by the result's method, on the grid linearised at `idle`;
    - `balanced schedule`: for a result by phase, what the balanced model schedules;
    - `full method`: the result itself.

    The grid's own controls act under each strategy.

    Args:
        result: A schedule.

    Returns:
        The figures, with their units in the columns' names. A strategy that the grid cannot carry
        at all, or whose generators do not settle on their curves, has a row of NaN.
        `violations` counts episodes. `violation_hours` adds up their lengths, and
        `worst_excess_pu` is the largest violation of a limit of the grid, with 1 % of loading as
        0.001. A note explains each strategy that has more episodes than `idle`.

        With dimming there are four further columns. `dimmed_hours` is the time in which any device
        is held back, and `rebound_mw` the most by which the devices exceed their undimmed total.
        `undelivered_mwh` and `undelivered_heat_mwh` are what dimming denies vehicles and heating.
    """
    case, asked, dimmed = _case_of(result), checked_rules(rules), dict[str, dict[str, float]]()

    def under(name: str, course: Callable[[], Dimmed]) -> Strategy:
        dimmed[name] = figures_of((done := course()).steps, result.hours)
        return case, done.dispatch

    episodes = {"idle": result.before.violations, "full method": result.violations}
    idle = case.settled(case.fleet.idle, result.before.controls).flows(case.fleet.idle)
    rows = {"idle": _figures(result.before, idle, 0.0)}
    tried: dict[str, Callable[[], Strategy]] = {
        "selfish": lambda: (case, selfish(case.fleet.market)),
        **practices(case, asked),
        **{name: partial(under, name, course) for name, course in dimmings(case, asked).items()},
        "single solve": lambda: (case, _single_solve(case)),
    }
    if _has_balanced_form(case):
        tried["balanced schedule"] = lambda: (case, _balanced_schedule(case))
    _note_left_out(case, tried, rules)
    for name, strategy in tried.items():
        try:
            varied, dispatch = strategy()
            state = GridState.of(varied, dispatch, flows := varied.flows(dispatch))
        except PowerFlowError as error:
            note("strategy_diverges", f"the strategy {name} has no figures, since {error}")
            rows[name] = {}
            continue
        curtailed = result.hours * float(dispatch.inverter_mw.sum())
        rows[name], episodes[name] = _figures(state, flows, curtailed), state.violations
    full = case.powerflow.solve(result.series[1])
    rows["full method"] = _figures(result.after, full, result.curtailed_mwh)
    for name in filter(episodes.__contains__, rows):
        note_more_violations(name, episodes, result)
        undimmed = {column: 0.0 for figures in dimmed.values() for column in figures}
        rows[name] |= dimmed.get(name, undimmed)
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="strategy"))
