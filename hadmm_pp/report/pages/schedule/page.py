"""`report.html`: a schedule's verdict, and all that explains it."""

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.model.arrays import Floats, sum_by
from hadmm_pp.model.hierarchy import Node
from hadmm_pp.report.pages.charts import PARTS, role_of
from hadmm_pp.report.pages.explorer import GENERATORS, Explorer
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.schedule import figures, listings, summary
from hadmm_pp.results.record import Record


def schedule_page(
    result: Record, storage: pd.DataFrame | None = None, *, in_period: bool = False
) -> str:
    """`storage` is the result's `extra_storage`, if that has been worked out.

    A page `in_period` takes its scripts and styles from the folder above.
    """
    network, prosumers = result.case.network, result.case.fleet.prosumers
    top = summary.schedule_top(result)
    explorer = Explorer(network, result.hours, top.states)
    metered = [prosumers.power_mw(series) for series in result.series]
    _add_buses(explorer, result, metered)
    _add_devices(explorer, result)
    tree = [_branch(root) for root in aggregators(network, prosumers)[0].roots]
    energy = summary.energy(result, metered)
    return render_page(
        "schedule.html",
        {"grid": explorer.data(first_state=1), "tree": tree},
        figures.by_section(result, top.states),
        listings.by_section(result, top.states, storage),
        result=result,
        storage=storage,
        in_period=in_period,
        top=top,
        costs=summary.costs(result),
        energy=energy,
        cause=summary.cause(energy),
        flat_tariff=summary.flat_tariff(result),
    )


def _power_digits(kw: Floats) -> int:
    """Decimals that give a typical element about three significant figures."""
    peaks = np.abs(kw).max(axis=1, initial=0)
    typical = np.median(peaks[peaks > 0]) if peaks.any() else 1.0
    return int(np.clip(2.5 - np.log10(typical), 0, 4) + 0.5)


def _add_power(
    explorer: Explorer, table: str, title: str, unit: str, curves: dict[str, Floats]
) -> None:
    """Curves in MW or Mvar: one without control, one with the schedule, and then any limits."""
    before, after, *_ = curves
    drawn = {name: (role_of(name), 1e3 * mw) for name, mw in curves.items()}
    if np.array_equal(curves[before], curves[after]):
        del drawn[before]
    explorer.add_panel(table, title, unit, drawn, _power_digits(1e3 * curves[after]))


def _add_buses(explorer: Explorer, result: Record, metered: list[Floats]) -> None:
    buses = explorer.index["bus"]
    place = buses.get_indexer(result.case.fleet.prosumers.table.bus)
    before, after = (sum_by(place, power, len(buses)) for power in metered)
    curves = {"before": before, "after": after}
    if limits := result.case.fleet.market.connection:
        for side, limit in ("import", limits.max_import_mw), ("export", -limits.max_export_mw):
            by_bus = curves[f"{side} limit"] = np.zeros(before.shape)
            by_bus[place] = limit  # each meter has its bus's whole limit
    _add_power(explorer, "bus", "Net consumption at the bus", "kW", curves)
    if (prices := result.prices) is not None:
        parts = {"voltage": prices.voltage, "congestion": prices.congestion, "peak": prices.system}
        if prices.losses is not None:
            parts["losses"] = prices.losses
        roles = zip(parts, PARTS, strict=False)
        drawn = {name: (role, parts[name].to_numpy().T) for name, role in roles}
        unit = f"{result.currency}/MWh"
        explorer.add_panel("bus", "Nodal price, on top of the tariff", unit, drawn, 1)


def _add_devices(explorer: Explorer, result: Record) -> None:
    for table in (*KINDS, *GENERATORS):
        if not len(result.net.get(table, ())):
            continue
        before, after = (series.active_mw(table) for series in result.series)
        if table in GENERATORS:
            curves = {"available": -before, "delivered": -after}
            _add_power(explorer, table, "Generation", "kW", curves)
        else:
            title = "Power: charging is positive" if table == "storage" else "Power drawn"
            _add_power(explorer, table, title, "kW", {"before": before, "after": after})
            title, unit, stored = figures.stored(result, table)
            explorer.add_panel(table, title, unit, {"after": ("after", stored)}, 1, "line")
        explorer.add_facts(table, listings.device_columns(result, table))
        if result.settings.get("reactive"):
            before, after = (series.consumption(table).imag for series in result.series)
            if not np.array_equal(before, after):
                curves = {"before": before, "after": after}
                _add_power(explorer, table, "Reactive power drawn", "kvar", curves)


def _branch(node: Node) -> list[object]:
    """A node of the hierarchy as its kind, bus, elements and children."""
    return [node.kind, node.bus, node.elements, [_branch(child) for child in node.children]]
