"""AC power flow for many steps at once, by the implicit Z-bus fixed-point iteration.

With `E` the sources' voltages, the circuit's equations are `A V = E - P I`. At a source's node they
are multiplied by its impedance, which `P` does, and at any other they balance the currents. `T`
gives the voltage across each port. On one sparse LU of `A` it repeats

    V = inverse(A) @ (E - P @ T' @ conj(S(|T V|) / (T V)))

A generator that holds its voltage is one more port, whose reactive power is corrected at each
iteration through the reactance at its node.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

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
    rows_at,
)

# The most steps that iterate together. Threads do not change that, and so not the result. Loops
# over fewer would gain less from vector instructions.
BLOCK = 32
TOLERANCE_PU = 1e-11
MOST_ITERATIONS = 200
_GROUP_VOLTAGES = 4_000  # a block of steps then takes 6 MB

SparseRows = tuple[Ints, Ints, Complexes]  # a sparse matrix in CSR form
# L and U without their diagonals, the inverse of U's, and the voltage that each column stands for.
Factors = tuple[SparseRows, SparseRows, Complexes, Ints]
# The inputs are the power of the generators and the other ports, then the subtrees' currents, and
# then the sources' voltages. This has `T`, each port's `constant`, `edges` and `terms`, and for
# each input what its current or voltage subtracts from the right-hand side.
Inputs = tuple[SparseRows, tuple[Bools, Floats, Floats], SparseRows]
# The voltages whose magnitude a generator holds, those magnitudes, and the inverse reactance there.
Holders = tuple[Ints, Floats, Floats]
# The kernels' tables are `[item, real or imaginary part, step of a block]`, to be vectorised.


@kernel
def _subtract(factor: complex, values: Floats, row: int, out: Floats, at: int) -> None:
    """`out[at] -= factor * values[row]`."""
    for t in range(np.uint64(out.shape[2])):
        real, imag = values[row, 0, t], values[row, 1, t]
        out[at, 0, t] -= factor.real * real - factor.imag * imag
        out[at, 1, t] -= factor.real * imag + factor.imag * real


@kernel
def _subtract_row(matrix: SparseRows, row: int, values: Floats, out: Floats, at: int) -> None:
    """`out[at] -= matrix[row] @ values`. Three terms at a time save passes over `out`."""
    starts, columns, entries = matrix
    k, end = starts[row], starts[row + 1]
    while k + 3 <= end:
        a, b, c = entries[k], entries[k + 1], entries[k + 2]
        x, y, z = values[columns[k]], values[columns[k + 1]], values[columns[k + 2]]
        for t in range(np.uint64(out.shape[2])):
            total = a * complex(x[0, t], x[1, t]) + b * complex(y[0, t], y[1, t])
            total += c * complex(z[0, t], z[1, t])
            out[at, 0, t] -= total.real
            out[at, 1, t] -= total.imag
        k += 3
    for rest in range(k, end):
        _subtract(entries[rest], values, columns[rest], out, at)


@kernel
def _draw(into: SparseRows, row: int, current: Floats, at: int, out: Floats) -> None:
    """`out -= outer(into[row], current[at])`."""
    starts, columns, entries = into
    for k in range(starts[row], starts[row + 1]):
        _subtract(entries[k], current, at, out, columns[k])


@kernel
def _at_voltage(edges: Floats, terms: Floats, square: float) -> tuple[float, float]:
    """The factors on a port's P and Q, at this square of its voltage."""
    u, in_range = np.sqrt(square), 0
    for edge in edges:
        in_range += u > edge
    p, q = terms[in_range, 0], terms[in_range, 1]
    return (
        p[0] + p[1] * (u if p[3] == 1 else u ** p[3]) + p[2] * square,
        q[0] + q[1] * (u if q[3] == 1 else u ** q[3]) + q[2] * square,
    )


@kernel
def _current(power: Floats, voltage: Floats, factor: float, out: Floats) -> None:
    """`out = conj(power / (factor * voltage))`."""
    for t in range(np.uint64(out.shape[1])):
        real, imag, p, q = voltage[0, t], voltage[1, t], power[0, t], power[1, t]
        scale = 1 / (factor * (real * real + imag * imag))
        out[0, t], out[1, t] = (p * real + q * imag) * scale, (p * imag - q * real) * scale


@kernel
def _draw_at_ports(
    inputs: Inputs, loaded: Bools, given: Floats, now: Floats, work: Floats, known: Floats
) -> None:
    """`known -= P @ T' @ current`, with the `loaded` ports' currents at the voltages `now`."""
    across, (constant, edges, terms), into = inputs
    starts, columns, entries = across
    for i in range(len(constant)):
        if not loaded[i]:
            continue
        power, k = given[i], starts[i]
        if starts[i + 1] == k + 1:  # to earth
            voltage, factor = now[columns[k]], entries[k].real
        else:
            voltage, factor = work[0], -1.0
            voltage.fill(0.0)
            _subtract_row(across, i, now, work, 0)
        if not constant[i]:
            power = work[1]
            for t in range(np.uint64(work.shape[2])):
                square = factor**2 * (voltage[0, t] ** 2 + voltage[1, t] ** 2)
                p, q = _at_voltage(edges[i], terms[i], square)
                power[0, t], power[1, t] = p * given[i, 0, t], q * given[i, 1, t]
        _current(power, voltage, factor, work[2])
        _draw(into, i, work, 2, known)


@kernel
def _update_voltages(factors: Factors, known: Floats, now: Floats, change: Floats) -> None:
    """`now = inverse(A) @ known`, which overwrites `known`. `change` gets the squared change."""
    lower, upper, pivots, voltage_of = factors
    change.fill(0.0)
    for i in range(len(known)):
        _subtract_row(lower, i, known, known, i)
    for i in range(len(known) - 1, -1, -1):
        _subtract_row(upper, i, known, known, i)
        pivot, at = pivots[i], voltage_of[i]
        for t in range(np.uint64(len(change))):
            real = pivot.real * known[i, 0, t] - pivot.imag * known[i, 1, t]
            imag = pivot.real * known[i, 1, t] + pivot.imag * known[i, 0, t]
            known[i, 0, t], known[i, 1, t] = real, imag
        for t in range(np.uint64(len(change))):
            real, imag = known[i, 0, t], known[i, 1, t]
            change[t] += (real - now[at, 0, t]) ** 2 + (imag - now[at, 1, t]) ** 2
            now[at, 0, t], now[at, 1, t] = real, imag


@kernel
def _hold_voltages(holders: Holders, now: Floats, given: Floats, change: Floats) -> None:
    """Correct the generators' Q, and add the squares of their voltages' errors to `change`."""
    held, held_pu, mvar_per_pu = holders
    for j in range(len(held)):
        for t in range(len(change)):
            lack = held_pu[j] - np.hypot(now[held[j], 0, t], now[held[j], 1, t])
            change[t] += lack**2
            for k in range(len(held)):
                given[k, 1, t] -= mvar_per_pu[k, j] * lack


@kernel
def _take_block(table: Complexes, block: int, out: Floats) -> None:
    """One block of a table's steps, filled up with copies of the last."""
    lanes = out.shape[2]
    for i in range(len(table)):
        row = table[i, block * lanes : (block + 1) * lanes]
        for t in range(np.uint64(len(row))):
            out[i, 0, t], out[i, 1, t] = row[t].real, row[t].imag
        for t in range(len(row), lanes):
            out[i, 0, t], out[i, 1, t] = row[-1].real, row[-1].imag


@kernel
def _put_block(values: Floats, block: int, table: Complexes) -> None:
    """The inverse of `_take_block`."""
    lanes = values.shape[2]
    for i in range(len(table)):
        row = table[i, block * lanes : (block + 1) * lanes]
        for t in range(np.uint64(len(row))):
            row[t] = complex(values[i, 0, t], values[i, 1, t])


@partial(allocating_kernel, large=25_000)  # it passes over its arguments many times
def _iterate(
    first: int,
    last: int,
    lanes: int,
    cold: bool,
    grid: tuple[Factors, Inputs, Holders],
    by_step: Complexes,
    voltage: Complexes,
    converged: Bools,
) -> None:
    """Solve some blocks of steps for the inputs `by_step`, from `voltage` or, if `cold`, no load.

    A block has `lanes` steps, which iterate together.
    """
    factors, inputs, holders = grid
    _, (constant, _, _), into = inputs
    given, now = np.empty((len(by_step), 2, lanes)), np.empty((len(voltage), 2, lanes))
    known, work, change = np.empty_like(now), np.empty((3, 2, lanes)), np.empty(lanes)
    loaded = np.empty(len(constant), np.bool_)
    for block in range(first, last):
        _take_block(by_step, block, given)
        if cold:
            now.fill(0.0)
        else:
            _take_block(voltage, block, now)
        for i in range(len(loaded)):  # by phase, most ports of single-phase customers draw nothing
            loaded[i] = i < len(holders[0]) or given[i].any()
        for iteration in range(MOST_ITERATIONS):
            known.fill(0.0)
            for i in range(len(constant), len(given)):
                _draw(into, i, given, i, known)
            if cold and iteration == 0:
                _update_voltages(factors, known, now, change)
                continue
            _draw_at_ports(inputs, loaded, given, now, work, known)
            _update_voltages(factors, known, now, change)
            _hold_voltages(holders, now, given, change)
            all_converged = True
            for t in range(min(lanes, len(converged) - block * lanes)):
                converged[block * lanes + t] = change[t] <= len(now) * TOLERANCE_PU**2
                all_converged &= converged[block * lanes + t]
            if all_converged:
                break
        _put_block(now, block, voltage)


def _sparse_rows(matrix: sparse.sparray) -> SparseRows:
    rows = sparse.csr_array(matrix, dtype=complex)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


class FixedPoint:
    """The factors of some `nodes`, which nothing but ideal sources joins to the others."""

    def __init__(self, wiring: Wiring, ports: Ports, nodes: Ints) -> None:
        n, place = wiring.conductors, np.full(wiring.nodes, -1)
        self.nodes, place[nodes] = nodes, np.arange(len(nodes))
        self._sources = np.flatnonzero(place[wiring.sources.node] >= 0)
        self._banks = np.flatnonzero(place[ports.node] >= 0)
        self._subtrees = np.flatnonzero(place[wiring.subtrees.node] >= 0)
        self._holders = nodes[wiring.holds_voltage[nodes]]
        sources, ports = wiring.sources.take(self._sources), ports.take(self._banks)
        rows = conductors_of(nodes, n)
        ybus, identity = wiring.ybus[rows][:, rows], sparse.eye_array(len(rows), format="csr")

        # A source's equations get the size of the others, so that the LU keeps to the diagonal.
        terminals = conductors_of(place[sources.node], n)
        scale = np.maximum(abs(ybus.diagonal()[terminals]), 1.0)
        blocks = np.tile(np.eye(n, dtype=complex), (len(nodes), 1, 1))
        blocks[place[sources.node]] = scale.reshape(-1, n, 1) * sources.impedance
        weighting = block_matrix(place[nodes], place[nodes], blocks, (len(nodes), len(nodes)))
        matrix = weighting @ ybus + sparse.csr_array((scale, (terminals, terminals)), ybus.shape)
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        triangles = _sparse_rows(sparse.tril(lu.L, -1)), _sparse_rows(sparse.triu(lu.U, 1))
        self._factors: Factors = (*triangles, 1 / lu.U.diagonal(), np.argsort(lu.perm_c))

        held, shape = n * place[self._holders], (len(ports), len(nodes))
        across = block_matrix(np.arange(len(ports)), place[ports.node], ports.across, shape)
        across = sparse.vstack([identity[held], across])
        constant = np.append(np.ones(len(held), bool), ports.constant.repeat(n))
        edges, terms = (
            np.concatenate([np.zeros((len(held), *table.shape[1:])), table.repeat(n, axis=0)])
            for table in (ports.edges, ports.terms)
        )
        below = identity[conductors_of(place[wiring.subtrees.node[self._subtrees]], n)]
        feeds = sparse.diags_array(scale) @ identity[terminals]
        into = sparse.vstack([across @ weighting.T, below @ weighting.T, -feeds], format="csr")
        into = into[:, np.argsort(lu.perm_r)]
        self._inputs: Inputs = (_sparse_rows(across), (constant, edges, terms), _sparse_rows(into))

        unloaded = lu.solve(feeds.T @ sources.voltage.ravel())
        turn = np.exp(1j * np.angle(unloaded[held]))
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
        generated = np.broadcast_to(generation_mw[self._holders], (len(self._holders), steps))
        tables = (
            rows_at(port_mva, self._banks),
            subtree_current[self._subtrees],
            source_pu[self._sources],
        )
        by_step = np.concatenate([-generated, *(table.reshape(-1, steps) for table in tables)])
        voltage = np.empty((count, n, steps), complex) if start is None else start[self.nodes]
        grid, converged = (self._factors, self._inputs, self._holding), np.ones(steps, bool)
        lanes = min(BLOCK, max(steps, 1))
        data = lanes, start is None, grid, by_step, voltage.reshape(-1, steps), converged
        in_threads(_iterate, -(-steps // lanes), 30 * lanes * n * n * count, *data)
        return voltage, converged


def fixed_points(wiring: Wiring, ports: Ports) -> list[FixedPoint]:
    """Split a circuit into groups of nodes that can be solved one after another.

    Islands are independent, and so are parts that only an ideal source joins. A group that is small
    enough to stay in the processor's cache takes a third of the time for each node.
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
