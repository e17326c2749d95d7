"""The tables of a schedule's page."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import column_of
from hadmm_pp.report import wording
from hadmm_pp.report.pages import tables
from hadmm_pp.report.pages.explorer import GENERATORS
from hadmm_pp.report.pages.packing import Json
from hadmm_pp.report.pages.schedule.summary import tap_paths
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.tables import elements, ends, extreme_times, numbers, table, texts, times
from hadmm_pp.report.wording import at_limit, limit_name, noun
from hadmm_pp.results.record import Record

# By the unit that ends a limit's name: a small step in that unit, and the step in words.
_EASING = {
    "pu": (1e-3, "0.001 pu"),
    "percent": (1.0, "1 %"),
    "mw": (1e-3, "1 kW"),
    "mvar": (1e-3, "1 kvar"),
    "ka": (1e-3, "1 A"),
}


def by_section(
    result: Record, states: Sequence[State], storage: pd.DataFrame | None
) -> dict[str, list[Json]]:
    time = result.setpoints.index
    return {
        "violations": [
            tables.episode_table("Still violated", result.violations, time, 1),
            tables.episode_table("Before scheduling", result.before.violations, time, 0),
        ],
        "remedy": list(_extra_storage(storage)),
        "schedule": [_tap_moves(result)],
        "cost": [*_binding_limits(result), _bills(result), *_curtailment(result)],
        "elements": [*_branches(result, states), _buses(result, states), *_devices(result)],
        "accuracy": [_rounds(result)],
    }


def device_columns(result: Record, name: str) -> list[Json]:
    """What is told of each store or generator in a table of the net."""
    return (_store_columns if name in KINDS else _generator_columns)(result, name)


def _store_columns(result: Record, name: str) -> list[Json]:
    rows, kwh = result.net[name], 1e3 * result.hours * result.series[1].active_mw(name)
    sizes = {"max_p_mw": "rated power, kW", "max_e_mwh": "capacity, kWh"}
    columns = [
        numbers(title, 1e3 * column_of(rows, column, np.nan), 1)
        for column, title in sizes.items()
        if column in rows
    ]
    columns.append(numbers("energy drawn, kWh", kwh.clip(min=0).sum(axis=1), 1))
    if name == "storage" or (kwh < 0).any():
        columns.append(numbers("energy given, kWh", -kwh.clip(max=0).sum(axis=1), 1))
    if name == "storage":
        columns.append(numbers("full cycles", result.cycles, 2))
    return columns


def _generator_columns(result: Record, name: str) -> list[Json]:
    available, delivered = (-1e3 * series.active_mw(name) for series in result.series)
    columns = [
        numbers("peak available, kW", available.max(axis=1), 1),
        numbers("delivered, kWh", result.hours * delivered.sum(axis=1), 1),
    ]
    if result.settings.get("curtail"):
        columns.append(numbers("curtailed, kWh", result.hours * (available - delivered).sum(1), 1))
    return columns


def _devices(result: Record) -> Iterator[Json]:
    for name in (*KINDS, *GENERATORS):
        if len(rows := result.net.get(name, ())):
            title = KINDS[name].plural if name in KINDS else f"{noun(name)}s"
            where = [elements(noun(name), name, rows.index), elements("at", "bus", rows.bus)]
            yield table(title.capitalize(), where + device_columns(result, name))


def _buses(result: Record, states: Sequence[State]) -> Json:
    index = result.after.vm_pu.columns
    columns = [elements("bus", "bus", index)]
    for limit, end, side in (("max_vm_pu", "upper", "highest"), ("min_vm_pu", "lower", "lowest")):
        columns.append(numbers(f"{end} limit, pu", result.net.bus.loc[index, limit], 3))
        for number, state in enumerate(states):
            rows, violated = state.ranges.loc["bus"], index.isin(state.violating("bus", limit))
            columns.append(numbers(f"{side} {state.name}, pu", rows[side], 4, violated))
            columns.append(extreme_times(state, rows, side, state=number))
    if (unbalance := result.after.unbalance_percent) is not None:
        columns.append(numbers("unbalance after, %", unbalance.max().reindex(index), 2))
    return table("Buses", columns, sort=4, state=1)


def _branches(result: Record, states: Sequence[State]) -> Iterator[Json]:
    for name in result.after.loading_percent.columns.unique("element"):
        index = result.after.loading_percent[name].columns
        columns = [
            elements(noun(name), name, index),
            numbers("limit, %", wording.loading_limit(result.net, name).loc[index], 0),
        ]
        for number, state in enumerate(states):
            rows = state.ranges.loc[name]
            violated = index.isin(state.violating(name, *wording.LOADING_LIMITS))
            columns.append(numbers(f"highest {state.name}, %", rows.highest, 1, violated))
            columns.append(extreme_times(state, rows, "highest", state=number))
        if name == "line" and (neutral := result.after.neutral_ka) is not None:
            amperes = 1e3 * neutral.max().reindex(index)
            columns.append(numbers("neutral current after, A", amperes, 1))
        yield table(wording.BRANCHES[name].capitalize(), columns, sort=4, state=1)


def _tap_moves(result: Record) -> Json:
    paths = tap_paths(result)
    positions = paths.to_numpy()
    step, column = np.nonzero(np.diff(positions, axis=0))
    labels = [name.split(".") for name in paths.columns[column]]
    columns = [
        elements(
            "transformer", (label[0] for label in labels), (int(label[1]) for label in labels)
        ),
        times("at", step),
        numbers("from position", positions[step, column], 0),
        numbers("to position", positions[step + 1, column], 0),
    ]
    return table("Tap moves", columns, state=1)


def _extra_storage(extra: pd.DataFrame | None) -> Iterator[Json]:
    if extra is not None:
        columns = [
            elements("at", "bus", extra.bus),
            numbers("power, kW", 1e3 * extra.max_p_mw, 2),
            numbers("capacity, kWh", 1e3 * extra.max_e_mwh, 2),
            numbers("charge at the start, %", extra.soc_percent, 0),
        ]
        yield table("Batteries to add", columns)


def _binding_limits(result: Record) -> Iterator[Json]:
    if (rows := result.binding_limits) is None:
        return
    time = result.setpoints.index
    easing = [_EASING[limit.rpartition("_")[2]] for limit in rows.limit]
    worth = rows.shadow_price * [size for size, _ in easing]
    columns = [
        elements("element", rows.element, rows["index"]),
        texts("limit", map(limit_name, rows.limit)),
        texts("allowed", map(at_limit, rows.limit_value, rows.limit), rows.limit_value),
        numbers("steps", rows.steps, 0),
        times("first step", tables.steps_of(time, rows["first"])),
        ends("last step", tables.steps_of(time, rows["last"])),
        texts("eased by", (words for _, words in easing), [size for size, _ in easing]),
        numbers(f"saves, {result.currency}", worth, 3),
    ]
    note = "The limits that hold the schedule back, and what easing each one a little would save."
    yield table("Binding limits", columns, note=note, state=1)


def _bills(result: Record) -> Json:
    bills: pd.DataFrame = result.bills
    columns = [
        elements("meter at", "bus", bills.bus),
        numbers(f"before, {result.currency}", bills.idle_eur, 2),
        numbers(f"on its own, {result.currency}", bills.alone_eur, 2),
        numbers(f"after, {result.currency}", bills.scheduled_eur, 2),
        numbers(f"extra, {result.currency}", bills.extra_eur, 2),
    ]
    labels = result.case.fleet.prosumers.table.label
    if "tariff" in result.net.bus:
        tariffs = result.net.bus.tariff.astype(object).fillna("").loc[bills.bus]
        columns.insert(1, texts("tariff", tariffs.replace("", "default")))
    if labels.any():
        columns.insert(1, texts("prosumer", labels))
    note = "On its own, a prosumer minimises its bill with no regard for the grid. "
    note += "The extra is what the schedule costs it beyond that."
    return table("Bills", columns, note=note, sort=len(columns) - 1)


def _curtailment(result: Record) -> Iterator[Json]:
    if result.curtailed_mwh > wording.SMALLEST_MWH:
        rows = result.curtailment
        columns = [
            elements("meter at", "bus", rows.bus),
            numbers("available, kWh", 1e3 * rows.available_mwh, 1),
            numbers("curtailed, kWh", 1e3 * rows.curtailed_mwh, 1),
            numbers("share, %", 100 * rows.share, 1),
        ]
        yield table("Curtailment by prosumer", columns, sort=3)


def _rounds(result: Record) -> Json:
    rounds = result.rounds

    def small(title: str, values: pd.Series) -> Json:
        shown = (f"{value:.1e}" if np.isfinite(value) else "not computed" for value in values)
        return texts(title, shown, values.rank())

    columns = [
        numbers("AC round", rounds.index, 0),
        numbers("iterations", rounds.iterations, 0),
        small("optimality gap", rounds.gap),
        small(f"gap, {result.currency}", rounds.reindex(columns=["gap_eur"]).gap_eur),
        small("largest voltage error, pu", rounds.vm_error_pu),
        numbers("largest loading error, %", rounds.loading_error_percent, 3),
    ]
    return table("AC rounds", columns)
