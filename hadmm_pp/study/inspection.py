"""A grid described for someone who is about to schedule it."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandapower as pp

from hadmm_pp.cases.case import Case
from hadmm_pp.devices import KINDS
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.powerflow import cell_names
from hadmm_pp.grid.series import rows_of
from hadmm_pp.io.profiles import read_series
from hadmm_pp.io.series.description import described
from hadmm_pp.model.errors import some
from hadmm_pp.results.episodes import describe, episodes

_COUNTED = ("bus", "line", "trafo", "trafo3w", "load", "sgen", "gen")


def inspection(
    net: pp.pandapowerNet, profiles: object, options: dict[str, Any], every_prosumer: bool
) -> Iterator[str]:
    """The description in parts, so that those before an error are still shown."""
    tables, prices = read_series(net, profiles, options)
    yield from described(net, tables or (), prices or (), every_prosumer)
    case = Case.of(net, tables, {**options, "prices": prices})
    meters = prosumers(case.network)
    tree = aggregators(case.network, meters)[0]
    yield tree.text(len(meters.table)) if every_prosumer else tree.text()
    kinds = Counter(node.kind for node in tree)
    yield "\nhierarchy: " + ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    counts = {table: len(rows_of(case.net, table)) for table in (*_COUNTED, *KINDS)}
    yield "elements: " + ", ".join(f"{count} {table}" for table, count in counts.items() if count)
    obstacles = case.network.obstacles()
    yield (
        f"meshed, and solved as one block:  {'; '.join(obstacles)}"
        if obstacles
        else "every island is radial"
    )

    fleet = case.fleet
    violations = episodes(case.values(case.flows(fleet.idle)), fleet.market.hours)
    period = f"{len(case.profiles)} steps from {case.profiles.index[0]:%Y-%m-%d %H:%M}"
    verdict = "limits are violated" if len(violations) else "every limit is kept"
    period += ", by phase" if case.network.phases > 1 else ""
    if case.has_controls:
        yield f"the grid's own controls set {some(cell_names(case.net, case.powerflow.controlled))}"
    yield f"without control, {period}: {verdict}"
    yield from (f"  {line}" for line in describe(violations, case.net))
    yield "nothing stands in the way of a run"
