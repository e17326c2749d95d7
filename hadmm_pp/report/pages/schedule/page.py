"""`report.html`: a schedule's verdict, and all that explains it."""

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.model.arrays import Floats, sum_by
from hadmm_pp.model.hierarchy import Node
from hadmm_pp.report.pages.charts import PARTS
from hadmm_pp.report.pages.explorer import GENERATORS, Explorer, State
from hadmm_pp.report.pages.rendering import render
from hadmm_pp.report.pages.schedule import figures, listings, summary
from hadmm_pp.results.element_values import phase_values
from hadmm_pp.results.record import Record


def schedule_page(result: Record, storage: pd.DataFrame | None = None) -> str:
    """`storage` is the result's `extra_storage`, if that has been worked out."""
    network, prosumers = result.case.network, result.case.fleet.prosumers
    states = [
        State(name, name, phase_values(vars(s)), s.violations)
        for name, s in (("before", result.before), ("after", result.after))
    ]
    explorer = Explorer(network, result.setpoints.index, result.hours, states)
    metered = [prosumers.power_mw(series) for series in result.series]
    _add_buses(explorer, result, metered)
    _add_devices(explorer, result)
    tree = aggregators(network, prosumers)[0]
    data = {
        "grid": explorer.data(first_state=1),
        "charts": figures.by_section(result),
        "tables": listings.by_section(result, storage),
        "tree": [_branch(root) for root in tree.roots],
    }
    energy = summary.energy(result, metered)
    return render(
        "schedule.html",
        result=result,
        storage=storage,
        top=summary.schedule_top(result),
        costs=summary.costs(result),
        energy=energy,
        cause=summary.cause(energy),
        flat_tariff=summary.flat_tariff(result),
        data=data,
    )


def _power_digits(kw: Floats) -> int:
    """Decimals that give a typical element about three significant figures."""
    peaks = np.abs(kw).max(axis=1, initial=0)
    typical = np.median(peaks[peaks > 0]) if peaks.any() else 1.0
    return int(np.clip(2.5 - np.log10(typical), 0, 4) + 0.5)


def _add_power(
    explorer: Explorer,
    table: str,
    title: str,
    unit: str,
    curves: dict[str, Floats],
    limits: dict[str, Floats] | None = None,
) -> None:
    """Two curves in MW or Mvar, without control and with the schedule, and any limits."""
    before, after = (1e3 * values for values in curves.values())
    first, second = curves
    drawn = {} if np.array_equal(before, after) else {first: ("before", before)}
    drawn[second] = "after", after
    drawn |= {name: ("violated", 1e3 * values) for name, values in (limits or {}).items()}
    explorer.add_panel(table, title, unit, drawn, _power_digits(after))


def _add_buses(explorer: Explorer, result: Record, metered: list[Floats]) -> None:
    buses = explorer.index("bus")
    place = buses.get_indexer(result.case.fleet.prosumers.table.bus)
    before, after = (sum_by(place, power, len(buses)) for power in metered)
    title = "Net consumption at the bus"
    limits = {}
    if connection := result.case.fleet.market.connection:
        sides = {
            "import limit": connection.max_import_mw,
            "export limit": -connection.max_export_mw,
        }
        for name, limit in sides.items():
            limits[name] = np.zeros(before.shape)
            limits[name][place] = limit  # each meter has its bus's whole limit
    _add_power(explorer, "bus", title, "kW", {"before": before, "after": after}, limits)
    parts = figures.price_parts(result).items()
    curves = {
        name: (role, part.to_numpy().T) for (name, part), role in zip(parts, PARTS, strict=False)
    }
    unit = f"{result.currency}/MWh"
    explorer.add_panel("bus", "Nodal price, on top of the tariff", unit, curves, 1)


def _add_devices(explorer: Explorer, result: Record) -> None:
    for table in (*KINDS, *GENERATORS):
        if not len(result.net.get(table, ())):
            continue
        before, after = (series.active_mw(table) for series in result.series)
        if table in GENERATORS:
            curves = {"available": -before, "delivered": -after}
            _add_power(explorer, table, "Generation", "kW", curves)
            explorer.add_facts(table, listings.generator_columns(result, table))
        else:
            title = "Power: charging is positive" if table == "storage" else "Power drawn"
            _add_power(explorer, table, title, "kW", {"before": before, "after": after})
            title, unit, stored = figures.stored(result, table)
            explorer.add_panel(table, title, unit, {"after": ("after", stored)}, 1, "line")
            explorer.add_facts(table, listings.store_columns(result, table))
        if result.settings.get("reactive"):
            before, after = (series.consumption(table).imag for series in result.series)
            if not np.array_equal(before, after):
                curves = {"before": before, "after": after}
                _add_power(explorer, table, "Reactive power drawn", "kvar", curves)


def _branch(node: Node) -> list[object]:
    """A node of the hierarchy as its kind, bus, elements and children."""
    return [node.kind, node.bus, node.elements, [_branch(child) for child in node.children]]
