"""The projection of `tree_projection`, for islands with no tree form: one sparse factorisation."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by
from hadmm_pp.model.linear import Equations

_PROBES = 16


class MeshProjection:
    """With the Jacobian `J`, inputs `B`, watched outputs `C` and the multipliers `m` of `J`:

        C' weight C state - J' m = C' weight target
        J state + B give B' m    = B (offer - give * system price)

    Steps with no watched limit need no solve. The system price is a correction of rank one for
    each island and step, from a second right-hand side that is solved once.
    """

    def __init__(self, mesh: Equations, island: Ints) -> None:
        self.mesh = mesh
        self._islands, self._island = np.unique(island, return_inverse=True)

    def _restrict(self, rows: Ints, step: Ints, steps: int) -> tuple[sparse.csc_array, ...]:
        """J, B and C at the steps that have a watched row."""
        self._used = np.flatnonzero(np.isin(np.arange(self.mesh.matrix.shape[0]) % steps, step))
        used, mesh = self._used, self.mesh
        output = mesh.output[rows * steps + step][:, used]
        return mesh.matrix[:, used][used], mesh.inject[used][:, used], output

    def row_give(self, give: Floats, rows: Ints, step: Ints) -> Floats:
        """As on a tree, but estimated from seeded random signs; a weight need not be exact."""
        if not len(rows):
            return np.zeros(0)
        jacobian, inject, output = self._restrict(rows, step, give.shape[2])
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(self._used), _PROBES))
        state = splu(jacobian).solve(inject @ (np.sqrt(give.ravel()[self._used, None]) * signs))
        return (np.abs(output @ state) ** 2).mean(axis=1)

    def factor(self, give: Floats, rows: Ints, step: Ints, weight: Floats) -> None:
        jacobian, self._inject, self._output = self._restrict(rows, step, give.shape[2])
        self._give, self._weight = give.copy(), weight
        if len(rows):
            stiff = (self._output.conj().T @ sparse.diags_array(weight) @ self._output).real
            soft = self._inject @ sparse.diags_array(give.ravel()[self._used]) @ self._inject.T
            # Prices and voltages differ by many orders of magnitude; this brings them together.
            self._unit = 1 / give.max(initial=1e-12)
            blocks = [[stiff / self._unit, -jacobian.T], [jacobian, soft * self._unit]]
            self._factors = splu(sparse.block_array(blocks, format="csc"))
        yielded = -give * np.array([1.0, 0.0])[:, None]
        self._per_system_price = self._solve(yielded, np.zeros(len(rows), complex))
        self._row_system = (self._island[self._row_nodes(rows, give.shape[2])], step)

    def _row_nodes(self, rows: Ints, steps: int) -> Ints:
        """A node that each watched row reads."""
        return self._used[self._output.indices[self._output.indptr[:-1]]] // (2 * steps)

    def _solve(self, offer: Floats, target: Complexes) -> tuple[Floats, Complexes, Floats]:
        """The grid's prices, the readings' changes and each island's metered power."""
        price, change = np.zeros(offer.shape), np.zeros_like(target)
        if len(target):
            pull = ((self._weight * target).conj() @ self._output).real / self._unit
            known = np.concatenate([pull, self._inject @ offer.ravel()[self._used]])
            state, multiplier = np.split(self._factors.solve(known), 2)
            price.ravel()[self._used] = self._unit * (multiplier @ self._inject)
            change = self._output @ state
        metered = offer[:, 0] - self._give[:, 0] * price[:, 0]
        return price, change, sum_by(self._island, metered, len(self._islands))

    def project(
        self,
        offer: Floats,
        target: Complexes,
        system: tuple[float, Floats],
        price: Floats,
        system_price: Floats,
    ) -> Complexes:
        price[:], change, metered = self._solve(offer, target)
        more_price, more_change, more_metered = self._per_system_price
        curvature, imbalance = 2 * system[0], system[1][self._islands]
        found = curvature * (imbalance + metered) / (1 - curvature * more_metered)
        system_price[self._islands] = found
        price += more_price * found[self._island, None]
        price[:, 0] += found[self._island]
        return change + more_change * found[self._row_system]
