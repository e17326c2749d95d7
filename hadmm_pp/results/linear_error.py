"""A linear model's predictions against AC power flow.

Tables of *values* have a row for each step, and a column `(element, index)` for each bus, in pu,
and each line, transformer and rated switch, in percent. A third level may name the phase.
"""

import numpy as np
import pandas as pd

from hadmm_pp.circuit.linear import linearize, values_of
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import PowerFlow
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Bools
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.solve.sensitivity import SensitivityOperator


def values_table(vm_pu: pd.DataFrame, loading_percent: pd.DataFrame) -> pd.DataFrame:
    buses = pd.concat({"bus": vm_pu}, axis=1, names=["element", "index"])
    return pd.concat([buses, loading_percent], axis=1) if loading_percent.shape[1] else buses


def first_prediction(powerflow: PowerFlow, idle: NetSeries, given: NetSeries) -> GridValues:
    """The values under `given`, by each step's Jacobian at `idle`."""
    flows = powerflow.solve(idle)
    power = powerflow.operation(given).power_beyond(flows.operation)
    quantities = SensitivityOperator(linearize(flows)).quantities(power)
    return GridValues.of_rows(powerflow.network, idle.time, values_of(flows, quantities))


def _keeps(network: Network, values: pd.DataFrame) -> Bools:
    """Whether each value keeps its limits, within the tolerance."""
    entries = network.entries[network.entries.quantity.isin(["vm_pu", "loading_percent"])]
    bounds = entries.groupby(["element", "index"])[["low", "high", "unit"]].first()
    elements = values.columns.to_frame(index=False)[["element", "index"]]
    low, high, unit = bounds.reindex(pd.MultiIndex.from_frame(elements)).to_numpy().T
    return np.maximum(low - values.to_numpy(), values.to_numpy() - high) * unit <= TOLERANCE


def errors(network: Network, predicted: pd.DataFrame, ac: pd.DataFrame) -> dict[str, float]:
    """The largest and mean errors, and the counts of limits and steps that are misjudged.

    `missed` are kept in the linear model and violated in AC, and `false_alarms` the reverse.
    """
    off, bus = np.abs(predicted.to_numpy() - ac.to_numpy()), ac.columns.get_level_values(0) == "bus"
    linear_keeps, ac_keeps = _keeps(network, predicted), _keeps(network, ac)
    loading = off[:, ~bus] if not bus.all() else np.zeros(1)
    return {
        "max_vm_error_pu": float(off[:, bus].max()),
        "mean_vm_error_pu": float(off[:, bus].mean()),
        "max_loading_error_percent": float(loading.max()),
        "mean_loading_error_percent": float(loading.mean()),
        "missed": int((linear_keeps & ~ac_keeps).sum()),
        "false_alarms": int((ac_keeps & ~linear_keeps).sum()),
    }


def side_by_side(network: Network, predicted: pd.DataFrame, ac: pd.DataFrame) -> pd.DataFrame:
    """A row for each element and step."""
    steps, count = ac.shape
    columns = {
        **{name: ac.columns.get_level_values(name).repeat(steps) for name in ac.columns.names},
        "time": ac.index[np.tile(np.arange(steps), count)],
    }
    tables = {
        "predicted": predicted.to_numpy(),
        "ac": ac.to_numpy(),
        "error": predicted.to_numpy() - ac.to_numpy(),
        "linear_keeps": _keeps(network, predicted),
        "ac_keeps": _keeps(network, ac),
    }
    return pd.DataFrame(columns | {name: table.ravel("F") for name, table in tables.items()})


def largest_errors(rows: pd.DataFrame, count: int = 1) -> dict[str, pd.DataFrame]:
    """For `voltage` and `loading`, the rows of `side_by_side` that are off by most."""
    size, is_bus = rows.error.abs(), rows.element == "bus"
    parts = {"voltage": size[is_bus], "loading": size[~is_bus]}
    return {name: rows.loc[part.nlargest(count).index] for name, part in parts.items() if len(part)}
