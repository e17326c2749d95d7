"""The power-flow Jacobian of islands with a loop or several sources, as sparse equations.

The states are `x = dV / V` at every node, as in `tree`, with its balance of P and Q on each phase.
A node with a source has two more, the P and Q that it supplies, and an equation for each:

- P: a slack node holds its angle, and any other its P. Under a distributed slack, each takes its
  share of one last state, and only the first slack node holds its angle.
- Q: it holds its voltage, or its Q at the steps at which the power flow has it on a reactive limit.

By phase a source holds the positive sequence, and supplies only that.
"""

import numpy as np
from scipy import sparse

from hadmm_pp.grid.limits.quantities import gradients
from hadmm_pp.grid.phases import phase_matrices, to_phases, to_sequences
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Complexes, Floats, Ints, in_threads
from hadmm_pp.model.linear import Equations, by_step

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


def _balances(flows: Flows, first: int, slope: Floats) -> _Entries:
    """The derivatives of `V conj(Y V)` and of the loads."""
    network, n = flows.network, flows.network.phases
    voltage = flows.voltage[first:].reshape(-1, len(flows.time))
    blocks = zip(
        network.sequences.earthed(), phase_matrices(np.eye(n, dtype=complex)) / n, strict=True
    )
    ybus = sum(sparse.kron(y[first:, first:], block, "csr") for y, block in blocks)
    ybus, state = sparse.coo_array(ybus), 2 * n * np.arange(len(slope))
    own = (state[:, None] + np.arange(n)).ravel()
    coupled = voltage[ybus.row] * (ybus.data[:, None] * voltage[ybus.col]).conj()
    sent = (voltage * (ybus @ voltage).conj()).reshape(len(slope), n, -1)
    if n > 1:  # the source's share of each phase moves with that phase's voltage too
        slack = network.slack[first:]
        sent[slack] = -flows.drawn_mva[first:][slack]
    entries = _real(own[ybus.row], own[ybus.col], coupled, (n, n), -1)
    entries += _real(own, own, sent.reshape(voltage.shape), (n, n))
    varies = np.flatnonzero(slope.any(axis=(1, 2, 3)))
    for i, j in np.ndindex(2 * n, 2 * n):
        entries.append((state[varies] + i, state[varies] + j, slope[varies, i, j]))
    return entries


def _sources(flows: Flows, first: int, at: Ints, state: Ints) -> _Entries:
    """The terms and equations of the sources `at` some nodes, whose P has the number `state`."""
    network, n, one = flows.network, flows.network.phases, np.ones(1)
    voltage, weight = flows.voltage[at], network.slack_weight[at]
    positive = to_sequences(n)[0] @ voltage
    held = np.abs(np.abs(positive) - network.setpoint_pu[at, None]) <= _HELD_PU
    held = (held & network.holds_voltage[at, None]) | network.slack[at, None]
    entries: _Entries = [(state + 1, state + 1, 1.0 * ~held)]
    angle_row, holds_angle = state, network.slack[at]
    if weight.any():
        shared = np.full(len(at), state[-1] + 2)
        angle_row, holds_angle = shared, np.arange(len(at)) == holds_angle.argmax()
        entries += [(state, state, one), (state, shared, -weight[:, None])]
    else:
        entries.append((state, state, np.where(holds_angle[:, None], 0.0, 1.0)))
    for k in range(n):
        x, share = (
            2 * n * (at - first) + k,
            to_phases(n)[k, 0].conj() * voltage[:, k] / (n * positive),
        )
        entries += _real(x, state, -share, (n, 1))
        magnitude, angle = share * held, share * holds_angle[:, None]
        entries += [(state + 1, x, magnitude.real), (state + 1, x + n, -magnitude.imag)]
        entries += [(angle_row, x, angle.imag), (angle_row, x + n, angle.real)]
    return entries


def _outputs(flows: Flows, first: int, rows: Ints, source_state: Ints) -> _Entries:
    network, n, row = flows.network, flows.network.phases, np.arange(len(rows))
    limits = network.limits.take(rows)
    by_x = np.empty((len(rows), 2, 2, 2 * n, len(flows.time)))
    state = (*(values[rows] for values in flows.quantities), flows.voltage)
    forms = (limits.nodes, limits.form, limits.exponent)
    in_threads(gradients, len(rows), 40 * n * len(flows.time), forms, state, by_x)
    by_x[limits.signed, :, 1] = 0.0
    entries: _Entries = []
    for j, part in np.ndindex(2 * n, 2):
        column = 2 * n * (limits.nodes[:, j // n] - first) + part * n + j % n
        used = limits.form[..., j].any(axis=(1, 2))
        real, imag = by_x[used, j // n, :, part * n + j % n].transpose(1, 0, 2)
        entries.append((row[used], column[used], real + 1j * imag))
    own = limits.source >= 0
    column = source_state[limits.nodes[own, 0]] + limits.source[own]
    return [*entries, (row[own], column, limits.share[own, None])]


def mesh_form(flows: Flows, gain: Floats, slope: Floats) -> Equations:
    """The linear model of the islands without a tree form. The arguments are as in `tree_form`."""
    network, steps = flows.network, len(flows.time)
    first, inputs = network.topology.tree_nodes, gain.shape[0] * gain.shape[1]
    supplies = network.slack | network.holds_voltage | (network.slack_weight != 0)
    at = first + np.flatnonzero(supplies[first:])
    source_state = np.full(network.nodes, -1)
    source_state[at] = inputs + 2 * np.arange(len(at))
    states = inputs + 2 * len(at) + bool(network.slack_weight[at].any())
    matrix = _balances(flows, first, slope) + _sources(flows, first, at, source_state[at])
    inject: _Entries = [(np.arange(inputs), np.arange(inputs), -gain.reshape(inputs, steps))]
    rows = np.flatnonzero(network.limits.nodes[:, 0] >= first)
    return Equations(
        by_step(matrix, (states, states), steps).tocsc(),
        by_step(inject, (states, inputs), steps),
        by_step(_outputs(flows, first, rows, source_state), (len(rows), states), steps),
        rows,
        network.limits.nodes[rows, 0] - first,
    )


def joined_meshes(parts: list[tuple[Ints, Equations]]) -> Equations:
    """The equations of all steps, from those of the steps that each part names."""
    count = sum(len(steps) for steps, _ in parts)

    def whole(name: str) -> sparse.coo_array:
        own = [(steps, getattr(mesh, name).tocoo()) for steps, mesh in parts]
        rows, columns = (
            np.concatenate(
                [m.coords[axis] // len(s) * count + s[m.coords[axis] % len(s)] for s, m in own]
            )
            for axis in (0, 1)
        )
        shape = tuple(size // len(own[0][0]) * count for size in own[0][1].shape)
        return sparse.coo_array((np.concatenate([m.data for _, m in own]), (rows, columns)), shape)

    matrices = whole("matrix").tocsc(), whole("inject").tocsr(), whole("output").tocsr()
    return Equations(*matrices, parts[0][1].rows, parts[0][1].row_node)
