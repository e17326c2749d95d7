"""AC power flow for many steps at once, by a fixed-point iteration on one sparse LU.

With `Z` the inverse of the admittance matrix without its slack nodes, it repeats

    V = V_unloaded - Z @ conj(S(|V|) / V)

and corrects the reactive power of nodes that hold their voltage through `imag(Z)`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads, kernel

_BLOCK = 16  # steps that iterate together; fixed, so that threads do not change the result
_TOLERANCE_PU = 1e-11
_MOST_ITERATIONS = 200

_Triangle = tuple[Ints, Ints, Complexes]


@kernel
def _eliminate(triangle: _Triangle, row: int, values: Complexes) -> None:
    starts, columns, entries = triangle
    for k in range(starts[row], starts[row + 1]):
        entry, known = entries[k], columns[k]
        for t in range(values.shape[1]):
            values[row, t] -= entry * values[known, t]


@kernel
def _iterate(
    first: int,
    last: int,
    factors: tuple[_Triangle, _Triangle, Complexes, Ints, Ints],
    holders: tuple[Ints, Floats, Floats],
    shares: Floats,
    load: Complexes,
    generation: Floats,
    voltage: Complexes,
    converged: Bools,
) -> None:
    lower, upper, pivots, row_of, column_of = factors
    held, held_pu, mvar_per_pu = holders
    nodes, steps = load.shape
    for block in range(first, last):
        start, stop = block * _BLOCK, min((block + 1) * _BLOCK, steps)
        unloaded, wanted = voltage[:, start:stop].copy(), load[:, start:stop].copy()
        now, drop, change = unloaded.copy(), np.empty_like(unloaded), np.empty(stop - start)
        supplied = np.zeros_like(unloaded)
        for i in range(nodes):
            for t in range(stop - start):
                supplied[i, t] = generation[i, start + t]
        for _ in range(_MOST_ITERATIONS):
            for i in range(nodes):
                depends = shares[i, 0, 0] or shares[i, 0, 1] or shares[i, 1, 0] or shares[i, 1, 1]
                for t in range(stop - start):
                    v, power = now[i, t], wanted[i, t]
                    square = v.real**2 + v.imag**2
                    if depends:
                        linear = np.sqrt(square) - 1
                        p = 1 + shares[i, 0, 0] * linear + shares[i, 0, 1] * (square - 1)
                        q = 1 + shares[i, 1, 0] * linear + shares[i, 1, 1] * (square - 1)
                        power = complex(power.real * p, power.imag * q)
                    drop[row_of[i], t] = (power - supplied[i, t]).conjugate() * v * (1 / square)
            for i in range(nodes):
                _eliminate(lower, i, drop)
            for i in range(nodes - 1, -1, -1):
                _eliminate(upper, i, drop)
                for t in range(stop - start):
                    drop[i, t] *= pivots[i]
            change[:] = 0.0
            for i in range(nodes):
                for t in range(stop - start):
                    v = unloaded[i, t] - drop[column_of[i], t]
                    change[t] += (v - now[i, t]).real ** 2 + (v - now[i, t]).imag ** 2
                    now[i, t] = v
            for j in range(len(held)):
                for t in range(stop - start):
                    lack = held_pu[j] - abs(now[held[j], t])
                    change[t] += lack**2
                    for k in range(len(held)):
                        supplied[held[k], t] += 1j * mvar_per_pu[k, j] * lack
            all_converged = True
            for t in range(stop - start):
                converged[start + t] = change[t] <= nodes * _TOLERANCE_PU**2
                all_converged &= converged[start + t]
            if all_converged:
                break
        for i in range(nodes):
            for t in range(stop - start):
                voltage[i, start + t] = now[i, t]


def _triangle(matrix: sparse.sparray) -> _Triangle:
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


class FixedPoint:
    """The factored grid. `reference` is any solution; it gives the voltages that nodes hold."""

    def __init__(
        self,
        ybus: sparse.csr_array,
        slack: Bools,
        holds: Bools,
        reference: Complexes,
        shares: Floats,
    ) -> None:
        self._slack, self._free = slack, ~slack
        self._shares = np.ascontiguousarray(shares[self._free])
        if not self._free.any():
            return
        rows = ybus[self._free]
        lu = splu(rows[:, self._free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        self._factors = (
            _triangle(sparse.tril(lu.L, -1)),
            _triangle(sparse.triu(lu.U, 1)),
            1 / lu.U.diagonal(),
            lu.perm_r.astype(np.int64),
            lu.perm_c.astype(np.int64),
        )
        self._from_slack = -lu.solve(rows[:, slack].toarray())
        held = np.flatnonzero(holds[self._free])
        voltage = reference[self._free][held]
        turn = voltage / np.abs(voltage)
        currents = np.zeros((lu.shape[0], len(held)), complex)
        currents[held, np.arange(len(held))] = turn
        reactance = (lu.solve(currents)[held] / turn[:, None]).imag
        self._holders = (held, np.abs(voltage), np.ascontiguousarray(np.linalg.pinv(reactance)))

    def solve(
        self, slack_voltage: Complexes, load_mva: Complexes, generation_mw: Floats
    ) -> tuple[Complexes, Bools]:
        """Voltages `[node, step]`, and whether each step converged."""
        steps = load_mva.shape[1]
        voltage, converged = np.empty(load_mva.shape, complex), np.ones(steps, bool)
        voltage[self._slack] = slack_voltage
        if self._free.any():
            free = np.ascontiguousarray(self._from_slack @ slack_voltage)
            powers = (np.ascontiguousarray(a[self._free]) for a in (load_mva, generation_mw))
            data = (self._factors, self._holders, self._shares, *powers, free, converged)
            in_threads(_iterate, -(-steps // _BLOCK), 100 * _BLOCK * len(free), *data)
            voltage[self._free] = free
        return voltage, converged
