"""How much of each constraint's room each variable uses, as a sparse plus a low-rank matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Floats, Ints, kernel


@kernel
def _add_outer_products(
    starts: Ints, index: Ints, data: Floats, weight: Floats, out: Floats
) -> None:
    """The lower triangle of `out += matrix.T @ diag(weight) @ matrix`, for a sorted CSR matrix."""
    for row in range(len(weight)):
        if weight[row]:
            for i in range(starts[row], starts[row + 1]):
                for j in range(starts[row], i + 1):
                    out[index[i], index[j]] += weight[row] * data[i] * data[j]


@dataclass(frozen=True)
class Usage:
    """The matrix `near + far @ groups`, of which no entry is negative.

    Seen from afar, the customers of one area act alike. So `far` has one entry for each group of
    variables, which `groups` adds up, and `near` has those that must be told apart.
    """

    near: sparse.csr_array
    far: Floats
    groups: sparse.csr_array

    def __len__(self) -> int:
        return len(self.far)

    def __getitem__(self, rows: Ints | slice) -> "Usage":
        return Usage(self.near[rows], self.far[rows], self.groups)

    def __matmul__(self, x: Floats) -> Floats:
        return self.near @ x + self.far @ (self.groups @ x)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        """`near` above `groups`, by variable."""
        return sparse.vstack([self.near, self.groups], "csr").T.tocsr()

    def prices(self, dual: Floats) -> Floats:
        """The product with the transpose."""
        return self._transposed @ np.append(dual, dual @ self.far)

    def gram(self, weight: Floats) -> Floats:
        """`usage @ diag(weight) @ usage.T`, in its lower triangle."""
        both, count = self._transposed, len(self)
        products = np.zeros((both.shape[1],) * 2)
        _add_outer_products(both.indptr, both.indices, both.data, weight, products)
        of_groups = products[count:, count:]
        of_groups[np.diag_indices_from(of_groups)] /= 2
        mixed = self.far @ (products[count:, :count] + sparse.csr_array(of_groups) @ self.far.T)
        return products[:count, :count] + mixed + mixed.T

    def dense(self) -> Floats:
        return self.near.toarray() + self.far @ self.groups

    def largest(self) -> Floats:
        """Each row's largest entry."""
        return np.maximum(self.near.max(axis=1).toarray().ravel(), self.far.max(axis=1))
