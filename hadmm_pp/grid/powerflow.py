"""A net over time as an operation of its circuit, and the check of its flows by the grid's tool."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.operation import Operation
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.series import ADMITTANCES, STEPPED, Cells, NetSeries
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Complexes, Floats, Ints, compact, stacked, sum_by
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect

_MOST_POSITIONS = 128  # of taps and shunts, whose factored circuits are kept
START = (
    "control_start"  # a net's table of one row of `controls`, if they begin elsewhere than it says
)


def diverges(series: NetSeries, step: int) -> PowerFlowError:
    return PowerFlowError(
        f"the AC power flow diverges at step {step} ({series.time[step]}): the grid cannot "
        "carry that step's power. Check its size and its unit (MW, not kW)"
    )


def cell_names(net: pp.pandapowerNet, rows: dict[tuple[str, str], Ints]) -> list[str]:
    """The columns of profiles and setpoints that stand for some rows of each table and column."""
    return [
        f"{table}.{index}.{column}"
        for (table, column), places in rows.items()
        for index in net[table].index[places]
    ]


class PowerFlow(ABC):
    """Solves a series on the circuit, and leaves to the `reference` what that cannot do.

    The grid's own controls stand still in all of this, except in `control`.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._circuits: dict[tuple[object, ...], Circuit] = {}

    @property
    @abstractmethod
    def reference(self) -> str:
        """The name of the power flow that has the last word: that of the grid's own tool."""

    @abstractmethod
    def varied(self, net: pp.pandapowerNet) -> "PowerFlow":
        """That of the same wiring with the devices, loads and limits of another net."""

    @property
    def controlled(self) -> dict[tuple[str, str], Ints]:
        """By table and column, the rows whose cells the grid's own controls set."""
        return {}

    @property
    def overridden(self) -> dict[tuple[str, str], Ints]:
        """Those of the `controlled` cells whose given values the controls take no notice of."""
        return self.controlled

    @property
    def has_controls(self) -> bool:
        return bool(self.controlled)

    def control(self, series: NetSeries, start: Cells | None = None) -> Cells:
        """The `controlled` columns of a series once the controls have acted, from step to step.

        They begin at `start`, which has one step of those columns, or else as the net has them.
        """
        return {}

    def controls(self, series: NetSeries, start: pd.DataFrame | None = None) -> pd.DataFrame | None:
        """The `controlled` cells in the format of setpoints, or None for a grid without controls.

        They begin at the last row of `start`, which is such a table of earlier steps.
        """
        if not self.has_controls:
            return None
        start, first = series.net.get(START) if start is None else start, None
        if start is not None:
            first = NetSeries(series.net, series.time[:1], {}).overlaid(start.iloc[-1:]).cells
        cells = self.control(series, first)
        rows = [cells[key][rows] for key, rows in self.controlled.items()]
        names = cell_names(series.net, self.controlled)
        return pd.DataFrame(stacked(rows, len(series.time)).T + 0.0, series.time, names)

    def operation(self, series: NetSeries) -> Operation:
        network, (circuits, position) = self.network, self.positions(series)
        held_mw, node = -compact(series.active_mw("gen")), network.node_of("gen")
        return Operation(
            circuits=circuits,
            position=position,
            port_mva=network.banks.set_mva(series),
            generation_mw=sum_by(node + 1, held_mw, network.nodes + 1)[1:],
            source_pu=self._source_pu(series),
            subtree_current=np.zeros((0, network.conductors, len(series.time)), complex),
            band=network.limits.band,
        )

    def solve(self, series: NetSeries) -> Flows:
        """Full AC power flow at every step."""
        return Flows.of(self.operation(series), partial(self.voltages_at, series))

    def values(self, series: NetSeries) -> GridValues:
        """The values of that power flow, by element."""
        return GridValues.of_rows(self.network, series.time, self.solve(series).values)

    def positions(self, series: NetSeries) -> tuple[tuple[Circuit, ...], Ints]:
        """A circuit for each position of the taps and shunts, and each step's."""
        if not (keys := [key for key in ADMITTANCES if key in series.cells]):
            return (self.network.circuit,), np.zeros(len(series.time), np.int64)
        columns = {
            k: self._positions(series, k) if k in STEPPED else series.values(*k) for k in keys
        }
        table = np.concatenate(list(columns.values()))
        distinct, first, position = np.unique(table, True, True, axis=1)
        circuits = []
        for step, values in zip(first, distinct.T, strict=True):
            if (name := (*keys, values.tobytes())) not in self._circuits:
                if len(self._circuits) == _MOST_POSITIONS:
                    del self._circuits[next(iter(self._circuits))]
                cells = {key: column[:, [step]] for key, column in columns.items()}
                with collect(quiet=True):  # the notes are those of this network
                    self._circuits[name] = self._circuit_at(cells)
            circuits.append(self._circuits[name])
        return tuple(circuits), position.ravel()

    def replay(
        self, series: NetSeries, progress: Callable[[float], None] | None = None
    ) -> tuple[Flows, GridValues]:
        """Every step by the `reference`: its flows, and the values in its own result tables."""
        network, steps = self.network, len(series.time)
        voltage = np.empty((network.nodes, network.conductors, steps), complex)
        data = np.empty((len(network.entries), steps))
        for step in range(steps):
            voltage[:, :, step] = self._voltages(series, step)
            data[:, step] = self._results(series, step)
            if progress:
                progress((step + 1) / steps)
        return Flows(self.operation(series), voltage), GridValues(network, series.time, data)

    def confirm(self, series: NetSeries, flows: Flows) -> None:
        """Raise unless the `reference`'s own results show the worst steps as `flows` does."""
        network = self.network
        unit = network.limits.unit[network.entries.row]
        for step in sorted(flows.worst_steps()):
            self._voltages(series, step, flows.voltage[..., step])
            values = network.by_entry(flows.at(np.array([step])).values)[:, 0]
            if not np.abs((self._results(series, step) - values) * unit).max() <= TOLERANCE / 10:
                raise PowerFlowError(
                    f"{self.reference} disagrees with the batch power flow at {series.time[step]}, "
                    "so no verdict can be trusted: check the grid's models and power-flow options"
                )
        self._release()

    def voltages_at(self, series: NetSeries, steps: Ints) -> Complexes:
        """The voltages `[node, conductor, step]` that the `reference` finds at some steps."""
        return np.stack([self._voltages(series, step) for step in steps.tolist()], axis=-1)

    def _positions(self, series: NetSeries, key: tuple[str, str]) -> Floats:
        """One of the `STEPPED` columns, as the grid takes it."""
        return series.positions(*key)

    @abstractmethod
    def _circuit_at(self, positions: Cells) -> Circuit:
        """The circuit with one step's values of some `ADMITTANCES`, such as the taps' positions."""

    @abstractmethod
    def _source_pu(self, series: NetSeries) -> Complexes:
        """As in `Operation`."""

    @abstractmethod
    def _voltages(self, series: NetSeries, step: int, start: Complexes | None = None) -> Complexes:
        """Solve one step by the `reference`, which may `start` from these voltages."""

    @abstractmethod
    def _results(self, series: NetSeries, step: int) -> Floats:
        """Each of the network's entries, as the `reference` has just found them for this step."""

    @abstractmethod
    def _release(self) -> None:
        """Free the `reference`'s solved copy of the grid, which is large."""
