"""The linear grid at solved flows: in tree form where it has one, else the Jacobian itself."""

from dataclasses import replace

import numpy as np

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.grid.tree_form import tree_form
from hadmm_pp.model.arrays import Complexes, Floats
from hadmm_pp.model.linear import PERCENT, Equations, LinearGrid, by_step
from hadmm_pp.solve.sensitivity import SensitivityOperator


def linearize(
    flows: Flows, power: Floats | None = None, slopes: LinearGrid | None = None
) -> LinearGrid:
    """Linearise at `flows`, in which the devices already draw `power[node, P or Q, step]`.

    With `slopes`, keep that model's and only make its quantities match these flows.
    """
    network = flows.network
    gain, load_slope = _voltage_dependence(flows)
    offset = np.empty((len(network.bound), len(flows.time)), complex)
    tree, offset_in_tree = tree_form(flows, gain, load_slope)
    offset[tree.rows] = offset_in_tree
    mesh = None
    if network.topology.tree_nodes < network.nodes:
        mesh, offset_in_mesh = _jacobian_form(flows, gain, load_slope)
        offset[mesh.rows] = offset_in_mesh
    if slopes:
        tree, mesh = slopes.tree, slopes.mesh
    grid = LinearGrid(tree, mesh, network.topology.island, offset, network.bound)
    if power is None or not power.any():
        return grid
    return replace(grid, offset=offset - SensitivityOperator(grid).change(power))


def values_of(network: Network, quantities: Complexes) -> Floats:
    """Constrained quantities as voltages in pu and loadings in percent, like `Flows.values`."""
    voltage = quantities[: network.nodes].real + network.middle_pu[:, None]
    return np.concatenate([voltage, np.abs(quantities[network.nodes :]) / PERCENT])


def _voltage_dependence(flows: Flows) -> tuple[Floats, Complexes]:
    """The derivatives of each node's consumption by its nominal power and by its voltage.

    pandapower scales all that a bus draws, batteries included, by its loads' dependence.
    """
    nodes, steps = flows.voltage.shape
    shares = flows.network.zip_shares
    if not shares.any():
        return np.ones((nodes, 2, steps)), np.zeros((nodes, steps), np.complex128)
    v, current, impedance = np.abs(flows.voltage)[:, None], shares[..., :1], shares[..., 1:]
    slope, load = current + 2 * impedance * v, flows.load_mva
    gain = 1 + current * (v - 1) + impedance * (v**2 - 1)
    return gain, (load.real * slope[:, 0] + 1j * load.imag * slope[:, 1]).astype(complex)


def _jacobian_form(
    flows: Flows, gain: Floats, load_slope: Complexes
) -> tuple[Equations, Complexes]:
    """The islands without a tree form, with each node's angle and magnitude as its states."""
    network, steps = flows.network, len(flows.time)
    first = network.topology.tree_nodes
    voltage, ybus = flows.voltage[first:], network.ybus[first:, first:].tocoo()
    magnitude, node = np.abs(voltage), np.arange(len(voltage))
    at, to = ybus.row.astype(np.int64), ybus.col.astype(np.int64)
    injected = voltage * (ybus @ voltage).conj()
    coupled = voltage[at] * (ybus.data[:, None] * voltage[to]).conj()
    derivatives = [
        (at, 2 * to, -1j * coupled),
        (at, 2 * to + 1, coupled / magnitude[to]),
        (node, 2 * node, 1j * injected),
        (node, 2 * node + 1, injected / magnitude + load_slope[first:]),
    ]
    # A slack node fixes its angle in place of its P, and any source its magnitude in place of Q.
    slack = network.slack[first:]
    free = ~np.column_stack([slack, slack | network.holds_voltage[first:]])
    fixed = np.flatnonzero(~free.ravel())
    matrix, inject = [(fixed, fixed, np.ones(1))], []
    for k, part in enumerate((np.real, np.imag)):
        matrix += [(2 * i + k, j, part(d) * free[i, k, None]) for i, j, d in derivatives]
        inject.append((2 * node + k, 2 * node + k, -gain[first:, k] * free[:, k, None]))

    # Read each branch at its more loaded end, against that end's voltage angle.
    branch = np.flatnonzero(network.topology.ends[:, 0] >= first)
    ends, row = network.topology.ends[branch] - first, len(node) + np.arange(len(branch))
    scale = PERCENT * flows.loading_scale()[branch] * np.array([1, -1])[:, None]
    turned = scale * (magnitude / voltage)[ends]
    parts = (
        turned[:, :, None] * network.circuit.admittance[branch, :, :, None] * voltage[ends][:, None]
    )
    at_ends = parts.sum(axis=2)
    read = np.abs(at_ends).argmax(axis=1)[:, None] == np.arange(2)[:, None]
    output = [(node, 2 * node + 1, np.ones(1))]
    for end in (0, 1):
        part = (parts[:, :, end] * read).sum(axis=1)
        output.append((row, 2 * ends[:, end], 1j * (part - at_ends[:, end] * read[:, end])))
        output.append((row, 2 * ends[:, end] + 1, part / magnitude[ends[:, end]]))

    square = (2 * len(node), 2 * len(node))
    equations = Equations(
        by_step(list(matrix), square, steps).tocsc(),
        by_step(list(inject), square, steps),
        by_step(list(output), (len(node) + len(branch), square[1]), steps),
        np.concatenate([first + node, network.nodes + branch]),
        np.concatenate([node, ends[:, 0]]),
    )
    voltages = magnitude - network.middle_pu[first:, None]
    return equations, np.concatenate([voltages, (at_ends * read).sum(axis=1)])
