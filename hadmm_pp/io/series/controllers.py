"""The time series that a net's own `ConstControl` objects hold."""

from collections import defaultdict

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl

from hadmm_pp.io.series.labels import quantities
from hadmm_pp.model.errors import InputError, some


def is_profile(element: object, variable: object) -> bool:
    return str(variable) in quantities().get(str(element), ())


def profile_controllers(net: pandapowerNet) -> pd.Series:
    """The controllers in service that write a table's values to a column that profiles may have."""
    rows = net.get("controller")
    if not isinstance(rows, pd.DataFrame) or rows.empty:
        return pd.Series(dtype=object)
    holds_profile = [
        type(each) is ConstControl
        and isinstance(getattr(each.data_source, "df", None), pd.DataFrame)
        and is_profile(each.element, each.variable)
        for each in rows["object"]
    ]
    return rows["object"][np.array(holds_profile) & rows.in_service.to_numpy(bool)]


def controller_tables(controllers: pd.Series) -> dict[tuple[str, str], pd.DataFrame]:
    """Give the controllers' scaled data by table and quantity, with a column for each element."""
    parts = defaultdict(list)
    for number, each in controllers.items():
        data, elements = each.data_source.df, np.atleast_1d(each.element_index)
        names, factor = np.atleast_1d(np.asarray(each.profile_name, object)), each.scale_factor
        if lost := [name for name in names if name not in data]:
            raise InputError(f"controller {number}: its data has no column {some(lost)}")
        for attribute, size in (("profile_name", len(names)), ("scale_factor", np.size(factor))):
            if size not in (1, len(elements)):
                raise InputError(
                    f"controller {number}: it needs one {attribute}, or one for each element"
                )
        columns = data[np.broadcast_to(names, len(elements)).tolist()].set_axis(elements, axis=1)
        values = columns.apply(pd.to_numeric, errors="coerce") * np.squeeze(np.asarray(factor))
        parts[each.element, each.variable].append(values)
    return {key: pd.concat(tables, axis=1) for key, tables in parts.items()}
