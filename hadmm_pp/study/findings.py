"""What a scan keeps of its power flows, which arrive window by window."""

import numpy as np
import pandas as pd

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.values import GridValues, asymmetry
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.results.element_values import ElementCollector, PhaseLayout
from hadmm_pp.results.episodes import grid_runs
from hadmm_pp.results.state import extremes
from hadmm_pp.study.en50160 import Quality


class Findings:
    """It makes no notes and changes no net, so it may work beside the power flow.

    Attributes:
        runs: The episodes of each limit and window.
        steps: Each window's part of `Scan.steps`.
        worst_window: The one that violates a limit by most, or comes nearest to that.
    """

    worst_window: tuple[NetSeries, Flows]

    def __init__(self, network: Network, hours: float, steps: int) -> None:
        self._network, self._hours, self._layout = network, hours, PhaseLayout(network)
        self.quality, self.collector = Quality(network, hours, steps), ElementCollector(network)
        self.runs, self.steps, self._worst = list[pd.DataFrame](), list[pd.DataFrame](), -np.inf

    def add(
        self,
        series: NetSeries,
        flows: Flows,
        connection_runs: list[pd.DataFrame],
        at_connections: Floats,
    ) -> None:
        """Take the next window, with what `Replay.at_connections` says of it."""
        values = GridValues.of_rows(self._network, series.time, flows.values)
        self.runs += grid_runs(values, self._hours) + connection_runs
        tables = values.by_phase() or {"vm_pu": values.vm_pu}
        tables["loading_percent"] = values.loading_percent
        tables |= asymmetry(self._network, series.time, flows)
        steps = extremes(tables).assign(**worst_violations(flows, at_connections))
        self.steps.append(steps)
        order = steps.columns[::-1].insert(0, "excess").unique()  # the excesses decide first
        figures = steps[order].assign(violated=steps.excess > TOLERANCE)
        self.collector.add(self._layout.of(values), figures)
        self.quality.add(values, tables.get("unbalance_percent"))
        if not steps.excess.max() < self._worst:
            self._worst, self.worst_window = steps.excess.max(), (series, flows)


def worst_violations(flows: Flows, at_connections: Floats) -> dict[str, Floats]:
    """Each step's largest violations, without sources that hold their voltage on its limit."""
    quantity = flows.circuit.limits.quantity
    kinds = [flows.circuit.held_rows, quantity == "vm_pu", quantity == "loading_percent"]
    held, voltage, loading, other = flows.largest_violations(np.select(kinds, [0, 1, 2], 3), 4)
    voltage = np.maximum(voltage, np.where(held <= TOLERANCE, -1.0, held))
    return {
        "excess": np.max([voltage, loading, other, at_connections], axis=0),
        "voltage_excess": voltage,
        "loading_excess": np.maximum(loading, -1.0),
    }
