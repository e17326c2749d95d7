"""A grid's own controls. Only a `ConstControl` with profiles is run, so others must be frozen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.opendss.commands import CONTROLS
from hadmm_pp.io.series.controllers import profile_controllers
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

UNREAD = "unread_control"  # the net's table of the controls in its file that were not rebuilt
_OURS = "BatteryController"  # never refused, since each call decides what the batteries do


def list_unread(net: pandapowerNet, names: list[str]) -> None:
    """Keep the names of a file's controls as plain data, for `check_controls` to find."""
    if names:
        rows = pd.DataFrame({"name": names, "in_service": True})
        net[UNREAD] = pd.concat([net.get(UNREAD), rows], ignore_index=True)
        note("controls_not_read", f"the net lacks these controls of its file: {some(names)}")


def acting_name(net: pandapowerNet, index: object, kind: str, state: Mapping[str, Any]) -> str:
    """How to name a controller of this class and these attributes, or "" if it would do nothing."""
    if kind == _OURS or (kind == "ConstControl" and state.get("data_source") is None):
        return ""
    table, variable = str(state.get("element")), state.get("variable")
    rows, elements = net.get(table), state.get("element_index", ())
    if not isinstance(rows, pd.DataFrame):
        return f"controller {index} ({kind})"
    if variable != "in_service" and "in_service" in rows:
        chosen = rows.in_service[rows.index.isin(np.atleast_1d(elements))]
        if len(chosen) and not chosen.any():
            return ""
    return f"controller {index} ({kind} on {table}{f'.{variable}' if variable else ''})"


def check_controls(net: pandapowerNet, run_control: bool) -> None:
    """Refuse the controls that would act and are not run, or else freeze them.

    This removes the table of unread controls, so pass a shallow copy of the user's net.
    """
    names = [str(row["name"]) for _, row in _in_service(net.pop(UNREAD, None)).iterrows()]
    controllers = _in_service(net.get("controller")).drop(profile_controllers(net).index)
    for index, each in controllers.get("object", {}).items():
        names.append(acting_name(net, index, type(each).__name__, getattr(each, "__dict__", {})))
        if type(each).__name__ == _OURS:
            note("battery_controller_unused", f"the net's {_OURS} acts only in run_timeseries")
    if not run_control and CONTROLS in net:
        names += list(_in_service(net[CONTROLS]).name)
        net[CONTROLS] = net[CONTROLS].assign(in_service=False)
    if not (names := [name for name in names if name]):
        return
    if run_control:
        flag = named("no_run_control")
        option = flag if flag.startswith("--") else "run_control=False"
        raise InputError(
            f"the grid has controls that cannot be run: {some(names)}. Take them out of service, "
            f"or give {option} to keep taps and setpoints as the grid has them"
        )
    note(
        "controls_frozen",
        f"{some(names)} does not act: taps, switches and setpoints stay as the grid has them",
        caveat="with the grid's own controls frozen",
    )


def _in_service(rows: object) -> pd.DataFrame:
    if not isinstance(rows, pd.DataFrame):
        return pd.DataFrame()
    return rows[rows.in_service.to_numpy(bool)] if "in_service" in rows else rows
