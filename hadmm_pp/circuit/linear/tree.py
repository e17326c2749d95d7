"""The power-flow Jacobian of radial subtrees, by block elimination from the leaves up.

Voltages change by `x = dV / V` on each conductor, as a real vector: the magnitudes' shares, then
the angles. A node's subtree draws `S`, which changes by `dS = s + slope @ x`. With the branch above
it as in `Reduction`, scaled by the voltages at its ends, and with `y = V conj(dI) = dS - S x`:

    x = voltage_ratio @ parent's x - impedance @ conj(y)
    parent's dS gains conj(current_ratio) @ y + (the power that it sends) * parent's x

Solving the first for `x` gives the `voltage_gain` and `impedance` of `model.linear.Tree`, and the
second its `transfer` and the parent's `slope`. Turning a subtree's voltages together changes none
of its powers. So its `v` is `x` with the angles counted from the first conductor's: one number in a
balanced grid, and five by phase.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.quantities import gradient
from hadmm_pp.circuit.reduction import Reduction
from hadmm_pp.model.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    allocating_kernel,
    in_threads,
    kernel,
)
from hadmm_pp.model.linear import Tree
from hadmm_pp.solve.communicator import Communicator

# Each kernel works on the steps from `first` to `last`, the last axis of its arrays.


@kernel
def _add_product(left: Floats, right: Floats, out: Floats, first: int, last: int) -> None:
    """`out += left @ right`, for an even inner size. Pairs of terms halve the passes over `out`."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            for k in range(0, len(right), 2):
                for t in range(np.uint64(first), np.uint64(last)):
                    pair = left[i, k, t] * right[k, j, t] + left[i, k + 1, t] * right[k + 1, j, t]
                    out[i, j, t] += pair


@kernel
def _solve(system: Floats, known: Floats, first: int, last: int) -> None:
    """Gauss-Jordan elimination in place. The system is near the identity, and needs no pivoting."""
    size, steps = len(system), range(np.uint64(first), np.uint64(last))
    for k in range(size):
        for t in steps:
            system[k, k, t] = 1 / system[k, k, t]
        for matrix, start in ((system, k + 1), (known, 0)):
            for j in range(start, matrix.shape[1]):
                for t in steps:
                    matrix[k, j, t] *= system[k, k, t]
                for i in range(size):
                    if i != k:
                        for t in steps:
                            matrix[i, j, t] -= system[i, k, t] * matrix[k, j, t]


@kernel
def _real_form(
    left: Complexes,
    matrix: Complexes,
    right: Complexes,
    sign: float,
    out: Floats,
    first: int,
    last: int,
) -> None:
    """`diag(left) @ matrix @ diag(right)` as a real matrix; with the sign -1, on a conjugate."""
    n = len(matrix)
    for i in range(n):
        for j in range(n):
            for t in range(np.uint64(first), np.uint64(last)):
                entry = left[i, t] * matrix[i, j] * right[j, t]
                out[i, j, t], out[i, n + j, t] = entry.real, -sign * entry.imag
                out[n + i, j, t], out[n + i, n + j, t] = entry.imag, sign * entry.real


@kernel
def _add_diagonal(values: Complexes, sign: float, out: Floats, first: int, last: int) -> None:
    """`out += sign * diag(values)`, as a real matrix."""
    n = len(values)
    for i in range(n):
        for t in range(np.uint64(first), np.uint64(last)):
            real, imag = sign * values[i, t].real, sign * values[i, t].imag
            out[i, i, t] += real
            out[i, n + i, t] -= imag
            out[n + i, i, t] += imag
            out[n + i, n + i, t] += real


@kernel
def _add(source: Floats, sign: float, out: Floats, first: int, last: int) -> None:
    for t in range(np.uint64(first), np.uint64(last)):
        out[t] += sign * source[t]


@kernel
def _clear(matrix: Floats, first: int, last: int) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            for t in range(np.uint64(first), np.uint64(last)):
                matrix[i, j, t] = 0.0


@kernel
def _row_weights(
    by_x: Floats, x: Floats, signed: bool, parts: Floats, out: Complexes, first: int, last: int
) -> None:
    """The chain rule, from a row's `gradient` at the parent and the node to `(parent's v, s)`."""
    n, used = len(x) // 2, 1 if signed else 2
    _clear(parts, first, last)
    _add_product(by_x[1, :used], x, parts, first, last)
    for column in range(len(out)):
        for part in range(used if column < 2 * n - 1 else 0):
            _add(by_x[0, part, column + (column >= n)], 1.0, parts[part, column], first, last)
        for t in range(np.uint64(first), np.uint64(last)):
            out[column, t] = complex(parts[0, column, t], parts[1, column, t])


@allocating_kernel
def _eliminate(
    first: int,
    last: int,
    grid: tuple[Ints, Complexes],
    state: tuple[Complexes, Complexes, Floats],
    rows: tuple[Ints, Ints, Complexes, Ints, Bools, Complexes, Bools],
    factors: tuple[Floats, Floats, Floats, Complexes],
) -> None:
    """Fill `factors`, which start at zero. A node's `S` and `slope` become its subtree's."""
    (parent, branch), (voltage, drawn, slope) = grid, state
    starts, row_of, form, exponent, signed, quantity, second_end = rows
    voltage_gain, impedance, transfer, weights = factors
    n, steps = voltage.shape[1:]
    size, voltages, span = 2 * n, 2 * n - 1, range(np.uint64(first), np.uint64(last))
    system, scaled = np.empty((size, size, steps)), np.empty((size, size, steps))
    x, y = np.empty((size, voltages + size, steps)), np.empty((size, voltages + size, steps))
    ds, parts = np.empty((size, voltages + size, steps)), np.empty((2, voltages + size, steps))
    inverse, conjugate = np.empty((n, steps), np.complex128), np.empty((n, steps), np.complex128)
    sent, by_x = np.empty((n, steps), np.complex128), np.empty((2, 2, size, steps))
    scratch, power_ratio = np.empty((2, steps), np.complex128), np.empty((n, n), np.complex128)
    for node in range(len(parent) - 1, -1, -1):
        above = parent[node]
        if above < 0:
            continue
        for i in range(n):
            for j in range(n):
                power_ratio[i, j] = branch[node, 2, i, j].conjugate()
            for t in span:
                v = voltage[node, i, t]
                conjugate[i, t] = v * (1 / (v.real**2 + v.imag**2))
                inverse[i, t], sent[i, t] = conjugate[i, t].conjugate(), 0.0
        for matrix in (system, x, y, ds):
            _clear(matrix, first, last)
        _add_diagonal(drawn[node], -1.0, slope[node], first, last)  # now y = s + slope @ x

        # x by (parent's v, s). The parent's first angle is no part of its v.
        _real_form(inverse, branch[node, 0], voltage[above], 1.0, scaled, first, last)
        for i in range(size):
            for j in range(voltages):
                _add(scaled[i, j + (j >= n)], 1.0, x[i, j], first, last)
        _real_form(inverse, branch[node, 1], conjugate, -1.0, scaled, first, last)
        for i in range(size):
            for t in span:
                system[i, i, t] = y[i, voltages + i, t] = 1.0
            for j in range(size):
                _add(scaled[i, j], -1.0, x[i, voltages + j], first, last)
        _add_product(scaled, slope[node], system, first, last)
        _solve(system, x, first, last)
        for i in range(voltages):
            for j in range(voltages + size):
                out = voltage_gain[node, i, j] if j < voltages else impedance[node, i, j - voltages]
                _add(x[i + (i >= n), j], 1.0, out, first, last)
                if i >= n:
                    _add(x[n, j], -1.0, out, first, last)

        # The parent's dS by (parent's v, s).
        _add_product(slope[node], x, y, first, last)
        _real_form(voltage[above], power_ratio, inverse, 1.0, scaled, first, last)
        _add_product(scaled, y, ds, first, last)
        for i in range(n):
            for j in range(n):
                for t in span:
                    sent[i, t] += power_ratio[i, j] * inverse[j, t] * drawn[node, j, t]
            for t in span:
                sent[i, t] *= voltage[above, i, t]
                drawn[above, i, t] += sent[i, t]
        _clear(scaled, first, last)
        _add_diagonal(sent, 1.0, scaled, first, last)
        for i in range(size):
            for j in range(voltages):
                _add(scaled[i, j + (j >= n)], 1.0, ds[i, j], first, last)
                _add(ds[i, j], 1.0, slope[above, i, j + (j >= n)], first, last)
                if j >= n:
                    _add(ds[i, j], -1.0, slope[above, i, n], first, last)
            for j in range(size):
                _add(ds[i, voltages + j], 1.0, transfer[node, i, j], first, last)

        for k in range(starts[node], starts[node + 1]):
            row = row_of[k]
            at_row = (quantity[row], second_end[row], voltage[above], voltage[node])
            gradient(form[k], exponent[row], at_row, scratch, by_x, first, last)
            _row_weights(by_x, x, signed[row], parts, weights[k], first, last)


class Loads(NamedTuple):
    """What the ports at each node of a linear grid draw, and its derivatives.

    Attributes:
        drawn: `[node, conductor, step]`. A leaf's ports draw at the node above it.
        slope: The derivative of that by `x`.
        gain: As in `Tree`.
        leaves: The nodes that stand for ports, with their `division` as in `PortState`.
    """

    drawn: Complexes
    slope: Floats
    gain: Floats
    leaves: Ints
    division: Complexes

    @classmethod
    def of(cls, flows: Flows, nodes: Reduction) -> "Loads":
        ports, count, size = flows.circuit.ports, len(nodes.node), 2 * flows.circuit.conductors
        at, gain = nodes.place[ports.node], np.ones((1, size, flows.steps))
        slope = np.zeros((count, size, size, flows.steps))
        varying = np.flatnonzero(~(ports.to_earth & ports.constant))
        state = flows.port_state(varying)
        np.add.at(slope, at[varying], state.slope(flows.operation.port_mva[varying]))
        if not ports.constant.all():
            gain = gain.repeat(count, axis=0)
            gain[nodes.input_of_bank[varying]] = state.factors().reshape(-1, size, flows.steps)
        on_leaf = np.flatnonzero(nodes.input_of_bank != at)
        leaves = nodes.input_of_bank[on_leaf], flows.port_state(on_leaf).division()
        return cls(flows.drawn_mva(nodes.place, count), slope, gain, *leaves)


def tree_form(flows: Flows, nodes: Reduction, loads: Loads, communicator: Communicator) -> Tree:
    """The radial subtrees' linear model at solved flows.

    At the roots, the `drawn` and `slope` of the loads become those of the whole subtree.
    """
    circuit, steps = flows.circuit, flows.steps
    limits, n, count = circuit.limits, circuit.conductors, len(nodes.parent)
    size, voltages, voltage = 2 * n, 2 * n - 1, flows.voltage
    if not np.array_equal(nodes.node, np.arange(len(voltage))):
        voltage, source = voltage[nodes.node], circuit.sources.node.searchsorted(nodes.node)
        voltage[nodes.ideal] = flows.operation.source_pu[source[nodes.ideal]]
    shapes = ((voltages, voltages), (voltages, size), (size, size))
    voltage_gain, impedance, transfer = (np.zeros((count, *shape, steps)) for shape in shapes)
    # A node's own voltages need no weights: see `Tree`.
    plain = limits.quantity[nodes.rows] == "vm_pu"
    plain &= np.count_nonzero(limits.form[nodes.rows, 0, 0], axis=1) == 1
    plain &= limits.nodes[nodes.rows, 0] == nodes.node[nodes.row_node]
    row, starts = nodes.rows[~plain], nodes.row_node[~plain].searchsorted(np.arange(count + 1))
    weights = np.zeros((len(row), voltages + size, steps), complex)
    rows = (starts, row, nodes.row_form[~plain], limits.exponent, limits.signed, *flows.quantities)
    factors = (voltage_gain, impedance, transfer, weights)
    data = ((nodes.parent, nodes.branch), (voltage, loads.drawn, loads.slope), rows, factors)
    eliminate = partial(in_threads, _eliminate, steps, 20 * size**2 * count, *data)
    with_slope = partial(communicator.up, "AC slope", loads.slope, eliminate)
    communicator.up("AC load", loads.drawn.view(float), with_slope)
    real, imag = loads.division.real, loads.division.imag
    by_p, by_q = np.concatenate([real, imag], axis=1), np.concatenate([-imag, real], axis=1)
    transfer[loads.leaves] = np.concatenate([by_p, by_q], axis=2)
    for k in np.flatnonzero(limits.source[row] >= 0):
        flow = voltages + n * limits.source[row[k]]
        weights[k, flow : flow + n] = limits.share[row[k]]
    order = np.argsort(plain, kind="stable")
    return Tree(
        parent=nodes.parent,
        voltage_gain=voltage_gain,
        impedance=impedance,
        transfer=transfer,
        gain=loads.gain,
        rows=nodes.rows[order],
        row_node=nodes.row_node[order],
        row_weights=weights,
        magnitude=flows.quantities[0].real[nodes.rows[plain]],
        magnitude_of=nodes.rows[plain] % n,
    )
