"""`Projection` for islands with no tree form: one sparse factorisation of its KKT system."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by
from hadmm_pp.model.linear import Equations, by_step

_PROBES = 16


def _block_diagonal(inverse_rho: Floats) -> sparse.csr_array:
    """The nodes' inverse rho as one matrix on the flattened input."""
    nodes, _, phases, _, steps = inverse_rho.shape
    blocks, first = inverse_rho.reshape(-1, phases, phases, steps), phases * np.arange(2 * nodes)
    entries = [(first + i, first + j, blocks[:, i, j]) for i, j in np.ndindex(phases, phases)]
    return by_step(list(entries), (2 * phases * nodes,) * 2, steps)


class MeshProjection:
    """With the Jacobian `J`, inputs `B`, the working set's outputs `C` and multipliers `m` of `J`:

        C' row_rho C state - J' m        = C' row_rho target
        J state + B inverse_rho B' m     = B (power - inverse_rho * system price)

    Steps with no limit in the working set need no solve. The system price is a correction of rank
    one for each island and step, from a second right-hand side that is solved once.
    """

    def __init__(self, mesh: Equations, island: Ints) -> None:
        self.mesh = mesh
        self._islands, self._island = np.unique(island, return_inverse=True)
        self._used = np.zeros(0, np.int64)  # the states at steps with a row in the working set

    def row_scales(self, inverse_rho: Floats, rows: Ints, step: Ints) -> Floats:
        """Hutchinson's (1989) estimate from seeded random signs; a scale need not be exact."""
        mesh, steps = self.mesh, inverse_rho.shape[-1]
        used = np.flatnonzero(np.isin(np.arange(mesh.matrix.shape[0]) % steps, step))
        if len(used) != len(self._used):
            self._used, self._inject = used, mesh.inject[used]
            self._jacobian = mesh.matrix[:, used][used]
            self._jacobian_factors = splu(self._jacobian)
        self._output = mesh.output[rows * steps + step][:, used]
        self._row_system = (self._island[mesh.row_node[rows]], step)
        if not len(rows):
            return np.zeros(0)
        variance = np.einsum("nkppt->nkpt", inverse_rho).ravel()
        inputs = np.flatnonzero(np.isin(np.arange(len(variance)) % steps, step))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(inputs), _PROBES))
        probes = np.sqrt(np.maximum(variance[inputs, None], 0)) * signs
        state = self._jacobian_factors.solve(self._inject[:, inputs] @ probes)
        return (np.abs(self._output @ state) ** 2).mean(axis=1)

    def factor(self, inverse_rho: Floats, row_rho: Floats, system_curvature: float) -> None:
        self._row_rho, self._curvature = row_rho, system_curvature
        if len(row_rho):
            stiff = (self._output.conj().T @ sparse.diags_array(row_rho) @ self._output).real
            soft = self._inject @ _block_diagonal(inverse_rho) @ self._inject.T
            # Prices and voltages differ by many orders of magnitude; this brings them together.
            self._unit = 1 / inverse_rho.max(initial=1e-12)
            blocks = [[stiff / self._unit, -self._jacobian.T], [self._jacobian, soft * self._unit]]
            self._factors = splu(sparse.block_array(blocks, format="csc"))
        self._by_system = inverse_rho[:, 0].sum(axis=1)
        moved = np.concatenate([-self._by_system, 0 * self._by_system], axis=1)
        self._per_system_price = self._solve(moved, np.zeros(len(row_rho), complex))

    def _solve(self, power: Floats, target: Complexes) -> tuple[Floats, Complexes, Floats]:
        """The grid's prices, the quantities' changes and each island's metered power."""
        price, change = np.zeros(power.shape), np.zeros_like(target)
        if len(target):
            pull = ((self._row_rho * target).conj() @ self._output).real / self._unit
            known = np.concatenate([pull, self._inject @ power.ravel()])
            state, multiplier = np.split(self._factors.solve(known), 2)
            price = self._unit * (multiplier @ self._inject).reshape(power.shape)
            change = self._output @ state
        active = slice(power.shape[1] // 2)
        metered = (power[:, active] - self._by_system * price[:, active]).sum(axis=1)
        return price, change, sum_by(self._island, metered, len(self._islands))

    def project(
        self, power: Floats, target: Complexes, imbalance: Floats, price: Floats, system: Floats
    ) -> Complexes:
        price[:], change, metered = self._solve(power, target)
        more_price, more_change, more_metered = self._per_system_price
        found = self._curvature * (imbalance[self._islands] + metered)
        found /= 1 - self._curvature * more_metered
        system[self._islands] = found
        price += more_price * found[self._island, None]
        price[:, : power.shape[1] // 2] += found[self._island, None]
        return change + more_change * found[self._row_system]
