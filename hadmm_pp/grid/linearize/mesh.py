"""The power-flow Jacobian of the meshed cores, as sparse equations.

The states are `x = dV / V` at each of their nodes, as in `tree`, with its balance of P and Q on
each phase. The subtrees below a node are part of its load. A node with a source has two more
states, the P and Q that it supplies, and an equation for each:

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
from hadmm_pp.grid.reduction import Reduction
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


def _balances(flows: Flows, nodes: Reduction, drawn: Complexes, slope: Floats) -> _Entries:
    """The derivatives of `V conj(Y V)` and of the loads."""
    network, n, core = flows.network, flows.network.phases, nodes.node[nodes.core]
    voltage = flows.voltage[core].reshape(-1, len(flows.time))
    among = [y[core][:, core] for y in network.sequences.earthed()]
    reduced = [
        y + sparse.diags_array(own - y.diagonal())
        for y, own in zip(among, nodes.core_admittance.T, strict=True)
    ]
    blocks = zip(reduced, phase_matrices(np.eye(n, dtype=complex)) / n, strict=True)
    ybus = sum(sparse.kron(y, block, "csr") for y, block in blocks)
    ybus, state = sparse.coo_array(ybus), 2 * n * np.arange(len(slope))
    own = (state[:, None] + np.arange(n)).ravel()
    coupled = voltage[ybus.row] * (ybus.data[:, None] * voltage[ybus.col]).conj()
    sent = (voltage * (ybus @ voltage).conj()).reshape(len(slope), n, -1)
    if n > 1:  # the source's share of each phase moves with that phase's voltage too
        sent[network.slack[core]] = -drawn[network.slack[core]]
    entries = _real(own[ybus.row], own[ybus.col], coupled, (n, n), -1)
    entries += _real(own, own, sent.reshape(voltage.shape), (n, n))
    varies = np.flatnonzero(slope.any(axis=(1, 2, 3)))
    for i, j in np.ndindex(2 * n, 2 * n):
        entries.append((state[varies] + i, state[varies] + j, slope[varies, i, j]))
    return entries


def _sources(flows: Flows, first_state: Ints, at: Ints, state: Ints) -> _Entries:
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
            first_state[at] + k,
            to_phases(n)[k, 0].conj() * voltage[:, k] / (n * positive),
        )
        entries += _real(x, state, -share, (n, 1))
        magnitude, angle = share * held, share * holds_angle[:, None]
        entries += [(state + 1, x, magnitude.real), (state + 1, x + n, -magnitude.imag)]
        entries += [(angle_row, x, angle.imag), (angle_row, x + n, angle.real)]
    return entries


def _outputs(flows: Flows, first_state: Ints, rows: Ints, source_state: Ints) -> _Entries:
    network, n, row = flows.network, flows.network.phases, np.arange(len(rows))
    limits = network.limits.take(rows)
    by_x = np.empty((len(rows), 2, 2, 2 * n, len(flows.time)))
    state = (*(values[rows] for values in flows.quantities), flows.voltage)
    forms = (limits.nodes, limits.form, limits.exponent)
    in_threads(gradients, len(rows), 40 * n * len(flows.time), forms, state, by_x)
    by_x[limits.signed, :, 1] = 0.0
    entries: _Entries = []
    for j, part in np.ndindex(2 * n, 2):
        column = first_state[limits.nodes[:, j // n]] + part * n + j % n
        used = limits.form[..., j].any(axis=(1, 2))
        real, imag = by_x[used, j // n, :, part * n + j % n].transpose(1, 0, 2)
        entries.append((row[used], column[used], real + 1j * imag))
    own = limits.source >= 0
    column = source_state[limits.nodes[own, 0]] + limits.source[own]
    return [*entries, (row[own], column, limits.share[own, None])]


def _voltages(count: int, n: int) -> _Entries:
    """Each node's `v` from its `x`: the angles count from the first phase's."""
    v, x, one = (2 * n - 1) * np.arange(count), 2 * n * np.arange(count), np.ones(1)
    entries: _Entries = [(v + i, x + i + (i >= n), one) for i in range(2 * n - 1)]
    return entries + [(v + i, x + n, -one) for i in range(n, 2 * n - 1)]


def _supply(flows: Flows, first_state: Ints, at: Ints, state: Ints) -> _Entries:
    """The P of the sources `at` some nodes, less what their own impedances take."""
    n, total, taken = flows.network.phases, 0 * at, source_losses(flows, at)
    entries: _Entries = [(total, first_state[at] + i, -taken[:, i]) for i in range(2 * n)]
    return [*entries, (total, state, np.ones(1))]


def source_losses(flows: Flows, at: Ints) -> Floats:
    """`[node, entry of x, step]`: the slopes of the losses in the impedances of sources there."""
    currents = flows.network.sequences.source[at, :, None].real * flows.sequence_voltage[at]
    by_x = 2 * (to_sequences(flows.network.phases).T @ currents.conj()) * flows.voltage[at]
    return np.concatenate([by_x.real, -by_x.imag], axis=1)


def mesh_form(flows: Flows, nodes: Reduction, drawn: Complexes, slope: Floats) -> Mesh:
    """The linear model of the cores, whose nodes' `drawn` and `slope` are from `tree_form`."""
    network, n, steps = flows.network, flows.network.phases, len(flows.time)
    core, inputs = nodes.node[nodes.core], 2 * n * len(nodes.core)
    at = core[(network.slack | network.holds_voltage | (network.slack_weight != 0))[core]]
    first_state, source_state = np.full((2, network.nodes), -1)
    first_state[core] = np.arange(0, inputs, 2 * n)
    source_state[at] = inputs + 2 * np.arange(len(at))
    states, sources = inputs + 2 * len(at) + bool(network.slack_weight[at].any()), source_state[at]
    matrix = _balances(flows, nodes, drawn, slope) + _sources(flows, first_state, at, sources)
    inject: _Entries = [(np.arange(inputs), np.arange(inputs), -np.ones(1))]
    rows = np.flatnonzero(network.topology.core[network.limits.nodes].all(axis=1))
    return Mesh(
        by_step(matrix, (states, states), steps).tocsc(),
        by_step(inject, (states, inputs), steps),
        by_step(_outputs(flows, first_state, rows, source_state), (len(rows), states), steps),
        rows,
        nodes.core,
        by_step(_voltages(len(core), n), ((2 * n - 1) * len(core), states), steps),
        by_step(_supply(flows, first_state, at, sources), (1, states), steps),
    )


def joined_meshes(parts: list[tuple[Ints, Mesh]]) -> Mesh:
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

    others = {name: whole(name).tocsr() for name in ("inject", "output", "voltage", "supply")}
    return Mesh(whole("matrix").tocsc(), rows=parts[0][1].rows, nodes=parts[0][1].nodes, **others)
