"""What a solution's duals say: prices by bus, and the worth of each binding limit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.grid.linearize import linearize
from hadmm_pp.grid.phases import NAMES
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import PERCENT, TOLERANCE
from hadmm_pp.model.problem import Duals
from hadmm_pp.solve.sensitivity import SensitivityOperator

# An interior-point solver leaves a trace of a price on every limit, however far from binding.
_NEAR, _TRACE = 10 * TOLERANCE, 1e-6
_LIMIT = ["element", "index", "limit", "limit_value"]
BINDING_COLUMNS = [*_LIMIT, "steps", "first", "last", "shadow_price"]


@dataclass(frozen=True, repr=False, eq=False)
class NodalPrices:
    """What one more MWh drawn at a bus costs everyone else, in EUR/MWh, on top of the tariff.

    Tables have a row for each step and a column for each supplied bus.

    Attributes:
        system: Through the system objective.
        congestion: Through the loading limits, and the external grid's bounds.
        voltage: Through the limits on voltage and unbalance.
        reactive: The whole price of reactive power, in EUR/Mvarh.
        total_by_phase: `total` for a single-phase draw, by `(phase, bus)`; None if balanced. The
            other tables are for a third on each phase.
        losses: Through the grid's marginal losses; None if they have no price.
    """

    system: pd.DataFrame
    congestion: pd.DataFrame
    voltage: pd.DataFrame
    reactive: pd.DataFrame
    total_by_phase: pd.DataFrame | None = None
    losses: pd.DataFrame | None = None

    @classmethod
    def of(
        cls, flows: Flows, sensitivity: SensitivityOperator, duals: Duals, loss_price: float
    ) -> "NodalPrices":
        network, n = flows.network, flows.network.phases
        steps, step = np.arange(len(flows.time)), duals.step
        if network.reduced is not network.unreduced:  # eliminated buses have prices too
            steps, step = np.unique(np.append(duals.step, 0), return_inverse=True)
            step = step[:-1]
            sensitivity = SensitivityOperator(linearize(flows.at(steps), every_node=True))
        buses = network.node_of_bus[network.node_of_bus >= 0]
        node, columns = buses.to_numpy(), buses.index.rename("bus")
        on_voltage = np.isin(network.limits.quantity[duals.row], ("vm_pu", "unbalance_percent"))
        congestion, voltage = parts = np.zeros((2, len(node), 2 * n, len(flows.time)))
        for part, own in zip(parts, (~on_voltage, on_voltage), strict=True):
            found = sensitivity.prices(duals.row[own], step[own], duals.limit[own])
            part[:, :, steps] = found[network.unreduced.place[node]]
        system, total = duals.system[network.topology.island[node]], congestion + voltage
        losses = None
        if loss_price and (model := linearize(flows, every_node=True, losses=True).losses):
            losses = loss_price * model.gradient[network.unreduced.place[node]]
            total += losses

        def table(values: Floats) -> pd.DataFrame:
            return pd.DataFrame(values.T, flows.time, columns)

        by_phase = {name: table(system + total[:, k]) for k, name in enumerate(NAMES[:n])}
        return cls(
            table(system),
            table(congestion[:, :n].mean(axis=1)),
            table(voltage[:, :n].mean(axis=1)),
            table(total[:, n:].mean(axis=1)),
            pd.concat(by_phase, axis=1, names=["phase"]) if n > 1 else None,
            None if losses is None else table(losses[:, :n].mean(axis=1)),
        )

    @property
    def total(self) -> pd.DataFrame:
        total = self.system + self.congestion + self.voltage
        return total if self.losses is None else total + self.losses

    def __repr__(self) -> str:
        parts = {
            name: getattr(self, name)
            for name in ("system", "congestion", "voltage", "losses", "total")
        }
        parts = {name: part for name, part in parts.items() if part is not None}
        spans = {name: (part.min(axis=None), part.max(axis=None)) for name, part in parts.items()}
        table = pd.DataFrame(spans, ["lowest", "highest"])
        return f"nodal prices, EUR/MWh\n{table.to_string(float_format='{:.2f}'.format)}"


def shadow_prices(flows: Flows, duals: Duals, hours: float) -> pd.DataFrame:
    """A row for each limit and step that binds, with what easing it saves, in EUR per its unit."""
    network, size = flows.network, np.abs(duals.limit)
    binds = (flows.violation[duals.row, duals.step] > -_NEAR) & (
        size > _TRACE * size.max(initial=0)
    )
    row, dual = duals.row[binds], duals.limit[binds]
    found = {
        "row": row,
        "lower": network.limits.signed[row] & (dual.real <= 0),
        "time": flows.time[duals.step[binds]],
        "shadow_price": hours * np.abs(dual) * network.limits.unit[row],
    }
    table = pd.DataFrame(found).merge(network.limited, on="row")
    table["limit"] = np.where(table.lower, "min_", "max_").astype(object) + table.quantity
    table["limit_value"] = np.where(table.lower, table.low, table.high)
    if (switch := table.element == "switch").any():
        ka = network.net.switch.in_ka[table["index"][switch]].to_numpy(float)
        table.loc[switch, "limit"], table.loc[switch, "limit_value"] = "in_ka", ka
        table.loc[switch, "shadow_price"] *= 100 / ka
    # Of buses that closed switches join, the one with the tightest limit binds.
    table["room"] = np.where(table.lower, -table.limit_value, table.limit_value)
    table = table.sort_values("room", kind="stable").drop_duplicates(["row", "time"])
    columns = [*_LIMIT, "time", "shadow_price"]
    by_phase = ["phase"] if network.phases > 1 else []
    return table[columns + by_phase].sort_values(columns[:5] + by_phase, ignore_index=True)


def binding_limits(by_step: pd.DataFrame) -> pd.DataFrame:
    """`shadow_prices` summed over the steps, the dearest first, with 0.001 pu counted as 1 %."""
    table = by_step.groupby(_LIMIT, as_index=False).agg(
        steps=("time", "nunique"),
        first=("time", "min"),
        last=("time", "max"),
        shadow_price=("shadow_price", "sum"),
    )
    # What a step of 1 % is worth: a point of loading, or a hundredth of any other bound.
    step = np.where(table.limit == "max_loading_percent", 1.0, table.limit_value.abs() / 100)
    worth = table.shadow_price.to_numpy(float) * np.where(
        table.limit.str.endswith("vm_pu"), PERCENT, step
    )
    return table.iloc[np.argsort(-worth, kind="stable")].reset_index(drop=True)
