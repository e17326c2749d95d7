"""Rows that show pandapower's power flows the devices that they would otherwise miss.

No power flow knows vehicles and heat pumps, so each stands in as a further storage. `runpp_3ph`
leaves out storage too, so each storage also gets two asymmetric loads. One has its power by phase.
The other takes that back and has no connection, so that only `runpp_3ph` drops it.
"""

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.devices import added_tables
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.phases import NAMES, in_delta, phase_of
from hadmm_pp.grid.series import rows_of
from hadmm_pp.model.devices import phase_shares

_MARK = "hadmm_pp stand-in for "
_TABLES = ("storage", "asymmetric_load")


def _drawing(net: pp.pandapowerNet, table: str) -> pd.DataFrame:
    """The devices of a table that draw or give power now."""
    rows = rows_of(net, table)
    weight = column_of(rows, "scaling", 1.0) * column_of(rows, "in_service", 1.0)
    power = {column: weight * column_of(rows, column, 0.0) for column in ("p_mw", "q_mvar")}
    drawing = pd.DataFrame(
        {
            "name": [f"{_MARK}{table} {index}" for index in rows.index],
            "bus": rows.bus.to_numpy(),
            "type": np.where(in_delta(rows), "delta", "wye"),
            "code": phase_of(rows),
            **power,
        }
    )
    return drawing[(drawing.p_mw != 0) | (drawing.q_mvar != 0)]


def _append(net: pp.pandapowerNet, table: str, new: pd.DataFrame) -> None:
    """Add rows to a table, whose columns and their types stay as they are."""
    if len(new):
        rows = net[table]
        without_gaps = dict.fromkeys(rows.select_dtypes(["integer", "bool"]).columns, 0)
        filled = without_gaps | dict(new.items()) | {"scaling": 1.0, "in_service": True}
        new = pd.DataFrame(filled).reindex(columns=rows.columns).astype(rows.dtypes)
        new.index = max(rows.index, default=-1) + 1 + np.arange(len(new))
        net[table] = pd.concat([rows, new]) if len(rows) else new


def _by_phase(devices: pd.DataFrame, shares: np.ndarray) -> pd.DataFrame:
    return devices.assign(
        **{f"p_{name}_mw": devices.p_mw * shares[:, k] for k, name in enumerate(NAMES)},
        **{f"q_{name}_mvar": devices.q_mvar * shares[:, k] for k, name in enumerate(NAMES)},
    )


def add_stand_ins(net: pp.pandapowerNet) -> None:
    """Add them for the devices' present `p_mw` and `q_mvar`."""
    added = pd.concat([_drawing(net, table) for table in added_tables()], ignore_index=True)
    if "x0x_max" in net.ext_grid:  # `runpp_3ph` cannot run without it
        devices = pd.concat([_drawing(net, "storage"), added], ignore_index=True)
        drawn = _by_phase(devices, phase_shares(devices.code.to_numpy(), 3))
        taken_back = _by_phase(devices.assign(type=""), np.full((len(devices), 3), -1 / 3))
        _append(net, "asymmetric_load", pd.concat([drawn, taken_back], ignore_index=True))
    _append(net, "storage", added)


def remove_stand_ins(net: pp.pandapowerNet) -> None:
    """Take them and their results out. Tables are replaced, so a shallow copy is enough."""
    for table in _TABLES:
        rows = net[table]
        if (marked := [str(name).startswith(_MARK) for name in rows.get("name", ())]) and any(
            marked
        ):
            for key in {table, f"res_{table}", f"res_{table}_3ph"} & net.keys():
                net[key] = net[key].drop(rows.index[marked], errors="ignore")
