"""The nodes of a circuit, the admittances between them, and the sources that feed them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hadmm_pp.circuit.topology import Topology
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints
from hadmm_pp.model.devices import Rows


@dataclass(frozen=True)
class Sources(Rows):
    """Voltages behind impedances, sorted by node: `V = voltage - impedance @ I`.

    The `impedance[source, conductor, conductor]` may be singular, and is zero for an ideal source.
    `voltage[source, conductor]` is the nominal one.
    """

    node: Ints
    voltage: Complexes
    impedance: Complexes


@dataclass(frozen=True)
class Subtrees(Rows):
    """The nodes below which other processes hold the circuit, as Norton equivalents.

    Each draws `admittance @ V`, and the `subtree_current` of an `Operation`.
    """

    node: Ints
    admittance: Complexes

    @classmethod
    def at(cls, node: Ints, conductors: int) -> "Subtrees":
        """With no admittance yet."""
        return cls(node, np.zeros((len(node), conductors, conductors), complex))


@dataclass(frozen=True)
class Wiring:
    """Nodes are numbered as in the `topology`, and admittances are in MVA per pu².

    Attributes:
        admittance: `[branch, end, end, conductor, conductor]`, which gives the currents into each
            branch from the voltages at its `topology.ends`.
        shunt: `[node, conductor, conductor]`, to earth.
        setpoint_pu: The voltage that a generator holds at each node by its reactive power, or NaN.
            Only a balanced circuit has any.
        slack_weight: Each node's share of a distributed slack, or zeros.
    """

    topology: Topology
    admittance: Complexes
    shunt: Complexes
    sources: Sources
    setpoint_pu: Floats
    slack_weight: Floats
    subtrees: Subtrees

    @property
    def nodes(self) -> int:
        return len(self.shunt)

    @property
    def conductors(self) -> int:
        return self.shunt.shape[1]

    @cached_property
    def slack(self) -> Bools:
        """Marks the nodes of the `sources`."""
        return np.bincount(self.sources.node, minlength=self.nodes) > 0

    @property
    def holds_voltage(self) -> Bools:
        """Marks the nodes that have a `setpoint_pu`."""
        return np.isfinite(self.setpoint_pu)

    def branch_blocks(self) -> tuple[Ints, Ints, Complexes]:
        """The branches' part of the admittance matrix: each block's row, column and entries."""
        ends, n = self.topology.ends, self.conductors
        return ends.repeat(2), np.tile(ends, 2).ravel(), self.admittance.reshape(-1, n, n)

    def blocks(self) -> tuple[Ints, Ints, Complexes]:
        """The same with the shunts and subtrees. Blocks at one place add up."""
        row, column, blocks = self.branch_blocks()
        node = np.append(np.arange(self.nodes), self.subtrees.node)
        blocks = np.concatenate([blocks, self.shunt, self.subtrees.admittance])
        return np.append(row, node), np.append(column, node), blocks

    @cached_property
    def ybus(self) -> sparse.csr_array:
        """The admittance matrix, by node and then by conductor."""
        return block_matrix(*self.blocks(), (self.nodes, self.nodes))


def conductors_of(node: Ints, conductors: int) -> Ints:
    """The rows that these nodes have in a `block_matrix`."""
    return (conductors * node[:, None] + np.arange(conductors)).ravel()


def block_matrix(
    row: Ints, column: Ints, blocks: Floats | Complexes, shape: tuple[int, int]
) -> sparse.csr_array:
    """The sum of square blocks at these rows and columns, which count blocks as `shape` does."""
    n = blocks.shape[1]
    block, i, j = np.nonzero(blocks)
    places = n * row[block] + i, n * column[block] + j
    return sparse.csr_array((blocks[block, i, j], places), (n * shape[0], n * shape[1]))
