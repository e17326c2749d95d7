"""The projection in the meshed cores: one sparse factorisation of their KKT system."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, sum_by
from hadmm_pp.model.linear import Mesh, by_step

_PROBES = 16


class MeshProjection:
    """The part of `Projection` that joins the subtrees below a mesh's nodes.

    Each node comes with its flows `f = f0 + H u`, as in `tree_factors`. With the Jacobian `J` and
    its multipliers `m`, the working set's outputs `C`, and `u = P (state, m)` but for the system
    price:

        [C' row_rho C + curvature, -J'; -J, 0] (state, m) + P' f = (C' row_rho target, 0)

    Only the constrained steps need a solve. Each island's metered power is affine in its system
    price, so a first solve without that price gives it.
    """

    def __init__(self, mesh: Mesh, island: Ints, curvature: sparse.csr_array | None) -> None:
        self._mesh, self._loss_curvature, self._constrained = mesh, curvature, np.zeros(0, bool)
        self._islands, self._island = np.unique(island[mesh.nodes], return_inverse=True)

    def _restrict(self, constrained: Bools) -> None:
        """Keep the equations of these steps."""

        def restricted(matrix: sparse.sparray) -> sparse.csr_array:
            rows, columns = (np.resize(constrained, size) for size in matrix.shape)
            return sparse.csr_array(matrix)[rows][:, columns]

        mesh, self._constrained, steps = self._mesh, constrained, int(constrained.sum())
        self._used = np.resize(constrained, mesh.matrix.shape[0])
        if not steps:
            return
        self._jacobian, self._inject = restricted(mesh.matrix), restricted(mesh.inject)
        self._voltage, self._jacobian_factors = (
            restricted(mesh.voltage),
            splu(self._jacobian.tocsc()),
        )
        both = sparse.block_diag([self._voltage, self._inject.T], "csr")
        parts = np.split(np.arange(both.shape[0]), [self._voltage.shape[0]])
        by_node = np.hstack([part.reshape(len(mesh.nodes), -1) for part in parts])
        self._to_potential = both[by_node.ravel()]
        self._from_flow = sparse.csr_array(self._to_potential.T)

    def row_scales(
        self, variance: Floats, constrained: Bools, rows: Ints, step: Ints
    ) -> tuple[Floats, Floats]:
        """The variance of these rows, and the covariance of each node's `v`, from that of its `s`.

        They are Hutchinson's (1989) estimates from seeded random signs; a scale need not be exact.
        """
        if not np.array_equal(constrained, self._constrained):
            self._restrict(constrained)
        count, _, steps = variance.shape
        self._output = self._mesh.output[rows * steps + step][:, self._used]
        voltages = self._mesh.voltage.shape[0] // (count * steps)
        covariance = np.zeros((count, voltages, voltages, steps))
        if not constrained.any():
            return np.zeros(0), covariance
        deviation = np.sqrt(np.maximum(variance[..., constrained], 0)).reshape(-1, 1)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(deviation), _PROBES))
        state = self._jacobian_factors.solve(self._inject @ (deviation * signs))
        v = (self._voltage @ state).reshape(count, voltages, -1, _PROBES)
        covariance[..., constrained] = np.einsum("nitp,njtp->nijt", v, v) / _PROBES
        return (np.abs(self._output @ state) ** 2).mean(axis=1), covariance

    def factor(self, schur: Floats, row_rho: Floats, system_curvature: float) -> None:
        """`schur` is `H[node, row, column, step]`."""
        self._row_rho, self._curvature = row_rho, system_curvature
        self._by_system, self._metered_by_system = schur[:, :-1, -1], schur[:, -1, -1]
        if self._constrained.any():
            stiff = (self._output.conj().T @ sparse.diags_array(row_rho) @ self._output).real
            if self._loss_curvature is not None:
                stiff = stiff + self._loss_curvature
            blocks, size = schur[..., self._constrained], len(schur[0]) - 1
            first = size * np.arange(len(schur))
            entries = [(first + i, first + j, blocks[:, i, j]) for i, j in np.ndindex(size, size)]
            subtrees = by_step(list(entries), (size * len(schur),) * 2, blocks.shape[-1])
            system = sparse.block_array([[stiff, -self._jacobian.T], [-self._jacobian, None]])
            system = system + self._from_flow @ subtrees @ self._to_potential
            # Prices and voltages differ by many orders of magnitude; this brings them together.
            unit = np.sqrt(abs(self._metered_by_system).max(initial=1e-12))
            self._scale = np.repeat([unit, 1 / unit], stiff.shape[0])
            scale = sparse.diags_array(self._scale)
            self._factors = splu(sparse.csc_array(scale @ system @ scale))
        per_price = self._solve(self._by_system, np.zeros(len(row_rho), complex))[1]
        self._slope = self._by_island(self._metered_by_system, per_price)

    def _solve(self, flow: Floats, target: Complexes) -> tuple[Floats, Floats]:
        """The state and the nodes' potentials, at a system price of zero."""
        potential = np.zeros(flow.shape)
        if not self._constrained.any():
            return np.zeros(0), potential
        known = -(self._from_flow @ flow[..., self._constrained].ravel())
        known[: len(known) // 2] += ((self._row_rho * target).conj() @ self._output).real
        solved = self._scale * self._factors.solve(self._scale * known)
        potential[..., self._constrained] = (self._to_potential @ solved).reshape(
            *flow.shape[:2], -1
        )
        return solved[: len(solved) // 2], potential

    def _by_island(self, metered: Floats, potential: Floats) -> Floats:
        moved = np.einsum("nit,nit->nt", self._by_system, potential)
        return sum_by(self._island, metered + moved, len(self._islands))

    def project(
        self, flow: Floats, target: Complexes, imbalance: Floats, system: Floats
    ) -> tuple[Floats, Complexes]:
        """The nodes' potentials and the rows' changes, from the nodes' `f0`. Fills in `system`."""
        metered = self._by_island(flow[:, -1], self._solve(flow[:, :-1], target)[1])
        marginal = self._curvature * (imbalance[self._islands] + metered)
        system[self._islands] = marginal / (1 - self._curvature * self._slope)
        price = system[self._islands][self._island, None]
        state, potential = self._solve(flow[:, :-1] + self._by_system * price, target)
        return np.concatenate([potential, price], axis=1), self._output @ state
