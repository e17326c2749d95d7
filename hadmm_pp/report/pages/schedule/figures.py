"""The charts of a schedule's page."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import some
from hadmm_pp.report.layout import by_node, distance_km, tightest_step
from hadmm_pp.report.pages import charts
from hadmm_pp.report.pages.charts import PARTS, chart, curve, power_chart
from hadmm_pp.report.pages.explorer import GENERATORS
from hadmm_pp.report.pages.packing import Json, listed
from hadmm_pp.report.pages.schedule.summary import tap_paths
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.wording import SMALLEST_MWH, noun, prices
from hadmm_pp.results.element_values import PHASES
from hadmm_pp.results.linear_error import values_table
from hadmm_pp.results.record import Record

_MOST_SEGMENTS = 1000  # a larger grid's feeders are drawn as dots


def by_section(result: Record, states: Sequence[State]) -> dict[str, list[Json]]:
    by_element = charts.extreme_charts(result.net, states).values()
    asymmetry = charts.asymmetry_charts(result.net, states)
    controls = charts.control_charts(
        {"before": result.before.controls, "after": result.after.controls}
    )
    return {
        "grid": [*by_element, *_feeders(result, states), *asymmetry, *controls],
        "schedule": [_meters(result), *_devices(result), _taps(result)],
        "cost": list(_prices(result)),
        "accuracy": [*_errors(result), *_convergence(result)],
    }


def stored(result: Record, table: str) -> tuple[str, str, Floats]:
    """A title, a unit, and what each store holds at the steps' edges, as `[store, edge]`."""
    start = result.case.fleet.physics[table].start_mwh
    energy = np.column_stack([start, result.energy_mwh[table].to_numpy().T])
    if KINDS[table].sessions:
        return "Stored energy", "kWh", 1e3 * energy
    size = result.net[table].max_e_mwh.to_numpy(float)[:, None]
    return "State of charge", "%", 100 * energy / np.where(size > 0, size, np.inf)


def _feeders(result: Record, states: Sequence[State]) -> Iterator[Json]:
    network = result.case.network
    km, ends = distance_km(network), network.topology.ends[~network.topology.closes_loop]
    if not km.any():
        return
    step, curves = tightest_step(network, result.before.vm_pu), []
    buses = pd.DataFrame({"element": "bus", "index": network.bus_of_node})
    for state in states:
        for phase, values in zip(PHASES, state.values, strict=False):
            name, voltage = state.name, by_node(network, values["bus"].iloc[[step]])[:, 0]
            labels = partial(charts.named, buses.assign(phase=phase * state.by_phase), steps=step)
            if len(ends) * len(state.values) > _MOST_SEGMENTS:
                drawn = charts.scatter(name, name, km, voltage, 4, labels)
            else:
                nodes = np.column_stack([ends, np.full(len(ends), -1)]).ravel()  # -1 parts them
                x, y = (np.append(each, np.nan)[nodes] for each in (km, voltage))
                drawn = curve(name, name, y, 4, x=listed(x, 3), style="line") | labels(nodes)
            curves.append(drawn)
    title = f"Voltage along the feeders, {result.setpoints.index[step]:%Y-%m-%d %H:%M}"
    limits = charts.voltage_limits(result.net)
    yield chart(title, "pu", curves, limits=limits, xTitle="distance from the external grid, km")


def _meters(result: Record) -> Json:
    curves = {"before": result.before.p_mw.sum(axis=1), "after": result.after.p_mw.sum(axis=1)}
    if targets := columns_of(result.profiles).starting("target."):
        curves["target"] = result.profiles[targets].sum(axis=1)
    return power_chart("Net consumption of all meters", curves)


def _devices(result: Record) -> Iterator[Json]:
    totals = {
        table: [series.consumption(table).sum(axis=0) for series in result.series]
        for table in (*KINDS, *GENERATORS)
        if len(result.net.get(table, ()))
    }
    for table in filter(totals.__contains__, KINDS):
        (before, after), plural = totals[table], KINDS[table].plural
        curves = {"before": before.real} if before.real.any() else {}
        yield power_chart(f"Power drawn by all {plural}", curves | {"after": after.real})
        title, unit, held = stored(result, table)
        levels = [curve("mean", "after", held.mean(axis=0), 1, style="line")]
        if len(held) > 1:
            levels.append(curve("lowest and highest", "first", held.min(axis=0), 1, style="edge"))
            levels.append(curve("lowest and highest", "first", held.max(axis=0), 1, style="range"))
        yield chart(f"{title} of the {plural}", unit, levels)
    if generators := [totals[table] for table in GENERATORS if table in totals]:
        available, delivered = -np.sum(generators, axis=0).real
        curtailed = result.hours * (available - delivered).sum() > SMALLEST_MWH
        curves = {"available": available} if curtailed else {}
        yield power_chart("Generation", curves | {"delivered": delivered})
    if result.settings.get("reactive") and totals:
        before, after = np.sum(list(totals.values()), axis=0).imag
        curves = {"before": before, "after": after}
        yield power_chart("Reactive power drawn by the inverters", curves, "var")


def _taps(result: Record) -> Json:
    """Transformers that move together share a curve, since one would hide the others."""
    together: dict[tuple[float, ...], list[str]] = {}
    for column, positions in tap_paths(result).items():
        table, index, _ = column.split(".")
        together.setdefault(tuple(positions), []).append(f"{noun(table)} {index}")
    curves = [
        curve(some(names), role, positions, 0) | {"start": start}
        for ((start, *positions), names), role in zip(together.items(), cycle(PARTS))
    ]
    return chart("Tap positions", "", curves, whole=True)


def _prices(result: Record) -> Iterator[Json]:
    tariff, unit = prices(result.profiles), f"{result.currency}/MWh"
    if np.ptp(tariff.to_numpy(), axis=0).any():
        roles = zip(tariff.items(), cycle(PARTS))
        yield chart("Tariff", unit, (curve(name, role, y, 2) for (name, y), role in roles))
    if result.prices is not None:
        total, name = result.prices.total.to_numpy(), "lowest and highest of all buses"
        curves = [
            curve(name, "after", total.min(axis=1), 2),
            curve(name, "after", total.max(axis=1), 2, style="band"),
        ]
        note = "What one more MWh drawn at a bus costs everyone else, on top of the tariff."
        yield chart("Nodal prices", unit, curves, note=note)


def _errors(result: Record) -> list[Json]:
    if result.predicted is None:
        return []
    ac = values_table(result.after.vm_pu, result.after.loading_percent)
    errors = charts.error_charts(result.net, ac, "last AC round", result.predicted).values()
    if result.after.vm_pu_by_phase is None:
        return list(errors)
    note = "For each element's worst phase. The table of AC rounds covers all three."
    return [each | {"note": note} for each in errors]


def _convergence(result: Record) -> Iterator[Json]:
    history = result.history
    if len(history) < 2:
        return
    curves = [
        curve(name, role, values.where(values > 0), 12, x=values.index.tolist(), style="points")
        for name, role, values in (
            ("optimality gap, as a share of turnover", "after", history.gap.dropna()),
            ("largest violation in the linear model, pu", "second", history.excess),
        )
    ]
    note = (
        "An overload of 1 % counts as 0.001 pu. The violation's curve breaks off where it is zero."
    )
    shown = (each for each in curves if any(each["y"]))
    yield chart("Convergence", "", shown, log=True, xTitle="iteration", note=note)
