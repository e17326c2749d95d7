"""AC power flow for many steps at once, by the implicit Z-bus fixed-point iteration.

With `E` the sources' voltages, the circuit's equations are `A V = E - P I`. At a source's node they
are multiplied by its impedance, which `P` does, and at any other they balance the currents. `T`
gives the voltage across each port. On one sparse LU of `A` it repeats

    V = V_unloaded - inverse(A) @ P @ T' @ conj(S(|T V|) / (T V))

and corrects the reactive power of nodes that hold their voltage through the reactance there.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from hadmm_pp.circuit.ports import Ports
from hadmm_pp.circuit.wiring import Wiring, block_matrix, conductors_of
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
_GROUP_VOLTAGES = 4_000  # a block of steps then takes 6 MB

SparseRows = tuple[Ints, Ints, Complexes]  # a sparse matrix in CSR form
# L and U without their diagonals, and the inverse of U's; the voltage that each column stands for;
# and for each column, the row that gives that voltage from the fixed ones at no load.
Factors = tuple[SparseRows, SparseRows, Complexes, Ints, SparseRows]
# `T`; the rows of L that the current of each port, generator and subtree flows into, negated; the
# ports' shares of constant current and impedance; and the voltages at which generators feed in.
Loads = tuple[SparseRows, SparseRows, Floats, Ints]
# The voltages whose magnitude a source holds, those magnitudes, and the inverse reactance there.
Holders = tuple[Ints, Floats, Floats]
# The loads' power, the generators', the subtrees' currents, the voltages, and their drops. Like all
# the kernels' tables they are `[item, real or imaginary part, step of a block]`, to be vectorised.
State = tuple[Floats, Floats, Floats, Floats, Floats]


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
def _voltage_drops(factors: Factors, loads: Loads, state: State, work: Floats) -> None:
    """`drop = inverse(A) @ P @ T' @ current`, from a `drop` of zero."""
    (lower, upper, pivots, _, _), (across, into, shares, feeding) = factors, loads
    load, supplied, below, now, drop = state
    for i in range(len(load)):
        work.fill(0.0)
        _subtract_row(across, i, now, work, 0)
        _current(load, i, shares, work)
        _draw(into, i, work, 0, drop)
    for j in range(len(feeding)):
        work.fill(0.0)
        _subtract(-1 + 0j, now, feeding[j], work, 0)  # not negated, so the current is
        _current(supplied, j, shares[:0], work)
        _draw(into, len(load) + j, work, 0, drop)
    for k in range(len(below)):
        _draw(into, len(load) + len(feeding) + k, below, k, drop)
    for i in range(len(drop)):
        _subtract_row(lower, i, drop, drop, i)
    for i in range(len(drop) - 1, -1, -1):
        _subtract_row(upper, i, drop, drop, i)
        for t in range(np.uint64(drop.shape[2])):
            real, imag = drop[i, 0, t], drop[i, 1, t]
            drop[i, 0, t] = pivots[i].real * real - pivots[i].imag * imag
            drop[i, 1, t] = pivots[i].real * imag + pivots[i].imag * real


@kernel
def _update_voltages(factors: Factors, holders: Holders, state: State, change: Floats) -> None:
    """`now = unloaded - drop`, and the holders' Q. `change` gets each step's squared change.

    It leaves `drop` at zero.
    """
    (_, _, _, voltage_of, from_fixed), (held, held_pu, mvar_per_pu) = factors, holders
    _, supplied, _, now, drop = state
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
def _take_block(table: Complexes, block: int, out: Floats) -> None:
    """One block of a table's steps, filled up with copies of the last."""
    for i in range(len(table)):
        for t in range(BLOCK):
            value = table[i, min(block * BLOCK + t, table.shape[1] - 1)]
            out[i, 0, t], out[i, 1, t] = value.real, value.imag


@kernel
def _put_block(values: Floats, block: int, table: Complexes) -> None:
    """The inverse of `_take_block`."""
    for i in range(len(table)):
        for t in range(min(BLOCK, table.shape[1] - block * BLOCK)):
            table[i, block * BLOCK + t] = complex(values[i, 0, t], values[i, 1, t])


@allocating_kernel
def _iterate(
    first: int,
    last: int,
    lanes: int,
    cold: bool,
    grid: tuple[Factors, Loads, Holders],
    powers: tuple[Complexes, Complexes, Complexes],
    voltage: Complexes,
    converged: Bools,
) -> None:
    """`voltage` has the sources', and a start for the others unless that is `cold`.

    `lanes` is `BLOCK`. As a constant, it would have the loops unrolled and not vectorised.
    """
    factors, loads, holders = grid
    load, supplied = np.empty((len(powers[0]), 2, lanes)), np.empty((len(powers[1]), 2, lanes))
    now, drop = np.empty((len(voltage), 2, lanes)), np.zeros((len(factors[2]), 2, lanes))
    below, work = np.empty((len(powers[2]), 2, lanes)), np.empty((1, 2, lanes))
    state, change = (load, supplied, below, now, drop), np.empty(lanes)
    for block in range(first, last):
        _take_block(powers[0], block, load)
        _take_block(powers[1], block, supplied)
        _take_block(powers[2], block, below)
        _take_block(voltage, block, now)
        if cold:
            _update_voltages(factors, (holders[0][:0], holders[1], holders[2]), state, change)
        for _ in range(MOST_ITERATIONS):
            _voltage_drops(factors, loads, state, work)
            _update_voltages(factors, holders, state, change)
            all_converged = True
            for t in range(min(BLOCK, len(converged) - block * BLOCK)):
                converged[block * BLOCK + t] = change[t] <= len(drop) * TOLERANCE_PU**2
                all_converged &= converged[block * BLOCK + t]
            if all_converged:
                break
        _put_block(now, block, voltage)


def _sparse_rows(matrix: sparse.sparray) -> SparseRows:
    rows = sparse.csr_array(matrix, dtype=complex)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


def _unloaded(matrix: sparse.csr_array, feeds: sparse.coo_array, lu: SuperLU) -> sparse.csr_array:
    """`inverse(matrix) @ feeds`. Islands are independent, so they share their solves."""
    count, island = csgraph.connected_components(matrix != 0, directed=False)
    fed = island[feeds.row] * np.int64(feeds.shape[1]) + feeds.col
    pairs, pair = np.unique(fed, return_inverse=True)
    pair_island, source = np.divmod(pairs, feeds.shape[1])
    column = np.arange(len(pairs)) - np.searchsorted(pair_island, pair_island)
    sources = np.full((count, column.max() + 1), -1)
    sources[pair_island, column] = source
    known = np.zeros((len(island), sources.shape[1]), complex)
    known[feeds.row, column[pair]] = feeds.data
    row, used = np.nonzero(sources[island] >= 0)
    entries = lu.solve(known)[row, used], (row, sources[island[row], used])
    return sparse.csr_array(entries, feeds.shape)


class FixedPoint:
    """The factors of some `nodes`, which nothing but ideal sources joins to the others.

    Its voltages are those of the nodes' conductors, and then those behind the sources.
    """

    def __init__(self, wiring: Wiring, ports: Ports, nodes: Ints) -> None:
        n, place = wiring.conductors, np.full(wiring.nodes, -1)
        self.nodes, place[nodes] = nodes, np.arange(len(nodes))
        self._sources = np.flatnonzero(place[wiring.sources.node] >= 0)
        self._banks = np.flatnonzero(place[ports.node] >= 0)
        self._subtrees = np.flatnonzero(place[wiring.subtrees.node] >= 0)
        self._holders = nodes[wiring.holds_voltage[nodes]]
        sources, ports = wiring.sources.take(self._sources), ports.take(self._banks)
        rows, size = conductors_of(nodes, n), n * (len(nodes) + len(sources))
        ybus = wiring.ybus if len(nodes) == wiring.nodes else wiring.ybus[rows][:, rows]

        # A source's equations get the size of the others, so that the LU keeps to the diagonal.
        terminals = conductors_of(place[sources.node], n)
        scale = np.maximum(abs(ybus.diagonal()[terminals]), 1.0)
        blocks = np.tile(np.eye(n, dtype=complex), (len(nodes), 1, 1))
        blocks[place[sources.node]] = scale.reshape(-1, n, 1) * sources.impedance
        weighting = block_matrix(place[nodes], place[nodes], blocks, (len(nodes), len(nodes)))
        matrix = weighting @ ybus + sparse.csr_array((scale, (terminals, terminals)), ybus.shape)
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        behind = len(rows) + np.arange(len(terminals))
        feeds = sparse.coo_array((scale, (terminals, behind)), (len(rows), size))
        unloaded, columns = _unloaded(matrix, feeds, lu), np.argsort(lu.perm_c)
        triangles = _sparse_rows(sparse.tril(lu.L, -1)), _sparse_rows(sparse.triu(lu.U, 1))
        pivots = 1 / lu.U.diagonal()
        self._factors: Factors = (*triangles, pivots, columns, _sparse_rows(unloaded[columns]))

        held, shape = n * place[self._holders], (len(ports), len(nodes))
        across = block_matrix(np.arange(len(ports)), place[ports.node], ports.across, shape)
        to_earth = np.append(held, conductors_of(place[wiring.subtrees.node[self._subtrees]], n))
        drawing = sparse.vstack([across, sparse.eye_array(len(rows), format="csr")[to_earth]])
        into = -sparse.csr_array(drawing @ weighting.T)[:, np.argsort(lu.perm_r)]
        shares = ports.shares.repeat(n, axis=0)
        self._loads: Loads = (_sparse_rows(across), _sparse_rows(into), shares, held)

        turn = np.exp(1j * np.angle(unloaded[held][:, behind] @ sources.voltage.ravel()))
        currents = np.zeros((len(rows), len(held)), complex)
        currents[held, np.arange(len(held))] = turn
        reactance = (lu.solve(currents)[held] / turn[:, None]).imag
        mvar_per_pu = np.ascontiguousarray(np.linalg.pinv(reactance))
        self._holding: Holders = (held, wiring.setpoint_pu[self._holders], mvar_per_pu)

    def solve(
        self,
        port_mva: Complexes,
        generation_mw: Floats,
        source_pu: Complexes,
        subtree_current: Complexes,
        start: Complexes | None,
    ) -> tuple[Complexes, Bools]:
        """Its nodes' voltages, and whether each step converged. The tables are the circuit's."""
        count, (n, steps) = len(self.nodes), port_mva.shape[1:]
        voltage = np.zeros((count + len(self._sources), n, steps), complex)
        voltage[count:] = source_pu[self._sources]
        if start is not None:
            voltage[:count] = start[self.nodes]
        load = port_mva if len(self._banks) == len(port_mva) else port_mva[self._banks]
        generation = generation_mw[self._holders] + np.zeros(steps, complex)
        below = subtree_current[self._subtrees].reshape(-1, steps)
        powers = np.ascontiguousarray(load).reshape(-1, steps), generation, below
        grid, converged = (self._factors, self._loads, self._holding), np.ones(steps, bool)
        data = BLOCK, start is None, grid, powers, voltage.reshape(-1, steps), converged
        in_threads(_iterate, -(-steps // BLOCK), 30 * BLOCK * n * n * count, *data)
        return voltage[:count], converged


def fixed_points(wiring: Wiring, ports: Ports) -> list[FixedPoint]:
    """One for each group of the islands, and of the parts that only an ideal source joins.

    A group that stays in the cache until it has converged takes a third of the time for each node.
    """
    sources, ends, shared = wiring.sources, wiring.topology.ends, np.zeros(wiring.nodes, bool)
    shared[sources.node] = ~sources.impedance.any(axis=(1, 2))
    ends = ends[~shared[ends].any(axis=1)]
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (wiring.nodes, wiring.nodes))
    part = csgraph.connected_components(graph, directed=False)[1]
    sizes = wiring.conductors * np.bincount(part)
    group = ((sizes.cumsum() - sizes) // _GROUP_VOLTAGES)[part]
    groups = [shared | (group == k) for k in np.unique(group[~shared])] or [shared]
    return [FixedPoint(wiring, ports, np.flatnonzero(marks)) for marks in groups]
