"""The power-flow Jacobian of the meshed cores, as sparse equations.

The states are `x = dV / V` at each of their nodes, as in `tree`, with its balance of P and Q on
each conductor. The subtrees below a node are part of its load. A node with a source or a generator
has further states, the P and Q that it supplies on each conductor, and an equation for each:

- P: a source holds its angle, and a generator its P. Under a distributed slack, each takes its
  share of one last state, and only the first source holds its angle.
- Q: it holds its voltage, or its Q at the steps at which the power flow has it on a reactive limit.

What a source holds is the voltage behind its impedance.
"""

import numpy as np
from scipy import sparse

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear.tree import Loads
from hadmm_pp.circuit.quantities import gradients
from hadmm_pp.circuit.reduction import Reduction
from hadmm_pp.circuit.wiring import block_matrix
from hadmm_pp.model.arrays import Complexes, Floats, Ints, in_threads
from hadmm_pp.model.linear import Mesh, by_step

_HELD_PU = 1e-7  # a source further from its setpoint has let the voltage go
_Entries = list[tuple[Ints, Ints, Floats | Complexes]]


def _real(
    row: Ints, column: Ints, value: Complexes, gaps: tuple[int, int], sign: int = 1
) -> _Entries:
    """Complex entries as real ones; with the sign -1, they act on a conjugate.

    `gaps` are how far an imaginary part's row and column lie behind the real part's.
    """
    down, right = gaps
    return [
        (row, column, value.real),
        (row, column + right, -sign * value.imag),
        (row + down, column, value.imag),
        (row + down, column + right, sign * value.real),
    ]


def _among(flows: Flows, nodes: Reduction) -> sparse.csr_array:
    """The admittance matrix of the cores, with the subtrees below them eliminated."""
    count, (row, column, blocks) = len(nodes.core), flows.circuit.blocks()
    place, diagonal = np.full(flows.circuit.nodes, -1), np.arange(count)
    place[nodes.node[nodes.core]] = diagonal
    between = (place[row] >= 0) & (place[column] >= 0) & (row != column)
    return block_matrix(
        np.append(place[row[between]], diagonal),
        np.append(place[column[between]], diagonal),
        np.concatenate([blocks[between], nodes.admittance[nodes.core]]),
        (count, count),
    )


def _balances(
    ybus: sparse.csr_array, voltage: Complexes, sent: Complexes, slope: Floats
) -> _Entries:
    """The derivatives of the loads, and of `sent = V conj(Y V)`."""
    n, entries_of_y = sent.shape[1], ybus.tocoo()
    first_state, row, column = 2 * n * np.arange(len(sent)), entries_of_y.row, entries_of_y.col
    state = (first_state[:, None] + np.arange(n)).ravel()
    coupled = voltage[row] * (entries_of_y.data[:, None] * voltage[column]).conj()
    entries = _real(state[row], state[column], coupled, (n, n), -1)
    entries += _real(state, state, sent.reshape(voltage.shape), (n, n))
    varies = np.flatnonzero(slope.any(axis=(1, 2, 3)))
    for i, j in np.ndindex(2 * n, 2 * n):
        entries.append((first_state[varies] + i, first_state[varies] + j, slope[varies, i, j]))
    return entries


def _sources(flows: Flows, at: Ints, x: Ints, p: Ints, supplied: Complexes) -> _Entries:
    """The terms and equations of the sources and generators `at` some nodes.

    `x` and `p` number the first states of their voltages and their power. The row of a Q says that
    the real part of `x + impedance @ conj((dS - S x) / V) / V` is zero, and that of a P the other.
    """
    circuit, n, one = flows.circuit, flows.circuit.conductors, np.ones(1)
    voltage, weight, slack = flows.voltage[at], circuit.slack_weight[at], circuit.slack[at]
    held = (abs(abs(voltage[:, 0]) - circuit.setpoint_pu[at, None]) <= _HELD_PU) | slack[:, None]
    entries: _Entries = []
    if weight.any():
        shared, first = np.full(len(at), p[-1] + 2 * n), np.flatnonzero(slack)[:1]
        entries += [(p, shared, -weight[:, None]), (shared[first], x[first] + n, one)]
    angle, size = (slack & ~weight.any())[:, None].astype(float), held.astype(float)
    for k in range(n):
        entries += [(x + k, p + k, -one), (x + n + k, p + n + k, -one)]
        entries += [(p + k, x + n + k, angle), (p + k, p + k, 1 - angle)]
        entries += [(p + n + k, x + k, size), (p + n + k, p + n + k, 1 - size)]
    impedance = circuit.sources.impedance[circuit.sources.node.searchsorted(at[slack])]
    x, p, voltage, supplied = x[slack], p[slack], voltage[slack], supplied[slack]
    for k, j in np.ndindex(n, n):
        by_power = impedance[:, k, j, None] / (voltage[:, k] * voltage[:, j].conj())
        entries += _real(p + n + k, p + j, by_power, (-n, n), -1)
        entries += _real(p + n + k, x + j, -by_power * supplied[:, j].conj(), (-n, n), -1)
    return entries


def _outputs(flows: Flows, first_state: Ints, rows: Ints, source_state: Ints) -> _Entries:
    limits, n, row = flows.circuit.limits.take(rows), flows.circuit.conductors, np.arange(len(rows))
    by_x = np.empty((len(rows), 2, 2, 2 * n, flows.steps))
    state = (*(values[rows] for values in flows.quantities), flows.voltage)
    forms = (limits.nodes, limits.form, limits.exponent)
    in_threads(gradients, len(rows), 40 * n * flows.steps, forms, state, by_x)
    by_x[limits.signed, :, 1] = 0.0
    entries: _Entries = []
    for j, part in np.ndindex(2 * n, 2):
        column = first_state[limits.nodes[:, j // n]] + part * n + j % n
        used = limits.form[..., j].any(axis=(1, 2))
        real, imag = by_x[used, j // n, :, part * n + j % n].transpose(1, 0, 2)
        entries.append((row[used], column[used], real + 1j * imag))
    exchange = limits.source >= 0
    column = source_state[limits.nodes[exchange, 0]] + n * limits.source[exchange]
    return entries + [(row[exchange], column + k, limits.share[exchange, None]) for k in range(n)]


def _voltages(count: int, n: int) -> _Entries:
    """Each node's `v` from its `x`: the angles count from the first conductor's."""
    v, x, one = (2 * n - 1) * np.arange(count), 2 * n * np.arange(count), np.ones(1)
    entries: _Entries = [(v + i, x + i + (i >= n), one) for i in range(2 * n - 1)]
    return entries + [(v + i, x + n, -one) for i in range(n, 2 * n - 1)]


def mesh_form(flows: Flows, nodes: Reduction, loads: Loads) -> Mesh:
    """The linear model of the cores, once `tree_form` has added the subtrees to their `loads`."""
    circuit, n, steps = flows.circuit, flows.circuit.conductors, flows.steps
    core, inputs = nodes.node[nodes.core], 2 * n * len(nodes.core)
    supplies = (circuit.slack | circuit.holds_voltage | (circuit.slack_weight != 0))[core]
    at, (first_state, source_state) = core[supplies], np.full((2, circuit.nodes), -1)
    first_state[core] = np.arange(0, inputs, 2 * n)
    source_state[at] = inputs + 2 * n * np.arange(len(at))
    states = inputs + 2 * n * len(at) + bool(circuit.slack_weight[at].any())

    ybus, voltage = _among(flows, nodes), flows.voltage[core].reshape(-1, steps)
    sent = (voltage * (ybus @ voltage).conj()).reshape(-1, n, steps)
    supplied = (sent + loads.drawn[nodes.core])[supplies]
    matrix = _balances(ybus, voltage, sent, loads.slope[nodes.core])
    matrix += _sources(flows, at, first_state[at], source_state[at], supplied)
    inject: _Entries = [(np.arange(inputs), np.arange(inputs), -np.ones(1))]
    supply: _Entries = [(0 * at, source_state[at] + k, np.ones(1)) for k in range(n)]
    rows = np.flatnonzero(circuit.topology.core[circuit.limits.nodes].all(axis=1))
    return Mesh(
        matrix=by_step(matrix, (states, states), steps).tocsc(),
        inject=by_step(inject, (states, inputs), steps),
        output=by_step(
            _outputs(flows, first_state, rows, source_state), (len(rows), states), steps
        ),
        rows=rows,
        nodes=nodes.core,
        voltage=by_step(_voltages(len(core), n), ((2 * n - 1) * len(core), states), steps),
        supply=by_step(supply, (1, states), steps),
    )


def joined_meshes(parts: list[tuple[Ints, Mesh]]) -> Mesh:
    """The equations of all steps, from those of the steps that each part names."""
    if len(parts) == 1:
        return parts[0][1]
    count = sum(len(steps) for steps, _ in parts)

    def whole(name: str) -> sparse.coo_array:
        blocks = [(steps, getattr(mesh, name).tocoo()) for steps, mesh in parts]
        rows, columns = (
            np.concatenate(
                [m.coords[axis] // len(s) * count + s[m.coords[axis] % len(s)] for s, m in blocks]
            )
            for axis in (0, 1)
        )
        shape = tuple(size // len(blocks[0][0]) * count for size in blocks[0][1].shape)
        return sparse.coo_array(
            (np.concatenate([m.data for _, m in blocks]), (rows, columns)), shape
        )

    others = {name: whole(name).tocsr() for name in ("inject", "output", "voltage", "supply")}
    return Mesh(whole("matrix").tocsc(), rows=parts[0][1].rows, nodes=parts[0][1].nodes, **others)
