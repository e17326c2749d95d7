"""A table of setpoints as a plan, and the case in which it can be replayed."""

from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.devices import HEAT_PUMP, KINDS, VEHICLE
from hadmm_pp.devices.kind import column_of
from hadmm_pp.devices.vehicle import END, START
from hadmm_pp.grid.inverters import GENERATORS
from hadmm_pp.grid.pandapower.controllers import in_service, named, outputs
from hadmm_pp.grid.series import NetSeries, rows_of
from hadmm_pp.grid.stores import DEVICE_SHARE, physics_of
from hadmm_pp.io.profiles import match_profiles, on_clock_of
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings
from hadmm_pp.mpc.corrected_forecast import has_column
from hadmm_pp.mpc.planner import Plan
from hadmm_pp.mpc.policy import MEASURED

_SETPOINTS = {
    *GENERATORS,
    *product(("storage", "sgen"), ("p_mw", "q_mvar")),
    *product(KINDS, ("p_mw",)),
    *product(("trafo", "trafo3w"), ("tap_pos",)),
}


def plan_of(case: Case, first: int, setpoints: pd.DataFrame) -> Plan:
    """The plan in a table of setpoints. An element without a column stays uncontrolled."""
    setpoints = setpoints.drop(columns=setpoints.filter(like=".tap_pos"))
    commands = {
        key: np.where(has_column(case.net, setpoints, key)[:, None], values, np.nan)
        for key, values in NetSeries.of(case.net, setpoints).cells.items()
    }
    return Plan(first, len(setpoints), commands)


def _kind_of(name: str) -> tuple[str, str]:
    return name.split(".")[0], name.split(".")[-1]


def following(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A net in which every device follows its setpoints, and need not end with any energy."""
    tables = {"storage": net.storage.drop(columns="controllable", errors="ignore")}
    if len(pumps := rows_of(net, HEAT_PUMP.table)):
        tables[HEAT_PUMP.table] = pumps.assign(end_soc_percent=0.0)
    if len(sessions := rows_of(net, VEHICLE.table)):
        arrival = column_of(sessions, "arrival_e_mwh", 0.0)
        full = arrival + np.maximum(column_of(sessions, "energy_mwh", 0.0), 0)
        tables[VEHICLE.table] = sessions.assign(
            max_e_mwh=column_of(sessions, "max_e_mwh", full),
            energy_mwh=column_of(sessions, "min_e_mwh", 0.0) - arrival,
        )
    return pp.pandapowerNet(dict(net) | tables)


def _with_demand(net: pp.pandapowerNet, setpoints: pd.DataFrame, profiles: object) -> pd.DataFrame:
    """Setpoints with those columns of the profiles that devices need, such as `heat_mw`."""
    frame = on_clock_of(match_profiles(net, profiles), setpoints.index, "the profile table")
    needed = {(table, column) for table, kind in KINDS.items() for column in kind.profiles}
    demand = frame[[name for name in frame if _kind_of(name) in needed]]
    if demand.empty:
        raise InputError("a schedule is replayed as it is, so profiles would have no effect")
    if demand.index.freq != setpoints.index.freq or not setpoints.index.isin(demand.index).all():
        raise InputError(
            f"the profiles need the setpoints' {len(setpoints)} steps from {setpoints.index[0]} "
            f"to {setpoints.index[-1]}"
        )
    return setpoints.join(demand)


def _start_sessions(net: pp.pandapowerNet, case: Case) -> None:
    """A vehicle that is already plugged in holds what the setpoints leave of its energy."""
    table, rows = VEHICLE.table, case.net[VEHICLE.table]
    stated = net[table].loc[rows.index].drop(columns=[START, END], errors="ignore")
    series = NetSeries.of(pp.pandapowerNet(dict(case.net) | {table: stated}), case.profiles)
    power = series.values(table, "p_mw")
    model = physics_of(series, table, Settings(open_ended=True)).started_for(power)
    rows[START], rows[END] = model.start_mwh, 0.0
    lack = (model.end_mwh - model.energy_mwh(power)[:, -1]) * column_of(rows, "in_service", 1.0)
    if (short := lack > DEVICE_SHARE * model.band_mwh[1][:, 0]).any():
        note(
            "session_not_met",
            f"the setpoints leave {table} {some(rows.index[short])} short of its energy, by "
            f"{1e3 * lack[short].sum():.4g} kWh",
        )


def replay_case(
    net: pp.pandapowerNet, setpoints: pd.DataFrame, profiles: object, options: dict[str, Any]
) -> Case:
    """A case that lets the devices do what a schedule says, and asks no end charge of them."""
    if options:
        raise InputError(
            f"a schedule is replayed as it is, so {some(options)} would have no effect"
        )
    kinds = set(map(_kind_of, setpoints))
    if other := kinds - _SETPOINTS:
        raise InputError(
            f"setpoints are for devices, generators and taps, not for {some(map('.'.join, other))}"
        )
    allowed = {
        "end_soc_percent": 0.0,
        "curtail": bool(kinds & set(GENERATORS)),
        "reactive": any(column == "q_mvar" for _, column in kinds),
    }
    frame = setpoints if profiles is None else _with_demand(net, setpoints, profiles)
    case = Case.of(following(net), frame, MEASURED | allowed)
    for table in KINDS:
        index = rows_of(case.net, table).index
        if absent := [i for i in index if f"{table}.{i}.p_mw" not in setpoints]:
            raise InputError(f"the setpoints have no column p_mw for {table} {some(absent)}")
    if len(rows_of(case.net, VEHICLE.table)):
        _start_sessions(net, case)
    return case


def refuse_shared_cells(net: pp.pandapowerNet, case: Case, setpoints: pd.DataFrame | None) -> None:
    """Refuse a controller of pandapower's that would undo these setpoints, or those of a plan."""
    fleet = case.fleet
    ours = fleet.series.frame(fleet.cells(fleet.idle)) if setpoints is None else setpoints
    for index, each in in_service(net.controller)["object"].items():
        names = [
            f"{table}.{element}.{column}"
            for (table, column), elements, _ in outputs(each)
            for element in np.atleast_1d(elements)
        ]
        if shared := [name for name in names if name in ours]:
            raise InputError(
                f"{named(index, each)} sets {some(shared)} too, and would undo this controller's "
                "values: take it out of service, or leave those cells to it"
            )
