"""The time series that a net's own controllers hold."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl

from hadmm_pp.grid.pandapower.controllers import in_service, kind_of
from hadmm_pp.io.series.labels import accepted
from hadmm_pp.model.errors import InputError, some


def _as_const_control(controller: Any) -> ConstControl | None:
    """A `ConstControl` with the profiles that a controller holds, if it has a table of them."""
    kind, state = kind_of(controller), getattr(controller, "__dict__", {})
    if not isinstance(getattr(state.get("data_source"), "df", None), pd.DataFrame):
        return None
    if kind == "ConstControl":
        is_profile = str(state.get("variable")) in accepted().get(str(state.get("element")), ())
        return controller if is_profile else None
    if kind != "DERController" or state.get("p_profile") is None:
        return None
    factor = np.multiply(controller.pq_simultaneity_factor, controller.profile_scale)
    factor = factor if controller.ts_absolute else factor * np.asarray(controller.sn_mva)
    return ConstControl.from_dict(
        state | {"profile_name": controller.p_profile, "scale_factor": factor}
    )


def profile_controllers(net: pandapowerNet) -> pd.Series:
    """The controllers in service that hold a table of profiles, each as a `ConstControl`."""
    rows = in_service(net.get("controller")).get("object", {})
    found = {}
    for index, each in rows.items():
        with _damage_refused(index):
            found[index] = _as_const_control(each)
    return pd.Series({i: each for i, each in found.items() if each is not None}, dtype=object)


def drop_profiles(net: pandapowerNet, indices: pd.Index) -> None:
    """Take the profiles out of a net that `check_controls` has given controllers of its own."""
    objects = net.controller["object"][indices]
    acts = np.array([kind_of(each) == "DERController" for each in objects])
    for each in objects[acts]:
        each.data_source = None
    net["controller"] = net.controller.drop(indices[~acts])


@contextmanager
def _damage_refused(index: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"controller {index} is damaged: {error}") from None


def controller_tables(controllers: pd.Series) -> dict[tuple[str, str], pd.DataFrame]:
    """Give the controllers' scaled data by table and quantity, with a column for each element."""
    parts = defaultdict(list)
    for number, each in controllers.items():
        with _damage_refused(number):
            parts[each.element, each.variable].append(_values(number, each))
    return {key: pd.concat(tables, axis=1) for key, tables in parts.items()}


def _values(number: object, each: ConstControl) -> pd.DataFrame:
    data, elements = each.data_source.df, np.atleast_1d(each.element_index)
    names, factor = np.atleast_1d(np.asarray(each.profile_name, object)), each.scale_factor
    if lost := [name for name in names if name not in data]:
        raise InputError(f"controller {number}: its data has no column {some(lost)}")
    for attribute, size in (("profile_name", len(names)), ("scale_factor", np.size(factor))):
        if size not in (1, len(elements)):
            raise InputError(
                f"controller {number}: it needs one {attribute}, or one for each element"
            )
    used = data[list(dict.fromkeys(names))].apply(pd.to_numeric, errors="coerce").astype(float)
    values = used[np.broadcast_to(names, len(elements)).tolist()].set_axis(elements, axis=1)
    return (
        values if each.variable == "in_service" else values * np.squeeze(np.asarray(factor, float))
    )
