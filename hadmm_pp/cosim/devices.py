"""The state of vehicles and heat pumps in a user's net, beside that of its batteries.

A battery or heat store keeps its charge in `soc_percent`, and a vehicle its energy in `e_mwh`.
"""

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.devices import KINDS, added_tables
from hadmm_pp.devices.kind import SESSION_TIMES, column_of
from hadmm_pp.devices.physics import ROUNDING_MWH
from hadmm_pp.devices.vehicle import END, START
from hadmm_pp.grid.pandapower.controllers import in_service
from hadmm_pp.grid.series import rows_of
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.mpc.corrected_forecast import Measurements
from hadmm_pp.mpc.planner import Planner
from hadmm_pp.mpc.window import Energy

First = dict[str, pd.DataFrame]  # by table, the cells that a run changes, as they were before it
_CUTS, _INSIDE = [START, END], "in_period"


def state_column(table: str) -> str:
    return "e_mwh" if KINDS[table].sessions else "soc_percent"


def first_cells(net: pp.pandapowerNet, case: Case) -> First:
    """Those of the added tables.

    Sessions have their energy where the case's period cuts them, and whether they lie in it.
    """
    first = {}
    for table in (table for table in added_tables() if len(rows_of(net, table))):
        rows, index = case.net[table], net[table].index
        columns = _CUTS if KINDS[table].sessions else ["soc_percent", *KINDS[table].profiles]
        first[table] = rows.reindex(index, columns=columns).astype(float)
        first[table][_INSIDE] = index.isin(rows.index)
    return first


def prepare(net: pp.pandapowerNet, first: First) -> None:
    """Add the columns that an `OutputWriter` may log. Times become text, which `to_json` keeps."""
    for table in first:
        net[table]["p_mw"] = 0.0
        if KINDS[table].sessions:
            net[table][state_column(table)] = 0.0
            net[table][list(SESSION_TIMES)] = net[table][list(SESSION_TIMES)].astype(str)


def as_at_first(net: pp.pandapowerNet, first: First) -> pp.pandapowerNet:
    """A shallow copy with the first cells put back, for a case. `put_cuts` completes that."""
    for table in added_tables():
        if not rows_of(net, table).index.equals(first.get(table, rows_of(net, table)[:0]).index):
            raise InputError(f"net.{table} has other rows than the controller was made for")
    tables = {table: net[table].assign(**cells) for table, cells in first.items()}
    return pp.pandapowerNet(dict(net) | tables)


def put_cuts(case: Case, first: First) -> None:
    """Give a new case's sessions their energy at the ends of its period."""
    for table, cells in first.items():
        if len(moved := cells.index[cells[_INSIDE]].symmetric_difference(case.net[table].index)):
            raise InputError(
                f"{table} {some(moved)} has moved into or out of the controller's period: create "
                "the controller again"
            )
        for column in cells.columns.intersection(_CUTS):
            case.net[table][column] = cells[column].reindex(case.net[table].index)


def write(net: pp.pandapowerNet, case: Case, key: tuple[str, str], values: Floats) -> None:
    """Set a column from the rows of a case. A session that lies outside it gets zero."""
    table, column = key
    cells = pd.Series(values, case.net[table].index)
    net[table][column] = cells.reindex(net[table].index, fill_value=0.0).to_numpy(copy=True)


def states(net: pp.pandapowerNet, planner: Planner) -> dict[str, Floats]:
    """What the net says that each of the planner's stores holds, in its `state_column`."""
    case = planner.case
    return {
        table: column_of(net[table].loc[case.net[table].index], state_column(table), np.nan)
        for table in case.fleet.physics
    }


def write_energy(net: pp.pandapowerNet, planner: Planner, energy: Energy) -> None:
    for table, mwh in energy.items():
        values = mwh if KINDS[table].sessions else planner.soc_percent(energy, table)
        write(net, planner.case, (table, state_column(table)), values)


def energy_mwh(planner: Planner, table: str, state: Floats) -> Floats:
    """The energy that a table's `states` stand for."""
    if not KINDS[table].sessions:
        return planner.energy_mwh(table, state)
    full = planner.case.fleet.physics[table].band_mwh[1][:, 0]
    within = (state >= -ROUNDING_MWH) & (state <= full + ROUNDING_MWH)
    if len(bad := planner.case.net[table].index[~within]):
        raise InputError(f"{table} {some(bad)}: e_mwh must be a number from 0 to its max_e_mwh")
    return np.clip(state, 0, full)


def restart_sessions(net: pp.pandapowerNet, planner: Planner, step: int) -> None:
    """Give the sessions that have not begun before a step their first energy, as in a new run."""
    for table, held in states(net, planner).items():
        if KINDS[table].sessions:
            model = planner.case.fleet.physics[table]
            begun = model.power_mw[1][:, :step].any(axis=1)
            write(net, planner.case, (table, "e_mwh"), np.where(begun, held, model.start_mwh))


def demand(net: pp.pandapowerNet, case: Case, first: First, step: int) -> Measurements:
    """The present values of columns such as `heat_mw`: what is written there, or the case's."""
    values, others = {}, in_service(net.controller)["object"]
    for table, cells in first.items():
        for column in KINDS[table].profiles:
            now = column_of(net[table], column, np.nan)
            written = ~np.isclose(now, cells[column], rtol=1e-9, atol=1e-14, equal_nan=True)
            for each in others:  # a `ConstControl` may write the value that was there
                if (getattr(each, "element", ""), getattr(each, "variable", "")) == (table, column):
                    written |= cells.index.isin(np.atleast_1d(each.element_index))
            expected = case.fleet.series.values(table, column)[:, step]
            values[table, column] = np.where(written, now, expected)
    return values
