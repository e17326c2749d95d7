"""What was found in a user's tables, and where each series would go."""

from collections.abc import Iterator, Sequence

import numpy as np
from pandapower import pandapowerNet

from hadmm_pp.io.series import pvgis
from hadmm_pp.io.series.columns import full_name, owners_of
from hadmm_pp.io.series.labels import is_profile_name
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.times import in_minutes
from hadmm_pp.model.errors import InputError

_SHOWN = 12  # series of a table, unless all are asked for


def described(
    net: pandapowerNet, profiles: Sequence[TimeTable], prices: Sequence[TimeTable], every: bool
) -> Iterator[str]:
    """A line for each table, and one for each of its series with its range and its target."""
    owners = owners_of(net)

    def target(table: TimeTable, column: int) -> str:
        name, unit = table.names[column], table.units[column]
        if is_profile_name(name):
            return name
        if pvgis.is_plant(name):
            return "each PV generator that has no column"
        if any(table is each for each in prices) or (unit and unit.currency):
            return "a price to choose from"
        try:
            return full_name(net, owners, name) or "ignored"
        except InputError:
            return "nothing yet"

    for table in (*profiles, *prices):
        start, end = table.times[0], table.times[-1] + table.step
        yield (
            f"{table.source}: {table.layout}, {len(table.names)} series in steps of "
            f"{in_minutes(table.step)} from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M %Z}"
        ).strip()
        for column in range(len(table.names))[: None if every else _SHOWN]:
            yield f"  {table.headers[column]} -> {target(table, column)}: {_range(table, column)}"
        if not every and len(table.names) > _SHOWN:
            yield f"  and {len(table.names) - _SHOWN} more, which --all lists"


def _range(table: TimeTable, column: int) -> str:
    values, unit = table.values[:, column], table.units[column]
    if not len(values := values[np.isfinite(values)]):
        return "no numbers"
    base = (
        unit.base
        if unit
        else {"mw": "MW", "mvar": "Mvar"}.get(table.names[column].split("_")[-1], "")
    )
    if base in ("MW", "Mvar"):
        values, base = 1e3 * values, base.replace("M", "k")
    lacking = (table.times[-1] - table.times[0]) // table.step + 1 - len(values)
    gaps = f", with {lacking} steps that have no number" * (lacking > 0)
    return (
        f"{values.min():.4g} to {values.max():.4g}, on average {values.mean():.4g} {base}".strip()
        + gaps
    )
