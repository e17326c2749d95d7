"""What a solution's duals say: prices by bus, and the worth of each binding limit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.engine.outcome import LastModel
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import NAMES
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import PERCENT, TOLERANCE
from hadmm_pp.solve.sensitivity import SensitivityOperator

# An interior-point solver leaves a trace of a price on every limit, however far from binding.
_NEAR, _TRACE = 10 * TOLERANCE, 1e-6
_NODE_STEPS = 250_000  # linearised at once, so that no large grid's whole model is held
_LIMIT = ["element", "index", "limit", "limit_value"]
BINDING_COLUMNS = [*_LIMIT, "steps", "first", "last", "shadow_price"]


@dataclass(frozen=True, repr=False, eq=False)
class NodalPrices:
    """What one more MWh drawn at a bus costs everyone else, on top of the tariff.

    Tables have a row for each step and a column for each supplied bus.

    Attributes:
        system: Through the system objective.
        congestion: Through the loading limits, and the external grid's bounds.
        voltage: Through the limits on voltage and unbalance.
        reactive: The whole price of reactive power, per Mvarh.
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
        cls,
        network: Network,
        time: pd.DatetimeIndex,
        flows: Flows,
        duals: LastModel,
        loss_price: float,
    ) -> "NodalPrices":
        """Carry the limits' shadow prices to every bus, by the Jacobians at these flows."""
        priced = duals.limit != 0
        wanted = np.arange(len(time)) if loss_price else np.unique(duals.step[priced])
        n, count = network.conductors, len(time)
        buses = network.node_of_bus[network.node_of_bus >= 0]
        node, columns = buses.to_numpy(), buses.index.rename("bus")
        on_voltage = np.isin(network.limits.quantity[duals.row], ("vm_pu", "unbalance_percent"))
        congestion, voltage, reactive, losses = np.zeros((4, count, len(node)))
        by_phase, has_phase = (
            np.zeros((count, network.phases, len(node))),
            network.has_phase[node].T,
        )
        shares = has_phase / has_phase.sum(axis=0)
        at_once = max(_NODE_STEPS // (network.nodes * n * n), 2)
        for first in range(0, len(wanted), at_once):
            steps, place = wanted[first : first + at_once], network.circuit.unreduced.place[node]
            grid = linearize(flows.at(steps), every_node=True, losses=loss_price > 0)
            sensitivity, now = SensitivityOperator(grid), priced & np.isin(duals.step, steps)
            parts = [(losses, loss_price * grid.losses.gradient)] if grid.losses else []
            for part, kind in ((congestion, now & ~on_voltage), (voltage, now & on_voltage)):
                step = np.searchsorted(steps, duals.step[kind])
                parts.append((part, sensitivity.prices(duals.row[kind], step, duals.limit[kind])))
            for part, by_node in parts:
                by_bus = by_node[place].T  # [step, P of each phase and then Q, bus]
                active, reactive_part = (
                    by_bus[:, : network.phases],
                    by_bus[:, n : n + network.phases],
                )
                part[steps] = (shares * active).sum(axis=1)
                reactive[steps] += (shares * reactive_part).sum(axis=1)
                if n > 1:
                    by_phase[steps] += active
        system = duals.system.T[:, network.topology.island[node]]

        def table(values: Floats) -> pd.DataFrame:
            return pd.DataFrame(values, time, columns)

        totals = {
            name: table(system + by_phase[:, k]).loc[:, has_phase[k]]
            for k, name in enumerate(NAMES)
            if n > 1
        }
        return cls(
            table(system),
            table(congestion),
            table(voltage),
            table(reactive),
            pd.concat(totals, axis=1, names=["phase"]) if totals else None,
            table(losses) if loss_price else None,
        )

    @property
    def total(self) -> pd.DataFrame:
        total = self.system + self.congestion + self.voltage
        return total if self.losses is None else total + self.losses

    def __repr__(self) -> str:
        names = ("system", "congestion", "voltage", "losses", "total")
        parts = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        spans = {name: (part.min(axis=None), part.max(axis=None)) for name, part in parts.items()}
        table = pd.DataFrame(spans, ["lowest", "highest"])
        return f"nodal prices per MWh\n{table.to_string(float_format='{:.2f}'.format)}"


def shadow_prices(
    network: Network, time: pd.DatetimeIndex, flows: Flows, duals: LastModel, hours: float
) -> pd.DataFrame:
    """A row for each limit and step that binds, with what easing it by one unit saves."""
    size = np.abs(duals.limit)
    rows, at = np.unique(duals.row, return_inverse=True)
    is_near = flows.violation_of(rows)[at, duals.step] + duals.margin > -_NEAR
    binds = is_near & (size > _TRACE * size.max(initial=0))
    row, step, dual = duals.row[binds], duals.step[binds], duals.limit[binds]
    is_lower = network.limits.signed[row] & (dual.real <= 0)
    # Of buses that closed switches join, the one with the tightest limit binds.
    limited = network.limited[network.limited.row.isin(row)]
    by_row = limited.groupby("row")
    table = limited.loc[np.where(is_lower, by_row.low.idxmax()[row], by_row.high.idxmin()[row])]
    table = table.reset_index(drop=True).assign(
        limit=np.where(is_lower, "min_", "max_").astype(object) + table.quantity.to_numpy(),
        limit_value=np.where(is_lower, table.low, table.high),
        time=time[step],
        shadow_price=hours * np.abs(dual) * network.limits.unit[row],
    )
    if (switch := table.element == "switch").any():
        ka = network.net.switch.in_ka[table["index"][switch]].to_numpy(float)
        table.loc[switch, "limit"] = "in_ka"
        table.loc[switch, "limit_value"] = ka
        table.loc[switch, "shadow_price"] *= 100 / ka
    table = table.sort_values([*_LIMIT, "time", "phase"], ignore_index=True)
    return table[[*_LIMIT, "time", "shadow_price"] + ["phase"] * (network.phases > 1)]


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
