"""What a solution's duals say: prices by bus, and the worth of each binding limit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import PERCENT, TOLERANCE
from hadmm_pp.model.problem import Duals
from hadmm_pp.solve.sensitivity import SensitivityOperator

# An interior-point solver leaves a trace of a price on every limit, however far from binding.
_NEAR, _TRACE = 10 * TOLERANCE, 1e-6


@dataclass(frozen=True, repr=False, eq=False)
class NodalPrices:
    """What one more MWh drawn at a bus costs everyone else, in EUR/MWh, on top of the tariff.

    Tables have a row for each step and a column for each supplied bus.

    Attributes:
        system: Through the system objective.
        congestion: Through the loading limits of lines and transformers.
        voltage: Through the voltage limits.
        reactive: The whole price of reactive power, in EUR/Mvarh.
    """

    system: pd.DataFrame
    congestion: pd.DataFrame
    voltage: pd.DataFrame
    reactive: pd.DataFrame

    @classmethod
    def of(cls, flows: Flows, sensitivity: SensitivityOperator, duals: Duals) -> "NodalPrices":
        network = flows.network
        buses = network.node_of_bus[network.node_of_bus >= 0]
        node, on_voltage = buses.to_numpy(), duals.row < network.nodes
        congestion, voltage = (
            sensitivity.prices(duals.row[chosen], duals.step[chosen], duals.limit[chosen])
            for chosen in (~on_voltage, on_voltage)
        )

        def table(values: Floats) -> pd.DataFrame:
            return pd.DataFrame(values.T, flows.time, buses.index.rename("bus"))

        return cls(
            table(duals.system[network.topology.island[node]]),
            table(congestion[node, 0]),
            table(voltage[node, 0]),
            table(congestion[node, 1] + voltage[node, 1]),
        )

    @property
    def total(self) -> pd.DataFrame:
        return self.system + self.congestion + self.voltage

    def __repr__(self) -> str:
        parts = {name: getattr(self, name) for name in ("system", "congestion", "voltage", "total")}
        spans = {name: (part.min(axis=None), part.max(axis=None)) for name, part in parts.items()}
        table = pd.DataFrame(spans, ["lowest", "highest"])
        return f"nodal prices, EUR/MWh\n{table.to_string(float_format='{:.2f}'.format)}"


def shadow_prices(flows: Flows, duals: Duals, hours: float) -> pd.DataFrame:
    """A row for each limit and step that binds, with what easing it saves, in EUR per pu or %."""
    network, size = flows.network, np.abs(duals.limit)
    binds = (flows.violation[duals.row, duals.step] > -_NEAR) & (
        size > _TRACE * size.max(initial=0)
    )
    row, dual = duals.row[binds], duals.limit[binds]
    on_voltage = row < network.nodes
    side = np.where(dual.real > 0, "max_vm_pu", "min_vm_pu")
    found = {
        "row": row,
        "limit": np.where(on_voltage, side, "max_loading_percent").astype(object),
        "time": flows.time[duals.step[binds]],
        "shadow_price": hours * np.abs(dual) * np.where(on_voltage, 1.0, PERCENT),
    }
    table = pd.DataFrame(found).merge(network.limited, on="row")
    bound = np.zeros(len(table))
    for (element, limit), own in table.groupby(["element", "limit"]):
        bound[own.index] = network.net[element][limit].loc[own["index"]]
    # Of buses that closed switches join, the one with the tightest limit binds.
    table = table.assign(
        limit_value=bound, room=np.where(table.limit == "min_vm_pu", -bound, bound)
    )
    table = table.sort_values("room", kind="stable").drop_duplicates(["row", "time"])
    columns = ["element", "index", "limit", "limit_value", "time", "shadow_price"]
    return table[columns].sort_values(columns[:5], ignore_index=True)


def binding_limits(by_step: pd.DataFrame) -> pd.DataFrame:
    """`shadow_prices` summed over the steps, the dearest first, with 0.001 pu counted as 1 %."""
    table = by_step.groupby(["element", "index", "limit", "limit_value"], as_index=False).agg(
        steps=("time", "nunique"),
        first=("time", "min"),
        last=("time", "max"),
        shadow_price=("shadow_price", "sum"),
    )
    worth = table.shadow_price.to_numpy(float) * np.where(table.element == "bus", PERCENT, 1.0)
    return table.iloc[np.argsort(-worth, kind="stable")].reset_index(drop=True)
