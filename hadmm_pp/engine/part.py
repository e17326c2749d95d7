"""What the AC loop needs of a grid and its devices."""

from typing import Protocol

from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Complexes, Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.solve.communicator import Communicator


class Part(Protocol):
    """What the AC loop works on: a whole `Case`, or some of its nodes with their devices.

    All parts of a case run the loop in step. So each decision in it must rest on totals from the
    `communicator`, never on one part's own figures.
    """

    @property
    def communicator(self) -> Communicator: ...
    def flows(self, dispatch: Dispatch) -> Flows: ...
    def with_voltages(self, dispatch: Dispatch, voltage: Complexes) -> Flows: ...
    def node_power(self, dispatch: Dispatch) -> Floats: ...
