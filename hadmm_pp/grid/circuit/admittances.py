"""What is read from pandapower's model of a net, as plain arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints

SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "switch"}  # the branch, by `et`


@dataclass(frozen=True)
class Circuit:
    """The supplied part of a net as pandapower solves it, with admittances in MVA per pu².

    Nodes are fused buses, and the extra ones inside transformers and behind open switches.
    `ends[branch]` are its two nodes, and `admittance[branch]` gives the currents into it from
    their voltages. `branch_table` and `branch_row` locate it in the net; a three-winding
    transformer has a branch for each `winding`. `zip_shares[node, P or Q]` are the shares of
    constant current and of constant impedance. `setpoint_pu` is the voltage that a source at a node
    holds, and `slack_weight` its share of a distributed slack, if there is one.
    """

    node_of_bus: pd.Series
    ybus: sparse.csr_array
    base_kv: Floats
    slack: Bools
    holds_voltage: Bools
    setpoint_pu: Floats
    slack_weight: Floats
    voltage: Complexes
    zip_shares: Floats
    ends: Ints
    admittance: Complexes
    branch_table: np.ndarray
    branch_row: Ints
    winding: Ints
    trafo_loading_on_power: bool
    needs_runpp: str


@dataclass(frozen=True)
class Sequences:
    """A circuit's admittances for each sequence: positive, then negative and zero by phase.

    `admittance[branch, sequence]` is as in `Circuit`. `source[node, sequence]` is the admittance to
    earth inside an external grid, which `ybus` leaves out; in the positive sequence it is ideal.
    """

    ybus: tuple[sparse.csr_array, ...]
    admittance: Complexes
    source: Complexes

    @classmethod
    def balanced(cls, circuit: Circuit) -> "Sequences":
        source = np.zeros((len(circuit.slack), 1), complex)
        return cls((circuit.ybus,), circuit.admittance[:, None], source)

    def reordered(self, order: Ints) -> "Sequences":
        ybus = tuple(matrix[order][:, order] for matrix in self.ybus)
        return Sequences(ybus, self.admittance, self.source[order])

    def earthed(self) -> list[sparse.csr_array]:
        """`ybus` with the sources' own admittances."""
        pairs = zip(self.ybus, self.source.T, strict=True)
        return [
            sparse.csr_array(ybus + sparse.diags_array(source)) if source.any() else ybus
            for ybus, source in pairs
        ]


Circuits = tuple[Circuit, Sequences]
