"""AC power flow for many steps at once, by the implicit Z-bus fixed-point iteration.

`Z` is the inverse of the admittance matrix without the voltages that slack nodes fix. By phase it
has a block for each sequence. `T` gives the voltage across each load. On one sparse LU it repeats

    V = V_unloaded - Z @ T' @ conj(S(|T V|) / (T V))

and corrects the reactive power of nodes that hold their voltage through `imag(Z)`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import to_phases
from hadmm_pp.grid.powerflow.flows import Powers
from hadmm_pp.model.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    allocating_kernel,
    in_threads,
    kernel,
)

BLOCK = 16  # steps that iterate together; fixed, so that threads do not change the result
TOLERANCE_PU = 1e-11
MOST_ITERATIONS = 200

SparseRows = tuple[Ints, Ints, Complexes]  # a sparse matrix in CSR form
# L and U without their diagonals, the inverse of U's, the free voltages, and the column of each.
Factors = tuple[SparseRows, SparseRows, Complexes, Ints, Ints]
# `T`, the currents that each row of L takes, and the shares of constant current and impedance.
Loads = tuple[SparseRows, SparseRows, Floats]
# The voltages whose magnitude a source holds, those magnitudes, and the inverse of `imag(Z)` there.
Holders = tuple[Ints, Floats, Floats]


@kernel
def subtract_row(matrix: SparseRows, row: int, values: Complexes, out: Complexes) -> None:
    """`out -= matrix[row] @ values`."""
    starts, columns, entries = matrix
    for k in range(starts[row], starts[row + 1]):
        entry, known = entries[k], values[columns[k]]
        for t in range(len(out)):
            out[t] -= entry * known[t]


@kernel
def _load_currents(
    across: SparseRows,
    shares: Floats,
    load: Complexes,
    held: Complexes,
    now: Complexes,
    out: Complexes,
) -> None:
    """Each load's current, negated. `held` is the power of generators, which does not vary."""
    for i in range(len(load)):
        current = out[i]
        current[:] = 0.0
        subtract_row(across, i, now, current)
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
def voltage_drops(
    factors: Factors,
    loads: Loads,
    load: Complexes,
    supplied: Complexes,
    now: Complexes,
    current: Complexes,
    drop: Complexes,
) -> None:
    """`drop = Z @ T' @ current`. Rows of `current` beyond the loads' are given, and negated."""
    (lower, upper, pivots, _, _), (across, drawn_at, shares) = factors, loads
    _load_currents(across, shares, load, supplied, now, current)
    for i in range(len(drop)):
        drop[i] = 0.0
        subtract_row(drawn_at, i, current, drop[i])
        subtract_row(lower, i, drop, drop[i])
    for i in range(len(drop) - 1, -1, -1):
        subtract_row(upper, i, drop, drop[i])
        for t in range(drop.shape[1]):
            drop[i, t] *= pivots[i]


@kernel
def update_voltages(
    factors: Factors,
    holders: Holders,
    unloaded: Complexes,
    drop: Complexes,
    now: Complexes,
    supplied: Complexes,
    change: Floats,
) -> None:
    """`now = unloaded - drop`, and the holders' Q. `change` gets each step's squared change."""
    (_, _, _, free, column_of), (held, held_pu, mvar_per_pu) = factors, holders
    change[:] = 0.0
    for i in range(len(free)):
        old, base, fall = now[free[i]], unloaded[free[i]], drop[column_of[i]]
        for t in range(len(change)):
            v = base[t] - fall[t]
            change[t] += (v - old[t]).real ** 2 + (v - old[t]).imag ** 2
            old[t] = v
    for j in range(len(held)):
        for t in range(len(change)):
            lack = held_pu[j] - abs(now[held[j], t])
            change[t] += lack**2
            for k in range(len(held)):
                supplied[held[k], t] += 1j * mvar_per_pu[k, j] * lack


@allocating_kernel
def _iterate(
    first: int,
    last: int,
    factors: Factors,
    loads: Loads,
    holders: Holders,
    load: Complexes,
    generation: Floats,
    voltage: Complexes,
    converged: Bools,
) -> None:
    for block in range(first, last):
        start, stop = block * BLOCK, min((block + 1) * BLOCK, load.shape[1])
        unloaded, wanted = voltage[:, start:stop].copy(), load[:, start:stop].copy()
        now, change = unloaded.copy(), np.empty(stop - start)
        supplied, current = np.zeros_like(wanted), np.empty_like(wanted)
        drop = np.empty((len(factors[2]), stop - start), np.complex128)
        for i in range(len(generation)):
            for t in range(stop - start):
                supplied[i, t] = generation[i, start + t]
        for _ in range(MOST_ITERATIONS):
            voltage_drops(factors, loads, wanted, supplied, now, current, drop)
            update_voltages(factors, holders, unloaded, drop, now, supplied, change)
            all_converged = True
            for t in range(stop - start):
                converged[start + t] = change[t] <= len(drop) * TOLERANCE_PU**2
                all_converged &= converged[start + t]
            if all_converged:
                break
        for i in range(len(now)):
            for t in range(stop - start):
                voltage[i, start + t] = now[i, t]


def sparse_rows(matrix: sparse.sparray) -> SparseRows:
    rows = sparse.csr_array(matrix, dtype=complex)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


def _unloaded(ybus: sparse.csr_array, fixed: Bools, lu: SuperLU) -> sparse.csr_array:
    """The matrix that gives the free voltages from the fixed ones, where no load draws.

    Parts of the grid that only fixed voltages join are independent, so they share their solves.
    """
    free = np.flatnonzero(~fixed)
    rows = ybus[free]
    count, part = csgraph.connected_components(rows[:, free] != 0, directed=False)
    feeds = sparse.coo_array(rows @ sparse.diags_array(1.0 * fixed))
    pairs, pair = np.unique(part[feeds.row] * np.int64(len(fixed)) + feeds.col, return_inverse=True)
    pair_part, source = np.divmod(pairs, len(fixed))
    column = np.arange(len(pairs)) - np.searchsorted(pair_part, pair_part)
    sources = np.full((count, column.max(initial=0) + 1), -1)
    sources[pair_part, column] = source
    currents = np.zeros((len(free), sources.shape[1]), complex)
    currents[feeds.row, column[pair]] = -feeds.data
    row, used = np.nonzero(sources[part] >= 0)
    entries = lu.solve(currents)[row, used], (free[row], sources[part[row], used])
    return sparse.csr_array(entries, ybus.shape)


class FixedPoint:
    """A network's factors. Its voltages go by sequence and then by node.

    Args:
        with_delta: Whether loads between phases follow those in wye.
        given: Voltages that are fixed, besides those of the slack nodes.
        below: Voltages at which further currents are drawn, and further admittances to earth there.
    """

    def __init__(
        self,
        network: Network,
        with_delta: bool,
        given: Ints | None = None,
        below: tuple[Ints, Complexes] | None = None,
    ) -> None:
        n = self._phases = network.phases
        self.fixed = np.pad(network.slack, (0, (n - 1) * network.nodes))
        if given is not None:
            self.fixed[given] = True
        at, admittance = below or (np.zeros(0, np.int64), np.zeros(0))
        ybus = sparse.csr_array(sparse.block_diag(network.sequences.earthed()))
        self.ybus = ybus + sparse.csr_array((admittance, (at, at)), ybus.shape)
        free = self.free = np.flatnonzero(~self.fixed)
        lu = splu(self.ybus[free][:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        triangles = sparse_rows(sparse.tril(lu.L, -1)), sparse_rows(sparse.triu(lu.U, 1))
        self.factors: Factors = (*triangles, 1 / lu.U.diagonal(), free, lu.perm_c.astype(np.int64))
        self.from_fixed = _unloaded(self.ybus, self.fixed, lu)

        self._loaded = np.flatnonzero(network.loaded | (n == 1))
        nodes, wye = sparse.eye_array(network.nodes, format="csr")[self._loaded], to_phases(n)
        kinds = [wye, wye - np.roll(wye, -1, axis=0)] if with_delta else [wye]
        across = sparse.block_array(
            [[sparse.kron(nodes, m[:, [s]]) for s in range(n)] for m in kinds], format="csr"
        )
        drawing = sparse.vstack(
            [across.conj(), sparse.eye_array(len(self.fixed), format="csr")[at]]
        )
        drawn_at = sparse.csr_array(drawing.T)[free[np.argsort(lu.perm_r)]]
        shares = np.tile(network.zip_shares[self._loaded].repeat(n, axis=0), (len(kinds), 1, 1))
        self.loads: Loads = (sparse_rows(across), sparse_rows(drawn_at), shares)

        held = np.flatnonzero(network.holds_voltage)  # each has the load of the same number
        reference = network.unloaded_voltage[held]
        place, turn = np.searchsorted(free, held), reference / np.abs(reference)
        currents = np.zeros((len(free), len(held)), complex)
        currents[place, np.arange(len(held))] = turn
        reactance = (lu.solve(currents)[place] / turn[:, None]).imag
        mvar_per_pu = np.ascontiguousarray(np.linalg.pinv(reactance))
        self.holders: Holders = (held, np.abs(reference), mvar_per_pu)

    def load_rows(self, powers: Powers) -> Complexes:
        """`[load, step]`, with a load for each row of `T`."""
        load, delta, _ = powers
        if self._phases > 1:
            load = np.concatenate([p[self._loaded] for p in (load, delta) if p is not None])
        return load.reshape(-1, load.shape[-1])

    def by_phase(self, found: Complexes) -> Complexes:
        """Its voltages by step, as `[node, phase, step]`."""
        n = self._phases
        voltage = found.reshape(n, -1, found.shape[1]).transpose(1, 0, 2)
        return np.ascontiguousarray(voltage if n == 1 else to_phases(n) @ voltage)

    def solve(self, slack_voltage: Complexes, powers: Powers) -> tuple[Complexes, Bools]:
        """The voltages `[node, phase, step]`, and whether each step converged."""
        load, steps = self.load_rows(powers), slack_voltage.shape[1]
        voltage, converged = self.from_fixed[:, self.fixed] @ slack_voltage, np.ones(steps, bool)
        voltage[self.fixed] = slack_voltage
        tables = (np.ascontiguousarray(x) for x in (load, powers.generation_mw[: len(load)]))
        data = (self.factors, self.loads, self.holders, *tables, voltage, converged)
        in_threads(_iterate, -(-steps // BLOCK), 100 * BLOCK * len(voltage), *data)
        return self.by_phase(voltage), converged
