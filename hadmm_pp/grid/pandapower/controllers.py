"""pandapower's controllers: the classes that are known, and the cells that each of them sets."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.basic_controller import Controller
from pandapower.timeseries.data_source import DataSource

from hadmm_pp.grid.series import ADMITTANCES, INJECTIONS, SETTINGS, power_tables

UNREAD = "unread_control"  # the net's table of the controls in its file that were not rebuilt
CLOCK = "control_clock"  # its table of one `time`, and the `step` that controllers know it as
PROFILED = "control_profiled"  # its table with the `name` of each cell that a profile sets
_TAPS = ("DiscreteTapControl", "ContinuousTapControl")
_CURVES = ("CharacteristicControl", "VmSetTapControl", "TapDependentImpedance")
_DROOPS = ("DroopControl", "VDroopControl_local")
_OTHERS = ("ConstControl", "DERController", "DiscreteShuntController", "BinarySearchControl")
CLASSES: dict[str, type] = {
    name: getattr(control, name)
    for name in (*_TAPS, *_CURVES, *_DROOPS, *_OTHERS)
    if hasattr(control, name)
}
Key = tuple[str, str]


def kind_of(controller: object) -> str:
    """Its name among the `CLASSES`. That of an object of any other class is empty."""
    name = type(controller).__name__
    return name if CLASSES.get(name) is type(controller) else ""


def is_foreign(controller: object) -> bool:
    """Whether only running it shows what it sets. A `ConstControl` here has no table to read."""
    return kind_of(controller) in ("", "ConstControl")


def name_of(index: object, kind: str, state: dict[str, Any]) -> str:
    """How a message names the controller of this class and these attributes."""
    table, variable = state.get("element"), state.get("variable")
    if not isinstance(table, str):
        return f"controller {index} ({kind})"
    column = f".{variable}" if variable and kind != "DERController" else ""
    return f"controller {index} ({kind} on {table}{column})"


def named(index: object, controller: object) -> str:
    return name_of(index, type(controller).__name__, getattr(controller, "__dict__", {}))


def in_service(rows: object) -> pd.DataFrame:
    """Of a table of controllers or of `UNREAD` ones, which a net may lack."""
    if not isinstance(rows, pd.DataFrame):
        return pd.DataFrame()
    return rows[rows.in_service.to_numpy(bool)] if "in_service" in rows else rows


def outputs(controller: Any) -> Iterator[tuple[Key, Any, bool]]:
    """The table and column that it sets, the indices, and whether it overrides what is given."""
    kind = kind_of(controller)
    if kind in _TAPS:
        yield (controller.element, "tap_pos"), controller.element_index, True
    elif kind == "DiscreteShuntController":
        yield ("shunt", "step"), controller.shunt_index, True
    elif kind == "DERController":
        yield (controller.element, "p_mw"), controller.element_index, False
        has_model = controller.q_model is not None
        yield (controller.element, "q_mvar"), controller.element_index, has_model
    elif kind in (*_CURVES, "BinarySearchControl"):
        key = controller.output_element, controller.output_variable
        yield key, controller.output_element_index, True
    elif kind in _DROOPS:
        yield ("controller", "set_point"), controller.controller_idx, True


def can_vary(table: str, column: str) -> bool:
    """Whether the circuit follows such a cell from step to step."""
    powers = [name for pair in power_tables().get(table, (0, ()))[1] for name in pair]
    return column in powers or (table, column) in (*ADMITTANCES, *INJECTIONS, *SETTINGS)


def needs_only_voltages(controller: Any) -> bool:
    """Whether it reads no result but `res_bus.vm_pu`, and moves admittances only in whole steps."""
    if (kind := kind_of(controller)) == "CharacteristicControl":
        reads = controller.input_element, controller.input_variable
        return reads == ("res_bus", "vm_pu") and controller.output_element in ("sgen", "load")
    return kind in ("DiscreteTapControl", "DiscreteShuntController", "DERController")


def copied(rows: pd.DataFrame, net: pp.pandapowerNet) -> pd.DataFrame:
    """A table with copies of its controllers. They share their data, and any net is this one."""
    originals: list[Controller] = rows["object"].tolist()
    copies = np.empty(len(rows), object)
    copies[:] = [object.__new__(type(each)) for each in originals]
    memo: dict[int, Any] = dict(zip(map(id, originals), copies, strict=True))
    for original, new in zip(originals, copies, strict=True):
        for value in vars(original).values():
            if isinstance(value, DataSource | pp.pandapowerNet):
                memo[id(value)] = value if isinstance(value, DataSource) else net
        vars(new).update(deepcopy(vars(original), memo))
    return rows.assign(object=copies)
