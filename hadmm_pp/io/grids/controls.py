"""A grid's own controls: those that are to act are kept, and any that cannot is refused by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import labels_of, numbers
from hadmm_pp.grid.opendss.commands import CONTROLS
from hadmm_pp.grid.pandapower.controllers import (
    CLOCK,
    UNREAD,
    can_vary,
    copied,
    in_service,
    kind_of,
    name_of,
    outputs,
)
from hadmm_pp.grid.pandapower.stand_ins import remove_stand_ins
from hadmm_pp.io.grids.stored_controllers import MODEL_ATTRIBUTES, add_unread, model_from
from hadmm_pp.io.series.controllers import profile_controllers
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import frozen_option
from hadmm_pp.model.notes import note

_OURS = "BatteryController"  # never refused, since each call decides what the batteries do


def list_unread(net: pandapowerNet, names: list[str]) -> None:
    """Keep the names of a file's controls as plain data, for `check_controls` to find."""
    add_unread(net, names)
    if names:
        note("controls_not_read", f"the net lacks these controls of its file: {some(names)}")


def acting_name(net: pandapowerNet, index: object, kind: str, state: Mapping[str, Any]) -> str:
    """How to name a controller of this class and these attributes, or "" if it would do nothing."""
    if kind == _OURS or (kind == "ConstControl" and state.get("data_source") is None):
        return ""
    rows, elements = net.get(str(state.get("element"))), state.get("element_index", ())
    is_const = kind == "ConstControl" and state.get("variable") != "in_service"
    if is_const and isinstance(rows, pd.DataFrame) and "in_service" in rows:
        chosen = rows.in_service[rows.index.isin(np.atleast_1d(elements))]
        if len(chosen) and not chosen.any():
            return ""
    return name_of(index, kind, dict(state))


def check_controls(net: pandapowerNet, run_control: bool) -> None:
    """Leave in `net.controller` those that hold profiles, and copies of those that are to act.

    Any that cannot be run is refused, unless all are frozen. Pass a shallow copy of the user's net.
    """
    unread = [str(row["name"]) for _, row in in_service(net.pop(UNREAD, None)).iterrows()]
    net.pop(CLOCK, None)
    remove_stand_ins(net)  # a step of `run_timeseries` that has raised an error leaves them
    rows, profiles, names = in_service(net.get("controller")), profile_controllers(net), {}
    for index, each in rows.get("object", {}).items():
        kind, state = type(each).__name__, getattr(each, "__dict__", {})
        is_profile = index in profiles.index and kind == "ConstControl"
        if is_profile and each.element != "controller":
            continue
        if name := acting_name(net, index, kind, state):
            names[index] = name
        elif kind == _OURS:
            note("battery_controller_unused", f"the net's {_OURS} acts only in run_timeseries")
    if run_control and CONTROLS in net:  # pandapower cannot solve a feeder for its own controllers
        unread, names = [*unread, *names.values()], {}
    elif CONTROLS in net:
        unread += list(in_service(net[CONTROLS]).name)
        net[CONTROLS] = net[CONTROLS].assign(in_service=False)
    if not run_control and (unread or names):
        note(
            "controls_frozen",
            f"{some([*unread, *names.values()])} does not act: taps, switches and setpoints stay "
            "as the grid has them",
            caveat="with the grid's own controls frozen",
        )
    if isinstance(net.get("controller"), pd.DataFrame) and run_control:
        unread += _keep_acting(net, names, profiles.index)
    elif isinstance(net.get("controller"), pd.DataFrame):
        profiles = profiles[[each.element != "controller" for each in profiles]]
        net["controller"] = net.controller.loc[profiles.index].assign(object=profiles)
    if unread and run_control:
        raise InputError(
            f"the grid has controls that cannot be run: {some(unread)}. Take them out of service, "
            f"or give {frozen_option()} to keep taps and setpoints as the grid has them"
        )


def _keep_acting(net: pandapowerNet, names: dict[int, str], profiles: pd.Index) -> list[str]:
    """Keep these controllers and those that they may refer to. Names any that cannot be run."""
    rows, refused = net.controller, []
    is_referred = [kind_of(each) not in ("", "ConstControl") for each in rows["object"]]
    kept = rows.index.isin([*names, *profiles]) | (np.array(is_referred, bool) & bool(names))
    if bad := [names[i] for i in names if not hasattr(rows["object"][i], "is_converged")]:
        return bad
    net["controller"] = copied(rows[kept], net)
    for index, name in names.items():
        try:
            cause = _obstacle(net, net.controller["object"][index])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = f"is damaged: {error}"
        refused += [f"{name}, which {cause}"] * bool(cause)
    return refused


def _obstacle(net: pandapowerNet, controller: Any) -> str:
    """Why a controller cannot be run, if it cannot. Its models are made ready on the way."""
    if kind_of(controller) == "ConstControl" and not can_vary(
        controller.element, controller.variable
    ):
        return "sets a column that must stay as it is"
    if kind_of(controller) == "DERController":
        for name in MODEL_ATTRIBUTES:
            setattr(controller, name, model_from(getattr(controller, name)))
            if isinstance(getattr(controller, name), str | dict):
                return f"lacks its {name}, since pandapower's files do not keep it: set it again"
        has_data = controller.data_source is not None
        if has_data and (
            controller.q_profile is not None or not hasattr(controller.data_source, "df")
        ):
            return "has a q_profile, or a data source that is no DFData"
        if controller.p_profile is None and _has_const_power(net, controller):
            return (
                "has no p_profile, so that pandapower would undo the ConstControl of its p_mw: "
                "give it that profile"
            )
    for (table, column), indices, _ in outputs(controller):
        if not can_vary(table, column):
            return f"sets {table}.{column}, a column that must stay as it is"
        if len(lost := pd.Index(np.atleast_1d(indices)).difference(net[table].index)):
            return f"sets {table} {some(lost)}, and the net has none"
        if column == "tap_pos":
            _note_idle_taps(table, net[table].loc[np.atleast_1d(indices)])
    return ""


def _has_const_power(net: pandapowerNet, controller: Any) -> bool:
    return any(
        (each.element, each.variable) == (controller.element, "p_mw")
        and np.isin(each.element_index, controller.element_index).any()
        for each in profile_controllers(net)
    )


def _note_idle_taps(table: str, rows: pd.DataFrame) -> None:
    untyped = np.isin(labels_of(rows, "tap_changer_type"), ("", "None", "nan"))
    if len(idle := rows.index[untyped & (numbers(rows, "tap_dependency_table") != 1)]):
        note(
            "taps_ignored",
            f"the control of {table} {some(idle)} has no effect, as pandapower ignores a tap "
            'without a tap_changer_type: set that to "Ratio"',
            caveat=f"without the tap position of {table} {some(idle)}",
        )
