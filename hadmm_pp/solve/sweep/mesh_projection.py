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
        self._used = np.zeros(0, np.int64)  # the states at steps with a watched row

    def row_give(self, give: Floats, rows: Ints, step: Ints) -> Floats:
        """As on a tree, but estimated from seeded random signs; a weight need not be exact."""
        mesh, steps = self.mesh, give.shape[2]
        used = np.flatnonzero(np.isin(np.arange(mesh.matrix.shape[0]) % steps, step))
        if len(used) != len(self._used):
            self._used, self._inject = used, mesh.inject[used][:, used]
            self._jacobian = mesh.matrix[:, used][used]
            self._jacobian_factors = splu(self._jacobian)
        self._output = mesh.output[rows * steps + step][:, used]
        self._row_system = (self._island[mesh.row_node[rows]], step)
        if not len(rows):
            return np.zeros(0)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(used), _PROBES))
        state = self._jacobian_factors.solve(
            self._inject @ (np.sqrt(give.ravel()[used, None]) * signs)
        )
        return (np.abs(self._output @ state) ** 2).mean(axis=1)

    def factor(self, give: Floats, weight: Floats) -> None:
        self._give, self._weight = give.copy(), weight
        if len(weight):
            stiff = (self._output.conj().T @ sparse.diags_array(weight) @ self._output).real
            soft = self._inject @ sparse.diags_array(give.ravel()[self._used]) @ self._inject.T
            # Prices and voltages differ by many orders of magnitude; this brings them together.
            self._unit = 1 / give.max(initial=1e-12)
            blocks = [[stiff / self._unit, -self._jacobian.T], [self._jacobian, soft * self._unit]]
            self._factors = splu(sparse.block_array(blocks, format="csc"))
        yielded = -give * np.array([1.0, 0.0])[:, None]
        self._per_system_price = self._solve(yielded, np.zeros(len(weight), complex))

    def _solve(self, offer: Floats, target: Complexes) -> tuple[Floats, Complexes, Floats]:
        """The grid's prices, the quantities' changes and each island's metered power."""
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
