"""AC power flow for many steps at once, by the implicit Z-bus fixed-point iteration.

`Z` is the inverse of the admittance matrix without the voltages that slack nodes fix. By phase it
has a block for each sequence. `T` gives the voltage across each load. On one sparse LU it repeats

    V = V_unloaded - Z @ T' @ conj(S(|T V|) / (T V))

and corrects the reactive power of nodes that hold their voltage through `imag(Z)`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads, kernel

_BLOCK = 16  # steps that iterate together; fixed, so that threads do not change the result
_TOLERANCE_PU = 1e-11
_MOST_ITERATIONS = 200

_Rows = tuple[Ints, Ints, Complexes]  # a sparse matrix in CSR form


@kernel
def _subtract_row(matrix: _Rows, row: int, values: Complexes, out: Complexes) -> None:
    """`out -= matrix[row] @ values`."""
    starts, columns, entries = matrix
    for k in range(starts[row], starts[row + 1]):
        entry, known = entries[k], values[columns[k]]
        for t in range(len(out)):
            out[t] -= entry * known[t]


@kernel
def _load_currents(
    across: _Rows, shares: Floats, load: Complexes, held: Complexes, now: Complexes, out: Complexes
) -> None:
    """Each load's current, negated. `held` is the power of generators, which does not vary."""
    for i in range(len(load)):
        current = out[i]
        current[:] = 0.0
        _subtract_row(across, i, now, current)
        depends = shares[i, 0, 0] or shares[i, 0, 1] or shares[i, 1, 0] or shares[i, 1, 1]
        for t in range(len(current)):
            v, power = current[t], load[i, t]
            square = v.real**2 + v.imag**2
            if depends:
                linear = np.sqrt(square) - 1
                p = 1 + shares[i, 0, 0] * linear + shares[i, 0, 1] * (square - 1)
                q = 1 + shares[i, 1, 0] * linear + shares[i, 1, 1] * (square - 1)
                power = complex(power.real * p, power.imag * q)
            current[t] = (power - held[i, t]).conjugate() * v * (1 / square)


@kernel
def _iterate(
    first: int,
    last: int,
    factors: tuple[_Rows, _Rows, Complexes, Ints, Ints],
    loads: tuple[_Rows, _Rows, Floats],
    holders: tuple[Ints, Floats, Floats],
    load: Complexes,
    generation: Floats,
    voltage: Complexes,
    converged: Bools,
) -> None:
    lower, upper, pivots, free, column_of = factors
    (across, drawn_at, shares), (held, held_pu, mvar_per_pu) = loads, holders
    for block in range(first, last):
        start, stop = block * _BLOCK, min((block + 1) * _BLOCK, load.shape[1])
        unloaded, wanted = voltage[:, start:stop].copy(), load[:, start:stop].copy()
        now, change = unloaded.copy(), np.empty(stop - start)
        supplied, current = np.zeros_like(wanted), np.empty_like(wanted)
        drop = np.empty((len(free), stop - start), np.complex128)
        for i in range(len(generation)):
            for t in range(stop - start):
                supplied[i, t] = generation[i, start + t]
        for _ in range(_MOST_ITERATIONS):
            _load_currents(across, shares, wanted, supplied, now, current)
            for i in range(len(free)):
                drop[i] = 0.0
                _subtract_row(drawn_at, i, current, drop[i])
                _subtract_row(lower, i, drop, drop[i])
            for i in range(len(free) - 1, -1, -1):
                _subtract_row(upper, i, drop, drop[i])
                for t in range(stop - start):
                    drop[i, t] *= pivots[i]
            change[:] = 0.0
            for i in range(len(free)):
                old, base, fall = now[free[i]], unloaded[free[i]], drop[column_of[i]]
                for t in range(stop - start):
                    v = base[t] - fall[t]
                    change[t] += (v - old[t]).real ** 2 + (v - old[t]).imag ** 2
                    old[t] = v
            for j in range(len(held)):
                for t in range(stop - start):
                    lack = held_pu[j] - abs(now[held[j], t])
                    change[t] += lack**2
                    for k in range(len(held)):
                        supplied[held[k], t] += 1j * mvar_per_pu[k, j] * lack
            all_converged = True
            for t in range(stop - start):
                converged[start + t] = change[t] <= len(free) * _TOLERANCE_PU**2
                all_converged &= converged[start + t]
            if all_converged:
                break
        for i in range(len(now)):
            for t in range(stop - start):
                voltage[i, start + t] = now[i, t]


def _rows(matrix: sparse.sparray) -> _Rows:
    rows = sparse.csr_array(matrix, dtype=complex)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


class FixedPoint:
    """The factored grid.

    Args:
        fixed: Marks the voltages that are given.
        held: The voltages whose magnitude a source holds. Each has the load of the same number.
        reference: Any solution; it gives the magnitudes that they hold.
        across: The matrix `T`, with a row for each load.
        shares: `[load, P or Q]`, the shares of constant current and of constant impedance.
    """

    def __init__(
        self,
        ybus: sparse.csr_array,
        fixed: Bools,
        held: Ints,
        reference: Complexes,
        across: sparse.csr_array,
        shares: Floats,
    ) -> None:
        self._fixed, self._free = fixed, np.flatnonzero(~fixed)
        if not len(self._free):
            return
        rows = ybus[self._free]
        lu = splu(rows[:, self._free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        self._factors = (
            _rows(sparse.tril(lu.L, -1)),
            _rows(sparse.triu(lu.U, 1)),
            1 / lu.U.diagonal(),
            self._free,
            lu.perm_c.astype(np.int64),
        )
        drawn_at = sparse.csr_array(across.conj().T)[self._free[np.argsort(lu.perm_r)]]
        self._loads = (_rows(across), _rows(drawn_at), np.ascontiguousarray(shares))
        self._from_fixed = -lu.solve(rows[:, fixed].toarray())
        place, turn = np.searchsorted(self._free, held), reference[held] / np.abs(reference[held])
        currents = np.zeros((lu.shape[0], len(held)), complex)
        currents[place, np.arange(len(held))] = turn
        reactance = (lu.solve(currents)[place] / turn[:, None]).imag
        mvar_per_pu = np.ascontiguousarray(np.linalg.pinv(reactance))
        self._holders = (held, np.abs(reference[held]), mvar_per_pu)

    def solve(
        self, fixed_voltage: Complexes, load_mva: Complexes, generation_mw: Floats
    ) -> tuple[Complexes, Bools]:
        """All voltages by step, and whether each step converged.

        `generation_mw` stands beside the first loads.
        """
        steps = load_mva.shape[1]
        voltage, converged = np.empty((len(self._fixed), steps), complex), np.ones(steps, bool)
        voltage[self._fixed] = fixed_voltage
        if len(self._free):
            voltage[self._free] = self._from_fixed @ fixed_voltage
            powers = (np.ascontiguousarray(power) for power in (load_mva, generation_mw))
            data = (self._factors, self._loads, self._holders, *powers, voltage, converged)
            in_threads(_iterate, -(-steps // _BLOCK), 100 * _BLOCK * len(voltage), *data)
        return voltage, converged
