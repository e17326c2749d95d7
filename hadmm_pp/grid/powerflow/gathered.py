"""The flows of a whole network, put together from what its parts have found."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import PowerFlow
from hadmm_pp.grid.powerflow.flows import Flows
from hadmm_pp.grid.series import Series
from hadmm_pp.grid.values import Values
from hadmm_pp.model.allocator import return_memory
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True)
class Summary:
    """A few numbers for each step. `worst[voltage or other limit]` is the largest violation."""

    losses_mw: Floats
    worst: Floats
    source_mva: Complexes

    @property
    def worst_steps(self) -> Ints:
        return self.worst.argmax(axis=1)

    @classmethod
    def of(cls, flows: Flows) -> "Summary":
        parts = np.split(flows.violation, [flows.network.phases * flows.network.nodes])
        worst = np.array([part.max(axis=0, initial=-np.inf) for part in parts])
        return cls(flows.losses_mw(), worst, flows.source_mva())

    @classmethod
    def joined(cls, parts: list["Summary"]) -> "Summary":
        return cls(
            np.sum([part.losses_mw for part in parts], axis=0),
            np.max([part.worst for part in parts], axis=0),
            np.concatenate([part.source_mva for part in parts]),  # all are in the trunk
        )


class GatheredFlows(Flows):
    """It holds what a result's tables need. Anything else is computed when it is first asked for.

    Args:
        series: Gives the net over time.
        known: Some steps, in order, and their voltages. Those of the others too are found again.
    """

    def __init__(
        self,
        powerflow: PowerFlow,
        series: Callable[[], Series],
        known: tuple[Ints, Complexes],
        by_element: Values,
        summary: Summary,
    ) -> None:
        self._powerflow, self._series, (self._steps, self._voltage) = powerflow, series, known
        self._by_element, self._summary = by_element, summary
        self._complete = len(self._steps) == len(by_element.time)

    @cached_property
    def _whole(self) -> Flows:
        if self._complete:
            return self._powerflow.with_voltages(self._series(), self._voltage)
        return self._powerflow.solve(self._series())

    def at(self, steps: Ints) -> Flows:
        flows = self._powerflow.with_voltages(self._series().window(steps), self.voltage_at(steps))
        return_memory()  # the result's tables come next, and decide this process's peak
        return flows

    def voltage_at(self, steps: Ints) -> Complexes:
        if np.array_equal(steps, self._steps):
            return self._voltage
        if np.isin(steps, self._steps).all():
            return self._voltage.take(self._steps.searchsorted(steps), -1)
        return self._whole.voltage_at(steps)

    @property
    def network(self) -> Network:
        return self._powerflow.network

    @property
    def time(self) -> pd.DatetimeIndex:
        return self._by_element.time

    @property
    def voltage(self) -> Complexes:
        return self._voltage if self._complete else self._whole.voltage

    @property
    def by_element(self) -> Values:
        return self._by_element

    def losses_mw(self) -> Floats:
        return self._summary.losses_mw

    def source_mva(self) -> Complexes:
        return self._summary.source_mva

    def worst_steps(self) -> set[int]:
        return set(self._summary.worst_steps.tolist())

    @property
    def load_mva(self) -> Complexes:
        return self._whole.load_mva

    @property
    def delta_mva(self) -> Complexes | None:
        return self._whole.delta_mva

    @property
    def generation_mw(self) -> Floats:
        return self._whole.generation_mw

    @property
    def quantities(self) -> tuple[Complexes, Bools]:
        return self._whole.quantities

    def sent_mva(self, node: Ints) -> Complexes:
        return self._whole.sent_mva(node)

    def currents(self, sequence: int = 0) -> Complexes:
        return self._whole.currents(sequence)
