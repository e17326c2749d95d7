"""Refuse generators whose profile has the wrong sign, and handle those that have none."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.io.generator_kinds import generator_kinds
from hadmm_pp.io.scenario.assumptions import GENERATORS, active_columns, live_rows, without_column
from hadmm_pp.io.series.labels import quantities
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

# An inverter at rest draws no more than the larger of this share of its rating, and this power.
_STANDBY_SHARE, _STANDBY_MW = 0.03, 1e-4
_WEATHER = ("pv", "wind")


def _net_mw(rows: pd.DataFrame, table: str) -> Floats:
    return np.sum([numbers(rows, column) for column in active_columns(table)], axis=0)


def check_sign(net: pandapowerNet, frame: pd.DataFrame) -> None:
    """Refuse a column of generation that is negative in sum, unless the net's value is too."""
    values, columns = frame.to_numpy(), columns_of(frame)
    if not (negative := np.append(values.sum(axis=0) < 0, False)).any():
        return
    for table in GENERATORS:
        rows = live_rows(net, table)
        stated = _net_mw(rows, table)
        standby = np.fmax(_STANDBY_SHARE * np.fmax(stated, numbers(rows, "sn_mva")), _STANDBY_MW)
        for quantity in active_columns(table):
            positions = columns.positions(table, quantity, rows.index)
            suspects = np.flatnonzero(negative[positions] & ~(stated < 0))
            lowest = values[:, positions[suspects]].min(axis=0)
            if (draws := lowest < -standby[suspects]).any():
                raise InputError(
                    f"the profile of {table} {some(rows.index[suspects[draws]])} is negative, down "
                    f"to {1e3 * lowest.min():.3g} kW, but generation is positive: turn its sign. "
                    f"If it really consumes, make its {quantity} in the net negative too"
                )


def with_missing(
    net: pandapowerNet, frame: pd.DataFrame, missing: str | None, from_tables: bool
) -> pd.DataFrame:
    """The profiles with a column for each generator that has power in the net and no column.

    `missing` is the option `missing_generation`. Without it, only a steady source may lack a
    column. A `gen` counts as steady unless it is PV or wind. If the profiles are the net's and not
    `from_tables`, the net states the whole time series, and each holds its power as in pandapower.
    """
    added: dict[str, float] = {}
    for table in GENERATORS:
        rows = net[table].loc[without_column(net, frame, table)]
        rows = rows[_net_mw(rows, table) * numbers(rows, "scaling") > 0]
        if missing is None and from_tables:
            _refuse_weather(rows, table)
        elif missing is None:
            _note_weather(rows, table)
        elif len(rows):
            gives = "gives no power" if missing == "zero" else "gives its power in the net"
            note("missing_generation", f"{table} {some(rows.index)} {gives} at every step")
            for column in quantities()[table] if missing == "zero" else active_columns(table):
                power = numbers(rows, column) * (missing == "constant")
                added |= {f"{table}.{i}.{column}": power[row] for row, i in enumerate(rows.index)}
    added = {n: mw for n, mw in added.items() if n not in frame and not n.endswith(".scaling")}
    if not added:
        return frame
    return pd.concat([frame, pd.DataFrame(added, frame.index)], axis=1).set_axis(frame.index)


def _note_weather(rows: pd.DataFrame, table: str) -> None:
    if len(held := rows.index[np.isin(generator_kinds(rows), _WEATHER)]):
        note(
            "constant_weather",
            f"the net has no profile for {table} {some(held)}, so it generates day and night",
            caveat="with PV or wind that the net holds at constant power",
        )


def _refuse_weather(rows: pd.DataFrame, table: str) -> None:
    kinds = generator_kinds(rows)
    varies = np.isin(kinds, _WEATHER) if table == "gen" else kinds != "steady"
    if len(unknown := rows.index[varies]):
        raise InputError(
            f"{table} {some(unknown)} has power in the net but no column in the profiles, so it "
            f"would generate day and night: give it a column, such as {table}.{unknown[0]}."
            f"{active_columns(table)[0]}, or set {named('missing_generation')} to zero or "
            "constant. A generator whose type names a steady source, such as CHP, needs neither"
        )
