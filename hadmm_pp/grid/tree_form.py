"""The power-flow Jacobian of radial islands, eliminated from the leaves up.

Seen from a node with voltage `v`, taken as real, its subtree draws `S` and so the current
`I = conj(S) / v`. The branch above is a two-port:

    parent's voltage = A v + B I        current leaving the parent = C v + D I

Angles drop out, since turning a subtree's voltages together changes none of its powers.
Differentiating these relations, with `dS = s + load_slope * dv`, gives `model.linear.Tree`.
"""

import numpy as np

from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Complexes, Floats, Ints, in_threads, kernel, sum_by
from hadmm_pp.model.linear import PERCENT, Tree


@kernel
def _eliminate(
    first: int,
    last: int,
    parent: Ints,
    two_port: Complexes,
    magnitude: Floats,
    current: Complexes,
    load_slope: Complexes,
    link: Floats,
    current_change: Complexes,
) -> None:
    """Fill `link`, and `current_change[node, (parent's v, P, Q), step]`."""
    rise, sent, drawn = np.empty(3), np.empty(3, np.complex128), np.empty(3, np.complex128)
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            continue
        a, b, c, d = two_port[node]
        for t in range(first, last):
            v, i = magnitude[node, t], current[node, t]
            above, leaving = a * v + b * i, c * v + d * i
            size = np.sqrt(above.real**2 + above.imag**2)
            drawn[0] = (load_slope[node, t].conjugate() - i) * (1 / v)
            drawn[1], drawn[2] = 1 / v, -1j * (1 / v)
            for k in range(3):  # a unit change of v, of P, of Q
                own = 1.0 if k == 0 else 0.0
                d_above, d_leaving = a * own + b * drawn[k], c * own + d * drawn[k]
                rise[k] = (above.conjugate() * d_above).real / size
                sent[k] = d_above * leaving.conjugate() + above * d_leaving.conjugate()
            follow = link[node, 0, t] = 1 / rise[0]
            load_slope[parent[node], t] += sent[0] * follow
            current_change[node, 0, t] = drawn[0] * follow
            for k in (1, 2):
                drop = link[node, k, t] = -rise[k] * follow
                transfer = sent[k] + sent[0] * drop
                link[node, 2 + k, t], link[node, 4 + k, t] = transfer.real, transfer.imag
                current_change[node, k, t] = drawn[k] + drawn[0] * drop


@kernel
def _branch_rows(
    first: int,
    last: int,
    child: Ints,
    mix: Complexes,
    scale: Floats,
    state: tuple[Floats, Complexes, Floats, Complexes],
    quantities: Complexes,
    weights: Complexes,
) -> None:
    """Read each branch at its more loaded end, where the current is `mix @ (v, I)`."""
    magnitude, current, link, current_change = state
    for branch in range(first, last):
        node = child[branch]
        for t in range(quantities.shape[1]):
            largest = -1.0
            for end in range(2):
                on_v = mix[branch, end, 0] * scale[branch, end, t]
                on_i = mix[branch, end, 1] * scale[branch, end, t]
                value = on_v * magnitude[node, t] + on_i * current[node, t]
                if value.real**2 + value.imag**2 > largest:
                    largest, quantities[branch, t] = value.real**2 + value.imag**2, value
                    for k in range(3):
                        weights[branch, k, t] = (
                            on_v * link[node, k, t] + on_i * current_change[node, k, t]
                        )


def tree_form(flows: Flows, gain: Floats, load_slope: Complexes) -> tuple[Tree, Complexes]:
    """The radial islands' linear model, and their quantities, at solved flows.

    `gain` and `load_slope` are the derivatives of each node's own consumption by its nominal
    power and by its voltage.
    """
    network = flows.network
    count, steps = network.topology.tree_nodes, len(flows.time)
    parent, voltage = network.topology.parent[:count], flows.voltage[:count]
    branch = np.flatnonzero(network.topology.ends[:, 0] < count)
    ends, admittance = network.topology.ends[branch], network.circuit.admittance[branch]

    # Order each branch's columns as (parent, child). One between fused buses is only a shunt.
    child, spans = ends.max(axis=1, initial=0), ends[:, 0] != ends[:, 1]
    flipped = (ends[:, 0] > ends[:, 1])[:, None, None]
    columns = np.where(flipped, admittance[:, :, ::-1], admittance)
    oriented = np.where(flipped, columns[:, ::-1], columns) * spans[:, None, None]
    y_pp, y_pc, y_cp, y_cc = sum_by(child, oriented.reshape(-1, 4), count).T
    y_cp = np.where(parent < 0, 1.0, y_cp)
    a, b = -y_cc / y_cp, -1 / y_cp
    two_port = np.column_stack([a, b, y_pp * a + y_pc, y_pp * b])
    shunt = network.ybus.diagonal()[:count] - y_cc - sum_by(parent + 1, y_pp, count + 1)[1:]

    magnitude = np.abs(voltage)
    current = voltage[parent]  # built in place, since fresh memory is dear at this size
    current /= voltage
    current *= -y_cp[:, None]
    current -= y_cc[:, None]
    current *= magnitude
    own_slope, load_slope = load_slope[:count], 2 * shunt.conj()[:, None] * magnitude
    load_slope += own_slope
    link, change = np.zeros((count, 7, steps)), np.zeros((count, 3, steps), complex)
    data = (parent, two_port, magnitude, current, load_slope, link, change)
    in_threads(_eliminate, steps, 50 * count, *data)

    far_v, far_i = np.where(spans, a[child], 1.0)[:, None], (spans * b[child])[:, None]
    on_v, on_i = columns[:, :, 0] * far_v + columns[:, :, 1], columns[:, :, 0] * far_i
    # Turn both ends' currents so that they point along I, whichever of them is read.
    mix = np.stack([on_v, on_i], axis=2) * np.exp(-1j * np.angle(on_i))[:, :, None]
    scale = np.broadcast_to(PERCENT * flows.loading_scale()[branch], (len(branch), 2, steps))
    quantities = np.empty((count + len(branch), steps), complex)
    weights = np.empty((count + len(branch), 3, steps), complex)
    quantities[:count], weights[:count] = magnitude - network.middle_pu[:count, None], link[:, :3]
    state = (magnitude, current, link, change)
    data_rows = (
        child,
        np.ascontiguousarray(mix),
        scale,
        state,
        quantities[count:],
        weights[count:],
    )
    in_threads(_branch_rows, len(branch), 20 * steps, *data_rows)

    node = np.arange(count)
    rows, row_node = np.concatenate([node, network.nodes + branch]), np.concatenate([node, child])
    branches = (link[:, :1, None], link[:, None, 1:3], link[:, 3:].reshape(count, 2, 2, steps))
    voltage_gain, impedance, transfer = map(np.ascontiguousarray, branches)
    tree = Tree(parent, voltage_gain, impedance, transfer, gain[:count], rows, row_node, weights)
    return tree, quantities
