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

# The steps that iterate together. They are fixed, so that threads do not change the result, and
# loops over fewer would not be vectorised.
BLOCK = 32
TOLERANCE_PU = 1e-11
MOST_ITERATIONS = 200

SparseRows = tuple[Ints, Ints, Complexes]  # a sparse matrix in CSR form
# L and U without their diagonals, and the inverse of U's; the voltage that each column stands for;
# and for each column, the row that gives that voltage from the fixed ones at no load.
Factors = tuple[SparseRows, SparseRows, Complexes, Ints, SparseRows]
# `T`; the rows of L that each current flows into, negated; the shares of constant current and
# impedance; and the voltages at which generators feed in.
Loads = tuple[SparseRows, SparseRows, Floats, Ints]
# The voltages whose magnitude a source holds, those magnitudes, and the inverse of `imag(Z)` there.
Holders = tuple[Ints, Floats, Floats]
# The loads' power, the generators', the voltages, and their drops. Like every table of the kernels
# they are `[item, real or imaginary part, step of a block]`, which suits vector instructions.
State = tuple[Floats, Floats, Floats, Floats]


@kernel
def _subtract(factor: complex, values: Floats, row: int, out: Floats, at: int) -> None:
    """`out[at] -= factor * values[row]`."""
    for t in range(np.uint64(out.shape[2])):
        real, imag = values[row, 0, t], values[row, 1, t]
        out[at, 0, t] -= factor.real * real - factor.imag * imag
        out[at, 1, t] -= factor.real * imag + factor.imag * real


@kernel
def _subtract_row(matrix: SparseRows, row: int, values: Floats, out: Floats, at: int) -> None:
    """`out[at] -= matrix[row] @ values`."""
    starts, columns, entries = matrix
    for k in range(starts[row], starts[row + 1]):
        _subtract(entries[k], values, columns[k], out, at)


@kernel
def _draw(into: SparseRows, row: int, current: Floats, at: int, drop: Floats) -> None:
    """`drop -= outer(into[row], current[at])`."""
    starts, columns, entries = into
    for k in range(starts[row], starts[row + 1]):
        _subtract(entries[k], current, at, drop, columns[k])


@kernel
def _current(power: Floats, i: int, shares: Floats, work: Floats) -> None:
    """Turn the negated voltage across load `i`, in `work[0]`, into its current.

    Without rows of `shares`, its power is constant.
    """
    depends = len(shares) > 0 and shares[i].any()
    for t in range(np.uint64(work.shape[2])):
        real, imag, p, q = work[0, 0, t], work[0, 1, t], power[i, 0, t], power[i, 1, t]
        square = real * real + imag * imag
        if depends:
            linear = np.sqrt(square) - 1
            p *= 1 + shares[i, 0, 0] * linear + shares[i, 0, 1] * (square - 1)
            q *= 1 + shares[i, 1, 0] * linear + shares[i, 1, 1] * (square - 1)
        work[0, 0, t] = (p * real + q * imag) * (-1 / square)
        work[0, 1, t] = (p * imag - q * real) * (-1 / square)


@kernel
def voltage_drops(
    factors: Factors, loads: Loads, state: State, below: Floats, work: Floats
) -> None:
    """`drop = Z @ T' @ current`, from a `drop` of zero. `below` are further currents."""
    (lower, upper, pivots, _, _), (across, into, shares, feeding) = factors, loads
    load, supplied, now, drop = state
    for i in range(len(load)):
        work.fill(0.0)
        _subtract_row(across, i, now, work, 0)
        _current(load, i, shares, work)
        _draw(into, i, work, 0, drop)
    for j in range(len(feeding)):
        work.fill(0.0)
        _subtract(-1 + 0j, now, feeding[j], work, 0)  # not negated, so the current is
        _current(supplied, j, shares[:0], work)
        _draw(into, feeding[j], work, 0, drop)
    for j in range(len(below)):
        _draw(into, len(load) + j, below, j, drop)
    for i in range(len(drop)):
        _subtract_row(lower, i, drop, drop, i)
    for i in range(len(drop) - 1, -1, -1):
        _subtract_row(upper, i, drop, drop, i)
        for t in range(np.uint64(drop.shape[2])):
            real, imag = drop[i, 0, t], drop[i, 1, t]
            drop[i, 0, t] = pivots[i].real * real - pivots[i].imag * imag
            drop[i, 1, t] = pivots[i].real * imag + pivots[i].imag * real


@kernel
def update_voltages(factors: Factors, holders: Holders, state: State, change: Floats) -> None:
    """`now = unloaded - drop`, and the holders' Q. `change` gets each step's squared change.

    It leaves `drop` at zero.
    """
    (_, _, _, voltage_of, from_fixed), (held, held_pu, mvar_per_pu) = factors, holders
    _, supplied, now, drop = state
    change.fill(0.0)
    for i in range(len(drop)):
        _subtract_row(from_fixed, i, now, drop, i)
        at = voltage_of[i]
        for t in range(np.uint64(len(change))):
            real, imag = -drop[i, 0, t], -drop[i, 1, t]
            change[t] += (real - now[at, 0, t]) ** 2 + (imag - now[at, 1, t]) ** 2
            now[at, 0, t], now[at, 1, t] = real, imag
        drop[i].fill(0.0)
    for j in range(len(held)):
        for t in range(len(change)):
            lack = held_pu[j] - np.hypot(now[held[j], 0, t], now[held[j], 1, t])
            change[t] += lack**2
            for k in range(len(held)):
                supplied[k, 1, t] += mvar_per_pu[k, j] * lack


@kernel
def take_block(table: Complexes, block: int, out: Floats) -> None:
    """One block of a table's steps, filled up with copies of the last."""
    for i in range(len(table)):
        for t in range(BLOCK):
            value = table[i, min(block * BLOCK + t, table.shape[1] - 1)]
            out[i, 0, t], out[i, 1, t] = value.real, value.imag


@kernel
def put_block(values: Floats, block: int, table: Complexes) -> None:
    """The inverse of `take_block`."""
    for i in range(len(table)):
        for t in range(min(BLOCK, table.shape[1] - block * BLOCK)):
            table[i, block * BLOCK + t] = complex(values[i, 0, t], values[i, 1, t])


@allocating_kernel
def _iterate(
    first: int,
    last: int,
    lanes: int,
    grid: tuple[Factors, Loads, Holders],
    powers: tuple[Complexes, Complexes],
    voltage: Complexes,
    converged: Bools,
) -> None:
    """`voltage` starts at zero, except where it is fixed.

    `lanes` is `BLOCK`. As a constant, it would have the loops unrolled and not vectorised.
    """
    factors, loads, holders = grid
    load, supplied = np.empty((len(powers[0]), 2, lanes)), np.empty((len(powers[1]), 2, lanes))
    now, drop = np.empty((len(voltage), 2, lanes)), np.zeros((len(factors[2]), 2, lanes))
    state, work, change = (load, supplied, now, drop), np.empty((1, 2, lanes)), np.empty(lanes)
    for block in range(first, last):
        take_block(powers[0], block, load)
        take_block(powers[1], block, supplied)
        take_block(voltage, block, now)
        update_voltages(factors, (holders[0][:0], holders[1], holders[2]), state, change)
        for _ in range(MOST_ITERATIONS):
            voltage_drops(factors, loads, state, work[:0], work)
            update_voltages(factors, holders, state, change)
            all_converged = True
            for t in range(min(BLOCK, len(converged) - block * BLOCK)):
                converged[block * BLOCK + t] = change[t] <= len(drop) * TOLERANCE_PU**2
                all_converged &= converged[block * BLOCK + t]
            if all_converged:
                break
        put_block(now, block, voltage)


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
        nodes: Only these of the network's nodes, which nothing but fixed voltages joins to others.
    """

    def __init__(
        self,
        network: Network,
        with_delta: bool,
        given: Ints | None = None,
        below: tuple[Ints, Complexes] | None = None,
        nodes: Ints | slice = slice(None),
    ) -> None:
        n, count = network.phases, len(network.slack[nodes])
        self._phases, self.nodes = n, nodes
        self.fixed = np.pad(network.slack[nodes], (0, (n - 1) * count))
        if given is not None:
            self.fixed[given] = True
        at, admittance = below or (np.zeros(0, np.int64), np.zeros(0))
        whole = network.sequences.earthed()
        own = whole if count == network.nodes else [each[nodes][:, nodes] for each in whole]
        ybus = sparse.csr_array(sparse.block_diag(own))
        self.ybus = ybus + sparse.csr_array((admittance, (at, at)), ybus.shape)
        free = self.free = np.flatnonzero(~self.fixed)
        lu = splu(self.ybus[free][:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        triangles = sparse_rows(sparse.tril(lu.L, -1)), sparse_rows(sparse.triu(lu.U, 1))
        self.from_fixed, columns = _unloaded(self.ybus, self.fixed, lu), free[np.argsort(lu.perm_c)]
        unloaded = sparse_rows(self.from_fixed[columns])
        self.factors: Factors = (*triangles, 1 / lu.U.diagonal(), columns, unloaded)

        self._loaded = np.flatnonzero(network.loaded[nodes] | (n == 1))
        loaded, wye = sparse.eye_array(count, format="csr")[self._loaded], to_phases(n)
        kinds = [wye, wye - np.roll(wye, -1, axis=0)] if with_delta else [wye]
        across = sparse.block_array(
            [[sparse.kron(loaded, m[:, [s]]) for s in range(n)] for m in kinds], format="csr"
        )
        drawing = sparse.vstack(
            [across.conj(), sparse.eye_array(len(self.fixed), format="csr")[at]]
        )
        into = sparse_rows(-sparse.csr_array(drawing)[:, free[np.argsort(lu.perm_r)]])
        shares = network.zip_shares[nodes][self._loaded].repeat(n, axis=0)
        shares = np.tile(shares, (len(kinds), 1, 1))
        held = np.flatnonzero(network.holds_voltage[nodes])  # each has the load of the same number
        self.loads: Loads = (sparse_rows(across), into, shares, held)

        reference = network.unloaded_voltage[nodes][held]
        place, turn = np.searchsorted(free, held), reference / np.abs(reference)
        currents = np.zeros((len(free), len(held)), complex)
        currents[place, np.arange(len(held))] = turn
        reactance = (lu.solve(currents)[place] / turn[:, None]).imag
        mvar_per_pu = np.ascontiguousarray(np.linalg.pinv(reactance))
        self.holders: Holders = (held, np.abs(reference), mvar_per_pu)
        self._holder_nodes = np.arange(network.nodes)[nodes][held]

    def rows(self, powers: Powers) -> tuple[Complexes, Complexes]:
        """`[item, step]`: a load for each row of `T`, and the generation of each holder."""
        load, holders = powers.load_mva[self.nodes], self._holder_nodes
        if self._phases > 1:
            delta = [] if powers.delta_mva is None else [powers.delta_mva[self.nodes]]
            load = np.concatenate([p[self._loaded] for p in (load, *delta)])
        by_row = np.ascontiguousarray(load.reshape(-1, load.shape[-1]))
        return by_row, powers.generation_mw[holders].astype(complex, order="C")

    def by_phase(self, found: Complexes) -> Complexes:
        """Its voltages by step, as `[node, phase, step]`."""
        n = self._phases
        voltage = found.reshape(n, -1, found.shape[1]).transpose(1, 0, 2)
        return np.ascontiguousarray(voltage if n == 1 else to_phases(n) @ voltage)

    def solve(self, slack_voltage: Complexes, powers: Powers) -> tuple[Complexes, Bools]:
        """The voltages `[node, phase, step]`, and whether each step converged."""
        steps, grid = slack_voltage.shape[1], (self.factors, self.loads, self.holders)
        voltage, converged = np.zeros((len(self.fixed), steps), complex), np.ones(steps, bool)
        voltage[self.fixed] = slack_voltage
        data = BLOCK, grid, self.rows(powers), voltage, converged
        in_threads(_iterate, -(-steps // BLOCK), 30 * BLOCK * len(voltage), *data)
        return self.by_phase(voltage), converged
