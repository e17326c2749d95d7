"""pandapower's own controllers as plain data: rebuilt from a file, and made ready for one.

Only classes from fixed lists are made, and their attributes are only ever values.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control.controller.DERController import DERBasics, PQVAreas, QModels
from pandapower.timeseries import DFData

from hadmm_pp.grid.pandapower import controllers
from hadmm_pp.grid.pandapower.controllers import CLASSES, UNREAD, copied, is_foreign, named

# What a `DERController` holds. pandapower's files keep only their names, so ours keep their values.
_MODELS: dict[str, type] = {
    name: each
    for module in (DERBasics, QModels, PQVAreas)
    for name, each in vars(module).items()
    if isinstance(each, type) and each.__module__ == module.__name__
}
MODEL_ATTRIBUTES = ("q_model", "pqv_area")
_WITH_NUMBER = re.compile(r"(QModel(?:ConstQ|CosphiP|CosphiPQ|CosphiSn))\(\w+=(-?[\d.e-]+)\)")
_ROW = {"in_service": True, "order": 0.0, "level": 0, "initial_run": True, "recycle": False}


def _instance(kind: type, state: dict[str, Any]) -> Any:
    """An object with these attributes, none of which may stand in for a part of its class."""
    new: Any = object.__new__(kind)
    for name, value in state.items():
        if not hasattr(kind, name) or isinstance(getattr(kind, name), property):
            vars(new)[name] = value
    return new


def model_from(stored: Any) -> Any:
    """A Q model or an area from its `_as_data`, or from pandapower's text if that has its value."""
    if isinstance(stored, dict) and str(stored.get("model")) in _MODELS:
        state = {name: model_from(value) for name, value in dict(stored["state"]).items()}
        return _instance(_MODELS[stored["model"]], state)
    if isinstance(stored, str) and (parts := _WITH_NUMBER.fullmatch(stored)):
        with suppress(ValueError, AssertionError):
            return _MODELS[parts[1]](float(parts[2]))
    return stored


def _as_data(model: Any) -> Any:
    """Raises a `TypeError` for an object of any other class."""
    if _MODELS.get(name := type(model).__name__) is type(model):
        return {"model": name, "state": {key: _as_data(v) for key, v in vars(model).items()}}
    if model is None or np.asarray(model).dtype.kind in "biuf":
        return model
    raise TypeError(name)


def data_from(frame: object) -> DFData | None:
    """The data source of a table in a file, which has its times as text or as milliseconds."""
    if not isinstance(frame, pd.DataFrame):
        return None
    if len(frame) and not pd.api.types.is_integer_dtype(frame.index):
        frame.index = pd.to_datetime(frame.index, format="ISO8601")
    elif len(frame) and frame.index.min() > 1e11:
        frame.index = pd.to_datetime(frame.index, unit="ms")
    return DFData(frame)


def rebuilt(kind: str, state: dict[str, Any], index: int, row: pd.Series) -> dict[str, Any]:
    """The row of `net.controller` for one of the `CLASSES`, from its row in a file."""
    state = state | {name: model_from(state[name]) for name in MODEL_ATTRIBUTES if name in state}
    given = {name: row[name] for name in (*_ROW, "name") if np.any(pd.notna(row.get(name)))}
    level = given.get("level", 0)
    if isinstance(level, str):  # a workbook has a list as text
        given["level"] = [float(each) for each in level.strip("[]()").split(",")]
    controller = _instance(CLASSES[kind], state | {"index": index})
    return {"object": controller, "name": None, **_ROW, **given, "recycle": False}


def add_unread(net: pandapowerNet, names: list[str]) -> None:
    if names:
        rows = pd.DataFrame({"name": names, "in_service": True})
        net[UNREAD] = pd.concat([net.get(UNREAD), rows], ignore_index=True)


def storable(net: pandapowerNet) -> pandapowerNet:
    """A working copy whose controllers can be read back, and which lists the others as unread."""
    net = pandapowerNet(dict(net))
    rows, lost = copied(net.controller, net), []
    for index, each in rows["object"].items():
        try:
            for name in vars(each).keys() & MODEL_ATTRIBUTES:
                setattr(each, name, _as_data(getattr(each, name)))
        except TypeError:
            lost.append(index)
        else:
            lost += [index] * is_foreign(each)
    acting = controllers.in_service(rows.loc[lost])["object"]
    add_unread(net, list(map(named, acting.index, acting)))
    net["controller"] = rows.drop(lost)
    return net
